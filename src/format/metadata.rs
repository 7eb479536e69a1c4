//! The superblock versions, and where each one lives on a device.

use std::fmt;
use std::str::FromStr;

use super::{KIB, PAGE, SUPERBLOCK_BYTES, round_down};

pub(super) const V0_RESERVED_BYTES: u64 = 64 * KIB;
/// What comes before the table of roles.
pub(super) const V1_HEADER_BYTES: usize = 256;

/// A version of the md superblock, as chosen with mdadm's `--metadata`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Metadata {
    /// The original format, at the end of the device. It holds at most 27 members of
    /// under 4 TiB each, and has no name, bad-block log, journal or partial parity log.
    V0_90,
    /// Version 1 at the end of the device, so that the data starts at offset 0.
    V1_0,
    /// Version 1 at the start of the device.
    V1_1,
    /// Version 1, 4 KiB from the start of the device.
    #[default]
    V1_2,
}

impl Metadata {
    pub(crate) const ALL: [Self; 4] = [Self::V0_90, Self::V1_0, Self::V1_1, Self::V1_2];

    /// Where the superblock starts, or `None` if the device is too small to hold one.
    pub(crate) fn superblock_offset(self, device_size: u64) -> Option<u64> {
        match self {
            Self::V0_90 => {
                round_down(device_size, V0_RESERVED_BYTES).checked_sub(V0_RESERVED_BYTES)
            }
            Self::V1_0 => round_down(device_size, PAGE).checked_sub(8 * KIB),
            Self::V1_1 => (device_size >= PAGE).then_some(0),
            Self::V1_2 => (device_size >= 2 * PAGE).then_some(PAGE),
        }
    }

    /// How many devices, spares included, the superblock can list.
    pub(crate) const fn max_members(self) -> usize {
        match self {
            Self::V0_90 => 27,
            _ => (SUPERBLOCK_BYTES - V1_HEADER_BYTES) / 2,
        }
    }

    /// Whether a rebuild's progress can be stored. Where it cannot, a member has to be
    /// listed as a spare until it is whole.
    pub(crate) fn records_recovery(self) -> bool {
        self != Self::V0_90
    }

    /// Whether the superblock follows the data.
    pub(crate) fn is_at_end(self) -> bool {
        matches!(self, Self::V0_90 | Self::V1_0)
    }
}

impl fmt::Display for Metadata {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::V0_90 => "0.90",
            Self::V1_0 => "1.0",
            Self::V1_1 => "1.1",
            Self::V1_2 => "1.2",
        })
    }
}

/// The text names no supported [`Metadata`] version.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("metadata format {0:?} is not supported: use 0.90, 1.0, 1.1 or 1.2")]
pub struct ParseMetadataError(String);

impl FromStr for Metadata {
    type Err = ParseMetadataError;

    /// Accepts mdadm's spellings: `0`, `0.90`, `1.0`, `1.1`, `1.2`, `1` and `default`, and the
    /// zero-padded forms of its older reports, such as `01.02`.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim_start_matches('0') {
            "" | ".9" | ".90" | ".91" if text.starts_with('0') => Ok(Self::V0_90),
            // mdadm's name for the other byte order; either is read.
            ".swap" | ".90.swap" => Ok(Self::V0_90),
            "1.0" | "1.00" => Ok(Self::V1_0),
            "1.1" | "1.01" => Ok(Self::V1_1),
            "1" | "1.2" | "1.02" => Ok(Self::V1_2),
            _ if text == "default" => Ok(Self::default()),
            _ => Err(ParseMetadataError(text.to_owned())),
        }
    }
}
