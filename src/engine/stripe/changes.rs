//! What is to change in a row.

use smallvec::smallvec;

use super::blocks::{Blocks, Columns, Pages};
use super::plan::WritePlan;
use super::scratch::PerBlock;
use crate::members::{Members, Result};

/// New content for some pages of a row's data blocks.
pub(super) struct Changes<'a> {
    blocks: PerBlock<NewBlock<'a>>,
    /// The data is in the journal already.
    pub logged: bool,
    /// Nothing needs what the row holds now, so the update may be left half done.
    pub replaces_nothing: bool,
    /// Some members may have their share already, so the update must not be put off.
    pub is_begun: bool,
    /// The data comes from the cache, which keeps it and tries again after an error.
    pub is_held: bool,
}

#[derive(Clone, Copy, Default)]
struct NewBlock<'a> {
    pages: Pages,
    /// The column of `bytes[0]`.
    start: usize,
    bytes: &'a [u8],
}

impl<'a> Changes<'a> {
    pub fn new(data_blocks: usize) -> Self {
        Self {
            blocks: smallvec![NewBlock::default(); data_blocks],
            logged: false,
            replaces_nothing: false,
            is_begun: false,
            is_held: false,
        }
    }

    pub fn set(&mut self, block: usize, pages: Pages, start: usize, bytes: &'a [u8]) {
        self.blocks[block] = NewBlock {
            pages,
            start,
            bytes,
        };
    }

    pub fn get(&self, block: usize, columns: &Columns) -> &'a [u8] {
        let NewBlock { start, bytes, .. } = self.blocks[block];
        &bytes[columns.start - start..columns.end - start]
    }

    pub fn pages_of(&self, block: usize) -> Pages {
        self.blocks[block].pages
    }

    pub fn pages(&self) -> Pages {
        self.blocks
            .iter()
            .fold(Pages::default(), |all, block| all | block.pages)
    }

    pub fn dirty_at(&self, column: usize) -> Blocks {
        (0..self.blocks.len())
            .filter(|&block| self.blocks[block].pages.contains(column))
            .collect()
    }

    /// No update begins while an earlier one waits for space.
    pub fn check_space(&self, members: &Members) -> Result<()> {
        if self.is_begun {
            Ok(())
        } else {
            members.write_backlog()
        }
    }

    pub fn edges(&self) -> Pages {
        self.blocks
            .iter()
            .fold(Pages::default(), |all, block| all | block.pages.edges())
    }
}

/// Neighbouring columns in which the same blocks change, and which so share a plan.
pub(super) struct Segment {
    pub columns: Columns,
    pub dirty: Blocks,
    pub plan: WritePlan,
}
