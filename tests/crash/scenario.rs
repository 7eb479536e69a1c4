//! The kinds of history, and the array that a seed picks for one.

use raidkit::array::{Array, BitmapOptions, Create, Metadata, Uuid};
use raidkit::layout::{Layout, Level};
use rand::prelude::*;

use crate::disk::Disk;
use crate::machine::Machine;
use crate::pages::PAGE;

pub const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;
pub const CHUNKS: [u64; 3] = [4096, 8192, 16384];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scenario {
    Resync,
    Bitmap,
    WriteThrough,
    WriteBack,
    Ppl,
    /// RAID1 and RAID10, with and without a bitmap.
    Mirror,
    /// The policy changes while the array runs.
    Policies,
    Reshape,
}

/// What goes wrong in a history, besides power cuts and the faults that any history may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hazard {
    /// The file system under the disks fills up.
    Full,
    /// More members fail than the level can lose.
    Overload,
    /// Members leave, run as an array of their own, and come back.
    Halves,
    /// The backup of a reshape is mislaid, or an old one is given.
    Backups,
}

/// A run of histories: of one scenario, or of one hazard in each scenario that it applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Theme {
    Plain(Scenario),
    With(Hazard),
}

impl Theme {
    pub fn all() -> impl Iterator<Item = Self> {
        use Hazard::{Backups, Full, Halves, Overload};
        let hazards = [Full, Overload, Halves, Backups].map(Self::With);
        Scenario::ALL.map(Self::Plain).into_iter().chain(hazards)
    }

    pub fn name(self) -> String {
        match self {
            Self::Plain(scenario) => format!("{scenario:?}").to_lowercase(),
            Self::With(hazard) => format!("{hazard:?}").to_lowercase(),
        }
    }

    fn choose(self, rng: &mut SmallRng) -> (Scenario, Option<Hazard>) {
        use Scenario::{Bitmap, Mirror, Reshape};
        let hazard = match self {
            Self::Plain(scenario) => return (scenario, None),
            Self::With(hazard) => hazard,
        };
        let scenarios: &[Scenario] = match hazard {
            Hazard::Full | Hazard::Overload => &Scenario::ALL,
            Hazard::Halves => &[Mirror, Mirror, Bitmap],
            Hazard::Backups => &[Reshape],
        };
        (pick(rng, scenarios), Some(hazard))
    }
}

impl Scenario {
    const ALL: [Self; 8] = [
        Self::Resync,
        Self::Bitmap,
        Self::WriteThrough,
        Self::WriteBack,
        Self::Ppl,
        Self::Mirror,
        Self::Policies,
        Self::Reshape,
    ];

    pub fn has_journal(self) -> bool {
        matches!(self, Self::WriteThrough | Self::WriteBack)
    }
}

/// A defect that is put in on purpose, and that the simulator must find.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// An array without a log is held to the promise of one with a journal.
    DenyWriteHole,
    DropSuperblockFlush,
    DropBitmapFlush,
    DropJournalFlush,
    /// Writes that a disk has lost read as old data until its next flush, as in a page cache.
    HideLostCache,
}

pub fn pick<T: Copy>(rng: &mut SmallRng, choices: &[T]) -> T {
    *choices.choose(rng).expect("there is a choice")
}

pub fn pick_layout(rng: &mut SmallRng, level: Level) -> Layout {
    match level {
        Level::Raid5 => Layout::from_number(rng.random_range(0..6)),
        Level::Raid6 => Layout::from_number(pick(rng, &[0, 1, 2, 3, 4, 5, 8, 9, 10, 18, 20])),
        Level::Raid10 => {
            let copies = pick(rng, &[2, 2, 3]);
            pick(
                rng,
                &[
                    Layout::near(copies),
                    Layout::far(copies),
                    Layout::offset(copies),
                ],
            )
        }
        _ => Layout::default_for(level),
    }
}

/// What stays the same through all lives of one history.
#[derive(Debug)]
pub struct Setup {
    pub scenario: Scenario,
    pub hazard: Option<Hazard>,
    pub sabotage: Option<Sabotage>,
    pub level: Level,
    pub metadata: Metadata,
    members: usize,
    layout: Layout,
    chunk: u64,
    component_size: usize,
    data_offset: usize,
    disk_size: usize,
    /// Whether the disks start out as zeros, and need no first resync.
    pub is_blank: bool,
    pub has_faults: bool,
    pub attributes: Vec<(&'static str, &'static str)>,
}

impl Setup {
    pub fn new(theme: Theme, sabotage: Option<Sabotage>, rng: &mut SmallRng) -> Self {
        use Level::{Raid0, Raid1, Raid4, Raid5, Raid6, Raid10};
        let (scenario, hazard) = theme.choose(rng);
        let level = match scenario {
            _ if hazard == Some(Hazard::Backups) => pick(rng, &[Raid4, Raid5, Raid5, Raid6]),
            Scenario::Mirror if hazard == Some(Hazard::Halves) => {
                pick(rng, &[Raid1, Raid1, Raid10])
            }
            Scenario::Ppl => Raid5,
            Scenario::Mirror => pick(rng, &[Raid1, Raid10]),
            Scenario::Policies => pick(rng, &[Raid5, Raid5, Raid6]),
            Scenario::Reshape => pick(
                rng,
                &[
                    Raid0, Raid1, Raid4, Raid5, Raid5, Raid6, Raid6, Raid10, Raid10,
                ],
            ),
            _ => pick(rng, &[Raid4, Raid5, Raid5, Raid6, Raid6]),
        };
        let has_log =
            scenario.has_journal() || matches!(scenario, Scenario::Ppl | Scenario::Policies);
        let versions = [
            Metadata::V1_2,
            Metadata::V1_1,
            Metadata::V1_0,
            Metadata::V0_90,
        ];
        let metadata = match sabotage {
            Some(_) => Metadata::V1_2,
            None => pick(rng, &versions[..if has_log { 3 } else { 4 }]),
        };
        let layout = pick_layout(rng, level);
        let members = match level {
            // Each half must be able to run alone.
            Raid4 | Raid5 | Raid6 if hazard == Some(Hazard::Halves) => 2 * level.parity_count(),
            Raid10 if hazard == Some(Hazard::Halves) => copies(layout),
            Raid0 | Raid1 => rng.random_range(2..=3),
            Raid10 => rng.random_range(copies(layout)..=5),
            Raid6 => rng.random_range(4..=6),
            _ => pick(rng, &[2, 3, 3, 4, 4, 5]),
        };
        let component_size = match scenario {
            Scenario::Reshape | Scenario::Mirror => 128 * KIB,
            _ => 64 * KIB,
        };
        let (before, after) = match scenario {
            // No room to move the data, so that a reshape needs a backup.
            _ if hazard == Some(Hazard::Backups) => (0, 0),
            Scenario::Ppl => (MIB, 0),
            // A RAID10 has no other means than to move its data.
            Scenario::Reshape if level == Raid10 => (128 * KIB, pick(rng, &[0, 128 * KIB])),
            // Room for a member that joins under a partial parity log.
            Scenario::Policies => (pick(rng, &[8 * KIB, 64 * KIB]), 2 * MIB),
            _ => (pick(rng, &[0, 64 * KIB]), pick(rng, &[0, 0, 64 * KIB])),
        };
        let (data_offset, trailer) = match metadata {
            Metadata::V0_90 => (0, 64 * KIB),
            Metadata::V1_0 if scenario == Scenario::Ppl => (0, before + 16 * KIB),
            Metadata::V1_0 => (0, 16 * KIB),
            _ => (16 * KIB + before, 0),
        };
        Self {
            scenario,
            hazard,
            sabotage,
            level,
            metadata,
            members,
            layout,
            chunk: pick(rng, &CHUNKS),
            component_size,
            data_offset,
            disk_size: data_offset + component_size + after + trailer,
            is_blank: rng.random_bool(0.85),
            has_faults: match hazard {
                _ if sabotage == Some(Sabotage::HideLostCache) => true,
                Some(Hazard::Overload) => true,
                Some(_) => rng.random_bool(0.3),
                None => sabotage.is_none() && rng.random_bool(0.6),
            },
            attributes: vec![
                // A sync takes a step of 8 to 32 KiB at each poll.
                ("sync_speed_max", pick(rng, &["80", "160", "320"])),
                ("rmw_level", pick(rng, &["0", "1", "1", "2"])),
                ("plug_delay", pick(rng, &["0", "0.05", "1"])),
                ("stripe_cache_size", pick(rng, &["17", "256"])),
                // At 0 the array stays dirty, and only the bitmap's sweep flushes it.
                ("safe_mode_delay", pick(rng, &["0.2", "0.2", "0"])),
                ("skip_copy", pick(rng, &["0", "1", "1"])),
            ],
        }
    }

    /// The page of a member that holds a superblock of more than one sector.
    pub fn long_superblock(&self) -> Option<usize> {
        (self.metadata == Metadata::V0_90).then(|| (self.disk_size - 64 * KIB) / PAGE)
    }

    pub fn is_member_sized(&self, disk: &Disk) -> bool {
        disk.size() == self.disk_size
    }

    pub fn member_disk(&self, rng: &mut SmallRng, is_blank: bool) -> Disk {
        let mut disk = Disk::new(self.disk_size);
        if !is_blank {
            disk.soil(
                self.data_offset..self.data_offset + self.component_size,
                rng,
            );
        }
        disk.hides_lost_cache = self.sabotage == Some(Sabotage::HideLostCache);
        // A member that the array cannot lose would be gone for good with its superblock.
        disk.keeps_whole = self
            .long_superblock()
            .filter(|_| self.hazard == Some(Hazard::Overload));
        disk.skips_flush_after = match self.sabotage {
            Some(Sabotage::DropSuperblockFlush) => PAGE..2 * PAGE,
            Some(Sabotage::DropBitmapFlush) => 2 * PAGE..3 * PAGE,
            _ => 0..0,
        };
        disk
    }

    /// From just above the least that the array accepts, so that the ring wraps often.
    pub fn journal_disk(&self, rng: &mut SmallRng) -> Disk {
        let ring = (8 * (self.members + 2) * pick(rng, &[1, 1, 2, 4]) + 2) * PAGE;
        let metadata = if self.metadata == Metadata::V1_0 {
            16 * KIB
        } else {
            MIB
        };
        let mut disk = Disk::new(metadata + ring + rng.random_range(0..4) * PAGE);
        if self.sabotage == Some(Sabotage::DropJournalFlush) {
            disk.skips_flush_after = MIB + 4 * PAGE..usize::MAX;
        }
        disk
    }

    pub fn bitmap(&self, machine: &Machine, rng: &mut SmallRng) -> BitmapOptions {
        let may_be_a_file = self.sabotage.is_none() && self.hazard != Some(Hazard::Halves);
        let place = match may_be_a_file && rng.random_bool(0.3) {
            true => BitmapOptions::device(machine.plug(side_disk(PAGE))),
            false => BitmapOptions::internal(),
        };
        let behind = if self.level == Level::Raid1 {
            pick(rng, &[0, 2, 64])
        } else {
            0
        };
        place
            .chunk(pick(rng, &CHUNKS))
            .delay_seconds(1)
            .write_behind(behind)
    }

    pub fn plan(&self, machine: &Machine, rng: &mut SmallRng) -> Create {
        let mut plan = Array::create(self.level)
            .metadata(self.metadata)
            .uuid(Uuid::from_bytes(rng.random()))
            .assume_clean(self.is_blank)
            .ppl(self.scenario == Scenario::Ppl);
        if self.level != Level::Raid1 {
            plan = plan.chunk(self.chunk);
        }
        if self.metadata != Metadata::V0_90 {
            plan = plan.data_offset(self.data_offset as u64);
        }
        if self.level != Level::Raid0 {
            plan = plan
                .layout(self.layout)
                .component_size(self.component_size as u64);
        }
        for _ in 0..self.members {
            let disk = machine.plug(self.member_disk(rng, self.is_blank));
            plan = match self.level == Level::Raid1 && rng.random_bool(0.4) {
                true => plan.write_mostly_member(disk),
                false => plan.member(disk),
            };
        }
        let has_bitmap = match self.scenario {
            Scenario::Bitmap => true,
            Scenario::Mirror => self.hazard == Some(Hazard::Halves) || rng.random_bool(0.7),
            Scenario::Reshape => self.level != Level::Raid0 && rng.random_bool(0.3),
            _ => false,
        };
        if self.scenario.has_journal() {
            plan = plan.journal(machine.plug(self.journal_disk(rng)));
        }
        plan.bitmap(has_bitmap.then(|| self.bitmap(machine, rng)))
    }
}

/// A disk that is no member: a bitmap file, or a reshape's backup.
pub fn side_disk(size: usize) -> Disk {
    let mut disk = Disk::new(size);
    disk.is_offered = false;
    disk
}

pub fn copies(raid10: Layout) -> usize {
    usize::from(raid10.near_copies() * raid10.far_copies())
}
