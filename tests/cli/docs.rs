//! The shell blocks of the README and the docs, run as they are written.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::sandbox::{MIB, Sandbox};

/// A block with one of these builds or measures the project. `tests/compat` runs those for C, and
/// `.ci/blocks` those for cargo.
const BUILD_TOOLS: [&str; 6] = ["cargo", "make", "cc", "scripts/", ".ci/", "tests/"];
const UNDER_LINUX: &str = "<!-- tested under Linux -->\n";
/// It needs disks of its own, and `tests/rescue` runs it.
const TESTED_ELSEWHERE: &str = "rescue.md";

#[derive(PartialEq)]
enum Kind {
    Plain,
    Build,
    UnderLinux,
}

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn pages() -> Vec<PathBuf> {
    let docs = fs::read_dir(root().join("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let docs = docs.filter(|path| {
        path.extension().is_some_and(|it| it == "md") && !path.ends_with(TESTED_ELSEWHERE)
    });
    docs.chain([root().join("README.md")]).collect()
}

/// The page's blocks of one kind, as one script.
fn script(page: &Path, wanted: Kind) -> String {
    let text = fs::read_to_string(page).unwrap();
    let parts: Vec<_> = text.split("```sh\n").collect();
    let blocks = parts.windows(2).filter_map(|pair| {
        let block = pair[1].split("```").next().unwrap();
        let mut commands = block
            .lines()
            .filter_map(|line| line.split(' ').find(|word| !word.contains('=')));
        let is_tool = |word: &str| {
            BUILD_TOOLS
                .iter()
                .any(|tool| word == *tool || (tool.ends_with('/') && word.starts_with(tool)))
        };
        let kind = match () {
            () if pair[0].ends_with(UNDER_LINUX) => Kind::UnderLinux,
            () if commands.any(is_tool) => Kind::Build,
            () => Kind::Plain,
        };
        (kind == wanted).then_some(block)
    });
    blocks.collect()
}

#[track_caller]
fn assert_succeeds(command: &mut Command, what: &Path) -> String {
    let outcome = Sandbox::finish(command);
    assert_eq!(
        outcome.code,
        0,
        "{}\n{}{}",
        what.display(),
        outcome.out,
        outcome.err
    );
    outcome.out
}

#[test]
fn blocks_that_build_are_valid_shell_and_hide_no_use_of_the_command() {
    for page in pages() {
        let script = script(&page, Kind::Build);
        assert_succeeds(Command::new("bash").args(["-n", "-c", &script]), &page);
        assert!(
            !script.lines().any(|line| line.starts_with("raidkit ")),
            "{}: give the build commands a block of their own",
            page.display()
        );
    }
}

#[test]
#[ignore = "needs FUSE, namespaces, e2fsprogs and libnbd"]
fn each_page_runs_from_top_to_bottom() {
    let program = Path::new(env!("CARGO_BIN_EXE_raidkit"));
    let path = format!("{}:/usr/bin:/bin", program.parent().unwrap().display());
    for page in pages() {
        let script = script(&page, Kind::Plain);
        if script.is_empty() {
            continue;
        }
        // What a page on rescue may take for granted: the disks of a NAS, with a file system.
        let sandbox = Sandbox::with("nas/0.img nas/1.img nas/2.img");
        let mut mkfs = Command::new("/sbin/mkfs.ext4");
        assert_succeeds(mkfs.args(["-q", &sandbox.full("nas/content"), "4M"]), &page);
        sandbox.create("nas/md", "-l5", "nas/0.img nas/1.img nas/2.img");
        sandbox.ok("--stop nas/md");
        sandbox.ok("--copy-in=nas/content nas/0.img nas/1.img nas/2.img");

        // No mount or process outlives these namespaces.
        let mut shell = Command::new("timeout");
        shell.args(
            "-s KILL 300 unshare -r --mount --pid --fork --kill-child --mount-proc bash -exc"
                .split(' '),
        );
        shell
            .arg(script)
            .current_dir(sandbox.path(""))
            .env("PATH", &path)
            .env("HOME", sandbox.path(""));
        shell.envs(
            sandbox
                .command("")
                .get_envs()
                .map(|(name, value)| (name, value.unwrap())),
        );
        assert_succeeds(&mut shell, &page);
    }
}

#[test]
#[ignore = "boots Linux"]
fn the_kernels_client_mounts_an_array() {
    let (sandbox, page) = (Sandbox::with(""), root().join("docs/command.md"));
    ["a", "b"]
        .into_iter()
        .for_each(|name| sandbox.image(name, 12 * MIB));
    assert_succeeds(
        Command::new("/sbin/mkfs.ext4").args(["-q", &sandbox.full("content"), "8M"]),
        &page,
    );
    sandbox.create("md", "-l1", "a b");
    sandbox.ok("--stop md");
    sandbox.ok("--copy-in=content a b");
    let block = script(&page, Kind::UnderLinux);
    assert!(block.contains("nbd-client"));
    // The machine has the module loaded already, and a client of its own that knows only TCP.
    sandbox.write(
        "script",
        format!(
        "export LD_LIBRARY_PATH=/in; modprobe() {{ :; }}; alias nbd-client=/in/nbd-client; cd /tmp
        /in/raidkit --assemble ./md0 /dev/vda /dev/vdb\n{block}/in/raidkit --stop ./md0\n"),
    );

    let libraries = assert_succeeds(Command::new("ldd").arg("/sbin/nbd-client"), &page);
    let libraries = libraries
        .split_whitespace()
        .filter(|word| word.starts_with('/'));
    let mut linux = Command::new(root().join("scripts/linux-md"));
    for file in libraries.chain(["/sbin/nbd-client", env!("CARGO_BIN_EXE_raidkit")]) {
        linux.args(["--put", file]);
    }
    assert_succeeds(
        linux
            .args(["script", "a", "b"])
            .current_dir(sandbox.path("")),
        &page,
    );
    sandbox.ok("--copy-out=copy a b");
    const MOUNT_COUNT: usize = 1024 + 0x34;
    assert_eq!(sandbox.read("copy")[MOUNT_COUNT], 1);
}
