//! Holds geometries against what a file system says of its pages.
//!
//! A mark that fails costs points, and one that holds earns none. So a page that has not been seen
//! may be passed over, and the score is then still an upper bound.

use std::cell::RefCell;
use std::collections::HashMap;

use crate::parity::Parity;
use crate::rescue::infer::page::{Summary, scatter};
use crate::rescue::infer::sample::{Columns, Pile, Sample, columns_of};
use crate::rescue::infer::shape::{Hypothesis, Shape};
use crate::rescue::infer::view;

const MAX_MARKS: usize = 1536;
/// The pages that are read or computed beside the sample.
const MAX_READS: usize = 1 << 16;

/// The strongest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Expected {
    Checksum(u32),
    /// A file ends after so many bytes of the page, and zeros follow.
    End(u16),
    /// The file system has written something that is not all zeros.
    Structure,
    /// It is part of a file, and so seldom blank.
    Data,
}

impl Expected {
    fn cost(self, page: Summary) -> f32 {
        match self {
            Self::Checksum(crc) if crc == page.crc => 0.0,
            Self::Checksum(_) => self.most(),
            _ if !page.is_filled() => self.most(),
            // It may seem to end sooner, since many a file has zeros as its last bytes.
            Self::End(used) if page.used > used => 5.0,
            _ => 0.0,
        }
    }

    fn most(self) -> f32 {
        match self {
            Self::Checksum(_) | Self::Structure => 14.0,
            Self::End(_) => 7.0,
            Self::Data => 2.0,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark {
    /// Of the array.
    pub page: u64,
    pub expected: Expected,
}

/// How a hypothesis fares.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub cost: f32,
    /// What the marks could cost that were checked, and those that could not be.
    pub checked: f32,
    pub unchecked: f32,
    /// How many were checked, and how many of those fail.
    pub marks: usize,
    pub failing: usize,
    /// Of those, the ones that fail by being blank.
    pub blank: usize,
    /// Whether one fails that a file of zeros does not explain.
    pub is_contradicted: bool,
    /// The disks that have a page with content which is as expected.
    pub disks: Columns,
}

impl Tally {
    /// A few marks fail on any volume: on files of zeros, and after a crash.
    pub fn is_sound(&self) -> bool {
        self.cost * 5.0 <= self.checked
    }
}

/// What tells one page from all others.
#[derive(PartialEq, Eq, Hash)]
enum Key {
    Place { column: usize, row: u64 },
    Content { digest: u32, row: u64 },
}

pub struct Inventory {
    pub marks: Vec<Mark>,
    /// How many structures were not where others say.
    pub lost: usize,
    /// The pages that should have begun some of those.
    pub garbled: Vec<u64>,
    /// What was read beside the sample, and how often.
    seen: RefCell<(HashMap<Key, Option<Summary>>, usize)>,
}

impl Inventory {
    pub fn new(mut marks: Vec<Mark>, lost: usize, garbled: Vec<u64>) -> Self {
        marks.sort_unstable();
        marks.dedup_by_key(|it| it.page);
        marks.sort_by_cached_key(|it| scatter(it.page));
        marks.truncate(MAX_MARKS);
        Self {
            marks,
            lost,
            garbled,
            seen: RefCell::default(),
        }
    }

    /// Whether there is nothing to it but a few headers, as with an encrypted volume.
    pub fn is_bare(&self) -> bool {
        self.lost == 0 && self.marks.len() < 4
    }

    /// What the marks cost in every order of a shape, because their rows are blank.
    pub fn least_cost(&self, sample: &Sample, shape: &Shape, start: u64) -> f32 {
        let is_blank = |it: &&Mark| sample.is_blank(start + shape.locate(it.page, 0).1);
        let blank = self.marks.iter().filter(is_blank);
        blank.map(|it| it.expected.cost(Summary::BLANK)).sum()
    }

    /// For each slot and column, what the other marks cost.
    pub fn costs(&self, sample: &Sample, shape: &Shape, start: u64) -> Vec<[f32; 64]> {
        let mut costs = vec![[0.0; 64]; shape.slots];
        for mark in &self.marks {
            if sample.is_blank(start + shape.locate(mark.page, 0).1) {
                continue;
            }
            for (slot, row) in (0..shape.copies).map(|copy| shape.locate(mark.page, copy)) {
                let Some(row) = sample.row(start + row) else {
                    continue;
                };
                for column in columns_of(row.known) {
                    let cost = mark.expected.cost(row.pages[column]);
                    costs[slot][column] += cost / shape.copies as f32;
                }
            }
        }
        costs
    }

    /// A page of the array, and its disk unless it is computed. `pile` is read if it is given.
    fn summary(
        &self,
        (sample, pile): (&Sample, Option<&Pile>),
        hypothesis: &Hypothesis,
        page: u64,
    ) -> Option<(Summary, Option<usize>)> {
        let shape = &hypothesis.shape;
        let mut places = (0..shape.copies).map(|copy| shape.locate(page, copy));
        let place = places.find(|it| hypothesis.order[it.0].is_some());
        let (slot, row) = place.unwrap_or_else(|| shape.locate(page, 0));
        let (column, number) = (hypothesis.order[slot], hypothesis.start + row);
        let key = match (sample.row(number), column) {
            (None, _) if sample.is_blank(number) => return Some((Summary::BLANK, column)),
            (None, _) => column.map(|column| Key::Place {
                column,
                row: number,
            }),
            (Some(row), Some(disk)) => {
                return row.pages[disk]
                    .is_known()
                    .then(|| (row.pages[disk], column));
            }
            (Some(row), None) => match view::digest(hypothesis, row, slot)? {
                0 => return Some((Summary::BLANK, None)),
                digest => match row.pages.iter().find(|it| it.digest == digest) {
                    Some(&copy) => return Some((copy, None)),
                    None => Some(Key::Content {
                        digest,
                        row: number,
                    }),
                },
            },
        };
        let (seen, reads) = &mut *self.seen.borrow_mut();
        if let Some(&summary) = key.as_ref().and_then(|it| seen.get(it)) {
            return Some((summary?, column));
        }
        let pile = pile.filter(|it| *reads < MAX_READS && it.has_room())?;
        *reads += 1;
        let summary = view::read(pile, hypothesis, page).map(|it| Summary::of(Parity::new(), &it));
        seen.extend(key.map(|it| (it, summary)));
        Some((summary?, column))
    }

    /// Each mark that can be checked, and whether it fails.
    pub fn check(
        &self,
        sample: &Sample,
        pile: &Pile,
        hypothesis: &Hypothesis,
    ) -> Vec<(Mark, bool)> {
        let check = |mark: &Mark| {
            let (summary, _) = self.summary((sample, Some(pile)), hypothesis, mark.page)?;
            Some((
                *mark,
                mark.expected.cost(summary) > 0.0 || self.garbled.contains(&mark.page),
            ))
        };
        self.marks.iter().filter_map(check).collect()
    }

    /// Pages that the sample lacks are read from `pile`, if that is given.
    pub fn tally(&self, sample: &Sample, pile: Option<&Pile>, hypothesis: &Hypothesis) -> Tally {
        let mut tally = Tally::default();
        for Mark { page, expected } in &self.marks {
            let Some((summary, disk)) = self.summary((sample, pile), hypothesis, *page) else {
                tally.unchecked += expected.most();
                continue;
            };
            let cost = expected.cost(summary);
            tally.cost += cost;
            tally.checked += expected.most();
            tally.marks += 1;
            tally.failing += usize::from(cost > 0.0);
            tally.blank += usize::from(cost > 0.0 && !summary.is_filled());
            tally.is_contradicted |= cost > Expected::Data.most();
            if cost == 0.0 && summary.is_filled() && *expected != Expected::Data {
                tally.disks |= disk.map_or(0, |it| 1 << it);
            }
        }
        tally
    }
}
