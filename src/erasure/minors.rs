//! Searches through the square parts of a matrix that has no known form.
//!
//! A code recovers every loss exactly if each square part of its parity rows has an inverse.
//! Eliminating one cell leaves, below and to the right of it, the determinants of all the parts
//! that start there, up to a factor that is not zero. So the search shares most of its work.

use super::linear::Grid;
use crate::parity::gf::{inverse, multiply};

/// The most ways to lose `m` blocks, and so square parts, to try. It takes in every code with `k`
/// or `m` up to 3, and costs a tenth of a second at most.
const LIMIT: u64 = 3_000_000;

/// Whether every square part is known to have an inverse.
pub(super) fn are_all_invertible(matrix: &Grid) -> bool {
    let (m, k) = (matrix.rows() as u64, matrix.columns() as u64);
    let losses = (1..=m.min(k)).try_fold(1, |ways, i| {
        Some(ways * (m.max(k) + i) / i).filter(|&ways| ways <= LIMIT)
    });
    losses.is_some() && has_no_zero_minor(matrix)
}

fn has_no_zero_minor(matrix: &Grid) -> bool {
    let mut cells = pivots(matrix.rows() - 1, matrix.columns() - 1);
    !matrix.cells().contains(&0)
        && cells.all(|(row, column)| has_no_zero_minor(&beyond(matrix, row, column)))
}

/// The blocks, at most `m / 2`, whose errors give `syndrome`: the stored parity plus the computed
/// one. The matrix has passed [`are_all_invertible`].
pub(super) fn explain(matrix: &Grid, syndrome: &[u8]) -> Option<Vec<usize>> {
    let k = matrix.columns();
    let with_syndrome = Grid::from_fn(matrix.rows(), k + 1, |row, column| match column < k {
        true => matrix.get(row, column),
        false => syndrome[row],
    });
    search(&with_syndrome, &mut Vec::new())
}

/// The last column holds the error of each row's parity block, or for a row in `solved`, that of
/// the data block which was blamed in its place. Blames more until few enough errors are left.
fn search(grid: &Grid, solved: &mut Vec<(usize, usize)>) -> Option<Vec<usize>> {
    let (k, most) = (grid.columns() - 1, grid.rows() / 2);
    let wrong = (0..grid.rows()).filter(|&row| grid.get(row, k) != 0);
    if wrong.clone().count() <= most {
        let block = |row| {
            solved
                .iter()
                .find(|it| it.0 == row)
                .map_or(k + row, |it| it.1)
        };
        return Some(wrong.map(block).collect());
    }
    // Every row before the one that is used stands for an error, so that one is early.
    let (top, left) = solved
        .last()
        .map_or((0, 0), |&(row, column)| (row + 1, column + 1));
    pivots(most - top, k - left).find_map(|(row, column)| {
        let mut rest = grid.clone();
        rest.pivot(top + row, left + column);
        solved.push((top + row, left + column));
        let blocks = search(&rest, solved);
        solved.pop();
        blocks
    })
}

fn pivots(rows: usize, columns: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..rows).flat_map(move |row| (0..columns).map(move |column| (row, column)))
}

/// What is left below and to the right of a cell once it is eliminated.
fn beyond(matrix: &Grid, row: usize, column: usize) -> Grid {
    let (top, left) = (row + 1, column + 1);
    let reciprocal = inverse(matrix.get(row, column));
    Grid::from_fn(matrix.rows() - top, matrix.columns() - left, |r, c| {
        let factor = multiply(matrix.get(top + r, column), reciprocal);
        matrix.get(top + r, left + c) ^ multiply(factor, matrix.get(row, left + c))
    })
}
