//! Pairs of pages whose distance in the array is known from their own addresses.

use std::collections::BTreeMap;

use super::weights::Weights;
use crate::rescue::infer::page::{PAGE_BYTES, scatter};
use crate::rescue::infer::sample::{Columns, Row, Sample};
use crate::rescue::infer::shape::{Hypothesis, Shape};
use crate::rescue::infer::structures::{Anchor, Place};
use crate::rescue::infer::view;

/// A false link hardly ever ends at the right place within a chunk.
const WEIGHT: f32 = 22.0;
/// But among many guesses, one may. Alone, it must not decide anything.
const GUESS: f32 = 7.0;
/// Of each kind: straight or not, and guessed or not.
const MAX_LINKS: usize = 500;
/// An address that more pages claim is no help.
const MAX_CLAIMS: usize = 7;

#[derive(Clone, Copy, Debug)]
pub struct Link {
    from: Place,
    to: Place,
    /// In pages.
    distance: u64,
    /// The same for the links between all that claim the same two addresses.
    pair: u64,
    weight: f32,
}

impl Link {
    /// Whether it holds on a plain disk.
    fn is_straight(&self) -> bool {
        self.from.column == self.to.column && self.from.row + self.distance == self.to.row
    }

    fn holds(&self, hypothesis: &Hypothesis) -> bool {
        let page = |place: Place| hypothesis.page_at(place.column, place.row);
        page(self.from).is_some_and(|from| Some(from + self.distance) == page(self.to))
    }

    /// The pairs of slots that make it hold, where one end or both are taken for parity. That is
    /// a copy of a missing member's page, wherever the rest of the row is blank.
    fn slots_by_parity(&self, shape: &Shape, start: u64) -> Vec<(usize, usize)> {
        let (from, to) = (self.from.row - start, self.to.row - start);
        let holders = |slot: usize, row: u64| {
            let stripe = shape.stripe(row / shape.chunk);
            let parity = stripe.map(|it| [it.p_member(), it.q_member()]);
            std::iter::once(slot).chain(parity.into_iter().flatten().flatten())
        };
        let mut pairs = Vec::new();
        for slot in 0..shape.slots {
            let place = shape
                .page_at(slot, from)
                .map(|it| shape.locate(it + self.distance, 0));
            if let Some((other, _)) = place.filter(|it| it.1 == to) {
                let all = holders(slot, from).flat_map(|a| holders(other, to).map(move |b| (a, b)));
                pairs.extend(all.skip(1));
            }
        }
        pairs.sort_unstable();
        pairs.dedup();
        pairs
    }

    /// Whether the array has both its pages in their places, if only as computed ones.
    fn holds_by_content(&self, sample: &Sample, hypothesis: &Hypothesis) -> bool {
        let Hypothesis { shape, start, .. } = hypothesis;
        let has = |slot: usize, place: Place| {
            let digest = |row: &Row| {
                Some(row.pages[place.column].digest) == view::digest(hypothesis, row, slot)
            };
            sample.row(place.row).is_some_and(digest)
        };
        (0..shape.slots).any(|slot| {
            shape
                .page_at(slot, self.from.row - start)
                .is_some_and(|page| {
                    let (other, row) = shape.locate(page + self.distance, 0);
                    start + row == self.to.row && has(slot, self.from) && has(other, self.to)
                })
        })
    }
}

/// Two pages of one row that claim one address, so that one is parity or a mirror.
#[derive(Clone, Copy)]
struct Twins {
    row: u64,
    columns: (usize, usize),
    weight: f32,
}

pub struct Links {
    links: Vec<Link>,
    twins: Vec<Twins>,
}

/// Weights that two columns get in two slots, before it is known whether they have earned them.
pub type Loans = BTreeMap<[(usize, usize); 2], f32>;

/// The links that bear on one start and chunk size.
pub struct Crossings {
    start: u64,
    /// Those that pass from one chunk to another, and end at the right place within it.
    links: Vec<Link>,
    /// For each column, the straight links that a border cuts.
    cut: [f32; 64],
    /// The weights of twins, by their stripe and columns.
    twins: BTreeMap<(u64, usize, usize), f32>,
}

impl Links {
    /// Links each address to the next, among the columns of `pool`.
    pub fn new(sample: &Sample, pool: Columns) -> Self {
        let is_used = |place: Place| pool >> place.column & 1 == 1;
        let mut anchors = sample.structures.all(sample.disks);
        anchors.retain(|it| is_used(it.place));
        let claims = anchors.chunk_by(|a, b| (a.family, a.page) == (b.family, b.page));
        let claims: Vec<&[Anchor]> = claims.filter(|it| it.len() <= MAX_CLAIMS).collect();
        let mut links = Vec::new();
        for family in claims.chunk_by(|a, b| a[0].family == b[0].family) {
            for (&before, &after) in family.iter().zip(&family[1..]) {
                // A guess is linked to the header if there is one, so that it counts only once.
                let (before, weight) = match (after[0].is_guess, family[0][0].is_guess) {
                    (false, _) => (before, WEIGHT),
                    (true, false) => (family[0], GUESS),
                    (true, true) => (before, GUESS * 0.7),
                };
                let link = |from: &Anchor, to: &Anchor| Link {
                    from: from.place,
                    to: to.place,
                    distance: to.page - from.page,
                    pair: scatter(to.family ^ to.page),
                    weight,
                };
                let all = before
                    .iter()
                    .flat_map(|from| after.iter().map(move |to| link(from, to)));
                // What runs straight on has no other explanation.
                let has_straight = all.clone().any(|it| it.is_straight());
                if before[0].reaches(&after[0]) {
                    links.extend(all.filter(|it| it.is_straight() || !has_straight));
                }
            }
        }
        links.sort_by_key(|link| link.pair);
        let mut counts = [[0; 2]; 2];
        links.retain(|link| {
            let count =
                &mut counts[usize::from(link.is_straight())][usize::from(link.weight < WEIGHT)];
            *count += 1;
            *count <= MAX_LINKS
        });

        let headers = sample.structures.headers.iter();
        let headers: Vec<_> = headers
            .filter(|it| is_used(it.0) && !it.1.is_backup)
            .take(32)
            .collect();
        for (from, container) in &headers {
            for payload in container.payloads.iter().take(4) {
                links.extend(headers.iter().map(|(to, inner)| Link {
                    from: *from,
                    to: *to,
                    distance: payload / PAGE_BYTES + inner.page,
                    pair: scatter(container.id ^ payload),
                    weight: WEIGHT,
                }));
            }
        }
        let mut twins = Vec::new();
        for claim in claims.iter().step_by(claims.len().div_ceil(MAX_LINKS) | 1) {
            let pairs = claim.iter().flat_map(|a| claim.iter().map(move |b| (a, b)));
            let pairs = pairs
                .filter(|(a, b)| a.place.row == b.place.row && a.place.column < b.place.column);
            twins.extend(pairs.map(|(a, b)| Twins {
                row: a.place.row,
                columns: (a.place.column, b.place.column),
                weight: if a.is_guess { GUESS } else { WEIGHT },
            }));
        }
        Self { links, twins }
    }

    pub fn crossing(&self, start: u64, chunk: u64) -> Crossings {
        let mut crossings = Crossings {
            start,
            links: Vec::new(),
            cut: [0.0; 64],
            twins: BTreeMap::new(),
        };
        for Twins {
            row,
            columns,
            weight,
        } in self.twins.iter().filter(|it| it.row >= start)
        {
            *crossings
                .twins
                .entry(((row - start) / chunk, columns.0, columns.1))
                .or_default() += weight;
        }
        for link in self
            .links
            .iter()
            .filter(|it| it.from.row.min(it.to.row) >= start)
        {
            let (from, to) = (link.from.row - start, link.to.row - start);
            if from % chunk + link.distance < chunk {
                continue;
            }
            if link.is_straight() {
                crossings.cut[link.from.column] += link.weight;
            }
            let stripes = (to / chunk).wrapping_sub(from / chunk);
            if (from + link.distance) % chunk == to % chunk && stripes <= link.distance / chunk + 2
            {
                crossings.links.push(*link);
            }
        }
        crossings
    }
}

impl Crossings {
    fn cost(&self, set: Columns) -> f32 {
        let cuts = self.cut.iter().enumerate();
        cuts.filter(|(column, _)| set >> column & 1 == 1)
            .map(|it| it.1)
            .sum()
    }

    /// The most that any order of `set` could gain.
    pub fn bound(&self, set: Columns) -> f32 {
        self.pairs().map(|links| links[0].weight).sum::<f32>() - self.cost(set)
    }

    pub fn weigh(&self, shape: &Shape, set: Columns, weights: &mut Weights) {
        weights.add(-self.cost(set));
        let mut twins = BTreeMap::<_, f32>::new();
        for (&(stripe, a, b), weight) in &self.twins {
            *twins
                .entry((stripe % shape.period() as u64, a, b))
                .or_default() += weight;
        }
        for ((stripe, a, b), weight) in twins {
            let data: Vec<_> = (0..shape.slots)
                .filter_map(|it| Some((it, shape.chunk_at(it, stripe)?)))
                .collect();
            for (first, second) in data.iter().flat_map(|a| data.iter().map(move |b| (a, b))) {
                if first.1 != second.1 {
                    weights.add_pair((a, first.0), (b, second.0), -weight);
                }
            }
        }
        for Link {
            from,
            to,
            distance,
            weight,
            ..
        } in &self.links
        {
            let weight = weight / shape.copies as f32;
            if !weights.has(from.column) || !weights.has(to.column) {
                continue;
            }
            for slot in 0..shape.slots {
                let Some(page) = shape.page_at(slot, from.row - self.start) else {
                    continue;
                };
                for copy in 0..shape.copies {
                    let (other, row) = shape.locate(page + distance, copy);
                    if self.start + row == to.row {
                        weights.add_pair((from.column, slot), (to.column, other), weight);
                    }
                }
            }
        }
    }

    /// Adds the links that parity may show of a missing member, and returns what was added.
    pub fn weigh_by_parity(&self, shape: &Shape, weights: &mut Weights) -> Loans {
        let mut loans = Loans::new();
        for link in self
            .links
            .iter()
            .filter(|it| weights.has(it.from.column) && weights.has(it.to.column))
        {
            for (from, to) in link.slots_by_parity(shape, self.start) {
                *loans
                    .entry([(link.from.column, from), (link.to.column, to)])
                    .or_default() += link.weight;
            }
        }
        loans
            .iter()
            .for_each(|([a, b], &weight)| weights.add_pair(*a, *b, weight));
        loans
    }

    /// How many more pairs do hold that way, and what to add to the score so that only those count.
    pub fn holding_by_parity(
        &self,
        sample: &Sample,
        hypothesis: &Hypothesis,
        loans: &Loans,
    ) -> (usize, f32) {
        let is_placed = |&(column, slot): &(usize, usize)| hypothesis.order[slot] == Some(column);
        let taken = loans.iter().filter(|it| it.0.iter().all(is_placed));
        let (mut count, mut correction) = (0, -taken.map(|it| it.1).sum::<f32>());
        if correction == 0.0 {
            return (0, 0.0);
        }
        for links in self.pairs() {
            if !links.iter().any(|it| it.holds(hypothesis))
                && links
                    .iter()
                    .any(|it| it.holds_by_content(sample, hypothesis))
            {
                (count, correction) = (count + 1, correction + links[0].weight);
            }
        }
        (count, correction)
    }

    fn pairs(&self) -> impl Iterator<Item = &[Link]> {
        self.links.chunk_by(|a, b| a.pair == b.pair)
    }

    /// How many pairs of addresses lie as `hypothesis` has them, and what to add to its score so
    /// that each counts once. The weights count it for every copy of its pages that fits.
    pub fn holding(&self, hypothesis: &Hypothesis) -> (usize, f32) {
        let (mut count, mut correction) = (0, 0.0);
        for links in self.pairs() {
            if let holding @ 1.. = links.iter().filter(|it| it.holds(hypothesis)).count() {
                count += 1;
                correction +=
                    links[0].weight * (1.0 - holding as f32 / hypothesis.shape.copies as f32);
            }
        }
        (count, correction)
    }
}
