//! Statistics, spread over cache lines so that counting does not serialise threads.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU16, AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;

pub(crate) const THREAD_SHARDS: usize = 16;

/// A small number that stays the same for one thread, and differs between neighbours.
pub(crate) fn thread_shard() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static SHARD: usize = NEXT.fetch_add(1, Relaxed) % THREAD_SHARDS);
    SHARD.with(|shard| *shard)
}

/// A row of every array's counters that only one thread writes, for as long as that lives.
struct OwnRow(Option<usize>);

/// One bit for each such row that is taken.
static ROWS_TAKEN: AtomicU16 = AtomicU16::new(0);
const OWN_ROWS: usize = u16::BITS as usize;

impl OwnRow {
    fn take() -> Self {
        let with_next = |taken: u16| Some(taken | taken.checked_add(1)?);
        let before = ROWS_TAKEN.fetch_update(Acquire, Relaxed, with_next);
        Self(before.ok().map(|taken| taken.trailing_ones() as usize))
    }

    #[inline]
    fn of_this_thread() -> Option<usize> {
        thread_local!(static ROW: OwnRow = OwnRow::take());
        ROW.try_with(|row| row.0).ok().flatten()
    }
}

impl Drop for OwnRow {
    fn drop(&mut self) {
        if let Some(row) = self.0 {
            ROWS_TAKEN.fetch_and(!(1 << row), Release);
        }
    }
}

macro_rules! counters {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// Something that an array counts from the moment it starts.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Counter {
            $($(#[$doc])* $variant,)*
        }

        impl Counter {
            /// Every counter.
            pub const ALL: &[Counter] = &[$(Counter::$variant),*];

            /// The counter's name in reports, such as `member_read_bytes`.
            pub fn name(self) -> &'static str {
                match self {
                    $(Counter::$variant => $name,)*
                }
            }
        }
    };
}

counters! {
    /// Reads asked of the array.
    Reads = "reads",
    /// The bytes of those reads.
    ReadBytes = "read_bytes",
    /// Writes asked of the array.
    Writes = "writes",
    /// The bytes of those writes.
    WrittenBytes = "written_bytes",
    /// Reads of the members' data areas.
    MemberReads = "member_reads",
    /// The bytes of those reads.
    MemberReadBytes = "member_read_bytes",
    /// Writes to the members' data areas.
    MemberWrites = "member_writes",
    /// The bytes of those writes.
    MemberWrittenBytes = "member_written_bytes",
    /// Flushes of a member, for data or for metadata.
    MemberFlushes = "member_flushes",
    /// Bytes read only so that a write could compute parity.
    PrereadBytes = "preread_bytes",
    /// Parity updates that replaced all data blocks, and so read nothing.
    FullStripeWrites = "full_stripe_writes",
    /// Parity updates from the old data and the old parity.
    ReadModifyWrites = "read_modify_writes",
    /// Parity updates from the data that did not change.
    ReconstructWrites = "reconstruct_writes",
    /// Read errors mended by rewriting the block.
    CorrectedReads = "corrected_reads",
    /// Updates of the superblocks.
    SuperblockUpdates = "superblock_updates",
    /// Updates of the write-intent bitmap.
    BitmapUpdates = "bitmap_updates",
    /// Writes recorded in the journal or the partial parity log.
    LogRecords = "log_records",
    /// Flushes of that log; one serves every record that waits for it.
    LogFlushes = "log_flushes",
    /// Bytes written to that log.
    LogWrittenBytes = "log_written_bytes",
}

/// Counted after the public ones.
const WRITES_ENDED: usize = Counter::ALL.len();

type Row = CachePadded<[AtomicU64; WRITES_ENDED + 1]>;

/// A locked addition costs as much as the rest of a small request's bookkeeping, and a request
/// makes several. So the first threads have rows of their own, and only the others share.
#[derive(Default)]
pub(crate) struct Counters {
    own: [Row; OWN_ROWS],
    shared: [Row; THREAD_SHARDS],
}

/// Counts the end of a write when it is dropped.
pub(crate) struct WriteUnderWay<'a>(&'a Counters);

impl Drop for WriteUnderWay<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.add_at(WRITES_ENDED, 1);
    }
}

impl Counters {
    #[inline]
    pub fn add(&self, counter: Counter, amount: u64) {
        self.add_at(counter as usize, amount);
    }

    #[inline]
    fn add_at(&self, index: usize, amount: u64) {
        match OwnRow::of_this_thread() {
            Some(row) => {
                let count = &self.own[row % OWN_ROWS][index];
                count.store(count.load(Relaxed).wrapping_add(amount), Relaxed);
            }
            None => self.add_shared(index, amount),
        }
    }

    #[inline(never)]
    fn add_shared(&self, index: usize, amount: u64) {
        self.shared[thread_shard()][index].fetch_add(amount, Relaxed);
    }

    pub fn get(&self, counter: Counter) -> u64 {
        self.sum(counter as usize)
    }

    #[inline]
    pub fn begin_write(&self) -> WriteUnderWay<'_> {
        self.add(Counter::Writes, 1);
        WriteUnderWay(self)
    }

    pub fn writes_ended(&self) -> u64 {
        self.sum(WRITES_ENDED)
    }

    fn sum(&self, index: usize) -> u64 {
        let rows = self.own.iter().chain(&self.shared);
        rows.fold(0, |sum, row| sum.wrapping_add(row[index].load(Relaxed)))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn no_count_is_lost_as_threads_come_and_go() {
        let (counters, threads) = (Counters::default(), 3 * OWN_ROWS);
        let all_alive = Barrier::new(threads);
        for _ in 0..3 {
            std::thread::scope(|scope| {
                for _ in 0..threads {
                    scope.spawn(|| {
                        counters.add(Counter::Reads, 1);
                        all_alive.wait();
                        (1..10_000).for_each(|_| counters.add(Counter::Reads, 1));
                    });
                }
            });
        }
        assert_eq!(counters.get(Counter::Reads), 30_000 * threads as u64);
    }
}
