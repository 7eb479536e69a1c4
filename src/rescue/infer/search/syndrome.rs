//! What Q says of the order of a RAID6, whatever the data is.
//!
//! A row obeys `P = sum of D[i]` and `Q = sum of g^i * D[i]`. Elimination finds the linear
//! relations among its pages, and each is `Q + a * P = sum of (g^i + a) * D[i]`, where `a` is 0
//! if P is left out, and `g^x` if `D[x]` is. So for the right Q and `a`, every other coefficient
//! gives a position. That works with a member missing, and a foreign disk gets no coefficient.

use super::weights::{MAX_SLOTS, Weights};
use crate::parity::Parity;
use crate::parity::gf::{inverse, multiply, power};
use crate::rescue::infer::page::condense;
use crate::rescue::infer::sample::{Columns, Pile, Sample, columns_of};
use crate::rescue::infer::shape::Shape;

const ROWS: usize = 192;
const POSITIONS: usize = MAX_SLOTS - 2;
const WEIGHT: f32 = 2.0;
const LENGTH: usize = 64;

/// In some row, one column is Q, and another has this place in it.
#[derive(Clone, Copy, Debug)]
struct Fact {
    row: u64,
    q: usize,
    column: usize,
    /// `None` for P.
    position: Option<usize>,
}

#[derive(Default)]
pub struct Syndromes {
    facts: Vec<Fact>,
    /// The rows that have a Q.
    pub rows: usize,
}

/// The relations among `vectors`, each as a coefficient for every one of them.
fn relations(vectors: &[[u8; LENGTH]]) -> Vec<Vec<u8>> {
    let (mut basis, mut found) = (Vec::<(usize, Vec<u8>)>::new(), Vec::new());
    for (index, vector) in vectors.iter().enumerate() {
        let mut sum = vector.to_vec();
        sum.extend((0..vectors.len()).map(|it| u8::from(it == index)));
        for (pivot, other) in &basis {
            let factor = sum[*pivot];
            let terms = sum.iter_mut().zip(other);
            terms.for_each(|(byte, &other)| *byte ^= multiply(factor, other));
        }
        match sum[..LENGTH].iter().position(|&byte| byte != 0) {
            Some(pivot) => {
                let scale = inverse(sum[pivot]);
                basis.push((pivot, sum.iter().map(|&it| multiply(it, scale)).collect()));
            }
            None => found.push(sum.split_off(LENGTH)),
        }
    }
    found
}

/// The positions that `terms` give if `q` is Q and `offset` is `a`, unless they make no sense.
fn decode(
    terms: &[(usize, u8)],
    q: (usize, u8),
    offset: u8,
) -> Option<Vec<(usize, Option<usize>)>> {
    let (scale, mut places) = (inverse(q.1), Vec::new());
    for &(column, coefficient) in terms.iter().filter(|it| it.0 != q.0) {
        let position = match multiply(coefficient, scale) ^ offset {
            0 => None,
            value => Some((0..POSITIONS).find(|&it| power(it) == value)?),
        };
        if places.iter().any(|&(_, other)| other == position) {
            return None;
        }
        places.push((column, position));
    }
    Some(places)
}

impl Syndromes {
    pub fn find(pile: &Pile, sample: &Sample, disks: Columns) -> Self {
        let (parity, mut all) = (Parity::new(), Self::default());
        for row in sample
            .spread(0, ROWS)
            .filter(|it| (it.filled & disks).count_ones() > 1)
        {
            let read = |column| {
                let short = condense(parity, &*pile.page(column, row.number)?);
                let vector: [u8; LENGTH] =
                    std::array::from_fn(|at| short[at] ^ multiply(3, short[LENGTH + at]));
                // Pages of one repeated value are all multiples of each other.
                vector
                    .iter()
                    .any(|&it| it != vector[0])
                    .then_some((column, vector))
            };
            // Of equal pages, any may be the one that a relation is about.
            let filled = columns_of(row.filled & disks);
            let equals = |column: usize| {
                filled
                    .clone()
                    .filter(move |&it| row.pages[it].digest == row.pages[column].digest)
            };
            let distinct = filled.clone().filter(|&it| equals(it).next() == Some(it));
            let (columns, vectors): (Vec<_>, Vec<_>) = distinct.filter_map(read).unzip();
            let before = all.facts.len();
            for relation in relations(&vectors) {
                let terms = columns.iter().copied().zip(relation);
                all.add(
                    row.number,
                    &terms.filter(|it| it.1 != 0).collect::<Vec<_>>(),
                );
            }
            for fact in all.facts.split_off(before) {
                let pairs =
                    equals(fact.q).flat_map(|q| equals(fact.column).map(move |column| (q, column)));
                all.facts
                    .extend(pairs.take(4).map(|(q, column)| Fact { q, column, ..fact }));
            }
            all.rows += usize::from(all.facts.len() > before);
        }
        all
    }

    fn add(&mut self, row: u64, terms: &[(usize, u8)]) {
        // That is P's relation, which is the same in every order.
        if terms.iter().all(|it| it.1 == terms[0].1) {
            return;
        }
        for &q in terms {
            for offset in (0..POSITIONS).map(power).chain([0]) {
                let places = decode(terms, q, offset).into_iter().flatten();
                let fact = |(column, position)| Fact {
                    row,
                    q: q.0,
                    column,
                    position,
                };
                self.facts.extend(places.map(fact));
            }
        }
    }

    /// The columns that take part in Q more than now and then.
    pub fn columns(&self) -> Columns {
        let mut counts = [0; 64];
        for fact in &self.facts {
            counts[fact.column] += 1;
            counts[fact.q] += 1;
        }
        let most = counts.iter().max().copied().unwrap_or(0);
        let is_common = |column: &usize| counts[*column] * 16 > most;
        (0..64).filter(is_common).map(|it| 1 << it).sum()
    }

    pub fn bound(&self) -> f32 {
        self.facts.len() as f32 * WEIGHT
    }

    pub fn weigh(&self, shape: &Shape, start: u64, weights: &mut Weights) {
        for facts in self.facts.chunk_by(|a, b| a.row == b.row) {
            let row = facts[0].row.checked_sub(start);
            let stripe = row.and_then(|row| shape.stripe(row / shape.chunk));
            let Some((stripe, q)) = stripe.and_then(|it| Some((it, it.q_member()?))) else {
                continue;
            };
            let mut slots = [None; MAX_SLOTS];
            for index in 0..shape.slots - 2 {
                slots[stripe.syndrome_index(index)] = Some(stripe.data_member(index));
            }
            for fact in facts {
                if let Some(slot) = fact.position.map_or(stripe.p_member(), |it| slots[it]) {
                    weights.add_pair((fact.q, q), (fact.column, slot), WEIGHT);
                }
            }
        }
    }
}
