//! A set of byte offsets, kept as ranges.

use std::collections::BTreeMap;
use std::ops::Range;

/// Ranges that neither overlap nor touch: each start maps to its end.
#[derive(Debug, Default)]
pub(super) struct RangeSet(BTreeMap<u64, u64>);

impl RangeSet {
    pub(super) fn range_count(&self) -> usize {
        self.0.len()
    }

    pub(super) fn insert(&mut self, Range { mut start, mut end }: Range<u64>) {
        if start >= end {
            return;
        }
        while let Some((&other_start, &other_end)) = self.0.range(..=end).next_back()
            && other_end >= start
        {
            self.0.remove(&other_start);
            start = start.min(other_start);
            end = end.max(other_end);
        }
        self.0.insert(start, end);
    }

    pub(super) fn remove(&mut self, range: &Range<u64>) {
        while !range.is_empty()
            && let Some((&start, &end)) = self.0.range(..range.end).next_back()
            && end > range.start
        {
            self.0.remove(&start);
            self.insert(start..range.start);
            self.insert(range.end..end);
        }
    }

    /// The first stretch of `range` that is in the set.
    pub(super) fn first_in(&self, range: &Range<u64>) -> Option<Range<u64>> {
        let before = self.0.range(..range.start).next_back();
        before
            .into_iter()
            .chain(self.0.range(range.start..).next())
            .map(|(&start, &end)| start.max(range.start)..end.min(range.end))
            .find(|common| !common.is_empty())
    }

    pub(super) fn overlaps(&self, range: &Range<u64>) -> bool {
        self.first_in(range).is_some()
    }
}
