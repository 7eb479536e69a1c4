//! What must be found.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use raidkit::array::ErrorKind;
use raidkit::device::Device;
use raidkit::layout::{Layout, Level};
use raidkit::rescue::{Infer, Inference};

use crate::kit::cases::{Outcome, ROTATIONS, infer, judge, later_metadata, survey};
use crate::kit::image::{Image, KIB, MIB};
use crate::kit::members::{Geometry, Member};

fn prose() -> Arc<Image> {
    Arc::new(Image::prose(6 * MIB, 1))
}

#[track_caller]
fn assert_finds(disks: &[Member], volume: &Image) -> Inference {
    let inference = infer(disks);
    assert_eq!(
        judge(&inference, volume),
        Outcome::Right,
        "{:?}: {inference:#?}",
        disks[0].geometry
    );
    inference
}

fn left_out(inference: &Inference) -> Vec<String> {
    let all = inference.left_out.iter();
    all.map(|(disk, reason)| format!("{} {}", disk.name(), reason.split(':').next().unwrap()))
        .collect()
}

#[test]
fn every_level_is_found_whole_and_with_all_that_it_can_lose() {
    let (volume, mut shapes) = (prose(), Vec::new());
    for (layout, members) in ROTATIONS.into_iter().zip([5, 6, 8, 7]) {
        shapes.push((
            Geometry::new(Level::Raid5, members - 2, 16 * KIB, MIB).with(layout),
            1,
        ));
        shapes.push((
            Geometry::new(Level::Raid6, members, 32 * KIB, 136 * KIB).with(layout),
            2,
        ));
    }
    shapes.extend([
        (Geometry::new(Level::Raid0, 16, 4 * KIB, 0), 0),
        (Geometry::new(Level::Raid1, 3, 4 * KIB, 2 * MIB), 2),
        (Geometry::new(Level::Raid4, 5, 64 * KIB, 68 * KIB), 1),
        (Geometry::new(Level::Raid10, 6, 8 * KIB, MIB), 1),
        (Geometry::new(Level::Raid10, 5, 16 * KIB, 0), 1),
        (
            Geometry::new(Level::Raid10, 4, 16 * KIB, 0).with(Layout::near(3)),
            2,
        ),
    ]);
    for (geometry, most) in shapes {
        for missing in 0..=most {
            let mut disks = Member::all(geometry, &volume).split_off(missing);
            disks.reverse();
            let survey = survey(&disks);
            let mut infer = Infer::new(survey.volumes());
            // With both parities spent, so little plain text may leave two layouts close.
            if geometry.level == Level::Raid6 && missing == 2 {
                infer = infer.layout(geometry.layout);
            }
            let inference = infer.run().unwrap();
            assert_eq!(
                judge(&inference, &volume),
                Outcome::Right,
                "{geometry:?} {missing}: {inference:?}"
            );
            let found = &inference.candidates[0];
            assert_eq!(
                (found.data_offset, &inference.doubtful[..]),
                (geometry.data_offset, &[][..])
            );
            if missing == 0 {
                assert_eq!(
                    (found.level, found.members.len()),
                    (geometry.level, geometry.members)
                );
            }
        }
    }
}

#[test]
fn stale_and_foreign_disks_are_named_and_left_out() {
    let volume = prose();
    for (level, members) in [
        (Level::Raid4, 5),
        (Level::Raid5, 5),
        (Level::Raid6, 6),
        (Level::Raid10, 5),
    ] {
        let geometry = Geometry::new(level, members, 16 * KIB, MIB);
        let mut disks = Member::all(geometry, &volume);
        let stale = Member {
            name: "old".to_owned(),
            volume: Arc::new(volume.older(3)),
            ..disks[2].clone()
        };
        disks.insert(0, stale);
        assert_eq!(left_out(&assert_finds(&disks, &volume)), ["old is stale"]);
        disks.remove(3);
        assert_eq!(left_out(&assert_finds(&disks, &volume)), ["old is stale"]);
        disks[0] = Member::plain("other", &Arc::new(Image::prose(disks[1].size, 9)));
        assert_eq!(
            left_out(&assert_finds(&disks, &volume)),
            ["other is foreign"]
        );
    }
}

#[test]
fn what_a_later_create_overwrote_is_listed() {
    let volume = prose();
    for (data_offset, lost) in [(MIB, 0), (0, 3)] {
        let mut disks = Member::all(
            Geometry::new(Level::Raid5, 4, 64 * KIB, data_offset),
            &volume,
        );
        (0..)
            .zip(&mut disks)
            .for_each(|(seed, it)| it.overwritten = later_metadata(seed));
        let ranges = (0..lost).map(|chunk| (64 * chunk + 4) * KIB..(64 * chunk + 12) * KIB);
        assert_eq!(
            assert_finds(&disks, &volume).doubtful,
            ranges.collect::<Vec<_>>()
        );
    }
}

#[test]
fn the_start_is_that_of_a_partition_table_and_not_of_its_partition() {
    let mut table = [0; 512];
    table[450] = 0x83;
    table[454..462].copy_from_slice(&[0, 8, 0, 0, 0, 0x30, 0, 0]);
    table[510..].copy_from_slice(&[0x55, 0xaa]);
    let volume = Arc::new(
        Image(vec![None])
            .with_page(0, &table)
            .holding(&prose(), MIB),
    );
    // The partition starts with a stripe, at a data offset that mdadm might have chosen.
    assert_finds(
        &Member::all(Geometry::new(Level::Raid1, 2, 4 * KIB, MIB), &volume),
        &volume,
    );
    assert_finds(
        &Member::all(Geometry::new(Level::Raid5, 3, 16 * KIB, MIB), &volume),
        &volume,
    );
}

#[test]
fn the_remains_of_an_earlier_array_are_not_taken_for_this_one() {
    let (volume, earlier) = (prose(), Arc::new(Image::prose(12 * MIB, 2)));
    let mut disks = Member::all(Geometry::new(Level::Raid0, 3, 128 * KIB, 8 * MIB), &volume);
    let remains = Member::all(Geometry::new(Level::Raid0, 3, 8 * KIB, MIB), &earlier);
    for (disk, remains) in disks.iter_mut().zip(remains) {
        disk.leftovers = Some(Arc::new(remains.image()));
    }
    assert_finds(&disks, &volume);
}

#[test]
fn a_large_member_is_only_sampled() {
    let volume = Arc::new(Image::prose(MIB, 1));
    let mut disks = Member::all(Geometry::new(Level::Raid1, 2, 4 * KIB, 129 * MIB), &volume);
    disks.iter_mut().for_each(|disk| disk.size = 4 << 40);
    assert_finds(&disks, &volume);
    assert!(
        disks
            .iter()
            .all(|it| it.bytes_read.load(Ordering::Relaxed) <= 1 << 30)
    );
}

#[test]
fn it_can_be_cancelled() {
    let survey = survey(&Member::all(
        Geometry::new(Level::Raid5, 3, 16 * KIB, 0),
        &prose(),
    ));
    let halfway = |it: raidkit::rescue::Progress| match it.done * 2 > it.total {
        true => ControlFlow::Break(()),
        false => ControlFlow::Continue(()),
    };
    let error = Infer::new(survey.volumes())
        .progress(halfway)
        .run()
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Interrupted);
}
