//! The options of an inference, and its steps.

use std::ops::ControlFlow;

use super::outcome::{Inference, Verdict};
use super::page::{PAGE, PAGE_BYTES};
use super::rounds;
use super::sample::{self, BUDGET, Pile};
use super::search::MAX_SLOTS;
use super::shape::Known;
use super::structures::{HEADER_PAGES, Header};
use crate::array::{Error, ErrorKind};
use crate::device::Device;
use crate::layout::{Layout, Level};
use crate::rescue::progress::{Observer, Progress};
use crate::rescue::volume::{Volume, VolumeKind};

const MAX_DISKS: usize = 32;
const MAX_CHUNK: u64 = 1 << 30;
const LEVELS: [Level; 6] = [
    Level::Raid0,
    Level::Raid1,
    Level::Raid4,
    Level::Raid5,
    Level::Raid6,
    Level::Raid10,
];

/// Works out the geometry of an array whose superblocks are gone or wrong, from its data.
///
/// It finds RAID0, 1, 4, 5, 6 and near RAID10 of up to 16 members, among up to 32 disks. It reads
/// at most 1 GiB of each, and writes to none.
///
/// ```
/// use raidkit::device::MemoryDevice;
/// use raidkit::rescue::{Infer, Scan, Verdict};
///
/// let blank = [(); 3].map(|()| MemoryDevice::new(8 << 20));
/// let survey = blank.into_iter().fold(Scan::new(), Scan::device).disks()?;
/// let inference = Infer::new(survey.volumes()).run()?;
/// assert_eq!(inference.verdict, Verdict::NoArray);
/// assert!(inference.volume().is_err());
/// # Ok::<(), raidkit::array::Error>(())
/// ```
#[derive(Debug)]
#[must_use]
pub struct Infer<'a> {
    volumes: &'a [Volume],
    known: Known,
    observer: Observer<'a>,
}

impl<'a> Infer<'a> {
    /// For some volumes, such as all that [`Scan::disks`](crate::rescue::Scan::disks) finds. Where
    /// a disk comes with its partitions, the largest of them is tried first, and then the disk.
    pub fn new(volumes: &'a [Volume]) -> Self {
        Self {
            volumes,
            known: Known::default(),
            observer: Observer::default(),
        }
    }

    /// Takes the level as known.
    pub fn level(mut self, level: Level) -> Self {
        self.known.level = Some(level);
        self
    }

    /// Takes the layout as known. Any layout of RAID5 and RAID6 but DDF's can be given.
    pub fn layout(mut self, layout: Layout) -> Self {
        self.known.layout = Some(layout);
        self
    }

    /// Takes the chunk size as known. It must be a power of two, from 4 KiB to 1 GiB.
    pub fn chunk(mut self, bytes: u64) -> Self {
        self.known.chunk = Some(bytes);
        self
    }

    /// Takes the data offset as known. It must be a whole number of sectors.
    pub fn data_offset(mut self, bytes: u64) -> Self {
        self.known.data_offset = Some(bytes);
        self
    }

    /// Takes the number of members as known, those that are missing included.
    pub fn raid_devices(mut self, count: usize) -> Self {
        self.known.raid_devices = Some(count);
        self
    }

    /// Calls `observe` often. If it breaks, the job ends with [`ErrorKind::Interrupted`].
    pub fn progress(mut self, observe: impl FnMut(Progress) -> ControlFlow<()> + 'a) -> Self {
        self.observer = Observer::new(observe);
        self
    }

    /// Samples the disks, and searches. That no array is found is a verdict, not an error.
    ///
    /// # Errors
    ///
    /// If what is given as known is beyond the limits, there are no disks or too many, a disk is
    /// in use, or the job is cancelled.
    pub fn run(mut self) -> Result<Inference, Error> {
        self.check()?;
        let piles = self.piles()?;
        let budget = BUDGET / piles.len() as u64 - (piles.len() as u64 - 1) * BUDGET / 16;
        let (mut outcomes, last) = (Vec::new(), piles.len() - 1);
        for (index, disks) in piles.into_iter().enumerate() {
            let inference = self.infer(disks, budget)?;
            if index < last && is_partition_of_mirror(&inference) {
                continue;
            }
            if inference.verdict == Verdict::Found {
                return Ok(inference);
            }
            outcomes.push(inference);
        }
        let with_array = outcomes
            .iter()
            .position(|it| it.verdict != Verdict::NoArray);
        Ok(outcomes.swap_remove(with_array.unwrap_or(0)))
    }

    fn check(&self) -> Result<(), Error> {
        let Known {
            level,
            layout,
            chunk,
            data_offset,
            raid_devices,
        } = self.known;
        let is_raid0_layout =
            layout.is_none_or(|it| matches!(it, Layout::RAID0_ORIGINAL | Layout::RAID0_ALTERNATE));
        let has_layout = |level| match level {
            Level::Raid0 => is_raid0_layout,
            Level::Raid1 | Level::Raid4 => layout.is_none(),
            Level::Raid10 => layout.is_none_or(|it| it.near_copies() > 1),
            _ => layout.is_none_or(|it| !it.is_ddf()),
        };
        let reason = if level.is_some_and(|it| !LEVELS.contains(&it)) {
            "only RAID0, 1, 4, 5, 6 and 10 can be inferred".to_owned()
        } else if !LEVELS
            .into_iter()
            .any(|it| self.known.allows(it) && has_layout(it))
        {
            "that layout cannot be inferred, or is not one of that level".to_owned()
        } else if chunk
            .is_some_and(|it| !it.is_power_of_two() || !(PAGE_BYTES..=MAX_CHUNK).contains(&it))
        {
            "the chunk size must be a power of two, from 4 KiB to 1 GiB".to_owned()
        } else if chunk.is_some() && level == Some(Level::Raid1) {
            "a RAID1 has no chunk size".to_owned()
        } else if data_offset.is_some_and(|it| !it.is_multiple_of(512) || it > 1 << 50) {
            "the data offset must be a whole number of sectors within a disk".to_owned()
        } else if raid_devices.is_some_and(|it| !(2..=MAX_SLOTS).contains(&it)) {
            format!("only arrays of 2 to {MAX_SLOTS} members can be inferred")
        } else {
            return Ok(());
        };
        Err(ErrorKind::InvalidArgument.because(reason))
    }

    /// The sets of volumes that may be the members, in the order in which they are tried.
    fn piles(&self) -> Result<Vec<Vec<Volume>>, Error> {
        let mut disks = Vec::new();
        for volume in self.volumes {
            let is_inside = volume.parents().iter().any(|it| self.volumes.contains(it));
            if !is_inside && !disks.contains(volume) {
                disks.push(volume.clone());
            }
        }
        if !(1..=MAX_DISKS).contains(&disks.len()) {
            let reason = format!(
                "inference takes 1 to {MAX_DISKS} disks, not {}",
                disks.len()
            );
            return Err(ErrorKind::InvalidArgument.because(reason));
        }
        disks.iter().try_for_each(Volume::check)?;
        let size = |volume: &Volume| volume.size().unwrap_or(0);
        let largest = |disk: &Volume| {
            // A table whose partitions overrun the disk is that of the array, on its first member.
            let own = self
                .volumes
                .iter()
                .filter(|it| it.kind() == VolumeKind::Partition && it.parents().contains(disk));
            own.max_by_key(|it| size(it))
                .filter(|it| size(it) <= size(disk))
                .unwrap_or(disk)
                .clone()
        };
        let partitions: Vec<_> = disks.iter().map(largest).collect();
        Ok(if partitions == disks {
            vec![disks]
        } else {
            vec![partitions, disks]
        })
    }

    fn infer(&mut self, disks: Vec<Volume>, budget: u64) -> Result<Inference, Error> {
        let known = &self.known;
        let pile = Pile::new(disks, known.data_offset.unwrap_or(0) % PAGE_BYTES);
        let sample = sample::take(
            &pile,
            known.start().unwrap_or(0),
            budget,
            &mut self.observer,
        )?;
        let rows: u64 = sample.windows.iter().map(|it| it.end - it.start).sum();
        let bytes = rows * PAGE_BYTES * sample.disks as u64;
        let pulse = &mut || self.observer.tell(bytes, bytes, None);
        rounds::run(&pile, &sample, known, pulse)
    }
}

/// Whether what was found is a partition of a mirror of whole disks, and no mirror of partitions.
/// Then the disks have one table, and the content leaves no room for a superblock on either side.
fn is_partition_of_mirror(inference: &Inference) -> bool {
    const LEAST_FOR_SUPERBLOCK: u64 = 8192;
    let (Verdict::Found, [found]) = (inference.verdict, &inference.candidates[..]) else {
        return false;
    };
    let page = |volume: &Volume, number: u64| {
        let mut page = [0; PAGE];
        volume
            .read_at(&mut page, number * PAGE_BYTES)
            .ok()
            .map(|()| page)
    };
    let is_full = |member: &Volume| {
        let header = HEADER_PAGES
            .into_iter()
            .find_map(|it| Header::of(&page(member, it)?));
        let sizes = header.and_then(|it| it.size).zip(member.size().ok());
        sizes.is_some_and(|(used, all)| used + LEAST_FOR_SUPERBLOCK > all)
    };
    let table = |member: &Volume| page(member.parents().first()?, 0);
    let members = || found.members.iter().flatten();
    let first = members().next().and_then(table);
    (found.level, found.data_offset) == (Level::Raid1, 0)
        && first.is_some()
        && members().all(|it| is_full(it) && table(it) == first)
}
