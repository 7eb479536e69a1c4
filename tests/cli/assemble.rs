//! Assemble.

use crate::sandbox::{MIB, SLOWLY, Sandbox, assert_has, nbd_write};

#[test]
fn too_few_members_wait_for_run() {
    let (sandbox, _) = Sandbox::filled("-l5", "a b c");
    let refusal = sandbox.exits(1, "-A md c a").err;
    for part in ["a: slot 0", "c: slot 2", "--run"] {
        assert_has(&refusal, part);
    }
    assert_has(&sandbox.ok("--mdstat"), "md : inactive a[1](S) c[0](S)");
    sandbox.refuses(1, "--detail md", "inactive");
    sandbox.ok("--stop md");
    sandbox.refuses(1, "--run md", "not a running array");

    sandbox.exits(1, "-A md c a");
    sandbox.refuses(0, "--run md", "started with 2 drives (out of 3)");
    sandbox.ok("--stop md");
    sandbox.refuses(1, "-A md --no-degraded a c", "all were asked for");
    sandbox.refuses(1, "-A md --run a", "too few");
    assert!(!sandbox.ok("--mdstat").contains("inactive"));
}

#[test]
fn an_identity_picks_one_array_out_of_two() {
    let sandbox = Sandbox::with("a b c d");
    sandbox.create("one", "-l1", "a b");
    sandbox.create("two", "-l1", "c d");
    let uuid = sandbox.detail("one")["uuid"].as_str().unwrap().to_owned();
    sandbox.refuses(1, "-A md a b", "--mdstat");
    sandbox.ok("--stop one two");
    sandbox.refuses(1, "-A md a b c d", "different arrays");
    sandbox.refuses(1, "-A md --name=three a b c d", "none of the devices");
    sandbox.refuses(1, "-A md", "not in the configuration");
    sandbox.ok("-A md --name=two a b c d");
    assert_eq!(sandbox.members("md"), "c:active d:active");
    sandbox.ok(&format!("-A md2 -u {uuid} d c b a"));
    assert_eq!(sandbox.members("md2"), "a:active b:active");
}

#[test]
fn the_configuration_supplies_devices_bitmap_and_folders() {
    let sandbox = Sandbox::with("disks/a disks/b");
    sandbox.create("md", "-l1 -b ./bits", "disks/a disks/b");
    sandbox.ok("--stop md");
    sandbox.write(
        "default.conf",
        "DEVICE disks/*\nARRAY ./new/md devices=disks/? bitmap=./bits \
     auto=yes\nARRAY ./lost name=lost\n",
    );
    sandbox.refuses(1, "-A --scan", "lost: no member was found");
    assert_eq!(
        sandbox.detail("new/md")["bitmap"]["file"],
        sandbox.full("bits")
    );
    sandbox.ok("--stop new/md");
    sandbox.ok("-A new/md");
    sandbox.write("default.conf", "DEVICE disks/*\nARRAY ./md uuid=oops\n");
    sandbox.refuses(1, "-A --scan", "default.conf");
}

#[test]
fn without_array_lines_all_that_is_found_starts_inside_the_run_directory() {
    let sandbox = Sandbox::with("disks/a disks/b disks/c");
    sandbox.refuses(1, "-As", "no arrays were found");
    for (image, name) in [("a", "../../x"), ("b", "same"), ("c", "same")] {
        sandbox.create(
            &format!("md-{image}"),
            &format!("-l1 -N {name}"),
            &format!("disks/{image} missing"),
        );
    }
    sandbox.ok("-Ss");
    sandbox.write("default.conf", "DEVICE disks/*\n");
    sandbox.ok("-As");
    let arrays = sandbox.json("--mdstat");
    assert_eq!(
        [0, 1, 2].map(|index| arrays[index]["array"].clone()),
        ["/dev/md/------x", "/dev/md/same", "/dev/md/same_0"]
    );
}

#[test]
fn updates_change_the_superblocks() {
    let uuid = "0a0a0a0a:0b0b0b0b:0c0c0c0c:0d0d0d0d";
    let (sandbox, content) = Sandbox::filled("-l1", "a b");
    let updated = |options: &str, key: &str| {
        sandbox.ok(&format!("-A md3 {options} a b"));
        let value = sandbox.detail("md3")[key].take();
        sandbox.ok("--stop md3");
        value
    };
    assert_eq!(updated(&format!("-U uuid -u {uuid}"), "uuid"), uuid);
    assert_ne!(updated("-U uuid", "uuid"), uuid);
    assert_eq!(
        updated("-U name -N new --homehost=here", "name"),
        "here:new"
    );
    assert_eq!(updated("-U homehost --homehost=there", "name"), "there:new");
    assert_eq!(
        updated(&format!("-U resync {SLOWLY}"), "sync")["action"],
        "resync"
    );
    sandbox.refuses(2, "-A md3 -U colour a b", "colour");
    sandbox.assert_holds("a b", &content);

    sandbox.ok("-C md7 -l1 -n2 -e0 -R a b");
    sandbox.ok("--stop md7");
    sandbox.refuses(1, "-A md3 -m dev a b", "none of the devices");
    assert_eq!(updated("-U super-minor", "preferred_minor"), 3);
    assert_eq!(updated("-m dev -U summaries", "degraded"), 0);
}

#[test]
fn a_dirty_degraded_array_needs_force() {
    let (sandbox, content) = Sandbox::filled("-l5", "a b c");
    sandbox.ok("-A md --attribute safe_mode_delay=0 a b c");
    assert_eq!(
        nbd_write(&mut sandbox.connect("md").0, &content[..MIB as usize]),
        0
    );
    sandbox.crash("md");
    let before = sandbox.read_all("a b");

    sandbox.refuses(1, "-A md --run a b", "--force");
    sandbox.refuses(1, "--copy-out=copy a b", "not stopped cleanly");
    assert!(!sandbox.path("copy").exists());
    sandbox.refuses(
        0,
        "--copy-out=copy --force a b",
        "at risk, and may read wrong:\n           bytes ",
    );
    assert!(sandbox.read("copy") == content);
    sandbox.refuses(0, "-A md --force --readonly a b", "at risk");
    sandbox.ok("--stop md");
    assert!(sandbox.read_all("a b") == before);

    sandbox.refuses(0, "-A md --force a b", "at risk");
}
