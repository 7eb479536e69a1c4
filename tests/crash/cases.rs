//! Faults that the simulator has found, each tried at every crash point that can lead to it.

use raidkit::array::*;
use raidkit::layout::{Layout, Level};
use rand::prelude::*;

use crate::disk::{Disk, Fault};
use crate::life::is_lack_of_room;
use crate::machine::{Machine, examine};
use crate::pages::{PAGE, bytes_of};
use crate::promise::{disk_of, members_in};

const DISK: usize = 2 << 20;
const NEW: [u8; PAGE] = [7; PAGE];

fn machine_of(disks: Vec<Disk>) -> Machine {
    Machine::new(disks, &mut SmallRng::seed_from_u64(0))
}

fn runtime() -> Runtime {
    Runtime::manual(ManualClock::default())
}

/// An array on the first `members` of five disks.
fn plan(level: Level, members: usize) -> (Machine, Create) {
    let machine = machine_of(vec![Disk::new(DISK); 5]);
    let plan = Array::create(level).members((0..members).map(|disk| machine.port(disk)));
    let plan = plan.component_size(16 * PAGE as u64).assume_clean(true);
    let plan = match level {
        Level::Raid1 => plan,
        _ => plan.chunk(PAGE as u64),
    };
    (machine, plan.bitmap(None).runtime(runtime()))
}

fn assemble(machine: &Machine, disks: &[usize]) -> Result<Array, Error> {
    let plan = Array::assemble().members(disks.iter().map(|&disk| machine.port(disk)));
    plan.runtime(runtime()).start()
}

/// The disks after each write and flush that `work` makes.
fn cuts_in<T>(machine: &Machine, work: impl FnOnce() -> T) -> Vec<Machine> {
    machine.state().cut_rate = 1.0;
    let _kept = work();
    machine.state().cut_rate = 0.0;
    let cuts = std::mem::take(&mut machine.state().cuts);
    assert!(!cuts.is_empty());
    cuts.into_iter().map(machine_of).collect()
}

fn first_page(array: &Array) -> Result<[u8; PAGE], Error> {
    let mut bytes = [0; PAGE];
    array.read(&mut bytes, 0).map(|()| bytes)
}

#[test]
fn a_last_copy_that_loses_its_cache_is_not_read() {
    let (machine, plan) = plan(Level::Raid1, 2);
    let array = plan.start().unwrap();
    array.fail(array.member_in_slot(1).unwrap()).unwrap();
    array.write(&NEW, 0).unwrap();
    machine.state().disks[0].lose_cache();
    machine.state().disks[0].fault = Some(Fault::FailsAFlush(0));
    array.flush().unwrap_err();
    assert!(first_page(&array).is_err() && array.flush().is_err());
}

#[test]
fn a_member_that_has_missed_a_replay_is_not_believed() {
    let (machine, plan) = plan(Level::Raid5, 3);
    drop(plan.journal(machine.port(3)).start().unwrap());
    // The journal's superblock is written first.
    let array = assemble(&machine, &[3, 0, 1, 2]).unwrap();
    array.set_journal_mode(JournalMode::WriteBack).unwrap();
    array.write_fua(&NEW, 0).unwrap();
    // A cut in this save leaves the event counts uneven.
    for machine in cuts_in(&machine, || array.add_spare(machine.port(4))) {
        for machine in cuts_in(&machine, || assemble(&machine, &[3, 1, 2]).unwrap()) {
            let array = assemble(&machine, &[0, 1, 2, 3]).unwrap();
            assert!(first_page(&array).unwrap() == NEW);
        }
    }
}

#[test]
fn a_journal_that_dies_in_an_assembly_leaves_an_array_to_force() {
    let (machine, plan) = plan(Level::Raid5, 3);
    let array = plan.journal(machine.port(3)).start().unwrap();
    array.write_fua(&NEW, 0).unwrap();
    for machine in cuts_in(&machine, || array.add_spare(machine.port(4))) {
        for requests in 0..20 {
            let machine = machine_of(machine.state().disks.clone());
            machine.state().disks[3].fault = Some(Fault::Dies(requests));
            let plan = Array::assemble().members((1..4).map(|disk| machine.port(disk)));
            let array = plan.runtime(runtime()).force(true).start().unwrap();
            assert!(first_page(&array).unwrap() == NEW);
        }
    }
}

#[test]
fn a_partial_parity_log_waits_for_room() {
    let (machine, plan) = plan(Level::Raid5, 3);
    let array = plan.ppl(true).start().unwrap();
    let mut refusals = 0;
    for machine in cuts_in(&machine, || array.write_fua(&NEW, 0).unwrap()) {
        fill_up(&machine);
        if let Err(error) = assemble(&machine, &[0, 2]) {
            assert!(is_lack_of_room(&error), "{error}");
            refusals += 1;
        }
    }
    assert!(refusals > 0);
}

#[test]
fn halves_that_have_reused_a_number_are_not_mixed() {
    for ahead in [[0, 2], [1, 3]] {
        let (machine, plan) = plan(Level::Raid1, 2);
        plan.start().unwrap().stop().unwrap();
        for half in [[0, 2], [1, 3]] {
            let array = assemble(&machine, &half[..1]).unwrap();
            let new = array.add_spare(machine.port(half[1])).unwrap();
            array.wait().unwrap();
            array.write(&[half[0] as u8; PAGE], 0).unwrap();
            if half == ahead {
                // One more save.
                array.set_write_mostly(new, false).unwrap();
            }
        }
        // The new disk of the other half has the number of the one that is left out.
        let array = assemble(&machine, &[ahead[0], 5 - ahead[1]]).unwrap();
        let status = array.status().unwrap();
        let active = members_in(&status, MemberState::Active).map(disk_of);
        assert_eq!(active.collect::<Vec<_>>(), ahead[..1]);
    }
}

#[test]
fn a_successor_that_was_absent_is_not_believed_in_0_90() {
    let (machine, plan) = plan(Level::Raid1, 2);
    let array = plan.metadata(Metadata::V0_90).start().unwrap();
    let spares = [2, 3].map(|disk| array.add_spare(machine.port(disk)).unwrap());
    let replace = |slot: usize| {
        let old = array.member_in_slot(slot).unwrap();
        array.replace(old, Some(spares[slot])).unwrap();
        array.wait().unwrap();
    };
    // So the next successor has joined before the member that stays.
    replace(1);
    for machine in cuts_in(&machine, || replace(0)) {
        let array = assemble(&machine, &[0, 3]).unwrap();
        array.write_fua(&NEW, 0).unwrap();
        let disks = machine.state().disks.clone();
        let array = assemble(&machine_of(disks), &[2, 3]).unwrap();
        assert!(first_page(&array).unwrap() == NEW);
    }
}

#[test]
fn a_spare_that_missed_a_backup_does_not_hide_its_loss() {
    let (machine, plan) = plan(Level::Raid5, 3);
    let array = plan.metadata(Metadata::V0_90).start().unwrap();
    let content: Vec<u8> = (0..array.size()).map(|at| (at % 251) as u8).collect();
    array.write_fua(&content, 0).unwrap();
    array.add_spare(machine.port(3)).unwrap();
    let grow = array.grow().layout(Layout::RIGHT_ASYMMETRIC);
    grow.backup_device(machine.port(4)).start().unwrap();
    let plan = |machine: &Machine| {
        let plan = Array::assemble().members((0..4).map(|disk| machine.port(disk)));
        plan.runtime(runtime())
    };
    // The first of these fall between the seals of the file and of the spare.
    for machine in cuts_in(&machine, || array.wait().unwrap()).iter().take(8) {
        let with_backup = plan(machine).backup_device(machine.port(4));
        for machine in cuts_in(machine, || with_backup.start().unwrap()) {
            let mut found = vec![0; content.len()];
            match plan(&machine).read_only(true).start() {
                Ok(array) => assert!(array.read(&mut found, 0).is_ok() && found == content),
                Err(error) => assert_eq!(error.kind(), ErrorKind::NeedsForce),
            }
        }
    }
}

fn fill_up(machine: &Machine) {
    for disk in &mut machine.state().disks {
        disk.room = Some(0);
    }
}

/// The disks as they would be if the process died now.
fn crashed(machine: &Machine) -> Machine {
    machine_of(machine.state().disks.clone())
}

#[test]
fn an_array_that_has_failed_does_not_overwrite_its_journal() {
    let (machine, plan) = plan(Level::Raid5, 3);
    let array = plan.journal(machine.port(3)).start().unwrap();
    // Enough for the journal to be worth emptying.
    for _ in 0..30 {
        array.write_fua(&NEW, PAGE as u64).unwrap();
    }
    array.write_fua(&NEW, 0).unwrap();
    for disk in &mut machine.state().disks[..2] {
        disk.fault = Some(Fault::Dies(0));
    }
    array.write_fua(&[1; 2 * PAGE], 0).unwrap_err();
    assert_eq!(array.status().unwrap().state, ArrayState::Broken);
    let changes = machine.state().changes;
    for _ in 0..10 {
        array.poll();
    }
    assert_eq!(machine.state().changes, changes);
}

#[test]
fn a_journal_that_cannot_be_emptied_for_lack_of_room_keeps_its_records() {
    let (machine, plan) = plan(Level::Raid5, 3);
    let array = plan.journal(machine.port(3)).start().unwrap();
    // Then all of the ring has its space.
    for _ in 0..100 {
        array.write_fua(&NEW, 8 * PAGE as u64).unwrap();
    }
    array.set_journal_mode(JournalMode::WriteThrough).unwrap();
    for _ in 0..30 {
        array.write_fua(&NEW, 8 * PAGE as u64).unwrap();
    }
    // Only the journal has all of this write, and its parity is on a member already.
    machine.state().disks[0].room = Some(0);
    assert!(is_lack_of_room(&array.write_fua(&NEW, 0).unwrap_err()));
    for _ in 0..1000 {
        array.poll();
    }
    let machine = crashed(&machine);
    machine.state().make_room();
    let array = assemble(&machine, &[0, 1, 2, 3]).unwrap();
    assert!(first_page(&array).unwrap() == NEW);
}

#[test]
fn zeros_that_wait_for_room_outdate_the_stripe_cache() {
    let (machine, plan) = plan(Level::Raid5, 3);
    let array = plan.start().unwrap();
    array.write_fua(&NEW, 0).unwrap();
    // Less than a sector, which stays in the cache.
    array.write(&[1; 100], 0).unwrap();
    fill_up(&machine);
    let error = array.write_zeroes(0, 8 * PAGE as u64, false).unwrap_err();
    assert!(is_lack_of_room(&error));
    machine.state().make_room();
    array.flush().unwrap();
    assert!(first_page(&array).unwrap() == [0; PAGE]);
}

#[test]
fn a_partial_parity_log_that_finds_no_room_is_only_refused() {
    let (machine, plan) = plan(Level::Raid5, 3);
    let array = plan.start().unwrap();
    array.write_fua(&NEW, 0).unwrap();
    fill_up(&machine);
    assert!(is_lack_of_room(&array.set_policy(Policy::Ppl).unwrap_err()));
    array.write_fua(&NEW, 0).unwrap();
    machine.state().make_room();
    array.set_policy(Policy::Ppl).unwrap();
}

#[test]
fn a_revert_after_a_crash_does_not_give_up_the_new_member_unasked() {
    let (machine, plan) = plan(Level::Raid5, 3);
    let array = plan.start().unwrap();
    array.add_spare(machine.port(3)).unwrap();
    array.grow().level(Level::Raid6).start().unwrap();
    array.write_fua(&NEW, 0).unwrap();
    let mut refusals = 0;
    for machine in cuts_in(&machine, || array.wait().unwrap()) {
        let plan = Array::assemble().members((0..4).map(|disk| machine.port(disk)));
        let plan = plan.runtime(runtime());
        let found = plan.clone().read_only(true).start();
        if found.is_ok_and(|array| array.status().unwrap().reshape.is_some()) {
            let plan = plan.update(Update::RevertReshape);
            assert_eq!(
                plan.clone().start().unwrap_err().kind(),
                ErrorKind::NeedsForce
            );
            let array = plan.force(true).start().unwrap();
            assert_ne!(array.status().unwrap().at_risk, []);
            array.wait().unwrap();
            assert!(first_page(&array).unwrap() == NEW);
            refusals += 1;
        }
    }
    assert!(refusals > 0);
}

#[test]
fn a_rebuilding_member_that_left_one_save_ahead_is_no_copy_of_its_successor() {
    let (machine, plan) = plan(Level::Raid5, 3);
    let array = plan.start().unwrap();
    // So the two spares have the same number.
    let former = array.add_spare(machine.port(4)).unwrap();
    array.remove(former).unwrap();
    array.add_spare(machine.port(3)).unwrap();
    array.fail(array.member_in_slot(2).unwrap()).unwrap();
    drop(array);
    let clock = ManualClock::default();
    let assemble = |machine: &Machine, disks: &[usize]| {
        clock.advance(std::time::Duration::from_secs(1));
        let plan = Array::assemble().members(disks.iter().map(|&disk| machine.port(disk)));
        plan.runtime(Runtime::manual(clock.clone())).start()
    };
    // Its superblock is written first.
    let array = assemble(&machine, &[3, 0, 1]).unwrap();
    for machine in cuts_in(&machine, || array.add_spare(machine.port(2))) {
        for machine in cuts_in(&machine, || assemble(&machine, &[4, 0, 1]).unwrap()) {
            assemble(&machine, &[3, 4, 0, 1]).unwrap();
        }
    }
}

#[test]
fn a_member_of_the_other_half_is_not_taken_for_one_that_is_being_replaced() {
    let (machine, plan) = plan(Level::Raid1, 2);
    let array = plan.start().unwrap();
    array.write_fua(&NEW, 0).unwrap();
    array.stop().unwrap();
    // Each half puts a new disk in slot 0, under the same number.
    let other = crashed(&machine);
    let theirs = assemble(&other, &[1]).unwrap();
    theirs.add_spare(other.port(2)).unwrap();
    theirs.wait().unwrap();
    theirs.write(&[1; PAGE], 0).unwrap();
    theirs.stop().unwrap();
    let stranger = other.state().disks[2].clone();
    let events = examine(&stranger).unwrap().events;
    machine.state().disks[2] = stranger;
    let ours = assemble(&machine, &[1]).unwrap();
    let new = ours.add_spare(machine.port(3)).unwrap();
    while ours.status().unwrap().events <= events {
        ours.set_write_mostly(new, false).unwrap();
    }
    assert_eq!(ours.status().unwrap().events, events + 1);
    let array = assemble(&crashed(&machine), &[2, 3, 1]).unwrap();
    let status = array.status().unwrap();
    assert!(status.members.iter().all(|member| disk_of(member) != 2));
    assert!(first_page(&array).unwrap() == NEW);
}

#[test]
fn a_write_that_a_needed_copy_refuses_is_taken_back_from_the_others() {
    let (machine, plan) = plan(Level::Raid10, 3);
    let array = plan.metadata(Metadata::V0_90).start().unwrap();
    array.write_fua(&NEW, 0).unwrap();
    // Slot 1 is now needed for the chunks that it shares with slot 2.
    array.fail(array.member_in_slot(2).unwrap()).unwrap();
    machine.state().disks[1].fault = Some(Fault::Unwritable(vec![0]));
    array.write_fua(&[1; PAGE], 0).unwrap_err();
    array.write_zeroes(0, PAGE as u64, true).unwrap_err();
    for disk in &machine.state().disks[..2] {
        assert!(*bytes_of(disk.pages().get(0)) == NEW);
    }
}

/// An array of three with a bitmap of one bit for each page.
fn with_bitmap(level: Level) -> (Machine, Array) {
    let (machine, plan) = plan(level, 3);
    let bitmap = BitmapOptions::internal().chunk(PAGE as u64);
    (machine, plan.bitmap(Some(bitmap)).start().unwrap())
}

#[test]
fn a_bitmap_that_vouches_for_parity_is_not_removed() {
    let (machine, array) = with_bitmap(Level::Raid5);
    array.write_fua(&NEW, 16 * PAGE as u64).unwrap();
    let array = assemble(&crashed(&machine), &[0, 1, 2]).unwrap();
    array.fail(array.member_in_slot(0).unwrap()).unwrap();
    assert_eq!(array.remove_bitmap().unwrap_err().kind(), ErrorKind::Busy);
    first_page(&array).unwrap();
    array.accept_risk().unwrap();
    array.remove_bitmap().unwrap();
}

#[test]
fn an_assembly_gives_every_member_the_bits_that_any_has() {
    let (machine, array) = with_bitmap(Level::Raid1);
    for machine in cuts_in(&machine, || array.write_fua(&NEW, 0).unwrap()) {
        let array = assemble(&machine, &[0, 1, 2]).unwrap();
        array.write_fua(&NEW, 0).unwrap();
        for disk in 0..3 {
            let bitmap = BitmapExamination::of(&machine.port(disk)).unwrap();
            assert_eq!(bitmap.dirty_bits, 1);
        }
    }
}

#[test]
fn an_assembly_builds_on_nothing_that_is_only_in_a_cache() {
    let (machine, plan) = plan(Level::Raid1, 2);
    let array = plan.start().unwrap();
    array.write(&NEW, 0).unwrap();
    let machine = crashed(&machine);
    let array = assemble(&machine, &[0, 1]).unwrap();
    array.flush().unwrap();
    machine.state().disks.iter_mut().for_each(Disk::lose_cache);
    assert!(first_page(&array).unwrap() == NEW);
}

#[test]
fn a_replacement_starts_again_before_a_partial_parity_log_is_done_with() {
    let (machine, plan) = plan(Level::Raid5, 3);
    let array = plan.ppl(true).start().unwrap();
    array.set_attribute("sync_max", "64").unwrap();
    array.add_spare(machine.port(3)).unwrap();
    array
        .replace(array.member_in_slot(0).unwrap(), None)
        .unwrap();
    array.poll();
    array.write_fua(&NEW, 0).unwrap();
    let machine = crashed(&machine);
    assert!(examine(&machine.state().disks[3]).unwrap().recovered > Some(0));
    for machine in cuts_in(&machine, || assemble(&machine, &[0, 1, 2, 3]).unwrap()) {
        let status = assemble(&machine, &[0, 1, 2, 3]).unwrap().status().unwrap();
        let mut new = members_in(&status, MemberState::Replacement);
        assert!(new.all(|member| member.recovered == Some(0)));
    }
}

#[test]
fn parity_that_fails_the_array_leaves_no_wrong_bytes_to_read() {
    for unwritable in 0..4 {
        for lost in (0..4).filter(|&slot| slot != unwritable) {
            let (machine, plan) = plan(Level::Raid6, 4);
            let array = plan.metadata(Metadata::V0_90).start().unwrap();
            array.write_fua(&[7; 2 * PAGE], 0).unwrap();
            // Two slots are incomplete, but one of them has the first stripe.
            array.set_attribute("sync_max", "8").unwrap();
            let partial = (0..4).find(|&slot| slot != unwritable && slot != lost);
            array
                .fail(array.member_in_slot(partial.unwrap()).unwrap())
                .unwrap();
            array.add_spare(machine.port(4)).unwrap();
            array.poll();
            array.fail(array.member_in_slot(lost).unwrap()).unwrap();
            machine.state().disks[unwritable].fault = Some(Fault::Unwritable(vec![0]));
            let _ = array.write_fua(&[1; PAGE], 0);
            let mut other = [0; PAGE];
            assert!(array.read(&mut other, PAGE as u64).is_err() || other == NEW);
        }
    }
}

#[test]
fn a_stale_member_that_is_forced_in_outdates_the_one_that_is_absent() {
    let (machine, plan) = plan(Level::Raid5, 3);
    let array = plan.metadata(Metadata::V0_90).start().unwrap();
    array.add_spare(machine.port(3)).unwrap();
    array.fail(array.member_in_slot(0).unwrap()).unwrap();
    array.wait().unwrap();
    array.write_fua(&NEW, 0).unwrap();
    array.stop().unwrap();
    let plan = |machine: &Machine, disks: &[usize]| {
        let plan = Array::assemble().members(disks.iter().map(|&disk| machine.port(disk)));
        plan.runtime(runtime())
    };
    for machine in cuts_in(&machine, || plan(&machine, &[1, 0]).force(true).start()) {
        // Whichever is believed, there is telling which.
        plan(&machine, &[2, 3, 0, 1]).force(true).start().unwrap();
    }
}

#[test]
fn a_cut_in_a_full_re_add_leaves_no_proof_for_the_next() {
    let (machine, plan) = plan(Level::Raid1, 2);
    let bitmap = BitmapOptions::internal().chunk(PAGE as u64);
    plan.bitmap(Some(bitmap)).start().unwrap().stop().unwrap();
    // Its own write, under a bitmap that starts anew.
    let theirs = assemble(&machine, &[1]).unwrap();
    theirs.remove_bitmap().unwrap();
    theirs.write(&NEW, 0).unwrap();
    theirs.add_bitmap(&BitmapOptions::internal()).unwrap();
    theirs.stop().unwrap();
    let ours = assemble(&machine, &[0]).unwrap();
    let theirs = || examine(&machine.state().disks[1]).unwrap().events;
    while ours.status().unwrap().events < theirs() {
        ours.set_write_mostly(ours.member_in_slot(0).unwrap(), false)
            .unwrap();
    }
    for machine in cuts_in(&machine, || ours.add(machine.port(1)).unwrap()) {
        let array = assemble(&machine, &[0]).unwrap();
        array.add(machine.port(1)).unwrap();
        array.wait().unwrap();
        array.fail(array.member_in_slot(0).unwrap()).unwrap();
        assert!(first_page(&array).unwrap() == [0; PAGE]);
    }
}
