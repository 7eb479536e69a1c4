//! The data that waits in the cache for one row.

use std::ops::Range;

use super::blocks::{Columns, Pages, overlap};
use super::changes::Changes;
use super::log::Pin;
use super::shape::{Piece, Shape};
use crate::device::AlignedBuf;
use crate::members::PAGE;

pub(super) struct Entry {
    /// The row's data blocks, one after the other.
    bytes: AlignedBuf,
    width: usize,
    /// The dirty parts of `bytes`: sorted, and with gaps between them.
    extents: Vec<Range<usize>>,
    /// Where in a write-back journal this data begins.
    pub pin: Option<Pin>,
}

impl Entry {
    pub fn new(shape: &Shape) -> Self {
        let bytes = AlignedBuf::new(shape.data * shape.width);
        Self {
            bytes,
            width: shape.width,
            extents: Vec::new(),
            pin: None,
        }
    }

    pub fn clear(&mut self) {
        self.extents.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.extents.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.extents
            .first()
            .is_some_and(|extent| extent.len() == self.bytes.len())
    }

    pub fn extent_count(&self) -> usize {
        self.extents.len()
    }

    fn place(&self, block: usize, columns: &Columns) -> Range<usize> {
        block * self.width + columns.start..block * self.width + columns.end
    }

    /// The extents that overlap `place` or adjoin it.
    fn neighbours(&self, place: &Range<usize>) -> Range<usize> {
        self.extents
            .partition_point(|extent| extent.end < place.start)
            ..self
                .extents
                .partition_point(|extent| extent.start <= place.end)
    }

    fn dirty_within(&self, place: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        let extents = self.extents[self.neighbours(&place)].iter();
        extents
            .map(move |extent| overlap(extent, &place))
            .filter(|extent| !extent.is_empty())
    }

    /// Whether `piece` would join up with what is here.
    pub fn adjoins(&self, piece: &Piece) -> bool {
        !self
            .neighbours(&self.place(piece.block, &piece.columns))
            .is_empty()
    }

    pub fn covers(&self, piece: &Piece) -> bool {
        let place = self.place(piece.block, &piece.columns);
        self.dirty_within(place.clone()).next() == Some(place)
    }

    pub fn insert(&mut self, block: usize, columns: &Columns, bytes: &[u8]) {
        let mut place = self.place(block, columns);
        self.bytes[place.clone()].copy_from_slice(bytes);
        let neighbours = self.neighbours(&place);
        for extent in self.extents.drain(neighbours.clone()) {
            place = place.start.min(extent.start)..place.end.max(extent.end);
        }
        self.extents.insert(neighbours.start, place);
    }

    /// Copies what is dirty of `piece` over `into`, which holds the piece.
    pub fn overlay(&self, piece: &Piece, into: &mut [u8]) {
        let place = self.place(piece.block, &piece.columns);
        for extent in self.dirty_within(place.clone()) {
            into[extent.start - place.start..][..extent.len()].copy_from_slice(&self.bytes[extent]);
        }
    }

    /// The first page that is dirty only in part.
    pub fn ragged_page(&self) -> Option<Piece> {
        let mut edges = self
            .extents
            .iter()
            .flat_map(|extent| [extent.start, extent.end]);
        let edge = edges.find(|edge| edge % PAGE != 0)?;
        Some(page_at(edge / self.width, edge % self.width))
    }

    /// The pages that the entry touches. Only whole ones may be used.
    pub fn changes(&self) -> Changes<'_> {
        let mut changes = Changes::new(self.bytes.len() / self.width);
        for (block, bytes) in self.bytes.chunks(self.width).enumerate() {
            let start = block * self.width;
            let dirty = self.dirty_within(start..start + self.width);
            let pages =
                dirty.map(|extent| Pages::touching(&(extent.start - start..extent.end - start)));
            changes.set(
                block,
                pages.fold(Pages::default(), |all, pages| all | pages),
                0,
                bytes,
            );
        }
        changes.logged = self.pin.is_some();
        changes
    }

    pub fn block(&self, block: usize) -> &[u8] {
        &self.bytes[self.place(block, &(0..self.width))]
    }
}

/// The page of `block` that holds `column`.
pub(super) fn page_at(block: usize, column: usize) -> Piece {
    let start = column - column % PAGE;
    Piece {
        block,
        columns: start..start + PAGE,
        at: 0,
    }
}
