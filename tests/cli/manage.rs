//! Manage, and the operations of Misc that change something.

use std::fs;

use crate::sandbox::{MIB, SLOWLY, Sandbox, assert_has, nbd_write};

#[test]
fn operations_run_in_order_and_the_data_survives() {
    let (sandbox, content) = Sandbox::filled("-l6 -c64", "a b c d");
    ["e", "f"]
        .into_iter()
        .for_each(|name| sandbox.image(name, 4 * MIB));
    sandbox.ok("-A md a b c d");
    sandbox.refuses(1, "md --remove a --fail a", "fail it first");
    sandbox.ok("md -f a ./b -r a b -a e f");
    sandbox.ok("--wait md");
    assert_eq!(sandbox.members("md"), "c:active d:active e:active f:active");
    sandbox.ok("md -f c -r c -a c");
    sandbox.ok("-W md");
    sandbox.ok("--stop md");
    sandbox.assert_holds("e f", &content);
}

#[test]
fn mistakes_change_nothing() {
    let sandbox = Sandbox::with("a b c");
    sandbox.create("md", "-l1", "a b");
    sandbox.image("small", MIB);
    for (code, line, reason) in [
        (2, "md --remove", "--remove needs a device"),
        (2, "md -W", "--write-mostly needs a device"),
        (2, "md a --fail b", "what should be done with a"),
        (2, "md --with c", "--replace"),
        (2, "md --test --remove failed", ""),
        (1, "md --fail c", "is not a member"),
        (1, "md --add a", "in the array already"),
        (1, "md --add small", "small"),
        (1, "md --re-add c", "c: "),
        (1, "absent --fail a", "absent: is not a running array"),
        (1, "--zero-superblock a", "in use"),
    ] {
        sandbox.refuses(code, line, reason);
    }
    assert_eq!(sandbox.members("md"), "a:active b:active");
    sandbox.exits(1, "md --fail a b");
    assert_eq!(sandbox.members("md"), "a:faulty b:active");
}

#[test]
fn replace_copies_to_the_spare_that_is_named() {
    let sandbox = Sandbox::with("a b c d");
    sandbox.create("md", &format!("-l1 {SLOWLY}"), "a b");
    sandbox.ok("md --add-spare c d --replace a --with d");
    assert_eq!(
        sandbox.members("md"),
        "a:active b:active c:spare d:replacement"
    );
    sandbox.ok("--set md sync_speed_max=system");
    sandbox.ok("--wait md");
    assert_eq!(sandbox.members("md"), "a:faulty b:active c:spare d:active");
}

#[test]
fn words_stand_for_groups_of_members() {
    let sandbox = Sandbox::with("a b c d");
    sandbox.write("default.conf", "DEVICE ./?\n");
    sandbox.create("md", "-l10 -b internal", "a b c d");
    sandbox.ok("md --fail set-B");
    assert_eq!(sandbox.members("md"), "a:active b:faulty c:active d:faulty");
    for line in [
        "md --re-add faulty",
        "md --fail a --remove failed --re-add missing",
    ] {
        sandbox.ok(line);
        sandbox.ok("--wait md");
        assert_eq!(sandbox.members("md"), "a:active b:active c:active d:active");
    }
    fs::remove_file(sandbox.path("c")).unwrap();
    sandbox.ok("md --fail detached --remove detached");
    assert_eq!(sandbox.members("md"), "a:active b:active d:active");
}

#[test]
fn a_journal_can_be_added() {
    let sandbox = Sandbox::with("a b c");
    sandbox.image("j", 64 * MIB);
    sandbox.create("md", "-l5 -c64", "a b c");
    sandbox.ok("md --add-journal j");
    assert_eq!(
        sandbox.members("md"),
        "a:active b:active c:active j:journal"
    );
}

#[test]
fn readonly_and_readwrite() {
    let (sandbox, _) = Sandbox::filled("-l1", "a b");
    sandbox.ok("-A md --readonly a b");
    assert_ne!(nbd_write(&mut sandbox.connect("md").0, b"no"), 0);
    sandbox.ok("--readwrite md");
    let (mut client, _) = sandbox.connect("md");
    assert_eq!(nbd_write(&mut client, b"yes"), 0);
    sandbox.refuses(1, "--readonly md", "in use");
    sandbox.ok("--wait-clean md");
    assert_eq!(sandbox.ok("--get md array_state"), "clean\n");
    drop(client);
    sandbox.ok("-o md");
    assert_has(&sandbox.ok("--mdstat"), "active (read-only)");
}

#[test]
fn actions_and_attributes() {
    let (sandbox, _) = Sandbox::filled("-l1", "a b");
    sandbox.patch("b", 2 * MIB, b"wrong");
    sandbox.ok("-A md a b");
    for (action, has_mismatches) in [("check", true), ("repair", true), ("check", false)] {
        sandbox.ok(&format!("--action={action} --wait md"));
        assert_eq!(sandbox.ok("--get md mismatch_cnt") != "0\n", has_mismatches);
    }
    sandbox.image("c", 4 * MIB);
    sandbox.ok("--set md new_dev=c rd0/errors=3");
    assert_eq!(
        sandbox.ok("--get md level dev-c/state dev-a/errors"),
        "raid1\nspare\n3\n"
    );
    assert_has(&sandbox.ok("--get md"), "\nraid_disks=2\n");
    assert_eq!(sandbox.json("--get md level")["level"], "raid1");
    sandbox.refuses(1, "--get md colour", "no attribute 'colour'");
    sandbox.refuses(2, "--set md level", "ATTRIBUTE=VALUE");
    sandbox.ok("--set md array_state=clear");
    assert!(!sandbox.path("md").exists());
}

#[test]
fn zero_superblock_erases_only_what_follows_it() {
    let (sandbox, _) = Sandbox::filled("-l1", "a b");
    sandbox.refuses(2, "--examine a --zero-superblock", "no devices given");
    sandbox.refuses(2, "--zero-superblock --scan", "no devices given");
    sandbox.ok("--examine a --zero-superblock b");
    sandbox.ok("--examine a");
    sandbox.exits(1, "--examine b");
    sandbox.refuses(0, "--zero-superblock b", "no md superblock");
}

#[test]
fn a_configuration_that_is_not_read_is_said_to_be() {
    let sandbox = Sandbox::with("a b");
    sandbox.create("md", "-l1", "a b");
    for line in ["md --fail a --config=absent", "--stop md --config=absent"] {
        assert!(sandbox.exits(0, line).err.contains("is not read"), "{line}");
    }
}

#[test]
fn a_dump_holds_the_metadata_alone_and_restores_it() {
    for version in ["0.90", "1.0", "1.2"] {
        let (sandbox, content) = Sandbox::filled(&format!("-l1 -b internal -e{version}"), "a b");
        sandbox.image("dumps/other", MIB);
        sandbox.ok("--dump=dumps a b");
        assert!(
            sandbox
                .read("dumps/a")
                .iter()
                .filter(|&&byte| byte != 0)
                .count()
                < 10_000
        );
        assert_eq!(
            sandbox.json("-X dumps/a")[0]["events"],
            sandbox.json("-X a")[0]["events"]
        );
        sandbox.refuses(1, "--dump=dumps a", "exists");
        sandbox.refuses(1, "--dump=. a", "exists");
        sandbox.refuses(1, "--restore=dumps/a dumps/other", "the metadata is for");
        sandbox.refuses(2, "--restore=dumps/a a b", "needs a folder");

        let before = sandbox.read_all("a b");
        sandbox.ok("--zero-superblock a b");
        sandbox.ok("--restore=dumps a b");
        assert!(sandbox.read_all("a b") == before);
        sandbox.assert_holds("a b", &content);
        sandbox.ok("-A md a b");
        sandbox.refuses(1, "--restore=dumps a", "in use");
    }
}
