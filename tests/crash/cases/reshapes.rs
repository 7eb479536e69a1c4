//! Cuts in a reshape, and in the assembly that follows.

use super::*;

#[test]
fn a_spare_that_missed_a_backup_does_not_hide_its_loss() {
    let (machine, array, content) = raid5_in_0_90();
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

fn content_of(array: &Array) -> Vec<u8> {
    let mut bytes = vec![0; array.size() as usize];
    array.read(&mut bytes, 0).unwrap();
    bytes
}

/// A RAID5 on the first three disks that has no room to move its data, and a spare.
fn raid5_in_0_90() -> (Machine, Array, Vec<u8>) {
    let (machine, plan) = plan(Level::Raid5, 3);
    let array = plan.metadata(Metadata::V0_90).start().unwrap();
    let content: Vec<u8> = (0..array.size()).map(|at| (at % 251) as u8).collect();
    array.write_fua(&content, 0).unwrap();
    array.add_spare(machine.port(3)).unwrap();
    // So that it is clean, and can lose a member at a cut.
    array.stop().unwrap();
    let array = assemble(&machine, &[0, 1, 2, 3]).unwrap();
    (machine, array, content)
}

#[test]
fn a_backup_stays_until_every_member_knows_that_its_step_is_done() {
    let (machine, array, content) = raid5_in_0_90();
    array
        .grow()
        .layout(Layout::RIGHT_ASYMMETRIC)
        .start()
        .unwrap();
    let events =
        |machine: &Machine, disk: usize| examine(&machine.state().disks[disk]).unwrap().events;
    let mut cuts = cuts_in(&machine, || array.wait().unwrap());
    cuts.retain(|machine| events(machine, 0) > events(machine, 1));
    assert!(!cuts.is_empty());
    for machine in cuts {
        for machine in cuts_in(&machine, || assemble(&machine, &[0, 1, 2, 3]).unwrap()) {
            assert!(content_of(&assemble(&machine, &[1, 2, 3]).unwrap()) == content);
        }
    }
}

#[test]
fn a_new_member_in_0_90_has_its_slot_before_the_others_count_on_it() {
    let (machine, array, content) = raid5_in_0_90();
    for machine in cuts_in(&machine, || array.grow().raid_disks(4).start().unwrap()) {
        assert!(content_of(&assemble(&machine, &[0, 1, 3]).unwrap()) == content);
    }
}

#[test]
fn a_cut_in_a_revert_leaves_a_backup_that_is_believed() {
    let (machine, array, content) = raid5_in_0_90();
    let grow = array.grow().raid_disks(4);
    grow.backup_device(machine.port(4)).start().unwrap();
    let plan = |machine: &Machine| {
        let plan = Array::assemble().members((0..4).map(|disk| machine.port(disk)));
        plan.backup_device(machine.port(4)).runtime(runtime())
    };
    let machine = crashed(&machine);
    let revert = plan(&machine).update(Update::RevertReshape);
    for machine in cuts_in(&machine, || revert.start().unwrap()) {
        assert!(content_of(&plan(&machine).start().unwrap()) == content);
    }
}
