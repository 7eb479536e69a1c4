//! Real threads: overlapping writes beside rebuilds, logs and reshapes, and I/O that overlaps.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;
use std::time::Duration;

use raidkit::array::*;
use raidkit::device::MemoryDevice;
use raidkit::layout::{Layout, Level};
use rand::prelude::*;

use crate::rig::*;

/// Only a deadlock takes this long.
const FOREVER: Duration = Duration::from_secs(120);
const WRITERS: u8 = 4;
const SECTOR: usize = 512;

/// Ends the process if `work` hangs, as a stuck thread cannot be joined.
fn without_deadlock(work: impl FnOnce()) {
    let (done, finished) = channel::<()>();
    let name = thread::current().name().unwrap_or_default().to_owned();
    thread::spawn(move || {
        if finished.recv_timeout(FOREVER) == Err(RecvTimeoutError::Timeout) {
            io::Write::write_all(&mut io::stderr(), format!("{name}: deadlock\n").as_bytes())
                .unwrap();
            std::process::abort();
        }
    });
    work();
    drop(done);
}

fn threaded(level: Level, members: usize, guard: Guard) -> Rig {
    let mut rig = Rig::guarded(level, members, guard);
    rig.write_zeroes(0, rig.size(), false).unwrap();
    let runtime = Runtime::new().attribute("safe_mode_delay", "0.001");
    rig.restart_with(|assemble| assemble.runtime(runtime.attribute("sync_speed_max", "10000")));
    if guard == Guard::WriteBack {
        rig.set_journal_mode(JournalMode::WriteBack).unwrap();
    }
    rig
}

/// One writer. All of them fight over the first half, where each sector is filled with one byte.
/// The second half is dealt out sector by sector, so each knows what its own must hold.
fn write_until(
    array: &Array,
    size: usize,
    writer: u8,
    stop: &AtomicBool,
    requests: &AtomicU64,
) -> Vec<(usize, u8)> {
    let (mut rng, half) = (SmallRng::seed_from_u64(writer.into()), size / SECTOR / 2);
    let mut own: Vec<_> = (half + usize::from(writer)..2 * half)
        .step_by(WRITERS.into())
        .map(|at| (at * SECTOR, 0))
        .collect();
    while !stop.load(SeqCst) {
        let sectors = *[1, 8, 40, 200].choose(&mut rng).unwrap();
        let offset = (rng.random_range(0..half - sectors) * SECTOR) as u64;
        let (own_offset, own_byte) = own.choose_mut(&mut rng).unwrap();
        match rng.random_range(0..20) {
            0..6 => array
                .write(&vec![rng.random(); sectors * SECTOR], offset)
                .unwrap(),
            6 => array
                .write_fua(&vec![rng.random(); sectors * SECTOR], offset)
                .unwrap(),
            7 => array
                .write_zeroes(offset, (sectors * SECTOR) as u64, true)
                .unwrap(),
            8 => array.flush().unwrap(),
            9..15 => {
                *own_byte = rng.random();
                array
                    .write(&[*own_byte; SECTOR], *own_offset as u64)
                    .unwrap();
            }
            _ => {
                let found = read(array, *own_offset as u64, SECTOR as u64).unwrap();
                assert!(found == [*own_byte; SECTOR], "sector at {own_offset}");
            }
        }
        requests.fetch_add(1, SeqCst);
    }
    own
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

/// Runs `manage` beside the writers, and then checks the data and all redundancy.
fn under_load(mut rig: Rig, manage: impl FnOnce(&Rig)) {
    without_deadlock(|| {
        let (stop, requests, size) = (AtomicBool::new(false), AtomicU64::new(0), rig.model.len());
        let owned: Vec<_> = thread::scope(|scope| {
            let (array, stop, requests) = (&rig.array, &stop, &requests);
            let writers: Vec<_> = (0..WRITERS)
                .map(|n| scope.spawn(move || write_until(array, size, n, stop, requests)))
                .collect();
            let stopper = SetOnDrop(stop);
            while requests.load(SeqCst) < 100 && !writers.iter().any(|writer| writer.is_finished())
            {
                thread::yield_now();
            }
            manage(&rig);
            drop(stopper);
            writers
                .into_iter()
                .flat_map(|writer| writer.join().unwrap())
                .collect()
        });
        rig.model = read(&rig, 0, size as u64).unwrap();
        for (index, sector) in rig.model.chunks(SECTOR).enumerate() {
            assert!(sector == [sector[0]; SECTOR], "sector {index} is torn");
        }
        for (offset, byte) in owned {
            assert_eq!(rig.model[offset], byte, "sector at {offset}");
        }
        rig.verify_all();
        assert_eq!(rig.now().degraded, 0);
    });
}

fn rebuild_and_replace(rig: &Rig) {
    rig.pull(1);
    rig.add(rig.disks[1].device()).unwrap();
    rig.wait().unwrap();
    rig.disks[0].kill();
    rig.fail(rig.id(0)).unwrap();
    rig.add(Disk::new().device()).unwrap();
    rig.wait().unwrap();
    let spare = rig.add(Disk::new().device()).unwrap();
    rig.replace(rig.id(1), Some(spare)).unwrap();
    assert_eq!(rig.scrub(SyncAction::Check), 0);
}

#[test]
fn overlapping_writes_during_rebuilds() {
    for (level, members) in REDUNDANT {
        for guard in [Guard::Resync, Guard::Bitmap] {
            println!("{level} {guard:?}");
            under_load(threaded(level, members, guard), rebuild_and_replace);
        }
    }
}

#[test]
fn overlapping_writes_with_each_log() {
    for guard in [Guard::WriteThrough, Guard::WriteBack, Guard::Ppl] {
        println!("{guard:?}");
        under_load(threaded(Level::Raid5, 4, guard), rebuild_and_replace);
    }
}

#[test]
fn overlapping_writes_with_write_behind() {
    let rig = threaded(Level::Raid1, 3, Guard::Resync);
    rig.add_bitmap(
        &BitmapOptions::internal()
            .chunk(BITMAP_CHUNK)
            .write_behind(8),
    )
    .unwrap();
    rig.set_write_mostly(rig.id(2), true).unwrap();
    under_load(rig, rebuild_and_replace);
}

#[test]
fn overlapping_writes_while_blocks_and_members_go_bad() {
    for (level, members) in [(Level::Raid6, 5), (Level::Raid1, 3)] {
        under_load(threaded(level, members, Guard::Bitmap), |rig| {
            for offset in (0..COMPONENT).step_by(5 * PAGE as usize) {
                rig.disks[2].fail_reads_until_written(rig.page_of(2, offset));
            }
            rig.disks[0].kill();
            rig.add(Disk::new().device()).unwrap();
            assert_eq!(rig.scrub(SyncAction::Repair), 0);
        });
    }
}

#[test]
fn overlapping_writes_during_reshapes() {
    under_load(threaded(Level::Raid5, 3, Guard::Bitmap), |rig| {
        let size = rig.size();
        rig.add(Disk::new().device()).unwrap();
        rig.grow().raid_disks(4).start().unwrap();
        rig.wait().unwrap();
        rig.add(Disk::new().device()).unwrap();
        let backup = || Disk::new().device();
        rig.grow()
            .level(Level::Raid6)
            .backup_device(backup())
            .start()
            .unwrap();
        rig.wait().unwrap();
        rig.set_size(Some(size)).unwrap();
        let grow = rig
            .grow()
            .raid_disks(4)
            .chunk(2 * CHUNK)
            .layout(Layout::PARITY_FIRST);
        grow.backup_device(backup()).start().unwrap();
        rig.fail(rig.id(0)).unwrap();
        rig.wait().unwrap();
    });
}

#[test]
fn policies_and_settings_change_under_load() {
    under_load(threaded(Level::Raid5, 4, Guard::Resync), |rig| {
        for round in 0..3 {
            rig.add_bitmap(&BitmapOptions::internal().chunk(BITMAP_CHUNK))
                .unwrap();
            rig.set("stripe_cache_size", 17 + round * 100);
            rig.remove_bitmap().unwrap();
            rig.set_policy(Policy::Ppl).unwrap();
            rig.set("suspend_hi", 512);
            rig.set("suspend_hi", 0);
            rig.set_policy(Policy::Resync).unwrap();
            let journal = rig.add_journal(Disk::new().device()).unwrap();
            rig.set_journal_mode(JournalMode::WriteBack).unwrap();
            rig.start_sync(SyncAction::Check).unwrap();
            rig.attributes().unwrap();
            rig.cancel_sync().unwrap();
            rig.set_policy(Policy::Resync).unwrap();
            rig.remove(journal).unwrap();
        }
    });
}

#[test]
fn suspension_holds_writes_until_it_is_lifted_or_the_array_stops() {
    without_deadlock(|| {
        let rig = threaded(Level::Raid5, 3, Guard::Resync);
        rig.set("suspend_lo", 8);
        for (byte, is_stopped) in [(1, false), (2, true)] {
            rig.set("suspend_hi", 16);
            thread::scope(|scope| {
                let held = scope.spawn(|| rig.write(&[byte; 100], 2 * PAGE - 1));
                (0..50).for_each(|_| rig.write_fua(&[9; PAGE as usize], 0).unwrap());
                assert!(!held.is_finished());
                assert_eq!(read(&rig, 2 * PAGE, 1).unwrap(), [byte - 1]);
                if is_stopped {
                    rig.stop().unwrap();
                    assert_refused(held.join().unwrap(), ErrorKind::Stopped, "stopped");
                } else {
                    rig.set("suspend_hi", 0);
                    held.join().unwrap().unwrap();
                }
            });
        }
    });
}

#[test]
fn the_writes_of_one_stripe_are_in_flight_together() {
    #[derive(Default)]
    struct Room {
        present: usize,
        has_been_full: bool,
    }
    let room = Arc::new((Mutex::new(Room::default()), Condvar::new()));
    let members = (0..8).map(|_| {
        let room = Arc::clone(&room);
        // Each write lingers, as on a slow disk, until all eight have met.
        Hooked(MemoryDevice::new(DISK), move |is_write| {
            let mut state = room.0.lock().unwrap();
            state.present += usize::from(is_write);
            state.has_been_full |= state.present == 8;
            room.1.notify_all();
            let patience = Duration::from_millis(5);
            let (mut state, _) = room
                .1
                .wait_timeout_while(state, patience, |s| !s.has_been_full)
                .unwrap();
            state.present -= usize::from(is_write);
        })
    });
    let create = Array::create(Level::Raid6)
        .members(members)
        .chunk(CHUNK)
        .assume_clean(true);
    let array = create
        .runtime(Runtime::new().attribute("safe_mode_delay", "0"))
        .start()
        .unwrap();
    let stripe = vec![1; 6 * CHUNK as usize];
    array.write(&stripe, 0).unwrap();
    room.0.lock().unwrap().has_been_full = false;
    assert!((0..500).any(|_| {
        array.write(&stripe, 0).unwrap();
        room.0.lock().unwrap().has_been_full
    }));
}

#[test]
fn one_journal_flush_serves_many_writers() {
    const WRITERS: u64 = 16;
    let is_held = Arc::new(AtomicBool::new(false));
    let held = Arc::clone(&is_held);
    let journal = Hooked(MemoryDevice::new(64 << 20), move |is_write: bool| {
        while !is_write && held.load(SeqCst) {
            thread::sleep(Duration::from_millis(1));
        }
    });
    let runtime = Runtime::new()
        .attribute("safe_mode_delay", "0")
        .attribute("plug_delay", "0");
    let array = plan(Level::Raid5, &disks(4))
        .journal(journal)
        .runtime(runtime)
        .start()
        .unwrap();
    array.write_fua(&[1; PAGE as usize], 0).unwrap();
    let [records, flushes] = [Counter::LogRecords, Counter::LogFlushes].map(|c| array.counter(c));
    without_deadlock(|| {
        is_held.store(true, SeqCst);
        thread::scope(|scope| {
            for writer in 0..WRITERS {
                let array = &array;
                scope.spawn(move || {
                    array
                        .write(&[2; PAGE as usize], writer * 3 * CHUNK)
                        .unwrap()
                });
            }
            while array.counter(Counter::LogRecords) < records + WRITERS {
                thread::sleep(Duration::from_millis(1));
            }
            is_held.store(false, SeqCst);
        });
    });
    let flushes = array.counter(Counter::LogFlushes) - flushes;
    assert!((1..=4).contains(&flushes), "{flushes} flushes");
}
