//! Coming by the present content of a row's blocks, whatever state its members are in.

use super::StripeEngine;
use super::blocks::{Blocks, Columns};
use super::compute::Band;
use super::plan::{Health, ReadPlan};
use super::scratch::{PerBlock, Window};
use super::shape::Row;
use crate::members::{
    Batch, Error, ErrorKind, Member, Members, Remedy, Result, Slot, Trust, Written,
};

/// The health of some columns, and who answers for each readable block.
pub(super) struct Survey<'a> {
    pub health: Health,
    pub readers: PerBlock<Option<&'a Member>>,
}

impl StripeEngine {
    pub(super) fn slot<'a>(&self, members: &'a Members, row: &Row, block: usize) -> &'a Slot {
        &members.slots[self.shape.slot(row, block)]
    }

    pub(super) fn band<'a>(&'a self, row: &'a Row, columns: &Columns) -> Band<'a> {
        Band {
            shape: &self.shape,
            row,
            columns: columns.clone(),
        }
    }

    /// Where `column` of `row` is on `member`'s device.
    pub(super) fn device_offset(&self, member: &Member, row: &Row, column: usize) -> u64 {
        member.data_offset(self.shape.side) + row.start + column as u64
    }

    pub(super) fn survey<'a>(
        &self,
        members: &'a Members,
        row: &Row,
        columns: &Columns,
    ) -> Survey<'a> {
        let (range, side) = (row.range(columns), self.shape.side);
        let (mut readable, mut writable) = (Blocks::default(), Blocks::default());
        let mut readers = PerBlock::new();
        for block in 0..self.shape.blocks {
            let slot = self.slot(members, row, block);
            let reader = slot.reader(side, &range);
            if reader.is_some() {
                readable.insert(block);
            }
            if reader.is_some() || slot.writers(side, range.clone()).next().is_some() {
                writable.insert(block);
            }
            readers.push(reader);
        }
        let (data, blocks, trust) = (self.shape.data, self.shape.blocks, members.trust(range));
        Survey {
            health: Health {
                data,
                blocks,
                readable,
                writable,
                trust,
            },
            readers,
        }
    }

    /// Fills the whole window of each of `blocks`, and returns those that failed.
    fn read_windows(
        &self,
        members: &Members,
        row: &Row,
        survey: &Survey<'_>,
        blocks: Blocks,
        windows: &mut [Window<'_>],
    ) -> Blocks {
        let mut batch = Batch::default();
        for (block, window) in windows.iter_mut().enumerate() {
            if let Some(member) = survey.readers[block].filter(|_| blocks.contains(block)) {
                batch.read(
                    member,
                    self.device_offset(member, row, window.start),
                    window.bytes,
                );
            }
        }
        members.read(&mut batch);
        batch
            .failures()
            .filter_map(|(index, ..)| blocks.iter().nth(index))
            .collect()
    }

    /// Runs `plan` once; `false` if anything went wrong, and [`salvage`](Self::salvage) is due.
    pub(super) fn fetch(
        &self,
        members: &Members,
        band: &Band<'_>,
        survey: &Survey<'_>,
        plan: &ReadPlan,
        windows: &mut [Window<'_>],
    ) -> bool {
        self.read_windows(members, band.row, survey, plan.read, windows)
            .is_empty()
            && band.solve(plan, windows)
    }

    /// Comes by one page of the `wanted` blocks if there is any way to, and mends the read errors
    /// that it meets. Returns the blocks that were read and not computed.
    pub(super) fn salvage(
        &self,
        members: &Members,
        band: &Band<'_>,
        wanted: Blocks,
        windows: &mut [Window<'_>],
    ) -> Result<Blocks> {
        let mut survey = self.survey(members, band.row, &band.columns);
        let (mut have, mut failed) = (Blocks::default(), Blocks::default());
        let plan = loop {
            let Some(plan) = survey.health.plan_read(wanted | failed) else {
                return Err(self.data_lost(members, band, &survey.health));
            };
            let now_failed =
                self.read_windows(members, band.row, &survey, plan.read - have, windows);
            if now_failed.is_empty() {
                break plan;
            }
            have = (have | plan.read) - now_failed;
            failed = failed | now_failed;
            survey.health.readable = survey.health.readable - now_failed;
        };
        if !band.solve(&plan, windows) {
            return Err(self.data_lost(members, band, &survey.health));
        }
        for block in failed.iter() {
            if let Some(member) = survey.readers[block] {
                let offset = self.device_offset(member, band.row, band.columns.start);
                // The data is known, whether or not the member can be mended.
                if let Err(error) = members.correct(member, offset, windows[block].bytes) {
                    log::warn!("{error}");
                }
            }
        }
        Ok(plan.read)
    }

    pub(super) fn data_lost(&self, members: &Members, band: &Band<'_>, health: &Health) -> Error {
        let lost = (self.shape.all_blocks() - health.readable).iter();
        let lost = lost.map(|block| members.name_slot(self.shape.slot(band.row, block)));
        let error = ErrorKind::DataLost.because(format!(
            "bytes {:?} of the members' data cannot be read from {}, nor computed from the rest",
            band.row.range(&band.columns),
            lost.collect::<Vec<_>>().join(" or ")
        ));
        if health.trust == Trust::Suspect && health.readable.len() >= health.data {
            return error
                .and("a crash has left this parity in doubt; force the array to use it")
                .unless(Remedy::AcceptRisk);
        }
        error
    }

    /// Queues `bytes` for every member that keeps those columns of `block`.
    pub(super) fn queue_write<'a>(
        &self,
        members: &'a Members,
        batch: &mut Batch<'a>,
        (row, block, column): (&Row, usize, usize),
        bytes: &'a [u8],
    ) {
        let range = row.range(&(column..column + bytes.len()));
        for member in self
            .slot(members, row, block)
            .writers(self.shape.side, range)
        {
            batch.write(member, self.device_offset(member, row, column), bytes);
        }
    }

    /// Writes `blocks` from their windows.
    pub(super) fn write_windows(
        &self,
        members: &Members,
        band: &Band<'_>,
        blocks: Blocks,
        windows: &[Window<'_>],
    ) -> Result<Written> {
        let mut batch = Batch::default();
        for block in blocks.iter() {
            let place = (band.row, block, band.columns.start);
            self.queue_write(
                members,
                &mut batch,
                place,
                windows[block].get(&band.columns),
            );
        }
        members.write(&mut batch)
    }
}
