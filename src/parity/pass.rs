//! The operands of a kernel.

use std::ptr;

/// One run of a kernel over `len` bytes.
///
/// Every pointer is null, for a block that is absent, or valid for those bytes. An output is
/// exactly an input or overlaps none.
#[derive(Clone, Copy)]
pub(super) struct Pass<'a> {
    pub len: usize,
    /// Where the bytes start in each of `sources`. The other pointers point at them directly.
    pub offset: usize,
    /// Folded from the last to the first.
    pub sources: &'a [*const u8],
    /// For an update, the coefficient of each pair of sources.
    pub weights: &'a [u8],
    /// What `p` and `q` start from. Without a second seed, `q` starts as `p` does.
    pub seeds: [*const u8; 2],
    /// Added to `p` and `q` after the sources.
    pub addends: [*const u8; 2],
    pub outputs: [*mut u8; 2],
    /// `c` and `k` in the formulas of the finishes.
    pub factors: [u8; 2],
}

impl<'a> Pass<'a> {
    /// A pass that folds `sources` and has no other operand yet.
    #[inline]
    pub fn over(sources: &'a [*const u8], len: usize) -> Self {
        Self {
            len,
            offset: 0,
            sources,
            weights: &[],
            seeds: [ptr::null(); 2],
            addends: [ptr::null(); 2],
            outputs: [ptr::null_mut(); 2],
            factors: [0; 2],
        }
    }

    /// A pass over the data blocks of a stripe. The highest is the seed, which saves a step of
    /// Horner's rule.
    #[inline(always)]
    pub fn stripe(data: &'a [*const u8], len: usize) -> Self {
        match *data {
            [ref rest @ .., last] => Self {
                seeds: [last, ptr::null()],
                ..Self::over(rest, len)
            },
            [] => Self::over(data, len),
        }
    }

    /// A pass over a stripe that writes the parity blocks, or with `tests` adds them.
    #[inline(always)]
    pub fn with_parity(
        data: &'a [*const u8],
        [p, q]: [*mut u8; 2],
        tests: bool,
        len: usize,
    ) -> Self {
        let mut pass = Self::stripe(data, len);
        if tests {
            pass.addends = [p, q];
        } else {
            pass.outputs = [p, q];
        }
        pass
    }

    /// How many bytes come before the first output, or else the first seed, reaches `alignment`.
    #[inline(always)]
    pub fn misalignment(&self, alignment: usize) -> usize {
        let output = self.outputs[0].addr();
        let address = if output != 0 {
            output
        } else {
            self.seeds[0].addr()
        };
        address.wrapping_neg() % alignment
    }

    /// The same work for only `len` of the bytes, from `start` on.
    #[inline]
    pub fn slice(&self, start: usize, len: usize) -> Self {
        let advance =
            |block: *const u8| block.wrapping_add(if block.is_null() { 0 } else { start });
        let advance_both = |[p, q]: [*const u8; 2]| [advance(p), advance(q)];
        let [first, second] = advance_both([self.outputs[0], self.outputs[1]]);
        Self {
            len,
            offset: self.offset + start,
            seeds: advance_both(self.seeds),
            addends: advance_both(self.addends),
            outputs: [first.cast_mut(), second.cast_mut()],
            ..*self
        }
    }
}
