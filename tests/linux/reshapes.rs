//! Each side finishes a reshape that the other was cut off in.

use raidkit::array::{Array, ErrorKind, Metadata};
use raidkit::layout::{Layout, Level};

use crate::disk::{Disk, KIB, MIB, SECTOR, paths, without};
use crate::judge::*;
use crate::machine::{Case, Machine, PATTERN};
use crate::shape::{Shape, Written, assembly};

/// What a reshape uses of each member. The rest of its room is for the data to move into.
const USED: u64 = MIB;
const HALF_WAY: u64 = USED / 2 / SECTOR;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Change {
    Grow,
    Shrink,
    Chunk(u64),
    Layout(&'static str),
    ToRaid6,
}

#[derive(Clone, Copy)]
struct Reshape {
    shape: Shape,
    change: Change,
}

impl Reshape {
    /// 0.90 has no data offset to move.
    fn is_backed_up(&self) -> bool {
        self.shape.metadata == Metadata::V0_90
    }

    fn overwrites_in_place(&self) -> bool {
        self.is_backed_up() && !matches!(self.change, Change::Grow | Change::Shrink)
    }

    fn spare(&self, case: &mut Case<'_>) -> Option<Disk> {
        matches!(self.change, Change::Grow | Change::ToRaid6).then(|| self.shape.spare(case))
    }

    /// The bytes that are in the array both before and after.
    fn kept(&self) -> u64 {
        let data = self.shape.members - self.shape.level.parity_count();
        let copies = if self.shape.level == Level::Raid10 {
            2
        } else {
            1
        };
        USED * (data as u64 - u64::from(self.change == Change::Shrink)) / copies
    }

    fn options(&self) -> String {
        match self.change {
            Change::Grow => format!("--raid-devices={}", self.shape.members + 1),
            Change::Shrink => format!("--raid-devices={}", self.shape.members - 1),
            Change::Chunk(bytes) => format!("--chunk={}", bytes / KIB),
            Change::Layout(name) => format!("--layout={name}"),
            Change::ToRaid6 => "--level=6".into(),
        }
    }

    fn start(&self, array: &Array, backup: Option<&Disk>) {
        let grow = match self.change {
            Change::Grow => array.grow().raid_disks(self.shape.members + 1),
            Change::Shrink => array.grow().raid_disks(self.shape.members - 1),
            Change::Chunk(bytes) => array.grow().chunk(bytes),
            Change::Layout(name) => array
                .grow()
                .layout(Layout::parse(self.shape.level, name).unwrap()),
            Change::ToRaid6 => array.grow().level(Level::Raid6),
        };
        let grow = backup
            .into_iter()
            .fold(grow, |grow, file| grow.backup_device(file.clone()));
        grow.start().unwrap();
    }

    fn assert_done(&self, array: &Array) {
        let (status, shape) = (array.status().unwrap(), self.shape);
        assert!(status.reshape.is_none());
        match self.change {
            Change::Grow => assert_eq!(status.raid_disks, shape.members + 1),
            Change::Shrink => assert_eq!(status.raid_disks, shape.members - 1),
            Change::Chunk(bytes) => assert_eq!(status.chunk, bytes),
            Change::Layout(name) => assert_eq!(status.layout.name(shape.level).unwrap(), name),
            Change::ToRaid6 => assert_eq!(
                (status.level, status.layout),
                (Level::Raid6, Layout::LEFT_SYMMETRIC)
            ),
        }
    }

    /// As if the crash had come while it was being overwritten, so that only the backup has it.
    fn tear_stripe_at(&self, position: u64, disks: &[Disk]) {
        let data_members = self.kept() / USED;
        for disk in disks {
            disk.spoil(position / data_members, 4 * KIB);
        }
    }

    /// Those of `disks` that have a slot in the end.
    fn survivors(&self, disks: &[Disk]) -> Vec<Disk> {
        disks[..disks.len() - usize::from(self.change == Change::Shrink)].to_vec()
    }
}

fn cut_linux_off(case: &mut Case<'_>, reshape: Reshape, backup: Option<&Disk>) -> Vec<Disk> {
    let mut disks = reshape.shape.disks(case);
    reshape
        .shape
        .fill_in_linux(case, &format!("--size={}", USED / KIB), &disks);
    if let Some(spare) = reshape.spare(case) {
        case.guest(format!("add {}", spare.path()));
        disks.push(spare);
    }
    if reshape.change == Change::Shrink {
        case.guest(format!("set_attribute array_size {}", reshape.kept() / KIB));
    }
    if reshape.change == Change::Shrink && backup.is_none() {
        // mdadm 4.2 moves the data offset up before it has told the kernel to expect that.
        case.guest("set_attribute reshape_direction backwards");
    }
    let (option, file) = (
        reshape.options(),
        backup.map_or("", |_| "--backup-file=$backup"),
    );
    // A RAID10 counts the sectors of the array, and not of each member.
    let limit = match reshape.shape.level {
        Level::Raid10 => reshape.kept() * 3 / 4 / SECTOR,
        _ => HALF_WAY,
    };
    case.guest(format!("reshape_until {limit} {option} {file}"));
    if reshape.overwrites_in_place() {
        case.guest("await has_backed_up");
    }
    if let Some(backup) = backup {
        case.guest(format!("save_backup {}", backup.path()));
    }
    case.before_power_cut("show reshape_position");
    disks
}

fn we_finish_reshape(case: &mut Case<'_>, reshape: Reshape) {
    let backup = reshape.is_backed_up().then(|| case.disk(2 * MIB));
    let disks = cut_linux_off(case, reshape, backup.as_ref());
    case.afterwards(move |report| {
        let content = &PATTERN[..reshape.kept() as usize];
        if reshape.overwrites_in_place() {
            reshape.tear_stripe_at(report.number("reshape_position") * SECTOR, &disks);
            assert_eq!(
                assembly(&disks).start().unwrap_err().kind(),
                ErrorKind::NeedsForce
            );
        }
        let plan = |gone: &[usize]| {
            let plan = assembly(&without(&disks, gone));
            backup
                .iter()
                .fold(plan, |plan, file| plan.backup_device(file.clone()))
        };
        for gone in (0..disks.len()).map(|gone| vec![gone]).chain([vec![]]) {
            let what = format!("as it lies, without {gone:?}");
            let array = plan(&gone).read_only(true).start();
            let array = array.unwrap_or_else(|error| panic!("{what}: {error}"));
            let position = array.status().unwrap().reshape.unwrap().position;
            assert!((1..reshape.kept()).contains(&position), "at {position}");
            assert_holds(&array, content, &what);
        }
        let array = plan(&[]).start().unwrap();
        we_finish(&array, content);
        reshape.assert_done(&array);
        array.stop().unwrap();
        we_read(&reshape.survivors(&disks), content);
    });
}

fn linux_finishes_reshape(case: &mut Case<'_>, reshape: Reshape, is_stopped: bool) {
    let mut disks = reshape.shape.disks(case);
    let mut written = Written::create(reshape.shape.plan(&disks).component_size(USED));
    if let Some(spare) = reshape.spare(case) {
        written.array.add(spare.clone()).unwrap();
        disks.push(spare);
    }
    if reshape.change == Change::Shrink {
        written.array.set_size(Some(reshape.kept())).unwrap();
        written.content.truncate(reshape.kept() as usize);
    }
    let backup = reshape.is_backed_up().then(|| case.disk(MIB));
    written.sync_half(|array| reshape.start(array, backup.as_ref()));
    // Clean, so that Linux has no resync to hide wrong parity with.
    written.array.set_attribute("array_state", "clean").unwrap();
    let Written { array, content, .. } = written;
    let position = array.status().unwrap().reshape.unwrap().position;
    assert!((1..reshape.kept()).contains(&position), "at {position}");
    let mut devices = paths(&disks);
    if is_stopped {
        array.stop().unwrap();
        reshape.tear_stripe_at(position, &disks);
    } else {
        // It has no thread, so this is the end of it, as if the process had died.
        std::mem::forget(array);
        // Between two steps the backup holds nothing, which mdadm must be told to accept.
        if reshape.overwrites_in_place() {
            devices += " --invalid-backup";
        }
    }

    case.guest(match backup {
        Some(backup) => format!("resume_with_backup {} {devices}", backup.path()),
        None => format!("assemble {devices}"),
    });
    case.guest("set_attribute array_state active\nsettle\nawait is degraded 0\ndismiss_monitor");
    linux_finishes(case, &content);
    case.afterwards(move |report| {
        let array = we_read(&reshape.survivors(&disks), &content);
        assert_described(&array, report);
        reshape.assert_done(&array);
    });
}

#[test]
#[ignore = "boots Linux"]
fn each_side_finishes_the_others_reshape() {
    let room = USED + 256 * KIB;
    let raid5 = Shape::new(Level::Raid5, 4).room(room);
    let raid6 = Shape::new(Level::Raid6, 5).room(room);
    let old = raid5.metadata(Metadata::V0_90);
    let raid10 = Shape::new(Level::Raid10, 4).room(room);
    let reshapes = [
        (raid10, Change::Grow),
        (raid10, Change::Shrink),
        (raid10, Change::Chunk(32 * KIB)),
        (raid10, Change::Layout("o2")),
        (raid5, Change::Grow),
        (raid6.metadata(Metadata::V1_1), Change::Grow),
        (raid5, Change::Shrink),
        (raid6, Change::Chunk(32 * KIB)),
        (raid5.metadata(Metadata::V1_0), Change::Chunk(8 * KIB)),
        (raid5, Change::Layout("right-asymmetric")),
        (raid5, Change::ToRaid6),
        (old, Change::Grow),
        (old, Change::Shrink),
        (old, Change::Chunk(32 * KIB)),
        (old, Change::Layout("parity-first")),
        (old, Change::ToRaid6),
    ];
    let mut machine = Machine::new();
    for (shape, change) in reshapes {
        let reshape = Reshape { shape, change };
        let name = format!("Linux finishes {change:?} of {shape}");
        machine.case(&name, |case| linux_finishes_reshape(case, reshape, false));
        if reshape.overwrites_in_place() {
            machine.case(name + ", stopped", |case| {
                linux_finishes_reshape(case, reshape, true)
            });
        }
    }
    // Going from near to offset, Linux 6.12 puts the second copies on top of live data.
    for (shape, change) in reshapes
        .into_iter()
        .filter(|it| it.1 != Change::Layout("o2"))
    {
        machine.case(format!("we finish {change:?} of {shape}"), |case| {
            we_finish_reshape(case, Reshape { shape, change })
        });
    }
    machine.run();
}
