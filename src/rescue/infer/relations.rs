//! Which disks are equal, and which add up.

use super::sample::{Columns, Row, Sample, columns_of};
use super::shape::is_usual;

const ROWS: usize = 2048;
/// Disks that agree in fewer rows than two of the largest chunks may be one chunk and its parity.
const LEAST_FOR_MIRRORS: usize = 2048;

/// How two disks compare, from the first row in which they are equal on.
#[derive(Clone, Copy, Debug, Default)]
pub struct Agreement {
    pub equal: usize,
    /// The rows that are filled on both, and on either.
    pub both: usize,
    pub either: usize,
}

impl Agreement {
    /// As a disk and an older state of it are.
    pub fn is_related(self) -> bool {
        self.equal >= 8 && self.equal * 5 >= self.both
    }

    fn is_mirror(self) -> bool {
        self.equal > 0 && self.equal * 10 >= self.either * 9
    }
}

#[derive(Clone)]
pub struct Mirrors {
    agreements: Vec<Vec<Agreement>>,
    /// The disks that are equal, or nearly. Every disk is in one group.
    pub groups: Vec<Columns>,
    /// One disk for each group.
    pub leaders: Columns,
    /// Whether some group has too little in common to be sure of.
    pub are_doubtful: bool,
}

impl Mirrors {
    pub fn find(sample: &Sample) -> Self {
        let mut agreements = vec![vec![Agreement::default(); sample.disks]; sample.disks];
        let rows = sample.spread(0, ROWS);
        let step = sample.rows.len().div_ceil(ROWS);
        let headers = sample
            .structures
            .headers
            .iter()
            .filter(|it| !it.1.is_backup);
        let starts = headers.flat_map(|(at, it)| [at.row, at.row.saturating_sub(it.page)]);
        let starts: Vec<_> = starts.filter(|&it| is_usual(it)).collect();
        for (a, b) in (0..sample.disks).flat_map(|a| (0..a).map(move |b| (a, b))) {
            let (pair, mut agreement) = (1 << a | 1 << b, Agreement::default());
            // Pages of one repeated value are equal anywhere.
            let is_telling = |it: &&Row| {
                it.known & pair == pair && it.pages[a].variety.max(it.pages[b].variety) > 2
            };
            for row in rows.clone().filter(is_telling) {
                agreement.equal += usize::from(row.pages[a].digest == row.pages[b].digest);
                if agreement.equal > 0 {
                    agreement.both += usize::from(row.filled & pair == pair);
                    agreement.either += 1;
                }
            }
            // A few rows that happen to be equal at the very end make no mirror.
            // But what lies ahead of a volume's start is no part of the comparison.
            let is_equal = |it: &&Row| it.pages[a].digest == it.pages[b].digest;
            let first = rows
                .clone()
                .filter(is_telling)
                .find(is_equal)
                .map(|it| it.number);
            let start = starts.iter().filter(|&&it| Some(it) <= first).max();
            let filled = rows
                .clone()
                .filter(|it| Some(&it.number) >= start)
                .filter(is_telling)
                .count();
            agreement.either = agreement.either.max(filled / 8);
            (agreements[a][b], agreements[b][a]) = (agreement, agreement);
        }
        let (mut groups, mut are_doubtful) = (Vec::<Columns>::new(), false);
        for (disk, agreements) in agreements.iter().enumerate() {
            let with = |group: Columns| agreements[group.trailing_zeros() as usize];
            match groups.iter_mut().find(|group| with(**group).is_mirror()) {
                Some(group) => {
                    are_doubtful |= with(*group).equal * step < LEAST_FOR_MIRRORS;
                    *group |= 1 << disk;
                }
                None => groups.push(1 << disk),
            }
        }
        // Parity is a copy only where all other data is blank, so two such pairs share no rows.
        let is_shared = |row: &&Row| {
            let pairs = groups
                .iter()
                .filter(|&group| (row.filled & group).count_ones() > 1);
            pairs.count() > 1
        };
        are_doubtful &= rows.clone().filter(is_shared).count() * 4 < rows.count();
        let known = |&disk: &usize| {
            sample
                .rows
                .iter()
                .filter(|it| it.filled >> disk & 1 == 1)
                .count()
        };
        let leader = |&group: &Columns| columns_of(group).max_by_key(known).map_or(0, |it| 1 << it);
        Self {
            agreements,
            leaders: groups.iter().map(leader).sum(),
            groups,
            are_doubtful,
        }
    }

    pub fn group_of(&self, disk: usize) -> Columns {
        let group = self.groups.iter().find(|&group| group >> disk & 1 == 1);
        group.copied().unwrap_or(0)
    }

    /// Of `disks`, the one that `other` has most in common with.
    pub fn closest(&self, other: usize, disks: impl Iterator<Item = usize>) -> Option<usize> {
        disks.max_by_key(|&it| self.agreements[other][it].equal)
    }

    /// The other disks that have much in common with `disk`.
    pub fn related_to(&self, disk: usize) -> Columns {
        let all = self.agreements[disk].iter().enumerate();
        let related = all.map(|(other, it)| u64::from(it.is_related()) << other);
        (related.sum::<Columns>() | self.group_of(disk)) & !(1 << disk)
    }
}

/// How far a set of disks is a whole RAID4, 5 or 6.
#[derive(Clone, Copy, Debug, Default)]
pub struct Closure {
    pub set: Columns,
    rows: usize,
    holding: usize,
    /// The rows that hold although no page in them is blank or a copy, which only parity explains.
    pub proofs: usize,
}

impl Closure {
    fn of(rows: &[(&Row, u32)], all: Columns, set: Columns, has_q: bool) -> Self {
        let mut closure = Self {
            set,
            ..Self::default()
        };
        for (row, sum) in rows
            .iter()
            .filter(|(it, _)| it.filled & set != 0 && it.known & set == set)
        {
            let digest = |column: usize| row.pages[column].digest;
            let sum = columns_of(all & !set).fold(*sum, |sum, it| sum ^ digest(it));
            // All but Q add up to zero, so all add up to Q.
            let holds = if has_q {
                columns_of(set).any(|it| digest(it) == sum)
            } else {
                sum == 0
            };
            closure.rows += 1;
            closure.holding += usize::from(holds);
            let is_repeated = |column: usize| {
                columns_of(set % (1u64 << column)).any(|it| digest(it) == digest(column))
            };
            closure.proofs +=
                usize::from(holds && row.filled & set == set && !columns_of(set).any(is_repeated));
        }
        closure
    }

    pub fn share(&self) -> f32 {
        self.holding as f32 / self.rows.max(1) as f32
    }

    /// The set that adds up most often, of `all` or all but up to three.
    pub fn best(sample: &Sample, start: u64, all: Columns, has_q: bool) -> Option<Self> {
        let sum = |row: &Row| columns_of(all).fold(0, |sum, it| sum ^ row.pages[it].digest);
        let rows: Vec<_> = sample.spread(start, 256).map(|it| (it, sum(it))).collect();
        let least = if has_q { 4 } else { 3 };
        let (mut sets, mut best) = (vec![all], None::<Self>);
        for _ in 0..=3 {
            for &set in sets.iter().filter(|it| it.count_ones() >= least) {
                let closure = Self::of(&rows, all, set, has_q);
                if closure.share() > best.map_or(0.4, |it| it.share()) {
                    best = Some(closure);
                }
            }
            if best.is_some_and(|it| it.share() > 0.98) {
                break;
            }
            // Each smaller set is made once, by leaving out disks in falling order.
            let below = |set: Columns| {
                columns_of(set).take_while(move |&it| it < (all & !set).trailing_zeros() as usize)
            };
            sets = sets
                .iter()
                .flat_map(|&set| below(set).map(move |it| set & !(1 << it)))
                .collect();
        }
        best
    }
}
