//! Examining and erasing members, sound and damaged.

use raidkit::array::{
    Array, BitmapExamination, BitmapOptions, ErrorKind, Examination, Metadata, contents_of,
    zero_superblock,
};
use raidkit::device::{Device, FileDevice, MemoryDevice};
use raidkit::layout::Level;
use rand::prelude::*;

use crate::sandbox::{MIB, Sandbox, assert_has};

const SUPERBLOCK: u64 = 4096;

#[test]
fn a_superblock_is_erased_unless_it_is_in_use_or_unreadable() {
    let sandbox = Sandbox::with("a b");
    let open = |name| FileDevice::open(sandbox.path(name)).unwrap();
    let erase = |name, force| zero_superblock(open(name), force).map_err(|error| error.kind());
    let array = Array::create(Level::Raid1)
        .members(["a", "b"].map(open))
        .start()
        .unwrap();
    assert_eq!(erase("a", true), Err(ErrorKind::InUse));
    assert_has(&contents_of(&open("a")).unwrap().unwrap(), "raid1");
    drop(array);
    assert_eq!(erase("a", false), Ok(()));
    assert_eq!(erase("a", true), Err(ErrorKind::NoSuperblock));
    // No such level.
    sandbox.patch("b", SUPERBLOCK + 72, &[99]);
    assert_eq!(erase("b", false), Err(ErrorKind::NeedsForce));
    assert_eq!(erase("b", true), Ok(()));
    assert_eq!(
        ["a", "b"].map(|name| contents_of(&open(name)).unwrap()),
        [None, None]
    );
}

#[test]
fn damage_anywhere_in_the_metadata_is_reported_without_a_panic() {
    for metadata in [Metadata::V0_90, Metadata::V1_0, Metadata::V1_2] {
        let disk = MemoryDevice::new(4 * MIB);
        let create = Array::create(Level::Raid1)
            .metadata(metadata)
            .bitmap(Some(BitmapOptions::internal()));
        drop(create.member(disk.clone()).missing().start().unwrap());
        let sound = Examination::of(&disk).unwrap();
        assert_eq!(sound.defect, None);
        for (start, len) in [
            (sound.super_offset, 260),
            (sound.bitmap_offset.unwrap(), 68),
        ] {
            for offset in start..start + len {
                let mut byte = [0];
                disk.read_at(&mut byte, offset).unwrap();
                disk.write_at(&[!byte[0]], offset).unwrap();
                if let Ok(member) = Examination::of(&disk) {
                    assert_eq!(
                        member.defect.is_some(),
                        start == sound.super_offset,
                        "{metadata} {offset}"
                    );
                }
                if let Ok(bitmap) = BitmapExamination::of(&disk) {
                    assert!(bitmap.dirty_bits <= bitmap.bits);
                }
                disk.write_at(&byte, offset).unwrap();
            }
        }
    }
}

#[test]
fn the_reports_survive_extreme_fields() {
    let sandbox = Sandbox::with("a");
    for options in ["-l10 -e1.2", "-l5 -e1.0", "-l5 -e0.90"] {
        sandbox.create(
            "md",
            &format!("{options} --run --bitmap=internal"),
            "a missing",
        );
        sandbox.ok("--stop md");
        let start = sandbox.json("--examine a")[0]["super_offset"]
            .as_u64()
            .unwrap();
        let (size, sound) = (
            4 * MIB,
            sandbox.read("a")[start as usize..][..4096].to_vec(),
        );
        let names: Vec<_> = (0..300).map(|seed| format!("seed{seed}")).collect();
        for (name, seed) in names.iter().zip(0..) {
            let (mut random, mut block) = (StdRng::seed_from_u64(seed), sound.clone());
            for _ in 0..3 {
                let extreme = [0, 1, 0x1fff, 0x3f_ffff, 1 << 31, u32::MAX]
                    .choose(&mut random)
                    .unwrap();
                block[4 * random.random_range(2..68)..][..4]
                    .copy_from_slice(&extreme.to_le_bytes());
            }
            [0, size]
                .into_iter()
                .for_each(|size| sandbox.image(name, size));
            sandbox.patch(name, start, &block);
        }
        for form in [
            "-E",
            "-Ebv",
            "-E --export",
            "-E --json",
            "-X",
            "--examine-badblocks",
        ] {
            let outcome = Sandbox::finish(sandbox.command(form).args(&names));
            assert!(matches!(outcome.code, 0 | 1), "{form}: {}", outcome.err);
        }
    }
}

#[test]
fn a_wrong_checksum_is_shown_and_an_absent_superblock_fails() {
    let (sandbox, _) = Sandbox::filled("-l1", "a b");
    sandbox.image("blank", MIB);
    sandbox.patch("b", SUPERBLOCK + 32, b"\x1b[2J\n$(x) \0");
    let outcome = sandbox.exits(1, "--examine blank b");
    assert_has(&outcome.out, " - expected ");
    assert_has(&outcome.out, r"Name : \x1b[2J\x0a$(x)");
    assert_has(&outcome.err, "blank: has no md superblock");
    assert_has(&outcome.err, "b: the superblock's checksum");
    assert_has(
        &sandbox.ok("--examine --export b"),
        r"MD_NAME='\x1b[2J\x0a$(x) '",
    );
    let members = sandbox.json("--examine a b");
    assert_eq!(
        [
            &members[0]["checksum_correct"],
            &members[1]["checksum_correct"]
        ],
        [true, false]
    );
    assert_eq!(members[1]["name"], "\x1b[2J\n$(x) ");
    sandbox.exits(1, "--examine --metadata=1.0 a");
    assert_has(
        &sandbox.exits(1, "--examine-bitmap a").err,
        "no internal bitmap",
    );
}

#[test]
fn a_scan_prints_a_configuration_that_assembles() {
    let sandbox = Sandbox::with("d0 d1 d2 d3");
    let mut create = sandbox.command("--create md -l1 -n2 -x1 --assume-clean d0 d1 d2");
    assert_eq!(Sandbox::finish(create.arg("--name=it's \"odd\"")).code, 0);
    sandbox.ok("--stop md");
    sandbox.write("default.conf", "DEVICE d?\n");
    let lines = sandbox.ok("--examine --scan --verbose");
    assert_has(&lines, "\n   spares=1   devices=d0,d1,d2\n");
    std::fs::create_dir(sandbox.path("default.conf.d")).unwrap();
    sandbox.write("default.conf.d/found.conf", lines);
    sandbox.ok("--assemble --scan");
    assert_eq!(
        sandbox.members("/dev/md/it's_\"odd\""),
        "d0:active d1:active d2:spare"
    );
}
