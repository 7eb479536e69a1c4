//! How requests fall onto rows.

use std::ops::Range;

use super::blocks::{Blocks, Columns, Pages};
use crate::layout::{Geometry, Stripe};
use crate::members::{PAGE, Side};

/// The most memory that one row's blocks take together.
const MAX_ROW_BYTES: usize = 16 << 20;

#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub geometry: Geometry,
    pub chunk: u64,
    /// The numbers of data blocks, and of all blocks, in a row.
    pub data: usize,
    pub blocks: usize,
    /// The bytes in each block of a row.
    pub width: usize,
    pub component_size: u64,
    pub side: Side,
}

/// A stripe, or where chunks are large, a band of its columns.
#[derive(Clone, Copy)]
pub(super) struct Row {
    pub stripe: Stripe,
    pub number: u64,
    /// The offset of column 0 in each member's data area.
    pub start: u64,
    /// The array offset of column 0 of block 0.
    pub array_start: u64,
}

impl Row {
    /// `columns` as offsets of the members' data areas.
    pub fn range(&self, columns: &Columns) -> Range<u64> {
        self.start + columns.start as u64..self.start + columns.end as u64
    }
}

/// The share of a request that lies in one block of a row.
#[derive(Clone)]
pub(super) struct Piece {
    pub block: usize,
    pub columns: Columns,
    /// Where it begins in the request.
    pub at: usize,
}

impl Piece {
    pub fn of<'a>(&self, request: &'a [u8]) -> &'a [u8] {
        &request[self.at..self.at + self.columns.len()]
    }
}

impl Shape {
    pub fn new(geometry: Geometry, component_size: u64, side: Side, max_width: usize) -> Self {
        let (chunk, blocks) = (geometry.chunk(), geometry.members());
        let most = Pages::MAX_BYTES
            .min(MAX_ROW_BYTES / blocks)
            .min(max_width)
            .max(PAGE);
        Self {
            geometry,
            chunk,
            data: geometry.data_members(),
            blocks,
            width: chunk.min(1 << most.ilog2()) as usize,
            component_size: component_size - component_size % chunk,
            side,
        }
    }

    pub fn parities(&self) -> usize {
        self.blocks - self.data
    }

    pub fn all_blocks(&self) -> Blocks {
        Blocks::range(0..self.blocks)
    }

    pub fn all_columns(&self) -> Columns {
        0..self.width
    }

    /// The number of the row that holds `offset` of the members.
    pub fn row_number(&self, offset: u64) -> u64 {
        offset >> self.width.trailing_zeros()
    }

    pub fn row(&self, number: u64) -> Row {
        let start = number * self.width as u64;
        let stripe = start >> self.chunk.trailing_zeros();
        Row {
            stripe: self.geometry.stripe(stripe),
            number,
            start,
            array_start: stripe * self.geometry.stripe_data_len() + (start & (self.chunk - 1)),
        }
    }

    pub fn slot(&self, row: &Row, block: usize) -> usize {
        match block.checked_sub(self.data) {
            None => Some(row.stripe.data_member(block)),
            Some(0) => row.stripe.p_member(),
            Some(_) => row.stripe.q_member(),
        }
        .expect("a row has no more parity blocks than its level")
    }

    pub fn array_offset(&self, row: &Row, block: usize, column: usize) -> u64 {
        row.array_start + block as u64 * self.chunk + column as u64
    }

    /// The row, block and column of a byte of the array.
    pub fn find(&self, offset: u64) -> (Row, usize, usize) {
        let chunk = offset >> self.chunk.trailing_zeros();
        let (stripe, block) = (chunk / self.data as u64, chunk % self.data as u64);
        let on_member = stripe * self.chunk + (offset & (self.chunk - 1));
        let row = self.row(self.row_number(on_member));
        (row, block as usize, (on_member - row.start) as usize)
    }

    pub fn left_in_chunk(&self, offset: u64) -> u64 {
        self.chunk - (offset & (self.chunk - 1))
    }

    /// How much of a request at `offset` to take as one part: a part lies within one stripe,
    /// and the columns that it touches have no gap.
    pub fn part_len(&self, offset: u64, len: usize) -> usize {
        let left_in_chunk = self.left_in_chunk(offset);
        if len as u64 <= left_in_chunk {
            return len;
        }
        let stripe = self.geometry.stripe_data_len();
        let in_stripe = (len as u64).min(stripe - offset % stripe);
        (if in_stripe < self.chunk {
            left_in_chunk
        } else {
            in_stripe
        }) as usize
    }

    /// The rows that a part touches.
    pub fn rows(&self, offset: u64, len: usize) -> impl Iterator<Item = Row> {
        let (first, _, column) = self.find(offset);
        let on_member = first.start + column as u64;
        let span = if len as u64 <= self.left_in_chunk(offset) {
            on_member..on_member + len as u64
        } else {
            let stripe_start = on_member & !(self.chunk - 1);
            stripe_start..stripe_start + self.chunk
        };
        (self.row_number(span.start)..=self.row_number(span.end - 1)).map(move |number| {
            if number == first.number {
                first
            } else {
                self.row(number)
            }
        })
    }

    /// The pieces of a request that lie in `row`, in the request's order.
    pub fn pieces(
        &self,
        row: &Row,
        offset: u64,
        len: usize,
    ) -> impl Iterator<Item = Piece> + Clone {
        let (end, shift) = (offset + len as u64, self.chunk.trailing_zeros());
        let first = (offset.saturating_sub(row.array_start) >> shift) as usize;
        let last = ((end - 1).saturating_sub(row.array_start) >> shift) as usize;
        (first..self.data.min(last + 1)).filter_map(move |block| {
            let base = self.array_offset(row, block, 0);
            let (from, to) = (offset.max(base), end.min(base + self.width as u64));
            (from < to).then(|| Piece {
                block,
                columns: (from - base) as usize..(to - base) as usize,
                at: (from - offset) as usize,
            })
        })
    }

    /// The rows that `range` of the members touches, each with the whole pages that it does.
    pub fn bands(&self, range: Range<u64>) -> impl Iterator<Item = (Row, Columns)> {
        let end = range.end.min(self.component_size);
        let rows = self.row_number(range.start)..end.div_ceil(self.width as u64);
        rows.filter(move |_| range.start < end).map(move |number| {
            let row = self.row(number);
            let from = range.start.saturating_sub(row.start) as usize;
            let to = (end - row.start).min(self.width as u64) as usize;
            (row, Pages::touching(&(from..to)).hull())
        })
    }
}
