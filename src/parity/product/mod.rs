//! A matrix times a list of blocks: the one operation behind every erasure code.
//!
//! Output `r` is the sum over `i` of `coefficient(r, i) * source(i)`, in each byte.

pub(crate) mod blocks;
pub(crate) mod coefficients;
pub(super) mod column;
mod formula;
pub(super) mod kernel;
pub(crate) mod schedule;
pub(super) mod table;
pub(crate) mod update;
