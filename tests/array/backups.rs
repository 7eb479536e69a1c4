//! A reshape's backup is used only if it is of this step of this reshape.

use raidkit::array::*;
use raidkit::device::Device;
use raidkit::layout::Level;

use crate::rig::*;

const HALF_WAY: u64 = COMPONENT / 2;

/// A RAID5 whose metadata cannot move its data, paused halfway to a new chunk size.
fn half_reshaped(backup: Option<&Disk>, spares: usize) -> Rig {
    let mut rig = Rig::with(Level::Raid5, 4, |create| create.metadata(Metadata::V0_90));
    for _ in 0..spares {
        rig.spare();
    }
    rig.set("sync_max", HALF_WAY / 512);
    let grow = rig.grow().chunk(CHUNK / 2);
    let grow = backup
        .iter()
        .fold(grow, |g, file| g.backup_device(file.device()));
    grow.start().unwrap();
    rig.sync_to(HALF_WAY);
    rig
}

#[track_caller]
fn assert_lacks_backup(assemble: Assemble) {
    let error = assemble.clone().start().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NeedsForce, "{error}");
    let array = assemble.force(true).read_only(true).start().unwrap();
    assert_eq!(array.status().unwrap().at_risk, [error.range().unwrap()]);
}

/// Makes a backup file's header what raidkit 0.1 would have written.
fn remove_stamp(file: &Disk) {
    file.raw.write_at(&[0; 256], 256).unwrap();
}

#[test]
fn a_backup_that_the_array_has_run_without_undoes_nothing() {
    for is_stamped in [true, false] {
        let backup = Disk::new();
        let mut rig = half_reshaped(Some(&backup), 0);
        rig.stop().unwrap();
        if !is_stamped {
            remove_stamp(&backup);
        }
        let (copies, file) = (rig.snapshot(), backup.snapshot());
        let resumed = assembly(&copies).backup_device(file.device());
        assert_holds(&resumed.start().unwrap(), &rig.model);

        rig.array = assembly(&rig.disks).force(true).start().unwrap();
        rig.put(3 * HALF_WAY + 512, 512);
        rig.stop().unwrap();
        let assemble = assembly(&rig.disks).backup_device(backup.device());
        assert_lacks_backup(assemble.clone());
        let degraded = assembly(&rig.disks[1..]).backup_device(backup.device());
        let forced = degraded.read_only(true).force(true).start();
        assert_holds(&forced.unwrap(), &rig.model);
        assert_holds(&assemble.force(true).start().unwrap(), &rig.model);
    }
}

#[test]
fn an_old_copy_of_an_idle_backup_proves_nothing() {
    let backup = Disk::new();
    let rig = half_reshaped(Some(&backup), 1);
    let (old_file, old_spare) = (backup.snapshot(), rig.disks[4].snapshot());
    rig.sync_to(HALF_WAY + 2 * CHUNK);
    let mut disks = rig.snapshot();
    assert_holds(&assembly(&rig.snapshot()).start().unwrap(), &rig.model);

    disks[4] = old_spare;
    assert_lacks_backup(assembly(&disks));
    assert_lacks_backup(assembly(&disks).backup_device(old_file.device()));
}

#[test]
fn a_spare_that_has_left_does_not_hide_a_missing_backup() {
    for is_failed in [true, false] {
        let backup = Disk::new();
        let rig = half_reshaped(Some(&backup), 1);
        match is_failed {
            true => rig.fail(rig.id(4)).unwrap(),
            false => drop(rig.remove(rig.id(4)).unwrap()),
        }
        assert_lacks_backup(assembly(&rig.snapshot()));
        let (copies, file) = (rig.snapshot(), backup.snapshot());
        let array = assembly(&copies).backup_device(file.device()).start();
        assert_holds(&array.unwrap(), &rig.model);
    }
}

#[test]
fn an_empty_backup_of_mdadms_proves_nothing_and_one_of_0_1_is_believed() {
    let backup = Disk::new();
    let rig = half_reshaped(Some(&backup), 0);
    let (disks, file) = (rig.snapshot(), backup.snapshot());
    remove_stamp(&file);
    let assemble = assembly(&disks).backup_device(file.device());
    assert_holds(
        &assemble.clone().read_only(true).start().unwrap(),
        &rig.model,
    );
    // mdadm says from the start where its second section goes.
    file.raw.write_at(&2048u64.to_le_bytes(), 72).unwrap();
    assert_lacks_backup(assemble);
}

#[test]
fn a_step_that_was_cut_off_is_finished_from_a_backup_with_or_without_a_stamp() {
    let (mut members, cuts) = watched_disks(5);
    let backup = members.pop().unwrap();
    let create = plan(Level::Raid5, &members).metadata(Metadata::V0_90);
    let rig = Rig::start(create.component_size(8 * CHUNK), members);
    let grow = rig.grow().chunk(CHUNK / 2).backup_device(backup.device());
    grow.start().unwrap();
    *cuts.lock().unwrap() = Some(Vec::new());
    rig.wait().unwrap();

    let cuts = cuts.lock().unwrap().take().unwrap();
    assert!(cuts.len() > 16);
    for mut disks in cuts {
        let file = disks.pop().unwrap();
        for lost in [0, 1, 0] {
            let assemble = assembly(&disks[lost..]).backup_device(file.device());
            assert_holds(&assemble.read_only(true).start().unwrap(), &rig.model);
            remove_stamp(&file);
        }
    }
}
