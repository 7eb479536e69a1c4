//! Recognises the matrices of Reed-Solomon codes, and finds the wrong bytes of such a code.
//!
//! # The mathematics
//!
//! Such a matrix has, in row `r` and column `i`, the coefficient `u(r) v(i) / (x(r) + y(i))`, where
//! all the points `x` and `y` differ. Every square part of it has an inverse, so it recovers every
//! loss.
//!
//! The reciprocals of its coefficients are determinants `det(p(r), q(i))` of pairs of bytes. Rows
//! 0 and 1 give each `q`, columns 0 and 1 then give each `p`, and the other coefficients must
//! agree. A pair stands for the ratio of its bytes. There are 257 ratios and at most 256 blocks,
//! so one is spare. Sending that one to infinity makes a point of every pair.
//!
//! Let `s(r)` be the stored parity plus the computed one, and `w(r)` the reciprocal of `u(r)` times
//! the product of `x(r) + x(j)` over the other rows. By Lagrange's formula, for each `l` below `m`,
//! the sum of `s(r) w(r) x(r)^l` is a sum of one term `c z^l` for the point `z` of each wrong
//! block. With up to `m / 2` terms, the shortest recurrence of those sums has the points as roots.

use super::linear::{Grid, dot};
use crate::parity::gf::{inverse, multiply};

type Pair = [u8; 2];

/// What proves that a matrix has the form above.
#[derive(Clone, Debug)]
pub(super) struct Points {
    /// `y` for each data block, and then `x` for each parity block.
    points: Vec<u8>,
    /// `w` for each parity block.
    weights: Vec<u8>,
}

impl Points {
    /// Needs two rows and two columns.
    pub fn find(matrix: &Grid) -> Option<Self> {
        let (m, k) = (matrix.rows(), matrix.columns());
        let pairs = pairs(matrix)?;
        let mut taken = [false; 257];
        for &pair in &pairs {
            if std::mem::replace(&mut taken[ratio(pair)], true) {
                return None;
            }
        }
        // The pairs of rows 0 and 1 have the ratios 0 and infinity, so the spare one is neither.
        let spare = [taken.iter().position(|&taken| !taken)? as u8, 1];
        let divisor = |block: usize| determinant(pairs[block], spare);
        let points: Vec<u8> = (0..k + m)
            .map(|block| divide(pairs[block][1], divisor(block)))
            .collect();
        let weights = (k..k + m).map(|block| {
            let others = (k..k + m).filter(|&other| other != block);
            let distances = others.map(|other| points[block] ^ points[other]);
            divide(divisor(block), distances.fold(1, multiply))
        });
        let weights = weights.collect();
        Some(Self { points, weights })
    }

    /// The blocks, at most `m / 2`, whose errors give `syndrome`, which is `s` above.
    pub fn explain(&self, syndrome: &[u8]) -> Option<Vec<usize>> {
        let m = syndrome.len();
        let mut sums = vec![0; m];
        let parity_points = &self.points[self.points.len() - m..];
        for ((&error, &weight), &point) in syndrome.iter().zip(&self.weights).zip(parity_points) {
            let mut term = multiply(error, weight);
            for sum in &mut sums {
                (*sum, term) = (*sum ^ term, multiply(term, point));
            }
        }
        let recurrence = shortest_recurrence(&sums);
        let value_at = |z| {
            recurrence
                .iter()
                .fold(0, |value, &next| multiply(value, z) ^ next)
        };
        let roots = (0..self.points.len()).filter(|&block| value_at(self.points[block]) == 0);
        let roots: Vec<usize> = roots.collect();
        (roots.len() + 1 == recurrence.len() && roots.len() <= m / 2).then_some(roots)
    }
}

/// `q` for each column and then `p` for each row, if there are such pairs.
fn pairs(matrix: &Grid) -> Option<Vec<Pair>> {
    let (m, k) = (matrix.rows(), matrix.columns());
    if m < 2 || k < 2 || matrix.cells().contains(&0) {
        return None;
    }
    let reciprocal = |row, column| inverse(matrix.get(row, column));
    let mut pairs: Vec<Pair> = (0..k)
        .map(|i| [reciprocal(0, i), reciprocal(1, i)])
        .collect();
    let (first, second) = (pairs[0], pairs[1]);
    let scale = Some(determinant(first, second)).filter(|&scale| scale != 0)?;
    for row in 0..m {
        let (a, b) = (reciprocal(row, 0), reciprocal(row, 1));
        let p = [0, 1].map(|i| divide(multiply(b, first[i]) ^ multiply(a, second[i]), scale));
        if (0..k).any(|column| determinant(p, pairs[column]) != reciprocal(row, column)) {
            return None;
        }
        pairs.push(p);
    }
    Some(pairs)
}

/// With 256 for infinity.
fn ratio([a, b]: Pair) -> usize {
    if b == 0 { 256 } else { divide(a, b).into() }
}

fn determinant(p: Pair, q: Pair) -> u8 {
    multiply(p[0], q[1]) ^ multiply(p[1], q[0])
}

fn divide(a: u8, b: u8) -> u8 {
    multiply(a, inverse(b))
}

/// The shortest `c`, with `c[0] = 1`, for which the sum of `c[j] * sums[n - j]` is zero wherever
/// it fits: the Berlekamp-Massey algorithm.
fn shortest_recurrence(sums: &[u8]) -> Vec<u8> {
    let mut current = vec![1];
    // The last recurrence that was too short, divided by its miss and delayed to the present.
    let mut correction = vec![1];
    for n in 0..sums.len() {
        correction.insert(0, 0);
        let miss = dot(&current, sums[..=n].iter().rev().copied());
        if miss == 0 {
            continue;
        }
        let previous = current.clone();
        current.resize(previous.len().max(correction.len()), 0);
        for (term, &change) in current.iter_mut().zip(&correction) {
            *term ^= multiply(miss, change);
        }
        if current.len() > previous.len() {
            correction = previous.iter().map(|&term| divide(term, miss)).collect();
        }
    }
    current
}
