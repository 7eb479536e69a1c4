//! md's sysfs names, with md's text.

use raidkit::array::*;
use raidkit::device::{Device, FileDevice};
use raidkit::layout::Level;

use crate::rig::*;

#[test]
fn a_new_array_reads_as_md_would() {
    let uuid = "0d6c8a2e-51f3-b7c4-9e02-d1aa7b44c3f0";
    let rig = Rig::guarded_with(Level::Raid6, 4, Guard::Bitmap, |create| {
        create.uuid(uuid.parse().unwrap()).data_offset(1 << 20)
    });
    let all = rig.attributes().unwrap();
    let own = all.iter().filter(|(name, _)| !name.starts_with("dev-"));
    let expected = format!(
        "array_size=default array_state=clean bitmap/backlog=0 bitmap/chunksize=32768 \
         bitmap/location=internal bitmap/time_base=5 chunk_size=16384 component_size=512 \
         consistency_policy=bitmap degraded=0 group_thread_cnt=0 last_sync_action=none layout=2 \
         level=raid6 metadata_version=1.2 mismatch_cnt=0 plug_delay=0.050 \
         preread_bypass_threshold=1 raid_disks=4 reshape_direction=forwards reshape_position=none \
         resync_start=none rmw_level=1 safe_mode_delay=0.200 skip_copy=1 stripe_cache_active=0 \
         stripe_cache_size=256 stripe_size=4096 suspend_hi=0 suspend_lo=0 sync_action=idle \
         sync_completed=none sync_max=max sync_min=0 sync_speed=none \
         sync_speed_max=200000 (system) sync_speed_min=1000 (system) uuid={uuid}"
    );
    assert_eq!(
        own.map(|(name, value)| format!("{name}={value}"))
            .collect::<Vec<_>>()
            .join(" "),
        expected
    );
    let name = rig.disks[2].name();
    let fields = [
        ("block", &*name),
        ("errors", "0"),
        ("offset", "2048"),
        ("size", "3072"),
        ("slot", "2"),
        ("state", "in_sync"),
    ];
    for (field, value) in fields {
        assert_eq!(rig.get(&format!("rd2/{field}")), value);
        assert!(all.contains(&(format!("dev-{name}/{field}"), value.to_owned())));
    }
}

#[test]
fn what_is_set_reads_back() {
    let rig = Rig::guarded(Level::Raid5, 3, Guard::WriteThrough);
    for (name, value, shown) in [
        ("array_size", "100", "100"),
        ("journal_mode", "write-back\n", "write-through [write-back]"),
        ("consistency_policy", "resync", "resync"),
        ("plug_delay", "0", "0.000"),
        ("preread_bypass_threshold", "4", "4"),
        ("rmw_level", "2", "2"),
        ("safe_mode_delay", "1.5", "1.500"),
        ("skip_copy", "0", "0"),
        ("stripe_cache_size", "1024", "1024"),
        ("suspend_lo", "8", "8"),
        ("suspend_hi", "16", "16"),
        ("sync_min", "64", "64"),
        ("sync_max", "128", "128"),
        ("sync_speed_min", "5", "5 (local)"),
        ("sync_speed_max", "6", "6 (local)"),
        ("sync_speed_max", "system", "200000 (system)"),
        ("sync_action", "frozen", "frozen"),
        ("resync_start", "512", "512"),
        ("sync_action", "idle", "resync"),
        ("rd0/errors", "12", "12"),
        ("rd0/size", "1024", "1024"),
        ("rd0/state", "want_replacement", "in_sync,want_replacement"),
        ("rd0/state", "-want_replacement", "in_sync"),
    ] {
        rig.set(name, value);
        assert_eq!(rig.get(name), shown, "{name}");
    }
    assert_eq!(
        (rig.size(), &*rig.get("sync_completed")),
        (100 << 10, "512 / 1024")
    );
}

#[test]
fn a_bad_name_or_value_is_refused_by_name() {
    let rig = Rig::new(Level::Raid5, 3);
    let before = rig.attributes().unwrap();
    for (name, value) in [
        ("rmw_level", "3"),
        ("stripe_cache_size", "1"),
        ("safe_mode_delay", "NaN"),
        ("degraded", "0"),
        ("sync_action", "dance"),
        ("array_state", "on"),
    ] {
        assert_refused(
            rig.set_attribute(name, value),
            ErrorKind::InvalidArgument,
            name,
        );
    }
    assert_refused(
        rig.attribute("colour"),
        ErrorKind::NoSuchAttribute,
        "colour",
    );
    assert_refused(rig.attribute("rd3/state"), ErrorKind::NoSuchMember, "rd3");
    assert_refused(
        Rig::new(Level::Raid1, 2).set_attribute("rmw_level", "1"),
        ErrorKind::NoSuchAttribute,
        "rmw_level",
    );
    assert_eq!(rig.attributes().unwrap(), before);
}

#[test]
fn array_state_is_set_and_follows_writes() {
    let mut rig = Rig::new(Level::Raid5, 3);
    for state in ["clean", "read-auto"] {
        rig.set("array_state", state);
        assert_eq!(rig.get("array_state"), state);
        rig.put(0, 1);
        assert_eq!(rig.get("array_state"), "active");
    }
    rig.set("array_state", "readonly");
    assert_refused(rig.write(&[0], 0), ErrorKind::ReadOnly, "read-only");
    assert_holds(&assembly(&rig.snapshot()[1..]).start().unwrap(), &rig.model);
    rig.set("array_state", "active");
    rig.put(0, 1);
    rig.set("array_state", "inactive");
    assert_refused(read(&rig, 0, 1), ErrorKind::Stopped, "stopped");
    rig.restart();
    rig.verify();
}

#[test]
fn members_are_managed_by_attribute() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("new");
    FileDevice::create(&path, DISK).unwrap();
    let rig = Rig::new(Level::Raid6, 4);
    rig.set("sync_action", "frozen");
    rig.set("rd0/state", "faulty");
    rig.set("rd1/state", "faulty");
    assert_eq!(
        [
            rig.get("dev-1/state"),
            rig.get("dev-1/slot"),
            rig.get("degraded")
        ],
        ["faulty", "none", "2"]
    );
    rig.set("dev-1/state", "remove");
    rig.set("new_dev", path.display());
    rig.set("dev-new/slot", 1);
    assert_eq!(
        [rig.get("rd1/state"), rig.get("rd1/recovery_start")],
        ["spare", "0"]
    );
    rig.set("dev-0/state", "re-add");
    rig.set("sync_action", "idle");
    rig.verify_all();
    assert_eq!(
        [
            rig.get("dev-new/state"),
            rig.get("degraded"),
            rig.get("last_sync_action")
        ],
        ["in_sync", "0", "check"]
    );
}

#[test]
fn an_array_is_reshaped_by_attribute() {
    let mut rig = Rig::new(Level::Raid4, 3);
    rig.spare();
    for (name, value, during) in [
        ("level", "raid5", "raid5"),
        ("layout", "2", "2 (5)"),
        ("chunk_size", "4096", "4096 (16384)"),
        ("raid_disks", "4", "4 (3)"),
        ("component_size", "1024", "1024"),
    ] {
        rig.set(name, value);
        assert_eq!(rig.get(name), during);
        rig.verify_all();
        assert_eq!(rig.get(name), value);
    }
}

#[test]
fn bitmap_set_bits_resyncs_just_those_regions() {
    let rig = Rig::guarded(Level::Raid1, 2, Guard::Bitmap);
    for bit in [1, 3, 4, 9] {
        rig.disks[1].corrupt(rig.page_of(1, bit * BITMAP_CHUNK), 1);
    }
    rig.set("bitmap_set_bits", "1 3-4");
    assert_eq!(rig.scrub(SyncAction::Check), 8);
}
