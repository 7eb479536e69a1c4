//! Every level, layout and superblock version, written by each side and read by the other.

use raidkit::array::{Array, Metadata};
use raidkit::device::{Device, MemoryDevice};
use raidkit::layout::{Layout, Level};

use crate::disk::{Disk, KIB, MIB, paths};
use crate::judge::{
    assert_described, assert_holds, linux_accepts, linux_reads, we_agree_afterwards, we_read,
};
use crate::machine::{Case, Machine, PATTERN};
use crate::shape::{Shape, VERSIONS, Written, assembly};

/// Members differ by multiples of this, which is no multiple of a chunk or a page.
const UNEVEN: u64 = 133 * KIB + 512;

fn disks_for(case: &mut Case<'_>, shape: Shape) -> Vec<Disk> {
    let is_uneven = shape.level != Level::Raid0 || shape.layout.is_some();
    let extra = |slot| [1, 0, 3, 2][slot % 4] * UNEVEN * u64::from(is_uneven);
    let sizes = (0..shape.members).map(|slot| shape.disk_size() + extra(slot));
    sizes.map(|size| case.disk(size)).collect()
}

/// Given the same disks and options, we make the array that mdadm made.
fn assert_same_defaults(shape: Shape, disks: &[Disk], theirs: &Array) {
    let blanks = disks.iter().map(|d| MemoryDevice::new(d.size().unwrap()));
    let ours = shape.plan(&blanks.collect::<Vec<_>>()).start().unwrap();
    let summary = |array: &Array| {
        let status = array.status().unwrap();
        // In 1.0, mdadm lets a member claim the room that it has set aside for the bitmap to grow.
        let is_exact = shape.metadata != Metadata::V1_0 || status.bitmap.is_none();
        let members = status
            .members
            .iter()
            .map(|m| (m.data_offset, is_exact.then_some(m.data_size)));
        format!(
            "{} bytes, {} each, chunk {}, {:?}, bitmap {:?}, data at {:?}",
            status.size,
            status.component_size,
            status.chunk,
            status
                .layout
                .name(status.level)
                .filter(|_| status.level != Level::Raid0),
            status.bitmap.map(|b| (b.chunk, b.bits, b.delay)),
            members.collect::<Vec<_>>()
        )
    };
    assert_eq!(summary(&ours), summary(theirs), "our defaults, and mdadm's");
}

fn linux_writes(case: &mut Case<'_>, shape: Shape) {
    let disks = disks_for(case, shape);
    if (shape.level, shape.metadata) == (Level::Raid0, Metadata::V0_90) {
        // mdadm 4.2 refuses to create this, though it assembles it.
        shape.plan(&disks).start().unwrap().stop().unwrap();
        case.guest(format!("assemble {}\nfill", paths(&disks)));
    } else {
        shape.fill_in_linux(case, "", &disks);
    }
    case.guest("describe\nstop");
    case.afterwards(move |report| {
        let array = we_read(&disks, &PATTERN[..report.number("bytes") as usize]);
        assert_described(&array, report);
        assert_same_defaults(shape, &disks, &array);
    });
}

fn we_write(case: &mut Case<'_>, shape: Shape) {
    let disks = disks_for(case, shape);
    disks.iter().for_each(Disk::spoil_all);
    let written = Written::create(shape.plan(&disks).overwrite(true));
    linux_accepts(case, written, &disks);
}

fn both_ways(machine: &mut Machine, shape: Shape) {
    machine.case(format!("Linux writes {shape}"), |c| linux_writes(c, shape));
    machine.case(format!("we write {shape}"), |c| we_write(c, shape));
}

fn in_each_version(machine: &mut Machine, shapes: &[Shape], versions: &[Metadata]) {
    for shape in shapes {
        for &metadata in versions {
            both_ways(machine, shape.metadata(metadata));
        }
    }
}

/// The number of members varies along the list.
fn parity_layouts(level: Level, numbers: impl Iterator<Item = u32>) -> Vec<Shape> {
    let shapes = numbers.map(|number| Shape {
        layout: Some(Layout::from_number(number)),
        ..Shape::new(level, level.parity_count() + [3, 4, 2][number as usize % 3])
    });
    shapes.collect()
}

#[test]
#[ignore = "boots Linux"]
fn raid4_and_raid5_go_both_ways() {
    let mut machine = Machine::new();
    let mut shapes = parity_layouts(Level::Raid5, 0..=5);
    shapes.extend([Shape::new(Level::Raid4, 4), Shape::new(Level::Raid5, 2)]);
    in_each_version(&mut machine, &shapes, &VERSIONS);
    machine.run();
}

#[test]
#[ignore = "boots Linux"]
fn raid6_goes_both_ways() {
    let mut machine = Machine::new();
    let shapes = parity_layouts(Level::Raid6, (0..=5).chain(8..=10).chain(16..=20));
    in_each_version(&mut machine, &shapes, &VERSIONS);
    machine.run();
}

/// Nothing is written but metadata, so the members can be large.
fn defaults(case: &mut Case<'_>, shape: Shape) {
    let disks = disks_for(case, shape);
    let (create, devices) = (shape.command(), paths(&disks));
    case.guest(format!("{create} --assume-clean {devices}\ndescribe\nstop"));
    case.afterwards(move |report| {
        let array = assembly(&disks).read_only(true).start().unwrap();
        assert_described(&array, report);
        assert_same_defaults(shape, &disks, &array);
    });
}

#[test]
#[ignore = "boots Linux"]
fn mirrors_and_stripes_go_both_ways() {
    let mut machine = Machine::new();
    let mirrors = [2, 3].map(|members| Shape::new(Level::Raid1, members));
    in_each_version(&mut machine, &mirrors, &VERSIONS);

    let raid10 = [
        (4, "n2"),
        (5, "n2"),
        (4, "n3"),
        (4, "f2"),
        (3, "f2"),
        (5, "f3"),
    ];
    let raid10 = raid10.into_iter().chain([(4, "o2"), (3, "o2"), (5, "o3")]);
    let raid10 = raid10.map(|(members, layout)| Shape::new(Level::Raid10, members).layout(layout));
    in_each_version(&mut machine, &raid10.collect::<Vec<_>>(), &VERSIONS);

    // 0.90 has no place for the layout that unequal members need.
    let raid0 = Shape::new(Level::Raid0, 4);
    let zoned = ["original", "alternate"].map(|layout| raid0.layout(layout));
    in_each_version(&mut machine, &zoned, &VERSIONS[1..]);
    both_ways(&mut machine, raid0.metadata(Metadata::V0_90));
    both_ways(&mut machine, raid0.chunk(Some(24 * KIB)));

    for (level, members, metadata, room) in [
        (Level::Raid0, 2, Metadata::V1_2, 900 * MIB),
        (Level::Raid1, 2, Metadata::V1_0, 101 << 30),
        (Level::Raid5, 3, Metadata::V1_2, 101 << 30),
        (Level::Raid6, 4, Metadata::V0_90, 3 << 30),
        (Level::Raid10, 3, Metadata::V1_1, 20 << 30),
    ] {
        let shape = Shape::new(level, members).metadata(metadata);
        let shape = shape.room(room).chunk(None);
        machine.case(format!("defaults of {shape}"), |c| defaults(c, shape));
    }
    machine.run();
}

fn faulty_both_ways(machine: &mut Machine, shape: Shape) {
    machine.case(format!("Linux writes {shape}"), |c| linux_writes(c, shape));
    machine.case(format!("we write {shape}"), |case| {
        let disks = disks_for(case, shape);
        let Written { array, content, .. } = Written::create(shape.plan(&disks));
        array.stop().unwrap();
        // mdadm creates this level, but never has enough members to assemble it.
        case.guest(format!(
            "assemble_in_kernel {} {}\ndescribe",
            shape.metadata,
            disks[0].name()
        ));
        linux_reads(case, &content);
        case.guest("stop");
        we_agree_afterwards(case, &disks, content);
    });
}

/// The guest's two paths to `disk`, in `$one` and `$other`.
fn open_paths(case: &mut Case<'_>, disk: &Disk) {
    let disk = disk.path();
    case.guest(format!(
        "one=$(losetup -f); losetup $one {disk}; other=$(losetup -f); losetup $other {disk}"
    ));
}

fn multipath_both_ways(machine: &mut Machine, shape: Shape) {
    const CLOSE_PATHS: &str = "stop\nlosetup -d $one\nlosetup -d $other";
    machine.case(format!("Linux writes {shape}"), |case| {
        let disk = case.disk(shape.disk_size() + UNEVEN);
        open_paths(case, &disk);
        case.guest(format!("{} $one $other\nfill\ndescribe", shape.command()));
        case.guest(CLOSE_PATHS);
        case.afterwards(move |report| {
            let content = &PATTERN[..report.number("bytes") as usize];
            let paths = [disk.clone(), disk];
            let array = we_read(&paths, content);
            assert_described(&array, report);
            assert_same_defaults(shape, &paths, &array);
            let one_path = assembly(&paths[..1]).read_only(true).start().unwrap();
            assert_holds(&one_path, content, "over one path");
        });
    });
    machine.case(format!("we write {shape}"), |case| {
        let disk = case.disk(shape.disk_size());
        let written = Written::create(shape.plan(&[disk.clone(), disk.clone()]));
        written.array.stop().unwrap();
        open_paths(case, &disk);
        case.guest("assemble $one $other\nis level multipath\ngrep -qF '[2/2] [UU]' /proc/mdstat");
        linux_reads(case, &written.content);
        case.guest(CLOSE_PATHS);
    });
}

#[test]
#[ignore = "boots Linux"]
fn levels_of_older_kernels_go_both_ways() {
    let mut machine = Machine::with_kernel("6.1");
    let linear = [None, Some(64 * KIB), Some(8 * KIB)];
    let linear = linear.map(|rounding| Shape::new(Level::Linear, 3).chunk(rounding));
    in_each_version(&mut machine, &linear, &VERSIONS);
    // Linux's faulty level ignores the data offset, and so overwrites a 1.1 or 1.2 superblock.
    for metadata in [Metadata::V0_90, Metadata::V1_0] {
        faulty_both_ways(
            &mut machine,
            Shape::new(Level::Faulty, 1).metadata(metadata),
        );
    }
    for metadata in VERSIONS {
        multipath_both_ways(
            &mut machine,
            Shape::new(Level::Multipath, 2).metadata(metadata),
        );
    }
    machine.run();
}
