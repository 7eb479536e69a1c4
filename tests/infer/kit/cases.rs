//! Piles of disks that are drawn by a seed, and the judgement of what is inferred from them.

use std::sync::Arc;

use raidkit::device::Device;
use raidkit::layout::{Layout, Level};
use raidkit::rescue::{Infer, Inference, Scan, Survey, Verdict};
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};

use super::image::{Image, KIB, MIB, PAGE};
use super::members::{Geometry, Member};

pub const LEVELS: [Level; 6] = [
    Level::Raid0,
    Level::Raid1,
    Level::Raid4,
    Level::Raid5,
    Level::Raid6,
    Level::Raid10,
];
pub const ROTATIONS: [Layout; 4] = [
    Layout::LEFT_SYMMETRIC,
    Layout::LEFT_ASYMMETRIC,
    Layout::RIGHT_SYMMETRIC,
    Layout::RIGHT_ASYMMETRIC,
];
/// In KiB.
const DATA_OFFSETS: [u64; 12] = [
    0, 0, 68, 136, 1024, 1024, 2048, 4096, 9216, 17_408, 131_072, 132_096,
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    None,
    /// An old copy of a member lies in the pile too.
    StaleCopy,
    /// A member dropped out some time ago.
    StaleMember,
    Foreign,
    /// A later `mdadm --create` has written its superblock and bitmap.
    Created,
    /// The disks still hold other data ahead of the data offset.
    Leftovers,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Right,
    Refused,
    Wrong,
}

pub struct Case {
    pub geometry: Geometry,
    pub trouble: Trouble,
    pub missing: Vec<usize>,
    pub disks: Vec<Member>,
}

pub fn survey(disks: &[Member]) -> Survey {
    disks
        .iter()
        .cloned()
        .fold(Scan::new(), Scan::device)
        .disks()
        .unwrap()
}

pub fn infer(disks: &[Member]) -> Inference {
    Infer::new(survey(disks).volumes()).run().unwrap()
}

/// Whether what was found is `volume`, in every byte that it does not list as doubtful.
pub fn judge(inference: &Inference, volume: &Image) -> Outcome {
    if inference.verdict != Verdict::Found {
        return Outcome::Refused;
    }
    let (array, mut buffer) = (inference.volume().unwrap(), vec![0; MIB as usize]);
    let is_same = (0..volume.size()).step_by(buffer.len()).all(|start| {
        let part = &mut buffer[..(volume.size() - start).min(MIB) as usize];
        array.read_at(part, start).is_ok()
            && (start..)
                .step_by(PAGE)
                .zip(part.chunks(PAGE))
                .all(|(offset, page)| {
                    page == volume.page(offset / PAGE as u64)
                        || inference.doubtful.iter().any(|it| it.contains(&offset))
                })
    });
    if is_same {
        Outcome::Right
    } else {
        Outcome::Wrong
    }
}

/// The first pages of a 1.2 superblock and its bitmap.
pub fn later_metadata(seed: u64) -> Vec<(u64, [u8; PAGE])> {
    let (mut superblock, mut bitmap) = ([0; PAGE], [0xff; PAGE]);
    superblock[16..256].copy_from_slice(&Image::noise(4 * KIB, seed).page(0)[16..256]);
    superblock[..8].copy_from_slice(b"\xfc\x4e\x2b\xa9\x01\0\0\0");
    bitmap[..8].copy_from_slice(b"bitm\x04\0\0\0");
    vec![(1, superblock), (2, bitmap)]
}

pub fn draw_geometry(random: &mut SmallRng, level: Level) -> Geometry {
    let members = match level {
        Level::Raid1 => random.random_range(2..=4),
        Level::Raid0 => random.random_range(2..=16),
        Level::Raid6 => random.random_range(4..=16),
        _ => random.random_range(3..=16),
    };
    let chunk = (4 * KIB) << random.random_range(0..=10);
    let geometry = Geometry::new(
        level,
        members,
        chunk,
        DATA_OFFSETS.choose(random).unwrap() * KIB,
    );
    match level {
        Level::Raid5 | Level::Raid6 => geometry.with(*ROTATIONS.choose(random).unwrap()),
        Level::Raid10 if members > 3 && random.random_bool(0.2) => geometry.with(Layout::near(3)),
        Level::Raid1 => Geometry {
            chunk: 4 * KIB,
            ..geometry
        },
        _ => geometry,
    }
}

/// Up to as many slots as the level can lose, whichever they are.
pub fn draw_missing(random: &mut SmallRng, geometry: &Geometry) -> Vec<usize> {
    let most = geometry.level.parity_count().max(geometry.copies() - 1);
    let mut slots: Vec<_> = (0..geometry.members).collect();
    slots.shuffle(random);
    slots.truncate(random.random_range(0..=most));
    slots
}

impl Case {
    /// `other` is what foreign disks hold, and what the members held before.
    pub fn draw(seed: u64, level: Level, volume: &Arc<Image>, other: &Arc<Image>) -> Self {
        use Trouble::*;
        let random = &mut SmallRng::seed_from_u64(seed);
        let geometry = draw_geometry(random, level);
        let troubles = [
            None,
            None,
            None,
            StaleCopy,
            StaleMember,
            Foreign,
            Foreign,
            Created,
            Leftovers,
        ];
        let trouble = match *troubles.choose(random).unwrap() {
            StaleCopy | StaleMember if level == Level::Raid0 => Foreign,
            trouble => trouble,
        };
        let mut missing = draw_missing(random, &geometry);
        let (mut disks, slot) = (
            Member::all(geometry, volume),
            random.random_range(0..geometry.members),
        );
        let size = disks[0].size;
        let stale = || Member {
            name: "stale".to_owned(),
            volume: Arc::new(volume.older(seed)),
            ..disks[slot].clone()
        };
        match trouble {
            None => {}
            StaleCopy => disks.push(stale()),
            StaleMember => disks[slot] = stale(),
            Foreign => {
                let foreign = match random.random_range(0..4) {
                    0 => Member::plain("", &Arc::default()),
                    1 => Member::plain("", &Arc::new(Image::noise(size, seed))),
                    2 => Member::plain("", other),
                    _ => Member::all(draw_geometry(random, Level::Raid5), other).remove(1),
                };
                disks.push(Member {
                    name: "foreign".to_owned(),
                    size,
                    ..foreign
                });
            }
            Created => (0..)
                .zip(&mut disks)
                .for_each(|(seed, it)| it.overwritten = later_metadata(seed)),
            Leftovers => {
                let old = Member::all(
                    Geometry::new(Level::Raid0, disks.len(), 64 * KIB, MIB),
                    other,
                );
                for (disk, old) in disks.iter_mut().zip(old) {
                    disk.leftovers = Some(Arc::new(
                        Member {
                            size: geometry.data_offset,
                            ..old
                        }
                        .image(),
                    ));
                }
            }
        }
        // A stale disk takes the place of a missing one in what the level can lose.
        if matches!(trouble, StaleCopy | StaleMember) {
            missing.retain(|&it| it != slot);
            missing.truncate(
                level
                    .parity_count()
                    .max(geometry.copies() - 1)
                    .saturating_sub(1),
            );
        }
        disks.retain(|it| !missing.iter().any(|slot| it.name == format!("slot{slot}")));
        disks.shuffle(random);
        Self {
            geometry,
            trouble,
            missing,
            disks,
        }
    }

    /// Whether a stale disk has only one other to contradict it, so that either may be current.
    pub fn is_tied(&self) -> bool {
        let Geometry { level, members, .. } = self.geometry;
        let (copies, Some(stale)) = (
            self.geometry.copies(),
            self.disks.iter().find(|it| it.name == "stale"),
        ) else {
            return false;
        };
        let is_twin = |it: &&Member| it.slot / copies == stale.slot / copies;
        matches!(level, Level::Raid1 | Level::Raid10)
            && members % copies == 0
            && self.disks.iter().filter(is_twin).count() == 2
    }
}
