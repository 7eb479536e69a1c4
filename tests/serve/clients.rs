//! Real NBD clients against the command.

use std::process::Command;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use crate::sandbox::{MIB, Sandbox, assert_has, eventually, pattern};

const URI: &str = "nbd+unix:///?socket=md";

/// Runs a program in the sandbox; it must succeed.
#[track_caller]
pub fn tool(sandbox: &Sandbox, line: &str) -> String {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    let path = std::env::var("PATH").unwrap() + ":/usr/sbin:/sbin";
    command
        .args(words)
        .current_dir(sandbox.path(""))
        .env("PATH", path);
    let outcome = Sandbox::finish(&mut command);
    assert_eq!(outcome.code, 0, "{line}\n{}{}", outcome.out, outcome.err);
    outcome.out
}

/// A running RAID6 full of one pattern, and a file `source` of other bytes, with holes.
fn served(options: &str) -> (Sandbox, Vec<u8>) {
    let (sandbox, old) = Sandbox::filled("-l6 -c64", "a b c d e");
    let mut content = pattern(old.len() as u64 + 7).split_off(7);
    content[100_000..3_000_000].fill(0);
    sandbox.write("source", &content);
    sandbox.ok(&format!("--assemble md {options} a b c d e"));
    (sandbox, content)
}

fn assert_stored(sandbox: &Sandbox, content: &[u8]) {
    assert!(sandbox.read("back") == content);
    sandbox.ok("--stop md");
    sandbox.ok("--scrub a b c d e");
    sandbox.assert_holds("a c e", content);
}

#[test]
#[ignore = "needs qemu-img"]
fn qemu_img_copies_in_and_out() {
    let (sandbox, content) = served("");
    tool(
        &sandbox,
        &format!("qemu-img convert -n -W -t writethrough -f raw -O raw source {URI}"),
    );
    tool(
        &sandbox,
        &format!("qemu-img compare -f raw -F raw source {URI}"),
    );
    tool(
        &sandbox,
        &format!("qemu-img convert -f raw -O raw {URI} back"),
    );
    assert_stored(&sandbox, &content);
}

#[test]
#[ignore = "needs nbdcopy"]
fn nbdcopy_copies_in_and_out_on_several_connections() {
    let (sandbox, content) = served("--tcp=0");
    let info = tool(&sandbox, &format!("nbdinfo {URI}"));
    assert_has(&info, "newstyle-fixed");
    for ability in ["flush", "fua", "multi_conn", "trim", "zero"] {
        assert_has(&info, &format!("can_{ability}: true"));
    }
    let address = sandbox.detail("md")["tcp"].as_str().unwrap().to_owned();
    tool(
        &sandbox,
        &format!("nbdcopy --connections=4 --threads=4 --flush source {URI}"),
    );
    tool(&sandbox, &format!("nbdcopy nbd://{address} back"));
    assert_stored(&sandbox, &content);
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
#[ignore = "needs fio"]
fn fio_verifies_while_two_members_fail_and_are_rebuilt() {
    let (sandbox, content) = Sandbox::filled("-l6 -c64", "a b c d e f");
    ["g", "h"]
        .into_iter()
        .for_each(|name| sandbox.image(name, 4 * MIB));
    // Slow enough for the rebuild to meet many writes.
    sandbox.ok("--assemble md --attribute=sync_speed_max=1000 a b c d e f");
    let untouched = content.len() / 4;
    let fio = |seed: u32| {
        let job = format!(
            "fio --name=verify --ioengine=nbd --uri={URI} --rw=randwrite --bsrange=512-256k \
             --iodepth=16 --offset={untouched} --size={} --randseed={seed} --verify=crc32c \
             --verify_fatal=1 --verify_state_save=0 --verify_backlog=64 --loops=4",
            content.len() - untouched,
        );
        tool(&sandbox, &job)
    };
    let rebuilt = AtomicBool::new(false);
    thread::scope(|scope| {
        let _guard = SetOnDrop(&rebuilt);
        scope.spawn(|| {
            for seed in (1..).take_while(|_| !rebuilt.load(Relaxed)) {
                fio(seed);
            }
        });
        for member in ["b", "e"] {
            let before = sandbox.read("a");
            eventually("fio writes", || {
                sandbox.read("a")[MIB as usize..] != before[MIB as usize..]
            });
            sandbox.ok(&format!("md --fail {member} --remove {member}"));
        }
        sandbox.ok("md --add g h");
        sandbox.ok("--wait md");
    });
    assert_eq!(
        sandbox.members("md"),
        "a:active c:active d:active f:active g:active h:active"
    );
    tool(&sandbox, &format!("nbdcopy {URI} back"));
    sandbox.ok("--stop md");
    sandbox.ok("--scrub a c d f g h");
    let back = sandbox.read("back");
    assert!(back[..untouched] == content[..untouched] && back != content);
    sandbox.assert_holds("d f g h", &back);
}

#[test]
#[ignore = "needs libnbd and qemu-img"]
fn block_status_tells_the_holes_and_hides_no_data() {
    use std::process::Command;

    for level in ["0", "1", "5", "10"] {
        let sandbox = Sandbox::with("a b c d");
        sandbox.create("md", &format!("-l{level} -c64"), "a b c d");
        let run = |line: &str| {
            let words: Vec<_> = line.split(' ').collect();
            let outcome = Sandbox::finish(
                Command::new(words[0])
                    .args(&words[1..])
                    .current_dir(sandbox.path("")),
            );
            assert_eq!(outcome.code, 0, "{line}: {}", outcome.err);
            outcome.out
        };
        // It is not flushed, so a parity level has it only in its cache.
        let (mut client, size) = sandbox.connect("md");
        assert_eq!(crate::sandbox::nbd_write(&mut client, &[7; 70_000]), 0);
        let map = run("nbdinfo --map --json nbd+unix:///?socket=md");
        let map: Vec<serde_json::Value> = serde_json::from_str(&map).unwrap();
        let (first, last) = (&map[0], map.last().unwrap());
        assert!(
            first["type"] == 0 && first["length"].as_u64() >= Some(70_000),
            "{map:?}"
        );
        assert!(
            last["type"] == 3 && last["length"].as_u64() > Some(size / 2),
            "{map:?}"
        );
        let mut expected = vec![7; 70_000];
        expected.resize(size as usize, 0);
        run("nbdcopy nbd+unix:///?socket=md one");
        run("qemu-img convert -f raw nbd+unix:///?socket=md two");
        assert!(sandbox.read("one") == expected && sandbox.read("two") == expected);
    }
}
