//! Members that hang or panic, and work that stops halfway.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::channel;
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Duration;

use raidkit::array::*;
use raidkit::device::MemoryDevice;
use raidkit::layout::Level;

use crate::rig::*;

/// A RAID5 whose first member calls `hook` ahead of one write each time that the flag is set, or
/// with `once` false, ahead of every write from then on.
fn hooked(once: bool, hook: impl Fn() + Send + Sync + 'static) -> (Rig, Arc<AtomicBool>) {
    let (armed, disks) = (Arc::new(AtomicBool::new(false)), disks(2));
    let flag = Arc::clone(&armed);
    let first = Hooked(MemoryDevice::new(DISK), move |is_write| {
        if is_write && flag.fetch_and(!once, SeqCst) {
            hook();
        }
    });
    let create = Array::create(Level::Raid5).member(first);
    let create = create.members(disks.iter().map(Disk::device));
    let create = create.chunk(CHUNK).component_size(COMPONENT);
    (Rig::start(create.assume_clean(true), disks), armed)
}

#[test]
fn a_member_that_panics_under_a_cached_write_is_failed() {
    let (mut rig, armed) = hooked(false, || panic!("as the test asked"));
    rig.put(0, PAGE);
    armed.store(true, SeqCst);
    rig.flush().unwrap();
    assert_eq!(rig.now().degraded, 1);
    rig.verify();
}

#[test]
fn a_hung_write_holds_up_neither_the_timers_nor_a_failure() {
    let barrier = Arc::new(Barrier::new(2));
    let inside = Arc::clone(&barrier);
    let (mut rig, armed) = hooked(true, move || {
        inside.wait();
        inside.wait();
    });
    rig.put(2 * CHUNK, 2 * CHUNK);
    let (stripe, (done, is_done)) = (rig.model[..2 * CHUNK as usize].to_vec(), channel());
    armed.store(true, SeqCst);
    let rig = &rig;
    thread::scope(|scope| {
        scope.spawn(|| rig.write(&stripe, 0).unwrap());
        barrier.wait();
        scope.spawn(move || {
            (0..3).for_each(|_| rig.tick(1000));
            rig.fail(rig.member_in_slot(0).unwrap()).unwrap();
            done.send(()).unwrap();
        });
        let outcome = is_done.recv_timeout(Duration::from_secs(120));
        barrier.wait();
        outcome.expect("only a deadlock takes this long");
    });
    rig.verify();
}

#[test]
fn a_member_that_dies_under_the_resync_leaves_the_parity_to_be_trusted() {
    let mut rig = Rig::new(Level::Raid5, 4);
    rig.put(0, 3 * CHUNK);
    let disks = rig.snapshot();
    let array = assembly(&disks).start().unwrap();
    disks[1].kill();
    assert_refused(array.wait(), ErrorKind::NeedsForce, "has to be forced");
    array.accept_risk().unwrap();
    assert_holds(&array, &rig.model);
}

#[test]
fn a_member_is_not_whole_until_the_last_step_of_its_reshape_is() {
    let mut rig = Rig::new(Level::Raid5, 4);
    let added = rig.spare();
    let lost = [PAGE, PAGE + CHUNK].map(|back| rig.place(rig.size() - back));
    for (disk, range) in &lost {
        rig.disks[*disk].fail_reads(range.clone());
    }
    rig.grow().level(Level::Raid6).start().unwrap();
    assert_eq!(rig.wait().unwrap_err().kind(), ErrorKind::DataLost);
    // Any write has the superblocks saved.
    rig.put(0, PAGE);
    rig.disks.iter().for_each(|disk| disk.clear_ranges());
    rig.restart();
    assert_eq!(rig.member(added).state, MemberState::Rebuilding);
    rig.wait().unwrap();
    rig.verify_all();
}
