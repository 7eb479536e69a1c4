//! What the pages of a row say of each other: which cannot be parity, and which are copies.

use std::collections::BTreeMap;

use super::weights::Weights;
use crate::rescue::infer::math::ln;
use crate::rescue::infer::page::{Summary, scatter};
use crate::rescue::infer::sample::{Columns, Row, Sample, columns_of};
use crate::rescue::infer::shape::Shape;

const MAX_STRIPES: usize = 400;
const ROWS_IN_A_STRIPE: usize = 8;
/// How often parity looks plain all the same, because equal data cancels in it.
const CANCELS: f32 = 0.06;
/// For parity that is all zeros, in a stripe that is not.
const BLANK: f32 = -10.0;
const ALWAYS_PARITY: f32 = 6.0;
const COPY_WEIGHT: f32 = 4.0;

/// Some rows of some stripes.
pub struct Stripes<'a>(Vec<(u64, Vec<&'a Row>)>);

/// For each stripe and column, the logarithm of the odds that it holds P, and Q.
pub struct ParityOdds(Vec<(u64, [Vec<f32>; 2])>);

/// For each class of stripe and pair of columns, how often they are equal, less how often not.
pub struct Equalities(Vec<BTreeMap<(usize, usize), f32>>);

/// The odds of each column, where those of `plain` are ruled out.
fn odds(set: Columns, plain: Columns) -> Vec<f32> {
    let (all, left) = (set.count_ones() as f32, (set & !plain).count_ones() as f32);
    let of = |column: usize| match plain >> column & 1 {
        _ if left == 0.0 => 0.0,
        1 => ln(CANCELS),
        _ => ln(CANCELS + (1.0 - CANCELS) * all / left),
    };
    (0..64 - set.leading_zeros() as usize).map(of).collect()
}

impl<'a> Stripes<'a> {
    pub fn new(sample: &'a Sample, start: u64, chunk: u64) -> Self {
        let number = |row: &Row| (row.number - start) / chunk;
        let disks = (1 << sample.disks) - 1;
        let mut all: Vec<_> = sample
            .rows_from(start)
            .chunk_by(|a, b| number(a) == number(b))
            .collect();
        // Where one disk alone has content, it may be foreign, and there is little to learn.
        let is_lone = |rows: &[Row]| rows.iter().all(|it| (it.filled & disks).count_ones() < 2);
        all.sort_by_cached_key(|rows| (is_lone(rows), scatter(start + number(&rows[0]) * chunk)));
        let some = all.into_iter().take(MAX_STRIPES).map(|rows| {
            let spread = rows.iter().step_by(rows.len().div_ceil(ROWS_IN_A_STRIPE));
            (number(&rows[0]), spread.collect())
        });
        Self(some.collect())
    }

    /// Parity is at least as disorderly as each page that it is the sum of. Only Q may outdo P.
    /// Where all other data is blank, P is a copy of the one page that is not.
    /// The column `sum` looks like parity on any disks at all, so that earns it nothing.
    pub fn parity_odds(&self, set: Columns, has_q: bool, sum: usize) -> ParityOdds {
        let of_stripe = |(number, rows): &(u64, Vec<&Row>)| {
            let mut counts = [[0; 64]; 2];
            let (disks, mut copies, mut blank) = (set & !(1 << sum), 0, set);
            for row in rows {
                let is_copy = |&column: &usize| {
                    let mut others = columns_of(disks & !(1 << column));
                    row.pages[column].variety > 4
                        && others.any(|it| row.pages[it].digest == row.pages[column].digest)
                };
                copies |= columns_of(disks & row.filled)
                    .filter(is_copy)
                    .map(|it| 1 << it)
                    .sum::<Columns>();
                blank &= row.known & !row.filled;
                let mut wildest = [Summary::BLANK; 2];
                for page in columns_of(set & row.filled).map(|it| row.pages[it]) {
                    if page.variety > wildest[0].variety {
                        wildest = [page, wildest[0]];
                    } else if page.variety > wildest[1].variety {
                        wildest[1] = page;
                    }
                }
                for column in columns_of(set & row.known) {
                    let is_plainer = |other| usize::from(row.pages[column].is_plainer_than(other));
                    counts[0][column] += is_plainer(wildest[usize::from(has_q)]);
                    counts[1][column] += is_plainer(wildest[0]);
                }
            }
            let plain = |counts: [usize; 64]| -> Columns {
                let columns = columns_of(set).filter(|&it| counts[it] * 4 > rows.len());
                columns.map(|it| 1 << it).sum()
            };
            let mut odds = counts.map(|counts| odds(set, plain(counts)));
            odds[0]
                .iter_mut()
                .skip(sum)
                .for_each(|it| *it = it.min(0.0));
            columns_of(copies).for_each(|it| odds[0][it] += COPY_WEIGHT);
            // Pages of one repeated value may well cancel.
            let is_varied = |row: &&Row| columns_of(disks).any(|it| row.pages[it].variety > 8);
            if rows.iter().any(is_varied) {
                columns_of(blank).for_each(|it| odds.iter_mut().for_each(|odds| odds[it] += BLANK));
            }
            (*number, odds)
        };
        ParityOdds(self.0.iter().map(of_stripe).collect())
    }

    /// For a RAID10 whose pattern repeats after `period` stripes.
    pub fn equalities(&self, pool: Columns, period: usize) -> Equalities {
        let mut sums = vec![BTreeMap::new(); period];
        for (number, rows) in &self.0 {
            let sums = &mut sums[(number % period as u64) as usize];
            for (a, b) in
                columns_of(pool).flat_map(|a| columns_of(pool % (1u64 << a)).map(move |b| (a, b)))
            {
                let pair = 1 << a | 1 << b;
                let telling = rows
                    .iter()
                    .filter(|it| it.filled & pair != 0 && it.known & pair == pair);
                let mut equal = telling
                    .map(|it| it.pages[a].digest == it.pages[b].digest)
                    .peekable();
                if equal.peek().is_some() {
                    let weight = if equal.all(|it| it) {
                        COPY_WEIGHT
                    } else {
                        -COPY_WEIGHT
                    };
                    *sums.entry((a, b)).or_default() += weight;
                }
            }
        }
        Equalities(sums)
    }
}

impl Equalities {
    pub fn bound(&self) -> f32 {
        self.0
            .iter()
            .flat_map(BTreeMap::values)
            .map(|it| it.max(0.0))
            .sum()
    }

    /// Neighbouring slots that hold the same chunk must be equal.
    pub fn weigh(&self, shape: &Shape, weights: &mut Weights) {
        for (class, sums) in (0..).zip(&self.0) {
            let chunk = |slot| shape.chunk_at(slot, class);
            for slot in (1..shape.slots).filter(|&it| chunk(it - 1) == chunk(it)) {
                for (&(a, b), &sum) in sums {
                    weights.add_pair((a, slot - 1), (b, slot), sum);
                    weights.add_pair((b, slot - 1), (a, slot), sum);
                }
            }
        }
    }
}

impl ParityOdds {
    /// For each class of stripe, the sums for P and for Q.
    /// A disk that always looks like parity may simply be another's, so that earns it little.
    fn totals(&self, period: usize) -> Vec<[[f32; 64]; 2]> {
        let mut totals = vec![[[0.0; 64]; 2]; period];
        for (number, odds) in &self.0 {
            let sums = &mut totals[(number % period as u64) as usize];
            for (sums, odds) in sums.iter_mut().zip(odds) {
                sums.iter_mut()
                    .zip(odds)
                    .for_each(|(sum, odds)| *sum += odds);
            }
        }
        for (kind, column) in (0..2).flat_map(|kind| (0..64).map(move |it| (kind, it))) {
            let sum: f32 = totals.iter().map(|it| it[kind][column]).sum();
            let excess = (sum - ALWAYS_PARITY).max(0.0) / period as f32;
            totals.iter_mut().for_each(|it| it[kind][column] -= excess);
        }
        totals
    }

    pub fn bound(&self, shape: &Shape) -> f32 {
        let totals = self.totals(shape.period());
        let kinds = totals
            .iter()
            .flat_map(|it| &it[..shape.level.parity_count()]);
        kinds
            .map(|sums| sums.iter().copied().fold(0.0, f32::max))
            .sum()
    }

    pub fn weigh(&self, shape: &Shape, set: Columns, weights: &mut Weights) {
        for (class, sums) in (0..).zip(self.totals(shape.period())) {
            let slots = shape.stripe(class).map(|it| [it.p_member(), it.q_member()]);
            for (slot, sums) in slots.into_iter().flatten().flatten().zip(sums) {
                columns_of(set).for_each(|it| weights.add_single(it, slot, sums[it]));
            }
        }
    }
}
