//! Members that fail, and what an assembly makes of a crash.

use super::*;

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
fn a_resync_leaves_nothing_stale_beside_a_bad_sector() {
    for (level, members) in [(Level::Raid1, 2), (Level::Raid5, 3), (Level::Raid6, 4)] {
        let (machine, plan) = plan(level, members);
        let array = plan.start().unwrap();
        let all = Vec::from_iter(0..members);
        for cut in cuts_in(&machine, || array.write(&NEW, 0).unwrap()) {
            for slot in 0..members {
                let array = assemble(&crashed(&cut), &all).unwrap();
                let sector = array.status().unwrap().members[slot].data_offset / 512 + 7;
                let name = format!("rd{slot}/bad_blocks");
                array.set_attribute(&name, &format!("{sector} 1")).unwrap();
                array.wait().unwrap();
                let member = array.member_in_slot(slot).unwrap();
                array.retest_bad_blocks(member).unwrap();
                array.start_sync(SyncAction::Check).unwrap();
                array.wait().unwrap();
                let mismatches = array.status().unwrap().mismatch_sectors;
                assert_eq!(mismatches, 0, "{level}, slot {slot}");
            }
        }
    }
}

#[test]
fn a_resync_is_kept_for_a_replacement_that_has_copied_from_a_lost_mirror() {
    let (machine, plan) = plan(Level::Raid1, 2);
    let array = plan.start().unwrap();
    for machine in cuts_in(&machine, || array.write(&NEW, 0).unwrap()) {
        let array = assemble(&machine, &[0, 1]).unwrap();
        let [first, second] = [0, 1].map(|slot| array.member_in_slot(slot).unwrap());
        array.set_attribute("sync_max", "8").unwrap();
        let spare = array.add_spare(machine.port(2)).unwrap();
        array.replace(second, Some(spare)).unwrap();
        assert_eq!(array.wait().unwrap_err().kind(), ErrorKind::Busy);
        let is_due = || array.status().unwrap().resync_offset.is_some();
        let was_due = is_due();
        array.fail(first).unwrap();
        assert_eq!(is_due(), was_due);
        array.add_spare(machine.port(3)).unwrap();
        array.set_attribute("sync_max", "max").unwrap();
        array.wait().unwrap();
        array.start_sync(SyncAction::Check).unwrap();
        array.wait().unwrap();
        assert_eq!(array.status().unwrap().mismatch_sectors, 0);
    }
}
