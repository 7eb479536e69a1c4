//! Small arrays in piles that are made to mislead. Many cannot be decided, and none may be wrong.

use std::sync::Arc;
use std::time::Instant;

use raidkit::array::Array;
use raidkit::device::{Device, MemoryDevice};
use raidkit::layout::{Layout, Level};
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};

use crate::kit::cases::{self, Case, LEVELS, Outcome, draw_geometry, draw_missing};
use crate::kit::image::{Image, KIB, MIB, PAGE};
use crate::kit::members::{Geometry, Member};
use crate::small::{RECIPES, Recipe};

const ROUNDS: u64 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Trap {
    /// What the 300 arrays have.
    Usual,
    TooFew,
    Blanked,
    HalfRebuilt,
    Sibling,
    Rewritten,
    Wiped,
    Shifted,
    OtherChunk,
    OtherLayout,
}

const TRAPS: [(Trap, &str); 10] = [
    (Trap::Usual, "the usual troubles"),
    (Trap::TooFew, "a member too few"),
    (Trap::Blanked, "a blank disk for a member"),
    (Trap::HalfRebuilt, "a member half rebuilt"),
    (Trap::Sibling, "a member of a like array"),
    (Trap::Rewritten, "a stale member, and noise written since"),
    (Trap::Wiped, "the start of each disk zeroed"),
    (Trap::Shifted, "a member at another data offset"),
    (Trap::OtherChunk, "a chunk size that is not searched"),
    (Trap::OtherLayout, "a layout that is not searched"),
];

struct Pile {
    geometry: Geometry,
    disks: Vec<Member>,
    volume: Arc<Image>,
    /// The bytes at the start of the volume that may be gone.
    wiped: u64,
}

/// The members as the engine writes them.
fn written(geometry: Geometry, volume: &Image) -> Vec<Member> {
    let share = volume.size() * 2 / geometry.members as u64;
    let share = if geometry.level == Level::Linear {
        share / 2
    } else {
        share
    };
    let size = geometry.data_offset + share.next_multiple_of(MIB) + 4 * geometry.chunk;
    let disks: Vec<_> = (0..geometry.members)
        .map(|_| MemoryDevice::new(size))
        .collect();
    let plan = Array::build(geometry.level)
        .layout(geometry.layout)
        .chunk(geometry.chunk);
    let plan = plan
        .data_offset(geometry.data_offset)
        .members(disks.clone());
    let array = plan.assume_clean(true).start().unwrap();
    for number in (0..volume.0.len() as u64).filter(|&it| volume.filled(it).is_some()) {
        array
            .write(volume.page(number), number * PAGE as u64)
            .unwrap();
    }
    array.stop().unwrap();
    let member = |(slot, disk): (usize, &MemoryDevice)| {
        let page = |offset| {
            let mut page = [0; PAGE];
            disk.read_at(&mut page, offset).unwrap();
            (page != [0; PAGE]).then(|| Arc::new(page))
        };
        let image = Image((0..size).step_by(PAGE).map(page).collect());
        Member::plain(&format!("slot{slot}"), &Arc::new(image))
    };
    disks.iter().enumerate().map(member).collect()
}

/// With zeros in these pages.
fn zeroed(disk: &Member, pages: std::ops::Range<usize>) -> Member {
    let mut image = disk.image();
    let end = pages.end.min(image.0.len());
    image.0[pages.start.min(end)..end].fill(None);
    Member::plain(&disk.name, &Arc::new(image))
}

impl Trap {
    fn geometry(self, random: &mut SmallRng) -> Geometry {
        let has_redundancy = matches!(self, Self::HalfRebuilt | Self::Rewritten);
        let level = *LEVELS[usize::from(has_redundancy)..]
            .choose(random)
            .unwrap();
        let mut geometry = draw_geometry(random, level);
        geometry.data_offset %= 16 * MIB;
        geometry.chunk = geometry.chunk.min(512 * KIB);
        let layouts = [
            (Level::Raid10, Layout::far(2)),
            (Level::Raid10, Layout::offset(2)),
            (Level::Raid5, Layout::PARITY_FIRST),
            (Level::Raid6, Layout::DDF_N_CONTINUE),
            (Level::Raid6, Layout::LEFT_SYMMETRIC_6),
            (Level::Linear, Layout::default_for(Level::Linear)),
        ];
        match self {
            Self::OtherChunk => {
                let chunk = [12, 96, 384, 768, 8192].choose(random).unwrap() * KIB;
                Geometry::new(Level::Raid0, random.random_range(2..6), chunk, MIB)
            }
            Self::OtherLayout => {
                let (level, layout) = *layouts.choose(random).unwrap();
                Geometry::new(level, random.random_range(4..8), geometry.chunk, MIB).with(layout)
            }
            _ => geometry,
        }
    }

    fn pile(self, seed: u64, volume: &Arc<Image>, other: &Arc<Image>) -> Pile {
        let random = &mut SmallRng::seed_from_u64(seed);
        let (mut geometry, mut volume, mut wiped) = (self.geometry(random), Arc::clone(volume), 0);
        let (mut disks, mut missing) = (Member::all(geometry, &volume), Vec::new());
        let slot = random.random_range(0..geometry.members);
        // A volume that does not fill its array says less about the number of members.
        let room = disks[0].size * random.random_range(0..2);
        disks.iter_mut().for_each(|it| it.size += room);
        let (size, first) = (disks[0].size, geometry.data_offset as usize / PAGE);
        match self {
            Self::Usual => {
                let case = Case::draw(seed, geometry.level, &volume, other);
                (geometry, disks) = (case.geometry, case.disks);
            }
            Self::TooFew => {
                let most = geometry.level.parity_count() + geometry.copies().min(disks.len() - 1);
                missing.extend((slot..slot + most).map(|it| it % geometry.members));
            }
            Self::Blanked => disks[slot].volume = Arc::default(),
            Self::HalfRebuilt => {
                let done = random.random_range(first..(size - room) as usize / PAGE);
                disks[slot] = zeroed(&disks[slot], first + (done - first) / 2..usize::MAX);
            }
            Self::Sibling => disks[slot].volume = Arc::clone(other),
            Self::Rewritten => {
                let (mut later, noise) = ((*volume).clone(), Image::noise(volume.size(), seed));
                let used: Vec<_> = (0..later.0.len())
                    .filter(|&it| later.0[it].is_some())
                    .collect();
                let from = random.random_range(used.len() / 2..used.len());
                for &page in used[from..].iter().take(used.len() / 4) {
                    later.0[page].clone_from(&noise.0[page]);
                }
                volume = Arc::new(later);
                for disk in disks.iter_mut().filter(|it| it.slot != slot) {
                    disk.volume = Arc::clone(&volume);
                }
            }
            Self::Wiped => {
                let bytes = [4, 64, 1024, 2048].choose(random).unwrap() * KIB;
                let end = first + bytes as usize / PAGE;
                disks = disks.iter().map(|it| zeroed(it, 0..end)).collect();
                wiped = bytes.next_multiple_of(geometry.chunk) * geometry.members as u64;
            }
            Self::Shifted => {
                disks[slot].geometry.data_offset += MIB;
                disks[slot].size += MIB;
            }
            Self::OtherChunk => {}
            Self::OtherLayout => {
                disks = written(geometry, &volume);
                missing = draw_missing(random, &geometry);
            }
        }
        let mut slots = 0..;
        disks.retain(|_| !missing.contains(&slots.next().unwrap()));
        disks.shuffle(random);
        Pile {
            geometry,
            disks,
            volume,
            wiped,
        }
    }
}

/// Runs the piles of these numbers, or all.
pub fn run(seed: u64, only: &[u64]) {
    let (mut outcomes, mut numbers) = (Vec::new(), 0..);
    for round in 0..ROUNDS {
        for (index, (recipe, name)) in (0..).zip(RECIPES) {
            let mut volumes = None;
            for ((trap, _), number) in TRAPS.into_iter().zip(&mut numbers) {
                // Nothing tells a volume with no header from what is left of a longer one.
                let is_hopeless = trap == Trap::Wiped && matches!(recipe, Recipe::Tar { .. });
                if is_hopeless || !only.is_empty() && !only.contains(&number) {
                    continue;
                }
                let make = |it| Arc::new(recipe.volume(name, seed << 16 | index << 8 | it));
                let [volume, other] = volumes.get_or_insert_with(|| [round, round ^ 1].map(make));
                let pile = trap.pile(seed << 16 | number, volume, other);
                if pile.disks.is_empty() {
                    continue;
                }
                let began = Instant::now();
                let mut inference = cases::infer(&pile.disks);
                let time = began.elapsed();
                inference.doubtful.push(0..pile.wiped);
                let outcome = cases::judge(&inference, &pile.volume);
                if outcome == Outcome::Wrong || !only.is_empty() {
                    eprintln!(
                        "{number}: {outcome:?} in {time:.1?}: {name}, {trap:?}, {:?}, {} disks: {:?}",
                        pile.geometry,
                        pile.disks.len(),
                        inference.unknown
                    );
                }
                outcomes.push((trap, outcome));
            }
        }
    }
    println!("\n| pile | right | refused | wrong |\n|---|--:|--:|--:|");
    for (trap, name) in TRAPS {
        let [right, refused, wrong] = [Outcome::Right, Outcome::Refused, Outcome::Wrong]
            .map(|outcome| outcomes.iter().filter(|it| **it == (trap, outcome)).count());
        println!("| {name} | {right} | {refused} | {wrong} |");
    }
    assert!(outcomes.iter().all(|it| it.1 != Outcome::Wrong));
}
