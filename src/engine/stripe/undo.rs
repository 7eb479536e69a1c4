//! Writing an update to the members, and taking it back where they have no space for it.
//!
//! What finds no space joins the backlog, so the row is right in memory. These steps make it right
//! on the members too, which empties the backlog: a block that could not be written keeps its old
//! content, and parity follows that. It takes only writes to pages that have just been written.

use super::StripeEngine;
use super::blocks::{Blocks, Columns, Pages};
use super::log::Update;
use super::plan::Health;
use crate::members::{Batch, Member, Members, PAGE, Result, Written};

impl StripeEngine {
    /// Writes the `pages` of an update that was planned for `health`.
    pub(super) fn apply(
        &self,
        members: &Members,
        update: &Update<'_, '_>,
        pages: Pages,
        health: &Health,
    ) -> Result<()> {
        let data = Blocks::range(0..self.shape.data);
        let (parity, row) = (health.writable - data, update.row);
        let write = |blocks, pages| self.write_blocks(members, update, blocks, pages);
        // A journal will do the update again, so it must not be taken back.
        let is_journaled = self.log.as_ref().is_some_and(|log| log.needs_all_parity());
        let may_undo = !is_journaled && !update.new.replaces_nothing;
        // Data that only parity has cannot be saved once a neighbour has changed without it.
        let parity_first = may_undo && !update.new.is_begun && !(data - health.readable).is_empty();

        let mut is_partial = false;
        if parity_first {
            match write(parity, pages) {
                Err(error) if error.is_lack_of_space() => {
                    for page in pages.each() {
                        if !self.undo_parity(members, update, parity, &page) {
                            let _ = write(data | parity, Pages::touching(&page));
                            self.undo_data(members, update, parity, &page);
                        }
                    }
                    return Err(error);
                }
                Err(error) => {
                    // The members that are left are still read, and must agree with each other.
                    let _ = write(data, pages);
                    return Err(error);
                }
                Ok(written) => is_partial = written.is_partial(),
            }
        }
        let written = write(if parity_first { data } else { data | parity }, pages);
        if may_undo && written.as_ref().is_err_and(|e| e.is_lack_of_space()) {
            for page in pages.each() {
                self.undo_data(members, update, parity, &page);
            }
        }
        if written?.is_partial() || is_partial {
            self.check_recoverable(members, row, pages)?;
        }
        Ok(())
    }

    fn write_blocks(
        &self,
        members: &Members,
        update: &Update<'_, '_>,
        blocks: Blocks,
        pages: Pages,
    ) -> Result<Written> {
        let Update {
            row, new, parity, ..
        } = *update;
        let mut batch = Batch::default();
        // If the space runs out midway, it had better be after the parity.
        for (block, window) in (self.shape.data..).zip(parity) {
            for run in pages.runs().filter(|_| blocks.contains(block)) {
                let place = (row, block, run.start);
                self.queue_write(members, &mut batch, place, window.get(&run));
            }
        }
        for block in (0..self.shape.data).filter(|&block| blocks.contains(block)) {
            for run in (new.pages_of(block) & pages).runs() {
                let place = (row, block, run.start);
                self.queue_write(members, &mut batch, place, new.get(block, &run));
            }
        }
        if new.replaces_nothing {
            members.write(&mut batch)
        } else {
            members.write_together(&mut batch)
        }
    }

    /// The members that keep a page of `block`, each with whether its content waits for space.
    fn keepers<'a>(
        &self,
        members: &'a Members,
        update: &Update<'_, '_>,
        block: usize,
        page: &Columns,
    ) -> impl Iterator<Item = (&'a Member, bool)> {
        let (side, range) = (self.shape.side, update.row.range(page));
        let writers = self
            .slot(members, update.row, block)
            .writers(side, range.clone());
        writers.map(move |member| {
            let waiting = members.backlog_of(member, member.on_device(side, &range));
            (member, !waiting.is_empty())
        })
    }

    /// Has the data that waits for space keep its old content.
    fn undo_data(
        &self,
        members: &Members,
        update: &Update<'_, '_>,
        parity_blocks: Blocks,
        page: &Columns,
    ) {
        let (row, range) = (update.row, update.row.range(page));
        let windows = update.parity.iter();
        let mut parity: Vec<u8> = windows.flat_map(|w| w.get(page)).copied().collect();
        let mut kept = Vec::new();
        for block in update.new.dirty_at(page.start).iter() {
            let full = self
                .keepers(members, update, block, page)
                .find(|(member, waits)| *waits && member.can_read(self.shape.side, &range));
            let mut old = vec![0; PAGE];
            if let Some((member, _)) = full
                && let offset = self.device_offset(member, row, page.start)
                && member.device().read_at(&mut old, offset).is_ok()
            {
                let new = update.new.get(block, page);
                self.band(row, page)
                    .modify_one(block, new, &old, &mut parity);
                kept.push((block, old));
            }
        }
        let mut batch = Batch::default();
        for (block, bytes) in (self.shape.data..).zip(parity.chunks(PAGE)) {
            if parity_blocks.contains(block) && !kept.is_empty() {
                self.queue_write(members, &mut batch, (row, block, page.start), bytes);
            }
        }
        for (block, old) in &kept {
            self.queue_write(members, &mut batch, (row, *block, page.start), old);
        }
        // What still differs stays in the backlog, and the request has failed in any case.
        let _ = members.write_together(&mut batch);
    }

    /// Gives a page its old parity again, before any of its data is written. `false` if all of
    /// the new parity is stored, or the old cannot be had.
    fn undo_parity(
        &self,
        members: &Members,
        update: &Update<'_, '_>,
        parity: Blocks,
        page: &Columns,
    ) -> bool {
        let (row, side) = (update.row, self.shape.side);
        let keepers = |block| self.keepers(members, update, block, page);
        let changed: Blocks = parity
            .iter()
            .filter(|&block| keepers(block).any(|(_, waits)| !waits))
            .collect();
        let mut survey = self.survey(members, row, page);
        survey.health.readable = survey.health.readable - changed;
        let waits = |block| keepers(block).any(|(_, waits)| waits);
        let Some(plan) = survey.health.plan_read(changed) else {
            return false;
        };
        if !parity.iter().any(waits) {
            return false;
        }
        for (member, _) in parity.iter().flat_map(keepers).collect::<Vec<_>>() {
            members.remove_from_backlog(member, &member.on_device(side, &row.range(page)));
        }
        let mut scratch = self.scratch.take();
        let (band, mut windows) = (self.band(row, page), scratch.windows(page));
        if !self.fetch(members, &band, &survey, &plan, &mut windows) {
            return false;
        }
        let mut batch = Batch::default();
        for block in changed.iter() {
            let place = (row, block, page.start);
            self.queue_write(members, &mut batch, place, windows[block].bytes);
        }
        let _ = members.write_together(&mut batch);
        true
    }
}
