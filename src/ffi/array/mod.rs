//! Arrays for C.
//!
//! The `unsafe` here rests on the header's contract: a pointer is NULL or valid, a string ends in
//! NUL, a count is that of its list, and a struct is as long as its `size` says.

mod arena;
mod arguments;
mod failure;
mod flags;
mod names;
mod range;

// The header has the functions in the order of these groups.
mod callbacks;
mod device;
mod start;

mod io;
mod members;
mod settings;
mod sync;

mod events;
mod info;

mod survey;

mod examine;
mod rescue;

mod infer;

use super::status::Status;
use crate::array::Array;
use arguments::required;
use failure::{Result, reported};

/// A running array. Any number of threads may use it at once.
pub struct CArray(Array);

/// Runs the body of a C function on an array.
fn on(array: Option<&CArray>, body: impl FnOnce(&Array) -> Result<()>) -> Status {
    reported(|| body(&required(array, "array")?.0))
}
