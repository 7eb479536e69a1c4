//! Incremental, and the AUTO and POLICY lines.

use std::fs;
use std::os::unix::fs::symlink;

use crate::sandbox::{SLOWLY, Sandbox, assert_has, eventually};

fn stopped(options: &str) -> Sandbox {
    let sandbox = Sandbox::with("a b c blank used");
    sandbox.create(
        "/dev/md/data",
        &format!("--homehost=nas {options}"),
        "a b c",
    );
    sandbox.ok("--stop md_data");
    sandbox
}

/// Gives each device the name `PORT-DEVICE` in /dev/disk/by-path.
fn plug(sandbox: &Sandbox, port: &str, devices: &str) {
    fs::create_dir_all(sandbox.path("dev/disk/by-path")).unwrap();
    for device in devices.split(' ') {
        let link = sandbox.path(&format!("dev/disk/by-path/{port}-{device}"));
        symlink(sandbox.path(device), link).unwrap();
    }
}

#[test]
fn an_array_starts_with_its_last_member_and_is_not_written_before() {
    let sandbox = stopped("-l5");
    let before = sandbox.read_all("a b c");
    for device in ["c", "a", "a"] {
        assert_has(
            &sandbox.exits(0, &format!("-I {device}")).err,
            "not started yet",
        );
    }
    assert_has(&sandbox.ok("--mdstat"), "data : inactive a[1](S) c[0](S)");
    assert!(sandbox.read_all("a b c") == before);
    sandbox.ok("-I b");
    assert_eq!(
        sandbox.members("/dev/md/data"),
        "a:active b:active c:active"
    );
    assert_has(&sandbox.exits(0, "-I b").err, "already");
    assert!(!sandbox.ok("--mdstat").contains("inactive"));
}

#[test]
fn export_says_how_the_array_stands() {
    let sandbox = stopped("-l5 --bitmap=internal");
    let lines = |foreign, started| {
        format!("MD_DEVICE=md/data\nMD_DEVNAME=data\nMD_FOREIGN={foreign}\nMD_STARTED={started}\n")
    };
    assert_eq!(sandbox.ok("-I --export a"), lines("yes", "no"));
    assert_eq!(sandbox.ok("-IY --homehost=nas b"), lines("no", "unsafe"));
    assert_eq!(sandbox.ok("-I b"), "");
    assert_eq!(sandbox.ok("-IYR b"), lines("yes", "yes"));
    sandbox.write("default.conf", "ARRAY data name=data");
    assert_eq!(sandbox.ok("-IYR c"), lines("no", "already"));
}

#[test]
fn an_ignored_host_makes_an_array_local_unless_its_name_is_taken() {
    let sandbox = stopped("-l5");
    for (config, option, foreign) in [
        ("HOMEHOST <ignore>", "", "no"),
        ("HOMEHOST <Ignore>", "--homehost=other", "no"),
        ("HOMEHOST other", "--homehost=<ignore>", "no"),
        ("HOMEHOST <ignore>\nARRAY data name=else", "", "no"),
        ("HOMEHOST <ignore>\nARRAY nas:data name=else", "", "yes"),
    ] {
        sandbox.write("default.conf", config);
        let lines = sandbox.ok(&format!("-IY {option} a"));
        assert_has(&lines, &format!("MD_FOREIGN={foreign}"));
    }
    sandbox.write("default.conf", "HOMEHOST <ignore>\nAUTO -all");
    sandbox.refuses(1, "-I a", "AUTO");
    sandbox.write("default.conf", "HOMEHOST <ignore>\nHOMEHOST attic");
    sandbox.create("new", "-l1 --homehost=<ignore>", "blank used");
    assert_eq!(sandbox.detail("new")["name"], "attic:new");
}

#[test]
fn an_option_is_heeded_from_any_member_or_gets_a_note() {
    let sandbox = stopped("-l5");
    sandbox.ok("-I --attribute=sync_speed_min=11 a");
    sandbox.ok("-I --attribute=stripe_cache_size=33 b");
    sandbox.ok("-IRs --attribute=sync_speed_max=22");
    for (attribute, value) in [
        ("sync_speed_min", "11"),
        ("sync_speed_max", "22"),
        ("stripe_cache_size", "33"),
    ] {
        assert_has(&sandbox.ok(&format!("--get md_data {attribute}")), value);
    }
    for (line, option) in [
        ("-I --freeze-reshape a", "--freeze-reshape"),
        ("-IRs --export", "--export"),
        ("-Ir", "--rebuild-map"),
    ] {
        let note = format!("{option} has no effect");
        assert_has(&sandbox.exits(0, line).err, &note);
    }
    sandbox.refuses(1, "-If --run c", "--run has no effect");
}

#[test]
fn a_reshape_is_held_if_the_last_member_asks_for_that() {
    let sandbox = stopped("-l5 -c64 --data-offset=2M");
    sandbox.ok(&format!("-A md {SLOWLY} a b c"));
    sandbox.ok("-G md -c32");
    sandbox.ok("-S md");
    for line in ["-I a", "-I b", "-I --freeze-reshape c"] {
        sandbox.ok(line);
    }
    assert_eq!(sandbox.ok("--get md_data sync_action"), "frozen\n");
}

#[test]
fn devices_may_appear_all_at_once() {
    let sandbox = stopped("-l0");
    let commands = ["a", "b", "c"].map(|device| sandbox.spawn(&format!("-I {device}")));
    assert!(
        commands
            .into_iter()
            .all(|mut command| command.0.wait().unwrap().success())
    );
    assert_eq!(
        sandbox.members("/dev/md/data"),
        "a:active b:active c:active"
    );
}

#[test]
fn run_starts_with_enough_and_a_latecomer_needs_leave() {
    let sandbox = stopped("-l5 --bitmap=internal");
    sandbox.ok("-I a");
    sandbox.ok("-IRs");
    sandbox.exits(1, "--detail /dev/md/data");
    sandbox.ok("-I b");
    sandbox.ok("-IRs");
    assert_eq!(sandbox.members("/dev/md/data"), "a:active b:active");
    sandbox.refuses(1, "-I c", "action=re-add");
    sandbox.write("default.conf", "POLICY action=re-add");
    sandbox.ok("-I c");
    sandbox.ok("--wait /dev/md/data");
    sandbox.ok("-If a");
    assert_eq!(sandbox.members("/dev/md/data"), "b:active c:active");
    sandbox.refuses(1, "-If a", "is in no array");
}

#[test]
fn the_configuration_says_what_may_start() {
    let sandbox = stopped("-l1");
    for (config, reason) in [
        ("DEVICE b*", "no DEVICE line"),
        ("ARRAY <ignore> name=data", "ignore"),
        ("ARRAY one name=data\nARRAY two name=nas:data", "several"),
        ("AUTO +0.90 -all", "AUTO"),
        ("AUTO -1.x homehost\nHOMEHOST nas", "AUTO"),
        ("AUTO homehost -all\nHOMEHOST other", "AUTO"),
    ] {
        sandbox.write("default.conf", config);
        sandbox.refuses(1, "-IR a", reason);
    }
    sandbox.write(
        "default.conf",
        "DEVICE [abc]\nAUTO homehost -all\nHOMEHOST other",
    );
    sandbox.refuses(1, "--assemble --scan", "no arrays were found");
    sandbox.ok("--assemble --scan --homehost=nas");
    sandbox.ok("--stop --scan");
    sandbox.write("default.conf", "AUTO -all\nARRAY /dev/md7 name=data");
    sandbox.ok("-IR a");
    assert_eq!(sandbox.members("/dev/md7"), "a:active");
}

#[test]
fn only_a_blank_device_of_the_arrays_domain_becomes_a_spare() {
    let sandbox = stopped("-l1");
    sandbox.ok("-A md a b c");
    sandbox.patch("used", 9000, b"someone's data");
    plug(&sandbox, "left", "a b c");
    plug(&sandbox, "right", "blank used");
    for config in [
        "POLICY domain=d action=re-add",
        "POLICY action=spare",
        "POLICY domain=d action=spare metadata=0.90",
        "POLICY domain=d action=spare type=part",
        "POLICY domain=d action=spare colour=red",
        "POLICY domain=l path=left-* action=spare\nPOLICY domain=r path=right-* action=spare",
    ] {
        sandbox.write("default.conf", config);
        sandbox.refuses(1, "-I blank", "superblock");
    }
    sandbox.write(
        "default.conf",
        "POLICY domain=d path=left-* path=right-* action=force-spare",
    );
    sandbox.refuses(1, "-I used", "superblock");
    sandbox.ok("-I blank");
    assert_eq!(
        sandbox.members("md"),
        "a:active b:active blank:spare c:active"
    );
}

#[test]
fn the_monitor_moves_a_spare_within_its_domain() {
    let sandbox = Sandbox::with("a b c far near");
    sandbox.script("alert", "");
    sandbox.ok("-C rich -l1 -n2 -x2 --assume-clean a b far near");
    sandbox.ok("-C poor -l1 -n2 c missing");
    plug(&sandbox, "left", "c near");
    sandbox.write("default.conf", "POLICY domain=d path=left-*");
    sandbox.ok("--monitor --oneshot --program=alert rich poor");
    eventually("the spare is rebuilt onto", || {
        sandbox.members("poor") == "c:active near:active"
    });
    assert_eq!(sandbox.members("rich"), "a:active b:active far:spare");
}
