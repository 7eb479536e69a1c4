//! Running batches, and containing the errors that come back.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use smallvec::SmallVec;

use super::{Batch, Counter, Error, Event, Member, Members, PAGE, Result};
use crate::device::Op;

/// How a batch of data writes ended, once the superblocks know all about it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Written {
    Everywhere,
    /// Some of it is now on a failed member or in a bad-block log.
    InPart,
}

impl Written {
    pub fn is_partial(self) -> bool {
        self == Self::InPart
    }
}

impl Members {
    /// Reads data; `true` if all of it arrived.
    pub fn read(&self, batch: &mut Batch<'_>) -> bool {
        if batch.is_empty() {
            return true;
        }
        self.count(Counter::MemberReads, batch.len() as u64);
        self.count(Counter::MemberReadBytes, batch.bytes());
        self.env.dispatcher.run(&mut batch.requests);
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

    /// Writes data, and leaves what follows from that to the caller.
    pub fn write_uncontained(&self, batch: &mut Batch<'_>) {
        self.count(Counter::MemberWrites, batch.len() as u64);
        self.count(Counter::MemberWrittenBytes, batch.bytes());
        self.env.dispatcher.run(&mut batch.requests);
        // Even a write that failed may have landed in part.
        batch
            .members
            .iter()
            .for_each(|member| member.mark_unflushed());
    }

    /// Writes data. Where a write fails, the blocks are logged as bad or the member is failed;
    /// where it succeeds on bad blocks, they are good again. Either is durable on return.
    pub fn write(&self, batch: &mut Batch<'_>) -> Result<Written> {
        self.write_uncontained(batch);
        let mut outcome = Ok(Written::Everywhere);
        for (&member, request) in batch.members.iter().zip(&mut batch.requests) {
            let range = match request.op {
                Op::Write(bytes) => request.offset..request.offset + bytes.len() as u64,
                Op::Zero { len, .. } => request.offset..request.offset + len,
                _ => continue,
            };
            let result = std::mem::replace(&mut request.result, Ok(()));
            if let Err(cause) = result {
                let contained = self.contain_write_error(member, range, &request.op, cause);
                outcome = outcome.and(contained.map(|()| Written::InPart));
            } else {
                self.note_written(member, range);
            }
        }
        outcome.and_then(|written| self.settle().map(|()| written))
    }

    fn note_written(&self, member: &Member, range: Range<u64>) {
        if member.has_bad_blocks() {
            self.forget_bad_blocks(member, range);
        }
    }

    fn contain_write_error(
        &self,
        member: &Member,
        range: Range<u64>,
        op: &Op<'_>,
        cause: io::Error,
    ) -> Result<()> {
        let error = Error::io(
            &member.name,
            format_args!("write at byte {}", range.start),
            cause,
        );
        if !self.redundancy.exists() {
            return Err(error);
        }
        let logged = match op {
            Op::Write(bytes) => self.rewrite_by_page(member, range.start, bytes),
            _ => self.record_bad_blocks(member, range),
        };
        if !logged {
            return self.fail_on(member, error);
        }
        if member.has_bad_blocks() {
            member.wants_replacement.store(true, Relaxed);
            self.env.alarm.ring();
        }
        Ok(())
    }

    /// Narrows a write error down to its pages; `false` if they cannot be logged.
    fn rewrite_by_page(&self, member: &Member, mut offset: u64, mut bytes: &[u8]) -> bool {
        while !bytes.is_empty() && !member.is_faulty() {
            let (page, rest) = bytes.split_at(bytes.len().min(PAGE - offset as usize % PAGE));
            let range = offset..offset + page.len() as u64;
            let mut retry = Batch::default();
            retry.write(member, offset, page);
            self.write_uncontained(&mut retry);
            if retry.failures().next().is_none() {
                self.note_written(member, range.clone());
            } else if !self.record_bad_blocks(member, range.clone()) {
                return false;
            }
            (offset, bytes) = (range.end, rest);
        }
        true
    }

    /// Mends a read error: writes the `right` bytes over it, and reads them back.
    pub fn correct(&self, member: &Member, offset: u64, right: &[u8]) -> Result<()> {
        if self.read_only || self.is_broken() || member.is_faulty() {
            return Ok(());
        }
        let range = offset..offset + right.len() as u64;
        let mut batch = Batch::default();
        batch.write(member, offset, right);
        self.write(&mut batch)?;
        if member.is_faulty() || member.has_bad_blocks_in(range.clone()) {
            return Ok(());
        }
        let mut again = vec![0; right.len()];
        let problem = match self.read_one(member, offset, &mut again) {
            Ok(()) if again == right => {
                member.corrected_reads.fetch_add(1, Relaxed);
                self.count(Counter::CorrectedReads, 1);
                self.emit(Event::ReadCorrected {
                    member: member.name.clone(),
                    range,
                });
                return Ok(());
            }
            Ok(()) => {
                let cause = io::Error::other("it differs from what was written");
                Error::io(&member.name, format_args!("read back byte {offset}"), cause)
            }
            Err(error) => error,
        };
        if !self.record_bad_blocks(member, range) {
            self.fail_on(member, problem)?;
        }
        self.settle()
    }

    /// Makes every completed data write durable.
    pub fn flush(&self) -> Result<()> {
        self.flush_members().and(self.settle())
    }

    /// Identifies the present moment to [`flush_since`](Self::flush_since).
    pub fn flush_mark(&self) -> u64 {
        self.flushes_begun.load(SeqCst)
    }

    /// Makes durable the writes that had completed at `mark`, unless someone else has.
    pub fn flush_since(&self, mark: u64) -> Result<()> {
        if self.flushes_done.load(SeqCst) > mark {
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
    /// the caller must then [`settle`](Self::settle).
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

    /// Runs a batch, and fails every member that returns an error.
    pub fn run_or_fail(&self, batch: &mut Batch<'_>, doing: &str) -> Result<()> {
        self.env.dispatcher.run(&mut batch.requests);
        let mut outcome = Ok(());
        for (&member, request) in batch.members.iter().zip(&mut batch.requests) {
            if let Err(cause) = std::mem::replace(&mut request.result, Ok(())) {
                outcome = outcome.and(self.fail_on(member, Error::io(&member.name, doing, cause)));
            }
        }
        outcome
    }
}
