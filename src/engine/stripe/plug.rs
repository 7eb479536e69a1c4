//! Which writes wait in the cache, and when they leave it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::StripeEngine;
use super::entry::Entry;
use super::shape::Row;
use super::write::RowWrite;
use crate::members::{Counter, Members, PAGE, Result, Side, Urgency};

/// md's default `stripe_cache_size`.
const DEFAULT_CACHE_PAGES: u64 = 256;
const MAX_DEFAULT_CACHE_PAGES: u64 = 8192;
/// A row that is written to all the time leaves the cache after this many plug delays.
const PATIENCE: u32 = 20;
/// How long a write-back journal keeps an untouched row.
const WRITE_BACK_DELAY: Duration = Duration::from_secs(30);

impl StripeEngine {
    pub(super) fn is_worth_holding(
        &self,
        members: &Members,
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
            _ if self.writes_back(members) => true,
            _ if members.env.settings.plug_delay.get() == 0 => false,
            Urgency::Now => false,
            Urgency::Gather => true,
            Urgency::Normal => {
                let range = offset..offset + write.bytes.len() as u64;
                self.streams
                    .expects_more(write.row.number, range, opens_row)
            }
        }
    }

    pub(super) fn writes_back(&self, members: &Members) -> bool {
        self.log.as_ref().is_some_and(|log| log.can_hold())
            && members.env.settings.write_back.load(Relaxed)
    }

    /// Makes every write durable without emptying the cache, if a write-back journal can.
    pub(super) fn commit_held(&self, members: &Members) -> Result<bool> {
        match &self.log {
            Some(log) if self.writes_back(members) => log.commit(members),
            _ => Ok(false),
        }
    }

    /// In pages for each member.
    pub(super) fn cache_limit(&self, members: &Members) -> u64 {
        match members.env.settings.stripe_cache_size.get() {
            0 => (2 * self.shape.chunk / PAGE as u64)
                .clamp(DEFAULT_CACHE_PAGES, MAX_DEFAULT_CACHE_PAGES),
            chosen => chosen,
        }
    }

    /// In rows.
    pub(super) fn capacity(&self, members: &Members) -> usize {
        let rows = self.cache_limit(members) as usize * PAGE / self.shape.width;
        self.log
            .as_ref()
            .map_or(rows, |log| rows.min(log.max_held_rows()))
    }

    /// A new, listed entry, unless the row is better written now.
    pub(super) fn admit(&self, members: &Members, row: &Row) -> Option<Entry> {
        // An error that can be foreseen belongs to the write, not to a later flush.
        let health = self.survey(members, row, &self.shape.all_columns()).health;
        health.plan_read(self.shape.all_blocks())?;
        if !self
            .cache
            .list(row.number, members.env.clock.now(), self.capacity(members))
        {
            return None;
        }
        if self.log.as_ref().is_some_and(|log| !log.claim()) {
            self.cache.unlist(row.number);
            return None;
        }
        Some(self.cache.empty_entry())
    }

    pub(super) fn put_back(
        &self,
        members: &Members,
        row: &Row,
        entry: Entry,
        touched: Option<Duration>,
    ) {
        if !entry.is_empty() {
            return self.cache.put_back(row.number, entry, touched);
        }
        self.cache.unlist(row.number);
        self.cache.recycle(entry, self.capacity(members));
        if let Some(log) = &self.log {
            log.release();
        }
    }

    pub(super) fn write_out_row(&self, members: &Members, number: u64) -> Result<()> {
        let row = self.shape.row(number);
        let _lock = self.locks.exclusive(row.range(&self.shape.all_columns()));
        let Some(mut entry) = self.cache.take(number) else {
            return Ok(());
        };
        let outcome = self.write_out(members, &row, &mut entry);
        // What cannot be written is still read from here, and fails every flush until it can.
        self.put_back(members, &row, entry, Some(members.env.clock.now()));
        outcome
    }

    pub(super) fn shrink_cache(&self, members: &Members, rows: usize) {
        for _ in rows..self.cache.held() {
            let outcome = self
                .cache
                .victim()
                .map(|row| self.write_out_row(members, row));
            if !matches!(outcome, Some(Ok(()))) {
                break;
            }
        }
    }

    pub(super) fn write_out_due(&self, members: &Members) {
        let (settings, now) = (&members.env.settings, members.env.clock.now());
        let is_journaled = self.writes_back(members) && members.has_working_journal();
        let delay = if is_journaled {
            WRITE_BACK_DELAY
        } else {
            settings.plug_delay.millis()
        };
        let full_writes = members.env.counters.get(Counter::FullStripeWrites);
        let is_streaming = self.cache.full_writes_seen.swap(full_writes, Relaxed) != full_writes;
        let due = self.cache.rows(|row| {
            let age = |since| now.saturating_sub(since);
            let is_due = age(row.touched) >= delay || age(row.since) >= delay * PATIENCE;
            row.bypassed += u64::from(is_due && is_streaming);
            is_due && (!is_streaming || row.bypassed > settings.preread_bypass_threshold.get())
        });
        for row in due.into_iter().filter(|_| !members.is_broken()) {
            if let Err(error) = self.write_out_row(members, row) {
                log::debug!("{error}");
            }
        }
        self.shrink_cache(members, self.capacity(members));
        self.cache.trim(self.capacity(members));
        let log = self.log.as_ref().filter(|log| log.is_worth_reclaiming());
        if let Some(Err(error)) = log.map(|log| log.reclaim(members)) {
            log::debug!("{error}");
        }
    }
}
