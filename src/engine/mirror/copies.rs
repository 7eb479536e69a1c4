//! One view of where RAID1 and RAID10 keep their copies.

use std::ops::Range;

use crate::layout::Location;
use crate::layout::raid10::Raid10;
use crate::members::Bitmap;

/// How many chunks one search for a changed one looks at.
const SEARCH_LIMIT: usize = 1 << 14;

#[derive(Clone, Copy)]
pub(crate) enum Copies {
    /// Each member holds the whole array.
    Whole {
        members: usize,
        size: u64,
    },
    Chunked(Raid10),
}

impl Copies {
    pub fn size(&self) -> u64 {
        match self {
            Self::Whole { size, .. } => *size,
            Self::Chunked(map) => map.size(),
        }
    }

    pub(super) fn member_size(&self) -> u64 {
        match self {
            Self::Whole { size, .. } => *size,
            Self::Chunked(map) => map.member_size(),
        }
    }

    /// The copies of a byte of the array, always in the same order.
    pub fn of(&self, offset: u64) -> impl Iterator<Item = Location> {
        (0..self.count()).map(move |number| self.nth(number, offset))
    }

    fn count(&self) -> usize {
        match self {
            Self::Whole { members, .. } => *members,
            Self::Chunked(map) => map.copy_count(),
        }
    }

    #[inline]
    fn nth(&self, number: usize, offset: u64) -> Location {
        match self {
            Self::Whole { .. } => Location {
                member: number,
                offset,
            },
            Self::Chunked(map) => map.copy(number, offset),
        }
    }

    /// How many of the first copies are equally good to read from.
    pub(super) fn near(&self) -> usize {
        match self {
            Self::Whole { members, .. } => *members,
            Self::Chunked(map) => map.near(),
        }
    }

    /// Splits a range of the array, or of a member, where its copies stop being contiguous.
    pub(super) fn runs(&self, mut range: Range<u64>) -> impl Iterator<Item = Range<u64>> + use<> {
        let chunk = match self {
            Self::Whole { .. } => 1 << 63,
            Self::Chunked(map) => map.chunk(),
        };
        std::iter::from_fn(move || {
            let run = range.start..range.end.min((range.start | (chunk - 1)) + 1);
            range.start = run.end;
            Some(run).filter(|run| !run.is_empty())
        })
    }

    /// The bytes of the array that a run of a member holds.
    pub(super) fn array_range(&self, slot: usize, run: &Range<u64>) -> Option<Range<u64>> {
        let start = match self {
            Self::Whole { .. } => run.start,
            Self::Chunked(map) => map.array_offset(Location {
                member: slot,
                offset: run.start,
            })?,
        };
        Some(start..start + (run.end - run.start))
    }

    /// May stop short, at an offset that has not changed.
    pub(super) fn next_changed(&self, bitmap: &Bitmap, slot: usize, offset: u64) -> Option<u64> {
        if let Self::Whole { .. } = self {
            return bitmap.next_changed(offset);
        }
        let mut runs = self.runs(offset..self.member_size()).enumerate();
        let found = runs.find(|(count, run)| {
            *count == SEARCH_LIMIT
                || self
                    .array_range(slot, run)
                    .is_some_and(|r| bitmap.has_changed(r))
        });
        found.map(|(_, run)| run.start)
    }
}
