//! What a resumed copy makes sure of, and what an unfinished one warns of.

use std::fs::{self, File};
use std::ops::ControlFlow;
use std::time::Duration;

use raidkit::array::{Array, ErrorKind, Remedy};
use raidkit::device::{Device, FaultyDevice, MemoryDevice};
use raidkit::layout::Level;
use raidkit::rescue::{CopyOut, Scan, Volume};

use crate::rig::{KIB, assert_is_truthful, fill, noise, plan, stop_at};
use crate::sandbox::{MIB, Sandbox, assert_has};

/// Leaves the first 2 MiB of `volume`, or a little more, in `copy`.
fn interrupt(sandbox: &Sandbox, volume: &Volume) {
    let copy = CopyOut::new(volume).force(true).progress(stop_at(2 * MIB));
    let stopped = copy.to_path(sandbox.path("copy")).unwrap_err();
    assert_eq!(stopped.kind(), ErrorKind::Interrupted);
}

fn resume(volume: &Volume) -> CopyOut<'_> {
    CopyOut::new(volume).force(true).resume(true)
}

fn scan(disks: &[FaultyDevice]) -> Scan {
    disks.iter().cloned().fold(Scan::new(), Scan::device)
}

/// Like a block device, these disks have no time of their last write.
#[test]
fn one_byte_written_to_a_device_is_noticed_where_no_superblock_tells() {
    for (level, is_bare) in [
        (Level::Raid0, false),
        (Level::Linear, false),
        (Level::Raid1, true),
    ] {
        let disks = [(); 2].map(|()| FaultyDevice::new(MemoryDevice::new(5 * MIB)));
        let content = fill(&plan(level).members(disks.clone()).start().unwrap(), 1);
        let volume = if is_bare {
            let found = scan(&disks).disks().unwrap();
            let members = found.volumes().iter().cloned().map(Some).collect();
            Volume::build(Array::build(level).data_offset(MIB), members).unwrap()
        } else {
            scan(&disks).run().unwrap().choose().unwrap()
        };
        let sandbox = Sandbox::with("");
        interrupt(&sandbox, &volume);
        let (target, before) = (sandbox.path("copy"), sandbox.read_all("copy copy.resume"));
        let at = 20 * KIB;
        let old = content[at as usize];
        disks[0].write_at(&[!old], MIB + at).unwrap();
        let refusal = resume(&volume).to_path(&target).unwrap_err().to_string();
        assert_has(&refusal, &format!("at byte {at}"));
        assert_has(&refusal, "without resuming");

        disks[0].write_at(&[old], MIB + at).unwrap();
        let cancelled = resume(&volume).progress(stop_at(MIB)).to_path(&target);
        assert_eq!(cancelled.unwrap_err().remedy(), Some(Remedy::Resume));
        assert!(sandbox.read_all("copy copy.resume") == before);

        // What has been saved stays so, although its disk fails now.
        disks[0].fail_reads(MIB + at..MIB + at + 512);
        let report = resume(&volume).to_path(&target).unwrap();
        assert!(report.resumed_at >= 2 * MIB && sandbox.read("copy") == content);
    }
}

#[test]
fn images_are_read_again_only_if_they_were_touched() {
    let sandbox = Sandbox::with("a b");
    let content = sandbox.make(plan(Level::Raid0), "a b");
    let volume = sandbox.survey("a b").choose().unwrap();
    let (target, image) = (sandbox.path("copy"), File::open(sandbox.path("a")).unwrap());
    let compares_all = || {
        let mut least = u64::MAX;
        let watched = resume(&volume).progress(|progress| {
            least = least.min(progress.done);
            ControlFlow::Continue(())
        });
        let report = watched.to_path(&target).unwrap();
        assert!(report.resumed_at > 0 && sandbox.read("copy") == content);
        least < report.resumed_at
    };
    // The times of a file that has just been written are not relied on.
    std::thread::sleep(Duration::from_millis(2100));
    interrupt(&sandbox, &volume);
    assert!(!compares_all());

    interrupt(&sandbox, &volume);
    let modified = image.metadata().unwrap().modified().unwrap();
    sandbox.patch("a", MIB + 20 * KIB, b"new");
    image.set_modified(modified).unwrap();
    sandbox.refuses(1, "--copy-out=copy --resume a b", "has changed");
    sandbox.patch("a", MIB + 20 * KIB, &content[20 << 10..][..3]);
    assert!(compares_all());
}

#[test]
fn listed_ranges_and_terabytes_of_holes_do_not_stand_in_the_way() {
    let sandbox = Sandbox::with("a b");
    let content = sandbox.make(plan(Level::Raid0), "a b");
    let image = sandbox.read("a");
    sandbox.spoil("a", &[MIB + KIB..MIB + 2 * KIB, 3 * MIB..3 * MIB + 512]);
    interrupt(&sandbox, &sandbox.survey("a b").choose().unwrap());
    // A second pass of ddrescue has read the rest.
    sandbox.write("a", image);
    fs::remove_file(sandbox.path("a.map")).unwrap();
    let volume = sandbox.survey("a b").choose().unwrap();
    let report = resume(&volume).to_path(sandbox.path("copy")).unwrap();
    assert_eq!(report.lost.bytes, KIB);
    assert_is_truthful(&sandbox.read("copy"), &content, &report);

    ["c", "d"].iter().for_each(|it| sandbox.image(it, 1 << 40));
    let array = plan(Level::Raid0).members(sandbox.devices("c d")).start();
    array.unwrap().write(b"an island", 1 << 40).unwrap();
    let (volume, mut calls) = (sandbox.survey("c d").choose().unwrap(), 0);
    interrupt(&sandbox, &volume);
    let counted = resume(&volume).progress(|_| {
        calls += 1;
        assert!(calls < 100, "the holes are read");
        ControlFlow::Continue(())
    });
    assert!(counted.to_path(sandbox.path("copy")).unwrap().resumed_at > 1 << 39);
}

#[test]
fn another_target_or_volume_is_refused_with_advice() {
    let sandbox = Sandbox::with("a b c d");
    let content = sandbox.make(plan(Level::Raid1), "a b");
    sandbox.make(plan(Level::Raid1), "c d");
    interrupt(&sandbox, &sandbox.survey("a b").choose().unwrap());
    sandbox.refuses(1, "--copy-out=copy --resume c d", "without resuming");
    sandbox.write("copy", noise(9, 3 * MIB));
    sandbox.refuses(1, "--copy-out=copy --resume a b", "without resuming");
    assert!(sandbox.read("copy") == noise(9, 3 * MIB));
    // So 0.1.0 leaves a copy that is cut off: short, and with no record.
    fs::remove_file(sandbox.path("copy.resume")).unwrap();
    sandbox.write("copy", &content[..1 << 20]);
    sandbox.ok("--copy-out=copy --resume a b");
    assert!(sandbox.read("copy") == content);
}

#[test]
fn what_an_earlier_run_copied_unchecked_is_sampled() {
    let sandbox = Sandbox::with("a b");
    sandbox.make(plan(Level::Raid1), "a b");
    sandbox.patch("b", MIB, &[0; 100 << 10]);
    let volume = sandbox.survey("a b").choose().unwrap();
    for verify in [false, true] {
        interrupt(&sandbox, &volume);
        let report = resume(&volume).verify(verify).to_path(sandbox.path("copy"));
        assert!(report.unwrap().disagreeing_samples.bytes > 0, "{verify}");
    }
}

#[test]
fn a_copy_that_fails_warns_of_members_that_disagree() {
    let sandbox = Sandbox::with("a b");
    sandbox.make(plan(Level::Raid1), "a b");
    sandbox.patch("b", MIB, &[0; 100 << 10]);
    let gap = 3 * MIB + 512..3 * MIB + 1024;
    for name in ["a", "b"] {
        sandbox.spoil(name, std::slice::from_ref(&gap));
    }
    let messages = sandbox.exits(1, "--copy-out=copy a b").err;
    assert_has(&messages, "The copy is incomplete");
    assert_has(&messages, "disagree");
}
