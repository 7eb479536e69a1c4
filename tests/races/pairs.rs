//! Two calls at once, in every order that two switches between them can give.
//!
//! The first call is stopped after each of its requests to a disk in turn. The second then runs
//! up to each of its own, the first runs as far as it can, and the power is cut.

use std::ops::Range;
use std::thread;
use std::time::Duration;

use raidkit::array::{ManualClock, Runtime, SyncAction};
use raidkit::layout::Level::{self, Raid1, Raid5};
use rand::prelude::*;

use crate::actor::{Actor, Progress};
use crate::disk::Fault;
use crate::machine::Scene;
use crate::pages::{PAGE, SECTOR};
use crate::rig::{Context, Guard, Kind, Rig, Shape, check_redundancy, without_deadlock};

/// In the first stripe of a RAID5 of three, pages 0 and 1 are in slot 0, and 2 and 3 in slot 1.
#[derive(Clone, Copy, Debug)]
enum Call {
    Write(usize),
    WriteFua(usize),
    /// The first sector of the page.
    WriteSector(usize),
    Read(usize),
    Flush,
    /// Lets a second pass, and does what is due.
    Poll,
    Fail(usize),
    AddSpare,
    Replace(usize),
    Repair,
    Grow,
    /// The first page of data in that slot cannot be read until it is written.
    Spoil(usize),
    Set(&'static str, &'static str),
}

use Call::*;

/// The array stays dirty, so nothing but the bitmap's sweep flushes it.
const STAY_DIRTY: Call = Set("safe_mode_delay", "0");
const NO_CACHE: Call = Set("plug_delay", "0");

#[derive(Debug)]
struct Race {
    level: Level,
    guard: Guard,
    before: &'static [Call],
    first: &'static [Call],
    second: &'static [Call],
}

fn sectors_of(page: usize) -> Range<usize> {
    page * PAGE / SECTOR..(page + 1) * PAGE / SECTOR
}

fn make(calls: &[Call], rig: &Rig, clock: &ManualClock) {
    let array = &rig.array;
    for &call in calls {
        match call {
            Write(page) => rig.write(sectors_of(page), Kind::Plain),
            WriteFua(page) => rig.write(sectors_of(page), Kind::Fua),
            WriteSector(page) => {
                let first = sectors_of(page).start;
                rig.write(first..first + 1, Kind::Plain);
            }
            Read(page) => rig.read(sectors_of(page)),
            Flush => rig.flush(),
            Poll => {
                clock.advance(Duration::from_millis(1100));
                array.poll();
            }
            Fail(slot) => drop(rig.fail(slot)),
            AddSpare => drop(array.add_spare(rig.new_disk()).unwrap()),
            Replace(slot) => {
                let member = array.member_in_slot(slot).unwrap();
                array.replace(member, None).unwrap();
            }
            Repair => array.start_sync(SyncAction::Repair).unwrap(),
            Grow => array.grow().raid_disks(4).start().unwrap(),
            Spoil(slot) => {
                let page = array.status().unwrap().members[slot].data_offset as usize / PAGE;
                rig.machine.state().now.disks[slot].fault = Some(Fault::Unreadable(vec![page]));
            }
            Set(name, value) => array.set_attribute(name, value).unwrap(),
        }
    }
}

/// Cuts the power with every cache lost, and with each one alone kept.
fn cut_power(rig: &Rig) {
    let scene: Scene = rig.machine.state().now.clone();
    let cached = (0..scene.disks.len()).filter(|&disk| scene.disks[disk].has_cache());
    for kept in cached.map(Some).chain([None]) {
        let _context = Context(format!("a cut that keeps the cache of disk {kept:?}"));
        let mut scene = scene.clone();
        for (number, disk) in scene.disks.iter_mut().enumerate() {
            disk.fault = None;
            if Some(number) == kept {
                disk.flush(&mut SmallRng::seed_from_u64(0)).unwrap();
            }
            disk.lose_cache();
        }
        rig.shape.check_cut(scene);
    }
}

impl Race {
    /// Returns where each call had got to when the other took over.
    fn run(&self, first_places: usize, second_places: usize) -> [Progress; 2] {
        let _context = Context(format!("{self:?}, at {first_places} and {second_places}"));
        let shape = Shape {
            level: self.level,
            members: if self.level == Raid1 { 2 } else { 3 },
            guard: self.guard,
            chunks: 2,
        };
        let clock = ManualClock::default();
        let rig = Rig::new(shape, Runtime::manual(clock.clone()), 0);
        // The array becomes clean, and its bitmap empty.
        make(&[Poll, Poll, Poll], &rig, &clock);
        make(self.before, &rig, &clock);
        let reached = thread::scope(|scope| {
            let first = Actor::spawn(scope, || make(self.first, &rig, &clock));
            let second = Actor::spawn(scope, || make(self.second, &rig, &clock));
            let reached = [first.advance(first_places), second.advance(second_places)];
            if second_places > 0 {
                first.advance(usize::MAX);
            }
            cut_power(&rig);
            reached
        });
        rig.flush();
        cut_power(&rig);
        rig.array.wait().unwrap();
        rig.read(0..rig.sectors());
        check_redundancy(&rig.array);
        reached
    }

    fn explore(&self) {
        let mut runs = 0;
        'first: for first_places in 1.. {
            for second_places in 0.. {
                runs += 1;
                match self.run(first_places, second_places) {
                    [Progress::Finished, _] => break 'first,
                    [_, Progress::Paused] => {}
                    _ => break,
                }
            }
        }
        assert!(runs > 2, "the calls never met");
        println!("{runs} interleavings");
    }
}

macro_rules! races {
    ($($name:ident: $level:ident, $guard:ident, $before:expr, $first:expr, $second:expr;)*) => {$(
        #[test]
        fn $name() {
            let (level, guard) = ($level, Guard::$guard);
            let race = Race { level, guard, before: &$before, first: &$first, second: &$second };
            without_deadlock(|| race.explore());
        }
    )*};
}

races! {
    a_write_and_a_read_through_parity: Raid5, WriteThrough, [NO_CACHE, Fail(0), Write(4)], [Write(2)], [Read(0)];
    a_read_through_parity_and_a_write: Raid5, Bitmap, [NO_CACHE, Fail(0), Write(2)], [Read(0)], [Write(2)];
    a_read_and_the_cache_being_written_out: Raid5, Resync, [Write(0)], [Flush], [Read(0), WriteSector(0), Read(0)];
    a_read_that_mends_and_a_write: Raid5, Resync, [NO_CACHE, Write(4), Spoil(0)], [Read(0)], [Write(0)];
    a_read_that_mends_a_mirror_and_a_write: Raid1, Resync, [Write(1), Spoil(0)], [Read(0)], [Write(0)];
    two_writes_to_one_parity: Raid5, Resync, [NO_CACHE, Write(4)], [Write(0)], [Write(2)];
    two_writes_of_part_of_a_page: Raid5, Resync, [NO_CACHE, Write(4)], [WriteSector(2)], [WriteSector(0), Read(2)];
    two_first_writes: Raid1, Resync, [], [Write(0)], [Write(1)];
    two_writes_under_one_bit: Raid1, Bitmap, [Write(3)], [Write(0)], [Write(1)];
    two_writes_under_a_partial_parity_log: Raid5, Ppl, [NO_CACHE, Write(4)], [Write(0)], [WriteFua(3)];
    a_flush_and_a_write: Raid5, Resync, [NO_CACHE, Write(2)], [Flush], [Write(2)];
    two_flushes: Raid1, Resync, [Write(0)], [Flush], [Write(1), Flush];
    a_journal_commit_and_a_write: Raid5, WriteBack, [Write(0)], [Flush], [Write(2), Flush];
    emptying_the_journal_and_a_write: Raid5, WriteThrough, [NO_CACHE, Write(2), Poll], [Poll], [WriteFua(2)];
    marking_clean_and_a_write: Raid5, Resync, [NO_CACHE, Write(2), Poll], [Poll], [Write(2)];
    marking_a_mirror_clean_and_a_write: Raid1, Resync, [Write(0), Poll], [Poll], [Write(0)];
    clearing_bits_and_a_write: Raid5, BitmapFile, [STAY_DIRTY, NO_CACHE, Write(2), Poll], [Poll], [Write(2)];
    clearing_bits_on_the_members_and_a_write: Raid1, Bitmap, [STAY_DIRTY, Write(0), Poll], [Poll], [Write(0)];
    a_write_and_two_sweeps_of_the_bitmap: Raid1, BitmapFile, [STAY_DIRTY, Write(0), Poll], [Write(0)], [Poll, Poll, Poll];
    a_failure_and_a_durable_write: Raid1, Resync, [Write(1)], [Fail(0)], [WriteFua(0)];
    a_rebuild_and_a_write: Raid1, Resync, [STAY_DIRTY, Write(1), Fail(0), AddSpare], [Poll], [WriteFua(0)];
    a_replacement_and_a_write: Raid5, Resync, [STAY_DIRTY, NO_CACHE, Write(4), AddSpare, Replace(0)], [Poll], [Write(0)];
    a_repair_and_a_write: Raid5, Resync, [STAY_DIRTY, NO_CACHE, Write(4), Repair], [Poll], [Write(2)];
    a_reshape_and_a_write: Raid5, Resync, [STAY_DIRTY, Write(4), AddSpare, Grow], [Poll], [WriteFua(2)];
}
