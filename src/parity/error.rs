//! Why a parity operation refuses its arguments.

use std::fmt;

use super::MAX_DATA_BLOCKS;

/// Arguments that a parity operation refuses. Its outputs are then untouched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The stripe has no data blocks.
    NoData,
    /// There are more than [`MAX_DATA_BLOCKS`] data blocks, or changes.
    TooManyBlocks {
        /// How many there are.
        count: usize,
    },
    /// The blocks are not all of one length.
    LengthMismatch {
        /// The length of P, or in a recovery that of the first lost block.
        expected: usize,
        /// The length that differs.
        found: usize,
    },
    /// The index of a lost or changed block is too high.
    IndexOutOfRange {
        /// The index given.
        index: usize,
        /// The lowest index that is too high.
        limit: usize,
    },
    /// One block is listed as lost twice.
    RepeatedIndex {
        /// Its index.
        index: usize,
    },
    /// More than two blocks are lost.
    TooManyLost {
        /// How many are.
        count: usize,
    },
    /// A recovery needs a parity block that is neither given nor listed as lost.
    MissingParity {
        /// Its index: the number of data blocks for P, and one more for Q.
        index: usize,
    },
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NoData => write!(f, "a stripe needs at least one data block"),
            Self::TooManyBlocks { count } => {
                write!(f, "{count} data blocks, but the limit is {MAX_DATA_BLOCKS}")
            }
            Self::LengthMismatch { expected, found } => {
                write!(f, "a block of {found} bytes among blocks of {expected}")
            }
            Self::IndexOutOfRange { index, limit } => {
                write!(f, "block index {index} is not below {limit}")
            }
            Self::RepeatedIndex { index } => write!(f, "block {index} is listed as lost twice"),
            Self::TooManyLost { count } => {
                write!(f, "{count} blocks are lost, but P and Q recover only two")
            }
            Self::MissingParity { index } => {
                write!(
                    f,
                    "the recovery needs parity block {index}, which is absent"
                )
            }
        }
    }
}

impl std::error::Error for Error {}
