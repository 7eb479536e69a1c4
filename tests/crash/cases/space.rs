//! Disks that fill up.

use super::*;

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
fn a_row_that_finds_no_room_does_not_fill_the_journal_with_its_tries() {
    for mode in [JournalMode::WriteThrough, JournalMode::WriteBack] {
        let (machine, plan) = plan(Level::Raid5, 3);
        let array = plan.journal(machine.port(3)).start().unwrap();
        array.set_journal_mode(mode).unwrap();
        // Zeros are refused like other data, but leave no backlog: the holes read as zeros.
        array.write(&[0; PAGE], 0).unwrap();
        for disk in &mut machine.state().disks[..3] {
            disk.room = Some(0);
        }
        for _ in 0..500 {
            let _ = array.set_journal_mode(JournalMode::WriteThrough);
            let _ = array.flush();
        }
        let status = array.status().unwrap();
        assert_eq!(members_in(&status, MemberState::Faulty).count(), 0);
    }
}

#[test]
fn what_has_waited_for_room_and_then_meets_a_bad_block_is_not_forgotten() {
    for broken in 0..3 {
        let (machine, plan) = plan(Level::Raid5, 3);
        let array = plan.journal(machine.port(3)).start().unwrap();
        for disk in &mut machine.state().disks[..3] {
            disk.room = Some(0);
        }
        assert!(is_lack_of_room(&array.write_fua(&NEW, 0).unwrap_err()));
        let page = array.status().unwrap().members[broken].data_offset as usize / PAGE;
        machine.state().make_room();
        machine.state().disks[broken].fault = Some(Fault::Unwritable(vec![page]));
        array.flush().unwrap();
        assert!(first_page(&array).unwrap() == NEW);
    }
}
