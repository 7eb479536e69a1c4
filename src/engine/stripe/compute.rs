//! The arithmetic of a row: its blocks, put into syndrome order, handed to the kernels.

use smallvec::{SmallVec, smallvec};

use super::blocks::{Blocks, Columns};
use super::plan::{ReadPlan, State};
use super::scratch::{PerBlock, Window};
use super::shape::{Row, Shape};
use crate::parity::{Change, Diagnosis, Parity};

const ACCEPTED: &str = "the blocks of a row have one length, and a width that the kernels take";

/// The same columns of all blocks of a row.
pub(super) struct Band<'a> {
    pub shape: &'a Shape,
    pub row: &'a Row,
    pub columns: Columns,
}

/// What is computed is sent to a member, or to the caller, at once.
fn kernels() -> Parity {
    Parity::new().reused_outputs(true)
}

impl Band<'_> {
    fn syndrome_index(&self, block: usize) -> usize {
        match block.checked_sub(self.shape.data) {
            None => self.row.stripe.syndrome_index(block),
            Some(parity) => self.row.stripe.syndrome_width() + parity,
        }
    }

    fn in_syndrome_order<'b>(
        &self,
        data: impl Iterator<Item = &'b [u8]>,
    ) -> PerBlock<Option<&'b [u8]>> {
        let mut ordered = smallvec![None; self.row.stripe.syndrome_width()];
        for (block, bytes) in data.enumerate() {
            ordered[self.syndrome_index(block)] = Some(bytes);
        }
        ordered
    }

    fn data<'b>(&self, windows: &'b [Window<'_>]) -> PerBlock<Option<&'b [u8]>> {
        self.in_syndrome_order(
            windows[..self.shape.data]
                .iter()
                .map(|w| w.get(&self.columns)),
        )
    }

    /// Computes the blocks that `plan` does not read; `false` if its verification fails.
    pub fn solve(&self, plan: &ReadPlan, windows: &mut [Window<'_>]) -> bool {
        if plan.solve.is_empty() {
            return true;
        }
        let width = self.row.stripe.syndrome_width();
        let mut known: PerBlock<Option<&[u8]>> = smallvec![None; width + 2];
        let mut lost: SmallVec<[(usize, &mut [u8]); 2]> = SmallVec::new();
        for (block, window) in windows.iter_mut().enumerate() {
            let index = self.syndrome_index(block);
            match plan.state(block) {
                State::Empty => {}
                State::Wanted => known[index] = Some(window.get(&self.columns)),
                State::Solved => lost.push((index, window.get_mut(&self.columns))),
            }
        }
        let (data, p, q) = (&known[..width], known[width], known[width + 1]);
        match &mut lost[..] {
            [(index, out)] if *index <= width => kernels().xor_recover(data, p, *index, out),
            lost => kernels().pq_recover(data, p, q, lost),
        }
        .expect(ACCEPTED);
        drop((known, lost));
        !plan.verify || self.is_consistent(windows)
    }

    /// Makes parity from `new` for the dirty blocks, and from the windows for the others.
    pub fn generate<'b>(
        &self,
        new: impl Fn(usize) -> Option<&'b [u8]>,
        windows: &mut [Window<'_>],
    ) {
        let (old, parity) = windows.split_at_mut(self.shape.data);
        let blocks = old.iter().enumerate();
        let data = blocks.map(|(block, old)| new(block).unwrap_or_else(|| old.get(&self.columns)));
        self.generate_from(data, parity);
    }

    pub fn generate_from<'b>(
        &self,
        data: impl Iterator<Item = &'b [u8]>,
        parity: &mut [Window<'_>],
    ) {
        let data = self.in_syndrome_order(data);
        match parity {
            [p, q] => kernels().pq_gen(&data, p.get_mut(&self.columns), q.get_mut(&self.columns)),
            _ => kernels().xor_gen(&data, parity[0].get_mut(&self.columns)),
        }
        .expect(ACCEPTED);
    }

    /// Moves parity from the old content of `dirty`, in the windows, to the `new`.
    pub fn modify<'b>(
        &self,
        dirty: Blocks,
        new: impl Fn(usize) -> &'b [u8],
        windows: &mut [Window<'_>],
    ) {
        let (old, parity) = windows.split_at_mut(self.shape.data);
        let change = |block| {
            Change::new(
                self.syndrome_index(block),
                old[block].get(&self.columns),
                new(block),
            )
        };
        let changes: SmallVec<[Change<'_>; 12]> = dirty.iter().map(change).collect();
        match parity {
            [p, q] => {
                kernels().pq_update(&changes, p.get_mut(&self.columns), q.get_mut(&self.columns))
            }
            _ => kernels().xor_update(&changes, parity[0].get_mut(&self.columns)),
        }
        .expect(ACCEPTED);
    }

    /// Moves `parity`, which is P and then any Q, from one block's `old` content to the `new`.
    pub fn modify_one(&self, block: usize, old: &[u8], new: &[u8], parity: &mut [u8]) {
        let change = [Change::new(self.syndrome_index(block), old, new)];
        match parity.split_at_mut(new.len()) {
            (p, []) => kernels().xor_update(&change, p),
            (p, q) => kernels().pq_update(&change, p, q),
        }
        .expect(ACCEPTED);
    }

    pub fn is_consistent(&self, windows: &[Window<'_>]) -> bool {
        let data = self.data(windows);
        match &windows[self.shape.data..] {
            [p, q] => kernels().pq_check(&data, p.get(&self.columns), q.get(&self.columns)),
            parity => kernels().xor_check(&data, parity[0].get(&self.columns)),
        }
        .expect(ACCEPTED)
    }

    /// The one block that explains every mismatch, which takes both P and Q.
    pub fn culprit(&self, windows: &[Window<'_>]) -> Option<usize> {
        let [p, q] = &windows[self.shape.data..] else {
            return None;
        };
        let (p, q) = (p.get(&self.columns), q.get(&self.columns));
        match kernels()
            .pq_locate(&self.data(windows), p, q)
            .expect(ACCEPTED)
        {
            Diagnosis::Corrupt(index) => {
                (0..self.shape.blocks).find(|&block| self.syndrome_index(block) == index)
            }
            _ => None,
        }
    }
}

/// `out` becomes the xor of `blocks`.
pub(super) fn xor(blocks: &[&[u8]], out: &mut [u8]) {
    kernels().xor_gen(blocks, out).expect(ACCEPTED);
}
