//! Arrays that only the file system's own account of its pages can settle.

use std::sync::Arc;

use raidkit::layout::{Layout, Level};
use raidkit::rescue::Verdict;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::kit::cases::{Outcome, infer, judge};
use crate::kit::content::FileSystem;
use crate::kit::image::{Image, KIB, MIB};
use crate::kit::members::{Geometry, Member};

const KINDS: [(FileSystem, u64); 4] = [
    (FileSystem::Ext4, 32 * MIB),
    (FileSystem::Xfs, 300 * MIB),
    (FileSystem::Btrfs, 128 * MIB),
    (FileSystem::Ntfs, 32 * MIB),
];

#[test]
#[ignore = "needs mkfs.btrfs"]
fn a_nearly_empty_file_system_in_large_chunks_comes_back() {
    let volume = Arc::new(FileSystem::Btrfs.make(128 * MIB, 2, 1));
    let disks = Member::all(Geometry::new(Level::Raid0, 7, 4 * MIB, MIB), &volume);
    let inference = infer(&disks);
    assert_eq!(judge(&inference, &volume), Outcome::Right, "{inference:#?}");
}

#[test]
#[ignore = "needs mkfs.btrfs"]
fn checksums_name_a_stale_member_that_redundancy_cannot() {
    let volume = Arc::new(FileSystem::Btrfs.make(128 * MIB, 15, 1));
    let mirrors = Geometry::new(Level::Raid10, 4, 64 * KIB, MIB).with(Layout::near(2));
    let mut disks = Member::all(mirrors, &volume);
    disks[1].volume = Arc::new(volume.older(1));
    let inference = infer(&disks);
    assert_eq!(judge(&inference, &volume), Outcome::Right, "{inference:#?}");
    assert!(matches!(&inference.left_out[..], [(_, reason)] if reason.contains("stale")));
}

#[test]
#[ignore = "needs mkfs.btrfs"]
fn the_parity_of_three_nodes_casts_no_doubt() {
    let volume = Arc::new(FileSystem::Btrfs.make(128 * MIB, 2, 1));
    let disks = Member::all(Geometry::new(Level::Raid4, 11, 32 * KIB, MIB), &volume);
    let inference = infer(&disks[1..]);
    assert_eq!(judge(&inference, &volume), Outcome::Right, "{inference:#?}");
    assert_eq!(inference.doubtful, []);
}

#[test]
fn the_stale_member_of_a_degraded_raid6_is_named() {
    let volume = Arc::new(Image::prose(12 * MIB, 1));
    let mut disks = Member::all(Geometry::new(Level::Raid6, 6, 16 * KIB, MIB), &volume);
    disks[1].volume = Arc::new(volume.older(3));
    let inference = infer(&disks[..5]);
    assert_eq!(judge(&inference, &volume), Outcome::Right, "{inference:#?}");
    assert!(matches!(&inference.left_out[..], [(_, reason)] if reason.contains("stale")));
}

/// Part of a volume is never enough, so its file system is always walked.
#[test]
#[ignore = "needs mkfs for ext4, XFS, Btrfs and NTFS"]
fn damaged_structures_make_no_walk_fail() {
    for (kind, size) in KINDS {
        let whole = kind.make(size, 1, 1);
        for seed in 0..4 {
            println!("{kind:?}, seed {seed}");
            let (random, mut volume) = (&mut SmallRng::seed_from_u64(seed), whole.clone());
            for page in volume.0.iter_mut().flatten().map(Arc::make_mut) {
                for _ in 0..random.random_range(0..12) {
                    let (at, byte) = (random.random_range(0..page.len() - 8), random.random());
                    let len = *[1, 1, 4, 8].choose(random).unwrap();
                    page[at..at + len].fill(*[byte, 0xff].choose(random).unwrap());
                }
            }
            volume.0.truncate(volume.0.len().min(80 * 256) / 2);
            let disk = Member::plain("half", &Arc::new(volume));
            assert_ne!(infer(&[disk]).verdict, Verdict::Found);
        }
    }
}
