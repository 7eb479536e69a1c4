//! Halves of an array that each run alone, and meet again.

use raidkit::array::*;
use raidkit::device::Device;
use raidkit::layout::Level;

use crate::rig::*;

const SPLITTABLE: [(Level, usize); 4] = [
    (Level::Raid1, 2),
    (Level::Raid10, 2),
    (Level::Raid5, 2),
    (Level::Raid6, 4),
];

/// Runs `disks` alone, and writes a page at `offset`. With `refill`, new disks stand in for the
/// other half for a while, so that the bitmap is cleared.
fn run_alone(disks: &[Disk], model: &[u8], offset: u64, refill: bool, file: Option<&Disk>) -> Rig {
    let clock = ManualClock::default();
    let assemble = assembly(disks).runtime(Runtime::manual(clock.clone()));
    let assemble = file
        .iter()
        .fold(assemble, |a, file| a.bitmap_device(file.device()));
    let mut rig = Rig::over(assemble.start().unwrap(), disks.to_vec(), clock);
    rig.model = model.to_vec();
    rig.put(offset, PAGE);
    for _ in disks.iter().filter(|_| refill) {
        rig.spare();
    }
    rig.wait().unwrap();
    rig.idle();
    rig
}

/// A stopped array whose members have all been swapped once, so that their numbers can recur.
fn much_repaired(level: Level, members: usize, adjust: impl FnOnce(Create) -> Create) -> Rig {
    let mut rig = Rig::with(level, members, adjust);
    for disk in 0..members {
        rig.pull(disk);
        rig.spare();
        rig.wait().unwrap();
    }
    rig.idle();
    rig.stop().unwrap();
    rig.disks.drain(..members);
    rig
}

#[test]
fn a_half_with_writes_of_its_own_is_never_rejoined_by_bitmap_alone() {
    let cases = SPLITTABLE
        .into_iter()
        .flat_map(|shape| (0..16).map(move |bits| (shape, bits)));
    for ((level, members), bits) in cases {
        let [is_old, has_file, ours_refilled, theirs_refilled] =
            [1, 2, 4, 8].map(|b| bits & b != 0);
        println!("{level}, case {bits}");
        let file = has_file.then(Disk::new);
        let bitmap = file.as_ref().map_or(BitmapOptions::internal(), |file| {
            BitmapOptions::device(file.device())
        });
        let metadata = if is_old {
            Metadata::V0_90
        } else {
            Metadata::V1_2
        };
        let whole = much_repaired(level, members, |create| {
            create
                .metadata(metadata)
                .bitmap(Some(bitmap.chunk(BITMAP_CHUNK)))
        });
        let (ours, theirs) = whole.disks.split_at(members / 2);
        let their_file = file.as_ref().map(Disk::snapshot);
        let end = whole.model.len() as u64 - PAGE;
        drop(run_alone(
            theirs,
            &whole.model,
            end,
            theirs_refilled,
            their_file.as_ref(),
        ));
        let mut rig = run_alone(ours, &whole.model, 0, ours_refilled, file.as_ref());
        (ours.len()..rig.disks.len()).for_each(|disk| rig.pull(disk));
        for _ in 0..8 {
            rig.put(0, PAGE);
            rig.idle();
        }
        for disk in theirs {
            rig.add(disk.device()).unwrap();
        }
        rig.verify_all();
        assert_eq!(rig.now().degraded, 0);
    }
}

#[test]
fn a_member_that_has_only_been_away_still_gets_only_what_it_missed() {
    for (level, members) in SPLITTABLE {
        let mut rig = Rig::guarded(level, members, Guard::Bitmap);
        let away = rig.disks.remove(0);
        rig.restart();
        rig.put(0, PAGE);
        rig.restart();
        away.reset_counts();
        rig.re_add(away.device()).unwrap();
        rig.verify_all();
        assert!(away.counts().bytes_written < COMPONENT / 4, "{level}");
    }
}

#[test]
fn halves_that_are_offered_together_are_never_mixed() {
    for (level, members) in SPLITTABLE {
        for metadata in [Metadata::V0_90, Metadata::V1_2] {
            let whole = much_repaired(level, members, |create| create.metadata(metadata));
            let (ours, theirs) = whole.disks.split_at(members / 2);
            let refilled = run_alone(ours, &whole.model, 0, true, None);
            refilled.stop().unwrap();
            let alone = run_alone(theirs, &whole.model, CHUNK, false, None);
            // Their count passes ours on the way.
            for _ in 0..16 {
                let both: Vec<_> = ours.iter().chain(theirs).map(Disk::snapshot).collect();
                if let Ok(array) = assembly(&both).start() {
                    let status = array.status().unwrap();
                    let names: Vec<_> = status.members.iter().map(|m| &m.name).collect();
                    let has = |half: &[Disk]| half.iter().any(|disk| names.contains(&&disk.name()));
                    assert!(has(ours) != has(theirs), "{level} {metadata}");
                }
                alone.set_write_mostly(alone.id(0), false).unwrap();
            }
        }
    }
}

#[test]
fn force_between_equal_halves_reports_everything() {
    let whole = much_repaired(Level::Raid1, 2, |create| create);
    for half in whole.disks.chunks(1) {
        drop(run_alone(half, &whole.model, 0, false, None));
    }
    assert_refused(
        assembly(&whole.disks).start(),
        ErrorKind::NeedsForce,
        "half",
    );
    let array = assembly(&whole.disks).force(true).start().unwrap();
    let at_risk = array.status().unwrap().at_risk;
    assert_eq!(at_risk, Vec::from_iter(Some(0..array.size())));
}
