//! Statistics, spread over cache lines so that counting does not serialise threads.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;

pub(crate) const THREAD_SHARDS: usize = 16;

/// A small number that stays the same for one thread, and differs between neighbours.
pub(crate) fn thread_shard() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static SHARD: usize = NEXT.fetch_add(1, Relaxed) % THREAD_SHARDS);
    SHARD.with(|shard| *shard)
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

#[derive(Default)]
pub(crate) struct Counters([CachePadded<[AtomicU64; WRITES_ENDED + 1]>; THREAD_SHARDS]);

/// Counts the end of a write when it is dropped.
pub(crate) struct WriteUnderWay<'a>(&'a AtomicU64);

impl Drop for WriteUnderWay<'_> {
    fn drop(&mut self) {
        self.0.fetch_add(1, Relaxed);
    }
}

impl Counters {
    pub fn add(&self, counter: Counter, amount: u64) {
        self.0[thread_shard()][counter as usize].fetch_add(amount, Relaxed);
    }

    pub fn get(&self, counter: Counter) -> u64 {
        self.sum(counter as usize)
    }

    pub fn begin_write(&self) -> WriteUnderWay<'_> {
        self.add(Counter::Writes, 1);
        WriteUnderWay(&self.0[thread_shard()][WRITES_ENDED])
    }

    pub fn writes_ended(&self) -> u64 {
        self.sum(WRITES_ENDED)
    }

    fn sum(&self, index: usize) -> u64 {
        let shards = self.0.iter().map(|shard| shard[index].load(Relaxed));
        shards.fold(0, u64::wrapping_add)
    }
}
