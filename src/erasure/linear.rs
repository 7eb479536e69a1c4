//! Small matrices over GF(2^8), and Gauss-Jordan elimination.

use crate::parity::Parity;
use crate::parity::gf::{inverse, multiply};
use crate::parity::product::blocks::Weights;

/// A matrix, row after row. It may have no rows or no columns.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Grid {
    rows: usize,
    columns: usize,
    cells: Vec<u8>,
}

impl Grid {
    pub fn from_fn(rows: usize, columns: usize, cell: impl Fn(usize, usize) -> u8) -> Self {
        let mut cells = Vec::with_capacity(rows * columns);
        for row in 0..rows {
            cells.extend((0..columns).map(|column| cell(row, column)));
        }
        Self {
            rows,
            columns,
            cells,
        }
    }

    #[inline]
    pub fn rows(&self) -> usize {
        self.rows
    }

    #[inline]
    pub fn columns(&self) -> usize {
        self.columns
    }

    pub fn cells(&self) -> &[u8] {
        &self.cells
    }

    pub fn row(&self, row: usize) -> &[u8] {
        &self.cells[row * self.columns..][..self.columns]
    }

    pub fn get(&self, row: usize, column: usize) -> u8 {
        self.row(row)[column]
    }

    /// The matrix, ready to multiply blocks by.
    #[inline]
    pub fn weights(&self, parity: Parity) -> Weights<'_> {
        Weights {
            parity,
            rows: &self.cells,
            columns: self.columns,
        }
    }

    /// Makes the given cell, which is not zero, a one, and the rest of its column zero.
    pub fn pivot(&mut self, row: usize, column: usize) {
        let width = self.columns;
        let factor = inverse(self.get(row, column));
        scale(&mut self.cells, width, row, factor);
        for other in (0..self.rows).filter(|&other| other != row) {
            let factor = self.get(other, column);
            add_multiple(&mut self.cells, width, other, factor, row);
        }
    }
}

/// The equations that every stripe of a code obeys, solved for some of its blocks.
///
/// Each row has a coefficient for every block, data and parity, and the products sum to zero.
pub(super) struct Equations {
    pub grid: Grid,
    /// For each row, the unknown block that it alone contains, if there is one.
    pub solves: Vec<Option<usize>>,
}

impl Equations {
    /// Uses the earliest parity blocks that will do, since their rows are often the cheapest.
    pub fn solve(parity_rows: &Grid, unknown: &[usize]) -> Self {
        let (m, k) = (parity_rows.rows(), parity_rows.columns());
        let mut grid = Grid::from_fn(m, k + m, |row, column| match column.checked_sub(k) {
            None => parity_rows.get(row, column),
            Some(parity) => u8::from(parity == row),
        });
        let mut solves = vec![None; m];
        for &block in unknown.iter().filter(|&&block| block >= k) {
            solves[block - k] = Some(block);
        }
        for &block in unknown.iter().filter(|&&block| block < k) {
            if let Some(row) =
                (0..m).find(|&row| solves[row].is_none() && grid.get(row, block) != 0)
            {
                grid.pivot(row, block);
                solves[row] = Some(block);
            }
        }
        Self { grid, solves }
    }
}

pub(super) fn dot(row: &[u8], values: impl IntoIterator<Item = u8>) -> u8 {
    let products = row.iter().zip(values).map(|(&a, b)| multiply(a, b));
    products.fold(0, |sum, product| sum ^ product)
}

/// Writes the inverse of an `n` by `n` matrix to `out`, and wrecks the matrix on the way. Returns
/// false if there is no inverse.
#[cfg(feature = "capi")]
pub(crate) fn invert(matrix: &mut [u8], out: &mut [u8], n: usize) -> bool {
    out.fill(0);
    out.iter_mut().step_by(n + 1).for_each(|cell| *cell = 1);
    for i in 0..n {
        let Some(donor) = (i..n).find(|&row| matrix[row * n + i] != 0) else {
            return false;
        };
        if donor != i {
            add_multiple(matrix, n, i, 1, donor);
            add_multiple(out, n, i, 1, donor);
        }
        let factor = inverse(matrix[i * n + i]);
        scale(matrix, n, i, factor);
        scale(out, n, i, factor);
        for other in (0..n).filter(|&other| other != i) {
            let factor = matrix[other * n + i];
            add_multiple(matrix, n, other, factor, i);
            add_multiple(out, n, other, factor, i);
        }
    }
    true
}

fn scale(cells: &mut [u8], width: usize, row: usize, factor: u8) {
    if factor != 1 {
        for cell in &mut cells[row * width..][..width] {
            *cell = multiply(*cell, factor);
        }
    }
}

/// Adds `factor` times row `from` to row `to`.
fn add_multiple(cells: &mut [u8], width: usize, to: usize, factor: u8, from: usize) {
    if factor != 0 {
        for column in 0..width {
            cells[to * width + column] ^= multiply(cells[from * width + column], factor);
        }
    }
}
