//! Changes to many whole stripes at once, which need nothing of what is there.

use std::io::IoSlice;
use std::ops::Range;

use smallvec::SmallVec;

use super::StripeEngine;
use super::blocks::Pages;
use super::changes::Changes;
use super::scratch::Window;
use super::shape::Row;
use crate::device::Op;
use crate::members::{Batch, Counter, Engine, Members, PAGE, Result, write_zero_bytes};

/// How much of each member is locked at once to zero it.
const ZEROING_STEP: u64 = 256 << 20;

/// The most chunks, over all members, that go out together.
const MAX_CHUNKS: usize = 256;
const MAX_STRIPES: usize = 32;

impl StripeEngine {
    /// Writes the whole stripes at the start of `bytes` with one request to each member, and
    /// returns their length. If that is 0, they must be written row by row.
    pub(super) fn write_stripes_together(
        &self,
        members: &Members,
        bytes: &[u8],
        offset: u64,
    ) -> Result<usize> {
        let shape = &self.shape;
        let stripe_len = shape.data * shape.width;
        if bytes.len() < 2 * stripe_len || shape.width as u64 != shape.chunk || self.log.is_some() {
            return Ok(0);
        }
        let most = (Pages::MAX_BYTES / shape.width)
            .min(MAX_CHUNKS / shape.blocks)
            .min(MAX_STRIPES);
        let count = most.min(bytes.len() / stripe_len);
        let is_aligned = offset.is_multiple_of(stripe_len as u64);
        let is_plain = members.env.settings.skip_copy.get() != 0
            && members.active().all(|member| member.is_complete());
        if count < 2 || !is_aligned || !is_plain {
            return Ok(0);
        }
        let first = offset / stripe_len as u64;
        let rows: SmallVec<[Row; MAX_STRIPES]> = (first..)
            .take(count)
            .map(|number| shape.row(number))
            .collect();
        let range = rows[0].range(&(0..count * shape.width));
        let _lock = self.locks.exclusive(range.clone());
        // Only under the lock, as whoever held it may have logged some.
        let has_bad_blocks = members.active().any(|member| member.has_bad_blocks());
        if has_bad_blocks || rows.iter().any(|row| self.cache.holds(row.number)) {
            return Ok(0);
        }
        // With a member missing, no data may change unless its parity is sure to follow.
        if members.degraded() > 0 && !rows.iter().all(|row| self.reserve_parity(members, row)) {
            return Ok(0);
        }

        let mut scratch = self.scratch.take();
        let parity_len = shape.parities() * shape.width;
        let parity = scratch
            .contiguous(count * parity_len)
            .chunks_mut(parity_len);
        // Each member's chunks, one member after the other.
        let mut chunks = [IoSlice::new(&[]); MAX_CHUNKS];
        for (index, ((row, data), parity)) in rows
            .iter()
            .zip(bytes.chunks(stripe_len))
            .zip(parity)
            .enumerate()
        {
            let windows = parity
                .chunks_mut(shape.width)
                .map(|bytes| Window { start: 0, bytes });
            let band = self.band(row, &shape.all_columns());
            band.generate_from(
                data.chunks(shape.width),
                &mut windows.collect::<SmallVec<[_; 2]>>(),
            );
            for (block, chunk) in data
                .chunks(shape.width)
                .chain(parity.chunks(shape.width))
                .enumerate()
            {
                chunks[shape.slot(row, block) * count + index] = IoSlice::new(chunk);
            }
        }
        members.intend_write(range.clone())?;
        let mut batch = Batch::default();
        for (slot, chunks) in members
            .slots
            .iter()
            .zip(chunks.chunks(count))
            .take(shape.blocks)
        {
            for member in slot.writers(shape.side, range.clone()) {
                batch.push(
                    member,
                    member.on_device(shape.side, &range).start,
                    Op::WriteVectored(chunks),
                );
            }
        }
        members.write_uncontained(&mut batch);
        if batch.failures().next().is_some() {
            // Still under the lock, so that nobody sees the stripes half written.
            let each = rows.iter().zip(bytes.chunks(stripe_len));
            each.map(|(row, data)| self.rewrite_row(members, row, data))
                .fold(Ok(()), Result::and)?;
        } else {
            members.count(Counter::FullStripeWrites, count as u64);
        }
        members.settle().map(|()| count * stripe_len)
    }

    fn reserve_parity(&self, members: &Members, row: &Row) -> bool {
        let (shape, range) = (&self.shape, row.range(&self.shape.all_columns()));
        let slots = (shape.data..shape.blocks).map(|block| self.slot(members, row, block));
        let mut keepers = slots.flat_map(|slot| slot.writers(shape.side, range.clone()));
        keepers.all(|member| {
            let offset = self.device_offset(member, row, 0);
            member.device().reserve(offset, shape.width as u64)
        })
    }

    /// `data` is all of a row's data blocks, one after the other.
    fn whole_row<'a>(&self, data: &'a [u8]) -> Changes<'a> {
        let mut new = Changes::new(self.shape.data);
        for (block, bytes) in data.chunks(self.shape.width).enumerate() {
            new.set(block, Pages::touching(&self.shape.all_columns()), 0, bytes);
        }
        new
    }

    /// Writes a locked row again, some of which may have been written.
    fn rewrite_row(&self, members: &Members, row: &Row, data: &[u8]) -> Result<()> {
        let mut new = self.whole_row(data);
        new.is_begun = true;
        self.update_row(members, row, &new)
    }

    /// Writes whole stripes, whose old content means nothing, with what `source` supplies for
    /// each array offset.
    pub fn fill_stripes(
        &self,
        members: &Members,
        range: Range<u64>,
        source: &mut dyn FnMut(&mut [u8], u64) -> Result<()>,
    ) -> Result<()> {
        let (shape, mut scratch) = (&self.shape, self.scratch.take());
        let run = if shape.width as u64 == shape.chunk {
            shape.data
        } else {
            1
        };
        for (row, columns) in shape.bands(self.whole_stripes(&range)) {
            let data = scratch.contiguous(shape.data * shape.width);
            for (index, blocks) in data.chunks_mut(run * shape.width).enumerate() {
                source(blocks, shape.array_offset(&row, index * run, 0))?;
            }
            let _lock = self.locks.exclusive(row.range(&columns));
            let mut new = self.whole_row(data);
            new.replaces_nothing = true;
            self.update_row(members, &row, &new)?;
        }
        Ok(())
    }

    /// The page at `offset` of a slot's data area, if the array held what `source` supplies.
    /// `None` if that lacks something, or the page is parity and that is not asked for.
    pub fn page_from(
        &self,
        source: &dyn Fn(&mut [u8], u64) -> bool,
        slot: usize,
        offset: u64,
        with_parity: bool,
    ) -> Option<Vec<u8>> {
        let shape = &self.shape;
        let (row, page) = shape.bands(offset..offset + PAGE as u64).next()?;
        let block = (0..shape.blocks).find(|&block| shape.slot(&row, block) == slot)?;
        let is_parity = block >= shape.data;
        if row.range(&page).start != offset || (is_parity && !with_parity) {
            return None;
        }
        let mut scratch = self.scratch.take();
        let mut windows = scratch.windows(&page);
        for data in (0..shape.data).filter(|&data| is_parity || data == block) {
            let at = shape.array_offset(&row, data, page.start);
            source(windows[data].bytes, at).then_some(())?;
        }
        if is_parity {
            self.band(&row, &page).generate(|_| None, &mut windows);
        }
        Some(windows[block].bytes.to_vec())
    }

    /// The whole stripes in `range` of the array, as offsets of the members.
    fn whole_stripes(&self, range: &Range<u64>) -> Range<u64> {
        let (stripe, chunk) = (self.shape.geometry.stripe_data_len(), self.shape.chunk);
        range.start.div_ceil(stripe) * chunk..range.end / stripe * chunk
    }

    pub(super) fn zero_range(
        &self,
        members: &Members,
        range: Range<u64>,
        deallocate: bool,
    ) -> Result<()> {
        let stripes = self.whole_stripes(&range);
        // A log has to see every change.
        if stripes.is_empty() || self.log.is_some() {
            return write_zero_bytes(self, members, range);
        }
        let whole = self.array_range(stripes.clone());
        write_zero_bytes(self, members, range.start..whole.start)?;
        self.zero_stripes(members, stripes, deallocate)?;
        write_zero_bytes(self, members, whole.end..range.end)
    }

    /// Only zeros are sure to agree with their parity, so a discard is nothing else.
    pub(super) fn discard_range(&self, members: &Members, range: Range<u64>) -> Result<()> {
        let is_cheap = members
            .active()
            .all(|member| member.device().zeroes_cheaply());
        if !is_cheap || self.log.is_some() {
            return Ok(());
        }
        self.zero_stripes(members, self.whole_stripes(&range), true)
    }

    fn zero_stripes(&self, members: &Members, stripes: Range<u64>, deallocate: bool) -> Result<()> {
        let (shape, mut start) = (&self.shape, stripes.start);
        while start < stripes.end {
            let range = start..stripes.end.min(start + ZEROING_STEP);
            let _lock = self.locks.exclusive(range.clone());
            members.intend_write(range.clone())?;
            let mut batch = Batch::default();
            for slot in &members.slots[..shape.blocks] {
                for member in slot.writers(shape.side, range.clone()) {
                    batch.zero(member, member.on_device(shape.side, &range), deallocate);
                }
            }
            let written = match members.write_together(&mut batch) {
                Err(error) if !error.is_lack_of_space() => return Err(error),
                // What found no space is in the backlog, so the cached writes are outdated too.
                written => written,
            };
            let rows = shape.row_number(range.start)..shape.row_number(range.end);
            for number in self
                .cache
                .rows(|_| true)
                .into_iter()
                .filter(|row| rows.contains(row))
            {
                if let Some(mut entry) = self.cache.take(number) {
                    entry.clear();
                    self.put_back(members, &shape.row(number), entry, None);
                }
            }
            let is_partial = written?.is_partial();
            for (row, columns) in shape.bands(range.clone()).take_while(|_| is_partial) {
                self.check_recoverable(members, &row, Pages::touching(&columns))?;
            }
            start = range.end;
        }
        Ok(())
    }
}
