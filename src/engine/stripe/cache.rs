//! The stripe cache: rows whose partial writes wait to become full ones.
//!
//! Only the holder of a row's lock takes its entry out, and the row stays listed meanwhile, so
//! that readers and flushes know to wait for that lock.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::entry::Entry;
use super::shape::Shape;

pub(super) const SHARDS: usize = 64;
/// How many shards to look at for a row to evict.
const EVICTION_SAMPLE: usize = 8;
/// And how many rows in each.
const ROWS_SAMPLED: usize = 16;

pub(super) struct Cache {
    shape: Shape,
    shards: Box<[CachePadded<Shard>]>,
    held: CachePadded<AtomicUsize>,
    unused: Mutex<Vec<Entry>>,
    eviction_cursor: AtomicUsize,
    /// The count of full-stripe writes at the last look for rows that are due.
    pub full_writes_seen: AtomicU64,
}

#[derive(Default)]
struct Shard {
    /// In order.
    rows: Mutex<Vec<Listing>>,
    count: AtomicUsize,
}

pub(super) struct Listing {
    row: u64,
    entry: Option<Entry>,
    pub since: Duration,
    pub touched: Duration,
    /// How often it has been due, and let full-stripe writes go first.
    pub bypassed: u64,
}

/// The higher bits keep rows at a power-of-two stride apart.
pub(super) fn shard_of(row: u64) -> usize {
    (row ^ row >> 6 ^ row >> 12) as usize % SHARDS
}

fn position(rows: &[Listing], row: u64) -> Result<usize, usize> {
    rows.binary_search_by_key(&row, |listing| listing.row)
}

impl Cache {
    pub fn new(shape: &Shape) -> Self {
        Self {
            shape: *shape,
            shards: (0..SHARDS).map(|_| CachePadded::default()).collect(),
            held: CachePadded::default(),
            unused: Mutex::default(),
            eviction_cursor: AtomicUsize::new(0),
            full_writes_seen: AtomicU64::new(0),
        }
    }

    fn shard(&self, row: u64) -> &Shard {
        &self.shards[shard_of(row)]
    }

    fn with_listing<T>(&self, row: u64, work: impl FnOnce(&mut Listing) -> T) -> Option<T> {
        let shard = self.shard(row);
        if shard.count.load(Acquire) == 0 {
            return None;
        }
        let mut rows = shard.rows.lock();
        let index = position(&rows, row).ok()?;
        Some(work(&mut rows[index]))
    }

    pub fn held(&self) -> usize {
        self.held.load(Acquire)
    }

    pub fn holds(&self, row: u64) -> bool {
        self.held() != 0 && self.with_listing(row, |_| ()).is_some()
    }

    pub fn peek(&self, row: u64, look: impl FnOnce(&Entry)) {
        self.with_listing(row, |listing| listing.entry.as_ref().map(look));
    }

    pub fn take(&self, row: u64) -> Option<Entry> {
        self.with_listing(row, |listing| listing.entry.take())
            .flatten()
    }

    /// Returns a taken entry; `touched` is the time if it has had a write.
    pub fn put_back(&self, row: u64, entry: Entry, touched: Option<Duration>) {
        self.with_listing(row, |listing| {
            listing.entry = Some(entry);
            listing.touched = touched.unwrap_or(listing.touched);
        });
    }

    /// Lists `row`, unless `capacity` rows are. Its entry counts as taken.
    pub fn list(&self, row: u64, now: Duration, capacity: usize) -> bool {
        let room = self
            .held
            .fetch_update(AcqRel, Acquire, |n| (n < capacity).then_some(n + 1));
        if room.is_ok() {
            let shard = self.shard(row);
            let mut rows = shard.rows.lock();
            let (Ok(index) | Err(index)) = position(&rows, row);
            rows.insert(
                index,
                Listing {
                    row,
                    entry: None,
                    since: now,
                    touched: now,
                    bypassed: 0,
                },
            );
            shard.count.fetch_add(1, AcqRel);
        }
        room.is_ok()
    }

    pub fn unlist(&self, row: u64) {
        let shard = self.shard(row);
        let mut rows = shard.rows.lock();
        if let Ok(index) = position(&rows, row) {
            rows.remove(index);
        }
        shard.count.fetch_sub(1, AcqRel);
        self.held.fetch_sub(1, AcqRel);
    }

    pub fn empty_entry(&self) -> Entry {
        let unused = self.unused.lock().pop();
        unused.unwrap_or_else(|| Entry::new(&self.shape))
    }

    /// Keeps the memory for the next entry, if that stays within `capacity`.
    pub fn recycle(&self, mut entry: Entry, capacity: usize) {
        entry.clear();
        let mut unused = self.unused.lock();
        unused.push(entry);
        unused.truncate(capacity.saturating_sub(self.held()).max(1));
    }

    /// Gives back the memory that a lower limit no longer allows.
    pub fn trim(&self, capacity: usize) {
        self.unused
            .lock()
            .truncate(capacity.saturating_sub(self.held()));
    }

    /// The listed rows that `choose` picks, in order.
    pub fn rows(&self, mut choose: impl FnMut(&mut Listing) -> bool) -> SmallVec<[u64; 16]> {
        let mut rows = SmallVec::new();
        if self.held() != 0 {
            for shard in self
                .shards
                .iter()
                .filter(|shard| shard.count.load(Acquire) != 0)
            {
                let mut listings = shard.rows.lock();
                rows.extend(
                    listings
                        .iter_mut()
                        .filter_map(|l| choose(l).then_some(l.row)),
                );
            }
        }
        rows.sort_unstable();
        rows
    }

    /// A row that has long had no write.
    pub fn victim(&self) -> Option<u64> {
        let cursor = self.eviction_cursor.fetch_add(EVICTION_SAMPLE + 1, Relaxed);
        let first = cursor % SHARDS;
        let shards = (0..SHARDS).map(|step| &self.shards[(first + step) % SHARDS]);
        let used = shards.filter(|shard| shard.count.load(Acquire) != 0);
        let idlest = used.filter_map(|shard| {
            let rows = shard.rows.lock();
            let step = rows.len().div_ceil(ROWS_SAMPLED).max(1);
            let sample = rows.iter().skip(cursor / SHARDS % step).step_by(step);
            sample.map(|listing| (listing.touched, listing.row)).min()
        });
        idlest.take(EVICTION_SAMPLE).min().map(|(_, row)| row)
    }
}
