//! Rebuild, check and repair: their pace, their progress and their findings.

use std::time::Duration;

use raidkit::array::*;
use raidkit::device::{Device, MemoryDevice};
use raidkit::layout::{Layout, Level};

use crate::rig::*;

fn rebuilding(level: Level, members: usize) -> (Rig, usize) {
    let mut rig = Rig::new(level, members);
    rig.pull(0);
    let spare = rig.spare();
    (rig, spare)
}

fn mismatches(events: Events) -> Vec<(Option<String>, bool)> {
    let found = events.filter_map(|event| match event {
        Event::Mismatch {
            member, repaired, ..
        } => Some((member, repaired)),
        _ => None,
    });
    found.collect()
}

#[test]
fn a_rebuild_tells_its_story_in_events() {
    let (rig, spare) = rebuilding(Level::Raid5, 3);
    rig.wait().unwrap();
    let (old, new) = (rig.disks[0].name(), rig.disks[spare].name());
    let mut expected = vec![
        format!("{old}: failed: it was marked faulty"),
        format!("{old}: removed"),
        format!("{new}: added"),
        "recover started".to_owned(),
    ];
    expected.extend([20, 40, 60, 80].map(|percent| format!("recover is {percent}% done")));
    expected.extend([
        format!("{new}: rebuilt and active"),
        "recover finished".to_owned(),
    ]);
    assert_eq!(
        rig.events()
            .map(|event| event.to_string())
            .collect::<Vec<_>>(),
        expected
    );
}

#[test]
fn a_sync_keeps_to_sync_speed_max() {
    for (level, members) in REDUNDANT {
        let (rig, _) = rebuilding(level, members);
        rig.set("sync_speed_max", 120);
        (0..200).for_each(|_| rig.tick(10));
        let sync = rig.now().sync.unwrap();
        assert!(
            (200..=260).contains(&(sync.completed / 1024)),
            "{level}: {sync:?}"
        );
        assert!(
            (100..=140).contains(&(sync.speed / 1024)),
            "{level}: {sync:?}"
        );
    }
}

#[test]
fn a_sync_yields_to_users_but_not_below_sync_speed_min() {
    // In simulated time, where each write to the spare takes 10 ms.
    let time_needed = |least: u64, is_busy: bool| {
        let clock = ManualClock::default();
        let runtime = Runtime::manual(clock.clone()).attribute("sync_speed_min", least.to_string());
        let create = plan(Level::Raid1, &[Disk::of_size(40 << 20)]).missing();
        let array = create
            .component_size(8 << 20)
            .runtime(runtime)
            .start()
            .unwrap();
        let hand = clock.clone();
        let spare = Hooked(MemoryDevice::new(40 << 20), move |_| {
            hand.advance(Duration::from_millis(10))
        });
        array.add(spare).unwrap();
        while array.status().unwrap().sync.is_some() {
            clock.advance(array.poll().min(Duration::from_millis(10)));
            if is_busy {
                read(&array, 0, 1).unwrap();
            }
        }
        clock.now()
    };
    let alone = time_needed(1, false);
    assert!(time_needed(1, true) > alone * 2);
    assert_eq!(time_needed(100_000, true), alone);
}

#[test]
fn a_rebuild_resumes_after_a_stop_and_after_a_crash() {
    for (level, members) in REDUNDANT {
        let (mut rig, spare) = rebuilding(level, members);
        rig.sync_to(COMPONENT / 2);
        let crashed = rig.snapshot();
        rig.restart();
        assert_eq!(rig.member(spare).recovered, Some(COMPONENT / 2));
        rig.verify_all();
        rig.disks = crashed;
        rig.restart();
        assert!(rig.member(spare).recovered > Some(COMPONENT / 4), "{level}");
        rig.verify_all();
    }
}

#[test]
fn a_resync_resumes_after_a_stop() {
    let mut rig = Rig::new(Level::Raid6, 4);
    rig.start_sync(SyncAction::Resync).unwrap();
    rig.sync_to(COMPONENT / 2);
    rig.restart();
    assert_eq!(rig.now().sync.unwrap().completed, COMPONENT / 2);
}

#[test]
fn a_cancelled_rebuild_waits_and_a_cancelled_check_is_dropped() {
    let (mut rig, spare) = rebuilding(Level::Raid5, 3);
    rig.sync_to(COMPONENT / 4);
    assert_refused(
        rig.start_sync(SyncAction::Check),
        ErrorKind::Busy,
        "recover",
    );
    rig.cancel_sync().unwrap();
    rig.set("sync_max", "max");
    rig.churn(50);
    assert_refused(rig.wait(), ErrorKind::Busy, "frozen");
    assert_eq!(rig.now().pending_sync, Some(SyncAction::Recover));
    assert_eq!(rig.member(spare).recovered, Some(COMPONENT / 4));
    rig.resume_sync().unwrap();
    rig.verify_all();
    rig.start_sync(SyncAction::Check).unwrap();
    rig.cancel_sync().unwrap();
    assert_eq!(rig.get("sync_action"), "idle");
}

#[test]
fn a_spare_that_dies_in_a_rebuild_makes_way_for_the_next() {
    let (mut rig, first) = rebuilding(Level::Raid5, 3);
    let second = rig.spare();
    rig.sync_to(COMPONENT / 2);
    rig.disks[first].kill();
    rig.set("sync_max", "max");
    rig.verify_all();
    assert_eq!(rig.member(second).state, MemberState::Active);
}

#[test]
fn raid6_names_and_repairs_whichever_member_is_wrong() {
    for layout in [
        Layout::LEFT_SYMMETRIC,
        Layout::DDF_N_CONTINUE,
        Layout::RIGHT_SYMMETRIC_6,
    ] {
        for wrong in 0..5 {
            let rig = Rig::with(Level::Raid6, 5, |create| create.layout(layout));
            let start = rig.page_of(wrong, CHUNK + PAGE).start;
            rig.disks[wrong].corrupt(start + 5..start + 50, 0x42);
            rig.reset_counts();
            assert_eq!(rig.scrub(SyncAction::Check), 8);
            assert!(rig.disks.iter().all(|disk| disk.changes() == 0));
            assert_eq!(rig.scrub(SyncAction::Repair), 8);
            let name = Some(rig.disks[wrong].name());
            assert_eq!(
                mismatches(rig.events()),
                [(name.clone(), false), (name, true)]
            );
            rig.verify_all();
        }
    }
}

#[test]
fn raid6_repair_leaves_alone_what_no_single_member_explains() {
    let rig = Rig::new(Level::Raid6, 5);
    for (disk, byte) in [(1, 0), (2, 1)] {
        let start = rig.page_of(disk, 0).start + byte;
        rig.disks[disk].corrupt(start..start + 1, 1);
    }
    let before = read(&rig, 0, rig.size()).unwrap();
    assert_eq!(
        (rig.scrub(SyncAction::Repair), rig.now().unrepaired_sectors),
        (8, 8)
    );
    assert_eq!(mismatches(rig.events()), [(None, false)]);
    assert_eq!(rig.scrub(SyncAction::Resync), 8);
    assert_eq!(rig.scrub(SyncAction::Check), 0);
    assert_holds(&rig, &before);
}

#[test]
fn raid5_repair_rewrites_parity_and_three_mirrors_vote() {
    for (level, wrong, is_named) in [(Level::Raid5, 2, false), (Level::Raid1, 0, true)] {
        let rig = Rig::new(level, 3);
        rig.disks[wrong].corrupt(rig.page_of(wrong, 0), 1);
        assert_eq!(rig.scrub(SyncAction::Repair), 8);
        assert_eq!(
            mismatches(rig.events()),
            [(is_named.then(|| rig.disks[wrong].name()), true)]
        );
        rig.verify_all();
    }
}

#[test]
fn a_check_starts_at_sync_min() {
    let rig = Rig::new(Level::Raid5, 3);
    for offset in [0, COMPONENT - PAGE] {
        rig.disks[0].corrupt(rig.page_of(0, offset), 1);
    }
    assert_eq!(rig.scrub(SyncAction::Check), 16);
    rig.set("sync_min", CHUNK / 512);
    assert_eq!(rig.scrub(SyncAction::Check), 8);
}

#[test]
fn a_loss_before_the_resync_of_a_crash_is_an_error_until_accepted() {
    let mut rig = Rig::new(Level::Raid5, 3);
    rig.put(0, 2 * CHUNK);
    rig.disks = rig.snapshot();
    rig.restart();
    rig.disks[0].kill();
    assert_eq!(read(&rig, 0, 1).unwrap_err().kind(), ErrorKind::DataLost);
    rig.spare();
    assert_refused(rig.wait(), ErrorKind::NeedsForce, "crash");
    rig.accept_risk().unwrap();
    assert!(!rig.now().at_risk.is_empty());
    rig.verify_all();
}

#[test]
fn members_are_refused_what_their_state_does_not_allow() {
    let mut rig = Rig::new(Level::Raid5, 3);
    let (active, small) = (rig.disks[0].name(), Disk::of_size(COMPONENT / 2));
    assert_refused(rig.remove(rig.id(0)).map(drop), ErrorKind::Busy, &active);
    assert_refused(rig.add(rig.disks[0].device()), ErrorKind::InUse, &active);
    assert_refused(rig.add(small.device()), ErrorKind::TooSmall, &small.name());
    assert_refused(
        rig.replace(rig.id(1), Some(rig.id(0))),
        ErrorKind::InvalidArgument,
        &active,
    );
    assert_refused(
        rig.fail(MemberId::from_number(usize::MAX)),
        ErrorKind::NoSuchMember,
        "member",
    );
    rig.pull(0);
    rig.put(0, 1);
    rig.reset_counts();
    assert_refused(
        rig.re_add(rig.disks[0].device()),
        ErrorKind::InvalidArgument,
        "bitmap",
    );
    assert_eq!(rig.disks[0].changes(), 0);
}
