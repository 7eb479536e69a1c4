//! Which chunk continues which.
//!
//! A chunk ends at a border, and the next one starts either a chunk earlier on another disk, or
//! at that border. Its tail is compared with all those heads, and each is given the logarithm of
//! how much likelier it is than the average. So where all look alike, none gains anything.

use super::weights::Weights;
use crate::rescue::infer::math::{exp, ln};
use crate::rescue::infer::page::{Edge, scatter};
use crate::rescue::infer::sample::{Border, Columns, Sample, columns_of};
use crate::rescue::infer::shape::{Hypothesis, Shape};

/// How often a true seam looks like none, because a file ends there.
const BREAKS: f32 = 0.12;
/// The tails that are compared for each chunk size.
const MAX_TAILS: usize = 8000;
/// With fewer borders, none can be spared for the confirmation.
const LEAST_TO_SHARE: usize = 120;

/// Which borders to use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Share {
    /// A few, to rule a chunk size out.
    Glance,
    Search,
    /// Some that the search has not seen.
    Confirmation,
}

/// A table with a cell for each tail and head. The heads of the next stripe come second.
type Cells = Vec<f32>;

pub struct Seams {
    chunk: u64,
    width: usize,
    /// By the row at which the chunks end.
    odds: Vec<(u64, Cells)>,
}

/// The sums over the stripes that are alike under a layout of some period.
pub struct Totals {
    width: usize,
    pub borders: usize,
    sums: Vec<Cells>,
    squares: Vec<Cells>,
    /// How many of the seams said anything.
    counts: Vec<Cells>,
}

fn cell(width: usize, from: usize, to: usize, is_next_stripe: bool) -> usize {
    (from * 2 + usize::from(is_next_stripe)) * width + to
}

fn compare(end: &Border, heads: [&[Edge]; 2], pool: Columns) -> Cells {
    let width = end.tails.len();
    let mut cells = vec![0.0; 2 * width * width];
    let mut targets = Vec::new();
    for (heads, is_next) in heads.into_iter().zip([false, true]) {
        let known = columns_of(pool).filter(|&to| heads[to].is_known());
        targets.extend(known.map(|to| (to, is_next, &heads[to])));
    }
    let mut fits = Vec::new();
    // Anything may follow zeros.
    for from in columns_of(pool).filter(|&it| end.tails[it].is_filled()) {
        // A chunk does not follow itself.
        let targets = targets.iter().filter(|it| it.0 != from || it.1);
        fits.clear();
        fits.extend(targets.clone().map(|it| exp(end.tails[from].fit(it.2))));
        if fits.iter().all(|&fit| fit == fits[0]) {
            continue;
        }
        let scale = (1.0 - BREAKS) * fits.len() as f32 / fits.iter().sum::<f32>();
        for (&(to, is_next, _), fit) in targets.zip(&fits) {
            cells[cell(width, from, to, is_next)] = ln(BREAKS + scale * fit);
        }
    }
    cells
}

impl Seams {
    /// For chunks of `chunk` rows from the row `start` on, among the columns of `pool`.
    pub fn new(sample: &Sample, pool: Columns, start: u64, chunk: u64, share: Share) -> Self {
        let width = sample.disks + 1;
        let zeros = vec![Edge::ZEROS; width];
        let heads_at = |row: u64| match sample.border(row) {
            Some(border) => Some(&border.heads[..]),
            None => sample.is_blank(row).then_some(&zeros[..]),
        };
        let is_end = |it: &&Border| it.number > start && (it.number - start) & (chunk - 1) == 0;
        let ends = sample.borders.iter().filter(is_end);
        let mut ends: Vec<_> = ends
            .filter_map(|it| Some((it, heads_at(it.number - chunk)?)))
            .collect();
        let can_share = ends.len() >= LEAST_TO_SHARE;
        let is_held_back = |end: &Border| can_share && scatter(!end.number).is_multiple_of(5);
        ends.retain(|(end, _)| is_held_back(end) == (share == Share::Confirmation));
        // Where one disk alone has content, it may be foreign, and there is little to learn.
        let is_lone = |end: &Border| {
            end.tails[..sample.disks]
                .iter()
                .filter(|it| it.is_filled())
                .count()
                < 2
        };
        ends.sort_by_cached_key(|(end, _)| (is_lone(end), scatter(end.number)));
        let ends = ends.into_iter().take(match share {
            Share::Glance => 48,
            _ => MAX_TAILS / pool.count_ones().max(1) as usize,
        });
        let odds = ends.map(|(end, heads)| (end.number, compare(end, [heads, &end.heads], pool)));
        Self {
            chunk,
            width,
            odds: odds.collect(),
        }
    }

    pub fn totals(&self, start: u64, period: usize) -> Totals {
        let mut sums = vec![vec![0.0; 2 * self.width * self.width]; period];
        let (mut squares, mut counts) = (sums.clone(), sums.clone());
        for (end, cells) in &self.odds {
            let class = (((end - start) / self.chunk - 1) % period as u64) as usize;
            let totals = sums[class].iter_mut().zip(&mut squares[class]);
            for ((sum, square), odds) in totals.zip(cells) {
                *sum += odds;
                *square += odds * odds;
            }
            let counted = counts[class].iter_mut().zip(cells);
            counted.for_each(|(count, &odds)| *count += f32::from(odds != 0.0));
        }
        Totals {
            width: self.width,
            borders: self.odds.len(),
            sums,
            squares,
            counts,
        }
    }
}

/// A seam of a layout: in the stripes of one class, from one slot to another.
struct Joint {
    class: usize,
    from: usize,
    to: usize,
    is_next_stripe: bool,
}

fn joints(shape: &Shape) -> Vec<Joint> {
    let mut joints = Vec::new();
    for class in 0..shape.period() {
        for from in 0..shape.slots {
            let Some(chunk) = shape.chunk_at(from, class as u64) else {
                continue;
            };
            // A RAID10 may have the next chunk's copies in two stripes; the first will do.
            let (to, stripe) = shape.place(chunk + 1, 0);
            let is_next_stripe = stripe > class as u64;
            joints.push(Joint {
                class,
                from,
                to,
                is_next_stripe,
            });
        }
    }
    joints
}

/// The evidence for one seam of a hypothesis.
#[derive(Clone, Copy)]
pub struct Term {
    /// Equal for the same evidence.
    pub key: (usize, usize),
    pub from: usize,
    pub to: usize,
    pub sum: f32,
    pub square: f32,
    pub count: f32,
}

impl Totals {
    fn over_classes(&self, from: usize, to: usize, is_next_stripe: bool) -> f32 {
        let cell = cell(self.width, from, to, is_next_stripe);
        self.sums.iter().map(|sums| sums[cell]).sum()
    }

    /// How much a disk looks as if its content ran straight through the borders.
    pub fn continuity(&self, column: usize) -> f32 {
        self.over_classes(column, column, true).max(0.0)
    }

    /// How well some other disk of `set` follows this one, and leads to it.
    pub fn attachment(&self, column: usize, set: Columns) -> f32 {
        let best = |sum: &dyn Fn(usize, bool) -> f32| {
            let others = columns_of(set & !(1 << column));
            let sums = others.map(|it| sum(it, false).max(0.0) + sum(it, true).max(0.0));
            sums.fold(0.0, f32::max)
        };
        best(&|other, is_next| self.over_classes(column, other, is_next))
            + best(&|other, is_next| self.over_classes(other, column, is_next))
            - self.continuity(column)
    }

    /// The most that any order of `set` could gain.
    pub fn bound(&self, set: Columns) -> f32 {
        let best = |sums: &Cells, from: usize| {
            let cells = &sums[cell(self.width, from, 0, false)..][..2 * self.width];
            cells.iter().copied().fold(0.0, f32::max)
        };
        let of =
            |from| self.sums.iter().map(|it| best(it, from)).sum::<f32>() - self.continuity(from);
        columns_of(set).map(of).sum()
    }

    pub fn weigh(&self, shape: &Shape, set: Columns, weights: &mut Weights) {
        // Against disks that are unrelated, a member gives up its own continuity.
        weights.add(-columns_of(set).map(|it| self.continuity(it)).sum::<f32>());
        for joint in joints(shape) {
            for from in columns_of(set) {
                for to in columns_of(set) {
                    let sum =
                        self.sums[joint.class][cell(self.width, from, to, joint.is_next_stripe)];
                    weights.add_pair((from, joint.from), (to, joint.to), sum);
                }
            }
        }
    }

    pub fn terms(&self, hypothesis: &Hypothesis) -> Vec<Term> {
        let term = |joint: Joint| {
            let (from, to) = (hypothesis.order[joint.from]?, hypothesis.order[joint.to]?);
            let cell = cell(self.width, from, to, joint.is_next_stripe);
            Some(Term {
                key: (joint.class, cell),
                from,
                to,
                sum: self.sums[joint.class][cell],
                square: self.squares[joint.class][cell],
                count: self.counts[joint.class][cell],
            })
        };
        joints(&hypothesis.shape)
            .into_iter()
            .filter_map(term)
            .collect()
    }
}
