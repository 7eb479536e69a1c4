//! Bytes in memory that take room only where they were written.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;

use super::contract::{pieces, relative};

const PAGE: u64 = 4096;
/// Neighbouring pages share a segment, so that a long transfer needs few locks and look-ups.
const SEGMENT: u64 = 16 * PAGE;
const SHARDS: usize = 64;

/// Shared between copies until one of them writes to it.
type Page = Arc<[u8; PAGE as usize]>;
type Segment = [Option<Page>; (SEGMENT / PAGE) as usize];

/// Segments by number, on a cache line of their own.
#[derive(Default)]
#[repr(align(64))]
struct Shard(RwLock<BTreeMap<u64, Segment>>);

/// A byte for every `u64` offset, zero until it is written.
pub(crate) struct SparseBytes(Box<[Shard]>);

impl SparseBytes {
    pub(crate) fn new() -> Self {
        Self((0..SHARDS).map(|_| Shard::default()).collect())
    }

    /// An independent copy, taken at one instant.
    pub(crate) fn snapshot(&self) -> Self {
        let shards: Vec<_> = self.0.iter().map(|shard| shard.0.read()).collect();
        let copies = shards.iter().map(|segments| (**segments).clone());
        Self(copies.map(|copy| Shard(RwLock::new(copy))).collect())
    }

    pub(crate) fn read(&self, buf: &mut [u8], offset: u64) {
        for span in pieces(offset..offset + buf.len() as u64, SEGMENT) {
            let number = span.start / SEGMENT;
            let segments = self.shard(number).0.read();
            let segment = segments.get(&number);
            for piece in pieces(span, PAGE) {
                let (slot, bytes) = locate(&piece);
                let out = &mut buf[relative(&piece, offset)];
                match segment.and_then(|segment| segment[slot].as_ref()) {
                    Some(page) => out.copy_from_slice(&page[bytes]),
                    None => out.fill(0),
                }
            }
        }
    }

    pub(crate) fn write(&self, buf: &[u8], offset: u64) {
        for span in pieces(offset..offset + buf.len() as u64, SEGMENT) {
            let number = span.start / SEGMENT;
            let mut segments = self.shard(number).0.write();
            let segment = segments.entry(number).or_default();
            for piece in pieces(span, PAGE) {
                let (slot, bytes) = locate(&piece);
                let data = &buf[relative(&piece, offset)];
                // Rebuilding an empty array writes zeros everywhere, and must not fill memory.
                if segment[slot].is_some() || data != &ZEROS[..data.len()] {
                    let page = segment[slot].get_or_insert_with(|| Arc::new(ZEROS));
                    Arc::make_mut(page)[bytes].copy_from_slice(data);
                }
            }
            if is_vacant(segment) {
                segments.remove(&number);
            }
        }
    }

    /// Takes time for what was written in `range`, not for its length.
    pub(crate) fn zero(&self, range: &Range<u64>) {
        let numbers = range.start / SEGMENT..range.end.div_ceil(SEGMENT);
        if numbers.end - numbers.start < SHARDS as u64 {
            numbers.for_each(|number| self.shard(number).zero(number..number + 1, range));
        } else {
            for shard in &self.0 {
                shard.zero(numbers.clone(), range);
            }
        }
    }

    /// Scatters the segments, since threads tend to work a power of two apart.
    fn shard(&self, number: u64) -> &Shard {
        let hash = number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        &self.0[(hash >> (u64::BITS - SHARDS.ilog2())) as usize]
    }
}

impl Shard {
    /// Zeroes what the segments with these `numbers` hold of `range`.
    fn zero(&self, mut numbers: Range<u64>, range: &Range<u64>) {
        let mut segments = self.0.write();
        while let Some((&number, segment)) = segments.range_mut(numbers.clone()).next() {
            let start = number * SEGMENT;
            let span = range.start.max(start)..range.end.min(start.saturating_add(SEGMENT));
            for piece in pieces(span, PAGE) {
                let (slot, bytes) = locate(&piece);
                if bytes.len() == PAGE as usize {
                    segment[slot] = None;
                } else if let Some(page) = &mut segment[slot] {
                    Arc::make_mut(page)[bytes].fill(0);
                }
            }
            if is_vacant(segment) {
                segments.remove(&number);
            }
            numbers.start = number + 1;
        }
    }
}

static ZEROS: [u8; PAGE as usize] = [0; PAGE as usize];

/// The page of its segment that holds `piece`, and the bytes of that page.
fn locate(piece: &Range<u64>) -> (usize, Range<usize>) {
    let slot = piece.start % SEGMENT / PAGE;
    (slot as usize, relative(piece, piece.start / PAGE * PAGE))
}

fn is_vacant(segment: &Segment) -> bool {
    segment.iter().all(Option::is_none)
}
