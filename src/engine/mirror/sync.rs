//! Rebuild, resync, check and repair of mirrors.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::{MirrorEngine, pages};
use crate::device;
use crate::format::SECTOR;
use crate::members::{Batch, Member, Members, PAGE, Result, SyncAction};

const STEP: u64 = 1 << 20;
/// How much of each copy is in memory at a time.
const PIECE: u64 = 128 << 10;

/// The copies of a range of the array that could be read.
struct Compared<'a> {
    range: Range<u64>,
    copies: Vec<(&'a Member, u64)>,
    /// Their content, one after the other.
    bytes: &'a [u8],
}

impl Compared<'_> {
    fn part(&self, copy: usize, part: &Range<u64>) -> &[u8] {
        let start =
            copy as u64 * (self.range.end - self.range.start) + part.start - self.range.start;
        &self.bytes[start as usize..][..(part.end - part.start) as usize]
    }

    fn differing(&self, from: usize, part: &Range<u64>) -> Vec<usize> {
        (0..self.copies.len())
            .filter(|&copy| copy != from && self.part(copy, part) != self.part(from, part))
            .collect()
    }
}

impl MirrorEngine {
    fn pieces(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.copies.runs(range).flat_map(|run| {
            run.clone()
                .step_by(PIECE as usize)
                .map(move |start| start..run.end.min(start + PIECE))
        })
    }

    /// As [`readers`](Self::readers), with every member of a slot that can supply `run`.
    fn holders<'a>(
        &self,
        members: &'a Members,
        run: &Range<u64>,
    ) -> impl Iterator<Item = (&'a Member, u64)> {
        self.writers(members, run).filter_map(|(member, at)| {
            let start = member.data_offset(self.side);
            let can_read = member.can_read(self.side, &(at.start - start..at.end - start));
            can_read.then_some((member, at.start))
        })
    }

    pub(super) fn sync_range(
        &self,
        members: &Members,
        action: SyncAction,
        rest: Range<u64>,
    ) -> Result<u64> {
        let range = rest.start..rest.end.min((rest.start + 1).next_multiple_of(STEP));
        if action == SyncAction::Recover {
            for member in members
                .slots
                .iter()
                .flat_map(|slot| slot.rebuilding(range.clone()))
            {
                self.rebuild(members, member, range.clone())?;
            }
        } else {
            let mut buffer = Vec::new();
            for piece in self.pieces(range.clone()) {
                let _lock = self.locks.exclusive(piece.clone());
                self.behind.drain(self, members)?;
                self.scrub(members, action, piece, &mut buffer)?;
            }
        }
        Ok(range.end)
    }

    /// Copies `range` of `target`'s data area to it.
    pub(super) fn rebuild(
        &self,
        members: &Members,
        target: &Member,
        range: Range<u64>,
    ) -> Result<()> {
        let Some(slot) = members.slot_of(target) else {
            return Ok(());
        };
        let mut buffer = vec![0; PIECE as usize];
        for piece in self.pieces(range.start..range.end.min(self.copies.member_size())) {
            let range = self.copies.array_range(slot, &piece);
            let _lock = range.clone().map(|range| self.locks.exclusive(range));
            if let Some(range) = range.filter(|_| !target.is_faulty()) {
                self.behind.drain(self, members)?;
                let at = target.data_offset(self.side) + piece.start;
                self.copy_to(members, (target, at), range, &mut buffer)?;
            }
            target.extend_recovered(&piece);
        }
        Ok(())
    }

    fn copy_to(
        &self,
        members: &Members,
        (target, at): (&Member, u64),
        range: Range<u64>,
        buffer: &mut [u8],
    ) -> Result<()> {
        let write = |at, bytes: &[u8]| {
            let mut batch = Batch::default();
            batch.write(target, at, bytes);
            members.write(&mut batch).map(drop)
        };
        let whole = &mut buffer[..(range.end - range.start) as usize];
        if self
            .choose(members, &range)
            .is_some_and(|c| members.read_one(c.member, c.offset, whole).is_ok())
        {
            return write(at, whole);
        }
        for page in pages(range.clone()) {
            let (at, len) = (at + page.start - range.start, page.end - page.start);
            match self.salvage(members, &page, &mut buffer[..len as usize]) {
                Ok(()) => write(at, &buffer[..len as usize])?,
                Err(why) => members.record_unknown(page, [(target, at..at + len)], why)?,
            }
        }
        Ok(())
    }

    /// Whether some copy of `range` has both bad sectors and good ones.
    fn is_partly_bad(&self, members: &Members, range: &Range<u64>) -> bool {
        range.end - range.start > SECTOR
            && self.writers(members, range).any(|(member, at)| {
                member.has_bad_blocks_in(at.clone())
                    && device::pieces(at, SECTOR).any(|sector| !member.has_bad_blocks_in(sector))
            })
    }

    fn scrub(
        &self,
        members: &Members,
        action: SyncAction,
        range: Range<u64>,
        buffer: &mut Vec<u8>,
    ) -> Result<()> {
        let len = (range.end - range.start) as usize;
        let mut mended = false;
        loop {
            let copies: Vec<_> = match action {
                // A crash may have parted the two members of a slot too.
                SyncAction::Resync => self.holders(members, &range).collect(),
                _ => self.readers(members, &range).collect(),
            };
            buffer.resize(buffer.len().max(copies.len() * len), 0);
            let mut batch = Batch::default();
            for (&(member, offset), into) in copies.iter().zip(buffer.chunks_mut(len)) {
                batch.read(member, offset, into);
            }
            let is_read = members.read(&mut batch) && !copies.is_empty();
            drop(batch);
            let has_gaps = self
                .writers(members, &range)
                .any(|(member, at)| member.has_bad_blocks_in(at));
            if len > PAGE && (!is_read || has_gaps) {
                return pages(range).try_for_each(|page| self.scrub(members, action, page, buffer));
            }
            // Or its good sectors would go unseen, and be read once the bad ones are written.
            if self.is_partly_bad(members, &range) {
                let mut sectors = device::pieces(range, SECTOR);
                return sectors.try_for_each(|sector| self.scrub(members, action, sector, buffer));
            }
            if is_read {
                return self.reconcile(
                    members,
                    action,
                    &Compared {
                        range,
                        copies,
                        bytes: buffer,
                    },
                );
            }
            if std::mem::replace(&mut mended, true)
                || self.salvage(members, &range, &mut vec![0; len]).is_err()
            {
                members.note_unreadable(range);
                return Ok(());
            }
        }
    }

    fn reconcile(&self, members: &Members, action: SyncAction, all: &Compared<'_>) -> Result<()> {
        if all.differing(0, &all.range).is_empty() {
            return Ok(());
        }
        let mut batch = Batch::default();
        for page in pages(all.range.clone()) {
            // After a crash every copy is as good as any other, and reads have used the first.
            let voters = if action == SyncAction::Resync {
                0
            } else {
                all.copies.len()
            };
            let majority = (0..voters).find(|&copy| 2 * all.differing(copy, &page).len() < voters);
            let right = majority.unwrap_or(0);
            let wrong = all.differing(right, &page);
            for &copy in wrong.iter().filter(|_| action != SyncAction::Check) {
                let (member, offset) = all.copies[copy];
                batch.write(
                    member,
                    offset + page.start - all.range.start,
                    all.part(right, &page),
                );
            }
            match wrong[..] {
                [] => {}
                _ if action == SyncAction::Resync => {
                    members
                        .env
                        .mismatches
                        .fetch_add((page.end - page.start).div_ceil(512), Relaxed);
                }
                [copy] if majority.is_some() => {
                    members.note_mismatch(
                        page,
                        Some(all.copies[copy].0),
                        action == SyncAction::Repair,
                    );
                }
                _ => members.note_mismatch(page, None, action == SyncAction::Repair),
            }
        }
        members.write(&mut batch).map(drop)
    }
}
