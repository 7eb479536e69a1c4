//! The summaries of all rows that were read.

use std::ops::Range;

use crate::rescue::infer::page::{Edge, Summary};
use crate::rescue::infer::structures::Anchors;

/// A set of columns, a bit for each.
pub type Columns = u64;

pub fn columns_of(set: Columns) -> impl Iterator<Item = usize> + Clone {
    let rest = std::iter::successors(Some(set), |rest| Some(rest & rest.wrapping_sub(1)));
    rest.take_while(|&it| it != 0)
        .map(|it| it.trailing_zeros() as usize)
}

/// A row that is not blank on every disk.
pub struct Row {
    pub number: u64,
    pub pages: Box<[Summary]>,
    pub filled: Columns,
    pub known: Columns,
}

/// Where one row ends and the row of this `number` starts.
pub struct Border {
    pub number: u64,
    pub tails: Box<[Edge]>,
    pub heads: Box<[Edge]>,
}

#[derive(Default)]
pub struct Sample {
    pub disks: usize,
    /// In order.
    pub rows: Vec<Row>,
    /// In order. Those between blank rows are left out, and so are more if there are many.
    pub borders: Vec<Border>,
    pub structures: Anchors,
    /// For each disk, the first row with content.
    pub first_rows: Vec<Option<u64>>,
    /// The rows that were read, but for single ones.
    pub windows: Vec<Range<u64>>,
    pub is_complete: bool,
    /// For each disk, the pages that could not be read.
    pub unread: Vec<u64>,
}

impl Sample {
    /// The column that is the xor of all disks.
    pub fn sum_column(&self) -> usize {
        self.disks
    }

    /// The disks that are not blank.
    pub fn filled(&self) -> Columns {
        let rows = self.first_rows.iter().enumerate();
        rows.map(|(column, row)| u64::from(row.is_some()) << column)
            .sum()
    }

    pub fn rows_from(&self, start: u64) -> &[Row] {
        &self.rows[self.rows.partition_point(|row| row.number < start)..]
    }

    pub fn rows_in(&self, range: Range<u64>) -> &[Row] {
        let rows = self.rows_from(range.start);
        &rows[..rows.partition_point(|row| row.number < range.end)]
    }

    /// At most `count` rows from `start` on, evenly spread.
    pub fn spread(&self, start: u64, count: usize) -> impl Iterator<Item = &Row> + Clone {
        let rows = self.rows_from(start);
        // An odd step does not fall in with the chunks.
        rows.iter().step_by(rows.len().div_ceil(count) | 1)
    }

    pub fn row(&self, number: u64) -> Option<&Row> {
        self.rows_from(number)
            .first()
            .filter(|it| it.number == number)
    }

    pub fn border(&self, number: u64) -> Option<&Border> {
        let index = self.borders.binary_search_by_key(&number, |it| it.number);
        index.ok().map(|index| &self.borders[index])
    }

    /// Whether a row was read, and is blank on every disk.
    pub fn is_blank(&self, number: u64) -> bool {
        self.windows.iter().any(|it| it.contains(&number)) && self.row(number).is_none()
    }
}
