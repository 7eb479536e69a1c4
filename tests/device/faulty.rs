use std::time::{Duration, Instant};

use raidkit::device::{Device, Fault, FaultyDevice, IoCounts, MemoryDevice};
use raidkit::layout::Layout;

use crate::contract::{self, read};

fn faulty() -> FaultyDevice {
    FaultyDevice::new(MemoryDevice::new(1 << 30))
}

/// Reads each sector in turn: `x` for a failure, `.` for a success.
fn reads(device: &FaultyDevice, sectors: impl IntoIterator<Item = u64>) -> String {
    outcomes(sectors, |offset| read(device, offset, 512).is_ok())
}

fn writes(device: &FaultyDevice, sectors: impl IntoIterator<Item = u64>) -> String {
    outcomes(sectors, |offset| device.write_at(&[1; 512], offset).is_ok())
}

fn outcomes(sectors: impl IntoIterator<Item = u64>, works: impl Fn(u64) -> bool) -> String {
    let mark = |sector| if works(sector * 512) { '.' } else { 'x' };
    sectors.into_iter().map(mark).collect()
}

#[test]
fn without_faults_it_is_its_inner_device() {
    let memory = MemoryDevice::new(100_001).named("m0");
    contract::check(&FaultyDevice::new(memory.clone()));
    contract::check_locks(|| FaultyDevice::new(memory.clone()));
}

#[test]
fn each_mode_strikes_by_its_period_and_leaves_its_mark() {
    // Reads and writes under the mode; then reads, writes and reads again once it is cleared.
    for (fault, expected) in [
        (Fault::ReadTransient, "..x..x ...... ...... ...... ......"),
        (Fault::WriteTransient, "...... ..x..x ...... ...... ......"),
        (Fault::ReadPersistent, "..x..x ...... ..x..x ...... ..x..x"),
        (Fault::WritePersistent, "...... ..x..x ...... ..x..x ......"),
        (Fault::ReadFixable, "..x..x ...... ..x..x ...... ......"),
        (Fault::WriteAll, "...... xxxxxx ...... ...... ......"),
    ] {
        let device = faulty();
        device.inject(fault, 3);
        let mut seen = vec![reads(&device, 10..16), writes(&device, 0..6)];
        device.clear_modes();
        seen.extend([reads(&device, 10..16), writes(&device, 0..6)]);
        writes(&device, 10..16);
        seen.push(reads(&device, 10..16));
        assert_eq!(seen.join(" "), expected, "{fault:?}");
    }
}

#[test]
fn without_a_period_a_mode_strikes_once() {
    let device = faulty();
    device.inject(Fault::ReadTransient, 1);
    device.inject(Fault::ReadTransient, 0);
    assert_eq!(reads(&device, 0..4), "x...");
}

#[test]
fn modes_run_side_by_side_and_outlive_clearing_the_ranges() {
    let device = faulty();
    device.inject(Fault::ReadTransient, 2);
    device.inject(Fault::ReadPersistent, 3);
    assert_eq!(reads(&device, 0..6), ".xxx.x");
    device.clear_ranges();
    assert_eq!(reads(&device, [2, 0]), ".x");
}

#[test]
fn a_layout_sets_and_clears_modes() {
    let device = faulty();
    let layout = Layout::READ_PERSISTENT.with_fault_period(2).unwrap();
    device.apply_layout(layout).unwrap();
    assert_eq!(reads(&device, 0..4), ".x.x");
    device.apply_layout(Layout::CLEAR_FAULTS).unwrap();
    assert_eq!(reads(&device, 0..6), ".x.x..");
    device.apply_layout(Layout::FLUSH_FAULTS).unwrap();
    assert_eq!(reads(&device, 0..4), "....");
    assert!(device.apply_layout(Layout::from_number(6)).is_err());
}

#[test]
fn only_so_many_lasting_faults_are_remembered() {
    let device = faulty();
    device.inject(Fault::ReadPersistent, 1);
    reads(&device, (0..4097).map(|index| 2 * index));
    device.clear_modes();
    assert_eq!(reads(&device, [2 * 4095, 2 * 4096]), "x.");
}

#[test]
fn ranges_fail_as_told() {
    let device = faulty();
    device.fail_reads(512..513);
    device.fail_reads_until_written(1024..2560);
    device.fail_writes(2559..2560);
    assert_eq!(reads(&device, 0..6), ".xxxx.");
    assert_eq!(writes(&device, [1, 2, 4]), "..x");
    device.write_zeroes(1536, 511, false).unwrap();
    assert_eq!(reads(&device, 0..6), ".x.xx.");
    device.write_zeroes(2047, 1, false).unwrap();
    assert!(device.write_zeroes(2048, 512, false).is_err());
    assert_eq!(reads(&device, 0..6), ".x..x.");
    device.clear_ranges();
    assert_eq!(read(&device, 2048, 512).unwrap(), [0; 512]);
}

#[test]
fn a_clone_kills_and_revives() {
    let (device, works) = (faulty(), |device: &FaultyDevice| {
        format!(
            "{}{} {}",
            reads(device, [0]),
            writes(device, [0]),
            device.flush().is_ok()
        )
    });
    let handle = device.clone();
    handle.kill();
    assert_eq!(works(&device), "xx false");
    handle.revive();
    handle.fail_flushes(true);
    assert_eq!(works(&device), ".. false");
    handle.fail_flushes(false);
    assert_eq!(works(&device), ".. true");
}

#[test]
fn requests_are_counted_and_delayed() {
    let device = faulty();
    device.set_delay(Duration::from_millis(1));
    device.fail_reads(0..1);
    let start = Instant::now();
    reads(&device, 0..3);
    writes(&device, 0..2);
    device.flush().unwrap();
    device.write_zeroes(0, 9, true).unwrap();
    device.discard(0, 9).unwrap();
    assert!(start.elapsed() >= Duration::from_millis(8));
    let counts = device.counts();
    assert_eq!((counts.reads, counts.bytes_read), (3, 1536));
    assert_eq!((counts.writes, counts.bytes_written), (2, 1024));
    assert_eq!([counts.flushes, counts.zeroings, counts.discards], [1; 3]);
    device.reset_counts();
    assert_eq!(device.counts(), IoCounts::default());
}
