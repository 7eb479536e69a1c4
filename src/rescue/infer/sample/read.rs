//! Chooses what to read, and reads it.

use std::collections::BTreeSet;
use std::ops::Range;

use super::pile::Pile;
use super::table::{Border, Row, Sample, columns_of};
use crate::members::Result;
use crate::parity::Parity;
use crate::rescue::infer::page::{Edge, PAGE, PAGE_BYTES, Page, State, Summary};
use crate::rescue::infer::page::{is_blank, scatter, xor_into};
use crate::rescue::infer::structures::{Place, is_md_metadata};
use crate::rescue::progress::Observer;

/// The rows that are read in windows. Single rows and the checks stay within 128 MiB more.
pub const BUDGET: u64 = (896 << 20) / PAGE_BYTES;
const WINDOWS: u64 = 24;
const BATCH: usize = 64;
const MAX_PROBES: usize = 4096;
const MAX_BORDERS: usize = 12_000;
const MAX_PHASES: usize = 6;
/// After so many unreadable pages of a disk, a batch that fails is not tried page by page.
const MAX_RETRIED: u64 = 4096;
/// How far an md bitmap, and the bad-block log after it, reach behind their header.
const METADATA_PAGES: u64 = 34;

/// The start of the disks, where every data offset lies, and windows spread over the rest.
fn windows(start: u64, end: u64, budget: u64) -> Vec<Range<u64>> {
    if end.saturating_sub(start) <= budget {
        return std::iter::once(start..end.max(start)).collect();
    }
    let (head, width) = (budget * 5 / 8, budget * 3 / 8 / WINDOWS);
    let step = (end - start - head) / WINDOWS;
    let ends = (1..=WINDOWS).map(|index| start + head + index * step);
    let spread = ends.map(|end| end - width..end);
    std::iter::once(start..start + head).chain(spread).collect()
}

struct Reader<'a> {
    pile: &'a Pile,
    parity: Parity,
    sample: Sample,
    /// For each column, the last page of the batch before, and then a batch.
    buffers: Vec<Vec<Page>>,
    /// For each disk, a bit for each page of the batch that could not be read.
    failed: Vec<u64>,
    /// How many pages the batch has.
    batch: usize,
    hole_ends: Vec<u64>,
    /// For each disk, where md's own metadata may end.
    metadata_ends: Vec<u64>,
    /// The number and the summaries of the last row that was looked at.
    previous: Option<(u64, Box<[Summary]>)>,
    /// Rows at which the data may start, so that chunks may start in step with them.
    phases: Vec<u64>,
    /// How often the borders that are kept have been halved.
    thinning: u32,
}

/// Samples `pile` from the row `start` on, reading at most `budget` rows in windows.
pub fn take(pile: &Pile, start: u64, budget: u64, observer: &mut Observer<'_>) -> Result<Sample> {
    let disks = pile.disks.len();
    let mut heights = pile.heights.clone();
    heights.sort_unstable();
    // One disk that is far larger or smaller must not draw the windows away from the rest.
    let height = heights.get(disks / 2).copied().unwrap_or(0);
    let windows = windows(start, height, budget);
    let total = windows.iter().map(|it| it.end - it.start).sum::<u64>();
    let mut reader = Reader {
        pile,
        parity: Parity::new(),
        sample: Sample {
            disks,
            first_rows: vec![None; disks],
            unread: vec![0; disks],
            is_complete: windows.len() == 1,
            ..Sample::default()
        },
        buffers: vec![vec![[0; PAGE]; 1 + BATCH]; disks + 1],
        failed: vec![0; disks],
        batch: 0,
        hole_ends: vec![0; disks],
        metadata_ends: vec![0; disks],
        previous: None,
        phases: vec![start],
        thinning: 0,
    };
    let (mut done, row_bytes) = (0, disks as u64 * PAGE_BYTES);
    for window in &windows {
        for first in window.clone().step_by(BATCH) {
            let count = (window.end - first).min(BATCH as u64);
            reader.read(first, count as usize);
            done += count;
            observer.tell(done * row_bytes, total * row_bytes, None)?;
        }
    }
    reader.sample.windows = windows;
    reader.hole_ends.fill(0);
    for row in probes(&reader.sample, height) {
        reader.read(row, 1);
        observer.tell(total * row_bytes, total * row_bytes, None)?;
    }
    let mut sample = reader.sample;
    sample.rows.sort_unstable_by_key(|row| row.number);
    sample.borders.sort_unstable_by_key(|border| border.number);
    Ok(sample)
}

/// The rows outside the windows at which some likely geometry puts a header's landmarks. On large
/// and nearly empty disks, little else is to be found.
fn probes(sample: &Sample, height: u64) -> BTreeSet<u64> {
    let headers = sample.structures.headers.iter();
    let headers: Vec<_> = headers.filter(|(_, it)| !it.is_backup).take(12).collect();
    let mut origins = Vec::new();
    for (place, header) in &headers {
        origins.push((place.row, 0, header));
        for (outer, container) in headers.iter().filter(|(at, _)| at.row <= place.row) {
            let payloads = container.payloads.iter().take(2);
            origins.extend(payloads.map(|it| (outer.row, it / PAGE_BYTES, header)));
        }
    }
    let disks = sample.disks as u64;
    let mut rows = BTreeSet::new();
    for (start, base, header) in origins {
        // The volume usually fills the array, which tells the number of data members.
        let size = header.size.unwrap_or(0) / PAGE_BYTES;
        let fitting = size.div_ceil(height.saturating_sub(start).max(1));
        for width in [fitting, disks, disks - 1, disks.saturating_sub(2)] {
            for landmark in header.landmarks.iter().filter(|_| width > 0) {
                let page = base + landmark.address / PAGE_BYTES;
                let chunks = (0..=10).map(|power| 1 << power);
                let places =
                    chunks.map(|chunk| start + page / chunk / width * chunk + page % chunk);
                let is_new = |row: &u64| !sample.windows.iter().any(|it| it.contains(row));
                let room = MAX_PROBES - rows.len();
                rows.extend(places.filter(|&row| row < height).filter(is_new).take(room));
            }
        }
    }
    rows
}

impl Reader<'_> {
    fn read(&mut self, first: u64, count: usize) {
        let (disks, end) = (self.sample.disks, first + count as u64);
        for column in 0..disks {
            if self.hole_ends[column] <= first {
                self.hole_ends[column] = self.pile.hole_end(column, first);
            }
        }
        let is_hole = self.hole_ends.iter().all(|&it| it >= end);
        // One row of a hole is enough for the border with what came before.
        let count = if is_hole { 1 } else { count };
        self.batch = count;
        (0..disks).for_each(|column| self.fill(column, first, count));
        (1..=count).for_each(|index| self.look_at(first + index as u64 - 1, index));
        for buffer in &mut self.buffers {
            buffer.copy_within(count..=count, 0);
        }
        if let (true, Some((number, _))) = (is_hole, &mut self.previous) {
            *number = end - 1;
        }
    }

    fn fill(&mut self, column: usize, first: u64, count: usize) {
        let pages = &mut self.buffers[column][1..=count];
        self.failed[column] = 0;
        if self.hole_ends[column] >= first + count as u64 {
            return pages.as_flattened_mut().fill(0);
        }
        if self.pile.read(column, first, pages.as_flattened_mut()) {
            return;
        }
        for (index, page) in pages.iter_mut().enumerate() {
            let (row, unread) = (first + index as u64, &mut self.sample.unread[column]);
            if *unread >= MAX_RETRIED || !self.pile.read(column, row, page) {
                page.fill(0);
                self.failed[column] |= 1 << index;
                *unread += u64::from(row < self.pile.heights[column]);
            }
        }
    }

    fn summarise(&mut self, column: usize, number: u64, index: usize) -> Summary {
        let page = &self.buffers[column][index];
        let mut summary = Summary::of(self.parity, page);
        if self.failed[column] >> (index - 1) & 1 == 1 {
            summary.state = State::Unread;
        } else if !summary.is_filled() {
        } else if is_md_metadata(page) {
            summary.state = State::Metadata;
            self.metadata_ends[column] = number + METADATA_PAGES;
        } else if number < self.metadata_ends[column] && summary.variety <= 2 && page[0] == 0xff {
            summary.state = State::Metadata;
        }
        summary
    }

    /// The xor of the row, in the last column.
    fn sum(&mut self, pages: &[Summary], index: usize) -> Summary {
        let (disks, sum) = self.buffers.split_at_mut(self.sample.disks);
        let sum = &mut sum[0][index];
        if !pages.iter().all(|it| it.is_known()) {
            let state = State::Unread;
            return Summary {
                state,
                ..Summary::BLANK
            };
        }
        if pages.iter().fold(0, |sum, it| sum ^ it.digest) == 0 {
            return Summary::BLANK;
        }
        sum.fill(0);
        for (buffer, _) in disks.iter().zip(pages).filter(|(_, it)| it.is_filled()) {
            xor_into(sum, &buffer[index]);
        }
        debug_assert!(!is_blank(sum));
        Summary::of(self.parity, sum)
    }

    fn look_at(&mut self, number: u64, index: usize) {
        let disks = self.sample.disks;
        let mut pages = Vec::with_capacity(disks + 1);
        pages.extend((0..disks).map(|column| self.summarise(column, number, index)));
        pages.push(self.sum(&pages, index));
        let set = |test: fn(Summary) -> bool| -> u64 {
            let bit = |(column, page): (usize, &Summary)| u64::from(test(*page)) << column;
            pages.iter().enumerate().map(bit).sum()
        };
        let (filled, known) = (set(Summary::is_filled), set(Summary::is_known));
        let has_metadata = set(|page| page.state == State::Metadata) != 0;
        let headers = self.sample.structures.headers.len();
        let mut is_first = false;
        for column in columns_of(filled) {
            // Only the disks have their next pages in the buffer.
            let last = if column < disks { self.batch } else { index };
            let pages = &self.buffers[column][index..=last];
            self.sample.structures.look_at(
                pages,
                Place {
                    column,
                    row: number,
                },
            );
            if let Some(first @ None) = self.sample.first_rows.get_mut(column) {
                (*first, is_first) = (Some(number), self.phases.len() < 3);
            }
        }
        if (is_first || self.sample.structures.headers.len() > headers)
            && self.phases.len() < MAX_PHASES
            && self.phases.iter().all(|phase| phase % 64 != number % 64)
        {
            self.phases.push(number);
        }
        let pages = pages.into_boxed_slice();
        if let Some((_, before)) = self.previous.take().filter(|(it, _)| it + 1 == number)
            && (filled != 0 || before.iter().any(|it| it.is_filled()))
        {
            self.add_border(number, index, &before, &pages);
        }
        self.previous = Some((number, pages.clone()));
        if filled != 0 || has_metadata {
            self.sample.rows.push(Row {
                number,
                pages,
                filled,
                known,
            });
        }
    }

    /// Runs of borders serve small chunks, and those in step with a phase serve large ones.
    fn keeps(phases: &[u64], thinning: u32, number: u64) -> bool {
        let is_in_step = |phase: &u64| (number ^ phase).trailing_zeros() > thinning;
        scatter(number / 128).trailing_zeros() >= thinning || phases.iter().any(is_in_step)
    }

    fn add_border(&mut self, number: u64, index: usize, before: &[Summary], after: &[Summary]) {
        if !Self::keeps(&self.phases, self.thinning, number) {
            return;
        }
        let edges = |pages: &[Summary], index: usize, edge: fn(&Page) -> Edge| {
            let of = |(page, buffer): (&Summary, &Vec<Page>)| match page.state {
                State::Filled => edge(&buffer[index]),
                State::Blank => Edge::ZEROS,
                State::Metadata | State::Unread => Edge::UNKNOWN,
            };
            pages.iter().zip(&self.buffers).map(of).collect()
        };
        self.sample.borders.push(Border {
            number,
            tails: edges(before, index - 1, Edge::tail),
            heads: edges(after, index, Edge::head),
        });
        if self.sample.borders.len() >= MAX_BORDERS {
            self.thinning += 1;
            let keeps = |it: &Border| Self::keeps(&self.phases, self.thinning, it.number);
            self.sample.borders.retain(keeps);
        }
    }
}
