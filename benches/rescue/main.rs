//! `raidkit --copy-out` against `cp` of as many bytes, and `--verify` against reading every member.
//!
//! The contenders take turns on the same files, and a cell is the median of the rounds' ratios.
//! A turn is the better of two runs. Memory that has lain idle is slow to use again in a virtual
//! machine, so a first run depends on how much of it the contender before has left warm.
//! `RAIDKIT_BENCH_DIR` chooses the file system, and an argument picks the arrays whose name has it.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use raidkit::array::Array;
use raidkit::device::FileDevice;
use raidkit::layout::Level;
use rand::prelude::*;

const RAIDKIT: &str = env!("CARGO_BIN_EXE_raidkit");
const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const SIZE: u64 = 384 * MIB;
const ROUNDS: usize = 3;

/// The name, the level, the members, how many members' worth is data, and the chunk.
const ARRAYS: [(&str, Level, u64, u64, u64); 5] = [
    ("RAID1 of 2", Level::Raid1, 2, 1, 0),
    ("RAID5 of 4, 64 KiB", Level::Raid5, 4, 3, 64 * KIB),
    ("RAID6 of 6, 512 KiB", Level::Raid6, 6, 4, 512 * KIB),
    ("RAID6 of 8, 4 KiB", Level::Raid6, 8, 6, 4 * KIB),
    ("RAID10 of 4, 512 KiB", Level::Raid10, 4, 2, 512 * KIB),
];

fn make(folder: &Path, level: Level, count: u64, member: u64, chunk: u64) -> (Array, Vec<PathBuf>) {
    let paths: Vec<_> = (0..count)
        .map(|slot| folder.join(format!("d{slot}")))
        .collect();
    let create = |path| FileDevice::create(path, member + MIB).unwrap();
    let mut plan = Array::create(level).members(paths.iter().map(create));
    plan = plan.data_offset(MIB).assume_clean(true).bitmap(None);
    if chunk > 0 {
        plan = plan.chunk(chunk);
    }
    (plan.start().unwrap(), paths)
}

fn evict(path: &Path) {
    let file = File::open(path).unwrap();
    file.sync_all().unwrap();
    // SAFETY: it takes no pointers, and the descriptor is open.
    unsafe { libc::posix_fadvise(file.as_raw_fd(), 0, 0, libc::POSIX_FADV_DONTNEED) };
}

/// The seconds that `script` takes in `folder`, with `inputs` in the page cache or out of it.
fn time(folder: &Path, script: &str, inputs: &[PathBuf], is_cold: bool) -> f64 {
    let _ = fs::remove_file(folder.join("copy"));
    // Else the next contender would pay for freeing its blocks.
    File::open(folder).unwrap().sync_all().unwrap();
    for input in inputs {
        if is_cold {
            evict(input);
        } else {
            std::io::copy(&mut File::open(input).unwrap(), &mut std::io::sink()).unwrap();
        }
    }
    let mut shell = Command::new("sh");
    shell.args(["-ec", script, RAIDKIT]).current_dir(folder);
    let began = Instant::now();
    assert!(shell.stdout(Stdio::null()).status().unwrap().success());
    began.elapsed().as_secs_f64()
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn row(folder: &Path, name: &str, members: &[PathBuf], is_cold: bool) {
    let plain = [folder.join("plain")];
    let contenders = [
        ("\"$0\" -q --copy-out=copy d?", members),
        ("cp --reflink=never plain copy", &plain),
        ("cp --reflink=never plain copy; sync copy", &plain),
        ("\"$0\" -q --copy-out=- --verify d?", members),
        ("\"$0\" -q --copy-out=copy --verify d?", members),
        ("cat d?", members),
    ];
    let turn = |(script, inputs)| {
        let run = || time(folder, script, inputs, is_cold);
        run().min(run())
    };
    let round = |_| contenders.map(turn);
    let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
    let ratio =
        |ours: usize, peer: usize| median(rounds.iter().map(|it| it[peer] / it[ours]).collect());
    let speed = SIZE as f64 / 1e9 / median(rounds.iter().map(|it| it[0]).collect());
    println!(
        "| {name} | {} | {speed:.2} | {:.2} | {:.2} | {:.2} | {:.2} |",
        if is_cold { "disk" } else { "cache" },
        ratio(0, 2),
        ratio(0, 1),
        ratio(3, 5),
        ratio(4, 5),
    );
}

fn main() {
    let filter = std::env::args().skip(1).find(|word| !word.starts_with('-'));
    let parent =
        std::env::var_os("RAIDKIT_BENCH_DIR").unwrap_or(env!("CARGO_TARGET_TMPDIR").into());
    let mut content = vec![0; SIZE as usize];
    StdRng::seed_from_u64(1).fill_bytes(&mut content);
    println!(
        "| array | read from | copy, GB/s | copy / `cp` and `sync` | copy / `cp` | verify to \
         /dev/null / `cat` | verify to a file / `cat` |\n|---|---|--:|--:|--:|--:|--:|"
    );
    for (name, level, count, data, chunk) in ARRAYS {
        if filter.as_ref().is_none_or(|filter| name.contains(filter)) {
            let folder = tempfile::tempdir_in(&parent).unwrap();
            let (array, members) = make(folder.path(), level, count, SIZE / data, chunk);
            array.write(&content, 0).unwrap();
            array.stop().unwrap();
            fs::write(folder.path().join("plain"), &content).unwrap();
            row(folder.path(), name, &members, true);
            row(folder.path(), name, &members, false);
        }
    }

    let folder = tempfile::tempdir_in(&parent).unwrap();
    let (array, _) = make(folder.path(), Level::Raid6, 6, 1 << 40, 512 * KIB);
    for part in 0..64 {
        array.write(&content[..MIB as usize], part << 36).unwrap();
    }
    array.stop().unwrap();
    let seconds = time(folder.path(), "\"$0\" -q --copy-out=copy d?", &[], false);
    println!("\nA sparse RAID6 of 4 TiB that holds 64 MiB is copied in {seconds:.2} s.");
}
