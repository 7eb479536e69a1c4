//! Structures of file systems and volume managers that say where they lie.
//!
//! None is trusted: a journal holds copies of them, parity can look like them, and a file may
//! hold a disk image. They are votes, and a wrong one seldom fits any geometry.

mod anchors;
mod bytes;
mod ext4;
mod files;
mod header;

pub use anchors::{Anchor, Anchors, Place};
pub use header::{Header, is_md_metadata};
