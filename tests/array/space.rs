//! Members that are sparse, on a file system that fills up.

use std::collections::HashSet;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use raidkit::array::*;
use raidkit::device::{Device, MemoryDevice};
use raidkit::layout::Level;
use rand::prelude::*;

use crate::rig::*;

/// The pages that a file system has left.
#[derive(Clone)]
struct FileSystem {
    free: Arc<AtomicU64>,
    flushes_fail: Arc<AtomicBool>,
}

struct SparseFile {
    bytes: MemoryDevice,
    pages: Mutex<HashSet<u64>>,
    on: FileSystem,
}

impl FileSystem {
    fn new() -> Self {
        Self {
            free: Arc::new(AtomicU64::new(u64::MAX)),
            flushes_fail: Arc::default(),
        }
    }

    fn leave(&self, pages: u64) {
        self.free.store(pages, SeqCst);
    }

    fn file(&self) -> Disk {
        Disk::wrapped(|bytes| SparseFile {
            bytes,
            pages: Mutex::default(),
            on: self.clone(),
        })
    }
}

impl Device for SparseFile {
    fn size(&self) -> io::Result<u64> {
        self.bytes.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.bytes.read_at(buf, offset)
    }

    /// As a real one does, it writes up to the first page that it cannot get.
    fn write_at(&self, mut buf: &[u8], mut offset: u64) -> io::Result<()> {
        let mut pages = self.pages.lock().unwrap();
        while !buf.is_empty() {
            if !pages.contains(&(offset / PAGE)) {
                let take = |free: u64| free.checked_sub(1);
                let taken = self.on.free.fetch_update(SeqCst, SeqCst, take);
                taken.map_err(|_| io::Error::from_raw_os_error(libc::ENOSPC))?;
                pages.insert(offset / PAGE);
            }
            let (page, rest) = buf.split_at(buf.len().min((PAGE - offset % PAGE) as usize));
            self.bytes.write_at(page, offset)?;
            (buf, offset) = (rest, offset + page.len() as u64);
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        match self.on.flushes_fail.load(SeqCst) {
            true => Err(io::Error::from_raw_os_error(libc::EDQUOT)),
            false => Ok(()),
        }
    }

    fn name(&self) -> String {
        self.bytes.name()
    }
}

/// An array with data in every third chunk, and holes between.
fn sparse_rig(
    system: &FileSystem,
    (level, members, guard): (Level, usize, Guard),
    metadata: Metadata,
) -> Rig {
    let mut disks: Vec<_> = (0..members).map(|_| system.file()).collect();
    let create = plan(level, &disks).metadata(metadata);
    let create = guard.add_to(create, &mut disks, || system.file());
    let mut rig = Rig::blank(create, disks);
    if guard == Guard::WriteBack {
        rig.set_journal_mode(JournalMode::WriteBack).unwrap();
    }
    for offset in (0..rig.size() / 2).step_by(3 * CHUNK as usize) {
        rig.put(offset, CHUNK);
    }
    rig.idle();
    rig
}

#[track_caller]
fn assert_is_lack_of_space(error: &Error) {
    let kind = error.io_error().map(io::Error::kind);
    assert_eq!(kind, Some(io::ErrorKind::StorageFull), "{error}");
    assert_eq!(error.remedy(), Some(Remedy::FreeSpace));
}

#[track_caller]
fn assert_nobody_is_blamed(array: &Array, degraded: usize) {
    let status = array.status().unwrap();
    assert_eq!(status.degraded, degraded);
    for member in status.members {
        assert!(member.state != MemberState::Faulty && member.bad_blocks.is_empty());
    }
}

/// Each sector must hold what it did, or what was written to it by a request that failed.
#[track_caller]
fn assert_old_or_tried(array: &Array, model: &[u8], tried: &[(usize, Vec<u8>)]) {
    let found = read(array, 0, model.len() as u64).unwrap();
    for (at, (found, old)) in found.chunks(512).zip(model.chunks(512)).enumerate() {
        let was_tried = tried.iter().any(|(start, bytes)| {
            let from = (at * 512).checked_sub(*start);
            from.and_then(|from| bytes.get(from..from + 512)) == Some(found)
        });
        assert!(found == old || was_tried, "sector {at}");
    }
}

/// Writes until some writes have failed, and returns those.
fn fill(rig: &mut Rig) -> Vec<(usize, Vec<u8>)> {
    let mut tried = Vec::new();
    while tried.len() < 4 {
        let range = rig.random_range();
        let range = range.start / 512 * 512..range.end.next_multiple_of(512);
        let mut bytes = vec![0; range.len()];
        rig.rng.fill_bytes(&mut bytes);
        let written = rig.write(&bytes, range.start as u64);
        match written.and_then(|()| rig.flush()) {
            Ok(()) => rig.model[range].copy_from_slice(&bytes),
            Err(error) => {
                assert_is_lack_of_space(&error);
                tried.push((range.start, bytes));
            }
        }
    }
    tried
}

const SHAPES: [(Level, usize, Guard); 10] = [
    (Level::Raid0, 2, Guard::Resync),
    (Level::Raid1, 2, Guard::Resync),
    (Level::Raid10, 4, Guard::Bitmap),
    (Level::Raid4, 3, Guard::Resync),
    (Level::Raid5, 4, Guard::Resync),
    (Level::Raid5, 4, Guard::Ppl),
    (Level::Raid5, 4, Guard::WriteThrough),
    (Level::Raid6, 5, Guard::Resync),
    (Level::Raid6, 5, Guard::Bitmap),
    (Level::Raid6, 5, Guard::WriteBack),
];

/// Runs `case` on arrays that have just run out of space, with and without a member missing.
fn on_full_arrays(case: impl Fn(&FileSystem, Rig, usize, &[(usize, Vec<u8>)])) {
    for seed in seeds(80) {
        let shape = SHAPES[seed as usize % SHAPES.len()];
        let is_old = matches!(shape.2, Guard::Resync) && seed % 3 == 0;
        let metadata = if is_old {
            Metadata::V0_90
        } else {
            Metadata::V1_2
        };
        let system = FileSystem::new();
        let mut rig = sparse_rig(&system, shape, metadata);
        rig.rng = SmallRng::seed_from_u64(seed);
        let lost = usize::from(shape.0 != Level::Raid0 && seed / 10 % 2 == 1);
        if lost == 1 {
            rig.pull(1);
            rig.disks.remove(1);
        }
        system.leave(if seed < 20 {
            0
        } else {
            rig.rng.random_range(0..24)
        });
        let tried = fill(&mut rig);
        assert_old_or_tried(&rig, &rig.model, &tried);
        assert_nobody_is_blamed(&rig, lost);
        case(&system, rig, lost, &tried);
    }
}

#[test]
fn a_full_array_fails_requests_and_no_member_and_goes_on_with_room() {
    on_full_arrays(|system, mut rig, lost, tried| {
        rig.idle();
        system.leave(u64::MAX);
        rig.flush().unwrap();
        rig.restart();
        assert_old_or_tried(&rig, &rig.model, tried);
        assert_nobody_is_blamed(&rig, lost);
        rig.model = read(&rig, 0, rig.size()).unwrap();
        if rig.now().level != Level::Raid0 {
            rig.verify_all();
        }
    });
}

#[test]
fn an_array_that_is_stopped_while_full_keeps_what_it_stored() {
    on_full_arrays(|system, rig, lost, tried| {
        if let Err(error) = rig.stop() {
            assert_is_lack_of_space(&error);
        }
        let array = assembly(&rig.disks).read_only(true).start().unwrap();
        assert_old_or_tried(&array, &rig.model, tried);
        drop(array);
        system.leave(u64::MAX);
        let array = assembly(&rig.disks).start().unwrap();
        array.wait().unwrap();
        assert_old_or_tried(&array, &rig.model, tried);
        assert_nobody_is_blamed(&array, lost);
    });
}

#[test]
fn a_rebuild_waits_for_room_and_holds_up_no_write() {
    for (level, members) in REDUNDANT {
        let (mut rig, system) = (Rig::new(level, members), FileSystem::new());
        rig.pull(0);
        rig.disks[0] = system.file();
        rig.add_spare(rig.disks[0].device()).unwrap();
        system.leave(40);
        assert_is_lack_of_space(&rig.wait().unwrap_err());
        assert!(rig.now().sync_error.unwrap().contains("waits for space"));
        rig.put(rig.size() - PAGE, PAGE);
        rig.flush().unwrap();
        assert_nobody_is_blamed(&rig, 1);

        system.leave(u64::MAX);
        (0..20).for_each(|_| rig.tick(1000));
        assert_nobody_is_blamed(&rig, 0);
        assert_eq!(rig.now().sync_error, None);
        rig.verify_all();
    }
}

#[test]
fn a_background_sync_goes_on_by_itself() {
    let system = FileSystem::new();
    let disks = [Disk::new(), system.file()];
    disks[0].corrupt(0..DISK, 1);
    system.leave(20);
    let create = plan(Level::Raid1, &disks).assume_clean(false);
    let array = create.runtime(Runtime::new()).start().unwrap();
    assert!(!array.wait_timeout(Duration::from_millis(100)).unwrap());
    system.leave(u64::MAX);
    array.wait().unwrap();
    assert_nobody_is_blamed(&array, 0);
}

#[test]
fn a_reshape_waits_for_room_wherever_it_runs_out() {
    for seed in seeds(40) {
        let system = FileSystem::new();
        // 0.90 overwrites the data in place, 1.0 moves it up, and 1.2 moves it down.
        let metadata = [Metadata::V0_90, Metadata::V1_0, Metadata::V1_2][seed as usize % 3];
        let mut rig = sparse_rig(&system, (Level::Raid5, 4, Guard::Resync), metadata);
        let backup = Disk::new();
        rig.disks.push(system.file());
        rig.add_spare(rig.disks[4].device()).unwrap();
        let grow = rig.grow().backup_device(backup.device());
        match seed / 3 % 2 {
            0 => grow.chunk(CHUNK / 2).start().unwrap(),
            _ => grow.raid_disks(5).start().unwrap(),
        }
        system.leave(seed * 9);
        assert_is_lack_of_space(&rig.wait().unwrap_err());
        rig.verify();
        let tried = fill(&mut rig);

        let copies = rig.snapshot();
        let after_cut = assembly(&copies).backup_device(backup.snapshot().device());
        assert_old_or_tried(&after_cut.start().unwrap(), &rig.model, &tried);

        system.leave(u64::MAX);
        rig.wait().unwrap();
        assert_old_or_tried(&rig, &rig.model, &tried);
        assert_nobody_is_blamed(&rig, 0);
        assert_eq!(rig.scrub(SyncAction::Check), 0);
    }
}

#[test]
fn a_flush_without_space_ends_the_array_as_a_power_cut_would() {
    let system = FileSystem::new();
    let mut rig = sparse_rig(&system, (Level::Raid5, 4, Guard::Resync), Metadata::V1_2);
    rig.put(0, PAGE);
    system.flushes_fail.store(true, SeqCst);
    assert_eq!(rig.flush().unwrap_err().remedy(), Some(Remedy::FreeSpace));
    assert_refused(rig.write(&[1], 0), ErrorKind::ArrayFailed, "assemble");
    assert!(rig.stop().is_err());

    system.flushes_fail.store(false, SeqCst);
    rig.array = assembly(&rig.disks).start().unwrap();
    assert_nobody_is_blamed(&rig, 0);
    rig.verify_all();
}

#[test]
fn a_copy_that_waits_for_space_counts_as_none() {
    let system = FileSystem::new();
    let mut rig = Rig::new(Level::Raid1, 2);
    rig.put(0, PAGE);
    rig.flush().unwrap();
    // After a crash the copies may differ, so the write cannot be taken back.
    let mut copies = rig.snapshot();
    copies[1] = system.file();
    let up_to_the_hole = rig.disks[1].bytes(0..rig.page_of(1, PAGE).start);
    copies[1].write_at(&up_to_the_hole, 0).unwrap();
    let array = assembly(&copies).start().unwrap();
    system.leave(0);
    assert_is_lack_of_space(&array.write(&[7; PAGE as usize], PAGE).unwrap_err());
    assert_refused(array.fail(rig.id(0)), ErrorKind::Busy, "lacks its bytes");
    system.leave(u64::MAX);
    array.flush().unwrap();
    array.fail(rig.id(0)).unwrap();
    assert_eq!(read(&array, PAGE, PAGE).unwrap(), [7; PAGE as usize]);
}
