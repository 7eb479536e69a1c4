//! Members that are NBD exports, and so arrays on arrays.

use std::process::Command;

use crate::sandbox::{MIB, Process, Sandbox, assert_has, eventually, nbd_write, pattern, signal};

fn read_start(sandbox: &Sandbox, socket: &str, len: usize) -> Vec<u8> {
    use raidkit::device::{Device, NbdDevice};
    let device =
        NbdDevice::connect(sandbox.path(socket), std::time::Duration::from_secs(60)).unwrap();
    let mut bytes = vec![0; len];
    device.read_at(&mut bytes, 0).unwrap();
    bytes
}

#[test]
fn a_stripe_of_mirrors_stops_and_starts_in_order() {
    let (sandbox, content) = (Sandbox::with("a b c d"), pattern(MIB));
    sandbox.create("/dev/md1", "-l1", "a b");
    sandbox.create("/dev/md2", "-l1", "c d");
    sandbox.create("/dev/md3", "-l0 -c64", "/dev/md1 /dev/md2");
    assert_eq!(nbd_write(&mut sandbox.connect("run/md3").0, &content), 0);
    assert_has(&sandbox.ok("--examine /dev/md1"), "raid0");
    sandbox.refuses(1, "--stop /dev/md1", "in use");
    sandbox.refuses(1, "-A other nbd+unix:///?socket=run/md1 run/md2", "in use");
    let lines = sandbox.ok("--detail --scan");
    let top_first: Vec<_> = lines.lines().rev().collect();
    for arrays in [String::new(), top_first.join("\n")] {
        sandbox.ok("--stop --scan");
        sandbox.write("default.conf", format!("DEVICE [a-d] /dev/md*\n{arrays}"));
        sandbox.ok("--assemble --scan");
        assert!(read_start(&sandbox, "run/md3", content.len()) == content);
    }
}

#[test]
fn a_server_that_hangs_or_dies_is_a_failed_member_and_nothing_is_lost() {
    for how in [libc::SIGSTOP, libc::SIGKILL] {
        let (sandbox, content) = (Sandbox::with("a b"), pattern(MIB));
        sandbox.ok("-B far -l linear -n1 -f --tcp=0 b");
        let far = sandbox.detail("far");
        let line = format!(
            "-C md -l1 -n2 --assume-clean nbd://{} a",
            far["tcp"].as_str().unwrap()
        );
        assert_eq!(
            Sandbox::finish(sandbox.command(&line).env("RAIDKIT_NBD_TIMEOUT", "5")).code,
            0
        );
        signal(far["pid"].as_i64().unwrap(), how);
        let errno = nbd_write(&mut sandbox.connect("md").0, &content);
        if how == libc::SIGSTOP {
            signal(far["pid"].as_i64().unwrap(), libc::SIGCONT);
        }
        assert_eq!(errno, 0);
        assert_has(&sandbox.members("md"), ":faulty a:active");
        sandbox.ok("--stop md");
        sandbox.assert_holds("a", &content);
    }
}

#[test]
#[ignore = "needs nbdkit and qemu-nbd"]
fn nbdkit_and_qemu_nbd_serve_members() {
    let (sandbox, content) = (Sandbox::with("a b c"), pattern(3 * MIB + 123));
    // The first refuses whatever is not in whole blocks of 4 KiB, or is over 64 KiB.
    let lines = [
        "nbdkit -f -U sa --filter=blocksize-policy file a blocksize-minimum=4096 blocksize-preferred=4096 \
         blocksize-maximum=65536 blocksize-error-policy=error".to_owned(),
        format!("qemu-nbd -t -e 4 -f raw -x disk -k {} b", sandbox.full("sb")),
    ];
    let _servers = lines.map(|line| {
        let words: Vec<_> = line.split(' ').collect();
        Process(
            Command::new(words[0])
                .args(&words[1..])
                .current_dir(sandbox.path(""))
                .spawn()
                .unwrap(),
        )
    });
    eventually("both listen", || {
        sandbox.path("sa").exists() && sandbox.path("sb").exists()
    });
    sandbox.refuses(
        1,
        "--examine nbd+unix:///other?socket=sb",
        "no export of that name",
    );
    sandbox.ok("-C md -l5 -n3 sa nbd+unix:///disk?socket=sb c");
    assert_eq!(nbd_write(&mut sandbox.connect("md").0, &content), 0);
    let timeout = std::time::Duration::from_secs(60);
    let served = raidkit::device::NbdDevice::connect(sandbox.path("md"), timeout).unwrap();
    assert_eq!(raidkit::device::Device::block_size(&served), 4096);
    drop(served);
    sandbox.ok("--wait md");
    sandbox.ok("md --fail c");
    assert!(read_start(&sandbox, "md", content.len()) == content);
    sandbox.ok("--stop md");
    sandbox.assert_holds("a b", &content);
    sandbox.assert_holds("sa nbd+unix:///disk?socket=sb", &content);
}
