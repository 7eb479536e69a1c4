//! Grow.

use crate::sandbox::{MIB, SLOWLY, Sandbox, assert_has, eventually, nbd_write};

#[test]
fn a_mirror_becomes_a_wide_raid6_and_shrinks_again() {
    let (sandbox, content) = Sandbox::filled("-l1 --data-offset=2M", "a b");
    ["c", "d", "e"]
        .into_iter()
        .for_each(|name| sandbox.image(name, 4 * MIB));
    sandbox.ok("-A md a b");
    for (change, level, devices) in [
        ("-l5", "raid5", 2),
        ("-n3 --add c --backup-file=b1", "raid5", 3),
        ("-l6 -n4 -p preserve -a d", "raid6", 4),
        ("-p normalise --backup-file=b2", "raid6", 4),
        ("-n5 -c32 -a e --backup-file=b3", "raid6", 5),
    ] {
        sandbox.ok(&format!("--grow md {change}"));
        sandbox.ok("--wait md");
        let array = sandbox.detail("md");
        assert!(
            array["level"] == level && array["raid_devices"] == devices && array["degraded"] == 0,
            "{change}: {array}"
        );
    }
    sandbox.refuses(1, "-G md -n4 --backup-file=b4", "array size to 4096 KiB");
    sandbox.ok("-G md --array-size=4M");
    sandbox.ok("-G md -n4 --backup-file=b4");
    sandbox.ok("--wait md");
    sandbox.ok("--stop md");
    sandbox.assert_holds("a b c d e", &content);
}

#[test]
fn a_half_reshaped_array_is_copied_as_it_lies() {
    let (sandbox, content) = Sandbox::filled("-l5 -c16 --data-offset=2M", "a b c");
    sandbox.image("d", 4 * MIB);
    sandbox.ok(&format!("-A md {SLOWLY} a b c"));
    sandbox.ok("--set md sync_max=1024 sync_speed_max=system");
    sandbox.ok("-G md -n4 -a d");
    eventually("the reshape moves", || {
        sandbox.detail("md")["sync"]["completed"] != 0
    });
    assert_has(&sandbox.ok("-D md"), "Delta Devices : 1, (3->4)");
    sandbox.refuses(1, "--wait md", "paused");
    sandbox.ok("--stop md");
    let before = sandbox.read_all("a c d");
    sandbox.assert_holds("a c d", &content);
    assert!(sandbox.read_all("a c d") == before);
}

#[test]
fn size_bitmap_and_policy() {
    let sandbox = Sandbox::with("a b c");
    sandbox.create("md", "-l5 -c64 -z1M", "a b c");
    sandbox.ok("-G md --size=max --assume-clean");
    assert_eq!(sandbox.detail("md")["component_size"], 3 * MIB);
    for (change, policy) in [
        ("-b internal", "bitmap"),
        ("-b none", "resync"),
        ("-k ppl", "ppl"),
        ("-k resync", "resync"),
        ("-b ./bits", "bitmap"),
    ] {
        sandbox.ok(&format!("-G md {change}"));
        assert_eq!(
            sandbox.detail("md")["consistency_policy"],
            policy,
            "{change}"
        );
    }
    sandbox.refuses(1, "-G md -f -b ./bits", "has a bitmap already");
    sandbox.refuses(2, "-G md -b none -n4", "one change at a time");
    sandbox.refuses(2, "-G md --add a", "goes with --raid-devices");
    sandbox.refuses(2, "-G md", "one change at a time");
}

#[test]
fn a_faulty_array_is_told_how_to_fail() {
    let sandbox = Sandbox::with("a");
    sandbox.ok("--build md -l faulty -n1 a");
    for (layout, fails) in [("write-transient", true), ("clear", false)] {
        sandbox.ok(&format!("-G md -l faulty -p {layout}"));
        assert_eq!(
            nbd_write(&mut sandbox.connect("md").0, &[1; 4096]) != 0,
            fails
        );
    }
}

#[test]
fn a_raid0_gains_parity_and_a_member_in_one_command() {
    let (sandbox, content) = Sandbox::filled("-l0 -c64 --data-offset=2M", "a b");
    ["c", "d"]
        .into_iter()
        .for_each(|name| sandbox.image(name, 4 * MIB));
    sandbox.ok("-A md a b");
    sandbox.refuses(1, "-G md -l5 -n4 --add c absent", "absent");
    assert_eq!(sandbox.detail("md")["level"], "raid0");
    sandbox.ok("-G md -l5 -n4 --add c d");
    sandbox.ok("--wait md");
    let array = sandbox.detail("md");
    assert!(
        array["level"] == "raid5" && array["size"] == 6 * MIB,
        "{array}"
    );
    sandbox.ok("-fS md");
    sandbox.ok("--copy-out=copy b c d");
    assert!(sandbox.read("copy").starts_with(&content));
}

#[test]
fn a_backup_file_that_was_not_needed_may_be_named_again() {
    let (sandbox, content) = Sandbox::filled("-l5 -c64 --data-offset=2M", "a b c");
    sandbox.ok("-A md --attribute=sync_speed_max=1 a b c");
    sandbox.ok("-G md -c32 --backup-file=saved");
    sandbox.ok("-S md");
    sandbox.assert_holds("--backup-file=saved a b c", &content);
    sandbox.ok("-A md --backup-file=saved a b c");
}

#[test]
fn a_raid0_grows_and_its_parity_rotates_where_it_can() {
    for (options, change, level, layout, chunks) in [
        (
            "--data-offset=2M",
            "-l5 --add c",
            "raid5",
            "left-symmetric",
            2,
        ),
        ("--data-offset=2M", "-l5", "raid5", "left-symmetric", 2),
        ("-e1.0", "-l5 --add c", "raid5", "parity-last", 2),
        ("-e1.0", "-l10 -n4 --add c d", "raid10", "n2", 2),
        ("--data-offset=2M", "--add c", "raid0", "original", 3),
        ("--data-offset=2M", "-n4 --add c d", "raid0", "original", 4),
        ("--data-offset=2M", "-c32", "raid0", "original", 2),
    ] {
        let (sandbox, content) = Sandbox::filled(&format!("-l0 -c64 {options}"), "a b");
        ["c", "d"]
            .into_iter()
            .for_each(|name| sandbox.image(name, 4 * MIB));
        sandbox.ok("-A md a b");
        sandbox.ok(&format!("-G md {change}"));
        sandbox.ok("--wait md");
        let array = sandbox.detail("md");
        let is_plain = level == "raid0" && array["layout"].is_null();
        assert!(
            array["level"] == level && (array["layout"] == layout || is_plain),
            "{change}: {array}"
        );
        assert_eq!(array["size"], content.len() / 2 * chunks, "{change}");
        sandbox.ok("-S md");
        sandbox.assert_holds("a b c d", &content);
    }
}

#[test]
fn a_raid5_with_room_only_after_its_data_becomes_a_raid6_without_a_backup() {
    let (sandbox, content) = Sandbox::filled("-l5 -c512 -z2M --data-offset=256K", "a b c");
    sandbox.image("d", 4 * MIB);
    sandbox.ok(&format!("-A md {SLOWLY} a b c"));
    sandbox.ok("-G md -l6 --add d");
    sandbox.ok("-S md");
    sandbox.assert_holds("b c d", &content);
    sandbox.ok("-A md a b c d");
    sandbox.ok("--wait md");
    let array = sandbox.detail("md");
    assert!(
        array["level"] == "raid6" && array["layout"] == "left-symmetric" && array["degraded"] == 0,
        "{array}"
    );
    sandbox.ok("-S md");
    sandbox.ok("--scrub a b c d");
    sandbox.assert_holds("c d", &content);
}

#[test]
fn a_linear_array_grows_at_its_end_and_survives_a_crash_on_the_way() {
    for version in ["0.90", "1.0", "1.2"] {
        let (sandbox, content) = Sandbox::filled(&format!("-l linear -e{version}"), "a b");
        sandbox.image("c", 3 * MIB);
        sandbox.ok("-A md a b");
        let before = sandbox.read_all("a b");
        sandbox.refuses(1, "-G md --add a", "already");
        sandbox.ok("-G md --add c");
        let size = sandbox.detail("md")["size"].as_u64().unwrap();
        assert!(size > content.len() as u64 + MIB);
        sandbox.ok("-S md");
        // As if the superblocks of some members had not been written.
        for (name, old) in ["", "a", "b"]
            .into_iter()
            .zip([&before[0], &before[0], &before[1]])
        {
            if !name.is_empty() {
                sandbox.write(name, old);
            }
            sandbox.assert_holds("a b c", &content);
            assert_eq!(sandbox.read("copy").len() as u64, size, "{version} {name}");
        }
    }
}
