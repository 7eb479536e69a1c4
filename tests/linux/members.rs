//! Rebuilds, replacements, re-adds and bad blocks that one side starts and the other takes over.

use raidkit::array::{Array, BitmapOptions, MemberState, Metadata};
use raidkit::device::{Device, FaultyDevice};
use raidkit::layout::Level;

use crate::disk::{Disk, KIB, SECTOR, paths, without};
use crate::judge::*;
use crate::machine::{Case, Machine, PATTERN};
use crate::shape::{Shape, Written, assembly};

/// Where Linux's syncs pause, in sectors of a member.
const HALF_WAY: u64 = 512;
/// The slot whose member changes.
const SLOT: usize = 1;
const BITMAP_CHUNK: u64 = 64 * KIB;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Job {
    Rebuild,
    Replacement,
}

fn fail_slot(array: &Array) {
    let member = array.member_in_slot(SLOT).unwrap();
    array.fail(member).unwrap();
    array.remove(member).unwrap();
}

/// The members when the job is half done, and when it is done.
fn members_of(job: Job, disks: &[Disk], spare: &Disk) -> (Vec<Disk>, Vec<Disk>) {
    let mut after = disks.to_vec();
    let old = std::mem::replace(&mut after[SLOT], spare.clone());
    let old = (job == Job::Replacement).then_some(old);
    (after.iter().cloned().chain(old).collect(), after)
}

fn we_finish_job(case: &mut Case<'_>, shape: Shape, job: Job) {
    let (disks, spare) = (shape.disks(case), shape.spare(case));
    shape.fill_in_linux(case, "", &disks);
    let trigger = match job {
        Job::Rebuild => "faulty",
        Job::Replacement => "want_replacement",
    };
    case.guest(format!(
        "pause_at {HALF_WAY}
        set_attribute rd{SLOT}/state {trigger}
        add {}
        await has_synced {HALF_WAY}
        stop",
        spare.path()
    ));
    case.afterwards(move |_| {
        let (during, after) = members_of(job, &disks, &spare);
        let mut written = Written::holding(assembly(&during).start().unwrap(), &PATTERN);
        let newcomer = member(&written.array, &spare);
        let state = match job {
            Job::Rebuild => MemberState::Rebuilding,
            Job::Replacement => MemberState::Replacement,
        };
        // 0.90 records no progress.
        let progress = if shape.metadata == Metadata::V0_90 {
            0
        } else {
            HALF_WAY * SECTOR
        };
        assert_eq!(
            (newcomer.state, newcomer.recovered),
            (state, Some(progress))
        );
        written.scribble();
        we_finish(&written.array, &written.content);
        written.array.stop().unwrap();
        we_read(&after, &written.content);
    });
}

fn linux_finishes_job(case: &mut Case<'_>, shape: Shape, job: Job) {
    let (disks, spare) = (shape.disks(case), shape.spare(case));
    let mut written = Written::create(shape.plan(&disks));
    written.sync_half(|array| {
        match job {
            Job::Rebuild => fail_slot(array),
            Job::Replacement => array
                .replace(array.member_in_slot(SLOT).unwrap(), None)
                .unwrap(),
        }
        array.add(spare.clone()).unwrap();
    });
    let progress = member(&written.array, &spare).recovered.unwrap();
    assert!(progress > 0);
    written.array.stop().unwrap();

    let (during, after) = members_of(job, &disks, &spare);
    case.guest(format!("assemble --readonly --run {}", paths(&during)));
    if shape.metadata != Metadata::V0_90 {
        let (name, sectors) = (spare.name(), progress / SECTOR);
        case.guest(format!("is dev-{name}/recovery_start {sectors}"));
    }
    case.guest("set_attribute array_state active");
    case.guest(format!("await is dev-{}/state in_sync", spare.name()));
    linux_finishes(case, &written.content);
    we_agree_afterwards(case, &after, written.content);
}

/// One write for each slot, all within a few bits of the bitmap.
fn missed_writes(shape: Shape) -> Vec<u64> {
    let chunks = 0..shape.members as u64;
    chunks.map(|chunk| 260 * KIB + chunk * 16 * KIB).collect()
}

fn we_re_add(case: &mut Case<'_>, shape: Shape) {
    let disks = shape.disks(case);
    shape.fill_in_linux(case, "--bitmap=internal --bitmap-chunk=64", &disks);
    // Stopping clears the bitmap.
    case.guest(format!("stop\nassemble {}", paths(&disks)));
    case.guest(format!("set_attribute rd{SLOT}/state faulty"));
    let offsets = missed_writes(shape);
    offsets
        .iter()
        .for_each(|at| case.guest(format!("patch {at}")));
    case.guest("stop");
    case.afterwards(move |_| {
        let array = assembly(&without(&disks, &[SLOT])).start().unwrap();
        let content = patched_pattern(array.size(), &offsets);
        let returning = FaultyDevice::new(disks[SLOT].clone());
        array.re_add(returning.clone()).unwrap();
        we_finish(&array, &content);
        let copied = returning.counts().bytes_written;
        assert!(copied < shape.room / 2, "we copied {copied} bytes");
        array.stop().unwrap();
        we_read(&disks, &content);
    });
}

fn linux_re_adds(case: &mut Case<'_>, shape: Shape) {
    let disks = shape.disks(case);
    let bitmap = BitmapOptions::internal().chunk(BITMAP_CHUNK);
    let Written { array, content, .. } = Written::create(shape.plan(&disks).bitmap(Some(bitmap)));
    array.stop().unwrap();
    let mut written = Written::holding(assembly(&disks).start().unwrap(), &content);
    fail_slot(&written.array);
    for offset in missed_writes(shape) {
        written.write(offset, 4 * KIB);
    }
    written.array.stop().unwrap();

    let (rest, returning) = (paths(&without(&disks, &[SLOT])), disks[SLOT].path());
    case.guest(format!(
        "assemble --run {rest}
        mdadm $md --re-add {returning}
        await is degraded 0
        say_traffic traffic {returning}"
    ));
    linux_finishes(case, &written.content);
    case.afterwards(move |report| {
        let copied = report.numbers("traffic")[3] * SECTOR;
        assert!(copied < shape.room / 2, "Linux copied {copied} bytes");
    });
    we_agree_afterwards(case, &disks, written.content);
}

/// In sectors from the start of a member's data.
const BAD_START: u64 = 264;
const BAD_LEN: u64 = 16;

fn we_avoid_bad_blocks(case: &mut Case<'_>, shape: Shape) {
    let disks = shape.disks(case);
    shape.fill_in_linux(case, "", &disks);
    // The log is stored with the superblock update that a write causes.
    case.guest(format!(
        "set_attribute array_state clean
        read -r offset <$sys/rd0/offset
        set_attribute rd0/bad_blocks \"$((offset + {BAD_START})) {BAD_LEN}\"
        patch 0
        stop"
    ));
    case.afterwards(move |_| {
        let array = assembly(&disks).start().unwrap();
        let (content, member) = (
            patched_pattern(array.size(), &[0]),
            member(&array, &disks[0]),
        );
        let start = member.data_offset + BAD_START * SECTOR;
        assert_eq!(
            member.bad_blocks,
            Vec::from_iter(Some(start..start + BAD_LEN * SECTOR))
        );
        disks[0].spoil(start, BAD_LEN * SECTOR);
        assert_holds(&array, &content, "around bad blocks");
        assert_eq!(array.retest_bad_blocks(member.id).unwrap(), []);
        array.stop().unwrap();
        we_read(&disks, &content);
    });
}

fn linux_avoids_bad_blocks(case: &mut Case<'_>, shape: Shape) {
    let disks = shape.disks(case);
    let devices: Vec<_> = disks.iter().cloned().map(FaultyDevice::new).collect();
    let mut written = Written::create(shape.plan(&devices));
    let start = member(&written.array, &disks[0]).data_offset + BAD_START * SECTOR;
    devices[0].fail_writes(start..start + BAD_LEN * SECTOR);
    written.write(0, written.array.size());
    let [bad] = &member(&written.array, &disks[0]).bad_blocks[..] else {
        panic!("one range must have gone bad");
    };
    written.array.stop().unwrap();

    let (first, count) = (bad.start / SECTOR, (bad.end - bad.start) / SECTOR);
    case.guest(format!("assemble {}\nshow rd0/bad_blocks", paths(&disks)));
    case.guest(format!(
        "is rd0/bad_blocks '{first} {count}'\nis degraded 0"
    ));
    linux_reads(case, &written.content);
    case.guest("stop");
}

#[test]
#[ignore = "boots Linux"]
fn each_side_takes_over_the_others_members() {
    use Metadata::{V0_90, V1_0, V1_1, V1_2};
    let mut machine = Machine::new();
    let (raid1, raid10) = (Shape::new(Level::Raid1, 2), Shape::new(Level::Raid10, 5));
    let (raid5, raid6) = (Shape::new(Level::Raid5, 4), Shape::new(Level::Raid6, 5));
    for (job, shape, metadata) in [
        (Job::Rebuild, raid1, V1_0),
        (Job::Rebuild, Shape::new(Level::Raid4, 3), V1_1),
        (Job::Rebuild, raid5, V0_90),
        (Job::Rebuild, raid5, V1_2),
        (Job::Rebuild, raid6, V1_0),
        (Job::Rebuild, raid10.layout("f2"), V1_2),
        (Job::Replacement, raid1, V1_2),
        (Job::Replacement, raid6, V1_1),
        (Job::Replacement, raid10, V1_0),
    ] {
        let shape = shape.metadata(metadata);
        machine.case(format!("we finish {job:?} of {shape}"), |case| {
            we_finish_job(case, shape, job)
        });
        machine.case(format!("Linux finishes {job:?} of {shape}"), |case| {
            linux_finishes_job(case, shape, job)
        });
    }
    for shape in [raid1.metadata(V0_90), raid5, raid10.metadata(V1_0)] {
        machine.case(format!("we re-add to {shape}"), |c| we_re_add(c, shape));
        machine.case(format!("Linux re-adds to {shape}"), |c| {
            linux_re_adds(c, shape)
        });
    }
    for shape in [raid1.metadata(V1_1), raid5, raid6.metadata(V1_0)] {
        machine.case(format!("we avoid bad blocks of {shape}"), |case| {
            we_avoid_bad_blocks(case, shape)
        });
        machine.case(format!("Linux avoids bad blocks of {shape}"), |case| {
            linux_avoids_bad_blocks(case, shape)
        });
    }
    machine.run();
}
