//! What only one of the levels without parity has.

use raidkit::array::*;
use raidkit::device::{Device, FaultyDevice};
use raidkit::layout::{Layout, Level};

use crate::rig::*;

fn whole(level: Level, disks: &[Disk]) -> Create {
    Array::create(level)
        .members(disks.iter().map(Disk::device))
        .runtime(manual())
}

#[test]
fn linear_rounds_each_member_down() {
    let disks = [100, 30, 70].map(|kib| Disk::of_size(kib << 10));
    let build = Array::build(Level::Linear).members(disks.iter().map(Disk::device));
    let rig = Rig::start(build.chunk(CHUNK), disks.to_vec());
    let parts = disks
        .iter()
        .zip([96, 16, 64])
        .flat_map(|(disk, kib)| disk.bytes(0..kib << 10));
    assert!(parts.eq(rig.model.iter().copied()));
}

#[test]
fn raid0_uses_all_of_unequal_members_in_either_layout() {
    let mut contents = Vec::new();
    for layout in [Layout::RAID0_ORIGINAL, Layout::RAID0_ALTERNATE] {
        let disks = [3, 8, 8].map(|chunks| Disk::of_size(DISK + chunks * CHUNK));
        let create = whole(Level::Raid0, &disks)
            .chunk(CHUNK)
            .data_offset(DISK)
            .layout(layout);
        let mut rig = Rig::start(create, disks.to_vec());
        rig.restart();
        assert_eq!((rig.size(), rig.now().layout), (19 * CHUNK, layout));
        rig.verify();
        contents.push(disks[1].bytes(DISK..DISK + 8 * CHUNK));
    }
    assert!(contents[0] != contents[1]);
}

#[test]
fn raid0_asks_for_its_layout_only_when_that_matters() {
    for (extra, matters) in [([0, 0, 0], false), ([0, 0, 1], false), ([0, 1, 1], true)] {
        // 0.90 records no layout, and sizes each member by where its superblock lies.
        let disks = disks(3);
        let create = whole(Level::Raid0, &disks).metadata(Metadata::V0_90);
        // The layouts differ only if the first zone has an odd number of chunks.
        create.chunk(64 << 10).start().unwrap();
        for (disk, mib) in disks.iter().zip(extra) {
            let (superblock, size) = (disk.bytes(DISK - (64 << 10)..DISK), DISK + (mib << 20));
            disk.raw.resize(size);
            disk.write_at(&superblock, size - (64 << 10)).unwrap();
        }
        let mut assemble = assembly(&disks);
        if matters {
            assert_refused(
                assemble.clone().start(),
                ErrorKind::InvalidArgument,
                "layout",
            );
            assemble = assemble.raid0_layout(Layout::RAID0_ALTERNATE);
        }
        let expected = 3 * (DISK - (64 << 10)) + (extra.iter().sum::<u64>() << 20);
        assert_eq!(assemble.start().unwrap().size(), expected);
    }
}

#[test]
fn raid10_survives_any_losses_that_leave_a_copy() {
    for layout in [Layout::near(2), Layout::far(2), Layout::offset(3)] {
        let rig = Rig::with(Level::Raid10, 5, |create| create.layout(layout));
        rig.stop().unwrap();
        let survivable = (0..32).filter(|present: &u32| {
            let disks = (0..5)
                .filter(|disk| present >> disk & 1 == 1)
                .map(|disk| &rig.disks[disk]);
            assembly(disks)
                .read_only(true)
                .start()
                .map(|array| assert_holds(&array, &rig.model))
                .is_ok()
        });
        // The subsets of a ring of five that lack no two, or no three, neighbours.
        assert_eq!(
            survivable.count(),
            if layout.is_offset() { 21 } else { 11 },
            "{layout:?}"
        );
    }
}

fn with_slow_mirror(write_behind: u32) -> Rig {
    let disks = disks(2);
    let bitmap = BitmapOptions::internal().write_behind(write_behind);
    let create = plan(Level::Raid1, &disks[..1]).write_mostly_member(disks[1].device());
    Rig::start(create.bitmap(Some(bitmap)), disks)
}

#[test]
fn a_write_mostly_member_is_read_only_in_need() {
    let mut rig = with_slow_mirror(0);
    rig.restart();
    rig.reset_counts();
    rig.churn(50);
    assert_eq!(rig.disks[1].counts().reads, 0);
    rig.disks[0].kill();
    rig.verify();
}

#[test]
fn write_behind_lags_by_no_more_than_its_limit_and_never_past_a_flush() {
    let mut rig = with_slow_mirror(3);
    let lag = |rig: &Rig| {
        let pages = (0..8).map(|page| rig.page_of(1, page * PAGE));
        pages
            .filter(|page| rig.disks[0].bytes(page.clone()) != rig.disks[1].bytes(page.clone()))
            .count()
    };
    for page in 0..8 {
        rig.put(page * PAGE, PAGE);
        assert!(lag(&rig) <= 3);
        assert!(page > 0 || lag(&rig) == 1);
    }
    rig.flush().unwrap();
    assert_eq!(lag(&rig), 0);
    rig.put(0, PAGE);
    rig.disks[0].kill();
    rig.verify();
}

#[test]
fn multipath_fails_over_and_takes_a_path_back() {
    let storage = Disk::new().raw;
    let paths = ["a", "b"].map(|name| FaultyDevice::new(storage.clone().named(name)));
    let mut rig = Rig::start(
        Array::create(Level::Multipath).members(paths.clone()),
        Vec::new(),
    );
    for path in &paths {
        path.kill();
        rig.churn(30);
        rig.verify();
        assert_eq!(rig.now().degraded, 1);
        path.revive();
        rig.add(rig.remove(rig.member_named(&path.name()).unwrap()).unwrap())
            .unwrap();
        assert_eq!(rig.now().degraded, 0);
    }
    assert!(rig.add(Disk::new().device()).is_err());
    rig.stop().unwrap();
    assert_holds(
        &Array::assemble().members(paths).start().unwrap(),
        &rig.model,
    );
}

#[test]
fn faulty_injects_each_mode_at_its_period() {
    // The outcomes of six writes, and then of six reads, of pages 0 1 2 0 1 2.
    for (mode, expected) in [
        ("write-transient", "x..... ......"),
        ("write-transient3", "..x..x ......"),
        ("read-transient2", "...... .x.x.x"),
        ("write-persistent", "x..x.. ......"),
        ("read-persistent", "...... x..x.."),
        ("read-fixable", "...... x..x.."),
        ("write-all", "xxxxxx ......"),
    ] {
        let rig = Rig::new(Level::Faulty, 1);
        let inject = |mode| {
            rig.grow()
                .layout(Layout::parse(Level::Faulty, mode).unwrap())
                .start()
                .unwrap()
        };
        let marks = |request: &dyn Fn(u64) -> bool| -> String {
            (0..6)
                .map(|n| if request(n % 3 * PAGE) { '.' } else { 'x' })
                .collect()
        };
        let (write, read) = (
            |at| rig.write(&[0; 512], at).is_ok(),
            |at| read(&rig, at, 512).is_ok(),
        );
        inject(mode);
        assert_eq!(marks(&write) + " " + &marks(&read), expected, "{mode}");
        inject("clear");
        assert_eq!(write(0) && read(0), !mode.contains("persistent"), "{mode}");
        inject("flush");
        assert!(write(0) && read(0), "{mode}");
    }
}
