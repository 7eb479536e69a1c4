//! Create and Build.

use std::io::Write;

use crate::sandbox::{MIB, Sandbox, assert_has, nbd_write, pattern, terminal};

#[test]
fn every_option_reaches_the_array() {
    let sandbox = Sandbox::with("a b c d e");
    sandbox.ok(
        "-C md -l6 -n4 -x1 -c 32 -p ra -z 2M -e 1.1 -N data --homehost nas --data-offset \
     1536 \
        -u 01234567-89ab-cdef-0123-456789abcdef -b internal --bitmap-chunk 256K -d 7 a b missing \
        d e",
    );
    sandbox.ok("--wait md");
    let array = sandbox.detail("md");
    assert_eq!(sandbox.members("md"), "a:active b:active d:active e:active");
    assert_eq!(
        [
            &array["level"],
            &array["layout"],
            &array["metadata"],
            &array["name"]
        ],
        ["raid6", "right-asymmetric", "1.1", "nas:data"]
    );
    assert_eq!(array["uuid"], "01234567:89abcdef:01234567:89abcdef");
    assert_eq!(
        [&array["chunk"], &array["size"], &array["bitmap"]["chunk"]],
        [32 << 10, 4 << 20, 256 << 10]
    );
    assert_eq!(array["members"][0]["data_offset"], 1536 << 10);
    assert_eq!(sandbox.ok("--get md bitmap/time_base"), "7\n");
}

#[test]
fn each_consistency_policy() {
    for (options, policy) in [
        ("-k ppl", "ppl"),
        ("-k bitmap", "bitmap"),
        ("-k resync", "resync"),
        ("--write-journal j", "journal"),
        ("-b ./bits", "bitmap"),
    ] {
        let sandbox = Sandbox::with("a b c");
        sandbox.image("j", 64 * MIB);
        sandbox.create("md", &format!("-l5 -c64 {options}"), "a b c");
        assert_eq!(sandbox.detail("md")["consistency_policy"], policy);
    }
}

#[test]
fn write_mostly_marks_the_devices_that_follow() {
    let sandbox = Sandbox::with("a b c");
    sandbox.ok("-C md -l1 -n2 -x1 -b internal --write-behind a -W b c");
    assert_has(&sandbox.ok("--mdstat"), "c[2](W)(S) b[1](W) a[0]\n");
    assert_eq!(sandbox.detail("md")["bitmap"]["write_behind"], 256);
}

#[test]
fn mistakes_are_refused_and_nothing_is_written() {
    let sandbox = Sandbox::with("a b c");
    std::os::unix::fs::symlink("a", sandbox.path("link")).unwrap();
    sandbox.image("large", 8 * MIB);
    for (code, line, reason) in [
        (2, "-C md -n2 a b", "needs --level"),
        (2, "-C md -l1 a b", "needs --raid-devices"),
        (2, "-C md -l7 -n2 a b", "7"),
        (2, "-C md -l1 -n2 --direct --buffered a b", "contradicts"),
        (2, "-C md -l1 -n1 a", "--force"),
        (2, "-C md -l5 -n3 -c 1X a b c", "--chunk takes a size"),
        (2, "-C md -l5 -n3 -p n2 a b c", "left-symmetric"),
        (2, "-C md -l1 -n2 -b bits a b", "./bits"),
        (2, "-C md -l1 -n2 --write-behind a b", "needs a bitmap"),
        (2, "-C md -l5 -n3 -k journal a b c", "needs --write-journal"),
        (2, "-C md -l1 -n2 -o --failfast a b", "--readonly"),
        (1, "-C md -l1 -n3 a b", "needs 3 devices"),
        (1, "-C md -l1 -n4294967295 -x4294967295 a b", "2 are listed"),
        (1, "-C md -l1 -n2 a link", "link: is the same device as a"),
        (1, "-C md -l1 -n2 -f -b ./b a b", "is the same device as b"),
        (1, "-C md -l1 -n2 a absent", "absent"),
        (1, "-C md -l1 -n2 a large", "more than 1%"),
        (1, "-C md -l5 -n3 a missing missing", "cannot start"),
        (1, "-C a -l1 -n2 -R b c", "is not a socket"),
        (1, "-C md -l1 -n2 --pid-file=c a b", "is not a pid file"),
        (1, "-C deep/md -l1 -n2 a b", "--auto"),
    ] {
        sandbox.refuses(code, line, reason);
    }
    assert!(
        sandbox
            .read_all("a b c")
            .iter()
            .all(|image| *image == vec![0; 4 << 20])
    );
    assert!(!sandbox.path("md").exists());
}

#[test]
fn a_superblock_or_file_system_is_overwritten_only_by_consent() {
    let sandbox = Sandbox::with("a b c");
    sandbox.create("md", "-l1", "a b");
    sandbox.refuses(1, "-C other -l1 -n2 --run a c", "in use");
    sandbox.refuses(1, "-C md -l1 -n2 c missing", "running already");
    sandbox.ok("--stop md");
    sandbox.patch("c", 0, b"XFSB");
    let before = sandbox.read_all("a c");

    let refusal = sandbox.exits(1, "-C md -l0 -n2 --force a c").err;
    for part in [
        "a holds a member of the raid1 array",
        "c holds an XFS",
        "no terminal",
        "--run",
    ] {
        assert_has(&refusal, part);
    }
    let answer = |word: &[u8]| {
        let (mut user, program) = terminal();
        user.write_all(word).unwrap();
        Sandbox::finish(sandbox.command("-C md -l0 -n2 a c").stdin(program))
    };
    assert_has(&answer(b"n\n").err, "Continue creating array?");
    assert!(sandbox.read_all("a c") == before);
    assert_eq!(answer(b"y\n").code, 0);
    sandbox.ok("--stop md");
    sandbox.ok("-C md -l1 -n2 --run a c");
}

#[test]
fn an_old_bitmap_file_is_replaced_only_by_force() {
    let sandbox = Sandbox::with("a b");
    sandbox.write("bits", "old");
    sandbox.refuses(1, "-C md -l1 -n2 -b ./bits a b", "--force replaces it");
    assert_eq!(sandbox.text("bits"), "old");
    sandbox.ok("-C md -l1 -n2 -f -b ./bits a b");
    assert!(sandbox.read("bits").starts_with(b"bitm"));
}

#[test]
fn build_stripes_bare_devices_as_mdadm_does() {
    let (sandbox, content) = (Sandbox::with("a b"), pattern(128 << 10));
    sandbox.ok("--build md -l0 -n2 a b");
    assert_eq!(nbd_write(&mut sandbox.connect("md").0, &content), 0);
    sandbox.ok("--stop md");
    assert!(sandbox.read("a").starts_with(&content[..64 << 10]));
    assert!(sandbox.read("b").starts_with(&content[64 << 10..]));
}

#[test]
fn a_built_mirror_keeps_its_bitmap_and_takes_a_member_back() {
    let sandbox = Sandbox::with("a b");
    for _ in 0..2 {
        sandbox.ok("--build md -l1 -n2 --bitmap=./bits --assume-clean a b");
        sandbox.ok("md --fail b --remove b --re-add b");
        sandbox.ok("--wait md");
        assert_eq!(sandbox.members("md"), "a:active b:active");
        sandbox.ok("--stop md");
    }
}

#[test]
fn what_mdadm_accepts_is_heeded_or_gets_a_note() {
    let sandbox = Sandbox::with("a b");
    sandbox.write("my.conf", "HOMEHOST attic");
    sandbox.ok("-C md --config=my.conf -l1 -n2 -N films --assume-clean a b");
    assert_eq!(sandbox.detail("md")["name"], "attic:films");
    for (line, option) in [
        ("-G md --config=my.conf --array-size=max", "--config"),
        (
            "-G md --array-size=max --backup-file=saved",
            "--backup-file",
        ),
        ("-ro md", "--remove"),
        ("--stop --brief md", "--brief"),
        ("-A md --symlinks=no a b", "--symlinks"),
        ("-S md --offroot", "--offroot"),
        ("-CR md -l1 -n2 --delay=1 a b", "--delay"),
        ("-S md --homehost=x", "--homehost"),
        ("-CR md -l1 -n2 -c64 -e0.90 -N x a b", "--name"),
    ] {
        let said = sandbox.exits(0, line).err;
        assert!(
            said.contains(&format!("{option} has no effect")),
            "{line}: {said}"
        );
    }
}
