//! Readers, writers, flushes, failures and syncs, all at once and in no set order.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;
use std::time::Duration;

use raidkit::array::{ManualClock, Runtime, SyncAction};
use raidkit::layout::Level::{self, Raid1, Raid5, Raid6, Raid10};
use rand::prelude::*;

use crate::disk::Fault;
use crate::pages::{PAGE, SECTOR};
use crate::rig::{Context, Guard, Kind, Rig, Shape, check_redundancy, without_deadlock};

const USERS: u64 = 4;
const CHORES: usize = 10;
/// The cuts that each chore is given at most.
const CUTS: usize = 6;

struct Storm {
    rig: Rig,
    is_over: AtomicBool,
    cuts_left: AtomicUsize,
}

/// A thread that ends, if only by a panic, ends the others.
struct EndOnDrop<'a>(&'a Storm);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

impl Storm {
    fn until_over(&self, mut work: impl FnMut()) {
        let _end = EndOnDrop(self);
        while !self.is_over.load(SeqCst) {
            work();
        }
    }

    fn use_array(&self, rng: &mut SmallRng) {
        let (rig, page) = (&self.rig, PAGE / SECTOR);
        let (unit, most) = *[(1, 12), (page, 1), (page, 3), (page, 12)]
            .choose(rng)
            .unwrap();
        // Half of all requests meet in the first stripes.
        let end = if rng.random() {
            16 * page
        } else {
            rig.sectors()
        };
        let start = rng.random_range(0..end / unit) * unit;
        let sectors = start..end.min(start + unit * rng.random_range(1..=most));
        match rng.random_range(0..20) {
            0..8 => rig.write(sectors, Kind::Plain),
            8 => rig.write(sectors, Kind::Fua),
            9 => rig.write(sectors, Kind::Zeros),
            10 | 11 => rig.flush(),
            // A lull, in which the array may mark itself clean.
            12 => thread::sleep(Duration::from_millis(2)),
            _ => rig.read(sectors),
        }
        let mut state = rig.machine.state();
        if state.fuse.is_none() && self.cuts_left.load(SeqCst) > 0 {
            self.cuts_left.fetch_sub(1, SeqCst);
            state.fuse = Some(rng.random_range(0..40));
        }
    }

    fn lose_and_rebuild(&self, slot: usize, dies: bool) {
        let (rig, array) = (&self.rig, &self.rig.array);
        let status = array.status().unwrap();
        let member = status
            .members
            .iter()
            .find(|m| m.slot == Some(slot))
            .unwrap();
        let disk: usize = member.name.parse().unwrap();
        if dies {
            let scene = &mut rig.machine.state().now;
            scene.is_degraded = true;
            (scene.disks[disk].fault, scene.disks[disk].is_offered) = (Some(Fault::Dies(0)), false);
        } else {
            rig.fail(slot);
        }
        self.let_users_run();
        array.fail(member.id).unwrap();
        array.remove(member.id).unwrap();
        let disk = if dies {
            rig.new_disk()
        } else {
            rig.machine.port(disk)
        };
        array.add(disk).unwrap();
    }

    /// Returns once they have been cut as often as a chore allows.
    fn let_users_run(&self) {
        while self.cuts_left.load(SeqCst) > 0 && !self.is_over.load(SeqCst) {
            thread::sleep(Duration::from_micros(200));
        }
        self.cuts_left.store(CUTS, SeqCst);
    }

    fn do_chore(&self, rng: &mut SmallRng) {
        let (rig, array) = (&self.rig, &self.rig.array);
        let Shape { level, guard, .. } = rig.shape;
        let slots = array.status().unwrap().raid_disks;
        let slot = rng.random_range(0..slots);
        let may_grow = matches!(
            (level, guard),
            (Raid5 | Raid6, Guard::Resync | Guard::Bitmap)
        );
        self.let_users_run();
        match rng.random_range(0..6) {
            0..3 => self.lose_and_rebuild(slot, rng.random()),
            3 => {
                let old = array.member_in_slot(slot).unwrap();
                let new = array.add_spare(rig.new_disk()).unwrap();
                array.replace(old, Some(new)).unwrap();
            }
            4 if may_grow => {
                array.add_spare(rig.new_disk()).unwrap();
                array.grow().raid_disks(slots + 1).start().unwrap();
            }
            _ => array.start_sync(SyncAction::Repair).unwrap(),
        }
        array.wait().unwrap();
        check_redundancy(array);
        rig.machine.state().now.is_degraded = false;
    }
}

/// With an even seed the array has its own threads. With an odd one, time passes far faster.
fn run(shape: Shape, seed: u64) {
    let _context = Context(format!("{shape:?}, RAIDKIT_SIM_SEED={seed}"));
    let (clock, is_manual) = (ManualClock::default(), seed % 2 == 1);
    let runtime = match is_manual {
        true => Runtime::manual(clock.clone()),
        false => Runtime::new(),
    };
    let runtime = runtime.attribute("safe_mode_delay", "0.001");
    let storm = Storm {
        rig: Rig::new(shape, runtime, seed),
        is_over: AtomicBool::new(false),
        cuts_left: AtomicUsize::new(CUTS),
    };
    let (rig, mut rng) = (&storm.rig, SmallRng::seed_from_u64(seed));
    rig.machine.state().nap_rate = 0.1;
    thread::scope(|scope| {
        let (storm, _end) = (&storm, EndOnDrop(&storm));
        for _ in 0..USERS {
            let mut rng = SmallRng::from_rng(&mut rng);
            scope.spawn(move || storm.until_over(|| storm.use_array(&mut rng)));
        }
        let tick = || {
            clock.advance(Duration::from_millis(400));
            rig.array.poll();
            thread::sleep(Duration::from_micros(200));
        };
        if is_manual {
            scope.spawn(move || storm.until_over(tick));
        }
        (0..CHORES).for_each(|_| storm.do_chore(&mut rng));
    });
    rig.read(0..rig.sectors());
    check_redundancy(&rig.array);

    let (cuts, mut compared) = (std::mem::take(&mut rig.machine.state().cuts), 0);
    for mut scene in cuts {
        let disks = scene.disks.iter_mut();
        disks.for_each(|disk| disk.lose_power(&mut rng));
        compared += shape.check_cut(scene);
    }
    assert!(compared > 0, "every cut put all of the array at risk");
}

fn storms(level: Level, members: usize, guard: Guard) {
    let setting = |name, default| std::env::var(name).map_or(default, |n| n.parse().unwrap());
    let shape = Shape {
        level,
        members,
        guard,
        chunks: 16,
    };
    let seeds = (setting("RAIDKIT_SIM_SEED", 0)..).take(setting("RAIDKIT_SIM_STORMS", 2) as usize);
    seeds.for_each(|seed| without_deadlock(|| run(shape, seed)));
}

macro_rules! tests {
    ($($name:ident: $level:ident, $members:literal, $guard:ident;)*) => {$(
        #[test]
        fn $name() {
            storms($level, $members, Guard::$guard);
        }
    )*};
}

tests! {
    raid5_with_resync: Raid5, 4, Resync;
    raid6_with_a_bitmap: Raid6, 5, Bitmap;
    raid5_with_a_partial_parity_log: Raid5, 4, Ppl;
    raid6_with_a_write_through_journal: Raid6, 4, WriteThrough;
    raid5_with_a_write_back_journal: Raid5, 3, WriteBack;
    raid1_with_a_bitmap_file: Raid1, 2, BitmapFile;
    raid10_with_a_bitmap: Raid10, 4, Bitmap;
}
