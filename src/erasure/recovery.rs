//! A recovery that is planned once and run on many stripes.

use super::linear::{Equations, Grid};
use crate::parity::product::blocks::{MAX_BLOCKS, Sources, Targets, check_count};
use crate::parity::{Block, Error, Parity, raw};

/// How to compute some lost blocks from the others, from [`Code::plan`](super::Code::plan).
///
/// It never changes, so threads can share one. Running it allocates nothing.
#[derive(Clone, Debug)]
pub struct Recovery {
    kernels: Parity,
    data_count: usize,
    block_count: usize,
    sources: Vec<usize>,
    wanted: Vec<usize>,
    /// A row for each wanted block, and a column for each source.
    matrix: Grid,
}

impl Recovery {
    pub(super) fn plan(
        kernels: Parity,
        rows: &Grid,
        lost: &[usize],
        wanted: &[usize],
    ) -> Result<Self, Error> {
        let (data_count, parity_count) = (rows.columns(), rows.rows());
        let block_count = data_count + parity_count;
        let is_lost = marks(lost, block_count, parity_count)?;
        let is_wanted = marks(wanted, block_count, parity_count)?;
        let (unknown, known): (Vec<usize>, Vec<usize>) =
            (0..block_count).partition(|&block| is_lost[block] || is_wanted[block]);
        if unknown.len() > parity_count {
            return Err(Error::TooManyLost {
                count: unknown.len(),
            });
        }
        let Equations { grid, solves } = Equations::solve(rows, &unknown);
        let formula = |&index: &usize| {
            let row = solves.iter().position(|&block| block == Some(index));
            row.map(|row| grid.row(row))
                .filter(|row| {
                    unknown
                        .iter()
                        .all(|&block| block == index || row[block] == 0)
                })
                .ok_or(Error::Unrecoverable { index })
        };
        let formulas = wanted.iter().map(formula).collect::<Result<Vec<_>, _>>()?;
        let mut sources = known;
        sources.retain(|&block| formulas.iter().any(|row| row[block] != 0));
        let coefficient = |row: usize, column: usize| formulas[row][sources[column]];
        Ok(Self {
            kernels,
            data_count,
            block_count,
            matrix: Grid::from_fn(wanted.len(), sources.len(), coefficient),
            sources,
            wanted: wanted.to_vec(),
        })
    }

    /// The indices of the blocks that it reads, at most `k`, in rising order. No other block need
    /// be fetched.
    pub fn sources(&self) -> &[usize] {
        &self.sources
    }

    /// The indices of the blocks that it computes, in the order in which they were asked for.
    pub fn wanted(&self) -> &[usize] {
        &self.wanted
    }

    /// Writes each [wanted](Self::wanted) block to its place in `outputs`.
    ///
    /// `stripe` has a place for each of the `k + m` blocks. What it holds for a block that is not a
    /// [source](Self::sources) is ignored, and can be `None`. As in encoding, `None` for a data
    /// block that is a source stands for zeros, so a block that is missing must be planned as lost.
    pub fn run(
        &self,
        stripe: &[impl Block],
        outputs: &mut [impl AsMut<[u8]>],
    ) -> Result<(), Error> {
        check_count(stripe.len(), self.block_count)?;
        check_count(outputs.len(), self.wanted.len())?;
        self.run_each(
            |index| stripe[index].content(),
            outputs.iter_mut().map(AsMut::as_mut),
        )
    }

    /// Rewrites each [wanted](Self::wanted) block of `stripe`, which holds all `k + m` blocks. One
    /// that is neither wanted nor a [source](Self::sources) is ignored, and can be empty.
    pub fn run_in_place(&self, stripe: &mut [impl AsMut<[u8]>]) -> Result<(), Error> {
        check_count(stripe.len(), self.block_count)?;
        let mut blocks = [const { None }; MAX_BLOCKS];
        for (place, block) in blocks.iter_mut().zip(stripe) {
            *place = Some(block.as_mut());
        }
        let mut targets = Targets::new();
        targets.extend(self.wanted.iter().filter_map(|&index| blocks[index].take()))?;
        self.store(|index| blocks[index].as_deref(), &mut targets)
    }

    /// `outputs` has an item for each wanted block.
    #[inline]
    pub(crate) fn run_each<'a>(
        &self,
        block: impl Fn(usize) -> Option<&'a [u8]>,
        outputs: impl Iterator<Item = &'a mut [u8]>,
    ) -> Result<(), Error> {
        let mut targets = Targets::new();
        targets.extend(outputs)?;
        self.store(block, &mut targets)
    }

    #[cfg(feature = "capi")]
    pub(crate) fn block_count(&self) -> usize {
        self.block_count
    }

    #[inline]
    fn store<'a>(
        &self,
        block: impl Fn(usize) -> Option<&'a [u8]>,
        targets: &mut Targets,
    ) -> Result<(), Error> {
        let mut sources = Sources::new(targets.block_len());
        let (data, parity) = self.sources.split_at(
            self.sources
                .partition_point(|&index| index < self.data_count),
        );
        sources.extend(data.iter().map(|&index| block(index)))?;
        for &index in parity {
            let stored = block(index).ok_or(Error::MissingParity { index })?;
            sources.extend([Some(stored)].into_iter())?;
        }
        self.matrix.weights(self.kernels).store(&sources, targets);
        Ok(())
    }
}

/// For each block, whether its index is in the list.
fn marks(indices: &[usize], block_count: usize, most: usize) -> Result<[bool; MAX_BLOCKS], Error> {
    if indices.len() > most {
        return Err(Error::TooManyLost {
            count: indices.len(),
        });
    }
    let mut marks = [false; MAX_BLOCKS];
    for &index in indices {
        raw::check_index(index, block_count)?;
        if std::mem::replace(&mut marks[index], true) {
            return Err(Error::RepeatedIndex { index });
        }
    }
    Ok(marks)
}
