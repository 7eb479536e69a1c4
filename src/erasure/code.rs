//! A code, and its operations.

use super::cauchy::Points;
use super::linear::Grid;
use super::locate::{Diagnosis, Locator};
use super::matrix::Matrix;
use super::minors;
use super::recovery::Recovery;
use crate::parity::product::blocks::{MAX_BLOCKS, Sources, Targets, Weights, check_count};
use crate::parity::{Block, Change, Error, Parity, raw};

/// An erasure code of `k` data blocks and `m` parity blocks.
///
/// It never changes, so threads can share one. Encoding, updating and checking allocate nothing.
#[derive(Clone, Debug)]
pub struct Code {
    kernels: Parity,
    rows: Grid,
    proof: Proof,
}

/// Why a code is known to recover every loss.
#[derive(Clone, Debug)]
enum Proof {
    Cauchy(Points),
    EveryLossTried,
    None,
}

/// The choices for a [`Code`], from [`Code::builder`].
///
/// ```
/// use raidkit::erasure::{Code, Error, Matrix};
///
/// let isal = |k, m| Code::builder(k, m).matrix(Matrix::IsalRs);
/// assert!(isal(10, 4).build()?.recovers_every_loss());
/// assert_eq!(isal(10, 5).build().err(), Some(Error::WeakMatrix));
/// assert!(!isal(10, 5).allow_weak(true).build()?.recovers_every_loss());
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct CodeBuilder<'a> {
    data_count: usize,
    parity_count: usize,
    matrix: Matrix<'a>,
    allow_weak: bool,
    kernels: Parity,
}

impl<'a> CodeBuilder<'a> {
    /// Uses this matrix in place of the default one.
    pub fn matrix(mut self, matrix: Matrix<'a>) -> Self {
        self.matrix = matrix;
        self
    }

    /// Accepts a matrix that is not [known to recover every loss](Code::recovers_every_loss).
    /// A loss that it cannot recover is then an error of [`Code::plan`].
    pub fn allow_weak(mut self, allow: bool) -> Self {
        self.allow_weak = allow;
        self
    }

    /// Uses the back end and the cache hints of `kernels`. They change no result.
    pub fn kernels(mut self, kernels: Parity) -> Self {
        self.kernels = kernels;
        self
    }

    /// Checks the sizes and the matrix, and makes the code.
    pub fn build(self) -> Result<Code, Error> {
        let (k, m) = (self.data_count, self.parity_count);
        check_size(k, m)?;
        if let Matrix::Custom(rows) = self.matrix {
            check_count(rows.len(), k * m)?;
        }
        let rows = self.matrix.rows(k, m);
        let proof = match Points::find(&rows) {
            Some(points) => Proof::Cauchy(points),
            None if minors::are_all_invertible(&rows) => Proof::EveryLossTried,
            None if self.allow_weak => Proof::None,
            None => return Err(Error::WeakMatrix),
        };
        Ok(Code {
            kernels: self.kernels,
            rows,
            proof,
        })
    }
}

pub(crate) fn check_size(data_count: usize, parity_count: usize) -> Result<(), Error> {
    match (
        data_count,
        parity_count,
        data_count.saturating_add(parity_count),
    ) {
        (0, _, _) => Err(Error::NoData),
        (_, 0, _) => Err(Error::NoParity),
        (_, _, count) if count > MAX_BLOCKS => Err(Error::TooManyBlocks { count }),
        _ => Ok(()),
    }
}

impl Code {
    /// A code with the [default matrix](Matrix::ExtendedCauchy). Each count is at least 1, and
    /// together they are at most [`MAX_BLOCKS`].
    pub fn new(data_count: usize, parity_count: usize) -> Result<Self, Error> {
        Self::builder(data_count, parity_count).build()
    }

    /// Starts a code with another matrix or back end.
    pub fn builder<'a>(data_count: usize, parity_count: usize) -> CodeBuilder<'a> {
        CodeBuilder {
            data_count,
            parity_count,
            matrix: Matrix::default(),
            allow_weak: false,
            kernels: Parity::new(),
        }
    }

    /// `k`, the number of data blocks.
    #[inline]
    pub fn data_count(&self) -> usize {
        self.rows.columns()
    }

    /// `m`, the number of parity blocks.
    #[inline]
    pub fn parity_count(&self) -> usize {
        self.rows.rows()
    }

    /// The matrix, as [`Matrix::Custom`] takes it.
    pub fn coefficients(&self) -> &[u8] {
        self.rows.cells()
    }

    /// Whether it is proved that any `m` lost blocks can be recovered.
    ///
    /// The answer is exact for the named matrices. A custom one is proved if it is that of a
    /// Reed-Solomon code, Cauchy matrices included, or if it has at most three million ways to lose
    /// `m` blocks, which are then all tried.
    pub fn recovers_every_loss(&self) -> bool {
        !matches!(self.proof, Proof::None)
    }

    /// Sets the `m` parity blocks from the `k` data blocks.
    pub fn encode(
        &self,
        data: &[impl Block],
        parity: &mut [impl AsMut<[u8]>],
    ) -> Result<(), Error> {
        self.encode_each(
            data.iter().map(Block::content),
            parity.iter_mut().map(AsMut::as_mut),
        )
    }

    /// Brings the `m` parity blocks up to date with up to 255 changes to data blocks.
    pub fn update(&self, changes: &[Change], parity: &mut [impl AsMut<[u8]>]) -> Result<(), Error> {
        self.update_each(
            changes.iter().copied(),
            parity.iter_mut().map(AsMut::as_mut),
        )
    }

    /// Whether the `m` parity blocks match the `k` data blocks.
    pub fn check(&self, data: &[impl Block], parity: &[impl AsRef<[u8]>]) -> Result<bool, Error> {
        self.check_each(
            data.iter().map(Block::content),
            parity.iter().map(AsRef::as_ref),
        )
    }

    /// Plans the recovery of up to `m` lost blocks, whose indices may be in any order.
    pub fn plan(&self, lost: &[usize]) -> Result<Recovery, Error> {
        self.plan_only(lost, lost)
    }

    /// Plans the recovery of only the `wanted` blocks, without reading any that is `lost`. A wanted
    /// block counts as lost, whether it is listed there or not.
    pub fn plan_only(&self, lost: &[usize], wanted: &[usize]) -> Result<Recovery, Error> {
        Recovery::plan(self.kernels, &self.rows, lost, wanted)
    }

    /// Finds up to `m / 2` corrupt blocks, data or parity, that explain every mismatch.
    ///
    /// With `t` blocks named, the answer is right unless more than `m - t` are corrupt. A code that
    /// does not [recover every loss](Self::recovers_every_loss) has no such bound, and returns
    /// [`Error::WeakMatrix`].
    pub fn locate(
        &self,
        data: &[impl Block],
        parity: &[impl AsRef<[u8]>],
    ) -> Result<Diagnosis, Error> {
        self.check_counts(data.len(), parity.len())?;
        let data: Vec<_> = data.iter().map(Block::content).collect();
        let parity: Vec<_> = parity.iter().map(AsRef::as_ref).collect();
        let points = match &self.proof {
            Proof::Cauchy(points) => Some(points),
            Proof::EveryLossTried => None,
            Proof::None => return Err(Error::WeakMatrix),
        };
        if self.check(&data, &parity)? {
            return Ok(Diagnosis::Consistent);
        }
        let locator = Locator {
            kernels: self.kernels,
            rows: &self.rows,
            points,
        };
        locator.locate(&data, &parity)
    }

    #[inline]
    pub(crate) fn encode_each<'a>(
        &self,
        data: impl ExactSizeIterator<Item = Option<&'a [u8]>>,
        parity: impl ExactSizeIterator<Item = &'a mut [u8]>,
    ) -> Result<(), Error> {
        self.check_counts(data.len(), parity.len())?;
        let mut targets = Targets::new();
        targets.extend(parity)?;
        let mut sources = Sources::new(targets.block_len());
        sources.extend(data)?;
        self.weights().store(&sources, &mut targets);
        Ok(())
    }

    #[inline]
    pub(crate) fn update_each<'a>(
        &self,
        changes: impl ExactSizeIterator<Item = Change<'a>>,
        parity: impl ExactSizeIterator<Item = &'a mut [u8]>,
    ) -> Result<(), Error> {
        raw::check_change_count(changes.len())?;
        check_count(parity.len(), self.parity_count())?;
        let mut targets = Targets::new();
        targets.extend(parity)?;
        self.weights().add_changes(changes, &mut targets)
    }

    #[inline]
    pub(crate) fn check_each<'a>(
        &self,
        data: impl ExactSizeIterator<Item = Option<&'a [u8]>>,
        parity: impl ExactSizeIterator<Item = &'a [u8]>,
    ) -> Result<bool, Error> {
        self.check_counts(data.len(), parity.len())?;
        let mut parity = parity.peekable();
        let len = parity.peek().map_or(0, |block| block.len());
        let (mut sources, mut stored) = (Sources::new(len), Sources::new(len));
        stored.extend(parity.map(Some))?;
        sources.extend(data)?;
        Ok(self.weights().matches(&sources, &stored))
    }

    #[inline]
    fn check_counts(&self, data_count: usize, parity_count: usize) -> Result<(), Error> {
        raw::check_data_count(data_count)?;
        check_count(data_count, self.data_count())?;
        check_count(parity_count, self.parity_count())
    }

    #[inline]
    fn weights(&self) -> Weights<'_> {
        self.rows.weights(self.kernels)
    }
}
