//! Which levels are worth trying, on which disks.

use std::collections::HashSet;

use super::seams::Totals;
use super::weights::MAX_SLOTS;
use crate::layout::{Layout, Level};
use crate::rescue::infer::relations::{Closure, Mirrors};
use crate::rescue::infer::sample::{Columns, Sample, columns_of};
use crate::rescue::infer::shape::{Known, ROTATIONS};

/// For each disk with content that is left out.
const LEFT_OUT: f32 = -3.0;
/// For a slot with no disk, or a blank one.
const GAP: f32 = -1.0;
/// So that a blank disk comes before a gap that makes the same bytes.
const MISSING: f32 = -0.1;
/// For gaps, while several blank disks are left out that could fill them.
const SPARES: f32 = -6.0;
/// For each row that proves parity, up to a limit.
const PROOF: f32 = 4.0;
/// For parity that never fails, if only in rows that are mostly blank.
const EXACT: f32 = 8.0;
/// For taking disks that are all alike for a chunk and its parity.
const NOT_MIRRORS: f32 = -30.0;
const ENOUGH_PROOFS: usize = 24;

/// In a RAID10 whose copies go round.
const MAX_MISSING_COPIES: usize = 3;

/// A level and layout on some members, in no order yet.
#[derive(Clone, Debug)]
pub struct Plan {
    pub level: Level,
    pub layout: Layout,
    /// The columns that fill slots.
    pub set: Columns,
    pub slots: usize,
    pub prior: f32,
}

impl Plan {
    pub fn members(&self) -> Vec<Option<usize>> {
        let members = columns_of(self.set)
            .map(Some)
            .chain(std::iter::repeat(None));
        members.take(self.slots).collect()
    }
}

/// What is known of the pile from one start on, whatever the chunk size.
pub struct Planner<'a> {
    sample: &'a Sample,
    mirrors: &'a Mirrors,
    known: &'a Known,
    /// The disks with content, one for each mirror.
    filled: Columns,
    /// All with content, if some that are equal may be a chunk and its parity.
    doubted: Option<Columns>,
    blank: Columns,
    /// The disks that take part in Q.
    in_q: Columns,
    closures: Vec<(Level, Closure)>,
}

impl<'a> Planner<'a> {
    pub fn new(
        sample: &'a Sample,
        mirrors: &'a Mirrors,
        known: &'a Known,
        start: u64,
        in_q: Columns,
    ) -> Self {
        let disks = (1 << sample.disks) - 1;
        let with_content = sample
            .rows_from(start)
            .iter()
            .fold(0, |all, row| all | row.filled)
            & disks;
        let filled = with_content & mirrors.leaders;
        let mut closures = Vec::new();
        let doubted = (mirrors.are_doubtful && filled != with_content).then_some(with_content);
        for all in doubted.into_iter().chain([filled]) {
            for (level, has_q) in [(Level::Raid5, false), (Level::Raid6, true)] {
                let closure = Closure::best(sample, start, all, has_q);
                let closure = closure
                    .filter(|it| all == filled || it.set & !filled != 0 && it.share() > 0.98);
                closures.extend(closure.map(|it| (level, it)));
            }
        }
        Self {
            sample,
            mirrors,
            known,
            filled,
            doubted,
            blank: disks & !with_content,
            in_q,
            closures,
        }
    }

    pub fn blank(&self) -> Columns {
        self.blank
    }

    /// The sets that may be the members where no parity tells: all disks, or all but those that
    /// look like copies of others or have least to do with them.
    fn sets(&self, totals: &Totals) -> Vec<Columns> {
        let all = self.filled;
        let mut suspects: Vec<_> = columns_of(all)
            .map(|it| (totals.attachment(it, all), it))
            .collect();
        suspects.sort_by(|a, b| a.0.total_cmp(&b.0));
        let suspects: Vec<Columns> = suspects.into_iter().map(|it| 1 << it.1).collect();
        let mut sets = vec![all];
        sets.extend(
            suspects
                .iter()
                .take(if suspects.len() <= 5 { 5 } else { 3 })
                .map(|it| all & !it),
        );
        sets.extend(suspects.get(..2).map(|worst| all & !worst[0] & !worst[1]));
        let relatives =
            columns_of(all).filter(|&it| (self.mirrors.related_to(it) & all).count_ones() == 1);
        sets.extend(relatives.take(4).map(|it| all & !(1 << it)));
        let mirrored = columns_of(all).filter(|&it| self.mirrors.group_of(it).count_ones() > 1);
        sets.push(mirrored.map(|it| 1 << it).sum());
        sets.push(self.in_q & all);
        sets.sort_unstable();
        sets.dedup();
        sets.retain(|&set| set != 0);
        sets
    }

    /// `set` alone, and with ever more of the blank disks.
    fn with_blanks(&self, set: Columns) -> impl Iterator<Item = Columns> {
        let more = columns_of(self.blank).scan(set, |set, blank| {
            *set |= 1 << blank;
            Some(*set)
        });
        std::iter::once(set).chain(more)
    }

    fn add(&self, plans: &mut Vec<Plan>, level: Level, set: Columns, gaps: usize, prior: f32) {
        let slots = set.count_ones() as usize + gaps;
        let disks = set & !(1 << self.sample.sum_column());
        let prior = prior
            + LEFT_OUT * (self.filled & !set).count_ones() as f32
            + GAP * (slots - (disks & !self.blank).count_ones() as usize) as f32
            + MISSING * gaps as f32
            + if gaps > 0 && (self.blank & !set).count_ones() > 1 {
                SPARES
            } else {
                0.0
            };
        let layouts = match (level, self.known.layout) {
            (Level::Raid5 | Level::Raid6 | Level::Raid10, Some(layout)) => vec![layout],
            (Level::Raid5 | Level::Raid6, None) => ROTATIONS.to_vec(),
            (Level::Raid10, None) => vec![Layout::near(2), Layout::near(3)],
            _ => vec![Layout::default_for(level)],
        };
        let is_allowed = |layout: &Layout| match level {
            Level::Raid10 => {
                let copies = usize::from(layout.near_copies());
                slots > copies
                    && !slots.is_multiple_of(copies)
                    && gaps * copies < slots * (copies - 1)
            }
            _ => slots >= level.parity_count() + 2 || level == Level::Raid1,
        };
        if slots <= MAX_SLOTS && self.fits_known(level, disks, slots) {
            let plan = |layout| Plan {
                level,
                layout,
                set,
                slots,
                prior,
            };
            plans.extend(layouts.into_iter().filter(is_allowed).map(plan));
        }
    }

    /// Mirrors that are whole slots may be part of a RAID10, and two may be a RAID4 or 5.
    fn fits_known(&self, level: Level, disks: Columns, slots: usize) -> bool {
        let known = self.known;
        let is = |level, fits: &dyn Fn(usize) -> bool| {
            known.allows(level) && known.raid_devices.is_none_or(fits)
        };
        let copies = known.layout.map(|it| usize::from(it.near_copies()));
        let is_mirrored = columns_of(disks).any(|it| self.mirrors.related_to(it) != 0);
        let as_raid10 = (is_mirrored
            || known.level.is_some()
            || known.raid_devices.is_some()
            || copies.is_some())
            && is(Level::Raid10, &|all| {
                all >= 2 * slots
                    && all.is_multiple_of(slots)
                    && copies.is_none_or(|it| it * slots == all)
            });
        match level {
            Level::Raid0 => as_raid10 || is(level, &|all| all == slots),
            Level::Raid1 => {
                let is_pair = |level| known.level == Some(level) && is(level, &|all| all == 2);
                as_raid10 || is(level, &|_| true) || is_pair(Level::Raid4) || is_pair(Level::Raid5)
            }
            _ => is(level, &|all| all == slots),
        }
    }

    fn add_parity(
        &self,
        plans: &mut Vec<Plan>,
        level: Level,
        set: Columns,
        gaps: usize,
        prior: f32,
    ) {
        self.add(plans, level, set, gaps, prior);
        if level == Level::Raid5 {
            self.add(plans, Level::Raid4, set, gaps, prior);
        }
    }

    fn is_proven(closure: &Closure) -> bool {
        closure.share() > 0.9 && closure.proofs >= ENOUGH_PROOFS
    }

    /// Those that have no chunks. A lone disk among others is a mirror only if its data has an
    /// offset, and no two others agree.
    pub fn mirrors(&self, start: u64) -> Vec<Plan> {
        let mut plans = Vec::new();
        let has_twins = |disk: usize| self.mirrors.related_to(disk) != 0;
        let may_be_alone = self.filled.count_ones() == 1
            || (start > 0 || self.known.level.is_some()) && !columns_of(self.filled).any(has_twins);
        for disk in columns_of(self.filled).filter(|&it| may_be_alone || has_twins(it)) {
            let prior = if self.mirrors.group_of(disk).count_ones() > 1 {
                PROOF
            } else {
                0.0
            };
            self.add(&mut plans, Level::Raid1, 1 << disk, 0, prior);
        }
        if self.closures.iter().any(|it| Self::is_proven(&it.1)) {
            plans.clear();
        }
        plans
    }

    /// Those that have chunks, of the size that `totals` are for. A thorough search also tries the
    /// pile without each disk in turn, and lets any that are equal be neighbours in a RAID10.
    pub fn striped(&self, totals: &Totals, is_thorough: bool) -> Vec<Plan> {
        let mut plans = Vec::new();
        for (level, closure) in &self.closures {
            let proofs = if closure.share() > 0.9 {
                closure.proofs.min(ENOUGH_PROOFS)
            } else {
                0
            };
            for set in self.with_blanks(closure.set) {
                let exact = if closure.share() == 1.0 { EXACT } else { 0.0 };
                self.add_parity(&mut plans, *level, set, 0, PROOF * proofs as f32 + exact);
            }
        }
        if self.closures.iter().any(|it| Self::is_proven(&it.1)) {
            return plans;
        }
        let is_mirrored = |set| {
            columns_of(set)
                .filter(|&it| self.mirrors.group_of(it).count_ones() > 1)
                .count()
        };
        for filled in self.sets(totals) {
            let shares_chunks =
                columns_of(filled).any(|it| self.mirrors.related_to(it) & filled != 0);
            for set in self.with_blanks(filled) {
                self.add(
                    &mut plans,
                    Level::Raid0,
                    set,
                    0,
                    PROOF * is_mirrored(set) as f32,
                );
                self.add_degraded(&mut plans, set, 0.0);
                // With a gap between every two, no disks are equal in any row.
                let least = if shares_chunks {
                    0
                } else {
                    set.count_ones().max(2) as usize - 1
                };
                for gaps in least..=MAX_MISSING_COPIES {
                    self.add(&mut plans, Level::Raid10, set, gaps, 0.0);
                }
            }
            if let Some(all) = self.doubted {
                let prior = if self.filled.count_ones() == 1 {
                    NOT_MIRRORS
                } else {
                    0.0
                };
                let twins =
                    columns_of(filled).fold(0, |twins, it| twins | self.mirrors.group_of(it)) & all;
                self.with_blanks(twins)
                    .filter(|_| twins != filled)
                    .for_each(|it| self.add_degraded(&mut plans, it, prior));
            }
        }
        if is_thorough {
            self.add_all_but_one(&mut plans);
        }
        plans
    }

    fn add_all_but_one(&self, plans: &mut Vec<Plan>) {
        let (all, mut more) = (self.doubted.unwrap_or(self.filled), Vec::new());
        let is_one_mirror = self.filled.count_ones() == 1;
        let prior = if is_one_mirror { NOT_MIRRORS } else { 0.0 };
        let sets = columns_of(all).map(|it| all & !(1 << it)).chain([all]);
        for filled in sets.filter(|&it| it != 0) {
            let shares_chunks =
                columns_of(filled).any(|it| self.mirrors.related_to(it) & filled != 0);
            for set in self.with_blanks(filled) {
                self.add(&mut more, Level::Raid0, set, 0, prior);
                self.add_degraded(&mut more, set, prior);
                if shares_chunks {
                    // Q is a copy too, where only the first data is not blank.
                    self.add(&mut more, Level::Raid6, set, 1, prior);
                    for gaps in 0..=MAX_MISSING_COPIES {
                        self.add(&mut more, Level::Raid10, set, gaps, prior);
                    }
                }
            }
        }
        let key = |it: &Plan| (it.level, it.layout, it.set, it.slots);
        let mut known: HashSet<_> = plans.iter().map(key).collect();
        plans.extend(more.into_iter().filter(|it| known.insert(key(it))));
    }

    fn add_degraded(&self, plans: &mut Vec<Plan>, set: Columns, prior: f32) {
        // The xor of all disks is the missing member only if all are members.
        match self.sample.filled() & !set {
            0 => self.add_parity(
                plans,
                Level::Raid5,
                set | 1 << self.sample.sum_column(),
                0,
                prior,
            ),
            _ => self.add_parity(plans, Level::Raid5, set, 1, prior),
        }
        self.add(plans, Level::Raid6, set, 2, prior);
        if (self.in_q & set).count_ones() > 1 {
            self.add(plans, Level::Raid6, set, 1, prior);
        }
    }
}
