//! Bitmaps, journals and partial parity logs coming and going on a running array.

use raidkit::array::*;
use raidkit::device::Device;
use raidkit::layout::Level;

use crate::rig::*;

#[test]
fn each_policy_can_be_taken_up_and_given_up() {
    let mut rig = Rig::new(Level::Raid5, 4);
    let journal = Disk::new();
    for policy in [Policy::Bitmap, Policy::Ppl, Policy::Journal] {
        rig.put(0, 100);
        match policy {
            Policy::Bitmap => rig.add_bitmap(&BitmapOptions::internal()).unwrap(),
            Policy::Journal => {
                rig.add_journal(journal.device()).unwrap();
                rig.disks.push(journal.clone());
            }
            _ => rig.set_policy(policy).unwrap(),
        }
        assert_refused(
            rig.add_bitmap(&BitmapOptions::internal()),
            ErrorKind::InvalidArgument,
            &policy.to_string(),
        );
        for policy in [policy, Policy::Resync] {
            rig.set_policy(policy).unwrap();
            rig.churn(30);
            rig.restart();
            assert_eq!(rig.now().policy, policy);
            rig.verify_all();
        }
    }
}

#[test]
fn a_bitmap_added_to_a_degraded_array_does_not_vouch_for_the_past() {
    let mut rig = Rig::new(Level::Raid1, 2);
    rig.pull(0);
    rig.put(0, rig.size());
    rig.add_bitmap(&BitmapOptions::internal().chunk(BITMAP_CHUNK))
        .unwrap();
    rig.add(rig.disks[0].device()).unwrap();
    rig.verify_all();
}

#[test]
fn a_log_spares_the_resync_and_the_force() {
    for guard in [Guard::WriteThrough, Guard::WriteBack, Guard::Ppl] {
        let mut rig = Rig::guarded(Level::Raid5, 4, guard);
        rig.put(CHUNK, PAGE);
        rig.flush().unwrap();
        for lost in [0, 1] {
            let array = assembly(&rig.snapshot()[lost..]).start().unwrap();
            assert!(array.status().unwrap().sync.is_none(), "{guard:?}");
            assert_holds(&array, &rig.model);
        }
    }
}

#[test]
fn write_back_flushes_without_touching_the_members() {
    let mut rig = Rig::guarded(Level::Raid5, 4, Guard::WriteBack);
    let cost = rig.measure([Counter::MemberReads, Counter::FullStripeWrites], |rig| {
        for page in (0..12).rev() {
            rig.put(page * PAGE, PAGE);
            rig.flush().unwrap();
        }
    });
    assert_eq!(cost, [0, 1]);
}

#[test]
fn a_journal_is_reused_many_times_over() {
    for guard in [Guard::WriteThrough, Guard::WriteBack] {
        let mut rig = Rig::guarded(Level::Raid6, 5, guard);
        while rig.counter(Counter::LogWrittenBytes) < 4 * DISK {
            let range = rig.random_range();
            rig.put(range.start as u64, range.len() as u64);
        }
        rig.flush().unwrap();
        rig.disks = rig.snapshot();
        rig.restart();
        rig.verify_all();
    }
}

#[test]
fn replay_reads_what_the_journal_holds_whatever_its_size() {
    let [small, large] = [16 << 20, 1 << 40].map(|size| {
        let mut rig = Rig::new(Level::Raid5, 3);
        rig.disks.push(Disk::of_size(size));
        rig.add_journal(rig.disks[3].device()).unwrap();
        rig.set_journal_mode(JournalMode::WriteBack).unwrap();
        (0..10).for_each(|stripe| rig.put(stripe * 2 * CHUNK, PAGE));
        rig.flush().unwrap();
        rig.disks = rig.snapshot();
        rig.restart();
        rig.verify();
        rig.disks[3].counts().bytes_read
    });
    assert!(
        small == large && large < 100 * PAGE,
        "{small} and {large} bytes"
    );
}

#[test]
fn an_array_without_its_journal_is_read_only_until_it_gets_another() {
    for is_missing in [false, true] {
        let mut rig = Rig::guarded(Level::Raid5, 3, Guard::WriteBack);
        rig.put(0, 100);
        if is_missing {
            rig.stop().unwrap();
            rig.disks.pop();
            assert_refused(
                assembly(&rig.disks).start(),
                ErrorKind::NeedsForce,
                "journal",
            );
            rig.restart_with(|assemble| assemble.force(true));
        } else {
            rig.disks[3].kill();
            rig.fail(rig.id(3)).unwrap();
        }
        rig.verify();
        assert_refused(rig.write(&[0], 0), ErrorKind::ReadOnly, "journal");
        let (small, journal) = (Disk::of_size(CHUNK), Disk::new());
        assert_refused(
            rig.add_journal(small.device()),
            ErrorKind::TooSmall,
            &small.name(),
        );
        rig.add_journal(journal.device()).unwrap();
        rig.disks.push(journal);
        rig.churn(30);
        rig.restart();
        rig.verify_all();
    }
}
