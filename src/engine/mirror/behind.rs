//! Write-behind: a write returns without waiting for the write-mostly members of a RAID1.
//!
//! Whatever else touches those members drains the queue first, which keeps their writes in order.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use parking_lot::Mutex;

use super::MirrorEngine;
use crate::members::{Batch, Members, Result};

const MAX_QUEUED_BYTES: usize = 64 << 20;

#[derive(Default)]
pub(super) struct WriteBehind {
    /// How many writes may lag; 0 turns it off.
    limit: usize,
    queue: Mutex<VecDeque<(u64, Vec<u8>)>>,
    /// Of the queued writes, and of the one being sent.
    writes: AtomicUsize,
    bytes: AtomicUsize,
    draining: Mutex<()>,
}

impl WriteBehind {
    pub fn new(limit: u32) -> Self {
        Self {
            limit: limit as usize,
            ..Self::default()
        }
    }

    pub fn admits(&self, engine: &MirrorEngine, members: &Members, range: &Range<u64>) -> bool {
        self.writes.load(Acquire) < self.limit
            && self.bytes.load(Acquire) as u64 + (range.end - range.start)
                <= MAX_QUEUED_BYTES as u64
            && engine
                .writers(members, range)
                .any(|(member, _)| member.is_write_mostly())
            && engine
                .readers(members, range)
                .any(|(member, _)| !member.is_write_mostly())
    }

    pub fn push(&self, members: &Members, offset: u64, bytes: &[u8]) {
        self.writes.fetch_add(1, AcqRel);
        self.bytes.fetch_add(bytes.len(), AcqRel);
        self.queue.lock().push_back((offset, bytes.to_vec()));
        members.env.alarm.ring();
    }

    /// Returns once the writes queued before the call have been made.
    #[inline]
    pub fn drain(&self, engine: &MirrorEngine, members: &Members) -> Result<()> {
        if self.writes.load(Acquire) == 0 {
            return Ok(());
        }
        self.write_queued(engine, members)
    }

    fn write_queued(&self, engine: &MirrorEngine, members: &Members) -> Result<()> {
        let _alone = self.draining.lock();
        let queued = self.queue.lock().len();
        for _ in 0..queued {
            let Some((offset, bytes)) = self.queue.lock().pop_front() else {
                break;
            };
            let (range, mut batch) = (offset..offset + bytes.len() as u64, Batch::default());
            for (member, on_device) in engine.writers(members, &range) {
                if member.is_write_mostly() {
                    batch.write(member, on_device.start, &bytes);
                }
            }
            let outcome = match members.write_together(&mut batch) {
                // It is in the backlog, which fails the next flush.
                Err(error) if error.is_lack_of_space() => Ok(()),
                outcome => outcome.map(drop),
            };
            if outcome.is_err() {
                // The write has been acknowledged, and now no member may have it.
                members.mark_broken();
            }
            self.bytes.fetch_sub(bytes.len(), AcqRel);
            self.writes.fetch_sub(1, AcqRel);
            outcome?;
        }
        Ok(())
    }
}
