//! A matrix as the kernels read it, and the patterns in it that save multiplications.

use std::marker::PhantomData;

use crate::parity::gf;

/// A view of a matrix in which rows, and columns, are each a fixed number of bytes apart.
#[derive(Clone, Copy)]
pub(crate) struct Coefficients<'a> {
    first: *const u8,
    row_stride: usize,
    column_stride: usize,
    bytes: PhantomData<&'a [u8]>,
}

impl Coefficients<'_> {
    /// Nothing is read until a product is run, whose caller vouches for the size.
    #[inline(always)]
    pub fn new(first: *const u8, row_stride: usize, column_stride: usize) -> Self {
        Self {
            first,
            row_stride,
            column_stride,
            bytes: PhantomData,
        }
    }

    /// The view without its first `rows` rows and `columns` columns.
    #[inline(always)]
    pub(super) fn skip(self, rows: usize, columns: usize) -> Self {
        // Overflow checks in every step would slow the compiling of debug builds.
        let down = rows.wrapping_mul(self.row_stride);
        let bytes = down.wrapping_add(columns.wrapping_mul(self.column_stride));
        Self {
            first: self.first.wrapping_add(bytes),
            ..self
        }
    }

    /// # Safety
    ///
    /// The matrix has that row and column.
    #[inline(always)]
    pub(super) unsafe fn get(self, row: usize, column: usize) -> u8 {
        // SAFETY: the caller's contract.
        unsafe { *self.skip(row, column).first }
    }

    /// The cheapest form that a matrix of this size has. Most matrices show at their first
    /// coefficients that they have none.
    ///
    /// # Safety
    ///
    /// The matrix has that many rows and columns, and at least one row.
    #[inline(always)]
    pub(super) unsafe fn form(self, rows: usize, columns: usize) -> Form {
        // SAFETY: the caller's contract; every index below is within those counts.
        let get = |row, column| unsafe { self.get(row, column) };
        let is_mirrored = |row, column| {
            get(row, column) == get(row + 1, column + 1)
                && get(row, column + 1) == get(row + 1, column)
        };
        if (0..columns).all(|column| get(0, column) == 1) {
            Form::Ones
        } else if rows >= 2
            && columns >= 2
            && (0..rows / 2).all(|row| (0..columns / 2).all(|i| is_mirrored(2 * row, 2 * i)))
        {
            Form::Mirrored
        } else {
            Form::General
        }
    }

    /// Whether the second row holds the powers of two, as that of Q does.
    ///
    /// # Safety
    ///
    /// The matrix has two rows and that many columns.
    #[inline(always)]
    pub(super) unsafe fn has_q(self, columns: usize) -> bool {
        // SAFETY: the caller's contract.
        (0..columns).all(|column| unsafe { self.get(1, column) } == gf::power(column))
    }
}

/// What a kernel relies on. The arithmetic is in [`super::formula`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Form {
    /// Nothing.
    General,
    /// The first row is all ones.
    Ones,
    /// Taken in pairs, the rows and columns make blocks `[a b; b a]`.
    Mirrored,
    /// Each column has two sources, whose sum it multiplies.
    Changes,
}

impl Form {
    pub(super) const COUNT: usize = Self::Changes as usize + 1;
}
