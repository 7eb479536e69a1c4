//! Checks the redundancy that a hypothesis has left, in every row of the sample.

use std::collections::BTreeSet;

use crate::layout::Stripe;
use crate::rescue::infer::page::{double, scatter};
use crate::rescue::infer::sample::{Columns, Row, Sample, columns_of};
use crate::rescue::infer::shape::Hypothesis;
use crate::rescue::infer::view;

#[derive(Clone, Debug, Default)]
pub struct Audit {
    /// The rows with content that could be checked.
    pub checked: usize,
    /// Those that fail, each with the slots that may be to blame.
    pub mismatches: Vec<(u64, Columns)>,
}

const ANY: Columns = Columns::MAX;

fn times_generator(digest: u32, exponent: usize) -> u32 {
    (0..exponent).fold(digest, |digest, _| double(digest))
}

/// `None` if the row cannot be checked, and else the slots that may be wrong.
fn check_parity(
    hypothesis: &Hypothesis,
    stripe: Stripe,
    digest: &dyn Fn(usize) -> Option<u32>,
) -> Option<Columns> {
    let shape = &hypothesis.shape;
    let data = || {
        (0..shape.slots - shape.level.parity_count())
            .map(|it| (stripe.data_member(it), stripe.syndrome_index(it)))
    };
    let [mut p, mut q] = [stripe.p_member(), stripe.q_member()].map(|slot| digest(slot?));
    let mut lost = None;
    for (slot, position) in data() {
        match digest(slot) {
            Some(digest) => {
                p = p.map(|sum| sum ^ digest);
                q = q.map(|sum| sum ^ times_generator(digest, position));
            }
            None if lost.is_some() => return None,
            None => lost = Some(position),
        }
    }
    let bit = |slot: Option<usize>| slot.map_or(ANY, |it| 1 << it);
    Some(match (p, q, lost) {
        (Some(p), Some(q), Some(position)) if times_generator(p, position) == q => 0,
        (Some(_), Some(_), Some(_)) => ANY,
        (_, _, Some(_)) | (None, None, _) => return None,
        (None | Some(0), None | Some(0), None) => 0,
        (Some(_), Some(0), None) => bit(stripe.p_member()),
        (Some(0), Some(_), None) => bit(stripe.q_member()),
        (Some(p), Some(q), None) => bit(data()
            .find(|it| times_generator(p, it.1) == q)
            .map(|it| it.0)),
        _ => ANY,
    })
}

fn check_copies(
    hypothesis: &Hypothesis,
    stripe: u64,
    digest: &dyn Fn(usize) -> Option<u32>,
) -> Option<Columns> {
    let chunk = |slot| hypothesis.shape.chunk_at(slot, stripe);
    let pairs = (1..hypothesis.shape.slots).filter(|&slot| chunk(slot - 1) == chunk(slot));
    let compare =
        |slot: usize| Some(u64::from(digest(slot - 1)? != digest(slot)?) * (3 << (slot - 1)));
    pairs.filter_map(compare).reduce(|a, b| a | b)
}

/// A sum that is the same for hypotheses that make the same bytes of `rows`. `None` if some of
/// those bytes cannot be had from the digests.
pub fn fingerprint(hypothesis: &Hypothesis, rows: &[Row]) -> Option<u64> {
    let Hypothesis {
        shape,
        start,
        order,
        ..
    } = hypothesis;
    let (members, mut sum) = (hypothesis.members(), 0u64);
    for row in rows.iter().filter(|it| it.filled & members != 0) {
        let page_of = |slot| Some((slot, shape.page_at(slot, row.number - start)?));
        for (slot, page) in (0..shape.slots).filter_map(page_of) {
            let mut copies = (0..shape.copies).map(|copy| shape.locate(page, copy).0);
            if (shape.copies == 1 || copies.find(|&it| order[it].is_some()) == Some(slot))
                && let digest @ 1.. = view::digest(hypothesis, row, slot)?
            {
                sum = sum.wrapping_add(scatter(scatter(page) ^ u64::from(digest) << 32));
            }
        }
    }
    Some(sum)
}

/// How many pages of content the array of a hypothesis has in `rows`. Equal pages of one row count
/// once, but each that is computed counts.
pub fn content<'a>(hypothesis: &Hypothesis, rows: impl Iterator<Item = &'a Row>) -> Option<usize> {
    let Hypothesis {
        shape,
        start,
        order,
        ..
    } = hypothesis;
    let (mut count, mut seen) = (0, Vec::new());
    for row in rows {
        seen.clear();
        for slot in (0..shape.slots).filter(|&it| shape.page_at(it, row.number - start).is_some()) {
            if (order[slot].is_some() || shape.copies == 1)
                && let digest @ 1.. = view::digest(hypothesis, row, slot)?
                && (order[slot].is_none() || !seen.contains(&digest))
            {
                count += 1;
                seen.extend(order[slot].map(|_| digest));
            }
        }
    }
    Some(count)
}

impl Audit {
    pub fn of<'a>(hypothesis: &Hypothesis, rows: impl IntoIterator<Item = &'a Row>) -> Self {
        let Hypothesis {
            shape,
            start,
            order,
            ..
        } = hypothesis;
        let members = hypothesis.members();
        let gaps = order.len() - members.count_ones() as usize;
        let mut audit = Self::default();
        if shape.copies == 1 && gaps >= shape.level.parity_count() {
            return audit;
        }
        for row in rows.into_iter().filter(|it| it.filled & members != 0) {
            let page = |slot: usize| {
                order[slot]
                    .map(|it| row.pages[it])
                    .filter(|it| it.is_known())
            };
            let digest = |slot| page(slot).map(|it| it.digest);
            let number = (row.number - start) / shape.chunk;
            let blame = match shape.stripe(number) {
                Some(stripe) => check_parity(hypothesis, stripe, &digest),
                None => check_copies(hypothesis, number, &digest),
            };
            audit.checked += usize::from(blame.is_some());
            audit
                .mismatches
                .extend(blame.filter(|&it| it != 0).map(|it| (row.number, it)));
        }
        audit
    }

    /// As [`of`](Self::of), and with those copies of a RAID10 that are no neighbours in one row.
    /// No copy lies in the row `end` or later.
    pub fn thorough(sample: &Sample, hypothesis: &Hypothesis, rows: &[Row], end: u64) -> Self {
        let (
            mut audit,
            Hypothesis {
                shape,
                start,
                order,
                ..
            },
        ) = (Self::of(hypothesis, rows), hypothesis);
        let digest = |(slot, number): (usize, u64)| match sample.row(number) {
            Some(row) => Some(row.pages[order[slot]?])
                .filter(|it| it.is_known())
                .map(|it| it.digest),
            None => sample.is_blank(number).then_some(0),
        };
        let places = rows.iter().filter(|_| shape.copies > 1).flat_map(|row| {
            let slots = columns_of(row.filled).filter_map(|it| hypothesis.slot_of(it));
            slots.filter_map(|slot| shape.page_at(slot, row.number - start))
        });
        for page in places.collect::<BTreeSet<_>>() {
            let copies = (0..shape.copies).map(|copy| shape.locate(page, copy));
            let copies = copies.map(|(slot, row)| (slot, start + row));
            let copies: Vec<_> = copies
                .filter(|it| order[it.0].is_some() && it.1 < end)
                .collect();
            for (&a, &b) in copies.iter().zip(copies.iter().skip(1)) {
                if (a.0 + 1, a.1) != b
                    && let Some((first, second)) = digest(a).zip(digest(b))
                {
                    audit.checked += 1;
                    audit
                        .mismatches
                        .extend((first != second).then_some((a.1, 1 << a.0 | 1 << b.0)));
                }
            }
        }
        audit.mismatches.sort_unstable();
        audit
    }

    /// Whether a slot may be the cause of nearly every mismatch.
    pub fn may_blame(&self, slot: usize) -> bool {
        let own = self.mismatches.iter().filter(|it| it.1 >> slot & 1 == 1);
        own.count() * 50 >= self.mismatches.len() * 49
    }

    /// The one slot that the redundancy itself blames.
    pub fn culprit(&self, slots: usize) -> Option<usize> {
        let mut blamed = (0..slots).filter(|&slot| self.may_blame(slot));
        blamed.next().filter(|_| blamed.next().is_none())
    }
}
