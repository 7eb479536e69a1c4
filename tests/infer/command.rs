//! `--infer`, and `--copy-out --infer`.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use raidkit::layout::Level;
use serde_json::{Value, json};

use crate::kit::image::{Image, KIB, MIB};
use crate::kit::members::{Geometry, Member};

/// Runs a script in `folder`, expects `code`, and returns its standard output and error.
#[track_caller]
pub fn shell(folder: &Path, code: i32, script: &str) -> (String, String) {
    let binaries = Path::new(env!("CARGO_BIN_EXE_raidkit")).parent().unwrap();
    let path = format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap());
    let output = Command::new("sh")
        .args(["-ec", script])
        .current_dir(folder)
        .env("PATH", path)
        .output()
        .unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    assert_eq!(output.status.code(), Some(code), "{script}\n{out}{err}");
    (out, err)
}

/// Saves the members under names that are out of order, and the volume as `original`.
fn save(
    level: Level,
    data_offset: u64,
    volume: Image,
    wrap: fn(Image) -> Image,
) -> tempfile::TempDir {
    let (folder, volume) = (tempfile::tempdir().unwrap(), Arc::new(volume));
    for (member, number) in Member::all(Geometry::new(level, 4, 32 * KIB, data_offset), &volume)
        .iter()
        .zip([3, 1, 4, 2])
    {
        wrap(member.image()).save(&folder.path().join(format!("disk{number}.img")));
    }
    volume.save(&folder.path().join("original"));
    folder
}

#[test]
fn the_manual_runs_as_written() {
    let manual = include_str!("../../docs/rescue.md")
        .split("```shell\n")
        .skip(1);
    let script: String = manual
        .map(|rest| rest.split("```").next().unwrap())
        .collect();
    let folder = save(Level::Raid5, MIB, Image::prose(6 * MIB, 1), |it| it);
    let (out, _) = shell(
        folder.path(),
        0,
        &format!("{script}cmp volume.img original"),
    );
    assert!(
        out.starts_with("found: raid5, 4 members, chunk 32K, left-symmetric, data offset 1M\n"),
        "{out}"
    );
}

#[test]
fn the_command_that_it_prints_copies_the_array() {
    let folder = save(Level::Raid6, 136 * KIB, Image::prose(4 * MIB, 1), |it| it);
    let folder = folder.path();
    shell(
        folder,
        0,
        "rm disk1.img; mv disk2.img \"disk it's.img\"; truncate -s 3M disk5.img",
    );
    let report: Value =
        serde_json::from_str(&shell(folder, 0, "raidkit --infer --json disk*.img").0).unwrap();
    let found = &report["candidates"][0];
    assert_eq!(
        (&report["verdict"], &found["chunk"], &found["members"][1]),
        (&json!("found"), &json!(32768), &Value::Null)
    );
    assert!(
        report["left_out"][0]["name"]
            .as_str()
            .unwrap()
            .ends_with("disk5.img")
    );
    shell(
        folder,
        0,
        &format!(
            "{}; cmp volume.img original",
            found["command"].as_str().unwrap()
        ),
    );
    shell(
        folder,
        0,
        "raidkit --infer --level=6 -n4 -c32 --copy-out=- disk*.img | cmp - original",
    );
    shell(
        folder,
        2,
        "raidkit --infer --copy-out=copy --uuid=0:0:0:0 disk*.img",
    );
}

#[test]
fn it_looks_into_partitions_and_heeds_mapfiles() {
    let partition = |member: Image| {
        let mut table = [0; 512];
        (table[450], table[455], table[510], table[511]) = (0xfd, 8, 0x55, 0xaa);
        table[458..462].copy_from_slice(&(member.size() as u32 / 512).to_le_bytes());
        Image(vec![None]).with_page(0, &table).holding(&member, MIB)
    };
    let folder = save(Level::Raid5, MIB, Image::prose(6 * MIB, 1), partition);
    let map = "0 + 1\n0 0x200000 +\n0x200000 0x40000 -\n0x240000 0x1c0000 +\n";
    fs::write(folder.path().join("disk3.img.map"), map).unwrap();
    let script = "dd if=/dev/urandom of=disk3.img bs=256K seek=8 count=1 conv=notrunc
        raidkit --copy-out=copy --infer disk*.img; cmp copy original
        raidkit --infer disk1.img#1 disk2.img#1 disk3.img#1 disk4.img#1";
    assert!(
        shell(folder.path(), 0, script)
            .0
            .contains("disk3.img#1\n  slot 1: ")
    );
}

#[test]
fn nothing_is_copied_until_an_option_settles_it() {
    let volume = Image::noise(4 * MIB, 1).with_page(0, b"LUKS\xba\xbe");
    let folder = save(Level::Raid6, MIB, volume, |it| it);
    let folder = folder.path();
    let (out, _) = shell(folder, 1, "raidkit --infer disk*.img");
    assert!(
        out.starts_with("undecided\n") && out.contains("--layout=left-asymmetric"),
        "{out}"
    );
    let (_, err) = shell(
        folder,
        1,
        "raidkit --copy-out=copy --force --infer disk*.img",
    );
    assert!(
        err.contains("the layout is not settled") && !folder.join("copy").exists(),
        "{err}"
    );
    shell(
        folder,
        0,
        "raidkit --copy-out=copy --infer --layout=ls disk*.img; cmp copy original",
    );
    let (out, _) = shell(folder, 1, "truncate -s 4M a b c; raidkit --infer a b c");
    assert!(out.starts_with("no array found\n"), "{out}");
}

#[test]
fn a_copy_with_overwritten_bytes_lists_them_and_fails() {
    let folder = save(Level::Raid0, 0, Image::prose(4 * MIB, 1), |member| {
        member.with_page(1, b"\xfc\x4e\x2b\xa9\x01")
    });
    let (_, err) = shell(
        folder.path(),
        1,
        "raidkit --copy-out=copy --infer disk*.img",
    );
    assert!(err.contains("bytes 4096-8191\n"), "{err}");
    shell(folder.path(), 0, "cmp -i 128K copy original");
}
