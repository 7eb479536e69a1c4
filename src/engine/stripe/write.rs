//! Writes: straight to the members, or by way of a cache entry.

use super::StripeEngine;
use super::blocks::{Blocks, Pages, hull};
use super::changes::Changes;
use super::entry::{Entry, page_at};
use super::log::Claim;
use super::scratch::PerBlock;
use super::shape::{Piece, Row};
use crate::members::{Counter, Engine, Error, ErrorKind, Members, PAGE, Result, Urgency};

/// Bounds the work of keeping an entry's extents sorted.
const MAX_EXTENTS: usize = 512;
/// The pieces of a request that lie in one row.
pub(super) struct RowWrite<'a> {
    pub row: Row,
    pub pieces: PerBlock<Piece>,
    pub bytes: &'a [u8],
}

impl StripeEngine {
    pub(super) fn write_range(
        &self,
        members: &Members,
        mut bytes: &[u8],
        mut offset: u64,
        urgency: Urgency,
    ) -> Result<()> {
        while !bytes.is_empty() {
            let mut len = self.write_stripes_together(members, bytes, offset)?;
            if len == 0 {
                len = self.shape.part_len(offset, bytes.len());
                for row in self.shape.rows(offset, len) {
                    let pieces = self.shape.pieces(&row, offset, len).collect();
                    self.write_row(
                        members,
                        &RowWrite {
                            row,
                            pieces,
                            bytes: &bytes[..len],
                        },
                        offset,
                        urgency,
                    )?;
                }
            }
            (bytes, offset) = (&bytes[len..], offset + len as u64);
        }
        Ok(())
    }

    fn write_row(
        &self,
        members: &Members,
        write: &RowWrite<'_>,
        offset: u64,
        urgency: Urgency,
    ) -> Result<()> {
        let RowWrite { row, pieces, bytes } = write;
        if pieces.is_empty() {
            return Ok(());
        }
        let _claim = self.claim_log_space(members)?;
        let plug = self.is_worth_holding(members, write, offset, urgency);
        let is_aligned = pieces
            .iter()
            .all(|p| (p.columns.start | p.columns.end) % PAGE == 0);
        if !plug && is_aligned && members.env.settings.skip_copy.get() != 0 {
            let span = pieces
                .iter()
                .fold(0..0, |span, piece| hull(&span, &piece.columns));
            let _lock = self.locks.exclusive(row.range(&span));
            if !self.cache.holds(row.number) {
                if let [piece] = &pieces[..]
                    && self.modify_piece(members, row, piece, piece.of(bytes))?
                {
                    return Ok(());
                }
                let mut new = Changes::new(self.shape.data);
                for piece in pieces {
                    let pages = Pages::touching(&piece.columns);
                    new.set(piece.block, pages, piece.columns.start, piece.of(bytes));
                }
                return self.update_row(members, row, &new);
            }
        }
        if plug && !self.cache.holds(row.number) {
            self.shrink_cache(members, self.capacity(members).saturating_sub(1));
        }
        let _lock = self.locks.exclusive(row.range(&self.shape.all_columns()));
        let held = self.cache.take(row.number);
        match held.or_else(|| plug.then(|| self.admit(members, row)).flatten()) {
            Some(mut entry) => {
                let outcome = self.add_to_entry(members, &mut entry, write, urgency);
                self.put_back(members, row, entry, Some(members.env.clock.now()));
                outcome
            }
            None => {
                let mut entry = self.cache.empty_entry();
                pieces
                    .iter()
                    .for_each(|p| entry.insert(p.block, &p.columns, p.of(bytes)));
                let outcome = self.write_out(members, row, &mut entry);
                self.cache.recycle(entry, self.capacity(members));
                outcome
            }
        }
    }

    /// Reserves the log space that one row can need, and frees some if it has to.
    fn claim_log_space(&self, members: &Members) -> Result<Option<Claim<'_>>> {
        let Some(log) = self.log.as_deref() else {
            return Ok(None);
        };
        loop {
            if log.claim() {
                return Ok(Some(Claim(log)));
            }
            if log.is_only_crowded() {
                log.await_release();
                continue;
            }
            let drained = self.drain(members);
            log.reclaim(members)?;
            if let Err(cause) = drained {
                return match log.claim() {
                    true => Ok(Some(Claim(log))),
                    false if cause.is_lack_of_space() => Err(cause),
                    false => {
                        let full = ErrorKind::Io.because("the journal is full").and(&cause);
                        Err(cause.remedy().into_iter().fold(full, Error::unless))
                    }
                };
            }
            log.await_release();
        }
    }

    fn add_to_entry(
        &self,
        members: &Members,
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
            self.write_out(members, row, entry)?;
        }
        let journal = self.log.as_deref().filter(|_| self.writes_back(members));
        if journal.is_some() {
            // The journal takes whole pages.
            for piece in pieces {
                for edge in [piece.columns.start, piece.columns.end] {
                    if edge % PAGE != 0 {
                        self.fill_page(members, row, entry, &page_at(piece.block, edge))?;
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
            let pin = journal.hold(members, &self.shape, row, &new, entry.pin);
            drop(new);
            entry.pin = pin;
        }
        if entry.is_full() || (urgency == Urgency::Now && journal.is_none()) {
            self.write_out(members, row, entry)?;
        }
        Ok(())
    }

    /// Completes a page of the entry with what the array holds there now.
    fn fill_page(
        &self,
        members: &Members,
        row: &Row,
        entry: &mut Entry,
        page: &Piece,
    ) -> Result<()> {
        if entry.covers(page) {
            return Ok(());
        }
        let mut scratch = self.scratch.take();
        let mut windows = scratch.windows(&page.columns);
        let band = self.band(row, &page.columns);
        let read = self.salvage(members, &band, Blocks::one(page.block), &mut windows)?;
        members.count(Counter::PrereadBytes, (read.len() * PAGE) as u64);
        let bytes = &mut *windows[page.block].bytes;
        entry.overlay(page, bytes);
        entry.insert(page.block, &page.columns, bytes);
        Ok(())
    }

    /// Empties the entry onto the members. After an error it keeps its data.
    pub(super) fn write_out(&self, members: &Members, row: &Row, entry: &mut Entry) -> Result<()> {
        while let Some(page) = entry.ragged_page() {
            self.fill_page(members, row, entry, &page)?;
        }
        let mut new = entry.changes();
        new.is_held = self.cache.holds(row.number);
        self.update_row(members, row, &new)?;
        drop(new);
        entry.clear();
        if let (Some(log), Some(pin)) = (&self.log, entry.pin.take()) {
            log.unpin(pin);
        }
        Ok(())
    }
}
