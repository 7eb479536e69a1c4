//! Holds the answer against its own file system.
//!
//! The best geometry need not be the right one: that may be one that is not searched, or a member
//! may be the wrong disk. Then some slots are at fault far more often than damage would explain.

use std::ops::Range;

use super::opening::Proof;
use super::standing::Judged;
use crate::rescue::infer::inventory::{self, Expected, Mark};
use crate::rescue::infer::math::ln;
use crate::rescue::infer::page::{PAGE_BYTES, State};
use crate::rescue::infer::sample::{Pile, Sample};

/// So many rows at the start of a disk may have been overwritten by a later `mdadm --create`.
const METADATA_ROWS: u64 = 64;
/// The logarithm of the odds against faults that fall on some slots by chance.
const UNEVEN: f32 = 5.0;
/// A crash leaves few structures wrong: at most one in so many.
const STRUCTURES_FOR_A_FAULT: usize = 16;
/// Likewise, where the ends of files count too.
const PAGES_FOR_A_FAULT: usize = 8;

#[derive(Clone, Copy, Default)]
struct Count {
    checked: usize,
    failing: usize,
}

impl Count {
    fn add(self, other: Self) -> Self {
        Self {
            checked: self.checked + other.checked,
            failing: self.failing + other.failing,
        }
    }

    fn is_mostly_failing(self, least: usize) -> bool {
        self.failing >= least && self.failing * 2 >= self.checked
    }

    /// Whether this part of `all` has nearly every fault, and not just because it is most of it.
    fn has_the_faults_of(self, all: Self) -> bool {
        let odds = self.failing as f32 * ln(all.checked as f32 / self.checked.max(1) as f32);
        self.failing >= 3 && self.failing * 5 >= all.failing * 4 && odds >= UNEVEN
    }
}

pub struct Verification {
    /// Whether all is as the file system says, so that no further search is needed.
    pub is_borne_out: bool,
    /// Whether the faults show the geometry or a member to be wrong.
    pub is_refuted: bool,
    /// Whether any page is not as it says, on a member that no redundancy vouches for.
    pub has_faults: bool,
    /// Bytes that are not as it says, where no redundancy shows that they were written so.
    pub doubtful: Vec<Range<u64>>,
}

impl Verification {
    pub fn of(pile: &Pile, sample: &Sample, Judged { proof, settled, .. }: &Judged) -> Self {
        let (hypothesis, shape) = (&settled.hypothesis, &settled.hypothesis.shape);
        let own = inventory::take(pile, sample, std::slice::from_ref(hypothesis), |_| true);
        let tally = own.tally(sample, Some(pile), hypothesis);
        let head = sample.rows_in(hypothesis.start..METADATA_ROWS);
        let has_metadata = head
            .iter()
            .flat_map(|it| &it.pages)
            .any(|it| it.state == State::Metadata);
        // A superblock that was erased leaves only zeros, in the first row or the second.
        // A lone disk gets no such excuse, since only its file system shows that it is whole.
        let erased = if shape.slots > 1 { 2 } else { 0 };
        let overwritten = if has_metadata { METADATA_ROWS } else { erased };
        let has_gaps = hypothesis.order.contains(&None);
        let is_checked = |slot: usize| {
            settled.audit.checked > 0 && (shape.copies == 1 || !has_gaps)
                || settled.mirrors[slot].count_ones() > 1
        };
        // A file may well be all zeros, so what is only said to be data is counted apart.
        let (mut firm, mut data) = (
            vec![Count::default(); shape.slots],
            vec![Count::default(); shape.slots],
        );
        let (mut doubtful, mut structures) = (Vec::new(), 0);
        let mut has_wrong_culprit = false;
        let is_excused = |page: u64| {
            let is_listed = |it: &Range<u64>| it.contains(&(page * PAGE_BYTES));
            settled.doubtful.iter().any(is_listed)
                || hypothesis.start + shape.locate(page, 0).1 < overwritten
        };
        for (Mark { page, expected }, fails) in own.check(sample, pile, hypothesis) {
            if is_excused(page) {
                continue;
            }
            let (slot, row) = shape.locate(page, 0);
            let counts = if expected == Expected::Data {
                &mut data
            } else {
                &mut firm
            };
            counts[slot].checked += 1;
            counts[slot].failing += usize::from(fails);
            if !is_checked(slot) && matches!(expected, Expected::Checksum(_) | Expected::Structure)
            {
                structures += 1;
                // The member that was left out as stale may be the one that has this right.
                has_wrong_culprit |= fails && settled.contested.contains(&(hypothesis.start + row));
                doubtful.extend(fails.then(|| page * PAGE_BYTES..(page + 1) * PAGE_BYTES));
            }
        }
        let sum = |counts: &[Count]| counts.iter().copied().fold(Count::default(), Count::add);
        let is_at_fault = |slot: usize| {
            // A wrong member spoils those that are computed from it.
            let spoilt =
                (0..shape.slots).filter(|&it| it == slot || hypothesis.order[it].is_none());
            let spoilt = spoilt.map(|it| firm[it]).fold(Count::default(), Count::add);
            let is_blank =
                data[slot].is_mostly_failing(12) && data[slot].has_the_faults_of(sum(&data));
            firm[slot].is_mostly_failing(if is_checked(slot) { 3 } else { 1 })
                || !is_checked(slot) && (is_blank || spoilt.has_the_faults_of(sum(&firm)))
        };
        // A structure that is not there hides all below it, and parity holds in any order.
        let garbled = own.garbled.iter().filter(|&&it| !is_excused(it)).count();
        let is_unopened = shape.slots > 1 && garbled * STRUCTURES_FOR_A_FAULT > sum(&firm).checked;
        // A chunk size that is nearly right spreads its faults over every slot.
        let unchecked = (0..shape.slots).filter(|&it| !is_checked(it));
        let unchecked = sum(&unchecked.map(|it| firm[it]).collect::<Vec<_>>());
        let is_refuted = (0..shape.slots).any(is_at_fault)
            || unchecked.failing >= 3 && unchecked.failing * PAGES_FOR_A_FAULT > unchecked.checked
            || is_unopened
            || has_wrong_culprit
            // The header was on a disk that has since been left out as stale.
            || matches!(proof, Proof::Header(..)) && own.marks.is_empty()
            || doubtful.len() * STRUCTURES_FOR_A_FAULT > structures
            || !tally.is_sound() && sum(&firm).failing >= 3;
        Self {
            is_borne_out: own.lost == 0 && !tally.is_contradicted && !is_refuted,
            is_refuted,
            has_faults: unchecked.failing > 0,
            doubtful,
        }
    }
}
