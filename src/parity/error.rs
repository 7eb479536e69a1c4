//! Why a parity operation refuses its arguments.

use std::fmt;

use super::MAX_DATA_BLOCKS;

/// Arguments that a parity operation refuses. Its outputs are then untouched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The stripe has no data blocks.
    NoData,
    /// There are more than [`MAX_DATA_BLOCKS`] data blocks or changes, or an erasure code has more
    /// than 256 blocks in all.
    TooManyBlocks {
        /// How many there are.
        count: usize,
    },
    /// The blocks are not all of one length.
    LengthMismatch {
        /// The length of the first parity block, or in a recovery that of the first lost block.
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
    /// More blocks are lost than there are parity blocks.
    TooManyLost {
        /// How many are.
        count: usize,
    },
    /// A recovery needs a parity block that is neither given nor listed as lost.
    MissingParity {
        /// Its index: the number of data blocks for P, and one more for Q.
        index: usize,
    },
    /// An erasure code has no parity blocks.
    NoParity,
    /// A list of blocks, or of coefficients, does not have the size that its erasure code needs.
    CountMismatch {
        /// How many items it must have.
        expected: usize,
        /// How many it has.
        found: usize,
    },
    /// The matrix of an erasure code is not known to recover every loss.
    WeakMatrix,
    /// A weak matrix cannot compute this block from those that are left.
    Unrecoverable {
        /// Its index.
        index: usize,
    },
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NoData => write!(f, "a stripe needs at least one data block"),
            Self::TooManyBlocks { count } => {
                write!(
                    f,
                    "{count} blocks, but the limit is {MAX_DATA_BLOCKS} of data, and 256 in an erasure code"
                )
            }
            Self::LengthMismatch { expected, found } => {
                write!(f, "a block of {found} bytes among blocks of {expected}")
            }
            Self::IndexOutOfRange { index, limit } => {
                write!(f, "block index {index} is not below {limit}")
            }
            Self::RepeatedIndex { index } => write!(f, "block {index} is listed as lost twice"),
            Self::TooManyLost { count } => {
                write!(
                    f,
                    "{count} blocks are lost, which is more than there are parity blocks"
                )
            }
            Self::MissingParity { index } => {
                write!(
                    f,
                    "the recovery needs parity block {index}, which is absent"
                )
            }
            Self::NoParity => write!(f, "an erasure code needs at least one parity block"),
            Self::CountMismatch { expected, found } => {
                write!(
                    f,
                    "a list of {found} items, where the code needs {expected}"
                )
            }
            Self::WeakMatrix => write!(f, "at this size the matrix may not recover every loss"),
            Self::Unrecoverable { index } => {
                write!(f, "the matrix cannot recover block {index} from this loss")
            }
        }
    }
}

impl std::error::Error for Error {}
