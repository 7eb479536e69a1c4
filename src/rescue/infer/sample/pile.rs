//! The disks that may be members.

use std::cell::RefCell;
use std::collections::HashMap;

use crate::device::Device;
use crate::rescue::infer::page::{PAGE, PAGE_BYTES, Page};
use crate::rescue::volume::Volume;

/// The pages that are read of each disk beside the sample: 96 MiB.
const MAX_SINGLES: usize = 24_576;
const MAX_RECENT: usize = 4096;

type Recent = HashMap<(usize, u64), Option<Box<Page>>>;

pub struct Pile {
    pub disks: Vec<Volume>,
    /// Where row 0 is, for a data offset that is no whole number of pages.
    pub skew: u64,
    /// The rows of each disk.
    pub heights: Vec<u64>,
    /// The single pages that were read lately, and how many of each disk in all.
    singles: RefCell<(Recent, Vec<usize>)>,
}

impl Pile {
    pub fn new(disks: Vec<Volume>, skew: u64) -> Self {
        let size = |disk: &Volume| disk.size().unwrap_or(0).min(1 << 56);
        let heights = disks
            .iter()
            .map(|it| size(it).saturating_sub(skew) / PAGE_BYTES);
        Self {
            heights: heights.collect(),
            singles: RefCell::new((Recent::new(), vec![0; disks.len()])),
            disks,
            skew,
        }
    }

    pub fn offset(&self, row: u64) -> u64 {
        self.skew + row * PAGE_BYTES
    }

    /// Whether all of `pages` could be read, from `row` on.
    pub fn read(&self, column: usize, row: u64, pages: &mut [u8]) -> bool {
        row + (pages.len() / PAGE) as u64 <= self.heights[column]
            && self.disks[column].read_at(pages, self.offset(row)).is_ok()
    }

    /// `None` if it cannot be read, or this disk's allowance of single pages is spent.
    pub fn page(&self, column: usize, row: u64) -> Option<Box<Page>> {
        let (recent, counts) = &mut *self.singles.borrow_mut();
        if recent.len() >= MAX_RECENT {
            recent.clear();
        }
        let read = || {
            let mut page = Box::new([0; PAGE]);
            counts[column] += 1;
            (counts[column] <= MAX_SINGLES && self.read(column, row, &mut page[..])).then_some(page)
        };
        recent.entry((column, row)).or_insert_with(read).clone()
    }

    /// Whether pages may be read that can be done without. A third is kept for those that cannot.
    pub fn has_room(&self) -> bool {
        self.singles
            .borrow()
            .1
            .iter()
            .all(|&it| it < MAX_SINGLES / 3 * 2)
    }

    /// Whether some page was withheld, so that what rests on single pages may be incomplete.
    pub fn is_spent(&self) -> bool {
        self.singles.borrow().1.iter().any(|&it| it > MAX_SINGLES)
    }

    /// The first row from `row` on that is not known to lie in a hole.
    pub fn hole_end(&self, column: usize, row: u64) -> u64 {
        let end = self.disks[column].zeros_until(self.offset(row));
        end.saturating_sub(self.skew) / PAGE_BYTES
    }
}
