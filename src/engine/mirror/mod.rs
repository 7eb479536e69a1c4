//! RAID1 and RAID10: every byte has several copies.
//!
//! A write locks its range of the array, so that overlapping writes reach all copies in one
//! order. A read takes no lock unless it meets an error.

mod behind;
mod copies;
mod read;
mod sync;

use std::ops::Range;

use crate::device::pieces;
use crate::layout::Location;
use crate::members::{
    Batch, Bitmap, Engine, Error, ErrorKind, Member, Members, PAGE, RangeLocks, Result, Side,
    SyncAction, Trust, Urgency,
};
use behind::WriteBehind;
pub(crate) use copies::Copies;
use read::Balancer;

const LOCK_GRANULE: u64 = 1 << 20;
/// How much of the array is locked at once to zero it.
const ZEROING_STEP: u64 = 256 << 20;

pub(crate) struct MirrorEngine {
    copies: Copies,
    side: Side,
    /// Over offsets of the array.
    locks: RangeLocks,
    balancer: Balancer,
    behind: WriteBehind,
}

/// `len` bytes from a copy's place on.
fn span(copy: Location, len: u64) -> Range<u64> {
    copy.offset..copy.offset + len
}

/// Splits `range` at page boundaries.
fn pages(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    pieces(range, PAGE as u64)
}

impl MirrorEngine {
    pub fn new(members: &Members, copies: Copies, side: Side) -> Self {
        let may_lag = members
            .bitmap
            .as_ref()
            .filter(|_| matches!(copies, Copies::Whole { .. }));
        Self {
            locks: RangeLocks::new(LOCK_GRANULE),
            balancer: Balancer::new(members.slots.len()),
            behind: WriteBehind::new(may_lag.map_or(0, |bitmap| bitmap.header().write_behind)),
            copies,
            side,
        }
    }

    /// The members that a change to `run` must reach, each with the range on its device.
    fn writers<'a>(
        &self,
        members: &'a Members,
        run: &Range<u64>,
    ) -> impl Iterator<Item = (&'a Member, Range<u64>)> {
        let (len, side) = (run.end - run.start, self.side);
        self.copies.of(run.start).flat_map(move |copy| {
            let writers = members.slots[copy.member].writers(side, span(copy, len));
            writers.map(move |member| (member, member.on_device(side, &span(copy, len))))
        })
    }

    /// The members that can supply `run`, each with the offset on its device.
    fn readers<'a>(
        &self,
        members: &'a Members,
        run: &Range<u64>,
    ) -> impl Iterator<Item = (&'a Member, u64)> {
        let (len, side) = (run.end - run.start, self.side);
        self.copies.of(run.start).filter_map(move |copy| {
            let member = members.slots[copy.member].reader(side, &span(copy, len))?;
            Some((member, member.data_offset(side) + copy.offset))
        })
    }

    /// Has `queue` put a change to `range` into batches, and runs them. The range is locked, and
    /// the intent to write it is durable.
    #[inline(always)]
    fn change<'a>(
        &self,
        members: &'a Members,
        range: Range<u64>,
        queue: impl Fn(&mut Batch<'a>, &'a Member, Range<u64>, u64),
    ) -> Result<()> {
        let (mut runs, mut in_doubt) = (self.copies.runs(range.clone()).peekable(), false);
        while runs.peek().is_some() {
            let mut batch = Batch::default();
            while let Some(run) = runs.next_if(|_| batch.len() < Batch::INLINE * 3 / 4) {
                for (member, on_device) in self.writers(members, &run) {
                    in_doubt |= member.has_bad_blocks();
                    queue(&mut batch, member, on_device, run.start);
                }
            }
            in_doubt |= members.write_together(&mut batch)?.is_partial();
        }
        if !in_doubt {
            return Ok(());
        }
        self.behind.drain(self, members)?;
        let is_lost = |run: &Range<u64>| self.readers(members, run).next().is_none();
        let mut lost = self
            .copies
            .runs(range)
            .filter(is_lost)
            .flat_map(pages)
            .filter(is_lost);
        lost.next()
            .map_or(Ok(()), |page| Err(self.data_lost(members, &page)))
    }

    /// Where a copy of `range`, which is locked, has refused a write and stays in the array, gives
    /// the others its old content again. That also empties the backlog.
    #[cold]
    fn undo(&self, members: &Members, range: Range<u64>, error: &Error) {
        if error.kind() != ErrorKind::Io || members.is_broken() {
            return;
        }
        let is_full = error.is_lack_of_space();
        for page in self.copies.runs(range).flat_map(pages) {
            let len = page.end - page.start;
            let old = &mut [0; PAGE][..len as usize];
            // Which copy has refused is known only if it waits for space. Else each is tried.
            let may_be_old = |&(member, at): &(&Member, u64)| {
                !is_full || !members.backlog_of(member, at..at + len).is_empty()
            };
            let spread = |(source, at): (&Member, u64)| {
                if source.device().read_at(old, at).is_err() {
                    return false;
                }
                let mut batch = Batch::default();
                for (member, on_device) in self.writers(members, &page) {
                    if is_full || !member.holds(on_device.start, old) {
                        batch.write(member, on_device.start, old);
                    }
                }
                // What still differs stays in the backlog, and the request has failed in any case.
                members.write_together(&mut batch).is_ok() || is_full
            };
            if members.trust(page.clone()) != Trust::Suspect {
                let _ = self.readers(members, &page).filter(may_be_old).any(spread);
            }
        }
    }

    fn data_lost(&self, members: &Members, range: &Range<u64>) -> Error {
        let holders = self
            .copies
            .of(range.start)
            .map(|copy| members.name_slot(copy.member));
        let holders = holders.collect::<Vec<_>>().join(" or ");
        ErrorKind::DataLost.because(format!(
            "bytes {range:?} of the array cannot be read from {holders}"
        ))
    }
}

impl Engine for MirrorEngine {
    fn size(&self) -> u64 {
        self.copies.size()
    }

    fn read(&self, members: &Members, into: &mut [u8], offset: u64) -> Result<()> {
        self.read_range(members, into, offset)
    }

    fn write(&self, members: &Members, bytes: &[u8], offset: u64, urgency: Urgency) -> Result<()> {
        let range = offset..offset + bytes.len() as u64;
        let _lock = self.locks.exclusive(range.clone());
        let lags = urgency != Urgency::Now && self.behind.admits(self, members, &range);
        members.intend_write(range.clone())?;
        if lags {
            self.behind.push(members, offset, bytes);
        } else {
            self.behind.drain(self, members)?;
        }
        // What is in the backlog already may have been acknowledged, and must not be undone.
        let may_undo = !lags && !members.has_backlog();
        let written = self.change(members, range.clone(), |batch, member, on_device, start| {
            if !(lags && member.is_write_mostly()) {
                let len = (on_device.end - on_device.start) as usize;
                batch.write(
                    member,
                    on_device.start,
                    &bytes[(start - offset) as usize..][..len],
                );
            }
        });
        if let Some(error) = written.as_ref().err().filter(|_| may_undo) {
            self.undo(members, range, error);
        }
        written
    }

    fn write_zeroes(&self, members: &Members, range: Range<u64>, deallocate: bool) -> Result<()> {
        for start in range.clone().step_by(ZEROING_STEP as usize) {
            let range = start..range.end.min(start + ZEROING_STEP);
            let _lock = self.locks.exclusive(range.clone());
            self.behind.drain(self, members)?;
            members.intend_write(range.clone())?;
            let zeroed = self.change(members, range.clone(), |batch, member, on_device, _| {
                batch.zero(member, on_device, deallocate)
            });
            // Zeros that wait for space are left to wait.
            if let Some(error) = zeroed.as_ref().err().filter(|e| !e.is_lack_of_space()) {
                self.undo(members, range, error);
            }
            zeroed?;
        }
        Ok(())
    }

    /// Only zeros are sure to be the same on every copy, so a discard is nothing else.
    fn discard(&self, members: &Members, range: Range<u64>) -> Result<()> {
        let page = PAGE as u64;
        let whole_pages = range.start.next_multiple_of(page)..range.end - range.end % page;
        if members
            .active()
            .all(|member| member.device().zeroes_cheaply())
        {
            self.write_zeroes(members, whole_pages, true)?;
        }
        Ok(())
    }

    fn source<'a>(&self, members: &'a Members, range: Range<u64>) -> Option<(&'a Member, u64)> {
        let run = self
            .copies
            .runs(range.clone())
            .next()
            .filter(|run| *run == range)?;
        let choice = self
            .choose(members, &run)
            .filter(|choice| !choice.member.is_write_mostly())?;
        Some((choice.member, choice.offset))
    }

    fn drain(&self, members: &Members) -> Result<()> {
        self.behind.drain(self, members)
    }

    fn finish_begun_writes(&self, members: &Members) -> Result<()> {
        self.drain(members)
    }

    fn tick(&self, members: &Members) -> bool {
        if let Err(error) = self.drain(members) {
            log::warn!("{error}");
        }
        false
    }

    fn sync_extent(&self, action: SyncAction) -> u64 {
        if action == SyncAction::Recover {
            self.copies.member_size()
        } else {
            self.size()
        }
    }

    fn sync_step(&self, members: &Members, action: SyncAction, rest: Range<u64>) -> Result<u64> {
        self.sync_range(members, action, rest)
    }

    fn restore(&self, members: &Members, member: &Member, range: Range<u64>) -> Result<()> {
        self.rebuild(members, member, range)
    }

    fn next_changed(&self, bitmap: &Bitmap, slot: usize, offset: u64) -> Option<u64> {
        self.copies.next_changed(bitmap, slot, offset)
    }
}
