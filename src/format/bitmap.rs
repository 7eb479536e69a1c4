//! The write-intent bitmap: a 256-byte header, then one bit for each chunk, lowest bit first.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{FormatError, SECTOR, Uuid};

pub(crate) const HEADER_BYTES: usize = 256;
pub(crate) const MAX_WRITE_BEHIND: u32 = 16383;

const MAGIC: u32 = u32::from_le_bytes(*b"bitm");
/// Its bits are in the writer's word order, which the header does not record.
const HOST_ENDIAN_VERSION: u32 = 3;
const VERSION: u32 = 4;
/// The end of the header's padding, which Linux and mdadm ignore and keep.
const GENERATION: std::ops::Range<usize> = HEADER_BYTES - 16..HEADER_BYTES;
const STALE: u32 = 1 << 1;
const WRITE_ERROR: u32 = 1 << 2;

#[derive(Clone, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Stored {
    magic: U32,
    version: U32,
    uuid: [u8; 16],
    events: U64,
    events_cleared: U64,
    sync_sectors: U64,
    state: U32,
    chunk: U32,
    delay_seconds: U32,
    write_behind: U32,
    reserved_sectors: U32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub version: u32,
    pub uuid: [u8; 16],
    /// The superblocks' event count when the bitmap was last current.
    pub events: u64,
    /// A member that left before this count has missed writes that the bits no longer show.
    pub events_cleared: u64,
    /// Chosen at random whenever raidkit raises `events_cleared`. Two halves that each ran alone
    /// can reach the same counts, but not the same generation.
    pub generation: [u8; 16],
    /// The bytes that the bits cover.
    pub extent: u64,
    /// The bits are not to be believed.
    pub stale: bool,
    pub chunk: u64,
    pub delay_seconds: u32,
    pub write_behind: u32,
    /// The room for an internal bitmap; 0 if not recorded.
    pub room: u64,
}

impl Header {
    pub fn new(chunk: u64, extent: u64) -> Self {
        Self {
            version: VERSION,
            uuid: [0; 16],
            events: 0,
            events_cleared: 0,
            generation: [0; 16],
            extent,
            stale: false,
            chunk,
            delay_seconds: 5,
            write_behind: 0,
            room: 0,
        }
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, FormatError> {
        let damaged = |what: &str| Err(FormatError::Damaged(format!("the bitmap's {what}")));
        let unsupported = |what: &str| Err(FormatError::Unsupported(what.to_owned()));
        let generation = bytes
            .get(GENERATION)
            .and_then(|field| field.try_into().ok());
        let (Ok((stored, _)), Some(generation)) = (Stored::ref_from_prefix(bytes), generation)
        else {
            return damaged("header is cut short");
        };
        let (version, chunk) = (stored.version.get(), u64::from(stored.chunk.get()));
        match version {
            _ if stored.magic != MAGIC => return damaged("magic number is missing"),
            HOST_ENDIAN_VERSION | VERSION => {}
            5 => return unsupported("a clustered bitmap"),
            6 => return unsupported("a lockless bitmap"),
            _ => return unsupported(&format!("bitmap version {version}")),
        }
        if chunk < SECTOR || !chunk.is_power_of_two() {
            return damaged(&format!(
                "chunk of {chunk} bytes is not a power of two from 512"
            ));
        }
        if stored.delay_seconds == 0 || stored.write_behind.get() > MAX_WRITE_BEHIND {
            return damaged("delay or write-behind limit is out of range");
        }
        Ok(Self {
            version,
            uuid: stored.uuid,
            events: stored.events.get(),
            events_cleared: stored.events_cleared.get(),
            generation,
            extent: super::bytes_of(stored.sync_sectors.get(), "bitmap's size")?,
            stale: stored.state.get() & (STALE | WRITE_ERROR) != 0
                || (version == HOST_ENDIAN_VERSION && cfg!(target_endian = "big")),
            chunk,
            delay_seconds: stored.delay_seconds.get(),
            write_behind: stored.write_behind.get(),
            room: u64::from(stored.reserved_sectors.get()) * SECTOR,
        })
    }

    /// Overwrites the header's fields in `image`, and nothing else.
    pub fn encode(&self, image: &mut [u8]) {
        let stored = Stored {
            magic: MAGIC.into(),
            version: VERSION.into(),
            uuid: self.uuid,
            events: self.events.into(),
            events_cleared: self.events_cleared.into(),
            sync_sectors: (self.extent / SECTOR).into(),
            state: if self.stale { STALE } else { 0 }.into(),
            chunk: (self.chunk as u32).into(),
            delay_seconds: self.delay_seconds.into(),
            write_behind: self.write_behind.into(),
            reserved_sectors: u32::try_from(self.room / SECTOR).unwrap_or(u32::MAX).into(),
        };
        image[..size_of::<Stored>()].copy_from_slice(stored.as_bytes());
        image[GENERATION].copy_from_slice(&self.generation);
    }

    /// Declares that the bits no longer show what was written before the count was `events`.
    pub fn forget_before(&mut self, events: u64) {
        self.events_cleared = events;
        self.generation = *Uuid::random().as_bytes();
    }

    pub fn bits(&self) -> u64 {
        self.extent.div_ceil(self.chunk)
    }

    /// The length of the header and the bits.
    pub fn image_bytes(&self) -> u64 {
        HEADER_BYTES as u64 + self.bits().div_ceil(8)
    }
}

/// The byte of the image that holds `bit`, and its mask.
pub(crate) fn locate(bit: usize) -> (usize, u8) {
    (HEADER_BYTES + bit / 8, 1 << (bit % 8))
}
