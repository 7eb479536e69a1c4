//! Products over slices, for code that has no `unsafe` of its own.
//!
//! Every `unsafe` block here is sound for one reason: each pointer comes from a slice whose length
//! has been checked and which is still borrowed, targets that are written come from `&mut`, and
//! [`Weights`] checks the size of the matrix.

use std::marker::PhantomData;
use std::ptr;

use super::coefficients::Coefficients;
use super::formula::MAX_ROWS;
use super::schedule::{self, Action, Product};
use crate::parity::raw::List;
use crate::parity::{Change, Error, Parity};

/// The most blocks that a stripe can have, data and parity together.
pub const MAX_BLOCKS: usize = 256;

/// Blocks of one length to read. One that is absent counts as zeros.
pub(crate) struct Sources<'a> {
    blocks: List<*const u8, MAX_BLOCKS>,
    len: usize,
    has_absent: bool,
    bytes: PhantomData<&'a [u8]>,
}

impl<'a> Sources<'a> {
    #[inline]
    pub fn new(len: usize) -> Self {
        Self {
            blocks: List::new(),
            len,
            has_absent: false,
            bytes: PhantomData,
        }
    }

    /// Panics after 256 blocks.
    #[inline]
    pub fn extend(&mut self, blocks: impl Iterator<Item = Option<&'a [u8]>>) -> Result<(), Error> {
        for block in blocks {
            check_len(block, self.len)?;
            self.has_absent |= block.is_none();
            self.blocks.push(block.map_or(ptr::null(), <[u8]>::as_ptr));
        }
        Ok(())
    }
}

/// Blocks to write, all as long as the first.
pub(crate) struct Targets<'a> {
    blocks: List<*mut u8, MAX_BLOCKS>,
    len: usize,
    bytes: PhantomData<&'a mut [u8]>,
}

impl<'a> Targets<'a> {
    #[inline]
    pub fn new() -> Self {
        Self {
            blocks: List::new(),
            len: 0,
            bytes: PhantomData,
        }
    }

    /// Panics after 256 blocks.
    #[inline]
    pub fn extend(&mut self, blocks: impl Iterator<Item = &'a mut [u8]>) -> Result<(), Error> {
        for block in blocks {
            if self.blocks.as_slice().is_empty() {
                self.len = block.len();
            }
            check_len(Some(block), self.len)?;
            self.blocks.push(block.as_mut_ptr());
        }
        Ok(())
    }

    /// The length of each block.
    #[inline]
    pub fn block_len(&self) -> usize {
        self.len
    }
}

#[inline]
pub(crate) fn check_count(found: usize, expected: usize) -> Result<(), Error> {
    if found != expected {
        return Err(Error::CountMismatch { expected, found });
    }
    Ok(())
}

#[inline]
fn check_len(block: Option<&[u8]>, expected: usize) -> Result<(), Error> {
    match block.map(<[u8]>::len) {
        Some(found) if found != expected => Err(Error::LengthMismatch { expected, found }),
        _ => Ok(()),
    }
}

/// A matrix, row after row, and how to multiply by it. The methods panic if it does not have a
/// row for each target.
#[derive(Clone, Copy)]
pub(crate) struct Weights<'a> {
    pub parity: Parity,
    pub rows: &'a [u8],
    pub columns: usize,
}

impl Weights<'_> {
    /// Sets each target to its row of the product.
    #[inline]
    pub fn store(self, sources: &Sources, targets: &mut Targets) {
        assert_eq!(sources.len, targets.len);
        // SAFETY: see the top of the file.
        unsafe { self.apply(sources, targets.blocks.as_slice(), Action::Store) };
    }

    /// Whether each of `expected`, none of which is absent, is its row of the product.
    #[inline]
    pub fn matches(self, sources: &Sources, expected: &Sources) -> bool {
        assert!(sources.len == expected.len && !expected.has_absent);
        let blocks = expected.blocks.as_slice();
        // SAFETY: see the top of the file. Both kinds of pointer have one layout, and a comparison
        // writes through none.
        unsafe {
            let targets = std::slice::from_raw_parts(blocks.as_ptr().cast(), blocks.len());
            self.apply(sources, targets, Action::Compare)
        }
    }

    /// Adds to each target what the changes add to its row of the product.
    pub fn add_changes<'a>(
        self,
        changes: impl Iterator<Item = Change<'a>>,
        targets: &mut Targets,
    ) -> Result<(), Error> {
        // A change from zeros, or to them, has one block to read.
        let (mut pairs, mut singles) = (
            Columns::<{ 2 * MAX_BLOCKS }>::new(),
            Columns::<MAX_BLOCKS>::new(),
        );
        for Change { index, old, new } in changes {
            crate::parity::raw::check_index(index, self.columns)?;
            check_len(old, targets.len)?;
            check_len(new, targets.len)?;
            match (old, new) {
                (Some(old), Some(new)) => pairs.push(index, &[old.as_ptr(), new.as_ptr()]),
                (Some(only), None) | (None, Some(only)) => singles.push(index, &[only.as_ptr()]),
                (None, None) => {}
            }
        }
        let (len, targets) = (targets.len, targets.blocks.as_slice());
        // SAFETY: see the top of the file.
        unsafe {
            if !pairs.indices.as_slice().is_empty() {
                self.apply_columns(&pairs, targets, Action::Add, len);
            }
            if !singles.indices.as_slice().is_empty() {
                self.apply_columns(&singles, targets, Action::Add, len);
            }
        }
        Ok(())
    }

    #[inline]
    unsafe fn apply(self, sources: &Sources, targets: &[*mut u8], action: Action) -> bool {
        let (blocks, len) = (sources.blocks.as_slice(), sources.len);
        assert!(blocks.len() == self.columns && self.rows.len() == targets.len() * self.columns);
        if sources.has_absent {
            let mut present = Columns::<MAX_BLOCKS>::new();
            for (index, &block) in blocks.iter().enumerate().filter(|it| !it.1.is_null()) {
                present.push(index, &[block]);
            }
            // SAFETY: see the top of the file.
            return unsafe { self.apply_columns(&present, targets, action, len) };
        }
        let product = Product {
            matrix: Coefficients::new(self.rows.as_ptr(), self.columns, 1),
            sources: blocks,
            changes: false,
            targets,
            action,
            len,
        };
        // SAFETY: see the top of the file.
        unsafe { schedule::run(self.parity, &product) }
    }

    /// Multiplies by only some columns, which it copies side by side a few rows at a time.
    #[inline(never)]
    unsafe fn apply_columns<const N: usize>(
        self,
        columns: &Columns<N>,
        targets: &[*mut u8],
        action: Action,
        len: usize,
    ) -> bool {
        assert_eq!(self.rows.len(), targets.len() * self.columns);
        let (indices, sources) = (columns.indices.as_slice(), columns.blocks.as_slice());
        let mut groups = targets
            .chunks(MAX_ROWS)
            .zip(self.rows.chunks(MAX_ROWS * self.columns));
        groups.all(|(targets, rows)| {
            let mut matrix = List::<u8, { MAX_ROWS * MAX_BLOCKS }>::new();
            for row in rows.chunks(self.columns) {
                for &index in indices {
                    matrix.push(row[usize::from(index)]);
                }
            }
            let product = Product {
                matrix: Coefficients::new(matrix.as_slice().as_ptr(), indices.len(), 1),
                sources,
                changes: sources.len() > indices.len(),
                targets,
                action,
                len,
            };
            // SAFETY: see the top of the file.
            unsafe { schedule::run(self.parity, &product) }
        })
    }
}

/// Some columns of a matrix, each with one block or each with two.
struct Columns<const N: usize> {
    indices: List<u8, MAX_BLOCKS>,
    blocks: List<*const u8, N>,
}

impl<const N: usize> Columns<N> {
    #[inline]
    fn new() -> Self {
        Self {
            indices: List::new(),
            blocks: List::new(),
        }
    }

    #[inline]
    fn push(&mut self, index: usize, blocks: &[*const u8]) {
        self.indices.push(index as u8);
        for &block in blocks {
            self.blocks.push(block);
        }
    }
}
