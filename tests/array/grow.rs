//! Each change of size, shape and level, and each refusal.

use raidkit::array::*;
use raidkit::device::FileDevice;
use raidkit::layout::Layout;
use raidkit::layout::Level::{self, *};

use crate::rig::*;

#[test]
fn members_grow_to_their_new_size_and_shrink_again() {
    for (level, members) in REDUNDANT {
        for metadata in [Metadata::V0_90, Metadata::V1_0, Metadata::V1_2] {
            let mut rig = Rig::guarded_with(level, members, Guard::Bitmap, |create| {
                create.metadata(metadata)
            });
            let size = rig.size();
            rig.disks[0].corrupt(rig.page_of(0, COMPONENT), 1);
            rig.disks
                .iter()
                .for_each(|disk| disk.raw.resize(DISK + (2 << 20)));
            rig.grow().max_component_size().start().unwrap();
            rig.restart();
            assert!(rig.now().component_size >= DISK, "{level} {metadata}");
            rig.verify_all();
            assert_refused(
                rig.grow().component_size(COMPONENT).start(),
                ErrorKind::InvalidArgument,
                "array size",
            );
            rig.set_size(Some(size)).unwrap();
            rig.grow().component_size(COMPONENT).start().unwrap();
            rig.restart();
            assert_eq!(rig.size(), size);
            rig.verify_all();
        }
    }
}

#[test]
fn mirrors_come_and_go() {
    let mut rig = Rig::new(Raid1, 2);
    rig.grow().raid_disks(3).start().unwrap();
    rig.spare();
    rig.verify_all();
    assert_refused(rig.grow().raid_disks(2).start(), ErrorKind::Busy, "in use");
    rig.pull(0);
    rig.pull(1);
    rig.grow().raid_disks(1).start().unwrap();
    rig.restart();
    assert_eq!((rig.now().raid_disks, rig.now().degraded), (1, 0));
    rig.verify();
}

#[test]
fn levels_change_there_and_back() {
    for (from, members, to, spares) in [
        (Raid1, 2, Raid5, 0),
        (Raid4, 3, Raid5, 0),
        (Raid5, 3, Raid4, 0),
        (Raid5, 3, Raid6, 1),
        (Raid6, 5, Raid5, 0),
        (Raid0, 3, Raid4, 0),
        (Raid0, 3, Raid5, 0),
        (Raid5, 4, Raid0, 0),
        (Raid0, 3, Raid10, 0),
    ] {
        let mut rig = Rig::new(from, members);
        (0..spares).for_each(|_| _ = rig.spare());
        for level in [to, from] {
            println!("{from} and {to}: to {level}");
            rig.grow()
                .level(level)
                .backup_device(Disk::new().device())
                .start()
                .unwrap();
            rig.churn(20);
            rig.wait().unwrap();
            for _ in 0..rig.now().degraded {
                rig.spare();
                rig.verify_all();
            }
            rig.restart();
            assert_eq!(
                (rig.now().level, rig.size()),
                (level, rig.model.len() as u64)
            );
            rig.verify();
        }
    }
}

#[test]
fn a_raid10_drops_its_mirrors_and_gets_them_back_across_a_cut_anywhere() {
    let (disks, cuts) = watched_disks(4);
    let mut rig = Rig::start(plan(Raid10, &disks), disks);
    rig.pull(0);
    rig.churn(20);
    rig.flush().unwrap();
    *cuts.lock().unwrap() = Some(Vec::new());
    for level in [Raid0, Raid10] {
        rig.grow().level(level).start().unwrap();
        assert_eq!((rig.now().level, rig.now().members.len()), (level, 2));
        rig.verify();
    }
    let cuts = cuts.lock().unwrap().take().unwrap();
    assert!(cuts.len() >= 7);
    for disks in cuts {
        let array = assembly(&disks).start().unwrap();
        array.wait().unwrap();
        assert_holds(&array, &rig.model);
    }
    let released = rig.disks[3].device();
    assert_eq!(Examination::of(&released).unwrap().slot, None);
}

#[test]
fn raid0_and_raid10_trade_places_only_where_no_data_moves_or_is_lost() {
    use ErrorKind::*;
    let refused = |rig: Rig, change: Change, kind, words| {
        let level = rig.now().level;
        assert_refused(change(rig.grow()).start(), kind, words);
        assert_eq!((rig.now().level, rig.now().degraded), (level, 0));
        rig.verify();
    };
    let (up, down): (Change, Change) = (|grow| grow.level(Raid10), |grow| grow.level(Raid0));
    let old = Rig::with(Raid0, 2, |create| create.metadata(Metadata::V0_90));
    refused(old, up, Unsupported, "1.x");
    let three: Change = |grow| grow.level(Raid10).raid_disks(3);
    refused(Rig::new(Raid0, 2), three, InvalidArgument, "4 members");
    refused(Rig::new(Raid10, 5), down, Unsupported, "even number");
    let far = Rig::with(Raid10, 4, |create| create.layout(Layout::far(2)));
    refused(far, down, Unsupported, "n2");
    let guarded = Rig::guarded(Raid10, 4, Guard::Bitmap);
    refused(guarded, down, InvalidArgument, "bitmap");

    let rig = Rig::new(Raid10, 4);
    for slot in [2, 3] {
        let sector = rig.page_of(slot, slot as u64 * PAGE).start / 512;
        rig.set(&format!("rd{slot}/bad_blocks"), format!("{sector} 8"));
    }
    assert_refused(down(rig.grow()).start(), InvalidArgument, "neither");
    assert_eq!(rig.now().degraded, 0);
}

type Change = for<'a> fn(Grow<'a>) -> Grow<'a>;

const RESHAPES: [Change; 4] = [
    |grow| grow.raid_disks(6),
    |grow| grow.raid_disks(4),
    |grow| grow.chunk(4 * CHUNK),
    |grow| grow.layout(Layout::RIGHT_ASYMMETRIC),
];

/// A RAID6 of five and a spare, halfway through `change`.
fn halfway(metadata: Metadata, change: Change, backup: &Disk) -> Rig {
    let mut rig = Rig::with(Raid6, 5, |create| create.metadata(metadata));
    rig.spare();
    rig.set_size(Some(2 * COMPONENT)).unwrap();
    rig.model.truncate(2 * COMPONENT as usize);
    change(rig.grow())
        .backup_device(backup.device())
        .start()
        .unwrap();
    rig.set("sync_speed_max", 640);
    while rig.now().sync.unwrap().completed == 0 {
        rig.tick(100);
    }
    assert!(rig.now().reshape.is_some());
    rig
}

#[test]
fn a_half_reshaped_array_is_read_as_it_lies_and_then_resumes() {
    for metadata in [Metadata::V1_2, Metadata::V1_0, Metadata::V0_90] {
        for (index, change) in RESHAPES.into_iter().enumerate() {
            println!("{metadata}, reshape {index}");
            let backup = Disk::new();
            let mut rig = halfway(metadata, change, &backup);
            let (disks, copy) = (rig.snapshot(), backup.snapshot());
            let array = assembly(&disks[1..])
                .backup_device(copy.device())
                .read_only(true)
                .start()
                .unwrap();
            assert_holds(&array, &rig.model);
            array.stop().unwrap();
            assert!(disks.iter().chain([&copy]).all(|disk| disk.changes() == 0));
            rig.restart_with(|assemble| assemble.backup_device(backup.device()));
            rig.churn(30);
            rig.verify_all();
            assert!(rig.now().reshape.is_none());
        }
    }
}

#[test]
fn a_reshape_survives_two_losses() {
    for metadata in [Metadata::V1_2, Metadata::V0_90] {
        for change in RESHAPES {
            let mut rig = halfway(metadata, change, &Disk::new());
            [0, 3].iter().for_each(|&disk| rig.disks[disk].kill());
            rig.churn(30);
            rig.wait().unwrap();
            rig.restart();
            rig.verify();
        }
    }
}

#[test]
fn a_raid6_keeps_its_q_for_as_long_as_it_needs_it() {
    let mut rig = Rig::new(Raid6, 5);
    rig.grow().level(Raid5).start().unwrap();
    (0..2).for_each(|disk| rig.pull(disk));
    rig.wait().unwrap();
    assert_refused(
        rig.grow().level(Raid5).start(),
        ErrorKind::Busy,
        "stays a raid6",
    );
    rig.verify();
    rig.spare();
    rig.wait().unwrap();
    rig.grow().level(Raid5).start().unwrap();
    rig.verify_all();
    assert_eq!((rig.now().level, rig.now().degraded), (Raid5, 0));
}

#[test]
fn a_reshape_never_turns_lost_data_into_wrong_data() {
    let mut rig = Rig::new(Raid5, 3);
    for disk in [0, 1] {
        rig.disks[disk].fail_reads(rig.page_of(disk, 6 * CHUNK));
    }
    rig.spare();
    rig.grow().raid_disks(4).start().unwrap();
    let outcome = rig.wait();
    rig.disks.iter().for_each(|disk| disk.clear_ranges());
    for (expected, offset) in rig
        .model
        .chunks(PAGE as usize)
        .zip((0..).step_by(PAGE as usize))
    {
        match read(&rig, offset, PAGE) {
            Ok(found) => assert!(found == expected, "page at {offset} after {outcome:?}"),
            Err(_) => assert!(
                (12 * CHUNK..15 * CHUNK).contains(&offset),
                "page at {offset}"
            ),
        }
    }
}

#[test]
fn without_room_a_reshape_takes_a_spare_or_a_new_backup_file() {
    let folder = tempfile::tempdir().unwrap();
    let (taken, fresh) = (folder.path().join("taken"), folder.path().join("fresh"));
    std::fs::write(&taken, "precious").unwrap();
    let mut rig = Rig::with(Raid5, 3, |create| create.metadata(Metadata::V0_90));
    assert_refused(
        rig.grow().chunk(PAGE).start(),
        ErrorKind::InvalidArgument,
        "backup",
    );
    assert_refused(
        rig.grow().chunk(PAGE).backup_file(&taken).start(),
        ErrorKind::Io,
        "taken",
    );
    assert_eq!(std::fs::read(taken).unwrap(), b"precious");
    rig.grow().chunk(PAGE).backup_file(&fresh).start().unwrap();
    rig.restart_with(|assemble| assemble.backup_device(FileDevice::open(&fresh).unwrap()));
    rig.verify_all();
    rig.spare();
    rig.grow().raid_disks(4).start().unwrap();
    rig.verify_all();
}

#[test]
fn a_refused_change_leaves_the_array_as_it_was() {
    use ErrorKind::*;
    let refusals: [(Level, Change, ErrorKind, &str); 15] = [
        (Raid5, |grow| grow, InvalidArgument, "already"),
        (
            Raid5,
            |grow| grow.raid_disks(3),
            InvalidArgument,
            "array size",
        ),
        (Raid5, |grow| grow.raid_disks(5), NotEnoughMembers, "spares"),
        (
            Raid5,
            |grow| grow.raid_disks(7).force(true),
            NotEnoughMembers,
            "lack",
        ),
        (Raid5, |grow| grow.chunk(3 * PAGE), InvalidArgument, "chunk"),
        (
            Raid5,
            |grow| grow.chunk(2 * COMPONENT),
            InvalidArgument,
            "chunk",
        ),
        (
            Raid5,
            |grow| grow.layout(Layout::PARITY_FIRST_6),
            InvalidArgument,
            "layout",
        ),
        (
            Raid5,
            |grow| grow.level(Raid1),
            InvalidArgument,
            "two members",
        ),
        (Raid5, |grow| grow.level(Raid10), Unsupported, "raid10"),
        (Raid5, |grow| grow.component_size(DISK), TooSmall, "disk"),
        (
            Raid5,
            |grow| grow.max_component_size().chunk(PAGE),
            InvalidArgument,
            "together",
        ),
        (Raid1, |grow| grow.level(Raid5), Unsupported, "two members"),
        (
            Raid10,
            |grow| grow.raid_disks(6),
            NotEnoughMembers,
            "2 spares",
        ),
        (
            Raid0,
            |grow| grow.max_component_size(),
            Unsupported,
            "raid0",
        ),
        (Linear, |grow| grow.raid_disks(5), Unsupported, "linear"),
    ];
    for (level, change, kind, words) in refusals {
        let mut rig = Rig::new(level, 4);
        let shape = |s: Status| {
            (
                s.level,
                s.layout,
                s.chunk,
                s.raid_disks,
                s.size,
                s.degraded,
                s.reshape.is_some(),
            )
        };
        let before = shape(rig.now());
        assert_refused(change(rig.grow()).start(), kind, words);
        assert_eq!(shape(rig.now()), before);
        rig.churn(10);
        rig.restart();
        assert_eq!(shape(rig.now()), before);
        rig.verify();
    }
    for guard in [Guard::WriteThrough, Guard::Ppl] {
        assert_refused(
            Rig::guarded(Raid5, 3, guard).grow().chunk(PAGE).start(),
            InvalidArgument,
            "policy",
        );
    }
    let rig = halfway(Metadata::V1_2, RESHAPES[0], &Disk::new());
    assert_refused(rig.grow().chunk(PAGE).start(), Busy, "reshape");
}
