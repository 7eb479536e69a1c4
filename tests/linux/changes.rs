//! Linux accepts arrays whose level, size or identity we have changed.

use raidkit::array::{BitmapOptions, Grow, Metadata, Update, Uuid};
use raidkit::device::Device;
use raidkit::layout::Level;

use crate::disk::{Disk, KIB, MIB, paths};
use crate::judge::*;
use crate::machine::{Case, Machine, PATTERN};
use crate::shape::{Shape, Written, assembly};

/// Makes `change` with `spares` more disks at hand.
fn grow(
    case: &mut Case<'_>,
    shape: Shape,
    spares: usize,
    change: impl FnOnce(Grow<'_>) -> Grow<'_>,
) {
    let mut disks = shape.disks(case);
    let Written {
        array, mut content, ..
    } = Written::create(shape.plan(&disks));
    let spares: Vec<_> = (0..spares).map(|_| shape.spare(case)).collect();
    let add_spares = || {
        spares
            .iter()
            .for_each(|spare| _ = array.add(spare.clone()).unwrap())
    };
    // A RAID0 can have none.
    if shape.level != Level::Raid0 {
        add_spares();
    }
    change(array.grow()).start().unwrap();
    if shape.level == Level::Raid0 {
        add_spares();
    }
    array.wait().unwrap();
    disks.extend(spares);
    let members = array.status().unwrap().members;
    disks.retain(|disk| {
        members
            .iter()
            .any(|m| m.name == disk.name() && m.slot.is_some())
    });
    assert_holds(&array, &content, "after the change");
    let old_size = content.len() as u64;
    content.resize(array.size() as usize, 0);
    let mut written = Written::holding(array, &content);
    written.write(old_size, content.len() as u64 - old_size);
    written.scribble();
    linux_accepts(case, written, &disks);
}

fn resize(case: &mut Case<'_>, shape: Shape, from: u64, to: Option<u64>) {
    let disks = shape.disks(case);
    disks.iter().for_each(Disk::spoil_all);
    let bitmap = BitmapOptions::internal().chunk(64 * KIB);
    let plan = shape.plan(&disks).overwrite(true).bitmap(Some(bitmap));
    let Written { array, content, .. } = Written::create(plan.component_size(from));
    let change = match to {
        Some(to) => {
            array.set_size(Some(array.size() * to / from)).unwrap();
            array.grow().component_size(to)
        }
        None => array.grow().max_component_size(),
    };
    change.start().unwrap();
    array.wait().unwrap();
    let mut now = vec![0; array.size() as usize];
    assert_ne!(now.len(), content.len());
    array.read(&mut now, 0).unwrap();
    let kept = now.len().min(content.len());
    assert_same(&now[..kept], &content[..kept], "after the change");
    linux_accepts(case, Written::holding(array, &now), &disks);
}

fn we_read_after_takeover(case: &mut Case<'_>, shape: Shape, level: Level) {
    let disks = shape.disks(case);
    shape.fill_in_linux(case, "", &disks);
    case.guest(format!("set_attribute level {level}\ndescribe\nstop"));
    case.afterwards(move |report| {
        let content = &PATTERN[..report.number("bytes") as usize];
        assert_described(&we_read(&disks, content), report);
    });
}

const NEW_UUID: &str = "01234567:89abcdef:fedcba98:76543210";

fn updated(disks: &[Disk], written: Written, update: Update) -> Written {
    written.array.stop().unwrap();
    let array = assembly(disks).update(update).start().unwrap();
    let mut written = Written::holding(array, &written.content);
    written.scribble();
    written
}

fn examine_shows(case: &mut Case<'_>, disk: &Disk, text: &str) {
    case.guest(format!("mdadm --examine {} | grep '{text}'", disk.path()));
}

#[derive(Clone, Copy, Debug)]
enum Companion {
    Bitmap,
    Journal,
    Ppl,
}

/// Each of these depends on the UUID.
fn update_uuid(case: &mut Case<'_>, shape: Shape, companion: Companion) {
    let mut disks = shape.disks(case);
    let plan = match companion {
        Companion::Bitmap => shape.plan(&disks).bitmap(Some(BitmapOptions::internal())),
        Companion::Ppl => shape.plan(&disks).ppl(true),
        Companion::Journal => {
            let plan = shape.plan(&disks);
            disks.push(case.disk(16 * MIB));
            plan.journal(disks[shape.members].clone())
        }
    };
    let uuid = NEW_UUID.parse::<Uuid>().unwrap();
    let written = updated(&disks, Written::create(plan), Update::Uuid(uuid));
    written.array.stop().unwrap();
    linux_assembles_clean(case, &format!("--uuid={NEW_UUID}"), &disks);
    if let Companion::Bitmap = companion {
        case.guest(format!("mdadm -X {} | grep {NEW_UUID}", disks[0].path()));
    }
    linux_finishes(case, &written.content);
    let policy = format!("{companion:?}").to_lowercase();
    case.afterwards(move |report| assert_eq!(report.text("consistency_policy"), policy));
}

fn update_uuid_of_bitmap_file(case: &mut Case<'_>, shape: Shape) {
    let (disks, file, scratch) = (shape.disks(case), case.disk(64 * KIB), case.disk(MIB));
    let plan = shape
        .plan(&disks)
        .bitmap(Some(BitmapOptions::device(file.clone())));
    let Written { array, content, .. } = Written::create(plan);
    array.stop().unwrap();
    let update = Update::Uuid(NEW_UUID.parse().unwrap());
    let plan = assembly(&disks).bitmap_device(file.clone()).update(update);
    plan.start().unwrap().stop().unwrap();
    case.guest(format!(
        "mount_scratch {}\ncopy {} $scratch/bitmap",
        scratch.path(),
        file.path()
    ));
    case.guest(format!("mdadm -X $scratch/bitmap | grep {NEW_UUID}"));
    case.guest(format!(
        "assemble --bitmap=$scratch/bitmap {}",
        paths(&disks)
    ));
    case.guest("is bitmap/location file");
    linux_finishes(case, &content);
}

/// Turns a 0.90 superblock into that of a machine of the other byte order.
fn swap_byte_order(disk: &Disk) {
    const EVENT_COUNTS: [usize; 2] = [156, 164];
    let offset = (disk.size().unwrap() / (64 * KIB) - 1) * 64 * KIB;
    let mut bytes = disk.bytes(offset, 4 * KIB);
    bytes.chunks_mut(4).for_each(<[u8]>::reverse);
    for at in EVENT_COUNTS {
        bytes[at..at + 8].rotate_left(4);
    }
    disk.write_at(&bytes, offset).unwrap();
}

fn update(case: &mut Case<'_>, shape: Shape, update: Update, shown: &str) {
    let disks = shape.disks(case);
    let written = Written::create(shape.plan(&disks));
    written.array.stop().unwrap();
    if update == Update::ByteOrder {
        disks.iter().for_each(swap_byte_order);
    }
    let written = updated(&disks, written, update);
    written.array.wait().unwrap();
    examine_shows(case, &disks[1], shown);
    linux_accepts(case, written, &disks);
}

#[test]
#[ignore = "boots Linux"]
fn linux_accepts_our_changes() {
    use Level::{Raid0, Raid1, Raid4, Raid5, Raid6, Raid10};
    use Metadata::{V0_90, V1_0, V1_1, V1_2};
    let mut machine = Machine::new();
    for (from, members, metadata, spares, to) in [
        (Raid1, 2, V1_2, 0, Raid5),
        (Raid5, 2, V0_90, 0, Raid1),
        (Raid4, 3, V1_0, 0, Raid5),
        (Raid5, 3, V1_1, 0, Raid4),
        (Raid5, 4, V1_2, 1, Raid6),
        (Raid6, 5, V1_2, 0, Raid5),
        (Raid0, 3, V1_2, 1, Raid4),
        (Raid0, 2, V0_90, 1, Raid5),
        (Raid4, 3, V0_90, 0, Raid0),
        (Raid5, 4, V1_2, 0, Raid0),
        (Raid0, 2, V1_2, 2, Raid10),
        (Raid10, 4, V1_0, 0, Raid0),
    ] {
        let shape = Shape::new(from, members).metadata(metadata);
        machine.case(format!("{shape} becomes {to}"), |case| {
            grow(case, shape, spares, |grow| grow.level(to))
        });
    }
    let (raid1, raid5) = (Shape::new(Raid1, 2), Shape::new(Raid5, 3));
    machine.case("a third mirror", |case| {
        grow(case, raid1, 1, |grow| grow.raid_disks(3))
    });
    for (shape, level) in [
        (Shape::new(Raid5, 2), Raid1),
        (raid1, Raid5),
        (raid5.layout("parity-last"), Raid4),
    ] {
        machine.case(format!("Linux makes {shape} a {level}"), |case| {
            we_read_after_takeover(case, shape, level)
        });
    }

    for (shape, from, to) in [
        (raid1.metadata(V1_0), 256 * KIB, None),
        (raid5, 256 * KIB, None),
        (Shape::new(Raid10, 4), 256 * KIB, None),
        (
            Shape::new(Raid6, 4).metadata(V0_90),
            512 * KIB,
            Some(256 * KIB),
        ),
    ] {
        machine.case(format!("resize {shape}"), |case| {
            resize(case, shape, from, to)
        });
    }

    let old = raid5.metadata(V0_90);
    for (shape, companion) in [
        (raid5, Companion::Bitmap),
        (old, Companion::Bitmap),
        (raid5, Companion::Journal),
        (raid5.room(3 * MIB / 2), Companion::Ppl),
    ] {
        machine.case(format!("new uuid of {shape} with {companion:?}"), |case| {
            update_uuid(case, shape, companion)
        });
    }
    machine.case("new uuid with a bitmap file", |case| {
        update_uuid_of_bitmap_file(case, raid1)
    });
    for (shape, change, shown) in [
        (raid1, Update::Name("far:away".into()), "Name : far:away"),
        (old, Update::SuperMinor(77), "Preferred Minor : 77"),
        (old, Update::ByteOrder, "Checksum : .* correct"),
        (old, Update::Summaries, "Working Devices : 3"),
    ] {
        machine.case(format!("update {change:?}"), |case| {
            update(case, shape, change, shown)
        });
    }
    machine.run();
}
