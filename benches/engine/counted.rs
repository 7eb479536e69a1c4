//! What does not depend on the machine's speed: bytes read, waits, and memory.

use std::time::Duration;

use raidkit::array::{Array, Counter};
use raidkit::device::{FaultyDevice, FileDevice, MemoryDevice};
use raidkit::layout::Level;

use crate::rig::{Buffer, KIB, MIB, Medium, PAGE, Rig, random_pages, unthrottled, write_pages};
use crate::timing::{median, print_table, timed};

pub fn run() {
    let rows = [
        "pre-read by a sequential 4 KiB stream",
        "full-stripe write on members of 1 ms",
        "memory, members of 1 GiB",
        "memory, members of 10 TiB",
        "memory of a reshape, members of 24 MiB",
        "memory of a reshape, members of 240 MiB",
    ];
    let column = |chunk: u64| {
        let mut cells = vec![prereads(chunk), slow_members(chunk)];
        let bytes = [
            memory(chunk, 1 << 30),
            memory(chunk, 10 << 40),
            reshape(chunk, 24 * MIB),
            reshape(chunk, 240 * MIB),
        ];
        cells.extend(bytes.map(|bytes| format!("{:.1} MiB", bytes as f64 / MIB as f64)));
        (format!("{} KiB", chunk / KIB), cells)
    };
    print_table("RAID6 6+2", &rows, &[64 * KIB, 512 * KIB].map(column));
}

/// How far `work` raises the process's resident memory at its peak.
pub fn peak_growth(work: impl FnOnce()) -> u64 {
    let kib = |field: &str| -> u64 {
        let status = std::fs::read_to_string("/proc/self/status").unwrap();
        let line = status
            .lines()
            .find_map(|line| line.strip_prefix(field))
            .unwrap();
        line.trim().trim_end_matches(" kB").parse().unwrap()
    };
    // SAFETY: it only returns free memory to the system, so that reusing it counts too.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
    // Resets the peak.
    std::fs::write("/proc/self/clear_refs", "5").unwrap();
    let before = kib("VmRSS:");
    work();
    kib("VmHWM:").saturating_sub(before) * KIB
}

fn sequential_pages(bytes: u64) -> Vec<u64> {
    (0..bytes).step_by(PAGE).collect()
}

fn prereads(chunk: u64) -> String {
    let rig = Rig::new(Medium::Tmpfs, 8, 32 * MIB);
    let array = rig.create(Level::Raid6, 8).chunk(chunk).start().unwrap();
    write_pages(&array, &[1; PAGE], &sequential_pages(190 * MIB));
    let share =
        array.counter(Counter::PrereadBytes) as f64 / array.counter(Counter::WrittenBytes) as f64;
    format!("{:.2}%", share * 100.0)
}

fn slow_members(chunk: u64) -> String {
    let disks: Vec<_> = (0..8)
        .map(|_| FaultyDevice::new(MemoryDevice::new(64 * MIB)))
        .collect();
    let array = Array::create(Level::Raid6)
        .members(disks.clone())
        .chunk(chunk)
        .assume_clean(true)
        .start()
        .unwrap();
    disks
        .iter()
        .for_each(|disk| disk.set_delay(Duration::from_millis(1)));
    let mut stripe = Buffer::new(6 * chunk);
    let seconds = median((0..51).map(|_| timed(|| array.write(stripe.get(), 0).unwrap())));
    format!("{:.1} ms", seconds * 1e3)
}

/// Sparse files.
fn sparse(count: usize, size: u64) -> (tempfile::TempDir, Vec<FileDevice>) {
    let folder = tempfile::TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let create =
        |member| FileDevice::create(folder.path().join(format!("d{member}")), size).unwrap();
    let files = (0..count).map(create).collect();
    (folder, files)
}

fn memory(chunk: u64, size: u64) -> u64 {
    let ((_folder, files), sequential) = (sparse(8, size), sequential_pages(32 * MIB));
    peak_growth(|| {
        let array = Array::create(Level::Raid6)
            .members(files)
            .chunk(chunk)
            .assume_clean(true)
            .start()
            .unwrap();
        write_pages(&array, &[1; PAGE], &sequential);
        write_pages(&array, &[1; PAGE], &random_pages(1, array.size(), 300));
    })
}

fn reshape(chunk: u64, size: u64) -> u64 {
    let rig = Rig::new(Medium::Tmpfs, 9, size);
    let array = rig
        .create(Level::Raid6, 8)
        .chunk(chunk)
        .spare(rig.device(8))
        .runtime(unthrottled())
        .start()
        .unwrap();
    peak_growth(|| {
        array.grow().raid_disks(9).start().unwrap();
        array.wait().unwrap();
    })
}
