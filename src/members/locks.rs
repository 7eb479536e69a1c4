//! Locks on byte ranges. Requests that do not overlap never wait for each other, and those
//! that do are served in order of arrival.

use std::ops::Range;

use crossbeam_utils::CachePadded;
use parking_lot::{Condvar, Mutex};
use smallvec::SmallVec;

const SHARDS: u64 = u64::BITS as u64;

pub(crate) struct RangeLocks {
    shards: Box<[CachePadded<Shard>]>,
    granule_shift: u32,
}

#[derive(Default)]
struct Shard {
    /// Holders and waiters, oldest first.
    queue: Mutex<Queue>,
    released: Condvar,
}

#[derive(Default)]
struct Queue {
    claims: SmallVec<[Claim; 2]>,
    tickets: u64,
}

struct Claim {
    range: Range<u64>,
    shared: bool,
    ticket: u64,
}

#[must_use]
pub(crate) struct RangeGuard<'a> {
    locks: &'a RangeLocks,
    range: Range<u64>,
    /// One bit for each shard that holds the claim.
    shards: u64,
}

impl RangeLocks {
    /// `granule`, a power of two, is the span of addresses that share a shard.
    pub fn new(granule: u64) -> Self {
        Self {
            shards: (0..SHARDS).map(|_| CachePadded::default()).collect(),
            granule_shift: granule.trailing_zeros(),
        }
    }

    pub fn exclusive(&self, range: Range<u64>) -> RangeGuard<'_> {
        self.lock(range, false)
    }

    pub fn shared(&self, range: Range<u64>) -> RangeGuard<'_> {
        self.lock(range, true)
    }

    fn lock(&self, range: Range<u64>, shared: bool) -> RangeGuard<'_> {
        debug_assert!(!range.is_empty());
        let first = range.start >> self.granule_shift;
        let count = (((range.end - 1) >> self.granule_shift) - first + 1).min(SHARDS);
        let shards = (u64::MAX >> (SHARDS - count)).rotate_left((first % SHARDS) as u32);
        // Everyone visits shards in ascending order, so there is no cycle of waiters.
        for shard in self.each(shards) {
            let mut queue = shard.queue.lock();
            let ticket = queue.tickets;
            queue.tickets += 1;
            queue.claims.push(Claim {
                range: range.clone(),
                shared,
                ticket,
            });
            while queue
                .claims
                .iter()
                .take_while(|claim| claim.ticket < ticket)
                .any(|claim| {
                    !(shared && claim.shared)
                        && claim.range.start < range.end
                        && range.start < claim.range.end
                })
            {
                shard.released.wait(&mut queue);
            }
        }
        RangeGuard {
            locks: self,
            range,
            shards,
        }
    }

    fn each(&self, mut shards: u64) -> impl Iterator<Item = &Shard> {
        std::iter::from_fn(move || {
            let shard = self.shards.get(shards.trailing_zeros() as usize)?;
            shards &= shards - 1;
            Some(&**shard)
        })
    }
}

impl Drop for RangeGuard<'_> {
    fn drop(&mut self) {
        for shard in self.locks.each(self.shards) {
            let mut queue = shard.queue.lock();
            // The oldest claim on this very range is held, by us or by a fellow reader.
            if let Some(ours) = queue
                .claims
                .iter()
                .position(|claim| claim.range == self.range)
            {
                queue.claims.remove(ours);
            }
            if !queue.claims.is_empty() {
                shard.released.notify_all();
            }
        }
    }
}
