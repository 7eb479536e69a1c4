//! Reading and flushing members, and writing their metadata.

use std::io;
use std::sync::atomic::Ordering::SeqCst;

use smallvec::SmallVec;

use super::{Batch, Counter, Error, Member, Members, PAGE, Result};
use crate::device::{Op, pieces};

impl Members {
    /// Reads data; `true` if all of it arrived.
    pub fn read(&self, batch: &mut Batch<'_>) -> bool {
        if batch.is_empty() {
            return true;
        }
        self.count(Counter::MemberReads, batch.len() as u64);
        self.count(Counter::MemberReadBytes, batch.bytes());
        if self.has_backlog() {
            self.read_through_backlog(batch);
        } else {
            self.env.dispatcher.run(&mut batch.requests);
        }
        for (member, request) in batch.members.iter().zip(&mut batch.requests) {
            // A member that has just failed a flush may have forgotten what it was given.
            if member.is_faulty() && request.result.is_ok() {
                request.result = Err(io::Error::other("the member has failed"));
            }
        }
        batch.failures().next().is_none()
    }

    pub fn read_one(&self, member: &Member, offset: u64, into: &mut [u8]) -> Result<()> {
        let mut batch = Batch::default();
        batch.read(member, offset, into);
        self.read(&mut batch);
        batch.take_error("read")
    }

    /// Makes every completed data write durable.
    pub fn flush(&self) -> Result<()> {
        let written = self.write_backlog();
        written.and(self.flush_members()).and(self.settle())
    }

    /// Identifies the present moment to [`flush_since`](Self::flush_since).
    pub fn flush_mark(&self) -> u64 {
        self.flushes_begun.load(SeqCst)
    }

    /// Makes durable the writes that had completed at `mark`, unless someone else has.
    pub fn flush_since(&self, mark: u64) -> Result<()> {
        if !self.has_backlog() && self.flushes_done.load(SeqCst) > mark {
            self.settle()
        } else {
            self.flush()
        }
    }

    pub(super) fn flush_members(&self) -> Result<()> {
        let mark = self.flush_mark();
        // Whoever waits here finds their writes flushed, or shares the next turn.
        let _turn = self.flush_turn.lock();
        if self.flushes_done.load(SeqCst) > mark {
            return Ok(());
        }
        let this = self.flushes_begun.fetch_add(1, SeqCst) + 1;
        let mut batch = Batch::default();
        for member in &self.attached {
            if !member.is_faulty() && member.unflushed.swap(false, SeqCst) {
                batch.push(member, 0, Op::Flush);
            }
        }
        self.count(Counter::MemberFlushes, batch.len() as u64);
        let outcome = self.run_or_fail(&mut batch, "flush");
        match outcome {
            Ok(()) => self.flushes_done.store(this, SeqCst),
            Err(_) => batch.members.iter().for_each(|m| m.mark_unflushed()),
        }
        outcome
    }

    /// Writes metadata or a log, and flushes it. A member that cannot take it is failed, which
    /// the caller must then [`settle`](Self::settle). Lack of space is an error, and fails nobody.
    pub fn write_durably(&self, batch: &mut Batch<'_>, what: &str) -> Result<()> {
        let written = self.run_or_fail(batch, what);
        let mut members: SmallVec<[&Member; Batch::INLINE]> = batch.members.clone();
        members.sort_unstable_by_key(|member| member.id);
        members.dedup_by_key(|member| member.id);
        let mut flushes = Batch::default();
        for member in members.into_iter().filter(|member| !member.is_faulty()) {
            flushes.push(member, 0, Op::Flush);
        }
        self.count(Counter::MemberFlushes, flushes.len() as u64);
        written.and(self.run_or_fail(&mut flushes, "flush"))
    }

    /// Runs a batch, and fails every member that returns an error other than lack of space.
    pub fn run_or_fail(&self, batch: &mut Batch<'_>, doing: &str) -> Result<()> {
        self.env.dispatcher.run(&mut batch.requests);
        let mut outcome = Ok(());
        for (&member, request) in batch.members.iter().zip(&mut batch.requests) {
            let Err(cause) = std::mem::replace(&mut request.result, Ok(())) else {
                continue;
            };
            let error = Error::io(&member.name, doing, cause);
            outcome = outcome.and(match request.op {
                Op::Flush => self.fail_on_lost_cache(member, error),
                _ if !error.is_lack_of_space() => self.fail_on(member, error),
                Op::Zero { len, .. } if clear(member, request.offset, len) => Ok(()),
                _ => Err(error),
            });
        }
        outcome
    }
}

/// Makes a range read as zeros without taking any space for it.
fn clear(member: &Member, offset: u64, len: u64) -> bool {
    pieces(offset..offset + len, PAGE as u64).all(|page| {
        let zeros = &[0; PAGE][..(page.end - page.start) as usize];
        member.holds(page.start, zeros) || member.device().write_at(zeros, page.start).is_ok()
    })
}
