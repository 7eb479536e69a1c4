//! Telling sequential writes, which are worth holding back, from scattered ones.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};

use crossbeam_utils::CachePadded;

use super::cache::{SHARDS, shard_of};
use crate::members::{THREAD_SHARDS, thread_shard};

/// After so many lone writes, a thread's next one gets no benefit of the doubt.
const SCATTERED: u8 = 8;

pub(super) struct Streams {
    /// Where the latest write to one of a shard's rows ended.
    ends: Box<[CachePadded<AtomicU64>]>,
    lone_writes: [CachePadded<AtomicU8>; THREAD_SHARDS],
}

impl Streams {
    pub fn new() -> Self {
        Self {
            ends: (0..SHARDS).map(|_| CachePadded::default()).collect(),
            lone_writes: Default::default(),
        }
    }

    /// Notes a partial write of `range` of the array, and says whether more of `row` is likely to
    /// follow.
    pub fn expects_more(&self, row: u64, range: Range<u64>, opens_row: bool) -> bool {
        let end_in = |row| &self.ends[shard_of(row)];
        let gap = end_in(row).swap(range.end, Relaxed).abs_diff(range.start);
        let lone_writes = &self.lone_writes[thread_shard()];
        let count = lone_writes.load(Relaxed);
        let is_stream = if count < SCATTERED {
            // Some slack, because a client with many writes in flight delivers them out of order.
            opens_row || gap <= 4 * (range.end - range.start)
        } else {
            gap == 0 || (opens_row && end_in(row.wrapping_sub(1)).load(Relaxed) == range.start)
        };
        lone_writes.store(
            if is_stream {
                0
            } else {
                SCATTERED.min(count + 1)
            },
            Relaxed,
        );
        is_stream
    }
}
