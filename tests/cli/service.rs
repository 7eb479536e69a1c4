//! The process that serves an array: its sockets, its signals and its death.

use std::ffi::OsStr;
use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;

use raidkit::device::FileDevice;

use crate::sandbox::{MIB, Sandbox, assert_has, eventually, nbd_write, negotiate};

fn control_files(sandbox: &Sandbox) -> Vec<PathBuf> {
    let entries = fs::read_dir(sandbox.path("run/.control")).unwrap();
    entries.map(|entry| entry.unwrap().path()).collect()
}

fn control_socket(sandbox: &Sandbox) -> PathBuf {
    let mut files = control_files(sandbox).into_iter();
    files
        .find(|path| path.extension().unwrap() == "sock")
        .unwrap()
}

#[test]
fn sockets_are_private_and_go_with_the_array() {
    let sandbox = Sandbox::with("a b");
    sandbox.create("md", "-l1", "a b");
    for path in [
        sandbox.path("md"),
        sandbox.path("run/.control"),
        control_socket(&sandbox),
    ] {
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o077, 0, "{path:?}");
    }
    assert_eq!(sandbox.detail("md")["tcp"], serde_json::Value::Null);
    sandbox.ok("--stop md");
    assert!(!sandbox.path("md").exists() && control_files(&sandbox).is_empty());
    fs::set_permissions(
        sandbox.path("run/.control"),
        fs::Permissions::from_mode(0o777),
    )
    .unwrap();
    sandbox.refuses(1, "-A md a b", "not private");
}

#[test]
fn sigterm_stops_cleanly_with_a_client_connected() {
    let (sandbox, _) = Sandbox::filled("-l5", "a b c");
    let server =
        sandbox.spawn("-A md --foreground --pid-file=pid --attribute safe_mode_delay=0 a b c");
    eventually("it listens", || sandbox.path("pid").exists());
    let (mut client, _) = sandbox.connect("md");
    assert_eq!(nbd_write(&mut client, b"not flushed"), 0);
    assert_eq!(sandbox.text("pid"), format!("{}\n", server.0.id()));
    assert_eq!(server.terminate(), Some(0));
    assert!(!sandbox.path("md").exists() && !sandbox.path("pid").exists());
    sandbox.assert_holds("b c", b"not flushed");
}

#[test]
fn after_kill_9_the_next_assembly_clears_the_sockets() {
    let sandbox = Sandbox::with("a b");
    sandbox.create("md", "-l1", "a b");
    sandbox.crash("md");
    sandbox.refuses(1, "--detail md", "its process died");
    assert_eq!(sandbox.ok("--detail --scan"), "");
    sandbox.ok("-A md a b");
    assert_eq!(sandbox.connect("md").1, 3 * MIB);
}

#[test]
fn the_socket_of_another_program_is_left_alone() {
    let sandbox = Sandbox::with("a b");
    let _other = UnixListener::bind(sandbox.path("md")).unwrap();
    sandbox.refuses(1, "-C md -l1 -n2 a b", "in use by another program");
    assert!(UnixStream::connect(sandbox.path("md")).is_ok());
}

#[test]
fn of_two_that_start_at_one_path_one_wins() {
    let sandbox = Sandbox::with("a b");
    let rivals =
        ["a", "b"].map(|image| sandbox.spawn(&format!("-C md -q -l1 -n2 {image} missing")));
    let codes = rivals.map(|mut rival| rival.0.wait().unwrap().code().unwrap());
    assert_eq!(codes[0] + codes[1], 1);
    assert_eq!(
        sandbox.members("md"),
        ["a:active", "b:active"][codes[0] as usize]
    );
}

#[test]
fn paths_may_be_deep_or_not_utf8() {
    let (sandbox, odd) = (Sandbox::with("a b"), OsStr::from_bytes(b"caf\xe9"));
    let deep = format!("{}/md", ["folder"; 20].join("/"));
    sandbox.create(&deep, "-l1 --auto", "a missing");
    fs::rename(sandbox.path("b"), sandbox.path("").join(odd)).unwrap();
    for operation in ["--add", "--fail", "--remove"] {
        let mut command = sandbox.command(&format!("{} {operation}", sandbox.full(&deep)));
        assert_eq!(Sandbox::finish(command.arg(odd)).code, 0, "{operation}");
    }
    sandbox.ok(&format!("--stop ./folder/../{deep}"));
}

#[test]
fn tcp_is_on_loopback() {
    let sandbox = Sandbox::with("a b");
    sandbox.create("md", "-l1 --tcp=0", "a b");
    let address = sandbox.detail("md")["tcp"].as_str().unwrap().to_owned();
    assert!(address.starts_with("127.0.0.1:"), "{address}");
    assert_eq!(
        negotiate(&mut TcpStream::connect(address).unwrap()),
        3 * MIB
    );
}

#[test]
fn bad_control_messages_and_stalled_ones_do_no_harm() {
    let sandbox = Sandbox::with("a b");
    sandbox.create("md", "-l1", "a b");
    let connect = || UnixStream::connect(control_socket(&sandbox)).unwrap();
    let mut stalled = connect();
    stalled.write_all(b"{\"Set\":").unwrap();
    for request in [&b"nonsense\n"[..], b"{\"Fail\":-1}\n", &vec![b' '; 1 << 20]] {
        let (mut stream, mut reply) = (connect(), String::new());
        stream.write_all(request).unwrap();
        stream.read_to_string(&mut reply).unwrap();
        assert_has(&reply, "bad request");
    }
    sandbox.ok("--stop md");
}

#[test]
fn stop_frees_a_client_that_is_suspended() {
    let sandbox = Sandbox::with("a b");
    sandbox.create("md", "-l1", "a b");
    sandbox.ok("--set md suspend_hi=100");
    let (mut client, _) = sandbox.connect("md");
    let request = [
        &[0x25, 0x60, 0x95, 0x13, 0, 0, 0, 1][..],
        &[0; 16],
        &[0, 0, 0, 1],
        b"x",
    ];
    client.write_all(&request.concat()).unwrap();
    sandbox.ok("--stop --force md");
}

#[test]
fn direct_goes_for_members_that_are_added_later_too() {
    let sandbox = Sandbox::with("a b");
    if FileDevice::options()
        .direct(true)
        .open(sandbox.path("a"))
        .is_err()
    {
        return sandbox.refuses(1, "-C md -l1 -n2 --direct a missing", &sandbox.full("a"));
    }
    sandbox.create("md", "-l1 --direct", "a missing");
    sandbox.ok("md --add b");
    let process = PathBuf::from(format!("/proc/{}", sandbox.detail("md")["pid"]));
    let direct_file = |entry: fs::DirEntry| {
        let info = fs::read_to_string(process.join("fdinfo").join(entry.file_name())).ok()?;
        let flags = info
            .lines()
            .find_map(|line| line.strip_prefix("flags:\t"))?;
        fs::read_link(entry.path())
            .ok()
            .filter(|_| i32::from_str_radix(flags, 8).unwrap() & libc::O_DIRECT != 0)
    };
    let direct: Vec<_> = fs::read_dir(process.join("fd"))
        .unwrap()
        .flatten()
        .filter_map(direct_file)
        .collect();
    assert!(
        direct.contains(&sandbox.path("a")) && direct.contains(&sandbox.path("b")),
        "{direct:?}"
    );
}
