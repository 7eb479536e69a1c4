//! Piles in which the best geometry, or the likeliest culprit, is the wrong one.

use std::sync::Arc;

use raidkit::layout::{Layout, Level};
use raidkit::rescue::Verdict;

use crate::kit::cases::{Outcome, ROTATIONS, infer, judge};
use crate::kit::content::{FileSystem, partition_table};
use crate::kit::image::{Image, KIB, MIB};
use crate::kit::members::{Geometry, Member};

#[track_caller]
fn assert_refuses(disks: &[Member]) {
    let inference = infer(disks);
    assert_ne!(inference.verdict, Verdict::Found, "{inference:#?}");
}

#[test]
fn parity_is_not_blamed_for_a_member_that_missed_noise() {
    let earlier = Arc::new(Image::prose(6 * MIB, 1));
    let volume = Arc::new(earlier.holding(&Image::noise(MIB, 1), 4 * MIB));
    let mut disks = Member::all(Geometry::new(Level::Raid4, 4, 16 * KIB, MIB), &volume);
    disks[1].volume = earlier;
    assert_ne!(judge(&infer(&disks), &volume), Outcome::Wrong);
}

#[test]
fn stale_parity_is_named() {
    let volume = Arc::new(Image::prose(6 * MIB, 1));
    let mut disks = Member::all(Geometry::new(Level::Raid4, 6, 64 * KIB, MIB), &volume);
    disks[5].volume = Arc::new(volume.older(3));
    let inference = infer(&disks);
    assert_eq!(judge(&inference, &volume), Outcome::Right, "{inference:#?}");
    // It is no stale mirror of the member that it often equals.
    assert_ne!(inference.candidates[0].level, Level::Raid10);
}

#[test]
fn a_raid10_without_its_middle_is_no_raid0() {
    let volume = Arc::new(Image::prose(6 * MIB, 1));
    let mut disks = Member::all(Geometry::new(Level::Raid10, 3, 16 * KIB, MIB), &volume);
    disks.remove(1);
    let inference = infer(&disks);
    assert_ne!(judge(&inference, &volume), Outcome::Wrong);
    assert_eq!(inference.candidates[0].level, Level::Raid10);
}

#[test]
fn copies_in_different_rows_of_a_raid10_are_compared() {
    // Of five members, the last and the first have the third chunk.
    let volume = Arc::new(Image::prose(6 * MIB, 1));
    let earlier = Arc::new(volume.holding(&Image::noise(8 * KIB, 1), 36 * KIB));
    for slot in [0, 4] {
        let mut disks = Member::all(Geometry::new(Level::Raid10, 5, 16 * KIB, MIB), &volume);
        disks[slot].volume = Arc::clone(&earlier);
        let inference = infer(&disks);
        assert_eq!(judge(&inference, &volume), Outcome::Right, "{inference:#?}");
        assert!(inference.doubtful.iter().any(|it| it.contains(&(36 * KIB))));
    }
}

#[test]
fn the_image_of_a_volume_is_not_taken_for_the_one_that_holds_it() {
    let outer = Image::prose(6 * MIB, 1).with_page(0, b"no header that is known");
    let volume = Arc::new(outer.holding(&Image::prose(MIB, 2), 2 * MIB));
    let disks = Member::all(Geometry::new(Level::Raid1, 2, 4 * KIB, MIB), &volume);
    assert_refuses(&disks);
    assert_refuses(&disks[1..]);
}

#[test]
#[ignore = "needs mkfs.ext4"]
fn nor_is_an_image_in_a_degraded_raid6_where_few_rows_add_up() {
    let outer = Image::prose(700 * KIB, 1).with_page(0, b"no header that is known");
    let outer = Image(vec![None; 8192]).holding(&outer, 0);
    let volume = Arc::new(outer.holding(&FileSystem::Ext4.make(8 * MIB, 20, 1), 4 * MIB));
    for slot in 0..4 {
        let mut disks = Member::all(Geometry::new(Level::Raid6, 4, 512 * KIB, MIB), &volume);
        disks[slot].geometry.data_offset += MIB;
        disks[slot].size += MIB;
        assert_ne!(judge(&infer(&disks), &volume), Outcome::Wrong, "{slot}");
    }
}

#[test]
#[ignore = "needs mkfs.ext4"]
fn a_stale_mirror_is_not_preferred_for_having_missed_damage() {
    let earlier = Arc::new(FileSystem::Ext4.make(32 * MIB, 60, 1));
    let volume = Arc::new(earlier.holding(&Image::noise(4 * MIB, 1), 10 * MIB));
    let mut disks = Member::all(Geometry::new(Level::Raid10, 4, 256 * KIB, MIB), &volume);
    disks[2].volume = earlier;
    assert_ne!(judge(&infer(&disks), &volume), Outcome::Wrong);
}

#[test]
#[ignore = "needs mkfs.ext4"]
fn the_file_system_refutes_what_is_only_the_best() {
    let [volume, other] = [1, 2].map(|seed| Arc::new(FileSystem::Ext4.make(32 * MIB, 60, seed)));
    let disks = Member::all(Geometry::new(Level::Raid0, 6, 256 * KIB, MIB), &volume);
    assert_eq!(judge(&infer(&disks), &volume), Outcome::Right);
    let with = |change: &dyn Fn(&mut Member)| {
        let mut disks = disks.clone();
        change(&mut disks[3]);
        assert_refuses(&disks);
    };
    with(&|disk| disk.volume = Arc::clone(&other));
    with(&|disk| disk.volume = Arc::default());
    with(&|disk| disk.geometry.data_offset += MIB);
    for chunk in [12, 96, 384, 768] {
        let geometry = Geometry::new(Level::Raid0, 2, chunk * KIB, MIB);
        assert_refuses(&Member::all(geometry, &volume));
    }

    // A volume that would fit on fewer members.
    let mut roomy = Member::all(Geometry::new(Level::Raid0, 4, 16 * KIB, 136 * KIB), &volume);
    roomy.remove(1);
    roomy.iter_mut().for_each(|it| it.size *= 2);
    assert_refuses(&roomy);

    // Zeros over the first stripes make the content start where mdadm might have put it.
    let wiped = Arc::new(volume.holding(&Image(vec![None; 512]), 0));
    let wiped = Arc::new(wiped.holding(&Image::noise(64 * KIB, 1), 2 * MIB));
    assert_refuses(&Member::all(
        Geometry::new(Level::Raid5, 3, 16 * KIB, MIB),
        &wiped,
    ));
}

#[test]
#[ignore = "needs sfdisk and mkfs.ext4"]
fn a_partition_inside_the_array_is_not_taken_for_it() {
    let inner = FileSystem::Ext4.make(48 * MIB, 10, 1);
    let volume = Arc::new(partition_table(inner.size()).holding(&inner, MIB));
    let mirrors = Member::all(Geometry::new(Level::Raid1, 2, 4 * KIB, 0), &volume);
    assert_eq!(judge(&infer(&mirrors), &volume), Outcome::Right);
    let geometry = Geometry::new(Level::Raid6, 6, 4 * MIB, MIB).with(Layout::LEFT_ASYMMETRIC);
    let mut disks = Member::all(geometry, &volume);
    disks.drain(1..3);
    assert_ne!(judge(&infer(&disks), &volume), Outcome::Wrong);
}

#[test]
fn what_is_left_of_an_ntfs_is_not_taken_for_a_volume_with_no_header() {
    let rest = Image::prose(4 * MIB, 1).with_page(0, b"no header that is known");
    let geometry = Geometry::new(Level::Raid5, 3, 16 * KIB, MIB);
    let found = |volume: Image| infer(&Member::all(geometry, &Arc::new(volume))).verdict;
    assert_eq!(found(rest.clone()), Verdict::Found);
    // The copy of its first records lies in the middle, and outlasts zeros over the start.
    assert_ne!(found(rest.with_page(512, b"FILE0\0")), Verdict::Found);
}

#[test]
#[ignore = "needs mkntfs"]
fn parity_and_reserved_records_are_not_taken_for_the_start_of_an_ntfs() {
    let volume = Arc::new(FileSystem::Ntfs.make(32 * MIB, 30, 1));
    let piles = [
        (Level::Raid4, 12, Some(1)),
        (Level::Raid4, 5, Some(0)),
        (Level::Raid5, 8, None),
        (Level::Raid5, 8, Some(2)),
        (Level::Raid0, 2, None),
    ];
    for (level, members, missing) in piles {
        let geometry = Geometry::new(level, members, 16 * KIB, MIB);
        let rotations = if level == Level::Raid5 {
            ROTATIONS.map(|it| geometry.with(it)).to_vec()
        } else {
            vec![geometry]
        };
        for geometry in rotations {
            let mut disks = Member::all(geometry, &volume);
            disks.retain(|it| Some(it.slot) != missing);
            let outcome = judge(&infer(&disks), &volume);
            assert_eq!(outcome, Outcome::Right, "{geometry:?} without {missing:?}");
        }
    }
}

#[test]
#[ignore = "needs mkfs.ext4"]
fn nearly_empty_arrays_with_no_redundancy_left_are_right_or_refused() {
    let volume = Arc::new(FileSystem::Ext4.make(32 * MIB, 2, 1));
    let near_3 = Geometry::new(Level::Raid10, 4, 512 * KIB, MIB).with(Layout::near(3));
    let piles: [(_, &[usize]); 5] = [
        (near_3, &[1, 2]),
        (Geometry::new(Level::Raid0, 3, 8 * MIB, MIB), &[]),
        (Geometry::new(Level::Raid0, 3, 768 * KIB, MIB), &[]),
        (Geometry::new(Level::Raid0, 4, 2 * MIB, 136 * KIB), &[]),
        (Geometry::new(Level::Raid6, 14, 512 * KIB, 0), &[3, 4, 5]),
    ];
    for (geometry, missing) in piles {
        let mut disks = Member::all(geometry, &volume);
        disks.retain(|it| !missing.contains(&it.slot));
        let outcome = judge(&infer(&disks), &volume);
        assert_ne!(outcome, Outcome::Wrong, "{geometry:?}");
        disks.push(Member {
            size: disks[0].size,
            ..Member::plain("blank", &Arc::default())
        });
        let outcome = judge(&infer(&disks), &volume);
        assert_ne!(outcome, Outcome::Wrong, "{geometry:?} and a blank disk");
    }
}

#[test]
fn one_pair_of_mirrors_among_many_is_no_raid1_without_a_header() {
    let start = Image::prose(400 * KIB, 1).with_page(0, b"no header that is known");
    let volume = (1..6).fold(Image(vec![None; 4096]).holding(&start, 0), |all, pair| {
        all.holding(
            &Image::noise(64 * KIB, pair),
            pair * (3072 + 576) * KIB % (15 * MIB),
        )
    });
    let geometry = Geometry::new(Level::Raid10, 12, 512 * KIB, MIB);
    let disks = Member::all(geometry, &Arc::new(volume));
    assert_eq!(infer(&disks[..2]).verdict, Verdict::Found);
    assert_refuses(&disks);
}

#[test]
fn an_earlier_array_is_not_taken_for_a_later_one_with_no_header() {
    let later = Image::prose(4 * MIB, 1).with_page(0, b"no header that is known");
    let earlier = Image::prose(MIB, 2);
    let geometry = Geometry::new(Level::Raid0, 2, 64 * KIB, MIB);
    let old = Member::all(geometry, &Arc::new(earlier));
    let geometry = Geometry::new(Level::Raid0, 2, 16 * KIB, 4 * MIB);
    let mut disks = Member::all(geometry, &Arc::new(later));
    for (disk, old) in disks.iter_mut().zip(old) {
        disk.leftovers = Some(Arc::new(old.image()));
    }
    assert_refuses(&disks);
}

#[test]
#[ignore = "needs mkfs.btrfs"]
fn the_nodes_of_another_btrfs_are_not_taken_for_this_ones() {
    let make = |seed| Arc::new(FileSystem::Btrfs.make(128 * MIB, 4, seed));
    let (volume, other) = (make(1), make(2));
    for members in [2, 4, 5] {
        let geometry = Geometry::new(Level::Raid0, members, 512 * KIB, MIB);
        for slot in 0..members {
            let mut disks = Member::all(geometry, &volume);
            disks[slot].volume = Arc::clone(&other);
            let outcome = judge(&infer(&disks), &volume);
            assert_ne!(outcome, Outcome::Wrong, "slot {slot} of {members}");
        }
    }
}

#[test]
#[ignore = "needs mkntfs"]
fn q_is_not_taken_for_the_data_of_a_raid5() {
    let volume = Arc::new(FileSystem::Ntfs.make(20 * MIB, 2, 1));
    let geometry = Geometry::new(Level::Raid6, 6, 2 * MIB, MIB).with(Layout::RIGHT_SYMMETRIC);
    let mut disks = Member::all(geometry, &volume);
    disks.drain(2..4);
    assert_ne!(judge(&infer(&disks), &volume), Outcome::Wrong);
    disks.push(Member::plain(
        "foreign",
        &Arc::new(Image::noise(disks[0].size, 1)),
    ));
    assert_ne!(judge(&infer(&disks), &volume), Outcome::Wrong);
}
