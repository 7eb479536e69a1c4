//! Members that fail reads, writes and flushes. Data is right or an error, never a guess.

use raidkit::array::*;
use raidkit::device::Device;
use raidkit::layout::Level;

use crate::rig::*;

#[test]
fn every_one_or_two_members_can_be_lost() {
    for (level, members) in [(Level::Raid4, 4), (Level::Raid5, 4), (Level::Raid6, 5)] {
        let pairs = (0..members).flat_map(|a| (a..members).map(move |b| [a, b]));
        for lost in pairs.filter(|[a, b]| a == b || level == Level::Raid6) {
            let mut rig = Rig::new(level, members);
            lost.iter().for_each(|&disk| rig.disks[disk].kill());
            rig.verify();
            rig.churn(40);
            rig.verify();
            assert!(
                lost.iter()
                    .all(|&disk| rig.member(disk).state == MemberState::Faulty)
            );
        }
    }
}

#[test]
fn a_read_error_is_reconstructed_and_rewritten() {
    for (level, members) in REDUNDANT {
        let rig = Rig::new(level, members);
        let (disk, range) = rig.place(0);
        let content = rig.disks[disk].bytes(range.clone());
        rig.disks[disk].corrupt(range.clone(), 0xff);
        rig.disks[disk].fail_reads_until_written(range.clone());
        rig.verify_all();
        assert_eq!(rig.disks[disk].bytes(range), content);
        let member = rig.member(disk);
        assert!(member.state == MemberState::Active && member.bad_blocks.is_empty());
        assert!(member.corrected_reads > 0 && rig.counter(Counter::CorrectedReads) > 0);
        assert!(rig.events().any(
            |e| matches!(e, Event::ReadCorrected { member: name, .. } if name == member.name)
        ));
    }
}

#[test]
fn a_block_that_stays_unreadable_is_logged_until_a_retest_passes() {
    for (level, members) in REDUNDANT {
        let mut rig = Rig::new(level, members);
        let (disk, range) = rig.place(0);
        rig.disks[disk].fail_reads(range.clone());
        rig.verify_all();
        rig.restart();
        let logged = [range];
        assert_eq!(rig.member(disk).bad_blocks, logged, "{level}");
        assert_eq!(
            rig.retest_bad_blocks(rig.id(disk)).unwrap(),
            logged,
            "{level}"
        );
        rig.disks[disk].clear_ranges();
        assert_eq!(rig.retest_bad_blocks(rig.id(disk)).unwrap(), []);
        rig.verify_all();
    }
}

#[test]
fn a_write_error_logs_a_bad_block_whose_old_content_is_never_read() {
    for (level, members) in REDUNDANT {
        let mut rig = Rig::new(level, members);
        let (disk, range) = rig.place(PAGE);
        rig.disks[disk].fail_writes(range.clone());
        rig.put(PAGE, PAGE);
        rig.restart();
        assert_eq!(rig.member(disk).bad_blocks, [range], "{level}");
        rig.verify();
        rig.disks[disk].clear_ranges();
        rig.put(PAGE, PAGE);
        rig.verify_all();
    }
}

#[test]
fn a_write_error_fails_a_member_without_a_log_and_a_spare_takes_over() {
    for (level, members) in REDUNDANT {
        let mut rig = Rig::with(level, members, |create| create.metadata(Metadata::V0_90));
        let spare = rig.spare();
        let (disk, range) = rig.place(PAGE);
        rig.disks[disk].fail_writes(range);
        rig.put(PAGE, PAGE);
        rig.flush().unwrap();
        rig.verify_all();
        assert_eq!(rig.member(disk).state, MemberState::Faulty);
        assert_eq!(rig.member(spare).slot, Some(disk));
    }
}

#[test]
fn a_failed_flush_fails_the_member() {
    for (level, members) in REDUNDANT {
        let mut rig = Rig::new(level, members);
        rig.put(0, rig.size());
        rig.disks[1].fail_flushes(true);
        rig.flush().unwrap();
        assert_eq!(rig.member(1).state, MemberState::Faulty);
        rig.verify();
    }
}

/// Returns how many pages fail; the others must be right.
fn unreadable_pages(rig: &Rig) -> usize {
    let pages = rig
        .model
        .chunks(PAGE as usize)
        .zip((0..).step_by(PAGE as usize));
    let outcomes = pages.map(|(expected, offset)| {
        read(rig, offset, PAGE).map(|found| assert!(found == expected, "page at {offset}"))
    });
    outcomes.filter(Result::is_err).count()
}

#[test]
fn a_rebuild_keeps_unreadable_data_unreadable_until_it_is_written() {
    for (level, members, lost) in [
        (Level::Raid1, 2, 1),
        (Level::Raid10, 4, 1),
        (Level::Raid5, 4, 2),
    ] {
        let mut rig = Rig::new(level, members);
        let (disk, range) = rig.place(0);
        rig.pull(1);
        rig.disks[disk].fail_reads(range);
        assert_refused(
            read(&rig, 0, 1),
            ErrorKind::DataLost,
            &rig.disks[disk].name(),
        );
        let spare = rig.spare();
        rig.wait().unwrap();
        assert!(
            rig.events()
                .any(|event| matches!(event, Event::Unreadable { .. }))
        );
        rig.restart();
        assert_eq!(rig.member(spare).bad_blocks, [rig.page_of(spare, 0)]);
        assert_eq!(unreadable_pages(&rig), lost, "{level}");
        rig.disks[disk].clear_ranges();
        rig.put(0, 3 * CHUNK);
        rig.verify_all();
    }
}

#[test]
fn errors_in_different_pages_of_one_stripe_lose_nothing() {
    let mut rig = Rig::new(Level::Raid5, 4);
    for disk in 0..4 {
        rig.disks[disk].fail_reads(rig.page_of(disk, disk as u64 * PAGE));
    }
    rig.verify();
    rig.put(100, 2 * CHUNK);
    rig.flush().unwrap();
    rig.verify();
    assert_eq!(rig.now().degraded, 0);
}

#[test]
fn a_bad_block_can_be_cleared_by_hand() {
    let mut rig = Rig::new(Level::Raid5, 4);
    let page = rig.page_of(1, 0);
    rig.set("rd1/bad_blocks", format!("{} 8", page.start / 512));
    assert_eq!(rig.member(1).bad_blocks, [page]);
    rig.clear_bad_blocks(rig.id(1)).unwrap();
    rig.restart();
    assert_eq!(rig.member(1).bad_blocks, []);
}

#[test]
fn one_loss_too_many_stops_writes_and_loses_nothing_once_members_return() {
    let mut rig = Rig::new(Level::Raid5, 4);
    rig.pull(0);
    assert_refused(rig.fail(rig.id(1)), ErrorKind::Busy, &rig.disks[1].name());
    rig.disks[1].kill();
    assert!(unreadable_pages(&rig) > 0);
    assert!(rig.write_fua(&rig.model[..100], 0).is_err());
    assert_eq!(rig.now().state, ArrayState::Broken);
    assert_refused(
        rig.write(&[0], 0),
        ErrorKind::ArrayFailed,
        &rig.disks[1].name(),
    );
    assert!(rig.events().any(|event| event == Event::ArrayFailed));
    drop(rig.stop());
    rig.disks[1].revive();
    rig.restart_with(|assemble| assemble.force(true));
    rig.verify();
}

#[test]
fn an_error_without_redundancy_names_the_member() {
    for level in [Level::Raid0, Level::Linear] {
        let rig = Rig::new(level, 2);
        rig.disks[0].fail_reads(rig.page_of(0, 0));
        rig.disks[0].fail_writes(rig.page_of(0, 0));
        for error in [
            read(&rig, 0, 1).unwrap_err(),
            rig.write(&[1], 0).unwrap_err(),
        ] {
            assert_eq!(error.member(), Some(&*rig.disks[0].name()), "{error}");
        }
        assert_eq!(unreadable_pages(&rig), 1);
    }
}

#[test]
fn a_replacement_keeps_redundancy_that_a_rebuild_would_lose() {
    let mut rig = Rig::new(Level::Raid5, 4);
    rig.disks[0].fail_reads(rig.page_of(0, 0));
    rig.disks[1].fail_reads(rig.page_of(1, 5 * CHUNK));
    let spare = rig.spare();
    rig.replace(rig.id(0), Some(rig.id(spare))).unwrap();
    rig.sync_to(COMPONENT / 2);
    assert_eq!(
        (rig.now().degraded, rig.member(spare).state),
        (0, MemberState::Replacement)
    );
    rig.set("sync_max", "max");
    rig.wait().unwrap();
    assert_eq!(
        (rig.member(0).state, rig.member(spare).slot),
        (MemberState::Faulty, Some(0))
    );
    assert_eq!(rig.member(spare).bad_blocks, []);
    rig.verify();
}
