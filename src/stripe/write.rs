//! Writes: which go straight to the members, which wait in the cache, and when those leave it.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::StripeEngine;
use super::blocks::{Blocks, Pages, hull};
use super::entry::{Entry, page_at};
use super::log::Claim;
use super::scratch::PerBlock;
use super::shape::{Piece, Row};
use super::update::Changes;
use crate::roster::{
    Batch, Counter, Engine, ErrorKind, PAGE, Result, Roster, Side, Urgency, write_zero_bytes,
};

/// md's default `stripe_cache_size`.
const DEFAULT_CACHE_PAGES: u64 = 256;
const MAX_DEFAULT_CACHE_PAGES: u64 = 8192;
/// A row that is written to all the time leaves the cache after this many plug delays.
const PATIENCE: u32 = 20;
/// How long a write-back journal keeps an untouched row.
const WRITE_BACK_DELAY: Duration = Duration::from_secs(30);
/// Bounds the work of keeping an entry's extents sorted.
const MAX_EXTENTS: usize = 512;
/// How much of each member is locked at once to zero it.
const ZEROING_STEP: u64 = 256 << 20;

/// The pieces of a request that lie in one row.
struct RowWrite<'a> {
    row: Row,
    pieces: PerBlock<Piece>,
    bytes: &'a [u8],
}

impl StripeEngine {
    pub(super) fn write_range(
        &self,
        roster: &Roster,
        mut bytes: &[u8],
        mut offset: u64,
        urgency: Urgency,
    ) -> Result<()> {
        while !bytes.is_empty() {
            let (part, rest) = bytes.split_at(self.shape.part_len(offset, bytes.len()));
            for row in self.shape.rows(offset, part.len()) {
                let pieces = self.shape.pieces(&row, offset, part.len()).collect();
                self.write_row(
                    roster,
                    &RowWrite {
                        row,
                        pieces,
                        bytes: part,
                    },
                    offset,
                    urgency,
                )?;
            }
            (bytes, offset) = (rest, offset + part.len() as u64);
        }
        Ok(())
    }

    fn write_row(
        &self,
        roster: &Roster,
        write: &RowWrite<'_>,
        offset: u64,
        urgency: Urgency,
    ) -> Result<()> {
        let RowWrite { row, pieces, bytes } = write;
        if pieces.is_empty() {
            return Ok(());
        }
        let _claim = self.claim_log_space(roster)?;
        let plug = self.is_worth_holding(roster, write, offset, urgency);
        let is_aligned = pieces
            .iter()
            .all(|p| (p.columns.start | p.columns.end) % PAGE == 0);
        if !plug && is_aligned && roster.env.settings.skip_copy.get() != 0 {
            let span = pieces
                .iter()
                .fold(0..0, |span, piece| hull(&span, &piece.columns));
            let _lock = self.locks.exclusive(row.range(&span));
            if !self.cache.holds(row.number) {
                let mut new = Changes::new(self.shape.data);
                for piece in pieces {
                    let pages = Pages::touching(&piece.columns);
                    new.set(piece.block, pages, piece.columns.start, piece.of(bytes));
                }
                return self.update_row(roster, row, &new);
            }
        }
        if plug && !self.cache.holds(row.number) {
            self.shrink_cache(roster, self.capacity(roster).saturating_sub(1));
        }
        let _lock = self.locks.exclusive(row.range(&self.shape.all_columns()));
        let held = self.cache.take(row.number);
        match held.or_else(|| plug.then(|| self.admit(roster, row)).flatten()) {
            Some(mut entry) => {
                let outcome = self.add_to_entry(roster, &mut entry, write, urgency);
                self.put_back(roster, row, entry, Some(roster.env.clock.now()));
                outcome
            }
            None => {
                let mut entry = self.cache.empty_entry();
                pieces
                    .iter()
                    .for_each(|p| entry.insert(p.block, &p.columns, p.of(bytes)));
                let outcome = self.write_out(roster, row, &mut entry);
                self.cache.recycle(entry, self.capacity(roster));
                outcome
            }
        }
    }

    fn is_worth_holding(
        &self,
        roster: &Roster,
        write: &RowWrite<'_>,
        offset: u64,
        urgency: Urgency,
    ) -> bool {
        let covered: usize = write.pieces.iter().map(|piece| piece.columns.len()).sum();
        if covered == self.shape.data * self.shape.width || self.shape.side != Side::Only {
            return false;
        }
        let opens_row = write.pieces[0].block == 0 && write.pieces[0].columns.start == 0;
        match urgency {
            _ if self.writes_back(roster) => true,
            _ if roster.env.settings.plug_delay.get() == 0 => false,
            Urgency::Now => false,
            Urgency::Gather => true,
            Urgency::Normal => {
                self.cache
                    .continues_stream(write.row.number, offset, write.bytes.len() as u64)
                    || opens_row
            }
        }
    }

    pub(super) fn writes_back(&self, roster: &Roster) -> bool {
        self.log.as_ref().is_some_and(|log| log.can_hold())
            && roster.env.settings.write_back.load(Relaxed)
    }

    /// Makes every write durable without emptying the cache, if a write-back journal can.
    pub(super) fn commit_held(&self, roster: &Roster) -> Result<bool> {
        match &self.log {
            Some(log) if self.writes_back(roster) => log.commit(roster),
            _ => Ok(false),
        }
    }

    /// In pages for each member.
    pub(super) fn cache_limit(&self, roster: &Roster) -> u64 {
        match roster.env.settings.stripe_cache_size.get() {
            0 => (2 * self.shape.chunk / PAGE as u64)
                .clamp(DEFAULT_CACHE_PAGES, MAX_DEFAULT_CACHE_PAGES),
            chosen => chosen,
        }
    }

    /// In rows.
    fn capacity(&self, roster: &Roster) -> usize {
        let rows = self.cache_limit(roster) as usize * PAGE / self.shape.width;
        self.log
            .as_ref()
            .map_or(rows, |log| rows.min(log.max_held_rows()))
    }

    /// Reserves the log space that one row can need, and frees some if it has to.
    fn claim_log_space(&self, roster: &Roster) -> Result<Option<Claim<'_>>> {
        let Some(log) = self.log.as_deref() else {
            return Ok(None);
        };
        loop {
            if log.claim() {
                return Ok(Some(Claim(log)));
            }
            let drained = self.drain(roster);
            log.reclaim(roster)?;
            if let Err(cause) = drained {
                return match log.claim() {
                    true => Ok(Some(Claim(log))),
                    false => Err(ErrorKind::Io.because("the journal is full").and(cause)),
                };
            }
            log.await_release();
        }
    }

    /// A new, listed entry, unless the row is better written now.
    fn admit(&self, roster: &Roster, row: &Row) -> Option<Entry> {
        // An error that can be foreseen belongs to the write, not to a later flush.
        let health = self.survey(roster, row, &self.shape.all_columns()).health;
        health.plan_read(self.shape.all_blocks())?;
        if !self
            .cache
            .list(row.number, roster.env.clock.now(), self.capacity(roster))
        {
            return None;
        }
        if self.log.as_ref().is_some_and(|log| !log.claim()) {
            self.cache.unlist(row.number);
            return None;
        }
        Some(self.cache.empty_entry())
    }

    fn put_back(&self, roster: &Roster, row: &Row, entry: Entry, touched: Option<Duration>) {
        if !entry.is_empty() {
            return self.cache.put_back(row.number, entry, touched);
        }
        self.cache.unlist(row.number);
        self.cache.recycle(entry, self.capacity(roster));
        if let Some(log) = &self.log {
            log.release();
        }
    }

    fn add_to_entry(
        &self,
        roster: &Roster,
        entry: &mut Entry,
        write: &RowWrite<'_>,
        urgency: Urgency,
    ) -> Result<()> {
        let RowWrite { row, pieces, bytes } = write;
        let needs_one_run = self
            .log
            .as_ref()
            .is_some_and(|log| log.needs_adjacent_blocks());
        let stays_one_run = entry.extent_count() == 1
            && entry.adjoins(&pieces[0])
            && (pieces.len() == 1 || self.shape.width as u64 == self.shape.chunk);
        if entry.extent_count() >= MAX_EXTENTS || (needs_one_run && !stays_one_run) {
            self.write_out(roster, row, entry)?;
        }
        let journal = self.log.as_deref().filter(|_| self.writes_back(roster));
        if journal.is_some() {
            // The journal takes whole pages.
            for piece in pieces {
                for edge in [piece.columns.start, piece.columns.end] {
                    if edge % PAGE != 0 {
                        self.fill_page(roster, row, entry, &page_at(piece.block, edge))?;
                    }
                }
            }
        }
        pieces
            .iter()
            .for_each(|piece| entry.insert(piece.block, &piece.columns, piece.of(bytes)));
        if let Some(journal) = journal {
            let mut new = Changes::new(self.shape.data);
            for piece in pieces {
                new.set(
                    piece.block,
                    Pages::touching(&piece.columns),
                    0,
                    entry.block(piece.block),
                );
            }
            let pin = journal.hold(roster, &self.shape, row, &new, entry.pin);
            drop(new);
            entry.pin = pin;
        }
        if entry.is_full() || (urgency == Urgency::Now && journal.is_none()) {
            self.write_out(roster, row, entry)?;
        }
        Ok(())
    }

    /// Completes a page of the entry with what the array holds there now.
    fn fill_page(&self, roster: &Roster, row: &Row, entry: &mut Entry, page: &Piece) -> Result<()> {
        if entry.covers(page) {
            return Ok(());
        }
        let mut scratch = self.scratch.take();
        let mut windows = scratch.windows(&page.columns);
        let band = self.band(row, &page.columns);
        let read = self.salvage(roster, &band, Blocks::one(page.block), &mut windows)?;
        roster.count(Counter::PrereadBytes, (read.len() * PAGE) as u64);
        let bytes = &mut *windows[page.block].bytes;
        entry.overlay(page, bytes);
        entry.insert(page.block, &page.columns, bytes);
        Ok(())
    }

    /// Empties the entry onto the members. After an error it keeps its data.
    fn write_out(&self, roster: &Roster, row: &Row, entry: &mut Entry) -> Result<()> {
        while let Some(page) = entry.ragged_page() {
            self.fill_page(roster, row, entry, &page)?;
        }
        self.update_row(roster, row, &entry.changes())?;
        entry.clear();
        if let (Some(log), Some(pin)) = (&self.log, entry.pin.take()) {
            log.unpin(pin);
        }
        Ok(())
    }

    pub(super) fn write_out_row(&self, roster: &Roster, number: u64) -> Result<()> {
        let row = self.shape.row(number);
        let _lock = self.locks.exclusive(row.range(&self.shape.all_columns()));
        let Some(mut entry) = self.cache.take(number) else {
            return Ok(());
        };
        let outcome = self.write_out(roster, &row, &mut entry);
        // What cannot be written is still read from here, and fails every flush until it can.
        self.put_back(roster, &row, entry, Some(roster.env.clock.now()));
        outcome
    }

    fn shrink_cache(&self, roster: &Roster, rows: usize) {
        for _ in rows..self.cache.held() {
            let outcome = self
                .cache
                .victim()
                .map(|row| self.write_out_row(roster, row));
            if !matches!(outcome, Some(Ok(()))) {
                break;
            }
        }
    }

    pub(super) fn write_out_due(&self, roster: &Roster) {
        let (settings, now) = (&roster.env.settings, roster.env.clock.now());
        let is_journaled = self.writes_back(roster) && roster.has_working_journal();
        let delay = if is_journaled {
            WRITE_BACK_DELAY
        } else {
            settings.plug_delay.millis()
        };
        let full_writes = roster.env.counters.get(Counter::FullStripeWrites);
        let is_streaming = self.cache.full_writes_seen.swap(full_writes, Relaxed) != full_writes;
        let due = self.cache.rows(|row| {
            let age = |since| now.saturating_sub(since);
            let is_due = age(row.touched) >= delay || age(row.since) >= delay * PATIENCE;
            row.bypassed += u64::from(is_due && is_streaming);
            is_due && (!is_streaming || row.bypassed > settings.preread_bypass_threshold.get())
        });
        for row in due.into_iter().filter(|_| !roster.is_broken()) {
            if let Err(error) = self.write_out_row(roster, row) {
                log::debug!("{error}");
            }
        }
        self.shrink_cache(roster, self.capacity(roster));
        self.cache.trim(self.capacity(roster));
        let log = self.log.as_ref().filter(|log| log.is_worth_reclaiming());
        if let Some(Err(error)) = log.map(|log| log.reclaim(roster)) {
            log::debug!("{error}");
        }
    }

    /// Writes whole stripes, whose old content means nothing, with what `source` supplies for
    /// each array offset.
    pub fn fill_stripes(
        &self,
        roster: &Roster,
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
            let mut new = Changes::new(shape.data);
            for (block, bytes) in data.chunks(shape.width).enumerate() {
                new.set(block, Pages::touching(&columns), 0, bytes);
            }
            let _lock = self.locks.exclusive(row.range(&columns));
            self.update_row(roster, &row, &new)?;
        }
        Ok(())
    }

    /// The whole stripes in `range` of the array, as offsets of the members.
    fn whole_stripes(&self, range: &Range<u64>) -> Range<u64> {
        let (stripe, chunk) = (self.shape.geometry.stripe_data_len(), self.shape.chunk);
        range.start.div_ceil(stripe) * chunk..range.end / stripe * chunk
    }

    pub(super) fn zero_range(
        &self,
        roster: &Roster,
        range: Range<u64>,
        deallocate: bool,
    ) -> Result<()> {
        let stripes = self.whole_stripes(&range);
        // A log has to see every change.
        if stripes.is_empty() || self.log.is_some() {
            return write_zero_bytes(self, roster, range);
        }
        let whole = self.array_range(stripes.clone());
        write_zero_bytes(self, roster, range.start..whole.start)?;
        self.zero_stripes(roster, stripes, deallocate)?;
        write_zero_bytes(self, roster, whole.end..range.end)
    }

    /// Only zeros are sure to agree with their parity, so a discard is nothing else.
    pub(super) fn discard_range(&self, roster: &Roster, range: Range<u64>) -> Result<()> {
        let is_cheap = roster
            .active()
            .all(|member| member.device().zeroes_cheaply());
        if !is_cheap || self.log.is_some() {
            return Ok(());
        }
        self.zero_stripes(roster, self.whole_stripes(&range), true)
    }

    fn zero_stripes(&self, roster: &Roster, stripes: Range<u64>, deallocate: bool) -> Result<()> {
        let (shape, mut start) = (&self.shape, stripes.start);
        while start < stripes.end {
            let range = start..stripes.end.min(start + ZEROING_STEP);
            let _lock = self.locks.exclusive(range.clone());
            roster.intend_write(range.clone())?;
            let mut batch = Batch::default();
            for slot in &roster.slots[..shape.blocks] {
                for member in slot.writers(shape.side, range.clone()) {
                    batch.zero(member, member.on_device(shape.side, &range), deallocate);
                }
            }
            let written = roster.write(&mut batch)?;
            let rows = shape.row_number(range.start)..shape.row_number(range.end);
            for number in self
                .cache
                .rows(|_| true)
                .into_iter()
                .filter(|row| rows.contains(row))
            {
                if let Some(mut entry) = self.cache.take(number) {
                    entry.clear();
                    self.put_back(roster, &shape.row(number), entry, None);
                }
            }
            for (row, columns) in shape
                .bands(range.clone())
                .take_while(|_| written.is_partial())
            {
                self.check_recoverable(roster, &row, Pages::touching(&columns))?;
            }
            start = range.end;
        }
        Ok(())
    }
}
