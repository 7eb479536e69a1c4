//! A served RAID6 against `nbdkit file`, both on tmpfs, as fio's nbd engine sees them.
//!
//! `cargo bench --bench served [WORD...]` runs the workloads whose names have one of the words, or
//! all of them, in two minutes. It needs fio, nbdkit and 1 GiB in `/dev/shm`.

use std::fs::File;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::Value;

const MEMBERS: u64 = 8;
const MEMBER_MIB: u64 = 64;
const SIZE: u64 = (MEMBERS - 2) * (MEMBER_MIB << 20);
const ROUNDS: usize = 9;

struct Workload {
    name: &'static str,
    pattern: &'static str,
    kib: u32,
}

const WORKLOADS: [Workload; 5] = [
    Workload {
        name: "sequential reads",
        pattern: "read",
        kib: 1024,
    },
    Workload {
        name: "random reads",
        pattern: "randread",
        kib: 64,
    },
    Workload {
        name: "random reads",
        pattern: "randread",
        kib: 4,
    },
    Workload {
        name: "full-stripe writes",
        pattern: "write",
        kib: 384,
    },
    Workload {
        name: "random writes",
        pattern: "randwrite",
        kib: 4,
    },
];

/// A process that serves [`SIZE`] bytes at a socket.
struct Server {
    process: Child,
    uri: String,
}

impl Server {
    /// `command` is to listen at `socket` in `folder`, and then write `socket.pid`.
    fn start(command: &mut Command, folder: &Path, socket: &str) -> Self {
        let process = command.current_dir(folder).stdin(Stdio::null()).spawn();
        let process = process.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let socket = folder.join(socket);
        let mut server = Self {
            process,
            uri: format!("nbd+unix:///?socket={}", socket.display()),
        };
        let began = Instant::now();
        while !socket.with_extension("pid").exists() {
            assert!(
                server.process.try_wait().unwrap().is_none()
                    && began.elapsed() < Duration::from_secs(30),
                "{command:?} does not listen"
            );
            sleep(Duration::from_millis(20));
        }
        // Holes would be quicker to read, and slower to write, than data.
        server.fio("write", 384, &[]);
        server
    }

    fn raidkit(folder: &Path) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_raidkit"));
        command.env("RAIDKIT_RUN_DIR", folder.join("run"));
        command.env("RAIDKIT_CONFIG", folder.join("no.conf"));
        command.args([
            "--create",
            "./md",
            "--level=6",
            "--chunk=64",
            "--bitmap=none",
            "--assume-clean",
        ]);
        command.args(["--foreground", "--pid-file=md.pid", "--quiet"]);
        command.args([
            format!("--raid-devices={MEMBERS}"),
            format!("--size={MEMBER_MIB}M"),
        ]);
        for member in (0..MEMBERS).map(|number| folder.join(format!("member{number}"))) {
            make_file(&member, (MEMBER_MIB + 4) << 20);
            command.arg(member);
        }
        Self::start(&mut command, folder, "md")
    }

    fn nbdkit(folder: &Path) -> Self {
        make_file(&folder.join("image"), SIZE);
        let mut command = Command::new("nbdkit");
        command.args([
            "--foreground",
            "--unix=plain",
            "--pidfile=plain.pid",
            "file",
            "image",
        ]);
        Self::start(&mut command, folder, "plain")
    }

    /// MB/s.
    fn fio(&self, pattern: &str, kib: u32, more: &[&str]) -> f64 {
        let output = Command::new("fio")
            .args([
                "--name=served",
                "--ioengine=nbd",
                "--iodepth=16",
                "--output-format=json",
            ])
            .args([format!("--uri={}", self.uri), format!("--size={SIZE}")])
            .args([format!("--rw={pattern}"), format!("--bs={kib}k")])
            .args(more)
            .output()
            .expect("fio is needed");
        let text = String::from_utf8_lossy(&output.stdout);
        assert!(
            output.status.success(),
            "{text}{}",
            String::from_utf8_lossy(&output.stderr)
        );
        // The engine greets before the report.
        let report: Value = serde_json::from_str(&text[text.find('{').unwrap()..]).unwrap();
        let direction = pattern.trim_start_matches("rand");
        report["jobs"][0][direction]["bw_bytes"].as_f64().unwrap() / 1e6
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

fn make_file(path: &Path, size: u64) {
    File::create(path).unwrap().set_len(size).unwrap();
}

/// The lowest, the median and the highest.
fn spread(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    [0, values.len() / 2, values.len() - 1].map(|index| values[index])
}

fn main() {
    let words: Vec<_> = std::env::args()
        .skip(1)
        .filter(|word| !word.starts_with('-'))
        .collect();
    let folder = tempfile::tempdir_in("/dev/shm").unwrap();
    let servers = [
        Server::raidkit(folder.path()),
        Server::nbdkit(folder.path()),
    ];
    println!(
        "RAID6 6+2, 64 KiB chunks, no bitmap, depth 16; medians of {ROUNDS} interleaved rounds\n"
    );
    println!("| workload | raidkit MB/s | nbdkit MB/s | share | range |");
    println!("|---|--:|--:|--:|--:|");
    for Workload { name, pattern, kib } in WORKLOADS {
        let name = format!("{name}, {kib} KiB");
        if !words.is_empty() && !words.iter().any(|word| name.contains(word)) {
            continue;
        }
        let mut rounds = [[0.0; 2]; ROUNDS];
        for (round, speeds) in rounds.iter_mut().enumerate() {
            for turn in [round % 2, 1 - round % 2] {
                speeds[turn] = servers[turn].fio(pattern, kib, &["--time_based", "--runtime=1"]);
            }
        }
        let [ours, theirs] =
            [0, 1].map(|server| spread(rounds.iter().map(|speeds| speeds[server]))[1]);
        let [low, share, high] = spread(rounds.iter().map(|[ours, theirs]| 100.0 * ours / theirs));
        println!("| {name} | {ours:.0} | {theirs:.0} | {share:.0}% | {low:.0}-{high:.0}% |");
    }
}
