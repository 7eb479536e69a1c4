//! `--update`, and the other options of an assembly that change what is stored.

use crate::sandbox::{MIB, SLOWLY, Sandbox, assert_has};

#[test]
fn metadata_0_90_becomes_1_0_around_the_same_data() {
    for level in ["linear", "0", "1", "5", "6", "10"] {
        let (sandbox, content) = Sandbox::filled(&format!("-l{level} -e0.90"), "a b c d");
        let before = sandbox.json("-E a");
        sandbox.ok("-A md --update=metadata a b c d");
        assert_eq!(sandbox.detail("md")["size"], content.len());
        sandbox.ok("-S md");
        let after = sandbox.json("-E a");
        assert_eq!(
            (&after[0]["metadata"], &after[0]["uuid"]),
            (&"1.0".into(), &before[0]["uuid"])
        );
        sandbox.exits(1, "-E -e0.90 a");
        sandbox.assert_holds("a b c d", &content);
        sandbox.refuses(1, "-A md --update=metadata a b c d", "does not apply");
    }
    for options in ["--assume-clean -b internal", SLOWLY] {
        let sandbox = Sandbox::with("a b");
        sandbox.ok(&format!("-C md -l1 -n2 -e0.90 {options} a b"));
        sandbox.ok("-S md");
        sandbox.refuses(1, "-A md --update=metadata a b", "does not apply");
    }
}

#[test]
fn logs_and_bitmaps_come_and_go() {
    for version in ["1.0", "1.2"] {
        let (sandbox, content) =
            Sandbox::filled(&format!("-l5 -c64 -z1M -b internal -e{version}"), "a b c");
        let update = |word: &str| {
            sandbox.ok(&format!("-A md --update={word} a b c"));
            sandbox.ok("-S md");
            sandbox.assert_holds("a c", &content);
            sandbox.ok("-E b")
        };
        assert!(!update("no-bbl").contains("Bad Block Log"));
        assert_has(&update("bbl"), "Bad Block Log");
        assert_eq!(sandbox.json("-X b")[0]["dirty_bits"], 0);
        for name in ["a", "b", "c"] {
            let at = sandbox.json(&format!("-E {name}"))[0]["bitmap_offset"]
                .as_u64()
                .unwrap();
            sandbox.patch(name, at + 4, b"junk");
        }
        assert!(!update("no-bitmap").contains("Internal Bitmap"));
        if version == "1.2" {
            assert_has(&update("ppl"), "PPL");
            assert!(!update("no-ppl").contains("PPL"));
        }
    }
}

#[test]
fn bad_blocks_are_forgotten_only_by_force_which_tells_the_risk() {
    let sandbox = Sandbox::with("a b");
    sandbox.create("md", "-l1", "a b");
    assert_eq!(
        Sandbox::finish(sandbox.command("--set md").arg("rd0/bad_blocks=4096 8")).code,
        0
    );
    sandbox.ok("-S md");
    assert_has(
        &sandbox.exits(0, "-A md --update=no-bbl a b").err,
        "not empty",
    );
    sandbox.ok("-S md");
    assert!(
        sandbox.ok("-E a").contains("Bad Block Log")
            && !sandbox.ok("-E b").contains("Bad Block Log")
    );
    assert_has(
        &sandbox.exits(0, "-A md --update=force-no-bbl a b").err,
        "at risk",
    );
    assert!(!sandbox.ok("-E a").contains("Bad Block Log"));
}

#[test]
fn devicesize_follows_the_devices_but_never_moves_a_raid0s_data() {
    let (sandbox, content) = Sandbox::filled("-l1", "a b");
    ["a", "b"]
        .into_iter()
        .for_each(|name| sandbox.image(name, 6 * MIB));
    sandbox.ok("-A md --update=devicesize a b");
    sandbox.ok("-S md");
    assert_eq!(sandbox.json("-E a")[0]["data_size"], 5 * MIB);
    sandbox.assert_holds("a b", &content);
    Sandbox::filled("-l0", "a b").0.refuses(
        1,
        "-A md --update=devicesize a b",
        "only for levels with redundancy",
    );
}

#[test]
fn a_raid0s_layout_is_forgotten_and_recorded() {
    let sandbox = Sandbox::with("a b c");
    // The layouts differ only if the first zone's chunks do not divide among the second's members.
    sandbox.image("a", 9 * MIB / 2);
    sandbox.image("b", 6 * MIB);
    sandbox.image("c", 6 * MIB);
    sandbox.create("md", "-l0", "a b c");
    sandbox.ok("-S md");
    sandbox.ok("-A md --update=layout-unspecified a b c");
    sandbox.ok("-S md");
    sandbox.refuses(1, "-A md a b c", "does not record its layout");
    sandbox.ok("-A md --update=layout-alternate a b c");
    assert_eq!(sandbox.json("-E a")[0]["layout"], "alternate");
}

#[test]
fn failfast_is_stored() {
    for version in ["0.90", "1.2"] {
        let sandbox = Sandbox::with("a b c");
        let flags = || {
            ["a", "b", "c"].map(|name| sandbox.json(&format!("-E {name}"))[0]["fail_fast"] == true)
        };
        sandbox.ok(&format!(
            "-C md -l1 -n2 -e{version} --assume-clean a --failfast b"
        ));
        sandbox.ok("md --add --failfast c");
        assert_eq!(flags(), [false, true, true]);
        sandbox.ok("md --remove c --add --nofailfast c");
        sandbox.ok("-S md");
        sandbox.ok("-A md a b c");
        assert_eq!(flags(), [false, true, false]);
        assert_eq!(sandbox.ok("--get md rd1/state"), "in_sync,failfast\n");
    }
}

#[test]
fn a_reshape_is_held_and_goes_on_without_its_backup_only_if_told_to() {
    let (sandbox, content) = Sandbox::filled("-l5 -c64 -e1.0", "a b c");
    sandbox.ok(&format!("-A md {SLOWLY} a b c"));
    sandbox.refuses(1, "-G md --continue", "no reshape");
    sandbox.ok("-G md -c32 --backup-file=saved");
    sandbox.crash("md");
    sandbox.refuses(1, "-A md --backup-file=absent a b c", "backup");
    assert_has(
        &sandbox.exits(0, "-A md -o --invalid-backup a b c").err,
        "at risk",
    );
    sandbox.ok("-S md");
    sandbox.ok("-A md --freeze-reshape --backup-file=saved a b c");
    assert_eq!(sandbox.ok("--get md sync_action"), "frozen\n");
    sandbox.ok("-G md --continue");
    sandbox.ok("--wait md");
    // That left the file, which is no obstacle.
    sandbox.ok("-G md -c64 --backup-file=saved");
    sandbox.ok("--wait md");
    assert!(!sandbox.path("saved").exists());
    sandbox.write("saved", "something else");
    sandbox.refuses(1, "-G md -c32 --backup-file=saved", "exists");
    sandbox.ok("-S md");
    sandbox.assert_holds("a b c", &content);
}

#[test]
fn a_reshape_is_turned_round() {
    for (options, backup) in [("-l5", "--backup-file=saved"), ("-l10", "")] {
        let (sandbox, content) =
            Sandbox::filled(&format!("{options} -c64 --data-offset=2M"), "a b c d");
        sandbox.image("e", 4 * MIB);
        sandbox.ok(&format!("-A md {SLOWLY} a b c d"));
        sandbox.ok("-G md -n5 --add e");
        sandbox.ok("-S md");
        sandbox.ok(&format!("-A md --update=revert-reshape {backup} a b c d e"));
        sandbox.ok("--wait md");
        assert_eq!(sandbox.detail("md")["raid_devices"], 4);
        sandbox.ok("-S md");
        sandbox.assert_holds("a b c d", &content);
    }
}
