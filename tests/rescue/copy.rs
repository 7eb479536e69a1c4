//! Choosing sources, verifying, and copies that stop and go on.

use std::fs;
use std::ops::ControlFlow;
use std::os::unix::fs::MetadataExt;

use raidkit::array::{Array, BitmapOptions, ErrorKind, Remedy, Update};
use raidkit::device::{Device, FaultyDevice, MemoryDevice};
use raidkit::layout::Level;
use raidkit::rescue::{Condition, CopyOut, Scan, Volume};

use crate::rig::{KIB, assert_is_truthful, blocks_of, fill, noise, plan, stop_at};
use crate::sandbox::{MIB, Sandbox, assert_has};

fn fail(array: &Array, sandbox: &Sandbox, name: &str) {
    array
        .fail(array.member_named(&sandbox.full(name)).unwrap())
        .unwrap();
}

#[test]
fn a_raid6_corrects_one_member_and_lists_what_two_spoil() {
    let sandbox = Sandbox::with("a b c d e");
    let content = sandbox.make(plan(Level::Raid6), "a b c d e");
    sandbox.patch("c", MIB, &noise(1, 400 * KIB));
    sandbox.patch("a", 2 * MIB, &noise(2, 100));
    let (copy, report) = sandbox.salvage("a b c d e", true);
    assert!(copy == content && report.is_complete());
    assert_eq!(
        Vec::from_iter(report.wrong_members),
        [(sandbox.full("a"), 4 * KIB), (sandbox.full("c"), 400 * KIB)]
    );
    assert_eq!(report.verified_bytes, report.size);

    sandbox.patch("b", 2 * MIB, &noise(3, 100));
    let (copy, report) = sandbox.salvage("a b c d e", true);
    assert_is_truthful(&copy, &content, &report);
    assert_eq!(report.mismatched.bytes, 3 * 4 * KIB);
    // With one parity left it can see the damage, and cannot place it.
    let (copy, report) = sandbox.salvage("a b c d", true);
    assert_is_truthful(&copy, &content, &report);
    assert!(report.wrong_members.is_empty() && !report.is_complete());
}

#[test]
fn an_unlisted_hole_shows_in_the_samples_and_is_listed_by_verification() {
    for level in [Level::Raid1, Level::Raid5, Level::Raid10] {
        let sandbox = Sandbox::with("a b c");
        let content = sandbox.make(plan(level), "a b c");
        assert_eq!(
            sandbox.salvage("a b c", false).1.disagreeing_samples.bytes,
            0
        );
        sandbox.patch("b", 2 * MIB + 512, &[0; 100 << 10]);
        assert!(
            sandbox.salvage("a b c", false).1.disagreeing_samples.bytes > 0,
            "{level}"
        );
        let (copy, report) = sandbox.salvage("a b c", true);
        assert_is_truthful(&copy, &content, &report);
        assert!(
            (100 * KIB..=208 * KIB).contains(&report.mismatched.bytes),
            "{level}"
        );
    }
}

#[test]
fn a_wrong_geometry_shows_in_the_samples() {
    let sandbox = Sandbox::with("a b c d e");
    let content = sandbox.make(plan(Level::Raid6), "a b c d e");
    for (order, is_right) in [([0, 1, 2, 3, 4], true), ([1, 0, 2, 3, 4], false)] {
        let disks = sandbox.survey("a b c d e");
        let members = order.map(|slot| Some(disks.volumes()[slot].clone()));
        let plan = Array::build(Level::Raid6).chunk(64 * KIB).data_offset(MIB);
        let volume = Volume::build(plan, members.into()).unwrap();
        let report = CopyOut::new(&volume).to_path(sandbox.path("copy")).unwrap();
        assert_eq!(report.disagreeing_samples.bytes == 0, is_right);
        assert_eq!(sandbox.read("copy") == content, is_right);
    }
}

#[test]
fn parity_that_a_crash_left_neither_corrects_nor_supplies_unasked() {
    let sandbox = Sandbox::with("a b c d");
    let mut content = sandbox.make(plan(Level::Raid6), "a b c d");
    let frozen = raidkit::array::Runtime::new().attribute("sync_action", "frozen");
    let dirty = Array::assemble().members(sandbox.devices("a b c d"));
    drop(
        dirty
            .update(Update::Resync)
            .runtime(frozen)
            .start()
            .unwrap(),
    );
    // A write that reached its data block, and neither parity.
    sandbox.patch("b", MIB, b"new");
    content[..3].copy_from_slice(b"new");
    let (copy, report) = sandbox.salvage("a b c d", true);
    assert!(copy == content && report.corrected.bytes == 0 && report.mismatched.bytes > 0);

    // Where both parities agree, they supply a gap all the same.
    sandbox.spoil("c", &[MIB..MIB + 512, 2 * MIB..2 * MIB + 512]);
    let (copy, report) = sandbox.salvage("a b c d", false);
    assert_is_truthful(&copy, &content, &report);
    assert_eq!(report.at_risk.bytes, 512);
    let volume = sandbox.survey("a b c d").choose().unwrap();
    let refusal = CopyOut::new(&volume)
        .to_path(sandbox.path("copy"))
        .unwrap_err();
    assert_eq!(
        (refusal.remedy(), refusal.range()),
        (Some(Remedy::Force), Some(64 * KIB..64 * KIB + 512))
    );
}

#[test]
fn a_stale_member_supplies_only_what_nothing_else_has() {
    // A bitmap proves that it missed no write at the second gap.
    for (bitmap, at_risk) in [
        (None, 1536),
        (Some(BitmapOptions::internal().chunk(64 * KIB)), 1024),
    ] {
        let sandbox = Sandbox::with("a b c");
        let mut content = sandbox.make(plan(Level::Raid5).bitmap(bitmap), "a b c");
        let array = Array::assemble()
            .members(sandbox.devices("a b c"))
            .start()
            .unwrap();
        fail(&array, &sandbox, "a");
        array.write(b"new", 0).unwrap();
        content[..3].copy_from_slice(b"new");
        drop(array);
        sandbox.patch("a", 2 * MIB, &noise(5, MIB));
        sandbox.spoil("b", &[MIB..MIB + 512, 4 * MIB - 512..4 * MIB]);
        let (copy, report) = sandbox.salvage("a b c", false);
        assert_is_truthful(&copy, &content, &report);
        assert_eq!((report.lost.bytes, report.at_risk.bytes), (0, at_risk));
        sandbox.refuses(1, "--copy-out=copy a b c", "is stale");
    }
}

#[test]
fn a_short_member_without_a_superblock_is_used_by_its_geometry() {
    let sandbox = Sandbox::with("a b c");
    let content = sandbox.make(plan(Level::Raid5), "a b c");
    sandbox.image("b", 3 * MIB);
    let geometry = "-l5 -c64 --data-offset=1M --size=3M";
    sandbox.assert_holds(&format!("{geometry} a b c"), &content);
    sandbox.exits(
        1,
        &format!("--copy-out=copy --force {geometry} a b missing"),
    );
    let copy = sandbox.read("copy");
    assert!(copy.len() == content.len() && copy[..4 << 20] == content[..4 << 20]);
}

#[test]
fn a_failing_member_is_read_once_while_parity_can_serve() {
    let disks = [(); 3].map(|()| FaultyDevice::new(MemoryDevice::new(5 * MIB)));
    let content = fill(
        &plan(Level::Raid5).members(disks.clone()).start().unwrap(),
        1,
    );
    let scan = || {
        disks
            .iter()
            .cloned()
            .fold(Scan::new(), Scan::device)
            .run()
            .unwrap()
    };
    disks[1].fail_reads(MIB + 700..4 * MIB);
    let (sandbox, volume) = (Sandbox::with(""), scan().choose().unwrap());
    let before = disks[1].counts().reads;
    CopyOut::new(&volume)
        .verify(true)
        .to_path(sandbox.path("copy"))
        .unwrap();
    assert!(sandbox.read("copy") == content);
    assert_eq!(disks[1].counts().reads - before, 4 * MIB / (64 * KIB));

    // Another member fails in the same chunk, and so now each sector of both counts.
    disks[0].fail_reads(MIB..MIB + 1024);
    let volume = scan().choose().unwrap();
    let report = CopyOut::new(&volume)
        .force(true)
        .to_path(sandbox.path("copy"))
        .unwrap();
    assert_is_truthful(&sandbox.read("copy"), &content, &report);
    assert_eq!(
        report.lost.ranges,
        [512..1024, 64 * KIB + 512..64 * KIB + 1024]
    );
}

#[test]
fn small_chunks_are_read_in_few_requests_even_from_a_failing_member() {
    for level in [Level::Raid0, Level::Raid6, Level::Raid10] {
        let disks = [(); 4].map(|()| FaultyDevice::new(MemoryDevice::new(3 * MIB)));
        let plan = plan(level).chunk(4 * KIB).members(disks.clone());
        let content = fill(&plan.start().unwrap(), 1);
        let scan = disks.iter().cloned().fold(Scan::new(), Scan::device);
        let (sandbox, volume) = (Sandbox::with(""), scan.run().unwrap().choose().unwrap());
        if level != Level::Raid0 {
            disks[0].fail_reads(MIB + 700..2 * MIB);
        }
        let before = disks[0].counts().reads;
        let copy = CopyOut::new(&volume).verify(true);
        copy.to_path(sandbox.path("copy")).unwrap();
        assert!(sandbox.read("copy") == content, "{level}");
        assert_eq!(disks[0].counts().reads - before, content.len() as u64 / MIB);
    }
}

#[test]
fn long_runs_short_runs_and_holes_all_land_in_their_places() {
    let sandbox = Sandbox::with("");
    sandbox.image("a", 33 * MIB + 1536);
    let mut content = sandbox.make(plan(Level::Raid1), "a");
    for hole in [
        100..300,
        400..500,
        5000..5100,
        20_000..21_000,
        21_100..23_000,
    ] {
        let zeros = &mut content[hole.start << 10..hole.end << 10];
        zeros.fill(0);
        sandbox.patch("a", MIB + hole.start as u64 * KIB, zeros);
    }
    sandbox.assert_holds("a", &content);
}

#[test]
fn the_samples_of_a_long_copy_reach_its_report() {
    let sandbox = Sandbox::with("");
    ["a", "b"].iter().for_each(|it| sandbox.image(it, 1 << 35));
    drop(
        plan(Level::Raid1)
            .members(sandbox.devices("a b"))
            .start()
            .unwrap(),
    );
    sandbox.patch("b", 1 << 34, &noise(1, 4 * MIB));
    let volume = sandbox.survey("a b").choose().unwrap();
    let report = CopyOut::new(&volume).to_path(sandbox.path("copy")).unwrap();
    assert!(report.disagreeing_samples.bytes > 0);
}

#[test]
fn terabytes_of_holes_are_skipped() {
    for level in [Level::Raid0, Level::Raid1, Level::Raid6, Level::Raid10] {
        let sandbox = Sandbox::with("");
        ["a", "b", "c", "d"]
            .iter()
            .for_each(|name| sandbox.image(name, 1 << 40));
        let array = plan(level)
            .bitmap(None)
            .members(sandbox.devices("a b c d"))
            .start()
            .unwrap();
        let (size, at) = (array.size(), array.size() / 3);
        array.write(b"an island", at).unwrap();
        drop(array);
        let names = if level == Level::Raid0 {
            "a b c d"
        } else {
            "a c d"
        };
        let (volume, mut calls) = (sandbox.survey(names).choose().unwrap(), 0);
        let count = |_| {
            calls += 1;
            assert!(calls < 100, "{level} is read");
            ControlFlow::Continue(())
        };
        CopyOut::new(&volume)
            .progress(count)
            .to_path(sandbox.path("copy"))
            .unwrap();
        let (copy, mut text) = (fs::metadata(sandbox.path("copy")).unwrap(), [0; 9]);
        sandbox.devices("copy")[0].read_at(&mut text, at).unwrap();
        assert!(text == *b"an island" && copy.len() == size && copy.blocks() < 1024);
    }
}

#[test]
fn an_interrupted_copy_never_passes_for_whole_and_resumes_with_its_report() {
    let sandbox = Sandbox::with("a b c");
    let content = sandbox.make(plan(Level::Raid5), "a b c");
    sandbox.spoil("a", &[MIB + KIB..MIB + 2 * KIB, 3 * MIB..3 * MIB + 512]);
    let (whole, expected) = sandbox.salvage("a b", false);
    let (map, volume) = (sandbox.text("map"), sandbox.survey("a b").choose().unwrap());
    let copy = || {
        CopyOut::new(&volume)
            .map_out(sandbox.path("map"))
            .resume(true)
    };
    let target = sandbox.path("resumed");

    let refusal = copy().to_path(&target).unwrap_err();
    assert_eq!(
        (refusal.kind(), refusal.range()),
        (ErrorKind::DataLost, Some(KIB..2 * KIB))
    );
    assert_has(&refusal.to_string(), "by its mapfile");
    assert!(sandbox.read("resumed") == content[..KIB as usize]);

    let stopped = copy()
        .force(true)
        .progress(stop_at(2 * MIB))
        .to_path(&target)
        .unwrap_err();
    let rest = stopped.range().unwrap();
    assert_eq!(
        (stopped.kind(), stopped.remedy()),
        (ErrorKind::Interrupted, Some(Remedy::Resume))
    );
    assert_eq!(sandbox.read("resumed").len() as u64, rest.start);
    assert_eq!(
        blocks_of(&sandbox.text("map")).pop(),
        Some((rest.clone(), '?'))
    );

    // A crash leaves more than the last checkpoint vouches for.
    sandbox.patch("resumed", rest.start, &noise(9, MIB));
    sandbox.write(
        "resumed.resume",
        sandbox.text("resumed.resume") + "flaw 3000320 3000832 l\ncopied 40",
    );
    let report = copy().force(true).to_path(&target).unwrap();
    assert!(sandbox.read("resumed") == whole && !sandbox.path("resumed.resume").exists());
    assert_eq!(
        (report.resumed_at, report.lost, sandbox.text("map")),
        (rest.start, expected.lost, map)
    );
}

#[test]
fn a_copy_is_not_resumed_from_an_array_that_has_changed() {
    // A write to a RAID0 leaves its superblocks as they were.
    for level in [Level::Raid1, Level::Raid0] {
        let sandbox = Sandbox::with("a b");
        sandbox.make(plan(level), "a b");
        let volume = sandbox.survey("a b").choose().unwrap();
        CopyOut::new(&volume)
            .progress(stop_at(MIB))
            .to_path(sandbox.path("copy"))
            .unwrap_err();
        drop(volume);
        let array = Array::assemble()
            .members(sandbox.devices("a b"))
            .start()
            .unwrap();
        let content = fill(&array, 7);
        drop(array);
        sandbox.refuses(1, "--copy-out=copy --resume a b", "has changed");
        sandbox.assert_holds("a b", &content);
        assert!(!sandbox.path("copy.resume").exists());
    }
}

#[test]
fn a_long_list_stays_short_and_covers_every_loss() {
    let sandbox = Sandbox::with("");
    ["a", "b"]
        .iter()
        .for_each(|name| sandbox.image(name, 49 * MIB));
    let plan = plan(Level::Raid0).chunk(4 * KIB);
    drop(plan.members(sandbox.devices("a b")).start().unwrap());
    let volume = sandbox.survey("b").choose().unwrap();
    assert_eq!(volume.condition(), Condition::NeedsForce);
    let lost = sandbox.salvage("b", false).1.lost;
    assert_eq!((lost.bytes, lost.ranges.len()), (48 * MIB, 10_000));
    assert_eq!(lost.ranges[9_999].end, 96 * MIB - 4 * KIB);
    assert_eq!(blocks_of(&sandbox.text("map")).len(), 96 * 256);
}
