//! Whether blocks of one length share a byte.

/// The addresses at which a block would overlap a given one: `count` of them, from `lowest` on.
#[derive(Clone, Copy)]
pub(crate) struct Reach {
    pub(super) lowest: usize,
    pub(super) count: usize,
}

impl Reach {
    /// The answers hold for a `len` from 1 to `isize::MAX`.
    #[inline(always)]
    pub fn of(block: *const u8, len: usize) -> Self {
        Self {
            lowest: block.addr().wrapping_sub(len).wrapping_add(1),
            count: len.wrapping_mul(2).wrapping_sub(1),
        }
    }

    #[inline(always)]
    pub fn contains(self, block: *const u8) -> bool {
        block.addr().wrapping_sub(self.lowest) < self.count
    }
}
