//! A folder in which the command sees nothing of the host: no device, configuration or mail.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::FromRawFd;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::ptr::null_mut;
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

pub const MIB: u64 = 1 << 20;
/// Holds a sync near its start for as long as a test lasts.
pub const SLOWLY: &str = "--attribute=sync_speed_max=1";

pub struct Sandbox(TempDir);

#[derive(Debug)]
pub struct Outcome {
    pub code: i32,
    pub out: String,
    pub err: String,
}

/// Bytes with a period of 251, so that a block in the wrong place shows.
pub fn pattern(len: u64) -> Vec<u8> {
    (0..len).map(|at| (at % 251) as u8).collect()
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < Duration::from_secs(60), "never: {what}");
        sleep(Duration::from_millis(20));
    }
}

pub fn signal(pid: i64, signal: i32) {
    assert!(pid > 1);
    // SAFETY: it takes no pointers, and the process is one that this test started.
    unsafe { libc::kill(pid as i32, signal) };
}

/// The two ends of a new terminal: the user's, and the program's.
pub fn terminal() -> (File, File) {
    let (mut user, mut program) = (0, 0);
    // SAFETY: the null arguments are optional, and on success both descriptors are ours.
    unsafe {
        assert_eq!(
            libc::openpty(&mut user, &mut program, null_mut(), null_mut(), null_mut()),
            0
        );
        (File::from_raw_fd(user), File::from_raw_fd(program))
    }
}

/// A process in the foreground, which does not outlive its test.
pub struct Process(pub Child);

impl Process {
    pub fn terminate(mut self) -> Option<i32> {
        signal(self.0.id().into(), libc::SIGTERM);
        self.0.wait().unwrap().code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

impl Sandbox {
    /// With empty images of 4 MiB under these names.
    pub fn with(images: &str) -> Self {
        let sandbox = Self(TempDir::new().unwrap());
        sandbox.write("partitions", "major minor  #blocks  name\n\n");
        images
            .split_whitespace()
            .for_each(|name| sandbox.image(name, 4 * MIB));
        sandbox
    }

    /// With a stopped array over all `images`, full of the bytes that are returned.
    pub fn filled(options: &str, images: &str) -> (Self, Vec<u8>) {
        let sandbox = Self::with(images);
        sandbox.create("md", options, images);
        let content = pattern(sandbox.detail("md")["size"].as_u64().unwrap());
        sandbox.ok("--stop md");
        sandbox.write("content", &content);
        sandbox.ok(&format!("--copy-in=content {images}"));
        (sandbox, content)
    }

    pub fn create(&self, array: &str, options: &str, images: &str) {
        let count = images.split(' ').count();
        self.ok(&format!(
            "--create {array} {options} -n{count} --assume-clean {images}"
        ));
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().canonicalize().unwrap().join(name)
    }

    pub fn full(&self, name: &str) -> String {
        self.path(name).display().to_string()
    }

    /// Makes the image, or changes its size.
    pub fn image(&self, name: &str, size: u64) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        let file = File::options()
            .create(true)
            .append(true)
            .open(self.path(name));
        file.unwrap().set_len(size).unwrap();
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn patch(&self, name: &str, offset: u64, bytes: &[u8]) {
        let file = File::options().write(true).open(self.path(name)).unwrap();
        file.write_all_at(bytes, offset).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn read_all(&self, names: &str) -> Vec<Vec<u8>> {
        names.split(' ').map(|name| self.read(name)).collect()
    }

    /// Empty if there is no such file.
    pub fn text(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    /// Written by another process, as one that is open here could not be run.
    pub fn script(&self, name: &str, body: &str) {
        let mut writer = Command::new("sh");
        writer.args([
            "-c",
            r#"printf '#!/bin/sh\n%s\n' "$2" > "$1""#,
            "sh",
            &self.full(name),
            body,
        ]);
        assert!(writer.status().unwrap().success());
        fs::set_permissions(self.path(name), fs::Permissions::from_mode(0o755)).unwrap();
    }

    /// The command, with the words of `line` as its arguments.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_raidkit"));
        command
            .args(line.split_whitespace())
            .current_dir(self.path(""))
            .stdin(Stdio::null());
        for (variable, name) in [
            ("RAIDKIT_RUN_DIR", "run"),
            ("RAIDKIT_CONFIG", "default.conf"),
            ("RAIDKIT_PARTITIONS", "partitions"),
            ("RAIDKIT_DEV_DIR", "dev"),
            ("RAIDKIT_SENDMAIL", "sendmail"),
            ("RAIDKIT_SYSLOG", "syslog"),
        ] {
            command.env(variable, self.path(name));
        }
        command
    }

    pub fn finish(command: &mut Command) -> Outcome {
        let output = command.output().unwrap();
        let [out, err] = [output.stdout, output.stderr]
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        Outcome {
            code: output.status.code().unwrap_or(-1),
            out,
            err,
        }
    }

    #[track_caller]
    pub fn exits(&self, code: i32, line: &str) -> Outcome {
        let outcome = Self::finish(&mut self.command(line));
        assert_eq!(
            outcome.code, code,
            "raidkit {line}\n{}{}",
            outcome.out, outcome.err
        );
        outcome
    }

    /// Standard output.
    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        self.exits(0, line).out
    }

    #[track_caller]
    pub fn refuses(&self, code: i32, line: &str, reason: &str) {
        assert_has(&self.exits(code, line).err, reason);
    }

    pub fn spawn(&self, line: &str) -> Process {
        Process(self.command(line).spawn().unwrap())
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    #[track_caller]
    pub fn detail(&self, array: &str) -> Value {
        self.json(&format!("--detail {array}"))[0].take()
    }

    /// Each member's file name and state, such as `a:active b:spare`.
    #[track_caller]
    pub fn members(&self, array: &str) -> String {
        let detail = self.detail(array);
        let describe = |member: &Value| {
            let name = member["path"].as_str().unwrap().rsplit('/').next().unwrap();
            format!("{name}:{}", member["state"].as_str().unwrap())
        };
        let mut members: Vec<_> = detail["members"]
            .as_array()
            .unwrap()
            .iter()
            .map(describe)
            .collect();
        members.sort();
        members.join(" ")
    }

    #[track_caller]
    pub fn assert_holds(&self, members: &str, content: &[u8]) {
        self.ok(&format!("--copy-out=copy {members}"));
        assert!(
            self.read("copy").starts_with(content),
            "{members} hold something else"
        );
    }

    /// Kills an array's process, and waits until it has gone.
    pub fn crash(&self, array: &str) {
        let detail = self.detail(array);
        signal(detail["pid"].as_i64().unwrap(), libc::SIGKILL);
        let members = detail["members"].as_array().unwrap();
        let is_released = |member: &Value| {
            let file = File::open(member["path"].as_str().unwrap()).unwrap();
            // Not left to the close: a child of another test may hold a copy for a moment.
            file.try_lock().is_ok() && file.unlock().is_ok()
        };
        eventually("the process ends", || {
            members.iter().all(is_released) && UnixStream::connect(self.path(array)).is_err()
        });
    }

    /// An NBD client that has finished its handshake, and the size that it was told.
    pub fn connect(&self, socket: &str) -> (UnixStream, u64) {
        let mut stream = UnixStream::connect(self.path(socket)).unwrap();
        let size = negotiate(&mut stream);
        (stream, size)
    }
}

/// Asks for the default export in the oldest way, and returns its size.
pub fn negotiate(stream: &mut (impl Read + Write)) -> u64 {
    let (mut greeting, mut export) = ([0; 18], [0; 10]);
    stream.read_exact(&mut greeting).unwrap();
    stream
        .write_all(b"\0\0\0\x03IHAVEOPT\0\0\0\x01\0\0\0\0")
        .unwrap();
    stream.read_exact(&mut export).unwrap();
    u64::from_be_bytes(export[..8].try_into().unwrap())
}

/// Writes at the start of the export, with no flush. Returns the server's error number.
pub fn nbd_write(stream: &mut UnixStream, bytes: &[u8]) -> u32 {
    let length = (bytes.len() as u32).to_be_bytes();
    let request = [
        &[0x25, 0x60, 0x95, 0x13, 0, 0, 0, 1][..],
        &[0; 16],
        &length,
        bytes,
    ];
    let mut reply = [0; 16];
    stream.write_all(&request.concat()).unwrap();
    stream.read_exact(&mut reply).unwrap();
    u32::from_be_bytes(reply[4..8].try_into().unwrap())
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        if let Ok(pid) = self.text("monitor.pid").trim().parse() {
            signal(pid, libc::SIGTERM);
        }
        let _ = self.command("--stop --scan --force").output();
    }
}
