use std::fmt;

use super::{Layout, Level, names};

/// Why a name or a geometry was refused.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// No level has this name.
    UnknownLevel(String),
    /// The level has no layout of this name.
    #[non_exhaustive]
    UnknownLayout {
        /// The level whose names were searched.
        level: Level,
        /// The name that was given.
        name: String,
    },
    /// The level has no layout of this number.
    #[non_exhaustive]
    InvalidLayout {
        /// The array's level.
        level: Level,
        /// The layout that was given.
        layout: Layout,
    },
    /// Only RAID0, 4, 5 and 6 have a [`Geometry`](super::Geometry).
    NotStriped(Level),
    /// There are too few or too many members for the level and layout.
    #[non_exhaustive]
    MemberCount {
        /// The array's level.
        level: Level,
        /// The number that was given.
        members: usize,
        /// The fewest allowed.
        min: usize,
        /// The most allowed.
        max: usize,
    },
    /// The chunk is empty, or a stripe of such chunks would not fit in 64 bits.
    ChunkSize(u64),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::UnknownLevel(name) => {
                let levels = Level::ALL.map(|level| level.to_string()).join(", ");
                write!(f, "unknown RAID level '{name}': use one of {levels}")
            }
            Self::UnknownLayout { level, name } => {
                write!(f, "{level} has no layout '{name}': {}", names::hint(*level))
            }
            Self::InvalidLayout { level, layout } => {
                write!(f, "{level} has no layout number {}", layout.number())
            }
            Self::NotStriped(level) => {
                write!(f, "{level} is not one of raid0, raid4, raid5 and raid6")
            }
            Self::MemberCount {
                level,
                members,
                min,
                max,
            } => write!(f, "{level} needs {min} to {max} members, not {members}"),
            Self::ChunkSize(0) => f.write_str("the chunk size is zero"),
            Self::ChunkSize(chunk) => write!(f, "a chunk of {chunk} bytes is too large"),
        }
    }
}

impl std::error::Error for Error {}
