//! Reshapes of a RAID10, and reshapes that are turned round, cut off at every write.

use raidkit::array::*;
use raidkit::layout::{Layout, Level};
use raidkit::rescue::{CopyOut, Scan};

use crate::rig::*;

const SMALL: u64 = 16 * CHUNK;

#[derive(Clone, Copy, Debug)]
enum Change {
    Members(usize),
    Chunk(u64),
    Layout(Layout),
    Level(Level),
}

/// A full array that has begun `change` and moved nothing yet. Its model is what both shapes hold.
fn begun(create: Create, disks: Vec<Disk>, change: Change, backup: &Disk) -> Rig {
    let mut rig = Rig::start(create.component_size(SMALL), disks);
    let members = rig.now().raid_disks;
    for spare in &rig.disks[members..] {
        rig.add_spare(spare.device()).unwrap();
    }
    if matches!(change, Change::Members(count) if count < members) {
        rig.model.truncate(rig.model.len() / 2);
        rig.set_size(Some(rig.model.len() as u64)).unwrap();
    }
    let grow = rig.grow().backup_device(backup.device());
    match change {
        Change::Members(count) => grow.raid_disks(count),
        Change::Chunk(bytes) => grow.chunk(bytes),
        Change::Layout(layout) => grow.layout(layout),
        Change::Level(level) => grow.level(level),
    }
    .start()
    .unwrap();
    rig
}

fn copied_out(disks: &[Disk]) -> Vec<u8> {
    let scan = disks
        .iter()
        .map(Disk::device)
        .fold(Scan::new(), Scan::device);
    let (volume, folder) = (
        scan.run().unwrap().choose().unwrap(),
        tempfile::tempdir().unwrap(),
    );
    let path = folder.path().join("copy");
    CopyOut::new(&volume).to_path(&path).unwrap();
    std::fs::read(path).unwrap()
}

#[test]
fn a_raid10_is_reshaped_and_survives_a_cut_and_a_loss_anywhere() {
    let (near, offset) = (Layout::near(2), Layout::offset(2));
    for (members, layout, change) in [
        (4, near, Change::Members(5)),
        (5, offset, Change::Members(4)),
        (3, near, Change::Chunk(CHUNK / 4)),
        (4, offset, Change::Chunk(2 * CHUNK)),
        (5, near, Change::Layout(offset)),
    ] {
        println!("{members} members, {change:?}");
        let (disks, cuts) = watched_disks(5);
        let bitmap = BitmapOptions::internal().chunk(BITMAP_CHUNK);
        let create = plan(Level::Raid10, &disks[..members]).layout(layout);
        // So little room that the steps are short.
        let create = create.bitmap(Some(bitmap)).data_offset(8 * CHUNK);
        let mut rig = begun(create, disks, change, &Disk::new());
        *cuts.lock().unwrap() = Some(Vec::new());
        rig.sync_to(SMALL);
        let cuts = cuts.lock().unwrap().take().unwrap();
        assert!(cuts.len() > 20);
        for (index, mut disks) in cuts.into_iter().enumerate() {
            disks.remove(index % members);
            assert_holds(
                &assembly(&disks).read_only(true).start().unwrap(),
                &rig.model,
            );
        }
        assert!(copied_out(&rig.snapshot()).starts_with(&rig.model));
        rig.churn(100);
        rig.restart();
        rig.verify_all();
        let status = rig.now();
        match change {
            Change::Members(count) => assert_eq!(rig.size(), count as u64 * SMALL / 2),
            Change::Chunk(bytes) => assert_eq!(status.chunk, bytes),
            _ => assert_eq!(status.layout, offset),
        }
        assert!(status.reshape.is_none() && status.degraded == 0);
    }
}

#[test]
fn a_raid10_that_cannot_be_reshaped_stays_as_it_is() {
    let refused = |adjust: fn(Create) -> Create, layout, kind, words| {
        let rig = Rig::with(Level::Raid10, 4, adjust);
        assert_refused(rig.grow().layout(layout).start(), kind, words);
        assert!(rig.now().reshape.is_none());
        rig.verify_all();
    };
    refused(
        |c| c,
        Layout::far(2),
        ErrorKind::Unsupported,
        "near and offset",
    );
    refused(
        |c| c,
        Layout::near(3),
        ErrorKind::Unsupported,
        "number of copies",
    );
    refused(
        |c| c.metadata(Metadata::V0_90),
        Layout::offset(2),
        ErrorKind::InvalidArgument,
        "1.x",
    );
    let tight = |c: Create| c.data_offset(2 * CHUNK).component_size(DISK - 2 * CHUNK);
    refused(tight, Layout::offset(2), ErrorKind::TooSmall, "no room");
}

#[test]
fn a_reshape_is_turned_round_from_anywhere_and_survives_a_cut_on_the_way_back() {
    use Metadata::{V0_90, V1_0, V1_2};
    for (level, members, metadata, change) in [
        (Level::Raid5, 4, V1_2, Change::Members(5)),
        (Level::Raid5, 4, V0_90, Change::Members(5)),
        (Level::Raid6, 5, V1_0, Change::Members(4)),
        (Level::Raid6, 5, V0_90, Change::Members(4)),
        (Level::Raid5, 4, V1_2, Change::Chunk(CHUNK / 2)),
        (Level::Raid5, 4, V1_2, Change::Level(Level::Raid6)),
        (Level::Raid10, 4, V1_2, Change::Members(5)),
        (Level::Raid10, 5, V1_0, Change::Members(4)),
    ] {
        for progress in [0, CHUNK, 5 * CHUNK, 14 * CHUNK] {
            println!("{level} {metadata} {change:?} at {progress}");
            let (mut disks, cuts) = watched_disks(6);
            let backup = disks.pop().unwrap();
            let create = plan(level, &disks[..members]).metadata(metadata);
            let mut rig = begun(create, disks, change, &backup);
            let before = rig.now();
            rig.sync_to(progress);
            rig.stop().unwrap();

            *cuts.lock().unwrap() = Some(Vec::new());
            rig.restart_with(|a| {
                a.backup_device(backup.device())
                    .update(Update::RevertReshape)
            });
            rig.wait().unwrap();
            let cuts = cuts.lock().unwrap().take().unwrap();
            // Every cut of the turn itself, and some of the rest.
            let chosen = cuts
                .into_iter()
                .enumerate()
                .filter(|(at, _)| *at < 30 || at % 7 == 0);
            for (_, mut disks) in chosen {
                let assemble = Array::assemble().backup_device(disks.pop().unwrap().device());
                let assemble = assemble.members(disks.iter().map(Disk::device));
                let array = assemble.runtime(manual()).read_only(true).start();
                assert_holds(&array.unwrap(), &rig.model);
            }
            rig.verify_all();
            let after = rig.now();
            assert!(after.reshape.is_none() && after.degraded == 0);
            assert_eq!((after.layout, after.chunk), (before.layout, CHUNK));
            let is_raid6 = matches!(change, Change::Level(_));
            assert_eq!(after.raid_disks, members + usize::from(is_raid6));
            assert_eq!(after.members[0].data_offset, before.members[0].data_offset);
        }
    }
}

#[test]
fn a_member_that_a_backward_reshape_does_not_fill_is_stored_as_a_spare() {
    let disks = disks(5);
    let create = plan(Level::Raid5, &disks[..4]);
    let mut rig = begun(create, disks, Change::Level(Level::Raid6), &Disk::new());
    rig.sync_to(SMALL / 2);
    rig.restart_with(|assemble| assemble.update(Update::RevertReshape));
    rig.sync_to(SMALL / 2 + CHUNK);
    let stored = Examination::of(&rig.disks[4].device()).unwrap();
    assert!(stored.reshape.is_some());
    assert_eq!(stored.state, MemberState::Spare);
    rig.set("sync_max", "max");
    rig.verify_all();
    assert_eq!(rig.now().degraded, 0);
}

#[test]
fn a_revert_that_cannot_be_stored_changes_nothing() {
    let (disks, backup) = (disks(4), Disk::new());
    let create = plan(Level::Raid5, &disks).metadata(Metadata::V0_90);
    let mut rig = begun(create, disks, Change::Chunk(CHUNK / 2), &backup);
    rig.sync_to(SMALL / 2);
    rig.stop().unwrap();
    let revert = assembly(&rig.disks).update(Update::RevertReshape);
    let outcome = revert.clone().backup_device(backup.device()).start();
    assert_refused(outcome, ErrorKind::InvalidArgument, "reshape direction");
    rig.restart_with(|assemble| assemble.backup_device(backup.device()));
    rig.verify_all();
    rig.stop().unwrap();
    assert_refused(
        revert.start(),
        ErrorKind::InvalidArgument,
        "no reshape is under way",
    );
}
