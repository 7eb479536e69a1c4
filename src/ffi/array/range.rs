//! Ranges of bytes.

use std::ops::Range;

/// The bytes from `start` up to, and without, `end`.
#[repr(C)]
pub struct CRange {
    pub start: u64,
    pub end: u64,
}

impl From<&Range<u64>> for CRange {
    fn from(&Range { start, end }: &Range<u64>) -> Self {
        Self { start, end }
    }
}
