//! `--copy-out`, `--copy-in` and `--scrub`.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Stdio;

use crate::sandbox::{MIB, Process, Sandbox, assert_has, pattern};

#[test]
fn every_level_comes_out_as_it_went_in() {
    for (options, survivors) in [
        ("-l linear", "d c b a"),
        ("-l0 -e1.0", "d c b a"),
        ("-l1 -e0.90", "c"),
        ("-l4 -e1.1", "d b a"),
        ("-l5 -c64", "b c d"),
        ("-l6 -c16", "d a"),
        ("-l10 -pf2 -c64", "a c"),
    ] {
        let (sandbox, content) = Sandbox::filled(options, "a b c d");
        let before = sandbox.read_all(survivors);
        for name in survivors.split(' ') {
            fs::set_permissions(sandbox.path(name), fs::Permissions::from_mode(0o444)).unwrap();
        }
        let copy = sandbox
            .command(&format!("--copy-out=- {survivors}"))
            .output()
            .unwrap();
        assert!(copy.status.success() && copy.stdout == content, "{options}");
        assert!(sandbox.read_all(survivors) == before, "{options}");
    }
}

#[test]
fn no_member_is_written_over() {
    let (sandbox, _) = Sandbox::filled("-l1", "a b");
    fs::hard_link(sandbox.path("a"), sandbox.path("link")).unwrap();
    sandbox.image("bare", MIB);
    sandbox.ok("--build md -l faulty -n1 bare");
    let before = sandbox.read_all("a b bare");
    sandbox.refuses(1, "--copy-out=link --force a b", "same file as a");
    sandbox.refuses(1, "--copy-out a b --force", "a: is a member of an array");
    sandbox.refuses(1, "--copy-out=bare a b", "in use");
    sandbox.refuses(1, "--copy-in=link a b", "same file as a");
    let appended = File::options()
        .append(true)
        .open(sandbox.path("b"))
        .unwrap();
    assert_has(
        &Sandbox::finish(sandbox.command("--copy-out=- a b").stdout(appended)).err,
        "same file as b",
    );
    assert!(sandbox.read_all("a b bare") == before);
}

#[test]
fn a_refusal_tells_what_each_member_is_and_spares_the_target() {
    let (sandbox, _) = Sandbox::filled("-l5", "a b c");
    sandbox.write("copy", "precious");
    let refusal = sandbox.exits(1, "--copy-out=copy a content absent").err;
    for part in [
        "a: slot 0, clean",
        "content: has no md superblock",
        "absent",
        "--examine",
    ] {
        assert_has(&refusal, part);
    }
    assert_eq!(sandbox.text("copy"), "precious");
}

#[test]
fn zeros_become_holes() {
    let sandbox = Sandbox::with("a b");
    sandbox.create("md", "-l0", "a b");
    sandbox.ok("--stop md");
    sandbox.write("copy", pattern(8 * MIB));
    sandbox.ok("--copy-out=copy a b");
    assert!(sandbox.read("copy") == vec![0; 4 << 20]);
    assert!(fs::metadata(sandbox.path("copy")).unwrap().blocks() < 128);
}

#[test]
fn force_copies_around_what_is_lost() {
    let (sandbox, mut content) = Sandbox::filled("-l1 --data-offset=1M", "a b");
    sandbox.ok("-A md a b");
    assert!(
        sandbox
            .command("--set md")
            .arg("rd0/bad_blocks=2056 8")
            .status()
            .unwrap()
            .success()
    );
    sandbox.ok("--stop md");
    sandbox.refuses(
        1,
        "--copy-out=copy a",
        "--force copies all that can be read",
    );
    sandbox.refuses(1, "--copy-out=copy --force a", "bytes 4096-8191");
    content[4096..8192].fill(0);
    assert!(sandbox.read("copy") == content);
}

#[test]
fn an_array_without_superblocks_is_read_by_its_geometry() {
    let (sandbox, content) = Sandbox::filled("-l5 -c64 --data-offset=1M", "a b c");
    sandbox.ok("--zero-superblock a b c");
    sandbox.refuses(1, "--copy-out=copy a b c", "--build");
    sandbox.assert_holds("-l5 -c64 --data-offset=1M a missing c", &content);
    sandbox.ok("--scrub -l5 -c64 --data-offset=1M a b c");
}

#[test]
fn copy_in_keeps_the_rest_and_refuses_what_does_not_fit() {
    let (sandbox, mut content) = Sandbox::filled("-l5", "a b c");
    sandbox.image("large", content.len() as u64 + 1);
    sandbox.refuses(1, "--copy-in=large a b c", "nothing was copied");
    sandbox.refuses(1, "--copy-in=content a b", "--run");
    let mut copy = sandbox
        .command("--copy-in=- a b c")
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    copy.stdin.take().unwrap().write_all(b"new start").unwrap();
    assert!(copy.wait().unwrap().success());
    content[..9].copy_from_slice(b"new start");
    sandbox.assert_holds("b c", &content);
    sandbox.refuses(1, "--copy-in=/dev/zero a b c", "longer than the array");
}

#[test]
fn scrub_names_and_repairs_the_wrong_member() {
    let (sandbox, content) = Sandbox::filled("-l6 -c64 --data-offset=1M", "a b c d e");
    assert_has(&sandbox.ok("--scrub a b c d e"), "consistent");
    sandbox.patch("c", MIB + 5000, b"rot");
    let before = sandbox.read_all("a b c d e");
    assert_has(
        &sandbox.exits(1, "--scrub a b c d e").out,
        &format!("{} was wrong", sandbox.full("c")),
    );
    assert!(sandbox.read_all("a b c d e") == before);
    sandbox.refuses(4, "--scrub a b c", "no redundancy");
    sandbox.refuses(4, "--scrub a", "too few");
    assert_eq!(
        sandbox.json("--scrub --repair a b c d e")["findings"][0]["repaired"],
        true
    );
    sandbox.ok("--scrub a b c d e");
    sandbox.assert_holds("a b c", &content);

    sandbox.patch("b", MIB, &pattern(3000)[7..]);
    sandbox.patch("c", MIB + 1000, &[0xff; 3000]);
    assert_has(
        &sandbox.exits(1, "--scrub --repair a b c d e").out,
        "could not be repaired",
    );
}

#[test]
fn an_interrupted_copy_in_leaves_the_members_clean() {
    let (sandbox, _) = Sandbox::filled("-l5", "a b c");
    let mut copy = Process(
        sandbox
            .command("--copy-in=- a b c")
            .stdin(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    let mut input = copy.0.stdin.take().unwrap();
    // More than a pipe holds, so the copy has begun.
    input.write_all(&vec![7; 4 << 20]).unwrap();
    assert_eq!(copy.terminate(), Some(128 + libc::SIGTERM));
    sandbox.ok("--copy-out=copy a b");
}

#[test]
fn a_member_without_a_superblock_is_not_written_over() {
    let (sandbox, _) = Sandbox::filled("-l5 --data-offset=1M", "a b c");
    sandbox.ok("--zero-superblock a");
    sandbox.write("bitmap", b"bitm, and then its bits");
    let before = sandbox.read_all("a bitmap");
    sandbox.refuses(1, "--force --copy-out a b c", "size of a member");
    sandbox.refuses(1, "--copy-out=bitmap b c", "bitmap file");
    assert!(sandbox.read_all("a bitmap") == before);
}

#[test]
fn a_level_does_not_let_a_write_ignore_superblocks() {
    let (sandbox, _) = Sandbox::filled("-l5", "a b c");
    let before = sandbox.read_all("a b c");
    sandbox.refuses(4, "--scrub --repair -l5 a b c", "has a superblock");
    sandbox.refuses(
        1,
        "-C md -l5 -n3 -R --attribute=nonsense=1 a b c",
        "no attribute",
    );
    assert_has(
        &sandbox.exits(0, "--copy-out=copy -l5 a b c").err,
        "--level ignores",
    );
    assert!(sandbox.read_all("a b c") == before);
}

#[test]
fn of_two_arrays_neither_is_chosen_for_its_size() {
    let (sandbox, content) = Sandbox::filled("-l5 --name=data", "a b c");
    ["x", "y", "z"]
        .into_iter()
        .for_each(|name| sandbox.image(name, 4 * MIB));
    sandbox.create("swap", "-l1", "x y z");
    sandbox.ok("--stop swap");
    sandbox.refuses(1, "--copy-out=copy a b x y z", "--uuid or --name");
    sandbox.assert_holds("--name=data a b x y z", &content);
}

#[test]
fn a_repair_does_not_resync_away_what_could_mend_a_member() {
    let (sandbox, content) = Sandbox::filled("-l6 -c64 --data-offset=1M", "a b c d");
    sandbox.ok("-A md --update=resync --attribute=sync_action=frozen a b c d");
    sandbox.ok("--stop md");
    sandbox.patch("b", MIB, b"rot");
    let before = sandbox.read_all("a b c d");
    sandbox.refuses(4, "--scrub --repair a b c d", &sandbox.full("b"));
    assert!(sandbox.read_all("a b c d") == before);
    sandbox.assert_holds("--force a c d", &content);
    sandbox.ok("--scrub --repair --force a b c d");
    sandbox.ok("--scrub a b c d");
}
