//! Nothing that is done by choice gives up the last good copy of a range, and force accepts only
//! what it reports.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use raidkit::array::*;
use raidkit::device::{Device, MemoryDevice};
use raidkit::layout::{Layout, Level};

use crate::rig::*;

/// Has a page of a disk's data area enter its bad-block log.
fn spoil(rig: &mut Rig, disk: usize, offset: u64) {
    rig.disks[disk].fail_writes(rig.page_of(disk, offset));
    rig.put(0, rig.size());
    rig.flush().unwrap();
    assert!(!rig.member(disk).bad_blocks.is_empty());
}

#[test]
fn a_member_can_be_failed_exactly_if_all_data_stays_readable() {
    let shapes = REDUNDANT.map(|(level, members)| (level, members, None));
    let far = [3, 4].map(|members| (Level::Raid10, members, Some(Layout::far(2))));
    for (level, members, layout) in shapes.into_iter().chain(far) {
        for second_at in [8 * CHUNK, 9 * CHUNK] {
            let with_layout = |create: Create| layout.into_iter().fold(create, Create::layout);
            let mut rig = Rig::with(level, members, with_layout);
            spoil(&mut rig, 0, 8 * CHUNK);
            if level == Level::Raid6 {
                spoil(&mut rig, 1, second_at);
            }
            rig.idle();
            let mut refusals = 0;
            for victim in 0..members {
                let mut others = rig.snapshot();
                others.remove(victim);
                let without = assembly(&others).read_only(true).start().unwrap();
                let is_needed = read(&without, 0, rig.size()).is_err();

                let copies = rig.snapshot();
                let array = assembly(&copies).start().unwrap();
                let outcome = array.fail(rig.id(victim));
                assert_eq!(outcome.is_err(), is_needed, "{level}, member {victim}");
                if is_needed {
                    assert_refused(outcome, ErrorKind::Busy, "lacks its bytes");
                    refusals += 1;
                }
                assert_holds(&array, &rig.model);
            }
            assert_eq!(
                refusals == 0,
                level == Level::Raid6 && second_at != 8 * CHUNK
            );
        }
    }
}

#[test]
fn a_partly_rebuilt_member_stays_while_it_has_the_only_copy() {
    let mut rig = Rig::new(Level::Raid1, 2);
    rig.pull(1);
    rig.set("sync_max", COMPONENT / 2 / 512);
    let spare = rig.spare();
    rig.sync_to(COMPONENT / 2);
    spoil(&mut rig, 0, CHUNK);
    assert_refused(rig.fail(rig.id(spare)), ErrorKind::Busy, "lacks its bytes");
    rig.verify();
}

#[test]
fn a_replacement_with_bad_blocks_does_not_take_over() {
    for (level, members) in REDUNDANT {
        let mut rig = Rig::new(level, members);
        let spare = rig.spare();
        rig.disks[spare].fail_writes(rig.page_of(spare, CHUNK));
        rig.replace(rig.id(0), Some(rig.id(spare))).unwrap();
        rig.wait().unwrap();
        assert_eq!(rig.member(spare).state, MemberState::Faulty);
        assert_eq!(rig.member_in_slot(0), Some(rig.id(0)));

        // The wish stands, so the next spare is tried.
        let next = rig.spare();
        rig.wait().unwrap();
        assert_eq!(rig.member_in_slot(0), Some(rig.id(next)));
        rig.fail(rig.id(1)).unwrap();
        rig.verify();
    }
}

/// An array whose first slot has two members, each with a bad block. Returns the second's disk.
fn with_two_in_a_slot(level: Level, members: usize) -> (Rig, usize) {
    let mut rig = Rig::new(level, members);
    spoil(&mut rig, 0, 0);
    rig.set("sync_max", 0);
    let spare = rig.spare();
    rig.disks[spare].fail_writes(rig.page_of(spare, CHUNK));
    rig.set("sync_max", "max");
    rig.wait().unwrap();
    (rig, spare)
}

#[test]
fn two_members_of_a_slot_keep_their_blocks_through_a_crash_and_are_made_alike() {
    for (level, members) in REDUNDANT {
        for (is_degraded, has_spare) in [(false, false), (true, false), (true, true)] {
            let (mut rig, second) = with_two_in_a_slot(level, members);
            if is_degraded {
                rig.fail(rig.id(1)).unwrap();
            }
            if has_spare {
                rig.spare();
            }
            rig.put(rig.size() - PAGE, PAGE);
            rig.flush().unwrap();
            let disks = rig.snapshot();
            // As if a write had reached only one of the two.
            let pages = [0, second].map(|disk| (disk, rig.page_of(disk, 2 * CHUNK)));
            disks[second].corrupt(pages[1].1.clone(), 0x55);
            let array = assembly(&disks).force(true).start().unwrap();
            array.wait().unwrap();
            assert_holds(&array, &rig.model);
            let [one, other] = pages.map(|(disk, page)| disks[disk].bytes(page));
            assert!(one == other, "{level}");
        }
    }
}

#[test]
fn a_member_and_its_replacement_both_stay_if_each_lacks_something() {
    for (level, members) in REDUNDANT {
        let (mut rig, spare) = with_two_in_a_slot(level, members);
        rig.restart();
        rig.wait().unwrap();
        rig.fail(rig.id(1)).unwrap();
        rig.verify();
        if level != Level::Raid6 {
            for disk in [0, spare] {
                assert_refused(rig.fail(rig.id(disk)), ErrorKind::Busy, "lose data");
            }
        }
    }
}

#[test]
fn a_replacement_takes_over_if_it_lacks_only_what_nobody_could_read() {
    let mut rig = Rig::new(Level::Raid1, 2);
    rig.pull(1);
    rig.set("sync_action", "frozen");
    let spare = rig.spare();
    rig.disks[0].fail_reads(rig.page_of(0, CHUNK));
    rig.replace(rig.id(0), Some(rig.id(spare))).unwrap();
    rig.resume_sync().unwrap();
    rig.wait().unwrap();
    assert_eq!(rig.member_in_slot(0), Some(rig.id(spare)));
    assert_refused(
        read(&rig, CHUNK, PAGE),
        ErrorKind::DataLost,
        "cannot be read",
    );
    assert!(read(&rig, 0, CHUNK).unwrap() == rig.model[..CHUNK as usize]);
}

/// The disks after a crash in which the first page changed, and its parity did not.
fn torn(level: Level, guard: Guard) -> (Rig, Vec<Disk>) {
    let mut rig = Rig::guarded(level, 5, guard);
    rig.put(0, PAGE);
    rig.flush().unwrap();
    let (disks, (disk, page)) = (rig.snapshot(), rig.place(0));
    disks[disk].corrupt(page, 0x55);
    (rig, disks)
}

#[test]
fn force_that_was_not_needed_accepts_nothing() {
    for level in [Level::Raid4, Level::Raid5, Level::Raid6] {
        for guard in [Guard::Resync, Guard::Bitmap] {
            let (rig, disks) = torn(level, guard);
            let array = assembly(&disks).force(true).start().unwrap();
            disks[rig.place(CHUNK).0].fail_reads(0..DISK);
            assert_refused(read(&array, CHUNK, PAGE), ErrorKind::DataLost, "in doubt");
            assert_eq!(array.status().unwrap().at_risk, []);

            array.accept_risk().unwrap();
            assert!(array.status().unwrap().at_risk[0].contains(&CHUNK));
            read(&array, CHUNK, PAGE).unwrap();
        }
    }
}

#[test]
fn a_flush_that_the_last_copy_has_failed_is_never_made_good() {
    for (level, members) in [(Level::Raid0, 2), (Level::Raid1, 1)] {
        let mut rig = Rig::new(level, members);
        rig.put(0, PAGE);
        rig.disks[0].fail_flushes(true);
        rig.idle();
        rig.disks[0].fail_flushes(false);
        assert_refused(rig.flush(), ErrorKind::ArrayFailed, "assemble");
    }
}

#[test]
fn a_member_counts_as_whole_once_it_says_so_and_no_sooner() {
    for metadata in [Metadata::V0_90, Metadata::V1_2] {
        let (disks, cuts) = watched_disks(4);
        let create = plan(Level::Raid5, &disks[..3]).metadata(metadata);
        let rig = Rig::start(create.component_size(4 * CHUNK), disks);
        rig.pull(2);
        *cuts.lock().unwrap() = Some(Vec::new());
        rig.add_spare(rig.disks[3].device()).unwrap();
        rig.wait().unwrap();
        let data = |disk: &Disk| {
            let start = rig.member(3).data_offset;
            disk.bytes(start..start + 4 * CHUNK)
        };
        let (cuts, mut claims) = (cuts.lock().unwrap().take().unwrap(), 0);
        for disks in cuts {
            let Ok(new) = Examination::of(&disks[3].raw) else {
                continue;
            };
            // Linux would read a 0.90 member that the others list in its slot.
            let is_listed = Examination::of(&disks[0].raw)
                .unwrap()
                .filled_slots
                .contains(&2);
            if metadata == Metadata::V0_90 && is_listed {
                assert!(data(&disks[3]) == data(&rig.disks[3]));
                claims += 1;
            }
            if new.recovered == Some(4 * CHUNK) {
                let array = assembly([&disks[0], &disks[3]]).start().unwrap();
                assert_holds(&array, &rig.model);
                claims += 1;
            }
        }
        assert!(claims > 0, "{metadata}");
    }
}

/// A disk that says that it has written, and once told to, writes nothing past its first MiB.
struct Forgetful(MemoryDevice, Arc<AtomicBool>);

impl Device for Forgetful {
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_at(buf, offset)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        match self.1.load(SeqCst) && offset >= 1 << 20 {
            true => Ok(()),
            false => self.0.write_at(buf, offset),
        }
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_mended_block_that_reads_back_wrong_is_no_copy() {
    let forgets = Arc::new(AtomicBool::new(false));
    let mut disks = disks(3);
    disks[0] = Disk::wrapped(|raw| Forgetful(raw, forgets.clone()));
    let rig = Rig::start(plan(Level::Raid5, &disks), disks);
    let page = rig.now().members[0].data_offset..rig.now().members[0].data_offset + PAGE;
    rig.disks[0].corrupt(page.clone(), 1);
    rig.disks[0].fail_reads_until_written(page.clone());
    forgets.store(true, SeqCst);
    rig.verify();
    rig.verify();
    assert_eq!(rig.now().members[0].bad_blocks, [page]);
    assert_eq!(rig.now().degraded, 0);
}
