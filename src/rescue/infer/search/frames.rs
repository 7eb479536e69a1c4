//! Goes through the frames, the most promising first.

use std::collections::HashMap;
use std::rc::Rc;

use super::finalist::Finalist;
use super::links::{Crossings, Links, Loans};
use super::plans::{Plan, Planner};
use super::seams::{Seams, Share, Term, Totals};
use super::starts::{self, Opening};
use super::stripes::{Equalities, ParityOdds, Stripes};
use super::syndrome::Syndromes;
use super::weights::Weights;
use crate::layout::Level;
use crate::members::Result;
use crate::rescue::infer::inventory::{Inventory, Tally};
use crate::rescue::infer::page::PAGE_BYTES;
use crate::rescue::infer::relations::Mirrors;
use crate::rescue::infer::sample::{Columns, Pile, Sample, columns_of};
use crate::rescue::infer::shape::{Hypothesis, Known, Shape, is_usual};

/// The largest chunk that is tried, as a power of two of pages: 4 MiB.
const MAX_CHUNK_POWER: u32 = 10;
/// The frames that are kept, and the orders of each: at first, and with an inventory. Where most is
/// blank, many of them make the same bytes.
const BREADTH: [(usize, usize); 2] = [(40, 10), (80, 100)];
/// Beyond the first few, an order is kept only if it is this near the best.
const NEAR: f32 = 30.0;
/// A member that runs on through a few borders this well has none there.
const RUNS_ON: f32 = 16.0;
/// Fewer may do so by chance, where the content is a regular table.
const RUNNING_MEMBERS: usize = 4;

/// How far behind the best a hypothesis is still worth judging.
fn window(best: f32) -> f32 {
    80.0 + 4.0 * best.max(0.0).sqrt()
}

/// The evidence for one start and chunk size.
struct Grid<'a> {
    start: u64,
    blank: Columns,
    crossings: Crossings,
    stripes: Stripes<'a>,
}

struct Frame<'a> {
    grid: Rc<Grid<'a>>,
    plan: Plan,
    shape: Shape,
    totals: Rc<Totals>,
    parity: Option<Rc<ParityOdds>>,
    equalities: Option<Rc<Equalities>>,
    opening: Option<Opening>,
    /// What the inventory takes from every order.
    least_cost: f32,
    /// At first a bound, and then the score of a good order.
    score: f32,
}

/// A frame's weights, and the parts of them that are only a guide to what an order earns.
struct Scales {
    weights: Weights,
    /// The inventory's, for each slot and column.
    costs: Vec<[f32; 64]>,
    loans: Loans,
}

impl Frame<'_> {
    /// The weights let a missing member have whatever the inventory asks for. This is the score
    /// of a hypothesis with the `tally` of its real bytes in place of those `costs`.
    fn rescore(&self, hypothesis: &Hypothesis, costs: &[[f32; 64]], tally: &Tally) -> f32 {
        let slots = costs.iter().zip(&hypothesis.order);
        let cost: f32 = slots.filter_map(|(costs, it)| Some(costs[(*it)?])).sum();
        hypothesis.score + self.least_cost + cost - tally.cost
    }

    /// The hypothesis that an order makes of it, and the number of links that hold in that.
    fn with(
        &self,
        sample: &Sample,
        scales: &Scales,
        (score, order): (f32, Vec<Option<usize>>),
    ) -> (Hypothesis, usize) {
        let mut hypothesis = Hypothesis {
            shape: self.shape,
            start: self.grid.start,
            order,
            score,
        };
        let (links, correction) = self.grid.crossings.holding(&hypothesis);
        let (more, earned) =
            self.grid
                .crossings
                .holding_by_parity(sample, &hypothesis, &scales.loans);
        hypothesis.score += correction + earned;
        (hypothesis, links + more)
    }
}

pub struct Search<'a> {
    pub pile: &'a Pile,
    pub sample: &'a Sample,
    pub known: &'a Known,
    pub mirrors: Mirrors,
    pub syndromes: Syndromes,
    /// The columns that are compared.
    pool: Columns,
    links: Links,
    /// With one, the search is thorough, and only for the start at which it was taken.
    inventory: Option<Inventory>,
}

impl<'a> Search<'a> {
    pub fn new(
        pile: &'a Pile,
        sample: &'a Sample,
        known: &'a Known,
        mut mirrors: Mirrors,
        inventory: Option<Inventory>,
    ) -> Self {
        mirrors.are_doubtful |= inventory.is_some();
        let disks = if mirrors.are_doubtful {
            (1 << sample.disks) - 1
        } else {
            mirrors.leaders
        };
        let sum = 1 << sample.sum_column();
        let has_sum = disks.count_ones() as usize == sample.disks && sample.disks > 1;
        let pool = if has_sum { disks | sum } else { disks };
        Self {
            pile,
            sample,
            known,
            syndromes: Syndromes::find(pile, sample, disks),
            links: Links::new(sample, pool),
            mirrors,
            pool,
            inventory,
        }
    }

    /// How a hypothesis fares with the inventory. The disks are read only if `may_read`.
    pub fn tally(&self, hypothesis: &Hypothesis, may_read: bool) -> Tally {
        let hypothesis = hypothesis.without(self.sample.sum_column());
        let pile = may_read.then_some(self.pile);
        let tally = |it: &Inventory| it.tally(self.sample, pile, &hypothesis);
        self.inventory.as_ref().map(tally).unwrap_or_default()
    }

    /// The seams of a hypothesis, in one share of the borders, and how many borders those are.
    pub fn seams_of(&self, hypothesis: &Hypothesis, share: Share) -> (Vec<Term>, usize) {
        let Hypothesis { shape, start, .. } = hypothesis;
        let seams = Seams::new(self.sample, self.pool, *start, shape.chunk, share);
        let totals = seams.totals(*start, shape.period());
        (totals.terms(hypothesis), totals.borders)
    }

    fn add_frames(&self, frames: &mut Vec<Frame<'a>>, planner: &Planner, start: u64, chunk: u64) {
        let seams = |share| Seams::new(self.sample, self.pool, start, chunk, share);
        let glance = seams(Share::Glance).totals(start, 1);
        let filled = self.pool & self.sample.filled();
        let running = columns_of(filled)
            .filter(|&it| glance.continuity(it) > RUNS_ON)
            .count();
        if self.known.chunk.is_none()
            && running >= RUNNING_MEMBERS
            && running * 3 > filled.count_ones() as usize * 2
        {
            return;
        }
        let seams = seams(Share::Search);
        let grid = Rc::new(Grid {
            start,
            blank: planner.blank(),
            crossings: self.links.crossing(start, chunk),
            stripes: Stripes::new(self.sample, start, chunk),
        });
        let (mut totals, mut parities, mut copies) =
            (HashMap::new(), HashMap::new(), HashMap::new());
        let mut least_costs = HashMap::new();
        for plan in planner.striped(&seams.totals(start, 1), self.inventory.is_some()) {
            let Some(shape) = Shape::new(plan.level, plan.layout, plan.slots, chunk) else {
                continue;
            };
            let (period, set, has_q) = (shape.period(), plan.set, plan.level == Level::Raid6);
            let totals = totals
                .entry(period)
                .or_insert_with(|| Rc::new(seams.totals(start, period)));
            let parity = (plan.level.parity_count() > 0).then(|| {
                let odds = || {
                    Rc::new(
                        grid.stripes
                            .parity_odds(set, has_q, self.sample.sum_column()),
                    )
                };
                Rc::clone(parities.entry((set, has_q)).or_insert_with(odds))
            });
            let equalities = (shape.copies > 1).then(|| {
                let new = || Rc::new(grid.stripes.equalities(filled, period));
                Rc::clone(copies.entry(period).or_insert_with(new))
            });
            let opening = Opening::find(self.pile, self.sample, &shape, start, set);
            let least_cost = self.inventory.as_ref().map_or(0.0, |it| {
                let width = (shape.slots - plan.level.parity_count(), shape.copies);
                let cost = || it.least_cost(self.sample, &shape, start);
                *least_costs.entry(width).or_insert_with(cost)
            });
            let score = plan.prior - least_cost
                + totals.bound(set)
                + grid.crossings.bound(set)
                + opening.as_ref().map_or(0.0, |it| it.weight)
                + parity.as_ref().map_or(0.0, |it| it.bound(&shape))
                + if has_q { self.syndromes.bound() } else { 0.0 }
                + equalities.as_ref().map_or(0.0, |it| it.bound());
            let (grid, totals) = (Rc::clone(&grid), Rc::clone(totals));
            frames.push(Frame {
                grid,
                plan,
                shape,
                totals,
                parity,
                equalities,
                opening,
                least_cost,
                score,
            });
        }
    }

    fn scales(&self, frame: &Frame) -> Scales {
        let Frame {
            grid, plan, shape, ..
        } = frame;
        let mut weights = Weights::new(&plan.members(), grid.blank);
        weights.add(plan.prior - frame.least_cost);
        frame.totals.weigh(shape, plan.set, &mut weights);
        grid.crossings.weigh(shape, plan.set, &mut weights);
        self.syndromes.weigh(shape, grid.start, &mut weights);
        if let Some(parity) = &frame.parity {
            parity.weigh(shape, plan.set, &mut weights);
        }
        if let Some(opening) = &frame.opening {
            weights.add(opening.weight);
            opening.weigh(&mut weights);
        }
        if let Some(equalities) = &frame.equalities {
            equalities.weigh(shape, &mut weights);
        }
        let costs = |it: &Inventory| it.costs(self.sample, shape, grid.start);
        let costs = self.inventory.as_ref().map(costs).unwrap_or_default();
        for (slot, costs) in costs.iter().enumerate() {
            columns_of(plan.set).for_each(|it| weights.add_single(it, slot, -costs[it]));
        }
        let has_gaps = plan.slots > plan.set.count_ones() as usize;
        let loans = match self.inventory.is_some() && has_gaps && frame.parity.is_some() {
            true => grid.crossings.weigh_by_parity(shape, &mut weights),
            false => Loans::new(),
        };
        Scales {
            weights,
            costs,
            loans,
        }
    }

    /// A mirror's content runs straight on, as that of unrelated disks does, so it scores no more.
    fn mirror(&self, plan: &Plan, start: u64) -> Option<Finalist> {
        let shape = Shape::new(plan.level, plan.layout, 1, 1)?;
        let opening = Opening::find(self.pile, self.sample, &shape, start, plan.set);
        let score = plan.prior + opening.map_or(0.0, |it| it.weight);
        let mut hypothesis = Hypothesis {
            shape,
            start,
            order: plan.members(),
            score,
        };
        let tally = self.tally(&hypothesis, true);
        hypothesis.score -= tally.cost;
        Some(Finalist {
            hypothesis,
            tally,
            terms: Vec::new(),
            links: 0,
            prior: score,
            unseen_order: f32::MIN,
            unseen_frame: f32::MIN,
        })
    }

    /// Those that come near the score `best`.
    fn orders(&self, frame: &Frame, most: usize, best: f32) -> Vec<Finalist> {
        let scales = self.scales(frame);
        let orders = scales.weights.best(most + 1).into_iter();
        let mut all: Vec<_> = orders
            .map(|order| frame.with(self.sample, &scales, order))
            .collect();
        all.sort_by(|a, b| b.0.score.total_cmp(&a.0.score));
        let near = all.partition_point(|it| it.0.score > best - NEAR);
        let kept = near.clamp(BREADTH[0].1, most);
        let unseen_order = all.get(kept).map_or(f32::MIN, |it| it.0.score);
        all.truncate(kept);
        all.retain(|it| it.0.score >= best - window(best));
        let finalist = |(mut hypothesis, links)| {
            let mut tally = self.tally(&hypothesis, false);
            let bound = frame.rescore(&hypothesis, &scales.costs, &tally);
            if tally.unchecked > 0.0 && bound > best - window(best) {
                tally = self.tally(&hypothesis, true);
            }
            hypothesis.score = frame.rescore(&hypothesis, &scales.costs, &tally);
            Finalist {
                terms: frame.totals.terms(&hypothesis),
                links,
                tally,
                prior: frame.plan.prior + frame.opening.as_ref().map_or(0.0, |it| it.weight),
                unseen_order,
                unseen_frame: f32::MIN,
                hypothesis,
            }
        };
        all.into_iter().map(finalist).collect()
    }

    pub fn starts(&self) -> Vec<u64> {
        let given = self.known.start();
        given.map_or_else(|| starts::candidates(self.sample), |it| vec![it])
    }

    /// The best hypotheses for each start, the best first. `pulse` is called often, and ends the
    /// search by failing.
    pub fn run(
        &self,
        starts: &[u64],
        pulse: &mut dyn FnMut() -> Result<()>,
    ) -> Result<Vec<Finalist>> {
        let chunks: Vec<_> = match self.known.chunk {
            Some(bytes) => vec![bytes / PAGE_BYTES],
            None => (0..=MAX_CHUNK_POWER).map(|power| 1 << power).collect(),
        };
        let (mut finalists, mut best, in_q) = (Vec::new(), f32::MIN, self.syndromes.columns());
        for &start in starts {
            let planner = Planner::new(self.sample, &self.mirrors, self.known, start, in_q);
            let mut frames = Vec::new();
            for &chunk in &chunks {
                pulse()?;
                self.add_frames(&mut frames, &planner, start, chunk);
            }
            // The disks may have held two arrays in turn, and the older may have left more to see.
            let stands_alone = is_usual(start) && frames.iter().any(|it| it.opening.is_some());
            let mut own =
                self.finalists(frames, if stands_alone { f32::MIN } else { best }, pulse)?;
            own.extend(
                planner
                    .mirrors(start)
                    .iter()
                    .filter_map(|it| self.mirror(it, start)),
            );
            best = own
                .iter()
                .map(|it| it.hypothesis.score)
                .fold(best, f32::max);
            finalists.append(&mut own);
        }
        finalists.sort_by(|a, b| b.hypothesis.score.total_cmp(&a.hypothesis.score));
        Ok(finalists)
    }

    /// Those of `frames` that come near each other, and near the score `best`.
    fn finalists(
        &self,
        mut frames: Vec<Frame>,
        mut best: f32,
        pulse: &mut dyn FnMut() -> Result<()>,
    ) -> Result<Vec<Finalist>> {
        frames.sort_by(|a, b| b.score.total_cmp(&a.score));
        for frame in &mut frames {
            if frame.score >= best - window(best) {
                pulse()?;
                let scales = self.scales(frame);
                let good = scales
                    .weights
                    .estimate()
                    .map(|it| frame.with(self.sample, &scales, it).0);
                frame.score = good.as_ref().map_or(f32::MIN, |it| it.score);
                if let Some(good) = good.filter(|it| it.score > best) {
                    let tally = self.tally(&good, false);
                    best = best.max(frame.rescore(&good, &scales.costs, &tally) - tally.unchecked);
                }
            }
        }
        frames.retain(|frame| frame.score >= best - window(best));
        frames.sort_by(|a, b| b.score.total_cmp(&a.score));
        let (most_frames, most_orders) = BREADTH[usize::from(self.inventory.is_some())];
        let unseen_frame = frames.get(most_frames).map_or(f32::MIN, |it| it.score);
        let mut finalists = Vec::new();
        for frame in frames.iter().take(most_frames) {
            pulse()?;
            let near = self.orders(frame, most_orders, best).into_iter();
            finalists.extend(near.map(|it| Finalist { unseen_frame, ..it }));
        }
        Ok(finalists)
    }
}
