//! What it takes for each side to accept an array.

use raidkit::array::{Array, MemberStatus, SyncAction};
use raidkit::device::Device;
use raidkit::layout::Level;

use crate::disk::{Disk, paths, without};
use crate::machine::{Case, PATCH, PATTERN, Report};
use crate::shape::{Written, assembly};

#[track_caller]
pub fn assert_same(found: &[u8], expected: &[u8], what: &str) {
    assert_eq!(found.len(), expected.len(), "{what}: the size");
    if found != expected {
        let wrong = || (0..found.len()).filter(|&at| found[at] != expected[at]);
        let (first, last) = (wrong().next().unwrap(), wrong().next_back().unwrap());
        panic!(
            "{what}: {} wrong bytes in {first}..={last}",
            wrong().count()
        );
    }
}

#[track_caller]
pub fn assert_holds(array: &Array, content: &[u8], what: &str) {
    let mut found = vec![0; content.len()];
    let read = array.read(&mut found, 0);
    read.unwrap_or_else(|error| panic!("{what}: {error}"));
    assert_same(&found, content, what);
}

pub fn mismatch_sectors(array: &Array) -> u64 {
    array.start_sync(SyncAction::Check).unwrap();
    array.wait().unwrap();
    array.status().unwrap().mismatch_sectors
}

pub fn member(array: &Array, disk: &Disk) -> MemberStatus {
    let mut members = array.status().unwrap().members.into_iter();
    let member = members.find(|member| member.name == disk.name());
    member.unwrap_or_else(|| panic!("{} is not a member", disk.name()))
}

fn can_scrub(level: Level) -> bool {
    level.parity_count() > 0 || matches!(level, Level::Raid1 | Level::Raid10)
}

/// Finishes whatever sync the array needs, after which it is whole and consistent.
#[track_caller]
pub fn we_finish(array: &Array, content: &[u8]) {
    assert_holds(array, content, "before our sync");
    array.wait().unwrap();
    assert_eq!(array.status().unwrap().degraded, 0, "degraded");
    assert_holds(array, content, "after our sync");
    assert_eq!(mismatch_sectors(array), 0, "our mismatch_cnt");
}

/// We read `content` from all of `disks`, and without any that the array can lose.
pub fn we_read(disks: &[Disk], content: &[u8]) -> Array {
    let open = |gone: &[usize]| {
        let array = assembly(&without(disks, gone)).read_only(true).start();
        let array = array.unwrap_or_else(|error| panic!("without {gone:?}: {error}"));
        assert_holds(&array, content, &format!("we read without {gone:?}"));
        array
    };
    let array = open(&[]);
    let status = array.status().unwrap();
    assert_eq!(status.rejected, []);
    assert_eq!((status.degraded, status.pending_sync), (0, None));
    let losses = match status.level {
        Level::Raid1 => status.raid_disks - 1,
        Level::Raid10 => (status.layout.near_copies() * status.layout.far_copies() - 1).into(),
        level => level.parity_count(),
    };
    for first in 0..disks.len() {
        let lasts = match losses {
            0 => 0..0,
            1 => first..first + 1,
            _ => first..disks.len(),
        };
        lasts.for_each(|last| drop(open(&[first, last])));
    }
    array
}

/// The attributes that the guest's `describe` gave are the same for `array`.
#[track_caller]
pub fn assert_described(array: &Array, report: &Report) {
    let level = array.status().unwrap().level;
    let mut names = vec!["level", "raid_disks", "chunk_size", "metadata_version"];
    if can_scrub(level) {
        names.extend(["component_size", "layout", "consistency_policy"]);
    }
    assert_eq!(array.size(), report.number("bytes"), "the size");
    for name in names {
        assert_eq!(array.attribute(name).unwrap(), report.text(name), "{name}");
    }
}

/// Linux reads `content` from the start of its running array.
pub fn linux_reads(case: &mut Case<'_>, content: &[u8]) {
    let (expected, len) = (content.to_vec(), content.len() as u64);
    let out = case.disk(len);
    let to = out.path();
    case.guest(format!(
        "dd if=$md of={to} bs={len} count=1 iflag=direct oflag=direct status=none"
    ));
    case.afterwards(move |_| assert_same(&out.bytes(0, len), &expected, "Linux reads"));
}

/// Once its syncs are over, Linux's running array is whole and consistent. It is then stopped.
pub fn linux_finishes(case: &mut Case<'_>, content: &[u8]) {
    case.guest("settle\ndescribe");
    linux_reads(case, content);
    case.guest("scrub\nstop");
    case.afterwards(|report| {
        assert_eq!(report.number("degraded"), 0, "degraded");
        assert_eq!(report.text("last_sync_action"), "check");
        assert_eq!(report.number("mismatch_cnt"), 0, "Linux's mismatch_cnt");
    });
}

/// Linux assembles `disks`, and has nothing to resync or rebuild.
pub fn linux_assembles_clean(case: &mut Case<'_>, options: &str, disks: &[Disk]) {
    case.guest(format!("assemble --readonly {options} {}", paths(disks)));
    case.guest("is resync_start none\n[ ! -e $sys/degraded ] || is degraded 0");
    case.guest("set_attribute array_state active");
}

/// Stops `written`. Linux takes it for the same array, and we still do after that.
pub fn linux_accepts(case: &mut Case<'_>, written: Written, disks: &[Disk]) {
    let Written { array, content, .. } = written;
    let level = array.status().unwrap().level;
    array.stop().unwrap();
    if can_scrub(level) {
        linux_assembles_clean(case, "", disks);
        linux_finishes(case, &content);
    } else {
        case.guest(format!("assemble {}\ndescribe", paths(disks)));
        linux_reads(case, &content);
        case.guest("stop");
    }
    we_agree_afterwards(case, disks, content);
}

/// We read `content` from what the guest left, and see the array as it was last described.
pub fn we_agree_afterwards(case: &mut Case<'_>, disks: &[Disk], content: Vec<u8>) {
    let disks = disks.to_vec();
    case.afterwards(move |report| assert_described(&we_read(&disks, &content), report));
}

/// What the guest's `patch` at each of `offsets` makes of the pattern.
pub fn patched_pattern(size: u64, offsets: &[u64]) -> Vec<u8> {
    let mut content = PATTERN[..size as usize].to_vec();
    for &offset in offsets {
        content[offset as usize..][..PATCH.len()].copy_from_slice(&PATCH);
    }
    content
}
