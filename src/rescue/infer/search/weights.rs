//! The best orders of the members, once all else is fixed.
//!
//! Every piece of evidence is about one member in one slot, or two members in two slots. So an
//! order's score is a sum over a table, and good orders are found slot by slot, keeping the best
//! beginnings, and then improved by small changes. No step visits all n! orders.

use std::cmp::Ordering;

pub const MAX_SLOTS: usize = 16;
const PLACES: usize = MAX_SLOTS * MAX_SLOTS;

/// For each slot, an index into the members.
type Order = [u8; MAX_SLOTS];

pub struct Weights {
    /// A column of the sample, or `None` for a missing member.
    members: Vec<Option<usize>>,
    /// For each column, its index among the members.
    indices: [Option<u8>; 64],
    /// For each member, the one before it that is just like it, if any: both missing, or blank.
    alike: Vec<Option<usize>>,
    constant: f32,
    single: [f32; PLACES],
    pairs: Vec<[f32; PLACES]>,
}

fn place(member: u8, slot: usize) -> usize {
    usize::from(member) * MAX_SLOTS + slot
}

fn best_first<T>(a: &(f32, T), b: &(f32, T)) -> Ordering {
    b.0.total_cmp(&a.0)
}

impl Weights {
    pub fn new(members: &[Option<usize>], blank: u64) -> Self {
        let mut indices = [None; 64];
        for (index, column) in (0..).zip(members) {
            column.iter().for_each(|&it| indices[it] = Some(index));
        }
        let class = |index: usize| members[index].map(|it| (blank >> it & 1 == 0).then_some(it));
        let alike = |index| (0..index).rev().find(|&other| class(other) == class(index));
        Self {
            members: members.to_vec(),
            indices,
            alike: (0..members.len()).map(alike).collect(),
            constant: 0.0,
            single: [0.0; PLACES],
            pairs: vec![[0.0; PLACES]; members.len() * MAX_SLOTS],
        }
    }

    pub fn has(&self, column: usize) -> bool {
        self.indices[column].is_some()
    }

    pub fn add(&mut self, weight: f32) {
        self.constant += weight;
    }

    pub fn add_single(&mut self, column: usize, slot: usize, weight: f32) {
        if let Some(member) = self.indices[column] {
            self.single[place(member, slot)] += weight;
        }
    }

    /// For two columns, each in a slot.
    pub fn add_pair(&mut self, a: (usize, usize), b: (usize, usize), weight: f32) {
        if a == b {
            self.add_single(a.0, a.1, weight);
        } else if let (Some(first), Some(second)) = (self.indices[a.0], self.indices[b.0]) {
            let (a, b) = (place(first, a.1), place(second, b.1));
            self.pairs[a][b] += weight;
            self.pairs[b][a] += weight;
        }
    }

    /// What `member` adds in the slot that follows `before`.
    fn gain(&self, before: &[u8], member: u8) -> f32 {
        let own = place(member, before.len());
        let with = |(slot, &other): (usize, &u8)| self.pairs[own][place(other, slot)];
        self.single[own] + before.iter().enumerate().map(with).sum::<f32>()
    }

    fn score(&self, order: &Order) -> f32 {
        let gains = (0..self.members.len()).map(|slot| self.gain(&order[..slot], order[slot]));
        self.constant + gains.sum::<f32>()
    }

    fn beam(&self, width: usize) -> Vec<(f32, Order)> {
        let mut beam = vec![(self.constant, ([0; MAX_SLOTS], 0u32))];
        for slot in 0..self.members.len() {
            let mut next = Vec::with_capacity(beam.len() * (self.members.len() - slot));
            for &(score, (mut order, used)) in &beam {
                for (member, alike) in (0..).zip(&self.alike) {
                    if used >> member & 1 == 0 && alike.is_none_or(|it| used >> it & 1 == 1) {
                        order[slot] = member;
                        let score = score + self.gain(&order[..slot], member);
                        next.push((score, (order, used | 1 << member)));
                    }
                }
            }
            if next.len() > width {
                next.select_nth_unstable_by(width, best_first);
                next.truncate(width);
            }
            beam = next;
        }
        let whole = beam.into_iter().map(|(score, (order, _))| (score, order));
        whole.collect()
    }

    /// Puts members that are alike in their own order.
    fn tidy(&self, mut order: Order) -> Order {
        let slots = self.members.len();
        for a in 0..slots {
            for b in a + 1..slots {
                let mut earlier =
                    std::iter::successors(Some(usize::from(order[a])), |&it| self.alike[it]);
                if earlier.any(|it| it == usize::from(order[b])) {
                    order.swap(a, b);
                }
            }
        }
        order
    }

    /// The orders that differ by one swap, or by one member moved. With `is_wide`, by any two
    /// neighbouring runs that change places.
    fn neighbours(&self, order: Order, is_wide: bool) -> Vec<(f32, Order)> {
        let (slots, mut all) = (self.members.len(), Vec::new());
        for first in 0..slots {
            for last in first + 1..slots {
                let mut swapped = order;
                swapped.swap(first, last);
                all.push(swapped);
                let is_whole = last - first + 1 == slots;
                for turn in 1..=last - first {
                    if is_wide || is_whole || turn == 1 || turn == last - first {
                        let mut turned = order;
                        turned[first..=last].rotate_left(turn);
                        all.push(turned);
                    }
                }
            }
        }
        all.into_iter().map(|it| (self.score(&it), it)).collect()
    }

    /// Climbs from `best` until no neighbour is better, and returns those of the top.
    fn climb(&self, best: &mut (f32, Order), is_wide: bool) -> Vec<(f32, Order)> {
        loop {
            let around = self.neighbours(best.1, is_wide);
            match around.iter().min_by(|a, b| best_first(a, b)) {
                Some(next) if next.0 > best.0 + 0.01 + best.0.abs() * 1e-5 => *best = *next,
                _ => return around,
            }
        }
    }

    fn columns(&self, order: Order) -> Vec<Option<usize>> {
        let slots = self.tidy(order).into_iter().take(self.members.len());
        slots.map(|it| self.members[usize::from(it)]).collect()
    }

    /// A good order, quickly.
    pub fn estimate(&self) -> Option<(f32, Vec<Option<usize>>)> {
        let mut best = self.beam(32).into_iter().min_by(best_first)?;
        self.climb(&mut best, false);
        Some((best.0, self.columns(best.1)))
    }

    /// The `count` best orders that can be found, the best first.
    pub fn best(&self, count: usize) -> Vec<(f32, Vec<Option<usize>>)> {
        let mut all = self.beam(256);
        all.sort_by(best_first);
        for mut top in all.iter().copied().take(2).collect::<Vec<_>>() {
            all.extend(self.climb(&mut top, true));
            all.push(top);
        }
        all.sort_by(best_first);
        let mut best = Vec::new();
        for (score, order) in all {
            let order = self.columns(order);
            if best.iter().all(|(_, other)| *other != order) {
                best.push((score, order));
            }
            if best.len() == count {
                break;
            }
        }
        best
    }
}
