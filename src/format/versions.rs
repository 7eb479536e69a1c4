//! Reading and writing a superblock, by the code of its version.

use super::superblock::Checksum;
use super::{FormatError, Metadata, Superblock, v0, v1};

impl Superblock {
    /// Reads the [`SUPERBLOCK_BYTES`](super::SUPERBLOCK_BYTES) found at `offset`, and checks all that can be checked
    /// without the device's size (see [`Self::device_size_needed`]) or the other members.
    pub(crate) fn parse(
        metadata: Metadata,
        bytes: &[u8],
        offset: u64,
    ) -> Result<Self, FormatError> {
        let mut superblock = Self::examine(metadata, bytes, offset)?;
        superblock.checksum().verify()?;
        if metadata != Metadata::V0_90 {
            v1::check_features(&superblock.original.0)?;
        }
        superblock.give_up_overlaps();
        superblock.validate().map_err(FormatError::Damaged)?;
        Ok(superblock)
    }

    /// Reads the fields for a report, even if the checksum is wrong or they contradict each
    /// other. No array may be run from the result.
    pub(crate) fn examine(
        metadata: Metadata,
        bytes: &[u8],
        offset: u64,
    ) -> Result<Self, FormatError> {
        let block = bytes.first_chunk().ok_or(FormatError::NoSuperblock)?;
        match metadata {
            Metadata::V0_90 => v0::decode(block, offset),
            _ => v1::decode(metadata, block, offset),
        }
    }

    /// Like [`Self::parse`], for a 0.90 superblock that Linux 2.2 on SPARC wrote with a stray
    /// word before the event count. Encoding the result repairs it.
    pub(crate) fn parse_sparc22(bytes: &[u8], offset: u64) -> Result<Self, FormatError> {
        let block = bytes.first_chunk().ok_or(FormatError::NoSuperblock)?;
        Self::parse(Metadata::V0_90, &v0::realign_sparc22(block)?, offset)
    }

    /// The bytes to write at `super_offset`: whole sectors, as few as hold the superblock.
    /// The fields must be ones that [`Self::check_limits`] accepts.
    pub(crate) fn encode(&self) -> Vec<u8> {
        match self.metadata {
            Metadata::V0_90 => v0::encode(self),
            _ => v1::encode(self),
        }
    }

    /// The checksum of the bytes that this was read from.
    pub(crate) fn checksum(&self) -> Checksum {
        match self.metadata {
            Metadata::V0_90 => v0::checksum(&self.original.0),
            _ => v1::checksum(&self.original.0),
        }
    }
}
