//! The matrices that have a name. All are over GF(2^8) with the polynomial 0x11d.

use super::linear::Grid;
use crate::parity::gf::{inverse, multiply, power};

/// The coefficients of a code: parity block `r` is the sum over `i` of a coefficient times data
/// block `i`. Stored parity can be read only with the matrix that wrote it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Matrix<'a> {
    /// RAID6's P and Q, and then Cauchy rows. It recovers every loss, and no row depends on `k` or
    /// `m`, so parity blocks can be added later. Up to six rows, it is SnapRAID's.
    #[default]
    ExtendedCauchy,
    /// ISA-L's `gf_gen_rs_matrix`. It recovers every loss only with `k` or `m` up to 3, and up to
    /// 21+4, 5+5 and 4+21. Other sizes need [`allow_weak`](super::CodeBuilder::allow_weak).
    IsalRs,
    /// ISA-L's `gf_gen_cauchy1_matrix`. It recovers every loss.
    IsalCauchy1,
    /// That of the `reed-solomon-erasure` crate's `galois_8`. It recovers every loss.
    ReedSolomonErasure,
    /// Your own: `m` rows of `k` coefficients, without the identity rows of the data blocks.
    Custom(&'a [u8]),
}

impl Matrix<'_> {
    /// The parity rows. A custom matrix has `k * m` coefficients, and `k + m` is at most 256.
    pub(super) fn rows(self, k: usize, m: usize) -> Grid {
        match self {
            Self::ExtendedCauchy => Grid::from_fn(m, k, extended_cauchy),
            Self::IsalRs => Grid::from_fn(m, k, |row, column| power(row * column)),
            Self::IsalCauchy1 => {
                Grid::from_fn(m, k, |row, column| inverse(((k + row) ^ column) as u8))
            }
            Self::ReedSolomonErasure => interpolation(k, m),
            Self::Custom(rows) => Grid::from_fn(m, k, |row, column| rows[row * k + column]),
        }
    }
}

/// Below the ones, `1 / (2^-column + x)`, scaled so that column 0 is 1. With `x = 0` that is Q.
fn extended_cauchy(row: usize, column: usize) -> u8 {
    let x = match row {
        0 => return 1,
        1 => 0,
        _ => power(row - 1),
    };
    multiply(1 ^ x, inverse(inverse(power(column)) ^ x))
}

/// Block `j` is the value at `j` of the polynomial through the data blocks. That is what a
/// Vandermonde matrix times the inverse of its top square comes to, by Lagrange's formula.
fn interpolation(k: usize, m: usize) -> Grid {
    let distances = |x: usize| {
        let others = (0..k).filter(|&j| j != x);
        others.fold(1, |product, j| multiply(product, (x ^ j) as u8))
    };
    let distances: Vec<u8> = (0..k + m).map(distances).collect();
    Grid::from_fn(m, k, |row, column| {
        let divisor = multiply(distances[column], ((k + row) ^ column) as u8);
        multiply(distances[k + row], inverse(divisor))
    })
}
