//! Creating, building and assembling: which devices are used, and what is written to them.

use raidkit::array::*;
use raidkit::device::{Device, FileDevice, MemoryDevice};
use raidkit::layout::{Layout, Level};

use crate::rig::*;

#[test]
fn the_defaults_are_mdadms() {
    for (size, policy) in [(1 << 30, Policy::Resync), (200 << 30, Policy::Bitmap)] {
        let members = (0..4).map(|_| MemoryDevice::new(size));
        let array = Array::create(Level::Raid6)
            .members(members)
            .runtime(manual())
            .start()
            .unwrap();
        let status = array.status().unwrap();
        assert_eq!(
            (status.metadata, status.chunk),
            (Some(Metadata::V1_2), 512 << 10)
        );
        assert_eq!(
            (status.layout, status.policy),
            (Layout::LEFT_SYMMETRIC, policy)
        );
        assert_eq!(status.sync.unwrap().action, SyncAction::Resync);
    }
}

#[test]
fn the_first_resync_makes_used_disks_agree_beside_io() {
    for (level, members) in REDUNDANT {
        let disks = disks(members);
        for (disk, mask) in disks.iter().zip([3, 5, 9, 17, 33, 65]) {
            disk.corrupt(1 << 20..DISK, mask);
        }
        let array = plan(level, &disks).assume_clean(false).start().unwrap();
        array.write(&[7; 5000], 100).unwrap();
        array.wait().unwrap();
        let content = read(&array, 0, array.size()).unwrap();
        assert_eq!(content[100..5100], [7; 5000]);
        array.stop().unwrap();
        assert_holds(&assembly(&disks[1..]).start().unwrap(), &content);
    }
}

#[test]
fn an_array_is_created_with_members_missing_and_spares_fill_them() {
    let disks = disks(4);
    let create = plan(Level::Raid6, &disks[..2])
        .missing()
        .missing()
        .assume_clean(false);
    let rig = Rig::start(
        create.spare(disks[2].device()).spare(disks[3].device()),
        disks,
    );
    rig.verify_all();
    assert_eq!(rig.now().degraded, 0);
}

#[test]
fn a_member_of_another_array_is_overwritten_only_on_request() {
    let rig = Rig::new(Level::Raid1, 2);
    rig.stop().unwrap();
    let disks = [Disk::new(), rig.disks[1].clone()];
    assert_refused(
        plan(Level::Raid5, &disks).start(),
        ErrorKind::WouldOverwrite,
        &disks[1].name(),
    );
    assert_eq!(disks[0].changes(), 0);
    plan(Level::Raid5, &disks)
        .metadata(Metadata::V1_0)
        .overwrite(true)
        .start()
        .unwrap();
    assert_refused(
        assembly(&disks).metadata(Metadata::V1_2).start(),
        ErrorKind::NoSuperblock,
        "superblock",
    );
}

#[test]
fn each_device_that_is_left_out_is_named_with_its_reason() {
    let (mut rig, other) = (Rig::new(Level::Raid6, 6), Rig::new(Level::Raid1, 2));
    rig.pull(0);
    rig.put(0, rig.size());
    rig.stop().unwrap();
    rig.disks[1].raw.resize(1 << 20);
    let (disks, blank) = (&rig.disks, Disk::new());
    let offered = [&other.disks[0], &blank]
        .into_iter()
        .chain(disks.iter().rev())
        .chain([&disks[2]]);
    let array = assembly(offered).start().unwrap();
    let rejected = array.status().unwrap().rejected;
    assert_eq!(rejected.len(), 5, "{rejected:?}");
    for (disk, kind) in [
        (&disks[0], RejectionKind::Stale),
        (&disks[1], RejectionKind::Truncated),
        (&disks[2], RejectionKind::Duplicate),
        (&other.disks[0], RejectionKind::Foreign),
        (&blank, RejectionKind::Unusable),
    ] {
        assert!(
            rejected
                .iter()
                .any(|r| (&r.name, r.kind) == (&disk.name(), kind)),
            "{kind:?}"
        );
    }
    assert_holds(&array, &rig.model);
    assert_eq!(blank.changes(), 0);
}

#[test]
fn too_few_members_are_refused_with_what_was_found() {
    let rig = Rig::new(Level::Raid5, 4);
    rig.stop().unwrap();
    let disks = &rig.disks;
    assert_refused(
        assembly(&disks[2..]).force(true).start(),
        ErrorKind::NotEnoughMembers,
        &disks[3].name(),
    );
    for presence in [Presence::All, Presence::AsBefore] {
        assert_refused(
            assembly(&disks[1..]).require(presence).start(),
            ErrorKind::NotEnoughMembers,
            "slot 0",
        );
    }
    assert_refused(
        assembly(disks).uuid(Uuid::random()).start(),
        ErrorKind::NoSuperblock,
        "belongs",
    );
    assert_refused(
        assembly(disks.iter().chain([&disks[0].snapshot()])).start(),
        ErrorKind::InvalidArgument,
        "copy",
    );
}

#[test]
fn mirrors_that_ran_apart_are_never_mixed() {
    let rig = Rig::new(Level::Raid1, 2);
    rig.stop().unwrap();
    for (disk, byte) in rig.disks.iter().zip([1, 2]) {
        assembly([disk]).start().unwrap().write(&[byte], 0).unwrap();
    }
    assert_refused(
        assembly(&rig.disks).start(),
        ErrorKind::NeedsForce,
        "without the others",
    );
}

#[test]
fn a_stale_member_is_used_only_by_force() {
    let mut rig = Rig::new(Level::Raid5, 3);
    rig.pull(0);
    rig.put(CHUNK, 1);
    rig.stop().unwrap();
    assert_refused(
        assembly(&rig.disks[..2]).start(),
        ErrorKind::NeedsForce,
        &rig.disks[0].name(),
    );
    let array = assembly(&rig.disks[..2]).force(true).start().unwrap();
    assert!(!array.status().unwrap().at_risk.is_empty());
}

#[test]
fn an_array_is_dirty_from_a_write_until_safe_mode_delay_has_passed() {
    let mut rig = Rig::new(Level::Raid5, 3);
    rig.set("safe_mode_delay", 2);
    rig.put(0, 2 * CHUNK);
    for (millis, state) in [
        (0, ArrayState::Active),
        (1900, ArrayState::Active),
        (200, ArrayState::Clean),
    ] {
        rig.tick(millis);
        assert_eq!(rig.now().state, state);
        let after_crash = assembly(&rig.snapshot()).start().unwrap().status().unwrap();
        assert_eq!(after_crash.sync.is_some(), state == ArrayState::Active);
    }
}

#[test]
fn dirty_and_degraded_needs_force_and_the_bitmap_narrows_the_risk() {
    for guard in [Guard::Resync, Guard::Bitmap] {
        let mut rig = Rig::guarded(Level::Raid5, 4, guard);
        rig.put(0, 3 * CHUNK);
        let disks = &rig.snapshot()[1..];
        assert_refused(assembly(disks).start(), ErrorKind::NeedsForce, "degraded");
        assert!(disks.iter().all(|disk| disk.changes() == 0));
        let array = assembly(disks).force(true).start().unwrap();
        let at_risk = array.status().unwrap().at_risk;
        assert!(at_risk[0].contains(&0));
        assert_eq!(
            at_risk.last().unwrap().end < rig.size() / 2,
            guard == Guard::Bitmap,
            "{at_risk:?}"
        );
        assert_holds(&array, &rig.model);
    }
}

#[test]
fn read_only_assembly_writes_nothing_whatever_it_finds() {
    use Guard::*;
    for guard in [Resync, Bitmap, WriteThrough, WriteBack, Ppl] {
        for lost in [0, 1] {
            let mut rig = Rig::guarded(Level::Raid5, 4, guard);
            rig.put(CHUNK, 5000);
            rig.flush().unwrap();
            let disks = &rig.snapshot()[lost..];
            if lost == 0 {
                disks[2].fail_reads_until_written(rig.page_of(2, 4 * CHUNK));
            }
            let array = assembly(disks).read_only(true).force(true).start().unwrap();
            array.accept_risk().unwrap();
            assert_holds(&array, &rig.model);
            array.wait().unwrap();
            array.flush().unwrap();
            let spare = Disk::new();
            for outcome in [
                array.write(&[1], 0),
                array.discard(0, 1),
                array.write_zeroes(0, 1, false),
                array.add(spare.device()).map(drop),
                array.start_sync(SyncAction::Repair),
                array.grow().chunk(PAGE).start(),
            ] {
                assert_refused(outcome, ErrorKind::ReadOnly, "read-only");
            }
            array.stop().unwrap();
            assert!(
                disks.iter().chain([&spare]).all(|disk| disk.changes() == 0),
                "{guard:?}"
            );
        }
    }
}

#[test]
fn a_read_only_array_becomes_writable() {
    let mut rig = Rig::guarded(Level::Raid5, 4, Guard::WriteBack);
    rig.put(1, 5000);
    rig.flush().unwrap();
    rig.disks = rig.snapshot();
    rig.restart_with(|assemble| assemble.read_only(true));
    rig.set_read_only(false).unwrap();
    rig.churn(20);
    rig.restart();
    rig.verify_all();
}

#[test]
fn files_are_locked_against_a_second_writer() {
    let folder = tempfile::tempdir().unwrap();
    let paths = ["a", "b"].map(|name| folder.path().join(name));
    let created = paths
        .iter()
        .map(|path| FileDevice::create(path, DISK).unwrap());
    let open = |read_only| {
        let files = paths.iter().map(|path| FileDevice::open(path).unwrap());
        Array::assemble()
            .members(files)
            .read_only(read_only)
            .start()
    };
    let array = Array::create(Level::Raid1)
        .members(created)
        .start()
        .unwrap();
    for read_only in [false, true] {
        assert_refused(
            open(read_only),
            ErrorKind::InUse,
            paths[0].to_str().unwrap(),
        );
    }
    array.stop().unwrap();
    let readers = [open(true).unwrap(), open(true).unwrap()];
    assert_refused(open(false), ErrorKind::InUse, "in use");
    assert_refused(readers[0].set_read_only(false), ErrorKind::InUse, "in use");
    drop(readers);
    open(false).unwrap();
}

#[test]
fn one_handle_cannot_serve_two_writers() {
    let rig = Rig::new(Level::Raid1, 2);
    assert_refused(
        assembly(&rig.disks).start(),
        ErrorKind::InUse,
        &rig.disks[0].name(),
    );
}

#[test]
fn build_rescues_an_array_whose_superblocks_are_gone() {
    for (level, members) in REDUNDANT {
        let rig = Rig::new(level, members);
        let data_offset = rig.member(0).data_offset;
        rig.stop().unwrap();
        rig.disks
            .iter()
            .for_each(|disk| disk.raw.write_zeroes(0, data_offset, true).unwrap());
        rig.reset_counts();
        let build = Array::build(level)
            .missing()
            .members(rig.disks[1..].iter().map(Disk::device));
        let build = if level == Level::Raid1 {
            build
        } else {
            build.chunk(CHUNK)
        };
        assert_holds(
            &build
                .data_offset(data_offset)
                .read_only(true)
                .start()
                .unwrap(),
            &rig.model,
        );
        assert!(rig.disks.iter().all(|disk| disk.changes() == 0));
    }
}

#[test]
fn a_built_array_writes_only_its_data() {
    let disks = disks(2);
    let array = Array::build(Level::Raid0)
        .members(disks.iter().map(Disk::device))
        .chunk(PAGE)
        .start()
        .unwrap();
    assert_eq!(array.size(), 2 * DISK);
    array.write(b"ab", PAGE - 1).unwrap();
    array.stop().unwrap();
    assert_eq!(
        [disks[0].bytes(PAGE - 1..PAGE), disks[1].bytes(0..1)],
        [b"a", b"b"]
    );
    assert!(disks.iter().all(|disk| disk.changes() == 1));
}

#[test]
fn a_new_uuid_and_name_reach_the_bitmap_and_the_logs() {
    for guard in [Guard::Bitmap, Guard::WriteBack, Guard::Ppl] {
        let (mut rig, uuid) = (Rig::guarded(Level::Raid5, 3, guard), Uuid::random());
        rig.put(5, 5000);
        rig.flush().unwrap();
        rig.disks = rig.snapshot();
        let policy = rig.now().policy;
        rig.restart_with(|assemble| {
            assemble
                .update(Update::Uuid(uuid))
                .update(Update::Name("new".into()))
        });
        rig.restart_with(|assemble| assemble.uuid(uuid));
        assert_eq!((&*rig.now().name, rig.now().policy), ("new", policy));
        rig.verify_all();
    }
}

#[test]
fn an_external_bitmap_follows_its_array_and_suits_no_other() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("bitmap");
    let file = || FileDevice::open(&path).unwrap();
    let mut rig = Rig::with(Level::Raid1, 2, |create| {
        create.bitmap(Some(BitmapOptions::file(&path)))
    });
    rig.restart_with(|assemble| {
        assemble
            .bitmap_device(file())
            .update(Update::Uuid(Uuid::random()))
    });
    rig.restart_with(|assemble| assemble.bitmap_device(file()));
    assert_eq!(rig.now().bitmap.unwrap().file.as_deref(), path.to_str());
    rig.stop().unwrap();
    let other = Rig::new(Level::Raid1, 2);
    assert_refused(
        other.add_bitmap(&BitmapOptions::file(&path)),
        ErrorKind::Io,
        "exists",
    );
    assert_refused(
        assembly(&other.snapshot()).bitmap_device(file()).start(),
        ErrorKind::Corrupt,
        "bitmap",
    );
}

#[test]
fn updates_apply_to_the_versions_that_have_them() {
    let mut old = Rig::with(Level::Raid1, 2, |create| create.metadata(Metadata::V0_90));
    let new = Rig::new(Level::Raid1, 2);
    for update in [Update::SuperMinor(7), Update::Summaries, Update::ByteOrder] {
        old.restart_with(|assemble| assemble.update(update.clone()));
        assert_refused(
            assembly(&new.snapshot()).update(update).start(),
            ErrorKind::InvalidArgument,
            "1.2",
        );
    }
    assert_refused(
        assembly(&old.snapshot())
            .update(Update::Name("x".into()))
            .start(),
        ErrorKind::InvalidArgument,
        "name",
    );
    old.disks[1].corrupt(old.page_of(1, 0), 1);
    old.restart_with(|assemble| assemble.update(Update::Resync));
    assert_eq!(old.now().preferred_minor, 7);
    old.verify_all();
}

#[test]
fn the_limits_of_0_90_are_enforced() {
    let create = |count, size| {
        let members = (0..count).map(|_| MemoryDevice::new(size));
        Array::create(Level::Raid5)
            .metadata(Metadata::V0_90)
            .members(members)
            .runtime(manual())
    };
    let full = create(27, DISK).start().unwrap();
    assert_refused(
        full.add(Disk::new().device()),
        ErrorKind::InvalidArgument,
        "0.90",
    );
    for create in [
        create(29, DISK),
        create(3, 5 << 40).component_size(4 << 40),
        create(3, DISK).name("x"),
        create(3, DISK).ppl(true),
        create(3, DISK).journal(MemoryDevice::new(64 << 20)),
    ] {
        assert_refused(create.start(), ErrorKind::InvalidArgument, "0.90");
    }
}

#[test]
fn a_0_90_superblock_is_read_in_either_byte_order_and_converted_on_request() {
    const START: u64 = DISK - (64 << 10);
    let mut rig = Rig::with(Level::Raid5, 3, |create| create.metadata(Metadata::V0_90));
    rig.stop().unwrap();
    let magic = |rig: &Rig| rig.disks[0].bytes(START..START + 4);
    let native = magic(&rig);
    for disk in &rig.disks {
        let mut bytes = disk.bytes(START..START + PAGE);
        bytes.chunks_mut(4).for_each(<[u8]>::reverse);
        // The two event counts have 64 bits.
        bytes[39 * 4..43 * 4]
            .chunks_mut(8)
            .for_each(|count| count.rotate_left(4));
        disk.write_at(&bytes, START).unwrap();
    }
    rig.restart();
    rig.churn(10);
    assert_ne!(magic(&rig), native);
    rig.restart_with(|assemble| assemble.update(Update::ByteOrder));
    assert_eq!(magic(&rig), native);
    rig.verify_all();
}

#[test]
fn a_bitmap_of_another_kind_is_refused_by_name() {
    for (version, name) in [(5, "cluster"), (6, "lockless")] {
        let disks = Rig::guarded(Level::Raid1, 2, Guard::Bitmap).snapshot();
        for disk in &disks {
            assert_eq!(disk.bytes(2 * PAGE..2 * PAGE + 4), b"bitm");
            disk.write_at(&[version], 2 * PAGE + 4).unwrap();
        }
        assert_refused(assembly(&disks).start(), ErrorKind::Unsupported, name);
    }
}

#[test]
fn direct_io_takes_requests_of_any_alignment() {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let files = ["a", "b", "c"].map(|name| {
        let path = folder.path().join(name);
        FileDevice::create(&path, DISK).unwrap();
        FileDevice::options().direct(true).open(path).unwrap()
    });
    let mut rig = Rig::start(plan(Level::Raid5, &[]).members(files), Vec::new());
    rig.churn(40);
    rig.verify_all();
}

#[test]
fn a_container_is_refused_by_name() {
    let disk = Disk::new();
    disk.write_at(b"Intel Raid ISM Cfg Sig. 1.0.00", DISK - 1024)
        .unwrap();
    assert_refused(assembly([&disk]).start(), ErrorKind::Unsupported, "IMSM");
}

#[test]
fn a_reader_keeps_its_lock_when_another_with_the_same_handles_stops() {
    let rig = Rig::new(Level::Raid1, 2);
    rig.stop().unwrap();
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("member");
    std::fs::write(&path, rig.disks[0].bytes(0..DISK)).unwrap();
    let handle: std::sync::Arc<dyn Device> =
        std::sync::Arc::new(raidkit::device::FileDevice::open(&path).unwrap());
    let reader = Array::assemble().member(handle).read_only(true);
    let [first, second] = [(); 2].map(|()| reader.clone().start().unwrap());
    let is_free = || std::fs::File::open(&path).unwrap().try_lock().is_ok();
    first.stop().unwrap();
    assert!(!is_free());
    second.stop().unwrap();
    assert!(is_free());
}

#[test]
fn data_starts_and_ends_on_the_members_sectors() {
    struct Large(MemoryDevice);

    impl Device for Large {
        fn size(&self) -> std::io::Result<u64> {
            self.0.size()
        }
        fn read_at(&self, buf: &mut [u8], offset: u64) -> std::io::Result<()> {
            self.0.read_at(buf, offset)
        }
        fn write_at(&self, buf: &[u8], offset: u64) -> std::io::Result<()> {
            self.0.write_at(buf, offset)
        }
        fn flush(&self) -> std::io::Result<()> {
            Ok(())
        }
        fn block_size(&self) -> u32 {
            4096
        }
    }

    let create =
        || Array::create(Level::Raid1).members([(); 2].map(|()| Large(MemoryDevice::new(DISK))));
    let odd = create().data_offset((1 << 20) + 512).start();
    assert_refused(odd, ErrorKind::InvalidArgument, "sectors of 4096 bytes");
    let array = create().component_size(COMPONENT + 1024).start().unwrap();
    assert_eq!(array.size(), COMPONENT);
}
