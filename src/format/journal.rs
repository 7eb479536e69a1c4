//! The RAID4/5/6 journal: a ring of 4 KiB blocks. Each record is a header block that lists
//! payloads, followed by one block for each of their pages.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{FormatError, SECTOR, Uuid};

pub(crate) const BLOCK: usize = 4096;
/// A header block must hold the payloads of one whole stripe.
pub(crate) const MAX_MEMBERS: usize = (BLOCK - size_of::<Head>()) / payload_bytes(1);

const MAGIC: u32 = 0x6433_c509;
const VERSION: u8 = 1;
const DATA: u16 = 0;
const PARITY: u16 = 1;
const FLUSH: u16 = 2;
const SECTORS_PER_BLOCK: u32 = (BLOCK as u64 / SECTOR) as u32;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Head {
    magic: U32,
    checksum: U32,
    version: u8,
    padding: [u8; 3],
    used_bytes: U32,
    sequence: U64,
    sector: U64,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct PayloadHead {
    kind: U16,
    flags: U16,
    /// Sectors of pages; for a flush, bytes of list.
    size: U32,
}

/// The room in a header block for a payload of so many pages.
pub(crate) const fn payload_bytes(pages: usize) -> usize {
    size_of::<PayloadHead>() + size_of::<U64>() + pages * size_of::<U32>()
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Payload {
    /// A page of the array.
    Data { offset: u64, checksum: u32 },
    /// P, or P and Q, at an offset of the members. It commits the data logged for that column.
    Parity { offset: u64, checksums: Vec<u32> },
    /// The columns at these offsets have reached the members.
    Flush { offsets: Vec<u64> },
}

impl Payload {
    /// One for each block that follows the header on this payload's behalf.
    pub fn checksums(&self) -> &[u32] {
        match self {
            Self::Data { checksum, .. } => std::slice::from_ref(checksum),
            Self::Parity { checksums, .. } => checksums,
            Self::Flush { .. } => &[],
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub sequence: u64,
    pub payloads: Vec<Payload>,
}

/// Reads and writes the blocks of one array's journal, whose checksums start from its UUID.
#[derive(Clone, Copy)]
pub(crate) struct Codec {
    seed: u32,
}

impl Codec {
    pub fn new(uuid: Uuid) -> Self {
        Self {
            seed: crc32c::crc32c(uuid.as_bytes()),
        }
    }

    pub fn checksum(self, page: &[u8]) -> u32 {
        !crc32c::crc32c_append(self.seed, page)
    }

    fn header_checksum(self, block: &[u8]) -> u32 {
        let parts = [&block[..4], &[0; 4], &block[8..]];
        !parts.into_iter().fold(self.seed, crc32c::crc32c_append)
    }

    /// `None` if `block` is not an intact header that was written at byte `position` of the ring.
    pub fn parse(self, block: &[u8; BLOCK], position: u64) -> Option<Result<Header, FormatError>> {
        let (head, _) = Head::ref_from_prefix(block).ok()?;
        let intact = head.magic == MAGIC
            && head.version == VERSION
            && head.sector == position / SECTOR
            && head.checksum == self.header_checksum(block);
        let list = block.get(size_of::<Head>()..head.used_bytes.get() as usize);
        let sequence = head.sequence.get();
        intact.then(|| match list.and_then(parse_payloads) {
            Some(payloads) => Ok(Header { sequence, payloads }),
            None => Err(FormatError::Damaged(format!(
                "the journal record at byte {position} lists a payload that is not understood"
            ))),
        })
    }

    /// Completes a header block once all its payloads are in.
    pub fn seal(self, block: &mut [u8]) {
        let checksum = self.header_checksum(block);
        block[4..8].copy_from_slice(&checksum.to_le_bytes());
    }
}

fn parse_payloads(mut list: &[u8]) -> Option<Vec<Payload>> {
    let offset_of = |sector: &U64| sector.get().checked_mul(SECTOR);
    let mut payloads = Vec::new();
    while !list.is_empty() {
        let (head, rest) = PayloadHead::ref_from_prefix(list).ok()?;
        let size = head.size.get();
        if head.kind == FLUSH {
            let (sectors, rest) = rest.split_at_checked(size as usize)?;
            let offsets = <[U64]>::ref_from_bytes(sectors).ok()?.iter().map(offset_of);
            payloads.push(Payload::Flush {
                offsets: offsets.collect::<Option<_>>()?,
            });
            list = rest;
            continue;
        }
        let (sector, rest) = U64::ref_from_prefix(rest).ok()?;
        let pages = (size / SECTORS_PER_BLOCK) as usize;
        let (sums, rest) = <[U32]>::ref_from_prefix_with_elems(rest, pages).ok()?;
        let offset = offset_of(sector)?;
        payloads.push(match (head.kind.get(), sums) {
            _ if size % SECTORS_PER_BLOCK != 0 || head.flags != 0 => return None,
            (DATA, [checksum]) => Payload::Data {
                offset,
                checksum: checksum.get(),
            },
            (PARITY, [_] | [_, _]) => Payload::Parity {
                offset,
                checksums: sums.iter().map(|sum| sum.get()).collect(),
            },
            _ => return None,
        });
        list = rest;
    }
    Some(payloads)
}

/// Starts a header, with no payloads, in a zeroed block bound for byte `position` of the ring.
pub(crate) fn begin_header(block: &mut [u8], sequence: u64, position: u64) {
    let head = Head {
        magic: MAGIC.into(),
        checksum: U32::ZERO,
        version: VERSION,
        padding: [0; 3],
        used_bytes: (size_of::<Head>() as u32).into(),
        sequence: sequence.into(),
        sector: (position / SECTOR).into(),
    };
    block[..size_of::<Head>()].copy_from_slice(head.as_bytes());
}

/// The bytes still free in a header.
pub(crate) fn room(block: &[u8]) -> usize {
    Head::ref_from_prefix(block).map_or(0, |(head, _)| BLOCK - head.used_bytes.get() as usize)
}

pub(crate) fn push_data(block: &mut [u8], offset: u64, checksum: u32) {
    push(block, DATA, offset, &[checksum]);
}

pub(crate) fn push_parity(block: &mut [u8], offset: u64, checksums: &[u32]) {
    push(block, PARITY, offset, checksums);
}

fn push(block: &mut [u8], kind: u16, offset: u64, checksums: &[u32]) {
    let size = (checksums.len() as u32 * SECTORS_PER_BLOCK).into();
    let mut end = BLOCK - room(block);
    let mut put = |bytes: &[u8]| {
        block[end..end + bytes.len()].copy_from_slice(bytes);
        end += bytes.len();
    };
    put(PayloadHead {
        kind: kind.into(),
        flags: U16::ZERO,
        size,
    }
    .as_bytes());
    put(&(offset / SECTOR).to_le_bytes());
    checksums
        .iter()
        .for_each(|checksum| put(&checksum.to_le_bytes()));
    if let Ok((head, _)) = Head::mut_from_prefix(block) {
        head.used_bytes.set(end as u32);
    }
}
