//! Writes that wait in memory for space.
//!
//! A write that finds a member full may have reached the others, so for now they disagree. What
//! the full member lacks is kept here, where reads see it. Until it is written, flushes and new
//! writes fail: the array stays dirty, and the backlog stays as small as the requests that made it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::RwLock;

use super::{Batch, Error, Member, Members, PAGE, Result};
use crate::device::{Op, RangeSet, SparseBytes, pieces};

#[derive(Default)]
pub(super) struct Backlog {
    /// Keeps I/O away from the lock while there is nothing behind it.
    is_pending: AtomicBool,
    /// Held across the I/O that depends on it.
    members: RwLock<Vec<Unwritten>>,
}

/// What one member lacks, by offsets of its device.
struct Unwritten {
    member: Arc<Member>,
    ranges: RangeSet,
    bytes: SparseBytes,
}

impl Unwritten {
    fn within(&self, mut range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        std::iter::from_fn(move || {
            let found = self.ranges.first_in(&range)?;
            range.start = found.end;
            Some(found)
        })
    }

    fn forget(&mut self, range: &Range<u64>) {
        self.ranges.remove(range);
        self.bytes.zero(range);
    }
}

fn position(all: &[Unwritten], member: &Member) -> Option<usize> {
    all.iter()
        .position(|unwritten| std::ptr::eq(&*unwritten.member, member))
}

impl Members {
    #[inline]
    pub fn has_backlog(&self) -> bool {
        self.backlog.is_pending.load(SeqCst)
    }

    /// The parts of `range` of `member`'s device that wait for space.
    pub fn backlog_of(&self, member: &Member, range: Range<u64>) -> Vec<Range<u64>> {
        let all = self.backlog.members.read();
        position(&all, member).map_or_else(Vec::new, |at| all[at].within(range).collect())
    }

    /// Whether records wait for space in the journal. The writes that they announce wait too.
    pub fn journal_has_backlog(&self) -> bool {
        self.has_backlog() && self.journal_in(&self.backlog.members.read()).is_some()
    }

    fn journal_in(&self, all: &[Unwritten]) -> Option<usize> {
        position(all, self.journal.as_ref()?)
    }

    pub fn add_to_backlog(&self, member: &Member, offset: u64, bytes: &[u8]) {
        let Ok(member) = self.member(member.id) else {
            return;
        };
        let mut all = self.backlog.members.write();
        let at = position(&all, member).unwrap_or_else(|| {
            all.push(Unwritten {
                member: Arc::clone(member),
                ranges: RangeSet::default(),
                bytes: SparseBytes::new(),
            });
            all.len() - 1
        });
        all[at].bytes.write(bytes, offset);
        all[at].ranges.insert(offset..offset + bytes.len() as u64);
        self.backlog.is_pending.store(true, SeqCst);
    }

    /// Lets what is on the device count again.
    pub fn remove_from_backlog(&self, member: &Member, range: &Range<u64>) {
        if self.has_backlog() {
            self.forget_in(&mut self.backlog.members.write(), member, range);
        }
    }

    fn forget_in(&self, all: &mut Vec<Unwritten>, member: &Member, range: &Range<u64>) {
        let Some(at) = position(all, member) else {
            return;
        };
        all[at].forget(range);
        if all[at].ranges.range_count() == 0 {
            all.swap_remove(at);
            self.backlog.is_pending.store(!all.is_empty(), SeqCst);
        }
    }

    /// Runs reads, and lays the backlog over what they give.
    #[cold]
    pub(super) fn read_through_backlog(&self, batch: &mut Batch<'_>) {
        let all = self.backlog.members.read();
        self.env.dispatcher.run(&mut batch.requests);
        for (member, request) in batch.members.iter().zip(&mut batch.requests) {
            let (Some(at), Op::Read(into)) = (position(&all, member), &mut request.op) else {
                continue;
            };
            let start = request.offset;
            for part in all[at].within(start..start + into.len() as u64) {
                let into = &mut into[(part.start - start) as usize..(part.end - start) as usize];
                all[at].bytes.read(into, part.start);
            }
        }
    }

    /// Runs writes. What they store takes the place of anything older in the backlog.
    #[cold]
    pub(super) fn write_over_backlog(&self, batch: &mut Batch<'_>) {
        let mut all = self.backlog.members.write();
        if self.journal_in(&all).is_some() {
            for request in &mut batch.requests {
                request.result = Err(std::io::Error::from_raw_os_error(libc::ENOSPC));
            }
            return;
        }
        self.env.dispatcher.run(&mut batch.requests);
        for (member, request) in batch.members.iter().zip(&batch.requests) {
            if let Some(range) = request.stored_range().filter(|_| request.result.is_ok()) {
                self.forget_in(&mut all, member, &range);
            }
        }
    }

    /// Makes the backlog durable, or fails for lack of space.
    #[inline]
    pub fn write_backlog(&self) -> Result<()> {
        if self.has_backlog() {
            self.write_all_unwritten()
        } else {
            Ok(())
        }
    }

    #[cold]
    fn write_all_unwritten(&self) -> Result<()> {
        let mut all = self.backlog.members.write();
        // The journal's records go first, as they would have.
        while let Some(at) = self.journal_in(&all).or(all.len().checked_sub(1)) {
            self.settle()?;
            let written = self.write_unwritten(&mut all[at]);
            written.and(self.flush_members())?;
            all.swap_remove(at);
        }
        self.backlog.is_pending.store(false, SeqCst);
        self.settle()
    }

    fn write_unwritten(&self, unwritten: &mut Unwritten) -> Result<()> {
        let member = Arc::clone(&unwritten.member);
        let ranges: Vec<_> = unwritten.within(0..u64::MAX).collect();
        let pages = ranges.into_iter().flat_map(|r| pieces(r, PAGE as u64));
        for page in pages.take_while(|_| !member.is_faulty()) {
            let bytes = &mut [0; PAGE][..(page.end - page.start) as usize];
            unwritten.bytes.read(bytes, page.start);
            let outcome = member.device().write_at(bytes, page.start);
            member.mark_unflushed();
            if let Err(cause) = outcome {
                let error = Error::io(&member.name, "write", cause);
                if error.is_lack_of_space() {
                    return Err(error);
                }
                if self.is_journal(&member) || !self.record_bad_blocks(&member, page.clone()) {
                    self.fail_on(&member, error)?;
                }
            }
            unwritten.forget(&page);
        }
        Ok(())
    }
}
