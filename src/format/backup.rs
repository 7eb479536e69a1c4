//! mdadm's backup of the stripes that a reshape is overwriting in place: a header sector, and
//! 4 KiB after it the array's data, in up to two sections.

use std::ops::Range;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::SECTOR;

pub(crate) const HEADER_BYTES: usize = SECTOR as usize;
/// From a header to the data.
pub(crate) const HEADER_ROOM: u64 = 4096;

const ONE_SECTION: &[u8; 16] = b"md_backup_data-1";
const TWO_SECTIONS: &[u8; 16] = b"md_backup_data-2";
/// How many bytes each section's checksum stands for.
const CHECKED_BYTES: [usize; 2] = [64, 96];

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Stored {
    magic: [u8; 16],
    uuid: [u8; 16],
    seconds: U64,
    sections: [StoredSection; 2],
}

/// In sectors. The second's `at` counts from the first's.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct StoredSection {
    at: U64,
    array_start: U64,
    length: U64,
    checksum: U32,
    padding: U32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Section {
    /// Of the array. Empty once the reshape has passed it.
    pub range: Range<u64>,
    /// Where the data is on the backup's device.
    pub at: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    /// As in a bitmap's header.
    pub uuid: [u8; 16],
    /// Since the epoch.
    pub seconds: u64,
    pub sections: Vec<Section>,
}

/// The format's checksum depends on the magic number's first byte alone.
fn checksum(section: usize) -> u32 {
    let byte = u32::from(ONE_SECTION[0]);
    (0..CHECKED_BYTES[section]).fold(0, |sum: u32, _| (sum << 3).wrapping_add(byte))
}

impl Header {
    pub fn parse(bytes: &[u8; HEADER_BYTES]) -> Option<Self> {
        let (stored, _) = Stored::ref_from_prefix(bytes).ok()?;
        let count = 1 + [ONE_SECTION, TWO_SECTIONS]
            .iter()
            .position(|m| **m == stored.magic)?;
        let bytes_of = |sectors: U64| super::bytes_of(sectors.get(), "backup").ok();
        let mut sections: Vec<Section> = Vec::new();
        for (index, section) in stored.sections[..count].iter().enumerate() {
            let start =
                bytes_of(section.array_start).filter(|_| section.checksum == checksum(index))?;
            let at = bytes_of(section.at)? + sections.first().map_or(0, |first| first.at);
            sections.push(Section {
                range: start..start + bytes_of(section.length)?,
                at,
            });
        }
        Some(Self {
            uuid: stored.uuid,
            seconds: stored.seconds.get(),
            sections,
        })
    }

    /// The header of a backup with one section.
    pub fn encode(uuid: [u8; 16], seconds: u64, section: &Section) -> [u8; HEADER_BYTES] {
        let first = StoredSection {
            at: (section.at / SECTOR).into(),
            array_start: (section.range.start / SECTOR).into(),
            length: ((section.range.end - section.range.start) / SECTOR).into(),
            checksum: checksum(0).into(),
            padding: U32::ZERO,
        };
        let sections = [first, StoredSection::new_zeroed()];
        let stored = Stored {
            magic: *ONE_SECTION,
            uuid,
            seconds: seconds.into(),
            sections,
        };
        let mut bytes = [0; HEADER_BYTES];
        bytes[..size_of::<Stored>()].copy_from_slice(stored.as_bytes());
        bytes
    }
}
