//! Adds one column of a product to its outputs, as an update from one block does.
//!
//! This is bound by its stores, so that even a few for arguments show. It therefore has kernels of
//! its own, which keep every address and coefficient in a register.

use std::ptr;

use super::coefficients::Coefficients;
use super::formula::{MAX_ROWS, each_row};
use crate::parity::cache;
use crate::parity::vector::{Register, Vector};
use crate::parity::window::{Part, Whole, Window};

/// Takes a source, a second one to add to it or null, a list of outputs, their coefficients, the
/// length, and how far ahead to prefetch or 0.
pub(in crate::parity) type Kernel =
    unsafe fn(*const u8, *const u8, *const *mut u8, Factors, usize, usize);

/// A byte for each row.
#[derive(Clone, Copy)]
pub(in crate::parity) struct Factors(u64);

impl Factors {
    /// # Safety
    ///
    /// The matrix has a column, and that many rows.
    #[inline(always)]
    pub(super) unsafe fn of(matrix: Coefficients, rows: usize) -> Self {
        let mut bytes = 0;
        each_row!(row < MAX_ROWS => if row < rows {
            // SAFETY: the caller's contract.
            bytes |= u64::from(unsafe { matrix.get(row, 0) }) << (8 * row);
        });
        Self(bytes)
    }
}

/// The operands of a [`Kernel`]. An output is exactly a source, or overlaps no other block.
#[derive(Clone, Copy)]
pub(in crate::parity) struct Column<const ROWS: usize> {
    first: *const u8,
    second: *const u8,
    outputs: [*mut u8; ROWS],
    factors: Factors,
}

impl<const ROWS: usize> Column<ROWS> {
    /// # Safety
    ///
    /// The list has `ROWS` outputs.
    #[inline(always)]
    pub unsafe fn new(
        first: *const u8,
        second: *const u8,
        outputs: *const *mut u8,
        factors: Factors,
    ) -> Self {
        // SAFETY: the caller's contract.
        let outputs = unsafe { outputs.cast::<[*mut u8; ROWS]>().read() };
        Self {
            first,
            second,
            outputs,
            factors,
        }
    }

    /// Whether [`Self::run_strips`] will do: there is one source, and neither a head nor a tail.
    #[inline(always)]
    pub fn is_even<V: Vector>(&self, len: usize) -> bool {
        (self.second.addr() | (self.outputs[0].addr() % cache::LINE) | (len % V::BYTES)) == 0
    }

    /// # Safety
    ///
    /// The CPU supports `V`, the blocks have `len` bytes, and the column [is even](Self::is_even).
    #[inline(always)]
    pub unsafe fn run_strips<V: Vector>(self, len: usize) {
        let column = Self {
            second: ptr::null(),
            ..self
        };
        let mut at = 0;
        while at != len {
            // SAFETY: the caller's contract.
            unsafe { column.step(Whole::<V, false>::new(), at) };
            at += V::BYTES;
        }
    }

    /// The outputs are not prefetched: they are usually in a cache from the column before.
    ///
    /// # Safety
    ///
    /// The CPU supports `R` and `V`, and the blocks have `len` bytes.
    #[inline(always)]
    pub unsafe fn run<R: Register, V: Vector>(self, len: usize, lookahead: usize) {
        self.prefetch(0, lookahead.min(len));
        let mut at = (self.outputs[0].addr().wrapping_neg() % R::BYTES).min(len);
        // SAFETY: the caller's contract. Each window ends within `len`.
        unsafe {
            if at != 0 {
                self.step(Part::<R>::new(at), 0);
            }
            while len - at >= V::BYTES {
                if lookahead != 0 && at + lookahead < len {
                    self.prefetch(at + lookahead, V::BYTES);
                }
                self.step(Whole::<V, false>::new(), at);
                at += V::BYTES;
            }
            while len - at >= R::BYTES {
                self.step(Whole::<R, true>::new(), at);
                at += R::BYTES;
            }
            if at != len {
                self.step(Part::<R>::new(len - at), at);
            }
        }
    }

    #[inline(always)]
    fn prefetch(&self, at: usize, len: usize) {
        cache::prefetch_near(self.first.wrapping_add(at), len);
        if !self.second.is_null() {
            cache::prefetch_near(self.second.wrapping_add(at), len);
        }
    }

    #[inline(always)]
    unsafe fn step<W: Window>(&self, window: W, at: usize) {
        let factors = self.factors.0.to_le_bytes();
        // SAFETY: the caller's contract.
        unsafe {
            let mut x = window.load(self.first.wrapping_add(at));
            if !self.second.is_null() {
                x = x.xor(window.load(self.second.wrapping_add(at)));
            }
            // A load that followed a store at the same place in another page would wait for it.
            let mut sums = [x; ROWS];
            each_row!(row < ROWS => sums[row] = window.load(self.outputs[row].wrapping_add(at)).xor(x.scale(factors[row])));
            each_row!(row < ROWS => window.store(sums[row], self.outputs[row].wrapping_add(at)));
        }
    }
}
