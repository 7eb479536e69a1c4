//! Where the data may start.

use super::weights::Weights;
use crate::rescue::infer::page::PAGE_BYTES;
use crate::rescue::infer::sample::{Pile, Sample};
use crate::rescue::infer::shape::{MAX_START, Shape, is_usual};
use crate::rescue::infer::structures::Header;

const MIB: u64 = (1 << 20) / PAGE_BYTES;
const MAX_STARTS: usize = 8;
/// For a member that lacks the header, in the slot that must have it.
const NO_HEADER: f32 = -40.0;
const FITS: f32 = 12.0;
const TOO_SMALL: f32 = -60.0;

/// The rows at which the data may start, the likeliest first.
pub fn candidates(sample: &Sample) -> Vec<u64> {
    let mut headers: Vec<_> = sample.structures.headers.iter().collect();
    headers.sort_by_key(|(place, _)| place.row);
    let has_primary = |id| headers.iter().any(|(_, it)| it.id == id && !it.is_backup);
    let mut starts = Vec::new();
    for (place, header) in headers
        .iter()
        .filter(|it| !it.1.is_backup || !has_primary(it.1.id))
        .take(64)
    {
        let rows = |chunk: u64| {
            (1..=16).map(move |width| header.page / chunk / width * chunk + header.page % chunk)
        };
        let rows = (0..=10).flat_map(|power| rows(1 << power));
        let mut all: Vec<_> = rows.filter_map(|it| place.row.checked_sub(it)).collect();
        all.sort_unstable();
        all.dedup();
        if header.is_backup && header.page > MIB {
            // What destroys a first header is the metadata of a later array, over data from 0.
            all.retain(|&it| it == 0);
        } else if all.iter().any(|&it| is_usual(it)) {
            all.retain(|&it| is_usual(it));
        }
        starts.extend(all);
    }
    starts.truncate(64);
    let mut first_rows: Vec<_> = sample.first_rows.iter().flatten().copied().collect();
    first_rows.sort_unstable();
    first_rows.dedup();
    // Btrfs leaves its first 64 KiB blank.
    let rounded = |row: u64| (row % MIB <= 16).then_some(row - row % MIB);
    let edges = first_rows
        .into_iter()
        .take(2)
        .flat_map(|row| [rounded(row), Some(row)]);
    let mut edges: Vec<_> = edges.flatten().collect();
    if starts.is_empty() {
        edges.extend([0, MIB, 128 * MIB, 129 * MIB]);
    }
    let mut unique = Vec::new();
    for (list, most) in [(starts, MAX_STARTS - 2), (edges, MAX_STARTS)] {
        for start in list.into_iter().filter(|&it| it <= MAX_START) {
            if !unique.contains(&start) && unique.len() < most {
                unique.push(start);
            }
        }
    }
    unique
}

/// What the headers at a start say of one shape.
pub struct Opening {
    slot: usize,
    /// The columns that have the header.
    columns: u64,
    pub weight: f32,
}

impl Opening {
    pub fn find(pile: &Pile, sample: &Sample, shape: &Shape, start: u64, set: u64) -> Option<Self> {
        let heights = || {
            pile.heights
                .iter()
                .enumerate()
                .filter(|it| set >> it.0 & 1 == 1)
                .map(|it| *it.1)
        };
        let [least, most] =
            [heights().min(), heights().max()].map(|it| it.unwrap_or(0).saturating_sub(start));
        let weigh = |header: &Header| match header.size.map(|it| it.div_ceil(PAGE_BYTES)) {
            Some(size) if size > shape.capacity(most) => TOO_SMALL,
            Some(size) if shape.is_filled_by(size, least) => FITS,
            _ => 0.0,
        };
        let mut best: Option<Self> = None;
        for (place, header) in sample
            .structures
            .headers
            .iter()
            .filter(|it| !it.1.is_backup)
        {
            let (slot, row) = shape.locate(header.page, 0);
            if place.row == start + row && set >> place.column & 1 == 1 {
                let (columns, weight) = (0, weigh(header));
                let best = best.get_or_insert(Self {
                    slot,
                    columns,
                    weight,
                });
                best.columns |= 1 << place.column;
                best.weight = best.weight.max(weight);
            }
        }
        best
    }

    /// A missing member may have had the header, as what was found may be its parity.
    pub fn weigh(&self, weights: &mut Weights) {
        for column in (0..64).filter(|it| self.columns >> it & 1 == 0) {
            weights.add_single(column, self.slot, NO_HEADER);
        }
    }
}
