//! How the time grows with the members' size and number.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use raidkit::array::Array;
use raidkit::device::FileDevice;
use raidkit::layout::Level;
use raidkit::rescue::{Infer, Scan, Verdict};

use crate::kit::content::{FileSystem, blank_file};
use crate::kit::image::{KIB, MIB};
use crate::kit::members::{Geometry, Member};
use crate::pool;

const LARGE_MEMBER: u64 = 4_000_000_000_000;
const LARGE_OFFSET: u64 = 129 * MIB;
const CHUNK: u64 = 512 * KIB;
/// What each member holds where their number is varied.
const SHARE: u64 = 32 * MIB;

fn seconds_to_find(paths: &[PathBuf]) -> f64 {
    let began = Instant::now();
    let survey = Scan::new().paths(paths).disks().unwrap();
    let inference = Infer::new(survey.volumes()).run().unwrap();
    assert_eq!(inference.verdict, Verdict::Found, "{inference:?}");
    let names = inference.candidates[0]
        .members
        .iter()
        .flatten()
        .map(raidkit::device::Device::name);
    assert!(names.map(PathBuf::from).eq(paths.iter().cloned()));
    began.elapsed().as_secs_f64()
}

/// Writes all but the holes of a file to an array.
fn copy_sparse(path: &Path, array: &Array) {
    let (file, mut end, mut buffer) = (File::open(path).unwrap(), 0, vec![0; MIB as usize]);
    // SAFETY: lseek touches no memory.
    let seek =
        |from, what| u64::try_from(unsafe { libc::lseek(file.as_raw_fd(), from as i64, what) });
    while let Ok(start) = seek(end, libc::SEEK_DATA) {
        end = seek(start, libc::SEEK_HOLE).unwrap().min(start + MIB);
        let part = &mut buffer[..(end - start) as usize];
        file.read_exact_at(part, start).unwrap();
        array.write(part, start).unwrap();
    }
}

fn large(kind: FileSystem, seed: u64) -> f64 {
    // Few file systems but tmpfs take a file of 40 TB.
    let volume = tempfile::NamedTempFile::new_in("/dev/shm").unwrap();
    let folder = tempfile::tempdir().unwrap();
    let paths: Vec<_> = (0..12)
        .map(|slot| folder.path().join(format!("slot{slot}")))
        .collect();
    paths.iter().for_each(|path| blank_file(path, LARGE_MEMBER));
    let plan = Array::build(Level::Raid6)
        .chunk(CHUNK)
        .data_offset(LARGE_OFFSET);
    let members = paths.iter().map(|path| FileDevice::open(path).unwrap());
    let array = plan.members(members).assume_clean(true).start().unwrap();
    kind.make_holding(volume.path(), array.size(), 100 * MIB, seed);
    copy_sparse(volume.path(), &array);
    array.stop().unwrap();
    drop(array);
    seconds_to_find(&paths)
}

fn save(folder: &Path, level: Level, members: usize, missing: usize, seed: u64) -> Vec<PathBuf> {
    let size = (members - level.parity_count()) as u64 * SHARE;
    let volume = pool::kept(&format!("cost-{size}-{seed}"), || {
        FileSystem::Ext4.make(size, 90, seed)
    });
    let all = Member::all(
        Geometry::new(level, members, 64 * KIB, MIB),
        &Arc::new(volume),
    );
    let save = |member: &Member| {
        let path = folder.join(format!("{members}-{}", member.name));
        member.image().save(&path);
        path
    };
    all[missing..].iter().map(save).collect()
}

pub fn run(seed: u64) {
    println!("\n| array | 4 members | 16 members | ratio |\n|---|--:|--:|--:|");
    for (name, missing) in [("RAID5", 0), ("RAID5, degraded", 1)] {
        let folder = tempfile::tempdir().unwrap();
        let piles =
            [4, 16].map(|members| save(folder.path(), Level::Raid5, members, missing, seed));
        let rounds = [(); 3].map(|()| piles.each_ref().map(|it| seconds_to_find(it)));
        let [few, many] =
            [0, 1].map(|pile| rounds.iter().map(|it| it[pile]).fold(f64::MAX, f64::min));
        println!("| {name} | {few:.2} s | {many:.2} s | {:.1} |", many / few);
    }
    println!("\n| RAID6 of twelve sparse 4 TB members | time |\n|---|--:|");
    for (kind, name) in &pool::FILE_SYSTEMS[..2] {
        println!(
            "| {name} with 100 MiB of files | {:.1} s |",
            large(*kind, seed)
        );
    }
}
