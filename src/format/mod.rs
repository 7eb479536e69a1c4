//! Linux md's on-disk structures: bytes to structs and back, with no I/O.
//!
//! The disk counts in sectors and KiB; every size and offset in these structs is in bytes.

pub(crate) mod backup;
mod bad_blocks;
pub(crate) mod bitmap;
mod error;
pub(crate) mod journal;
pub(crate) mod lvm;
pub(crate) mod mapfile;
mod metadata;
pub(crate) mod partition;
mod placement;
pub(crate) mod ppl;
pub(crate) mod signature;
mod superblock;
#[cfg(test)]
mod tests;
mod updates;
mod uuid;
mod v0;
mod v1;
mod validate;
mod versions;

pub use self::metadata::{Metadata, ParseMetadataError};
pub use self::uuid::{ParseUuidError, Uuid};
pub use self::v0::{DeviceEntry, DeviceTable};
pub(crate) use bad_blocks::BadBlocks;
pub(crate) use error::FormatError;
pub(crate) use placement::Placement;
pub(crate) use superblock::{BadBlockLog, PplArea, Reshape, Role, Superblock};

/// The unit of most on-disk sizes and offsets.
pub(crate) const SECTOR: u64 = 512;
/// How many bytes to read at a superblock's offset.
pub(crate) const SUPERBLOCK_BYTES: usize = 4096;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
/// The alignment of md's metadata, and the smallest chunk of its redundant levels.
const PAGE: u64 = 4 * KIB;
/// The largest file offset. Two values within this limit can be added without overflow.
const MAX_BYTES: u64 = i64::MAX as u64;

/// Converts a sector count read from disk; `field` names it in the error.
fn bytes_of(sectors: u64, field: &str) -> Result<u64, FormatError> {
    if sectors > MAX_BYTES / SECTOR {
        return Err(FormatError::Damaged(format!(
            "the {field} of {sectors} sectors is beyond any device"
        )));
    }
    Ok(sectors * SECTOR)
}

/// The little-endian number at `at`, where `bytes` must have one.
fn le_u32(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|index| bytes[at + index]))
}

fn le_u64(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|index| bytes[at + index]))
}

fn round_down(value: u64, unit: u64) -> u64 {
    value - value % unit
}
