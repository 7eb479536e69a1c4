//! How much member I/O each kind of work costs.

use raidkit::array::Counter::*;
use raidkit::array::*;
use raidkit::device::Device;
use raidkit::layout::Level;

use crate::rig::*;

#[test]
fn a_full_stripe_is_written_without_a_read() {
    for (level, members, lost) in [
        (Level::Raid4, 3, 0),
        (Level::Raid5, 5, 1),
        (Level::Raid6, 8, 0),
        (Level::Raid6, 8, 2),
    ] {
        let mut rig = Rig::new(level, members);
        (0..lost).for_each(|disk| rig.pull(disk));
        let stripe = rig.geometry().stripe_data_len();
        rig.reset_counts();
        let cost = rig.measure([MemberWrites, FullStripeWrites], |rig| {
            rig.put(stripe, stripe)
        });
        assert_eq!(cost, [(members - lost) as u64, 1]);
        assert!(rig.disks.iter().all(|disk| disk.counts().reads == 0));
        rig.verify();
    }
}

#[test]
fn a_healthy_read_asks_once_for_each_chunk_and_for_nothing_more() {
    let chunk = 512 << 10;
    let rig = Rig::with(Level::Raid6, 6, |create| create.chunk(chunk));
    for (offset, len, reads) in [(0, 4 * chunk, 4), (chunk - 1, 2, 2), (77, 1000, 1)] {
        rig.reset_counts();
        read(&rig, offset, len).unwrap();
        let counts = rig.disks.iter().map(|disk| disk.counts());
        assert_eq!(
            counts.fold((0, 0), |sum, c| (sum.0 + c.reads, sum.1 + c.bytes_read)),
            (reads, len)
        );
    }
    assert_eq!(rig.get("stripe_cache_active"), "0");
}

#[test]
fn a_partial_write_reads_the_least_that_rmw_level_allows() {
    // Level, members, rmw_level and chunks written; then chunks read, and whether by RMW.
    for (level, members, rmw_level, written, read, is_rmw) in [
        (Level::Raid5, 7, 1, 1, 2, true),
        (Level::Raid5, 7, 1, 4, 2, false),
        (Level::Raid6, 8, 1, 1, 3, true),
        (Level::Raid6, 8, 1, 3, 3, false),
        (Level::Raid6, 8, 0, 1, 5, false),
        (Level::Raid6, 8, 1, 2, 4, false),
        (Level::Raid6, 8, 2, 2, 4, true),
    ] {
        let mut rig = Rig::new(level, members);
        rig.set("rmw_level", rmw_level);
        let cost = rig.measure(
            [
                MemberReadBytes,
                MemberWrites,
                ReadModifyWrites,
                ReconstructWrites,
            ],
            |rig| {
                rig.put(CHUNK, written * CHUNK);
                rig.flush().unwrap();
            },
        );
        let writes = written + level.parity_count() as u64;
        assert_eq!(
            cost,
            [read * CHUNK, writes, is_rmw.into(), (!is_rmw).into()],
            "{level}, rmw_level {rmw_level}, {written}"
        );
        rig.verify_all();
    }
}

#[test]
fn a_stream_of_small_writes_hardly_reads() {
    for chunk in [64 << 10, 512 << 10] {
        for mode in [
            None,
            Some(JournalMode::WriteThrough),
            Some(JournalMode::WriteBack),
        ] {
            let mut rig = Rig::with(Level::Raid6, 8, |create| {
                create.chunk(chunk).component_size(1 << 20)
            });
            if let Some(mode) = mode {
                rig.add_journal(Disk::of_size(64 << 20).device()).unwrap();
                rig.set_journal_mode(mode).unwrap();
            }
            let size = rig.size();
            let [read] = rig.measure([MemberReadBytes], |rig| {
                for offset in (0..size).step_by(PAGE as usize) {
                    rig.put(offset, PAGE);
                    if offset % (64 * PAGE) == 0 {
                        rig.tick(1);
                    }
                }
                rig.flush().unwrap();
            });
            assert!(
                read * 50 < size,
                "chunk {chunk}, {mode:?}: read {read} to write {size}"
            );
            rig.verify();
        }
    }
}

#[test]
fn a_batch_is_gathered_into_full_stripes_in_any_order() {
    let mut rig = Rig::new(Level::Raid5, 4);
    let page = [7; PAGE as usize];
    let mut requests: Vec<_> = (0..24)
        .map(|n| Request::write(&page, n * 7 % 24 * PAGE))
        .collect();
    let cost = rig.measure([MemberReads, FullStripeWrites], |rig| {
        assert_eq!(rig.submit(&mut requests), 0)
    });
    assert_eq!(cost, [0, 2]);
}

fn is_on_its_member(rig: &Rig, offset: u64) -> bool {
    let (disk, range) = rig.place(offset);
    rig.disks[disk].bytes(range) == rig.model[offset as usize..][..PAGE as usize]
}

#[test]
fn a_plugged_write_is_readable_and_leaves_at_a_flush_or_in_time() {
    let releases: [fn(&mut Rig); 4] = [
        |rig| rig.flush().unwrap(),
        |rig| rig.write_fua(&rig.model[..1], 0).unwrap(),
        |rig| rig.tick(60),
        |rig| rig.restart(),
    ];
    for release in releases {
        let mut rig = Rig::new(Level::Raid5, 4);
        rig.put(0, PAGE);
        assert!(!is_on_its_member(&rig, 0));
        rig.verify();
        release(&mut rig);
        assert!(is_on_its_member(&rig, 0));
    }
}

#[test]
fn neither_rewrites_nor_full_stripes_starve_a_plugged_write() {
    let mut rig = Rig::new(Level::Raid5, 4);
    rig.put(0, PAGE);
    assert!((0..200).any(|_| {
        rig.put(PAGE, 1);
        rig.put(3 * CHUNK, 3 * CHUNK);
        rig.tick(10);
        is_on_its_member(&rig, 0)
    }));
}

#[test]
fn the_cache_keeps_to_its_limit_when_that_changes() {
    let mut rig = Rig::new(Level::Raid5, 4);
    let active = |rig: &Rig| rig.get("stripe_cache_active").parse::<u64>().unwrap();
    for limit in [64, 17, 100] {
        rig.set("stripe_cache_size", limit);
        assert!(active(&rig) <= limit);
        for stripe in 0..COMPONENT / CHUNK {
            rig.put(stripe * 3 * CHUNK, PAGE);
            assert!(active(&rig) <= limit);
        }
        assert!(active(&rig) > limit / 2);
    }
    rig.verify_all();
}

#[test]
fn mirrors_share_the_reads() {
    for (level, members) in [(Level::Raid1, 3), (Level::Raid10, 2)] {
        let mut rig = Rig::new(level, members);
        rig.reset_counts();
        for _ in 0..300 {
            let start = rig.random_range().start as u64;
            read(&rig, start, 1).unwrap();
        }
        assert!(
            rig.disks.iter().all(|disk| disk.counts().reads > 30),
            "{level}"
        );
    }
}

#[test]
fn a_bit_is_set_once_and_cleared_lazily() {
    let mut rig = Rig::guarded(Level::Raid5, 4, Guard::Bitmap);
    let dirty_bits = |rig: &Rig| rig.now().bitmap.unwrap().dirty_bits;
    assert_eq!(dirty_bits(&rig), 0);
    rig.put(rig.size() - 1, 1);
    let [updates] = rig.measure([BitmapUpdates], |rig| {
        (0..20).for_each(|_| rig.put(0, 3 * CHUNK))
    });
    assert_eq!(updates, 1);
    rig.tick(1000);
    assert!(dirty_bits(&rig) > 0);
    rig.idle();
    assert_eq!(dirty_bits(&rig), 0);
}

#[test]
fn a_resync_with_a_bitmap_reads_only_what_was_being_written() {
    for (level, members) in REDUNDANT {
        let mut rig = Rig::guarded(level, members, Guard::Bitmap);
        rig.put(PAGE, PAGE);
        rig.flush().unwrap();
        let disks = rig.snapshot();
        let (disk, range) = rig.place(PAGE);
        disks[disk].corrupt(range, 1);
        let array = assembly(&disks).start().unwrap();
        array.wait().unwrap();
        let read = array.counter(MemberReadBytes);
        assert!(
            (1..=2 * BITMAP_CHUNK * members as u64).contains(&read),
            "{level}: {read}"
        );
        rig.array = array;
        assert_eq!(rig.scrub(SyncAction::Check), 0);
    }
}

#[test]
fn a_member_that_returns_gets_only_what_it_missed() {
    for (level, members) in REDUNDANT {
        let mut rig = Rig::guarded(level, members, Guard::Bitmap);
        rig.pull(0);
        rig.put(0, PAGE);
        rig.idle();
        rig.restart();
        let [written] = rig.measure([MemberWrittenBytes], |rig| {
            rig.re_add(rig.disks[0].device()).unwrap();
            rig.wait().unwrap();
        });
        assert!(
            (1..=2 * BITMAP_CHUNK).contains(&written),
            "{level}: {written}"
        );
        rig.verify_all();
    }
}

#[test]
fn a_discard_frees_whole_stripes_and_keeps_parity() {
    let mut rig = Rig::new(Level::Raid6, 5);
    assert!(rig.disks[0].zeroes_cheaply());
    let stripe = 3 * CHUNK;
    rig.reset_counts();
    rig.discard(stripe - 100, 4 * stripe + 200).unwrap();
    assert!(
        rig.disks
            .iter()
            .all(|disk| disk.counts().zeroings == 1 && disk.counts().reads == 0)
    );
    rig.model[stripe as usize..5 * stripe as usize].fill(0);
    rig.verify_all();
}
