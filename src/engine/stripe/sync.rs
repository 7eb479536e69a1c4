//! Rebuild, resync, check and repair, a row at a time.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::StripeEngine;
use super::blocks::{Blocks, Columns, Pages};
use super::compute::Band;
use super::plan::ReadPlan;
use super::scratch::{PerBlock, Window};
use super::shape::Row;
use crate::members::{Batch, Error, Member, Members, Result, Slot, SyncAction, Trust};

/// About how much of each member one step covers.
const STEP: u64 = 1 << 20;

/// What is wrong with a page.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    /// The data is taken to be right.
    StaleParity,
    Corrupt(usize),
    /// Anything written now could destroy the only evidence of what was right.
    Unexplained,
}

impl StripeEngine {
    pub(super) fn sync_rows(
        &self,
        members: &Members,
        action: SyncAction,
        rest: Range<u64>,
    ) -> Result<u64> {
        let end = rest.end.min((rest.start + 1).next_multiple_of(STEP));
        for (row, columns) in self.shape.bands(rest.start..end) {
            let range = row.range(&columns);
            let _lock = self.locks.exclusive(range.clone());
            let slots =
                (0..self.shape.blocks).map(|block| (block, self.slot(members, &row, block)));
            if action != SyncAction::Recover {
                self.scrub(members, &self.band(&row, &columns), action)?;
                // A crash may have parted the two members of a slot too.
                let seconds: PerBlock<(usize, &Member)> = slots
                    .filter(|_| action == SyncAction::Resync)
                    .filter_map(|(block, slot)| Some((block, slot.replacement.as_deref()?)))
                    .filter(|(_, member)| member.must_write(self.shape.side, &range))
                    .collect();
                if !seconds.is_empty() {
                    self.rebuild(members, &self.band(&row, &columns), &seconds)?;
                }
                continue;
            }
            let targets: PerBlock<(usize, &Member)> = slots
                .flat_map(|(block, slot)| slot.rebuilding(range.clone()).map(move |m| (block, m)))
                .collect();
            self.rebuild(members, &self.band(&row, &columns), &targets)?;
            targets
                .iter()
                .for_each(|(_, member)| member.extend_recovered(&range));
        }
        Ok(end)
    }

    pub(super) fn restore_range(
        &self,
        members: &Members,
        member: &Member,
        range: Range<u64>,
    ) -> Result<()> {
        let slot = members.slot_of(member);
        for (row, columns) in self.shape.bands(range) {
            let _lock = self.locks.exclusive(row.range(&columns));
            let blocks = (0..self.shape.blocks).filter(|&b| Some(self.shape.slot(&row, b)) == slot);
            let targets: PerBlock<_> = blocks.map(|block| (block, member)).collect();
            self.rebuild(members, &self.band(&row, &columns), &targets)?;
        }
        Ok(())
    }

    /// Whether the page at `offset` of the members agrees with its parity; `None` if too little of
    /// it can be read to tell.
    pub fn parity_agrees(&self, members: &Members, offset: u64) -> Option<bool> {
        let (row, page) = self.shape.bands(offset..offset + 1).next()?;
        let (band, mut scratch) = (self.band(&row, &page), self.scratch.take());
        let mut windows = scratch.windows(&page);
        let read = self.fetch_band(members, &band, self.shape.all_blocks(), &mut windows)?;
        (read.len() > self.shape.data).then(|| band.is_consistent(&windows))
    }

    /// Tries to come by the `wanted` blocks in one go, and returns those that were read.
    fn fetch_band(
        &self,
        members: &Members,
        band: &Band<'_>,
        wanted: Blocks,
        windows: &mut [Window<'_>],
    ) -> Option<Blocks> {
        let survey = self.survey(members, band.row, &band.columns);
        let plan = survey.health.plan_read(wanted)?;
        self.fetch(members, band, &survey, &plan, windows)
            .then_some(plan.read)
    }

    /// Writes each target's block to it.
    fn rebuild(
        &self,
        members: &Members,
        band: &Band<'_>,
        targets: &[(usize, &Member)],
    ) -> Result<()> {
        let write = |targets: &[(usize, &Member)], windows: &[Window<'_>]| {
            let mut batch = Batch::default();
            for &(block, member) in targets.iter().filter(|(_, member)| !member.is_faulty()) {
                let window = &windows[block];
                batch.write(
                    member,
                    self.device_offset(member, band.row, window.start),
                    window.bytes,
                );
            }
            members.write(&mut batch).map(drop)
        };
        let wanted = targets.iter().map(|(block, _)| *block).collect();
        let mut scratch = self.scratch.take();
        let mut windows = scratch.windows(&band.columns);
        if self
            .fetch_band(members, band, wanted, &mut windows)
            .is_some()
        {
            return write(targets, &windows);
        }
        drop(windows);
        for page in Pages::touching(&band.columns).each() {
            let (band, mut windows) = (self.band(band.row, &page), scratch.windows(&page));
            for &(block, member) in targets {
                match self.salvage(members, &band, Blocks::one(block), &mut windows) {
                    Ok(_) => write(&[(block, member)], &windows)?,
                    Err(why) => self.fence(members, &band, &[member], why)?,
                }
            }
        }
        Ok(())
    }

    /// Keeps `members`' blocks, whose right content is unknown, from ever being read.
    fn fence(
        &self,
        members: &Members,
        band: &Band<'_>,
        holders: &[&Member],
        why: Error,
    ) -> Result<()> {
        let range = band.row.range(&band.columns);
        if members.trust(range.clone()) == Trust::Suspect {
            // A member that has stopped answering fails here.
            members.save()?;
            let is_lost = |block| !self.slot(members, band.row, block).is_complete();
            if (0..self.shape.data).any(is_lost) {
                // The user may still want to trust the parity, so it is not written off.
                return Err(members.needs_force());
            }
        }
        let fenced = holders
            .iter()
            .map(|member| (*member, member.on_device(self.shape.side, &range)));
        members.record_unknown(range.clone(), fenced, why)
    }

    fn scrub(&self, members: &Members, band: &Band<'_>, action: SyncAction) -> Result<()> {
        let (all, mut scratch) = (self.shape.all_blocks(), self.scratch.take());
        let mut windows = scratch.windows(&band.columns);
        // A member that has only some of the pages would go unchecked in those.
        let is_patchy = |slot: &Slot| {
            let (side, range) = (self.shape.side, band.row.range(&band.columns));
            slot.reader(side, &range).is_none() && slot.writers(side, range).next().is_some()
        };
        if !members.slots.iter().any(is_patchy)
            && let Some(read) = self.fetch_band(members, band, all, &mut windows)
        {
            return self.reconcile(members, band, action, read, &mut windows);
        }
        drop(windows);
        for page in Pages::touching(&band.columns).each() {
            let (band, mut windows) = (self.band(band.row, &page), scratch.windows(&page));
            let range = band.row.range(&page);
            match self.salvage(members, &band, all, &mut windows) {
                Ok(read) => self.reconcile(members, &band, action, read, &mut windows)?,
                // After the resync this parity would pass for right.
                Err(why) if action == SyncAction::Resync => {
                    let parity = (self.shape.data..self.shape.blocks).flat_map(|block| {
                        self.slot(members, band.row, block)
                            .writers(self.shape.side, range.clone())
                    });
                    self.fence(members, &band, &parity.collect::<Vec<_>>(), why)?;
                }
                Err(_) => members.note_unreadable(range),
            }
        }
        Ok(())
    }

    /// Deals with the mismatches among a band's blocks, of which `read` came from members.
    fn reconcile(
        &self,
        members: &Members,
        band: &Band<'_>,
        action: SyncAction,
        read: Blocks,
        windows: &mut [Window<'_>],
    ) -> Result<()> {
        if band.is_consistent(windows) {
            return Ok(());
        }
        let mut runs: Vec<(Columns, Verdict)> = Vec::new();
        for page in Pages::touching(&band.columns).each() {
            let Some(verdict) = self.judge(band.row, &page, action, read, windows) else {
                continue;
            };
            match runs.last_mut() {
                Some((run, same)) if run.end == page.start && *same == verdict => {
                    run.end = page.end
                }
                _ => runs.push((page, verdict)),
            }
        }
        for (columns, verdict) in runs {
            let (band, range) = (self.band(band.row, &columns), band.row.range(&columns));
            let repaired =
                action != SyncAction::Check && self.mend(members, &band, verdict, windows)?;
            if action == SyncAction::Resync {
                members
                    .env
                    .mismatches
                    .fetch_add(columns.len() as u64 / 512, Relaxed);
                continue;
            }
            let culprit = match verdict {
                Verdict::Corrupt(block) => self.slot(members, band.row, block).member.as_deref(),
                _ => None,
            };
            members.note_mismatch(range, culprit, repaired);
        }
        Ok(())
    }

    fn judge(
        &self,
        row: &Row,
        page: &Columns,
        action: SyncAction,
        read: Blocks,
        windows: &[Window<'_>],
    ) -> Option<Verdict> {
        let band = self.band(row, page);
        if band.is_consistent(windows) {
            return None;
        }
        if action == SyncAction::Resync || self.shape.parities() == 1 {
            return Some(Verdict::StaleParity);
        }
        let culprit = band
            .culprit(windows)
            .filter(|_| read == self.shape.all_blocks());
        Some(culprit.map_or(Verdict::Unexplained, Verdict::Corrupt))
    }

    fn mend(
        &self,
        members: &Members,
        band: &Band<'_>,
        verdict: Verdict,
        windows: &mut [Window<'_>],
    ) -> Result<bool> {
        let wrong = match verdict {
            Verdict::Unexplained => return Ok(false),
            Verdict::StaleParity => {
                band.generate(|_| None, windows);
                Blocks::range(self.shape.data..self.shape.blocks)
            }
            Verdict::Corrupt(block) => {
                let solve = Blocks::one(block);
                band.solve(
                    &ReadPlan {
                        read: self.shape.all_blocks() - solve,
                        solve,
                        verify: false,
                    },
                    windows,
                );
                solve
            }
        };
        self.write_windows(members, band, wrong, windows)?;
        Ok(true)
    }
}
