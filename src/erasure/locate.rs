//! Finds corrupt blocks that nobody has named.
//!
//! Leaving `t` suspects out of the code's equations leaves `m - t` that the other blocks must obey.
//! The kernels test those. A byte that fails is decoded on its own, which names at least one more
//! suspect. So the bytes are passed over once, and only up to `m / 2` of them are decoded.

use super::cauchy::Points;
use super::linear::{Equations, Grid, dot};
use super::minors;
use crate::parity::product::blocks::{Sources, Targets};
use crate::parity::{Error, Parity};

/// How many bytes of each block are tested at a time.
const STEP: usize = 4096;

/// What [`Code::locate`](super::Code::locate) makes of a stripe.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Diagnosis {
    /// The parity matches the data.
    Consistent,
    /// The blocks of these indices, in rising order, explain every mismatch.
    Corrupt(Vec<usize>),
    /// No `m / 2` blocks explain the mismatches.
    Unexplained,
}

/// A code that recovers every loss.
pub(super) struct Locator<'a> {
    pub kernels: Parity,
    pub rows: &'a Grid,
    pub points: Option<&'a Points>,
}

impl Locator<'_> {
    /// The blocks are all there, of one length, and do not match.
    pub fn locate(&self, data: &[Option<&[u8]>], parity: &[&[u8]]) -> Result<Diagnosis, Error> {
        let stripe: Vec<_> = data
            .iter()
            .copied()
            .chain(parity.iter().copied().map(Some))
            .collect();
        let (len, mut start) = (parity[0].len(), 0);
        let mut residues = vec![0; parity.len() * STEP.min(len)];
        let (mut suspects, mut tests) = (Vec::new(), self.tests_without(&[]));
        while start < len {
            let step = STEP.min(len - start);
            let residues = &mut residues[..tests.rows() * step];
            let (mut sources, mut targets) = (Sources::new(step), Targets::new());
            sources.extend(
                stripe
                    .iter()
                    .map(|block| block.map(|it| &it[start..][..step])),
            )?;
            targets.extend(residues.chunks_mut(step))?;
            tests.weights(self.kernels).store(&sources, &mut targets);
            let Some(at) = any_nonzero(residues).map(|at| start + at % step) else {
                start += step;
                continue;
            };
            let bytes = || data.iter().map(|block| block.map_or(0, |it| it[at]));
            let syndrome =
                (0..parity.len()).map(|row| parity[row][at] ^ dot(self.rows.row(row), bytes()));
            let known = suspects.len();
            suspects.extend(
                self.explain(&syndrome.collect::<Vec<_>>())
                    .unwrap_or_default(),
            );
            suspects.sort_unstable();
            suspects.dedup();
            if suspects.len() == known || suspects.len() > parity.len() / 2 {
                return Ok(Diagnosis::Unexplained);
            }
            tests = self.tests_without(&suspects);
        }
        Ok(Diagnosis::Corrupt(suspects))
    }

    fn explain(&self, syndrome: &[u8]) -> Option<Vec<usize>> {
        match self.points {
            Some(points) => points.explain(syndrome),
            None => minors::explain(self.rows, syndrome),
        }
    }

    /// The equations in which no suspect appears.
    fn tests_without(&self, suspects: &[usize]) -> Grid {
        let Equations { grid, solves } = Equations::solve(self.rows, suspects);
        let free: Vec<usize> = (0..grid.rows())
            .filter(|&row| solves[row].is_none())
            .collect();
        Grid::from_fn(free.len(), grid.columns(), |row, column| {
            grid.get(free[row], column)
        })
    }
}

fn any_nonzero(bytes: &[u8]) -> Option<usize> {
    // Unlike the search, this has no early exit, so the compiler vectorises it.
    let all = bytes.iter().fold(0, |all, byte| all | byte);
    (all != 0).then(|| bytes.iter().position(|&byte| byte != 0))?
}
