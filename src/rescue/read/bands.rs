//! Reading each member's share of a request at once, where its chunks are small.
//!
//! A request for each chunk would cost more than the bytes do. A *band* is the rows that a request
//! touches, on one member. It is read when its first chunk is wanted, and serves the others.

use std::ops::Range;

use super::sectors::{Buffer, Sectors};
use super::source::{Effort, Reading, Shared};

/// A larger chunk is worth a request of its own, which saves copying it.
const MAX_CHUNK: u64 = 32 << 10;
const MIN_ROWS: u64 = 3;

/// The members of an array, for the time of one request.
pub(super) struct Bands<'a> {
    slots: &'a [Shared],
    /// As bytes of each member. Whatever lies outside is read as it is asked for.
    rows: Range<u64>,
    /// The band of each slot, once it has been read.
    held: Vec<Option<Buffer>>,
}

impl<'a> Bands<'a> {
    /// For members that are not cut into chunks.
    pub fn none(slots: &'a [Shared]) -> Self {
        let (rows, held) = (0..0, Vec::new());
        Self { slots, rows, held }
    }

    /// For a request of `len` bytes, whose first and last chunks are at `ends` of their members.
    pub fn new(
        slots: &'a [Shared],
        chunk: u64,
        ends: [u64; 2],
        len: usize,
        reading: &Reading,
    ) -> Self {
        let rows = ends[0] / chunk * chunk..(ends[1] / chunk + 1) * chunk;
        let height = rows.end.saturating_sub(rows.start);
        // A band fails as a whole, which suits only the first pass of a copy.
        let is_worth_it = reading.effort == Effort::Gentle
            && chunk <= MAX_CHUNK
            && (MIN_ROWS * chunk..=len as u64).contains(&height);
        if !is_worth_it {
            return Self::none(slots);
        }
        let held = slots.iter().map(|_| None).collect();
        Self { slots, rows, held }
    }

    /// As [`Source::read`](super::source::Source::read) of that slot does.
    pub fn read(&mut self, slot: usize, into: Sectors<'_>, offset: u64, reading: &mut Reading) {
        let (source, rows, wanted) = (&self.slots[slot], &self.rows, into.range_at(offset));
        let is_inside = rows.start <= wanted.start && wanted.end <= rows.end;
        let Some(held) = self.held.get_mut(slot).filter(|_| is_inside) else {
            return source.read(into, offset, reading);
        };
        let height = (rows.end - rows.start) as usize;
        let band = held.get_or_insert_with(|| {
            let mut band = reading.spare_buffers.pop().unwrap_or_default();
            source.read(band.sectors(height), rows.start, reading);
            band
        });
        let mut band = band.sectors(height);
        let part = band.part_at(&wanted, rows.start);
        into.bytes.copy_from_slice(part.bytes);
        into.grades.copy_from_slice(part.grades);
    }

    /// Keeps the buffers for the next request.
    pub fn finish(self, reading: &mut Reading) {
        let buffers = self.held.into_iter().flatten();
        reading.spare_buffers.extend(buffers);
    }
}
