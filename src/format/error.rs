//! Why bytes are not a usable structure, or a structure cannot be stored.

use super::Metadata;

/// An error in reading or laying out metadata. The caller adds the member's name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum FormatError {
    /// There is no magic number, or it belongs to another version or position.
    #[error("no md superblock")]
    NoSuperblock,
    #[error("the superblock's checksum is {stored:08x}, but its content gives {expected:08x}")]
    Checksum { stored: u32, expected: u32 },
    /// The stored values are impossible, or contradict each other.
    #[error("damaged metadata: {0}")]
    Damaged(String),
    /// The metadata may be sound, but uses a feature that is not implemented.
    #[error("{0} is not supported")]
    Unsupported(String),
    /// The values asked for cannot be stored in this version.
    #[error("{reason} (with {metadata} metadata)")]
    Limit { metadata: Metadata, reason: String },
    #[error("the device holds {size} bytes, but data and metadata need {needed}")]
    TooSmall { size: u64, needed: u64 },
}

/// Returns `Err` with a formatted reason unless the condition holds.
macro_rules! require {
    ($condition:expr, $($reason:tt)+) => {
        if !$condition {
            return Err(format!($($reason)+));
        }
    };
}
pub(super) use require;
