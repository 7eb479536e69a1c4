//! Small sets: of a row's blocks, and of a block's pages.

use std::ops::{BitAnd, BitOr, Range, Sub};

use crate::members::PAGE;

/// Blocks are numbered data first, then P, then Q.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Blocks([u64; 4]);

impl Blocks {
    pub fn range(blocks: Range<usize>) -> Self {
        let below = |end: usize| {
            Self(std::array::from_fn(|word| {
                match end.saturating_sub(word * 64) {
                    bits @ 0..64 => (1 << bits) - 1,
                    _ => u64::MAX,
                }
            }))
        };
        below(blocks.end) - below(blocks.start)
    }

    pub fn one(block: usize) -> Self {
        let mut set = Self::default();
        set.insert(block);
        set
    }

    pub fn insert(&mut self, block: usize) {
        self.0[block / 64] |= 1 << (block % 64);
    }

    pub fn contains(self, block: usize) -> bool {
        self.0
            .get(block / 64)
            .is_some_and(|word| word >> (block % 64) & 1 != 0)
    }

    pub fn len(self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(self) -> bool {
        self == Self::default()
    }

    pub fn iter(mut self) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || {
            let (index, word) = self
                .0
                .iter_mut()
                .enumerate()
                .find(|(_, word)| **word != 0)?;
            let bit = word.trailing_zeros() as usize;
            *word &= *word - 1;
            Some(index * 64 + bit)
        })
    }

    fn zip(self, other: Self, combine: impl Fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|word| {
            combine(self.0[word], other.0[word])
        }))
    }
}

impl FromIterator<usize> for Blocks {
    fn from_iter<I: IntoIterator<Item = usize>>(blocks: I) -> Self {
        let mut set = Self::default();
        blocks.into_iter().for_each(|block| set.insert(block));
        set
    }
}

impl BitOr for Blocks {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        self.zip(other, |a, b| a | b)
    }
}

impl BitAnd for Blocks {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        self.zip(other, |a, b| a & b)
    }
}

impl Sub for Blocks {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.zip(other, |a, b| a & !b)
    }
}

/// Byte offsets within a row's blocks.
pub(super) type Columns = Range<usize>;

pub(super) fn hull(a: &Columns, b: &Columns) -> Columns {
    match (a.is_empty(), b.is_empty()) {
        (true, _) => b.clone(),
        (_, true) => a.clone(),
        _ => a.start.min(b.start)..a.end.max(b.end),
    }
}

pub(super) fn overlap(a: &Columns, b: &Columns) -> Columns {
    a.start.max(b.start)..a.end.min(b.end)
}

/// The pages of one block of a row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Pages(u128);

impl Pages {
    pub const MAX_BYTES: usize = u128::BITS as usize * PAGE;

    /// The pages that `columns` touch.
    pub fn touching(columns: &Columns) -> Self {
        if columns.is_empty() {
            return Self(0);
        }
        let (first, end) = (columns.start / PAGE, columns.end.div_ceil(PAGE));
        Self(u128::MAX >> (u128::BITS as usize - (end - first)) << first)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn contains(self, column: usize) -> bool {
        self.0 >> (column / PAGE) & 1 != 0
    }

    /// From the first page to the last.
    pub fn hull(self) -> Columns {
        let end = (u128::BITS - self.0.leading_zeros()) as usize;
        (self.0.trailing_zeros() as usize).min(end) * PAGE..end * PAGE
    }

    /// The pages that differ from the one before.
    pub fn edges(self) -> Self {
        Self(self.0 ^ self.0 << 1)
    }

    pub fn runs(self) -> impl Iterator<Item = Columns> {
        self.runs_cut_at(Self(0))
    }

    /// The runs of pages, with a new one begun at each of `cuts`.
    pub fn runs_cut_at(mut self, cuts: Self) -> impl Iterator<Item = Columns> {
        std::iter::from_fn(move || {
            let first = (self.0 != 0).then(|| self.0.trailing_zeros())?;
            let continuing = (self.0 & !cuts.0) >> first >> 1;
            let run =
                first as usize * PAGE..(first + 1 + continuing.trailing_ones()) as usize * PAGE;
            self.0 &= !Self::touching(&run).0;
            Some(run)
        })
    }

    pub fn each(self) -> impl Iterator<Item = Columns> {
        self.runs_cut_at(self)
    }
}

impl BitOr for Pages {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Pages {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}
