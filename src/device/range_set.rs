//! A set of byte offsets, kept as ranges.

use std::collections::BTreeMap;
use std::ops::Range;

/// Ranges that neither overlap nor touch: each start maps to its end.
#[derive(Debug, Default)]
pub(crate) struct RangeSet(BTreeMap<u64, u64>);

impl RangeSet {
    pub(crate) fn range_count(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn insert(&mut self, Range { mut start, mut end }: Range<u64>) {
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

    pub(crate) fn remove(&mut self, range: &Range<u64>) {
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
    pub(crate) fn first_in(&self, range: &Range<u64>) -> Option<Range<u64>> {
        let before = self.0.range(..range.start).next_back();
        before
            .into_iter()
            .chain(self.0.range(range.start..).next())
            .map(|(&start, &end)| start.max(range.start)..end.min(range.end))
            .find(|common| !common.is_empty())
    }

    pub(crate) fn overlaps(&self, range: &Range<u64>) -> bool {
        self.first_in(range).is_some()
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn agrees_with_a_flag_per_byte() {
        for seed in 0..50 {
            let mut rng = StdRng::seed_from_u64(seed);
            let (mut set, mut flags) = (RangeSet::default(), [false; 64]);
            for _ in 0..200 {
                let start = rng.random_range(0..52);
                let range = start..start + rng.random_range(0..12);
                let is_set = |at: &u64| flags[*at as usize];
                let first = range
                    .clone()
                    .skip_while(|at| !is_set(at))
                    .take_while(is_set);
                let found = set.first_in(&range).unwrap_or(0..0);
                assert!(found.eq(first), "seed {seed}");

                let insert = rng.random();
                flags[range.start as usize..range.end as usize].fill(insert);
                if insert {
                    set.insert(range);
                } else {
                    set.remove(&range);
                }
            }
        }
    }
}
