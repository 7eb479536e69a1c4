//! Writing data, and containing the errors that come back.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::{Batch, Counter, Error, Event, Member, Members, PAGE, Result};
use crate::device::{Op, pieces};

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

/// What becomes of a page that finds no space.
#[derive(Clone, Copy, PartialEq, Eq)]
enum IfFull {
    GiveUp,
    Backlog,
}

impl Members {
    /// Writes data, and leaves what follows from that to the caller.
    #[inline(always)]
    pub fn write_uncontained(&self, batch: &mut Batch<'_>) {
        self.count(Counter::MemberWrites, batch.len() as u64);
        self.count(Counter::MemberWrittenBytes, batch.bytes());
        if self.has_backlog() {
            self.write_over_backlog(batch);
        } else {
            self.env.dispatcher.run(&mut batch.requests);
        }
        // Even a write that failed may have landed in part.
        batch
            .members
            .iter()
            .for_each(|member| member.mark_unflushed());
    }

    /// Writes data. Where a write fails, the blocks are logged as bad or the member is failed;
    /// where it succeeds on bad blocks, they are good again. Either is durable on return.
    ///
    /// Lack of space is an error, and no more. That suits writes that can be left half done.
    #[inline(always)]
    pub fn write(&self, batch: &mut Batch<'_>) -> Result<Written> {
        self.write_backlog()?;
        self.write_contained(batch, IfFull::GiveUp)
    }

    /// As [`write`](Self::write), for a change that must reach all of its members or none. What
    /// finds no space joins the backlog.
    #[inline(always)]
    pub fn write_together(&self, batch: &mut Batch<'_>) -> Result<Written> {
        self.write_contained(batch, IfFull::Backlog)
    }

    fn write_contained(&self, batch: &mut Batch<'_>, if_full: IfFull) -> Result<Written> {
        self.write_uncontained(batch);
        let mut outcome = Ok(Written::Everywhere);
        for (&member, request) in batch.members.iter().zip(&mut batch.requests) {
            let Some(range) = request.stored_range() else {
                continue;
            };
            if let Err(cause) = std::mem::replace(&mut request.result, Ok(())) {
                let contained = self.contain(member, range, &request.op, cause, if_full);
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

    #[cold]
    fn contain(
        &self,
        member: &Member,
        range: Range<u64>,
        op: &Op<'_>,
        cause: io::Error,
        if_full: IfFull,
    ) -> Result<()> {
        let doing = format_args!("write at byte {}", range.start);
        let error = Error::io(&member.name, doing, cause);
        let is_full = error.is_lack_of_space();
        if !self.redundancy.exists() || (is_full && if_full == IfFull::GiveUp) {
            return Err(error);
        }
        match op {
            Op::Write(bytes) => self.rewrite_by_page(member, range, Some(bytes), if_full),
            _ if is_full => {
                let zeroed = self.rewrite_by_page(member, range, None, if_full);
                zeroed.and(Err(error))
            }
            _ => self.log_write_error(member, range, error),
        }
    }

    fn log_write_error(&self, member: &Member, range: Range<u64>, error: Error) -> Result<()> {
        self.remove_from_backlog(member, &range);
        if !self.record_bad_blocks(member, range) {
            return self.fail_on(member, error);
        }
        member.wants_replacement.store(true, Relaxed);
        self.env.alarm.ring();
        Ok(())
    }

    /// Narrows a write error down to its pages. Without `bytes`, the write was of zeros.
    fn rewrite_by_page(
        &self,
        member: &Member,
        range: Range<u64>,
        bytes: Option<&[u8]>,
        if_full: IfFull,
    ) -> Result<()> {
        let mut outcome = Ok(());
        for page in pieces(range.clone(), PAGE as u64).take_while(|_| !member.is_faulty()) {
            let len = (page.end - page.start) as usize;
            let new = match bytes {
                Some(bytes) => &bytes[(page.start - range.start) as usize..][..len],
                None => &[0; PAGE][..len],
            };
            let mut retry = Batch::default();
            retry.write(member, page.start, new);
            self.write_uncontained(&mut retry);
            match retry.take_error("write") {
                Ok(()) => self.note_written(member, page),
                Err(error) if error.is_lack_of_space() => {
                    if member.holds(page.start, new) {
                        self.remove_from_backlog(member, &page);
                    } else if if_full == IfFull::Backlog {
                        self.add_to_backlog(member, page.start, new);
                    }
                    outcome = outcome.and(Err(error));
                }
                Err(error) => self.log_write_error(member, page, error)?,
            }
        }
        outcome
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
        member.device().drop_cache(offset, right.len() as u64);
        let mut again = vec![0; right.len()];
        match self.read_one(member, offset, &mut again) {
            Ok(()) if again == right => {
                member.corrected_reads.fetch_add(1, Relaxed);
                self.count(Counter::CorrectedReads, 1);
                self.emit(Event::ReadCorrected {
                    member: member.name.clone(),
                    range,
                });
                return Ok(());
            }
            Ok(()) if !self.record_bad_blocks(member, range.clone()) => {
                let cause = io::Error::other("it differs from what was written");
                let doing = format_args!("read back byte {offset}");
                self.fail_on(member, Error::io(&member.name, doing, cause))?;
            }
            Ok(()) => {}
            Err(error) => self.note_unreadable_block(member, range, error)?,
        }
        self.settle()
    }
}
