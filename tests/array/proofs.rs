//! What an assembly or a re-add may not take on trust.

use raidkit::array::*;
use raidkit::layout::{Layout, Level};

use crate::rig::*;

/// Where a bitmap's header says that its bits are stale.
const STALE_FLAG: (u64, u8) = (48, 2);

fn mark_bitmap_stale(disk: &Disk) {
    let bitmap = Examination::of(&disk.raw).unwrap().bitmap_offset.unwrap();
    let (at, flag) = STALE_FLAG;
    disk.corrupt(bitmap + at..bitmap + at + 1, flag);
}

fn resumed(assemble: Assemble, model: &[u8]) -> Rig {
    let mut rig = Rig::over(assemble.start().unwrap(), Vec::new(), Default::default());
    rig.model = model.to_vec();
    rig
}

/// A mirror so large that its last bits do not share the sector of the bitmap's header.
fn large_mirror() -> (Rig, u64) {
    let (size, disks) = (12 << 20, [16 << 20; 2].map(Disk::of_size));
    let bitmap = BitmapOptions::internal().chunk(PAGE);
    let create = plan(Level::Raid1, &disks).component_size(size);
    (
        Rig::blank(create.bitmap(Some(bitmap)), disks.to_vec()),
        size,
    )
}

#[test]
fn a_bit_beyond_the_bitmaps_first_sector_has_its_region_resynced() {
    let (mut rig, size) = large_mirror();
    rig.put(size - PAGE, PAGE);
    let disks = rig.snapshot();
    disks[1].corrupt(rig.page_of(1, size - PAGE), 0xff);
    resumed(assembly(&disks), &rig.model).verify_all();
}

#[test]
fn a_stale_bitmap_has_everything_resynced_even_after_a_second_crash() {
    let (mut rig, size) = large_mirror();
    rig.put(0, PAGE);
    let disks = rig.snapshot();
    disks.iter().for_each(mark_bitmap_stale);
    disks[1].corrupt(rig.page_of(1, size - PAGE), 0xff);
    let first = assembly(&disks).start().unwrap();
    first.write_fua(&rig.model[..PAGE as usize], 0).unwrap();
    let disks: Vec<_> = disks.iter().map(Disk::snapshot).collect();
    resumed(assembly(&disks), &rig.model).verify_all();
}

#[test]
fn a_former_member_whose_own_bitmap_is_stale_is_rebuilt_in_full_even_after_a_cut() {
    let (disks, cuts) = watched_disks(2);
    let bitmap = BitmapOptions::internal().chunk(BITMAP_CHUNK);
    let mut rig = Rig::start(plan(Level::Raid1, &disks).bitmap(Some(bitmap)), disks);
    let last = rig.page_of(1, COMPONENT - PAGE);
    let away = rig.disks.remove(1);
    rig.restart();
    rig.put(0, PAGE);
    mark_bitmap_stale(&away);
    away.corrupt(last, 0xff);
    *cuts.lock().unwrap() = Some(Vec::new());
    rig.re_add(away.device()).unwrap();
    let cuts = cuts.lock().unwrap().take().unwrap();
    rig.verify_all();
    for disks in cuts {
        let again = resumed(assembly(&disks[..1]), &rig.model);
        again.add(disks[1].device()).unwrap();
        again.verify_all();
    }
}

#[test]
fn a_member_of_another_array_is_not_re_added_and_not_touched() {
    let [ours, theirs] = [(); 2].map(|()| Rig::guarded(Level::Raid1, 2, Guard::Bitmap));
    ours.pull(1);
    theirs.stop().unwrap();
    theirs.reset_counts();
    let refusal = ours.re_add(theirs.disks[1].device());
    assert_refused(refusal, ErrorKind::InvalidArgument, "no active member");
    assert_eq!(theirs.disks[1].changes(), 0);
}

#[test]
fn a_bitmap_file_vouches_for_no_member_that_left_before_bits_were_cleared() {
    let file = Disk::new();
    let bitmap = BitmapOptions::device(file.device()).chunk(BITMAP_CHUNK);
    let mut rig = Rig::with(Level::Raid5, 3, |create| create.bitmap(Some(bitmap)));
    let old = rig.disks[0].snapshot();
    for _ in 0..3 {
        rig.put(0, PAGE);
        rig.idle();
    }
    rig.stop().unwrap();
    let assemble = assembly([&old, &rig.disks[1]]).bitmap_device(file.device());
    let status = assemble.force(true).start().unwrap().status().unwrap();
    assert_eq!(status.at_risk, Vec::from_iter(Some(0..status.size)));
}

#[test]
fn a_raid0_takes_no_layout_but_the_one_that_it_records() {
    let disks = [DISK, DISK + CHUNK, DISK + 2 * CHUNK].map(Disk::of_size);
    let create = Array::create(Level::Raid0).members(disks.iter().map(Disk::device));
    drop(
        create
            .chunk(CHUNK)
            .layout(Layout::RAID0_ALTERNATE)
            .start()
            .unwrap(),
    );
    let given = |layout| assembly(&disks).raid0_layout(layout).start();
    assert_refused(
        given(Layout::RAID0_ORIGINAL),
        ErrorKind::InvalidArgument,
        "another",
    );
    given(Layout::RAID0_ALTERNATE).unwrap();
}

#[test]
fn a_member_that_has_run_alone_is_not_re_added_whatever_its_count() {
    for saves in [0, 20] {
        let mut rig = Rig::guarded(Level::Raid1, 2, Guard::Bitmap);
        let away = rig.disks.remove(1);
        rig.restart();
        assembly([&away]).start().unwrap().write(&[1], 0).unwrap();
        (0..saves).for_each(|_| rig.set_write_mostly(rig.id(0), false).unwrap());
        let refusal = rig.re_add(away.device());
        assert_refused(refusal, ErrorKind::InvalidArgument, "array of its own");
    }
}

#[test]
fn force_takes_no_member_of_an_earlier_shape_or_of_half_a_rebuild() {
    for case in 0..3 {
        let mut rig = Rig::new(Level::Raid5, 3);
        let mut old = rig.disks[0].snapshot();
        match case {
            0 => rig.grow().layout(Layout::RIGHT_ASYMMETRIC).start().unwrap(),
            1 => rig.grow().chunk(CHUNK / 2).start().unwrap(),
            _ => {
                rig.pull(0);
                let spare = rig.spare();
                rig.sync_to(COMPONENT / 2);
                rig.stop().unwrap();
                old = rig.disks[spare].snapshot();
                rig.array = assembly(&rig.disks[1..]).start().unwrap();
            }
        }
        rig.wait().unwrap();
        rig.put(0, PAGE);
        rig.stop().unwrap();
        let refusal = assembly([&old, &rig.disks[1]]).force(true).start();
        assert_refused(refusal, ErrorKind::NotEnoughMembers, "is stale");
    }
}

#[test]
fn without_superblocks_only_the_user_and_a_bitmap_spare_a_rebuild() {
    for file in [None, Some(Disk::new())] {
        let disks = disks(2);
        let bitmap = file
            .as_ref()
            .map(|file| BitmapOptions::device(file.device()));
        let build = Array::build(Level::Raid1).members(disks.iter().map(Disk::device));
        let build = build.component_size(COMPONENT).assume_clean(true);
        let bitmap = bitmap.map(|options| options.chunk(BITMAP_CHUNK));
        let mut rig = Rig::start(build.bitmap(bitmap), disks);
        rig.pull(1);
        rig.put(0, PAGE);
        rig.disks[1].reset_counts();
        let returned = rig.re_add(rig.disks[1].device());
        if file.is_some() {
            rig.verify_all();
            assert!(returned.is_ok() && rig.disks[1].counts().bytes_written < COMPONENT / 4);
            rig.idle();
            rig.pull(1);
        } else {
            assert_refused(returned, ErrorKind::InvalidArgument, "takes a bitmap");
        }
        rig.add(Disk::new().device()).unwrap();
        rig.verify_all();
        assert_eq!(rig.now().degraded, 0);
    }
}

#[test]
fn a_spare_that_missed_the_start_of_a_reshape_does_not_hold_the_old_q() {
    let (disks, cuts) = watched_disks(4);
    let create = plan(Level::Raid5, &disks[..3]).spare(disks[3].device());
    let rig = Rig::start(create, disks);
    *cuts.lock().unwrap() = Some(Vec::new());
    let grow = rig.grow().level(Level::Raid6);
    grow.backup_device(Disk::new().device()).start().unwrap();
    let (cuts, mut reshaping) = (cuts.lock().unwrap().take().unwrap(), 0);
    for disks in cuts {
        let assemble = assembly(&disks).read_only(true).force(true);
        let status = assemble.start().unwrap().status().unwrap();
        reshaping += usize::from(status.reshape.is_some());
        assert_eq!(status.degraded, usize::from(status.reshape.is_some()));
    }
    assert!(reshaping > 0);
}

#[test]
fn a_member_that_a_reshape_is_filling_counts_for_the_new_shape() {
    for metadata in [Metadata::V0_90, Metadata::V1_2] {
        let mut rig = Rig::with(Level::Raid5, 3, |create| create.metadata(metadata));
        let (spares, backup) = ([rig.spare(), rig.spare()], Disk::new());
        let grow = rig.grow().level(Level::Raid6).raid_disks(5);
        grow.backup_device(backup.device()).start().unwrap();
        rig.sync_to(COMPONENT / 2);
        let holds_q = spares.into_iter().find(|&d| rig.member(d).slot == Some(3));
        rig.stop().unwrap();
        let left = [1, 2, holds_q.unwrap()].map(|disk| &rig.disks[disk]);
        let assemble = assembly(left).backup_device(backup.device());
        assert_holds(&assemble.start().unwrap(), &rig.model);
    }
}

#[test]
fn a_backup_file_replaces_only_an_earlier_backup_of_the_same_array() {
    let folder = tempfile::tempdir().unwrap();
    let (path, copy) = (folder.path().join("backup"), folder.path().join("copy"));
    let new_rig = || Rig::with(Level::Raid5, 3, |create| create.metadata(Metadata::V0_90));
    let rig = new_rig();
    rig.grow().chunk(PAGE).backup_file(&path).start().unwrap();
    std::fs::copy(&path, &copy).unwrap();
    rig.wait().unwrap();

    let before = std::fs::read(&copy).unwrap();
    let refusal = new_rig().grow().chunk(PAGE).backup_file(&copy).start();
    assert_refused(refusal, ErrorKind::Io, "File exists");
    assert!(std::fs::read(&copy).unwrap() == before);
    rig.grow().chunk(CHUNK).backup_file(&copy).start().unwrap();
    rig.verify_all();
}

#[test]
fn a_bitmap_file_is_refused_beside_a_bitmap_or_log_of_the_arrays_own() {
    for guard in [Guard::Bitmap, Guard::WriteThrough, Guard::Ppl] {
        let rig = Rig::guarded(Level::Raid5, 3, guard);
        rig.stop().unwrap();
        let assemble = assembly(&rig.disks).bitmap_device(Disk::new().device());
        assert_refused(assemble.start(), ErrorKind::InvalidArgument, "of its own");
    }
}

#[test]
fn a_forced_assembly_that_fails_late_reports_what_it_has_put_at_risk() {
    let mut rig = Rig::new(Level::Raid6, 4);
    rig.pull(0);
    rig.put(0, PAGE);
    rig.stop().unwrap();
    // The level refuses this update only once the stale member is in.
    let assemble = assembly(&rig.disks[..2]).force(true).update(Update::Ppl);
    let error = assemble.start().unwrap_err();
    assert_eq!(error.range(), Some(0..2 * COMPONENT), "{error}");
}
