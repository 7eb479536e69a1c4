//! mdadm's backup of the stripes that a reshape is overwriting in place: a header sector, and
//! 4 KiB after it the array's data, in up to two sections.
//!
//! raidkit adds a [`Stamp`] in the header's padding, which mdadm ignores.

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

const STAMP_MAGIC: [u8; 8] = *b"raidkit1";
const STAMP_AT: usize = HEADER_BYTES - size_of::<StoredStamp>();

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct StoredStamp {
    magic: [u8; 8],
    events: U64,
    reshape: U32,
    /// CRC32C of all the header before it.
    checksum: U32,
}

/// Says which reshape a backup belongs to, and how recent it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub reshape: u32,
    /// The superblocks' event count when the header was last true.
    pub events: u64,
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
    pub stamp: Option<Stamp>,
    /// mdadm says where a second section goes even before it has one. raidkit never does.
    pub is_mdadms: bool,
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
        let stamp = StoredStamp::ref_from_bytes(&bytes[STAMP_AT..]).ok()?;
        let is_stamped = stamp.magic == STAMP_MAGIC;
        if is_stamped && stamp.checksum != crc32c::crc32c(&bytes[..HEADER_BYTES - 4]) {
            return None;
        }
        Some(Self {
            stamp: is_stamped.then(|| Stamp {
                reshape: stamp.reshape.get(),
                events: stamp.events.get(),
            }),
            is_mdadms: count > 1 || stored.sections[1].at != 0,
            uuid: stored.uuid,
            seconds: stored.seconds.get(),
            sections,
        })
    }

    /// The header of a backup with one section.
    pub fn new(uuid: [u8; 16], seconds: u64, section: Section) -> Self {
        Self {
            uuid,
            seconds,
            sections: vec![section],
            stamp: None,
            is_mdadms: false,
        }
    }

    /// The header must be from [`new`](Self::new).
    pub fn encode(&self) -> [u8; HEADER_BYTES] {
        let section = &self.sections[0];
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
            uuid: self.uuid,
            seconds: self.seconds.into(),
            sections,
        };
        let mut bytes = [0; HEADER_BYTES];
        bytes[..size_of::<Stored>()].copy_from_slice(stored.as_bytes());
        if let Some(Stamp { reshape, events }) = self.stamp {
            let stamp = StoredStamp {
                magic: STAMP_MAGIC,
                events: events.into(),
                reshape: reshape.into(),
                checksum: U32::ZERO,
            };
            bytes[STAMP_AT..].copy_from_slice(stamp.as_bytes());
            let (covered, checksum) = bytes.split_at_mut(HEADER_BYTES - 4);
            checksum.copy_from_slice(&crc32c::crc32c(covered).to_le_bytes());
        }
        bytes
    }
}
