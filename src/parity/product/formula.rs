//! The arithmetic of one step of a product, written once over [`Vector`].
//!
//! A source is loaded once for all rows. Where a multiplication is two table look-ups, the compiler
//! therefore splits it into nibbles once too.
//!
//! - A row of ones needs no multiplication.
//! - A block `[a b; b a]` adds `ax + by` to one sum and `bx + ay` to the next. The two differ by
//!   `(a + b)(x + y)`, so keeping their difference in place of the second takes three
//!   multiplications, not four. ISA-L's Cauchy matrix is all such blocks if `k` is even.
//!
//! The functions here need the CPU features of the vector, sources that are valid for the window,
//! and a matrix of `ROWS` rows with a column for each source.

use super::coefficients::{Coefficients, Form};
use crate::parity::cache;
use crate::parity::vector::Vector;
use crate::parity::window::Window;

/// Repeats a statement for each row. A loop would keep the sums in memory unless it is unrolled.
macro_rules! each_row {
    ($row:ident < $rows:expr => $body:expr) => {
        each_row!($row < $rows => $body; 0 1 2 3 4 5)
    };
    ($row:ident < $rows:expr => $body:expr; $($number:literal)*) => {{$(
        if const { $number < $rows } {
            let $row = const { if $number < $rows { $number } else { 0 } };
            $body;
        }
    )*}};
}
pub(super) use each_row;

/// The most rows that one kernel takes.
pub(in crate::parity) const MAX_ROWS: usize = 6;

/// How a kernel is compiled.
pub(in crate::parity) trait Recipe {
    const FORM: Form;
    /// Whether to take two sources at a time, so that their products share a three-way xor.
    const PAIRS: bool;
    /// Whether to repeat the body of the loop over the sources. The CPU's prefetcher follows
    /// instructions, so it then sees each source as a stream of its own.
    const UNROLLED: bool;
}

/// The sources of one step, and what is left to do with them.
pub(super) struct Step<'a, W> {
    pub window: W,
    pub at: usize,
    /// Where to prefetch each source.
    pub ahead: Option<usize>,
    pub sources: &'a [*const u8],
    pub matrix: Coefficients<'a>,
}

impl<W: Window> Step<'_, W> {
    /// Adds the product of the matrix and the sources to `sums`.
    #[inline(always)]
    pub unsafe fn fold<C: Recipe, const ROWS: usize>(mut self, sums: &mut [W::Vector; ROWS]) {
        // SAFETY: the module's contract.
        unsafe {
            if const { matches!(C::FORM, Form::Mirrored) } {
                swap_differences(sums);
            }
            // Debug builds would take too long to compile.
            if const { C::UNROLLED && !cfg!(debug_assertions) } {
                while self.four_turns::<C, ROWS>(sums)
                    && self.four_turns::<C, ROWS>(sums)
                    && self.four_turns::<C, ROWS>(sums)
                {}
            } else {
                while self.turn::<C, ROWS>(sums) {}
            }
            if const { matches!(C::FORM, Form::Mirrored) } {
                swap_differences(sums);
            }
            if const { takes_two::<C>() }
                && let [last] = *self.sources
            {
                add_one::<_, C, ROWS>(sums, self.matrix, self.load(last));
            }
        }
    }

    #[inline(always)]
    unsafe fn four_turns<C: Recipe, const ROWS: usize>(
        &mut self,
        sums: &mut [W::Vector; ROWS],
    ) -> bool {
        // SAFETY: the module's contract.
        unsafe {
            self.turn::<C, ROWS>(sums)
                && self.turn::<C, ROWS>(sums)
                && self.turn::<C, ROWS>(sums)
                && self.turn::<C, ROWS>(sums)
        }
    }

    /// Takes the next source, or the next two. Returns false if they are not there.
    #[inline(always)]
    unsafe fn turn<C: Recipe, const ROWS: usize>(&mut self, sums: &mut [W::Vector; ROWS]) -> bool {
        // SAFETY: the module's contract.
        unsafe {
            if const { !takes_two::<C>() } {
                let [source, ref rest @ ..] = *self.sources else {
                    return false;
                };
                add_one::<_, C, ROWS>(sums, self.matrix, self.load(source));
                (self.sources, self.matrix) = (rest, self.matrix.skip(0, 1));
                return true;
            }
            let [first, second, ref rest @ ..] = *self.sources else {
                return false;
            };
            let (x, y) = (self.load(first), self.load(second));
            if const { matches!(C::FORM, Form::Changes) } {
                add_one::<_, C, ROWS>(sums, self.matrix, x.xor(y));
                (self.sources, self.matrix) = (rest, self.matrix.skip(0, 1));
            } else {
                add_two::<_, C, ROWS>(sums, self.matrix, x, y);
                (self.sources, self.matrix) = (rest, self.matrix.skip(0, 2));
            }
            true
        }
    }

    #[inline(always)]
    unsafe fn load(&self, source: *const u8) -> W::Vector {
        if let Some(ahead) = self.ahead {
            cache::prefetch(source.wrapping_add(ahead), W::Vector::BYTES);
        }
        // SAFETY: the module's contract.
        unsafe { self.window.load(source.wrapping_add(self.at)) }
    }
}

const fn takes_two<C: Recipe>() -> bool {
    C::PAIRS || matches!(C::FORM, Form::Mirrored | Form::Changes)
}

/// Turns the second of each two sums into their difference, or back.
#[inline(always)]
unsafe fn swap_differences<V: Vector, const ROWS: usize>(sums: &mut [V; ROWS]) {
    // SAFETY: the module's contract.
    unsafe {
        each_row!(row < ROWS => if row % 2 == 1 {
            sums[row] = sums[row].xor(sums[row & !1]);
        })
    }
}

#[inline(always)]
unsafe fn add_one<V: Vector, C: Recipe, const ROWS: usize>(
    sums: &mut [V; ROWS],
    matrix: Coefficients,
    x: V,
) {
    // SAFETY: the module's contract.
    unsafe {
        each_row!(row < ROWS => sums[row] = if const { matches!(C::FORM, Form::Ones) } && row == 0 {
            sums[row].xor(x)
        } else {
            sums[row].xor(x.scale(matrix.get(row, 0)))
        })
    }
}

#[inline(always)]
unsafe fn add_two<V: Vector, C: Recipe, const ROWS: usize>(
    sums: &mut [V; ROWS],
    matrix: Coefficients,
    x: V,
    y: V,
) {
    // SAFETY: the module's contract.
    unsafe {
        each_row!(row < ROWS => sums[row] = if const { matches!(C::FORM, Form::Ones) } && row == 0 {
            sums[row].xor3(x, y)
        } else if const { matches!(C::FORM, Form::Mirrored) } && row % 2 == 1 {
            let (a, b) = (matrix.get(row & !1, 0), matrix.get(row & !1, 1));
            sums[row].xor(x.xor(y).scale(a ^ b))
        } else {
            sums[row].xor3(x.scale(matrix.get(row, 0)), y.scale(matrix.get(row, 1)))
        })
    }
}
