//! The partial parity log of one RAID5 member: a 4 KiB header that lists writes in flight, and
//! after it, for each of them in turn, the xor of the data that it leaves unchanged.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{SECTOR, Uuid};

pub(crate) const HEADER_BYTES: usize = 4096;
/// With no more entries than this, two headers differ in one sector, and so cannot tear.
pub(crate) const ATOMIC_ENTRIES: usize =
    (SECTOR as usize - size_of::<Head>()) / size_of::<StoredEntry>();

const RESERVED_BYTES: usize = 512;
const CHECKSUM_AT: usize = RESERVED_BYTES + 20;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Head {
    signature: U32,
    padding: U32,
    generation: U64,
    count: U32,
    checksum: U32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct StoredEntry {
    sector: U64,
    partial_bytes: U32,
    data_bytes: U32,
    parity_slot: U32,
    checksum: U32,
}

/// A write to the same columns of neighbouring chunks of one stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    /// Of the array: the first byte written.
    pub offset: u64,
    /// The length of the partial parity; 0 if all chunks are written.
    pub partial_bytes: u32,
    /// Over all the chunks.
    pub data_bytes: u32,
    pub parity_slot: u32,
    /// Of the partial parity.
    pub checksum: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Header {
    pub generation: u64,
    pub entries: Vec<Entry>,
}

pub(crate) fn checksum(bytes: &[u8]) -> u32 {
    crc32c::crc32c(bytes)
}

fn header_checksum(block: &[u8]) -> u32 {
    let parts = [&block[..CHECKSUM_AT], &[0; 4], &block[CHECKSUM_AT + 4..]];
    parts.into_iter().fold(0, crc32c::crc32c_append)
}

impl Header {
    /// `None` if `block` is not an intact header of this array.
    pub fn parse(block: &[u8; HEADER_BYTES], uuid: Uuid) -> Option<Self> {
        let (head, rest) = Head::ref_from_prefix(&block[RESERVED_BYTES..]).ok()?;
        if head.signature != checksum(uuid.as_bytes()) || head.checksum != header_checksum(block) {
            return None;
        }
        let count = head.count.get() as usize;
        let (stored, _) = <[StoredEntry]>::ref_from_prefix_with_elems(rest, count).ok()?;
        let entries = stored.iter().map(|entry| {
            Some(Entry {
                offset: entry.sector.get().checked_mul(SECTOR)?,
                partial_bytes: entry.partial_bytes.get(),
                data_bytes: entry.data_bytes.get(),
                parity_slot: entry.parity_slot.get(),
                checksum: entry.checksum.get(),
            })
        });
        Some(Self {
            generation: head.generation.get(),
            entries: entries.collect::<Option<_>>()?,
        })
    }

    /// Fills the [`HEADER_BYTES`] of `block`.
    pub fn encode(&self, block: &mut [u8], uuid: Uuid) {
        let head = Head {
            signature: checksum(uuid.as_bytes()).into(),
            padding: U32::ZERO,
            generation: self.generation.into(),
            count: (self.entries.len() as u32).into(),
            checksum: U32::ZERO,
        };
        let (reserved, rest) = block.split_at_mut(RESERVED_BYTES);
        reserved.fill(0xff);
        rest.fill(0);
        let (fields, list) = rest.split_at_mut(size_of::<Head>());
        fields.copy_from_slice(head.as_bytes());
        for (entry, place) in self
            .entries
            .iter()
            .zip(list.chunks_mut(size_of::<StoredEntry>()))
        {
            let stored = StoredEntry {
                sector: (entry.offset / SECTOR).into(),
                partial_bytes: entry.partial_bytes.into(),
                data_bytes: entry.data_bytes.into(),
                parity_slot: entry.parity_slot.into(),
                checksum: entry.checksum.into(),
            };
            place.copy_from_slice(stored.as_bytes());
        }
        let sum = header_checksum(block);
        block[CHECKSUM_AT..CHECKSUM_AT + 4].copy_from_slice(&sum.to_le_bytes());
    }

    /// From this header to where the next may be.
    pub fn span(&self) -> u64 {
        let partial = self
            .entries
            .iter()
            .map(|entry| u64::from(entry.partial_bytes));
        HEADER_BYTES as u64 + partial.sum::<u64>()
    }
}
