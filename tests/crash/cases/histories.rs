//! Members that have left, or have run as another half.

use super::*;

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
fn members_of_two_halves_that_are_both_one_save_behind_are_not_used() {
    let (machine, plan) = plan(Level::Raid1, 3);
    plan.metadata(Metadata::V0_90)
        .start()
        .unwrap()
        .stop()
        .unwrap();
    let run_alone = |old: &[usize], new: usize| {
        let clock = ManualClock::default();
        clock.advance(Duration::from_secs(new as u64));
        let plan = Array::assemble().members(old.iter().map(|&disk| machine.port(disk)));
        let array = plan.runtime(Runtime::manual(clock)).start().unwrap();
        array.add_spare(machine.port(new)).unwrap();
        array.wait().unwrap();
        array
    };
    let save = |array: &Array| {
        let member = array.member_in_slot(0).unwrap();
        array.set_write_mostly(member, false).unwrap();
    };
    let (ours, theirs) = (run_alone(&[0, 1], 3), run_alone(&[2], 4));
    for half in [&ours, &theirs] {
        (half.status().unwrap().events..20).for_each(|_| save(half));
    }
    let mut disks = machine.state().disks.clone();
    save(&ours);
    disks[0] = machine.state().disks[0].clone();
    let status = assemble(&machine_of(disks), &[0, 1, 2])
        .unwrap()
        .status()
        .unwrap();
    assert!(
        members_in(&status, MemberState::Active)
            .map(disk_of)
            .eq([0])
    );
}
