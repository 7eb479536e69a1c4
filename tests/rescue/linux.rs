//! Sets that real Linux, mdadm, LVM, fdisk and ddrescue have made, and the manual's commands on one.

use std::process::Command;

use crate::rig::{KIB, assert_is_truthful, blocks_of, mapfile, noise};
use crate::sandbox::{MIB, Sandbox, assert_has};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Runs `script` in the sandbox, where `raidkit` and `linux-md` are commands.
#[track_caller]
fn shell(sandbox: &Sandbox, script: &str) -> String {
    let own = std::path::Path::new(env!("CARGO_BIN_EXE_raidkit"))
        .parent()
        .unwrap();
    let path = std::env::var("PATH").unwrap();
    let mut shell = Command::new("sh");
    shell.args(["-ec", script]).current_dir(sandbox.path(""));
    shell.envs(
        sandbox
            .command("")
            .get_envs()
            .map(|(name, value)| (name, value.unwrap())),
    );
    shell.env(
        "PATH",
        format!("{}:{ROOT}/scripts:{path}:/usr/sbin:/sbin", own.display()),
    );
    let outcome = Sandbox::finish(&mut shell);
    assert_eq!(outcome.code, 0, "{script}\n{}{}", outcome.out, outcome.err);
    outcome.out
}

#[test]
#[ignore = "needs Linux md, LVM, fdisk, ddrescue and e2fsprogs"]
fn the_manual_leads_from_a_dead_nas_to_its_files() {
    let sandbox = Sandbox::with("");
    let (photo, data) = (noise(1, 15 * MIB), noise(2, 4 * MIB));
    sandbox.image("tree/photos/cat.jpg", 0);
    sandbox.write("tree/photos/cat.jpg", &photo);
    sandbox.write("data", &data);
    // The third disk has a bad stretch in the middle of the volume.
    sandbox.write(
        "surface",
        mapfile(
            24 * MIB,
            &[6 * MIB..6 * MIB + 512, 7 * MIB..7 * MIB + 300 * KIB],
        ),
    );
    shell(&sandbox, include_str!("nas.sh"));

    let manual = std::fs::read_to_string(format!("{ROOT}/docs/rescue.md")).unwrap();
    let blocks = manual.split("```sh\n").skip(1);
    let script: String = blocks
        .map(|rest| rest.split("```").next().unwrap())
        .collect();
    let before = shell(&sandbox, "cksum nas/*");
    let output = shell(&sandbox, &script);
    assert!(sandbox.read("files/photos/cat.jpg") == photo);
    assert!(sandbox.read("volume.img") == sandbox.read("filesystem"));
    assert_eq!(shell(&sandbox, "cksum nas/*"), before);
    for part in [
        "ext2/3/4",
        "LUKS",
        "a thin pool",
        "a thin volume",
        "vg1/snap: a snapshot",
        "backup is used",
    ] {
        assert_has(&output, part);
    }

    let disks = "nas/disk1.img nas/disk2.img nas/disk3.img nas/disk4.img";
    sandbox.refuses(
        1,
        &format!("--copy-out=copy {disks}"),
        "--volume=vg1/volume_1",
    );
    sandbox.assert_holds(&format!("--volume=vg1/striped {disks}"), &data);
    sandbox.assert_holds(&format!("--super-minor=0 {disks}"), &data[..MIB as usize]);
    sandbox.refuses(
        1,
        &format!("--copy-out=copy --force --volume=vg1/thin {disks}"),
        "thin",
    );
    assert_eq!(
        sandbox
            .json(&format!("--examine {disks}"))
            .as_array()
            .unwrap()
            .len(),
        11
    );

    // With two disks gone, ddrescue's own tools agree on what is lost.
    let line =
        "--copy-out=copy --force --map-out=lost --volume=vg1/volume_1 nas/disk1.img nas/disk4.img";
    sandbox.exits(1, line);
    let (copy, whole) = (sandbox.read("copy"), sandbox.read("filesystem"));
    let mut lost = 0;
    for (range, status) in blocks_of(&sandbox.text("lost")) {
        let range = range.start as usize..range.end as usize;
        lost += if status == '-' { range.len() / 512 } else { 0 };
        assert!(status == '-' || copy[range.clone()] == whole[range]);
    }
    assert!((1..whole.len() / 512).contains(&lost));
    assert_eq!(
        shell(&sandbox, "ddrescuelog -l- lost").lines().count(),
        lost
    );
}

/// Sets Synology's mark on slot 3, in the 1.2 superblock of `name`.
fn mark_as_synology_does(sandbox: &Sandbox, name: &str) {
    let mut block = sandbox.read(name)[4096..8192].to_vec();
    let count = usize::from(u16::from_le_bytes([block[220], block[221]]));
    block[256..]
        .chunks_mut(2)
        .find(|role| *role == [3, 0])
        .unwrap()[1] = 0x80;
    block[216..220].fill(0);
    let words = block[..256 + 2 * count].as_chunks().0.iter();
    let sum: u64 = words.map(|word| u64::from(u32::from_le_bytes(*word))).sum();
    block[216..220].copy_from_slice(&((sum + (sum >> 32)) as u32).to_le_bytes());
    sandbox.patch(name, 4096, &block);
}

#[test]
#[ignore = "needs Linux md and fdisk"]
fn arrays_that_linux_left_in_trouble_are_copied() {
    let sandbox = Sandbox::with("");
    let data = noise(1, 12 * MIB);
    sandbox.write("data", &data);
    sandbox.write("old", noise(2, 12 * MIB));
    shell(&sandbox, include_str!("troubles.sh"));
    let start = |mebibytes: usize| &data[..mebibytes << 20];

    // 0.90 in the last logical partition of each disk, beside RAID0 over mirrors and a RAID50.
    sandbox.assert_holds("--super-minor=1 p0 p1 p2", start(4));
    sandbox.ok("--scrub --repair --super-minor=1 p0 p1 p2");
    sandbox.assert_holds("--name=raid10 p0 p1 p2", start(4));
    sandbox.assert_holds("--name=raid50 p0 p2", start(6));

    // A second failure, three quarters into a rebuild.
    let (copy, report) = sandbox.salvage("r2 r3 spare", false);
    assert_is_truthful(&copy, &data, &report);
    assert!(report.lost.ranges[0].start >= 9 * MIB && report.lost.bytes == 3 * MIB / 2);
    for names in ["r0 r2 r3 spare", "r0 r1 r2 r3 spare"] {
        let (copy, report) = sandbox.salvage(names, false);
        assert_is_truthful(&copy, &data, &report);
        assert!(report.at_risk.ranges[0].start >= 9 * MIB && report.at_risk.bytes == 3 * MIB / 2);
        assert_eq!(copy == data, names.contains("r1"));
    }

    // A degraded RAID5 whose first member lists bad blocks that read well.
    ["b1", "b2", "b3"]
        .iter()
        .for_each(|name| mark_as_synology_does(&sandbox, name));
    assert_eq!(
        sandbox.salvage("b1 b2 b3", false).1.lost.bytes,
        2 * 32 * KIB
    );

    // A RAID0 that lost power as it grew, as it lies and once it has finished.
    sandbox.assert_holds("g0 g1 g2", start(8));
    for line in ["--assemble md --run g0 g1 g2", "--wait md", "--stop md"] {
        sandbox.ok(line);
    }
    sandbox.assert_holds("g0 g1 g2", start(8));
}
