//! What the command adds: its options, its reports and its exit codes.

use std::io::Read;
use std::process::{Command, Stdio};

use raidkit::array::{Array, Metadata};
use raidkit::layout::Level;
use serde_json::{Value, json};

use crate::rig::{KIB, mapfile, mbr, plan};
use crate::sandbox::{MIB, Process, Sandbox, assert_has};

/// A RAID5 in the first partitions of the disks `a`, `b` and `c`.
fn nas(name: &str) -> (Sandbox, Vec<u8>) {
    let sandbox = Sandbox::with("a b c");
    let content = sandbox.make(plan(Level::Raid5).name(name), "a b c");
    for name in ["a", "b", "c"] {
        sandbox.embed(name, MIB, KIB);
        sandbox.patch(name, 0, &mbr(&[(0xfd, 2048, 8192)]));
    }
    (sandbox, content)
}

#[test]
fn a_name_from_a_disk_stays_text_in_the_suggested_command() {
    let (sandbox, content) = nas("'; touch x; $(touch y)\n\x1b[2J/..");
    sandbox.spoil("a", &[2 * MIB..3 * MIB, 4 * MIB..5 * MIB]);
    std::fs::rename(sandbox.path("a.map"), sandbox.path("it's")).unwrap();
    let tree = sandbox.ok("--survey --mapfile=a=it's a b c");
    assert!(!tree.contains('\x1b'));
    let command = tree
        .lines()
        .find_map(|line| line.trim().strip_prefix("copy: "));
    let script = format!("raidkit() {{ \"$0\" \"$@\"; }}; {}", command.unwrap());
    let mut shell = Command::new("sh");
    shell.args(["-c", &script, env!("CARGO_BIN_EXE_raidkit")]);
    assert_eq!(Sandbox::finish(shell.current_dir(sandbox.path(""))).code, 0);
    let target = script
        .split("--copy-out=")
        .nth(1)
        .unwrap()
        .split(' ')
        .next();
    assert!(sandbox.read(target.unwrap()) == content);
    assert!(!sandbox.path("x").exists() && !sandbox.path("y").exists());
}

#[test]
fn a_survey_names_what_it_cannot_read() {
    let (sandbox, _) = nas("nas:2");
    sandbox.spoil("c", &[0..4 * KIB, 8 * KIB..9 * KIB]);
    let outcome = sandbox.exits(1, "--survey --json a b c absent");
    assert_has(&outcome.err, "absent");
    let survey: Value = serde_json::from_str(&outcome.out).unwrap();
    assert_has(
        &survey["volumes"][4]["notes"].to_string(),
        "its start cannot be read",
    );
    let array = &survey["volumes"][5];
    assert_eq!(
        (&array["name"], &array["condition"]),
        (&json!("nas:2"), &json!("damaged"))
    );
    assert_eq!(
        array["parents"],
        json!([sandbox.full("a#1"), sandbox.full("b#1")])
    );
}

#[test]
fn json_and_the_map_tell_the_same_loss() {
    let (sandbox, _) = nas("nas:2");
    sandbox.image("a", 5 * MIB - KIB);
    let outcome = sandbox.exits(1, "--copy-out=copy --force --json --map-out=map a b");
    let lost = &serde_json::from_str::<Value>(&outcome.out).unwrap()["lost"];
    let (start, end) = (6 * MIB - KIB, 6 * MIB);
    assert_eq!(lost["ranges"][0], json!({"start": start, "end": end}));
    assert_has(&outcome.err, &format!("bytes {start}-{}", end - 1));
    assert_has(
        &sandbox.text("map"),
        &format!("0x{start:08X}  0x00000400  -"),
    );
    assert!(
        !sandbox
            .exits(1, "--copy-out=copy a b")
            .err
            .contains("truncate")
    );
}

#[test]
fn no_disk_or_mapfile_is_written_over() {
    let (sandbox, _) = nas("nas:2");
    sandbox.spoil("c", &[2 * MIB..3 * MIB, 4 * MIB..5 * MIB]);
    sandbox.image("a", 6 * MIB + KIB);
    sandbox.write("other.resume", "precious");
    let before = sandbox.read_all("a b c c.map other.resume");
    for (options, reason) in [
        ("--copy-out a", "in a partition"),
        ("--copy-out=c.map a", "same file"),
        ("--copy-out=copy --map-out=c.map a", "same file"),
        ("--copy-out=copy --map-out=a", "in a partition"),
        ("--copy-out=copy --map-out=./copy a", "both"),
        ("--copy-out=other a", "not the record"),
        ("--copy-out=copy --mapfile=x=c.map a", "not among"),
        ("--copy-out=copy --mapfile=c=absent a", "absent"),
    ] {
        sandbox.refuses(1, &format!("{options} b c --force"), reason);
    }
    assert!(sandbox.read_all("a b c c.map other.resume") == before);
}

#[test]
fn examine_heeds_mapfiles() {
    let (sandbox, _) = nas("nas:2");
    // The unused end of the superblock's 4 KiB, and then its start.
    for (unread, code) in [(MIB + 7 * KIB, 0), (MIB + 4 * KIB, 1)] {
        sandbox.write(
            "map",
            mapfile(6 * MIB, std::slice::from_ref(&(unread..unread + 512))),
        );
        let outcome = sandbox.exits(code, "--examine --mapfile=a=map a");
        assert_has(&outcome.err, "512 bytes were never read");
        assert_eq!(outcome.out.contains("a#1:"), code == 0);
    }
    sandbox.refuses(1, "--examine --mapfile=b=map a", "not among");
    assert_has(&sandbox.ok("--examine-badblocks a"), "a#1");
}

#[test]
fn an_image_that_has_lost_its_superblock_gets_arguments_that_use_it() {
    for (level, metadata) in [
        (Level::Raid5, Metadata::V0_90),
        (Level::Raid10, Metadata::V1_0),
    ] {
        let sandbox = Sandbox::with("a b c");
        let plan = Array::create(level).metadata(metadata).chunk(8 * KIB);
        let content = sandbox.make(plan.assume_clean(true), "a b c");
        sandbox.image("b", 2 * MIB);
        sandbox.spoil("a", &[0..64 * KIB, MIB..MIB + 512]);
        let refusal = sandbox.exits(1, "--copy-out=copy a b c").err;
        let (_, rest) = refusal.split_once("'missing' in: ").expect(&refusal);
        let arguments = rest.lines().next().unwrap();
        assert_has(&sandbox.ok("--survey a b c"), arguments);
        sandbox.assert_holds(&arguments.replace("missing", "b"), &content);
    }
}

#[test]
fn a_repair_never_trusts_what_was_not_read() {
    let (sandbox, content) = nas("nas:2");
    sandbox.spoil(
        "b",
        &[2 * MIB + 512..2 * MIB + 1024, 3 * MIB..3 * MIB + 20 * KIB],
    );
    sandbox.ok("--scrub a b c");
    sandbox.ok("--scrub -l5 -c64 --data-offset=1M a#1 b#1 c#1");
    sandbox.assert_holds("-l5 -c64 --data-offset=1M a#1 b#1 c#1", &content);
    sandbox.ok("--scrub --repair a b c");
    sandbox.assert_holds("a c", &content);
}

#[test]
fn members_in_partitions_are_served_read_only() {
    let (sandbox, content) = nas("nas:2");
    sandbox.image("c", 4 * MIB);
    let before = sandbox.read_all("a b c");
    for (options, level) in [("", "raid5"), ("--volume=nas:2", "linear")] {
        sandbox.ok(&format!("--assemble md --readonly {options} a b c"));
        assert_eq!(sandbox.detail("md")["level"], level);
        let ((mut client, size), mut reply) = (sandbox.connect("md"), vec![0; 16 + content.len()]);
        let request = [
            &[0x25, 0x60, 0x95, 0x13][..],
            &[0; 20],
            &(size as u32).to_be_bytes(),
        ];
        std::io::Write::write_all(&mut client, &request.concat()).unwrap();
        client.read_exact(&mut reply).unwrap();
        assert!(reply[16..] == content);
        sandbox.exits(1, "--readwrite md");
        sandbox.ok("--stop --force md");
    }
    sandbox.refuses(2, "--assemble md --volume=nas:2 a b c", "--readonly");
    assert!(sandbox.read_all("a b c") == before);
}

#[test]
fn a_signal_ends_a_copy_that_is_stuck_and_says_so() {
    let (sandbox, _) = nas("nas:2");
    let mut command = sandbox.command("--copy-out=- a b c");
    let mut copy = Process(
        command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    let (mut out, mut err) = (copy.0.stdout.take().unwrap(), copy.0.stderr.take().unwrap());
    out.read_exact(&mut [0; 1]).unwrap();
    assert_eq!(copy.terminate(), Some(128 + libc::SIGTERM));
    assert_has(&std::io::read_to_string(&mut err).unwrap(), "incomplete");
}

#[test]
fn a_mode_that_takes_a_file_has_its_help() {
    let sandbox = Sandbox::with("");
    for mode in ["--copy-out", "--copy-in"] {
        let help = sandbox.ok(&format!("{mode}=file --help"));
        assert_eq!(sandbox.ok(&format!("{mode} --help")), help);
        assert_eq!(sandbox.ok(&format!("{mode} -h")), help);
    }
}
