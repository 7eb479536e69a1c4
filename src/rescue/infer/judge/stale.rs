//! Tells current members from stale ones, where the order is settled and disks disagree.

use std::ops::Range;

use super::alibis;
use super::audit::Audit;
use super::consistent::only_consistent;
use crate::layout::{Layout, Level};
use crate::rescue::infer::page::{PAGE_BYTES, State};
use crate::rescue::infer::sample::{Columns, Row, columns_of};
use crate::rescue::infer::search::Search;
use crate::rescue::infer::shape::{Hypothesis, Shape};

/// So many rows may disagree, and be listed, before one of the disks has to be named as stale.
const FEW: usize = 64;

/// A hypothesis with its stale members taken out.
#[derive(Clone)]
pub struct Settled {
    pub hypothesis: Hypothesis,
    /// For each slot, all disks that are current.
    pub mirrors: Vec<Columns>,
    pub stale: Columns,
    /// The rows in which parity failed until a member was left out.
    pub contested: Vec<u64>,
    pub audit: Audit,
    /// Whether a disk was added that the search had left out.
    has_grown: bool,
    /// The disks that disagree, where nothing shows which is right.
    pub disputed: Columns,
    /// Bytes of the array in which a few pages disagree, or which md's metadata has overwritten.
    pub doubtful: Vec<Range<u64>>,
}

fn differences(rows: &[Row], a: usize, b: usize) -> impl Iterator<Item = &Row> {
    let differs = move |row: &&Row| {
        let (a, b) = (row.pages[a], row.pages[b]);
        a.is_known() && b.is_known() && a.digest != b.digest
    };
    rows.iter().filter(differs)
}

/// The item with the highest rank, unless two share it.
fn only_best<K: Ord + Copy>(items: &[Columns], rank: impl Fn(Columns) -> K) -> Option<Columns> {
    let ranks: Vec<_> = items.iter().map(|&it| rank(it)).collect();
    let most = ranks.iter().max()?;
    let mut best = items.iter().zip(&ranks).filter(|it| it.1 == most);
    best.next()
        .filter(|_| best.next().is_none())
        .map(|it| *it.0)
}

fn first(set: Columns) -> usize {
    set.trailing_zeros() as usize
}

impl Settled {
    /// The volume lies ahead of the row `end`. The file system is asked which member is stale
    /// only for the hypothesis that `is_best`, since that takes much reading.
    pub fn of(search: &Search, hypothesis: &Hypothesis, end: u64, is_best: bool) -> Self {
        let rows = search.sample.rows_in(hypothesis.start..end);
        let bit = |column: &Option<usize>| column.map_or(0, |it| 1 << it);
        let mut settled = Self {
            hypothesis: hypothesis.clone(),
            mirrors: hypothesis.order.iter().map(bit).collect(),
            stale: 0,
            contested: Vec::new(),
            audit: Audit::default(),
            has_grown: false,
            disputed: 0,
            doubtful: Vec::new(),
        };
        for slot in 0..hypothesis.order.len() {
            settled.choose_version(search, slot, rows, is_best);
        }
        settled.release_parity(rows);
        settled.fill_gaps(search, rows);
        settled.check_redundancy(search, rows, end, is_best);
        for row in rows {
            let is_overwritten =
                |it: &Option<usize>| it.is_some_and(|it| row.pages[it].state == State::Metadata);
            let slots = settled.hypothesis.order.iter().enumerate();
            let overwritten: Columns = slots
                .map(|(slot, it)| u64::from(is_overwritten(it)) << slot)
                .sum();
            if overwritten != 0 {
                settled.doubt(row.number, overwritten);
            }
        }
        settled.doubtful.sort_by_key(|range| range.start);
        settled.doubtful.dedup_by(|next, last| {
            let is_joined = next.start <= last.end;
            last.end = if is_joined {
                last.end.max(next.end)
            } else {
                last.end
            };
            is_joined
        });
        settled
    }

    /// The disks that are or were members.
    pub fn used(&self) -> Columns {
        self.mirrors.iter().fold(self.stale, |all, it| all | it)
    }

    /// Lists the data of some slots in a row, and that which is computed from them.
    fn doubt(&mut self, row: u64, slots: Columns) {
        let Hypothesis {
            shape,
            start,
            order,
            ..
        } = &self.hypothesis;
        let slots = (0..shape.slots).filter(|&it| slots >> it & 1 == 1 || order[it].is_none());
        let pages = slots.filter_map(|slot| shape.page_at(slot, row - start));
        self.doubtful
            .extend(pages.map(|page| page * PAGE_BYTES..(page + 1) * PAGE_BYTES));
    }

    /// Among the disks that are much like the one in `slot`, takes those that are current.
    fn choose_version(&mut self, search: &Search, slot: usize, rows: &[Row], is_best: bool) {
        let Some(disk) = self.hypothesis.order[slot] else {
            return;
        };
        let others = self
            .hypothesis
            .order
            .iter()
            .flatten()
            .filter(|&&it| it != disk);
        let taken = others.fold(self.stale, |all, &it| all | search.mirrors.group_of(it));
        let mut versions: Vec<Columns> = vec![1 << disk];
        let members = || self.hypothesis.order.iter().flatten().copied();
        let is_closest = |&other: &usize| search.mirrors.closest(other, members()) == Some(disk);
        // In a RAID10 whose copies go round, a member's neighbours are much like it too.
        let fits_a_gap = |other: usize| {
            let Hypothesis { shape, order, .. } = &self.hypothesis;
            let mut gaps = (0..order.len()).filter(|&it| shape.copies > 1 && order[it].is_none());
            gaps.any(|gap| {
                let mut trial = self.hypothesis.clone();
                trial.order[gap] = Some(other);
                Audit::of(&trial, rows).mismatches.len() <= differences(rows, disk, other).count()
            })
        };
        let others = columns_of(search.mirrors.related_to(disk) & !taken);
        for other in others.filter(is_closest).filter(|&it| !fits_a_gap(it)) {
            match versions
                .iter_mut()
                .find(|it| differences(rows, first(**it), other).next().is_none())
            {
                Some(version) => *version |= 1 << other,
                None => versions.push(1 << other),
            }
        }
        let all: Columns = versions.iter().sum();
        let trial = |version| {
            let mut trial = self.hypothesis.clone();
            trial.order[slot] = Some(first(version));
            trial
        };
        let mismatches = |it| std::cmp::Reverse(Audit::of(&trial(it), rows).mismatches.len());
        let differing = || {
            let others = versions[1..].iter();
            others
                .flat_map(|&it| differences(rows, disk, first(it)))
                .map(|it| it.number)
        };
        // A whole mirror that is stale is consistent, and may be more so than one that crashed.
        let may_ask = is_best && self.hypothesis.shape.slots > 1;
        let by_inventory = || {
            let mut rows: Vec<_> = may_ask.then(differing)?.collect();
            rows.sort_unstable();
            let trials: Vec<_> = versions.iter().map(|&it| trial(it)).collect();
            Some(versions[only_consistent(search, &trials, &rows)?])
        };
        // A journal has old copies of a header, so only those at the same place are compared.
        let headers = |version| {
            let all = search.sample.structures.headers.iter();
            all.filter(move |(at, it)| {
                at.column == first(version) && !it.is_backup && it.generation > 0
            })
        };
        let generation = |version, row, id| {
            let mut own = headers(version).filter(|(at, it)| (at.row, it.id) == (row, id));
            own.next().map(|it| it.1.generation)
        };
        let by_generation = || {
            let mut own = headers(versions[0]).filter(|it| it.0.row >= self.hypothesis.start);
            let (at, header) = own.next()?;
            let generation = |version| generation(version, at.row, header.id);
            let are_dated = versions.iter().all(|&it| generation(it).is_some());
            only_best(&versions, generation).filter(|_| are_dated)
        };
        let current = (versions.len() == 1)
            .then_some(all)
            .or_else(|| only_best(&versions, mismatches))
            .or_else(by_generation)
            .or_else(|| only_best(&versions, Columns::count_ones))
            .or_else(by_inventory);
        if let Some(current) = current {
            (self.mirrors[slot], self.stale) = (current, self.stale | all & !current);
            if current >> disk & 1 == 0 {
                self.hypothesis.order[slot] = Some(first(current));
            }
            return;
        }
        let differing: Vec<_> = differing().take(FEW + 1).collect();
        if differing.len() > FEW {
            self.disputed |= all;
        } else {
            self.mirrors[slot] = all;
            differing.iter().for_each(|&row| self.doubt(row, 1 << slot));
        }
    }

    fn check_redundancy(&mut self, search: &Search, rows: &[Row], end: u64, is_best: bool) {
        self.audit = Audit::thorough(search.sample, &self.hypothesis, rows, end);
        if self.audit.mismatches.is_empty() {
            return;
        }
        let culprit = self.audit.culprit(self.hypothesis.shape.slots).or_else(|| {
            let suspects = alibis::suspects(search, &self.hypothesis, &self.audit);
            let may_ask = is_best && self.audit.mismatches.len() > FEW && !self.is_refuted();
            match suspects[..] {
                [only] => Some(only),
                _ => may_ask.then(|| self.culprit_by_inventory(search, &suspects))?,
            }
        });
        if let Some(slot) = culprit {
            self.stale |= std::mem::take(&mut self.mirrors[slot]);
            self.hypothesis.order[slot] = None;
            self.contested = self.audit.mismatches.iter().map(|it| it.0).collect();
            self.audit = Audit::thorough(search.sample, &self.hypothesis, rows, end);
        }
        if self.audit.mismatches.len() > FEW {
            self.disputed |= self.mirrors.iter().sum::<Columns>();
        } else {
            for (row, slots) in self.audit.mismatches.clone() {
                self.doubt(row, slots);
            }
        }
    }

    /// The one of the `suspects`, which are slots, without which the file system is consistent.
    fn culprit_by_inventory(&self, search: &Search, suspects: &[usize]) -> Option<usize> {
        let without = |&slot: &usize| Some(self.hypothesis.without(self.hypothesis.order[slot]?));
        let trials: Vec<_> = suspects.iter().map(without).collect::<Option<_>>()?;
        let rows: Vec<_> = self.audit.mismatches.iter().map(|it| it.0).collect();
        Some(suspects[only_consistent(search, &trials, &rows)?])
    }

    /// Another hypothesis, with current disks in place of those that parity has shown to be older
    /// states of them.
    pub fn refresh(&self, search: &Search, other: &Hypothesis) -> Hypothesis {
        let (mut other, used) = (other.clone(), other.members());
        let is_proven = self.audit.checked > 0 && self.audit.mismatches.is_empty();
        for disk in other.order.iter_mut().flatten() {
            if is_proven && self.stale >> *disk & 1 == 1 {
                let twins = search.mirrors.related_to(*disk) & self.hypothesis.members() & !used;
                *disk = search
                    .mirrors
                    .closest(*disk, columns_of(twins))
                    .unwrap_or(*disk);
            }
        }
        other
    }

    /// A RAID4's parity is a copy of one member wherever the others are blank, and so can pass for
    /// a stale mirror of it. Rows in which it is the sum of several show that it is none.
    fn release_parity(&mut self, rows: &[Row]) {
        const LEAST_ROWS: usize = 8;
        let has_mirrors = self.mirrors.iter().any(|it| it.count_ones() > 1);
        if self.hypothesis.shape.level != Level::Raid0 || has_mirrors {
            return;
        }
        for disk in columns_of(self.stale) {
            let all = self.hypothesis.members() | 1 << disk;
            let adds_up = |row: &&Row| {
                let digests = columns_of(all & row.filled).map(|it| row.pages[it].digest);
                row.known & all == all
                    && row.pages[disk].variety > 8
                    && (row.filled & all).count_ones() > 2
                    && digests.fold(0, |sum, it| sum ^ it) == 0
            };
            if rows.iter().filter(adds_up).nth(LEAST_ROWS).is_some() {
                self.stale &= !(1 << disk);
            }
        }
    }

    /// Puts each disk that is left out into a gap that it often fits, as a former member does. The
    /// search may have kept a stale disk and dropped the one that would show it up.
    fn fill_gaps(&mut self, search: &Search, rows: &[Row]) {
        let used = self.used() | self.disputed;
        for disk in columns_of(search.sample.filled() & !used) {
            let mut open = self.hypothesis.clone();
            let Shape {
                level,
                slots,
                chunk,
                ..
            } = open.shape;
            // A RAID0 may be a RAID4 without its parity.
            if level == Level::Raid0
                && search.known.allows(Level::Raid4)
                && search.known.raid_devices.is_none()
            {
                let layout = Layout::default_for(Level::Raid4);
                open.shape =
                    Shape::new(Level::Raid4, layout, slots + 1, chunk).unwrap_or(open.shape);
                open.order.resize(open.shape.slots, None);
            }
            let trial = |slot: usize| {
                let mut trial = open.clone();
                trial.order[slot] = Some(disk);
                let telling = || rows.iter().filter(|it| it.pages[disk].variety > 8);
                let after = Audit::of(&trial, telling());
                // In a RAID10, the other members' copies hold with any disk in the gap.
                let is_copy = |row: &&Row| {
                    let mut others = columns_of(open.members());
                    others.any(|it| row.pages[it].digest == row.pages[disk].digest)
                };
                let holding = match open.shape.copies {
                    1 => after.clone(),
                    _ => Audit::of(&trial, telling().filter(is_copy)),
                };
                let gained = holding.checked - holding.mismatches.len();
                // A member of a nearly empty array may have no more than a superblock's backup.
                let share = if gained >= 8 { 10 } else { 2 };
                (gained > 0 && gained * share >= after.checked).then_some((gained, slot, trial))
            };
            let gaps = (0..open.order.len()).filter(|&it| open.order[it].is_none());
            if let Some((_, slot, filled)) = gaps.filter_map(trial).max_by_key(|it| it.0) {
                self.mirrors.resize(filled.order.len(), 0);
                (self.hypothesis, self.mirrors[slot], self.has_grown) = (filled, 1 << disk, true);
            }
        }
    }

    /// Whether the members have so little to do with each other that the hypothesis is wrong.
    pub fn is_refuted(&self) -> bool {
        !self.has_grown && self.audit.mismatches.len() * 10 > self.audit.checked * 7
    }
}
