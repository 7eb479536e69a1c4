//! Tells current members from stale ones, where the order is settled and disks disagree.

use std::ops::Range;

use super::audit::Audit;
use super::consistent::only_consistent;
use crate::layout::{Layout, Level};
use crate::parity::Parity;
use crate::rescue::infer::page::{PAGE_BYTES, State, Summary};
use crate::rescue::infer::sample::{Columns, Row, columns_of};
use crate::rescue::infer::search::Search;
use crate::rescue::infer::shape::{Hypothesis, Shape};
use crate::rescue::infer::view;

/// So many rows may disagree, and be listed, before one of the disks has to be named as stale.
const FEW: usize = 64;
const ROWS_TO_REPAIR: usize = 160;

/// A hypothesis with its stale members taken out.
#[derive(Clone)]
pub struct Settled {
    pub hypothesis: Hypothesis,
    /// For each slot, all disks that are current.
    pub mirrors: Vec<Columns>,
    pub stale: Columns,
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
    /// `rows` are those of the sample that lie in the volume. The file system is asked which member
    /// is stale only for the hypothesis that `is_best`, since that takes much reading.
    pub fn of(search: &Search, hypothesis: &Hypothesis, rows: &[Row], is_best: bool) -> Self {
        let bit = |column: &Option<usize>| column.map_or(0, |it| 1 << it);
        let mut settled = Self {
            hypothesis: hypothesis.clone(),
            mirrors: hypothesis.order.iter().map(bit).collect(),
            stale: 0,
            audit: Audit::default(),
            has_grown: false,
            disputed: 0,
            doubtful: Vec::new(),
        };
        for slot in 0..hypothesis.order.len() {
            settled.choose_version(search, slot, rows, is_best);
        }
        settled.fill_gaps(search, rows);
        settled.check_redundancy(search, rows, is_best);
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
        for other in columns_of(search.mirrors.related_to(disk) & !taken).filter(is_closest) {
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
        let generation = |version| {
            let headers = search.sample.structures.headers.iter();
            let own = headers.filter(|(at, it)| at.column == first(version) && !it.is_backup);
            let mut own = own
                .filter(|(at, _)| at.row >= self.hypothesis.start)
                .map(|it| it.1.generation);
            own.find(|&it| it > 0)
        };
        let are_dated = versions.iter().all(|&it| generation(it).is_some());
        let current = (versions.len() == 1)
            .then_some(all)
            .or_else(|| only_best(&versions, mismatches))
            .or_else(|| only_best(&versions, generation).filter(|_| are_dated))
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

    fn check_redundancy(&mut self, search: &Search, rows: &[Row], is_best: bool) {
        self.audit = Audit::of(&self.hypothesis, rows);
        if self.audit.mismatches.is_empty() {
            return;
        }
        let culprit = self.audit.culprit(self.hypothesis.shape.slots);
        let mut culprit = culprit.or_else(|| self.culprit_by_content(search));
        if culprit.is_none() && is_best && self.audit.mismatches.len() > FEW && !self.is_refuted() {
            culprit = self.culprit_by_inventory(search);
        }
        if let Some(slot) = culprit {
            self.stale |= std::mem::take(&mut self.mirrors[slot]);
            self.hypothesis.order[slot] = None;
            self.audit = Audit::of(&self.hypothesis, rows);
        }
        if self.audit.mismatches.len() > FEW {
            self.disputed |= self.mirrors.iter().sum::<Columns>();
        } else {
            for (row, slots) in self.audit.mismatches.clone() {
                self.doubt(row, slots);
            }
        }
    }

    /// One parity cannot say which member is wrong, but each can be computed from the others. That
    /// turns a current member's data into a jumble, and a stale one's into what it missed. Where
    /// new data went to space that was blank, the stale member is also the one that still is.
    fn culprit_by_content(&self, search: &Search) -> Option<usize> {
        let Hypothesis {
            shape,
            start,
            order,
            ..
        } = &self.hypothesis;
        let members: Vec<_> = self.members().collect();
        if shape.level.parity_count() != 1 + order.len() - members.len() {
            return None;
        }
        let (parity, mismatches) = (Parity::new(), &self.audit.mismatches);
        let (mut alibis, mut tried) = (vec![0; shape.slots], 0);
        for &(number, _) in mismatches
            .iter()
            .step_by(mismatches.len().div_ceil(ROWS_TO_REPAIR) | 1)
        {
            let row = search.sample.row(number)?;
            let has_blank = self.hypothesis.members() & !row.filled != 0;
            for &(slot, disk) in members.iter().filter(|it| row.pages[it.1].is_filled()) {
                let is_jumbled = |page| {
                    let computed = view::read(search.pile, &self.hypothesis.without(disk), page);
                    computed
                        .is_some_and(|it| row.pages[disk].is_plainer_than(Summary::of(parity, &it)))
                };
                let page = shape.page_at(slot, number - start);
                alibis[slot] += usize::from(has_blank || page.is_some_and(is_jumbled));
            }
            tried += 1;
        }
        let slots = || members.iter().map(|it| it.0);
        let suspect = slots().min_by_key(|&slot| alibis[slot])?;
        let least = (4 * alibis[suspect] + 8).max(tried / 8);
        slots()
            .all(|slot| slot == suspect || alibis[slot] >= least)
            .then_some(suspect)
    }

    /// The one member without which the file system is consistent.
    fn culprit_by_inventory(&self, search: &Search) -> Option<usize> {
        let suspects: Vec<_> = self
            .members()
            .filter(|it| self.audit.may_blame(it.0))
            .collect();
        let trials: Vec<_> = suspects
            .iter()
            .map(|it| self.hypothesis.without(it.1))
            .collect();
        let rows: Vec<_> = self.audit.mismatches.iter().map(|it| it.0).collect();
        Some(suspects[only_consistent(search, &trials, &rows)?].0)
    }

    /// The slots that have a disk, each with it.
    fn members(&self) -> impl Iterator<Item = (usize, usize)> {
        let slots = self.hypothesis.order.iter().enumerate();
        slots.filter_map(|(slot, disk)| Some((slot, (*disk)?)))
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

    /// Puts each disk that is left out into a gap that it often fits, as a former member does. The
    /// search may have kept a stale disk and dropped the one that would show it up.
    fn fill_gaps(&mut self, search: &Search, rows: &[Row]) {
        let used = self
            .mirrors
            .iter()
            .fold(self.stale | self.disputed, |all, it| all | it);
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
                let holding = |it: &Audit| it.checked - it.mismatches.len();
                let (before, after) = (Audit::of(&open, telling()), Audit::of(&trial, telling()));
                // In a RAID10, the other members' copies hold with any disk in the gap.
                let given = if open.shape.copies > 1 {
                    holding(&before)
                } else {
                    0
                };
                let gained = holding(&after).saturating_sub(given);
                (gained >= 8 && gained * 10 >= after.checked).then_some((gained, slot, trial))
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
