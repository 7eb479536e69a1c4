//! RAID4, 5 and 6: each sector from the best of the blocks beside it.
//!
//! A *row* is the same columns of every chunk of one stripe: data blocks in order, then P and Q.

use std::ops::Range;

use smallvec::SmallVec;

use super::bands::Bands;
use super::sectors::{Grade, SECTOR, Sectors};
use super::source::{Blank, Reading, Shared, Source};
use crate::device::{RangeSet, pieces};
use crate::layout::{Geometry, Stripe};
use crate::members::PAGE;
use crate::parity::{Diagnosis, Parity};

/// The widest row, which bounds the scratch space and keeps it in the cache.
const MAX_COLUMNS: u64 = 128 << 10;

type List<T> = SmallVec<[T; 16]>;

pub(crate) struct ParityArray {
    pub geometry: Geometry,
    pub slots: Vec<Shared>,
    /// Of what fills each slot.
    pub names: Vec<String>,
    /// Where on the members a crash, or a resync that never ended, leaves parity in doubt.
    pub unsynced: RangeSet,
}

impl Source for ParityArray {
    fn read(&self, mut into: Sectors<'_>, offset: u64, reading: &mut Reading) {
        let (chunk, stripe) = (self.geometry.chunk(), self.geometry.stripe_data_len());
        let range = into.range_at(offset);
        let ends = [range.start, range.end - 1].map(|at| at / stripe * chunk);
        let mut bands = Bands::new(&self.slots, chunk, ends, into.len(), reading);
        for part in pieces(range, stripe) {
            self.read_in_stripe(into.part_at(&part, offset), part.start, &mut bands, reading);
        }
        bands.finish(reading);
    }

    fn blank(&self, range: Range<u64>) -> Blank {
        let (chunk, stripe) = (self.geometry.chunk(), self.geometry.stripe_data_len());
        let rows = range.start / stripe * chunk..range.end.div_ceil(stripe) * chunk;
        let needed = match self.unsynced.overlaps(&rows) {
            true => self.geometry.members(),
            false => self.geometry.data_members(),
        };
        let slots = self.slots.iter();
        Blank::of_members(slots.map(|slot| slot.blank(rows.clone())), needed)
    }

    fn boundary(&self, offset: u64) -> u64 {
        offset.next_multiple_of(self.geometry.stripe_data_len())
    }
}

impl ParityArray {
    /// Cuts the request into rows, of whose blocks it wants each wholly or not at all.
    fn read_in_stripe(
        &self,
        mut into: Sectors<'_>,
        offset: u64,
        bands: &mut Bands<'_>,
        reading: &mut Reading,
    ) {
        let (chunk, stripe) = (self.geometry.chunk(), self.geometry.stripe_data_len());
        let (number, span) = (offset / stripe, into.range_at(offset % stripe));
        let mut cuts = [0, span.start % chunk, span.end % chunk, chunk];
        cuts.sort_unstable();
        let stretches = cuts.windows(2).map(|pair| pair[0]..pair[1]);
        for columns in stretches.flat_map(|stretch| pieces(stretch, MAX_COLUMNS)) {
            let first = span.start.saturating_sub(columns.start).div_ceil(chunk);
            let start = first * chunk + columns.start;
            if start >= span.end {
                continue;
            }
            let width = (columns.end - columns.start) as usize;
            let from_first = into.part_at(&(start..span.end), span.start);
            let wanted = from_first
                .chunks(chunk as usize)
                .map(|it| it.narrow(0..width));
            let row = Row {
                array: self,
                stripe: self.geometry.stripe(number),
                offset: number * chunk + columns.start,
            };
            row.read(first as usize, wanted.collect(), bands, reading);
        }
    }
}

struct Row<'a> {
    array: &'a ParityArray,
    stripe: Stripe,
    /// Of its first column, on each member.
    offset: u64,
}

/// The blocks of a row as the kernels take them.
struct Operands<'a> {
    data: List<Option<&'a [u8]>>,
    parity: [Option<&'a [u8]>; 2],
    lost: SmallVec<[(usize, &'a mut [u8]); 2]>,
}

impl Row<'_> {
    fn data_count(&self) -> usize {
        self.array.geometry.data_members()
    }

    fn slot(&self, block: usize) -> usize {
        let member = match block.checked_sub(self.data_count()) {
            None => Some(self.stripe.data_member(block)),
            Some(0) => self.stripe.p_member(),
            Some(_) => self.stripe.q_member(),
        };
        member.unwrap_or_default()
    }

    /// A block's index for the kernels.
    fn operand(&self, block: usize) -> usize {
        match block.checked_sub(self.data_count()) {
            None => self.stripe.syndrome_index(block),
            Some(parity) => self.stripe.syndrome_width() + parity,
        }
    }

    /// Fills the `wanted` data blocks, which start with block `first`. The other members are read
    /// only where these are not sound, or are to be verified.
    fn read(
        &self,
        first: usize,
        mut wanted: List<Sectors<'_>>,
        bands: &mut Bands<'_>,
        reading: &mut Reading,
    ) {
        for (block, into) in (first..).zip(&mut wanted) {
            bands.read(self.slot(block), into.all(), self.offset, reading);
        }
        let unsound = wanted.iter().filter_map(Sectors::unsound);
        let columns = match reading.verify {
            true => Some(0..wanted[0].len()),
            false => unsound.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end)),
        };
        let Some(columns) = columns else { return };
        let (count, offset) = (self.array.slots.len(), self.offset + columns.start as u64);
        let (width, given) = (columns.len(), first..first + wanted.len());
        reading.with_scratch((count - given.len()) * width, |scratch, reading| {
            let others = (0..count).filter(|block| !given.contains(block));
            let mut blocks: List<_> = scratch.chunks(width).collect();
            for (block, into) in others.zip(&mut blocks) {
                bands.read(self.slot(block), into.all(), offset, reading);
            }
            blocks.insert_many(first, wanted.iter_mut().map(|it| it.part(columns.clone())));
            let mut start = 0;
            while start < width {
                let run = start..start + same_grades(&blocks, start);
                let mut parts: List<_> = blocks.iter_mut().map(|it| it.part(run.clone())).collect();
                self.improve(&mut parts, offset + start as u64, reading);
                start = run.end;
            }
        });
    }

    /// Computes the worst blocks from the best. Each block has one grade throughout.
    fn improve(&self, blocks: &mut [Sectors<'_>], offset: u64, reading: &mut Reading) {
        let rank = |block: usize| blocks[block].grades[0].rank();
        let mut order: List<_> = (0..blocks.len()).collect();
        order.sort_by_key(|&block| rank(block));
        let (best, rest) = order.split_at(self.data_count());
        let mut grade = best
            .iter()
            .map(|&it| rank(it))
            .fold(Grade::GOOD, Grade::max);
        let mut lost: List<_> = rest.into();
        lost.retain(|block| !rank(*block).is_sound());
        if grade == Grade::LOST || self.solve(blocks, &lost).is_none() {
            return;
        }
        let is_in_doubt = self.array.unsynced.overlaps(&blocks[0].range_at(offset));
        if is_in_doubt && !lost.is_empty() {
            reading.blame(|| "the array is not in sync, so its parity may be wrong".to_owned());
            grade = grade.max(Grade::AT_RISK);
        }
        lost.iter().for_each(|&it| blocks[it].grades.fill(grade));
        let can_check = lost.len() < rest.len();
        if !can_check || !(reading.verify || is_in_doubt) {
            return;
        }
        if self.is_consistent(blocks) {
            return confirm(blocks);
        }
        // A write that a crash cut off looks like damage, and "correcting" would undo it.
        let may_correct = rest.len() == 2 && lost.is_empty() && !is_in_doubt;
        let width = blocks[0].len();
        for page in (0..width).step_by(PAGE).map(|at| at..width.min(at + PAGE)) {
            let mut parts: List<_> = blocks.iter_mut().map(|it| it.part(page.clone())).collect();
            if self.is_consistent(&mut parts) {
                confirm(&mut parts);
            } else if reading.verify && !(may_correct && self.correct(&mut parts, reading)) {
                parts.iter_mut().for_each(|it| it.worsen(Grade::MISMATCH));
            }
        }
    }

    fn operands<'b>(&self, blocks: &'b mut [Sectors<'_>], lost: &[usize]) -> Operands<'b> {
        let mut operands = Operands {
            data: List::from_elem(None, self.stripe.syndrome_width()),
            parity: [None; 2],
            lost: SmallVec::new(),
        };
        for (block, Sectors { bytes, .. }) in blocks.iter_mut().enumerate() {
            match block.checked_sub(self.data_count()) {
                _ if lost.contains(&block) => operands.lost.push((self.operand(block), bytes)),
                None => operands.data[self.operand(block)] = Some(bytes),
                Some(parity) => operands.parity[parity] = Some(bytes),
            }
        }
        operands
    }

    /// Computes the `lost` blocks from the others.
    fn solve(&self, blocks: &mut [Sectors<'_>], lost: &[usize]) -> Option<()> {
        let mut it = self.operands(blocks, lost);
        let ([p, q], kernels) = (it.parity, Parity::new());
        match (&mut it.lost[..], self.stripe.q_member()) {
            ([], _) => Some(()),
            ([(index, out)], None) => kernels.xor_recover(&it.data, p, *index, out).ok(),
            (lost, _) => kernels.pq_recover(&it.data, p, q, lost).ok(),
        }
    }

    fn is_consistent(&self, blocks: &mut [Sectors<'_>]) -> bool {
        let Operands { data, parity, .. } = self.operands(blocks, &[]);
        match parity {
            [Some(p), Some(q)] => Parity::new().pq_check(&data, p, q) == Ok(true),
            [Some(p), None] => Parity::new().xor_check(&data, p) == Ok(true),
            _ => false,
        }
    }

    /// Mends the one block that explains a mismatch of P and Q, if one does.
    fn correct(&self, blocks: &mut [Sectors<'_>], reading: &mut Reading) -> bool {
        let diagnosis = {
            let Operands { data, parity, .. } = self.operands(blocks, &[]);
            let both = parity[0].zip(parity[1]);
            both.and_then(|(p, q)| Parity::new().pq_locate(&data, p, q).ok())
        };
        let is_blamed = |&block: &usize| diagnosis == Some(Diagnosis::Corrupt(self.operand(block)));
        let culprit = (0..blocks.len()).find(is_blamed);
        let Some(culprit) = culprit.filter(|&it| self.solve(blocks, &[it]).is_some()) else {
            return false;
        };
        confirm(blocks);
        blocks[culprit].grades.fill(Grade::CORRECTED);
        let name = self.array.names[self.slot(culprit)].clone();
        *reading.wrong_members.entry(name).or_default() += blocks[culprit].len() as u64;
        true
    }
}

/// For how many bytes from `start` on no block's grade changes.
fn same_grades(blocks: &[Sectors<'_>], start: usize) -> usize {
    let run = |most: usize, block: &Sectors<'_>| {
        let grades = &block.grades[start / SECTOR..];
        let same = grades.iter().take(most).take_while(|it| **it == grades[0]);
        same.count()
    };
    blocks.iter().fold(usize::MAX, run) * SECTOR
}

fn confirm(blocks: &mut [Sectors<'_>]) {
    for block in blocks
        .iter_mut()
        .filter(|it| it.grades[0] != Grade::CORRECTED)
    {
        block.grades.fill(Grade::VERIFIED);
    }
}
