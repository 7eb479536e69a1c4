//! Erasure codes: `k` data blocks and `m` parity blocks, of which any `k` give back the rest.
//!
//! A [`Code`] takes blocks of any one length and any alignment, and leaves its outputs untouched
//! when it returns an [`Error`]. The blocks of a stripe are numbered: first the data blocks, then
//! the parity blocks.
//!
//! ```
//! use raidkit::erasure::Code;
//!
//! let code = Code::new(3, 3)?;
//! let mut stripe = [*b"one ", *b"two ", *b"six ", [0; 4], [0; 4], [0; 4]];
//! let (data, parity) = stripe.split_at_mut(3);
//! code.encode(data, parity)?;
//!
//! stripe[..3].fill([0; 4]);
//! code.plan(&[0, 1, 2])?.run_in_place(&mut stripe)?;
//! assert_eq!(stripe[..3].as_flattened(), b"one two six ");
//! # Ok::<(), raidkit::erasure::Error>(())
//! ```

mod cauchy;
pub(crate) mod code;
pub(crate) mod linear;
mod locate;
mod matrix;
mod minors;
mod recovery;

pub use code::{Code, CodeBuilder};
pub use locate::Diagnosis;
pub use matrix::Matrix;
pub use recovery::Recovery;

pub use crate::parity::product::blocks::MAX_BLOCKS;
#[doc(no_inline)]
pub use crate::parity::{Block, Change, Error};
