//! Putting whole pages of new data on the members, with their parity.

use smallvec::SmallVec;

use super::StripeEngine;
use super::blocks::{Blocks, Columns, Pages};
use super::changes::{Changes, Segment};
use super::fetch::Survey;
use super::log::Update;
use super::plan::{Method, RmwLevel};
use super::scratch::{PerBlock, Window};
use super::shape::Row;
use crate::members::{Batch, Counter, Members, Result};

enum Attempt {
    Done,
    /// Nothing has been written; these blocks failed to read.
    ReadFailed(Blocks),
    /// Nothing has been written; too little is readable.
    Impossible,
}

pub(super) fn rmw_level(members: &Members) -> RmwLevel {
    match members.env.settings.rmw_level.get() {
        0 => RmwLevel::Avoid,
        1 => RmwLevel::Allow,
        _ => RmwLevel::Prefer,
    }
}

impl StripeEngine {
    /// The caller holds the lock on the columns that change.
    pub(super) fn update_row(&self, members: &Members, row: &Row, new: &Changes<'_>) -> Result<()> {
        let pages = new.pages();
        if pages.is_empty() {
            return Ok(());
        }
        new.check_space(members)?;
        let survey = self.survey(members, row, &pages.hull());
        match self.attempt(members, row, new, pages, survey)? {
            Attempt::Done => Ok(()),
            _ => pages
                .each()
                .map(|page| self.update_page(members, row, new, &page))
                .fold(Ok(()), Result::and),
        }
    }

    fn update_page(
        &self,
        members: &Members,
        row: &Row,
        new: &Changes<'_>,
        page: &Columns,
    ) -> Result<()> {
        new.check_space(members)?;
        let (band, mut failed) = (self.band(row, page), Blocks::default());
        loop {
            let mut survey = self.survey(members, row, page);
            survey.health.readable = survey.health.readable - failed;
            let health = survey.health;
            match self.attempt(members, row, new, Pages::touching(page), survey)? {
                Attempt::Done => return Ok(()),
                Attempt::Impossible => return Err(self.data_lost(members, &band, &health)),
                Attempt::ReadFailed(blocks) => {
                    // Only to mend them: the next plan tells whether the write can go on.
                    let mut scratch = self.scratch.take();
                    let _ = self.salvage(members, &band, blocks, &mut scratch.windows(page));
                    failed = failed | blocks;
                }
            }
        }
    }

    fn attempt(
        &self,
        members: &Members,
        row: &Row,
        new: &Changes<'_>,
        pages: Pages,
        mut survey: Survey<'_>,
    ) -> Result<Attempt> {
        if self.log.as_ref().is_some_and(|log| log.needs_all_parity()) {
            survey.health.writable = self.shape.all_blocks();
        }
        let level = rmw_level(members);
        let mut segments: SmallVec<[Segment; 3]> = SmallVec::new();
        for columns in pages.runs_cut_at(new.edges()) {
            let dirty = new.dirty_at(columns.start);
            let Some(plan) = survey.health.plan_write(dirty, level) else {
                return Ok(Attempt::Impossible);
            };
            segments.push(Segment {
                columns,
                dirty,
                plan,
            });
        }

        let mut scratch = self.scratch.take();
        let mut windows = scratch.windows(&pages.hull());
        let failed = self.preread(members, row, &survey, &segments, &mut windows);
        if !failed.is_empty() {
            return Ok(Attempt::ReadFailed(failed));
        }
        if !segments
            .iter()
            .all(|segment| self.compute(members, row, new, segment, &mut windows))
        {
            return Ok(Attempt::Impossible);
        }

        match members.intend_write(row.range(&pages.hull())) {
            Err(error) if new.is_begun && error.is_lack_of_space() => {}
            intended => intended?,
        }
        let parity = &windows[self.shape.data..];
        let update = Update {
            shape: &self.shape,
            row,
            segments: &segments,
            new,
            parity,
        };
        let mut apply = || self.apply(members, &update, pages, &survey.health);
        let Some(log) = &self.log else {
            return apply().map(|()| Attempt::Done);
        };
        match log.protect(members, &update, &mut apply) {
            // The journal has all of it, and the backlog what the members lack. Each further try
            // would add a record, until the journal overflowed.
            Err(error) if error.is_lack_of_space() && new.is_held && log.needs_all_parity() => {}
            protected => protected?,
        }
        Ok(Attempt::Done)
    }

    /// Reads what all segments need in one batch, and returns the blocks that failed.
    fn preread(
        &self,
        members: &Members,
        row: &Row,
        survey: &Survey<'_>,
        segments: &[Segment],
        windows: &mut [Window<'_>],
    ) -> Blocks {
        let needed = segments
            .iter()
            .fold(Blocks::default(), |all, s| all | s.plan.first.read);
        if needed.is_empty() {
            return needed;
        }
        let (mut batch, mut blocks) = (Batch::default(), PerBlock::new());
        for (block, window) in windows.iter_mut().enumerate() {
            let Some(member) = survey.readers[block].filter(|_| needed.contains(block)) else {
                continue;
            };
            let needing = segments
                .iter()
                .filter(|s| s.plan.first.read.contains(block));
            let pages = needing.fold(Pages::default(), |all, s| all | Pages::touching(&s.columns));
            let mut window = window.reborrow();
            for run in pages.runs() {
                batch.read(
                    member,
                    self.device_offset(member, row, run.start),
                    window.cut(&run).bytes,
                );
                blocks.push(block);
            }
        }
        members.count(Counter::PrereadBytes, batch.bytes());
        members.read(&mut batch);
        batch.failures().map(|(index, ..)| blocks[index]).collect()
    }

    /// Leaves the segment's new parity in the windows; `false` if it cannot be trusted.
    fn compute(
        &self,
        members: &Members,
        row: &Row,
        new: &Changes<'_>,
        Segment {
            columns,
            dirty,
            plan,
        }: &Segment,
        windows: &mut [Window<'_>],
    ) -> bool {
        let band = self.band(row, columns);
        if !band.solve(&plan.first, windows) {
            return false;
        }
        let counter = match plan.method {
            Method::DataOnly => return true,
            Method::ReadModifyWrite => {
                band.modify(*dirty, |block| new.get(block, columns), windows);
                Counter::ReadModifyWrites
            }
            Method::Reconstruct => {
                band.generate(
                    |block| dirty.contains(block).then(|| new.get(block, columns)),
                    windows,
                );
                let is_full = plan.first.read.is_empty();
                if is_full {
                    Counter::FullStripeWrites
                } else {
                    Counter::ReconstructWrites
                }
            }
        };
        members.count(counter, 1);
        true
    }

    pub(super) fn check_recoverable(
        &self,
        members: &Members,
        row: &Row,
        pages: Pages,
    ) -> Result<()> {
        for page in pages.each() {
            let health = self.survey(members, row, &page).health;
            if health.readable.len() < health.data {
                return Err(self.data_lost(members, &self.band(row, &page), &health));
            }
        }
        Ok(())
    }
}
