//! Structures of file systems and volume managers that say where they lie.
//!
//! None is trusted: a journal holds copies of them, parity can look like them, and a file may
//! hold a disk image. They are votes, and a wrong one seldom fits any geometry.

mod anchors;
pub mod bytes;
pub mod ext4;
mod files;
mod header;
mod xfs;

pub use anchors::{Anchor, Anchors, Place};
pub use files::in_btrfs as file_ends_in_btrfs;
pub use header::{HEADER_PAGES, Header, is_md_metadata, ntfs_cluster};
pub use xfs::{Groups, extents as xfs_extents};
