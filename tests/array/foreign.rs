//! Metadata that other programs have written, and that Linux runs.

use raidkit::array::*;
use raidkit::device::Device;
use raidkit::layout::Level;

use crate::rig::*;

/// Words of a version 1 superblock.
const FEATURES: usize = 2;
const BITMAP_OFFSET: usize = 24;
const NEW_LEVEL: usize = 25;
const DATA_OFFSET: usize = 32;
const RECOVERY_OFFSET: usize = 38;
const BAD_BLOCK_OFFSET: usize = 47;
const CHECKSUM: usize = 54;

/// Edits the words of a 1.2 superblock that fits a sector.
fn edit(disk: &Disk, change: impl FnOnce(&mut [u32])) {
    let bytes = disk.bytes(4096..4608);
    let word = |bytes: &[u8]| u32::from_le_bytes(bytes.try_into().unwrap());
    let mut words: Vec<u32> = bytes.chunks(4).map(word).collect();
    change(&mut words);
    words[CHECKSUM] = 0;
    let sum: u64 = words.iter().copied().map(u64::from).sum();
    words[CHECKSUM] = (sum as u32).wrapping_add((sum >> 32) as u32);
    let bytes: Vec<u8> = words.into_iter().flat_map(u32::to_le_bytes).collect();
    disk.raw.write_at(&bytes, 4096).unwrap();
}

#[test]
fn an_empty_bad_block_log_gives_way_to_whatever_it_lies_on() {
    // On the bitmap's header, on its bits, and on the data.
    for sectors in [0, 1, 4096] {
        let disks: Vec<_> = (0..2).map(|_| Disk::of_size(32 << 20)).collect();
        let bitmap = BitmapOptions::internal().chunk(PAGE);
        let create = plan(Level::Raid1, &disks).component_size(16 << 20);
        let mut rig = Rig::blank(create.bitmap(Some(bitmap)), disks);
        rig.put(0, 2 << 20);
        rig.stop().unwrap();
        for disk in &rig.disks {
            edit(disk, |sb| {
                sb[BAD_BLOCK_OFFSET] = sb[BITMAP_OFFSET] + sectors
            });
        }
        for _ in 0..2 {
            rig.restart();
            let bitmap = rig.now().bitmap.unwrap();
            assert_eq!((bitmap.chunk, bitmap.dirty_bits), (PAGE, 0));
            rig.put(rig.size() - PAGE, PAGE);
            rig.verify_all();
        }
    }
}

#[test]
fn the_level_that_mdadm_notes_for_after_a_reshape_is_taken_on() {
    for (from, members, to) in [
        (Level::Raid6, 5, Level::Raid5),
        (Level::Raid5, 4, Level::Raid0),
    ] {
        let mut rig = Rig::new(from, members);
        rig.set("sync_max", 0);
        rig.grow().level(to).start().unwrap();
        rig.sync_to(COMPONENT / 2);
        rig.stop().unwrap();
        for disk in &rig.disks {
            edit(disk, |sb| sb[NEW_LEVEL] = to.number() as u32);
        }
        assert_holds(
            &assembly(&rig.disks).read_only(true).start().unwrap(),
            &rig.model,
        );
        rig.restart();
        rig.wait().unwrap();
        assert_eq!(rig.now().level, to);
        rig.verify();
    }
}

#[test]
fn a_member_that_a_grow_brings_in_gets_all_of_the_bitmap() {
    let disks: Vec<_> = (0..4).map(|_| Disk::of_size(32 << 20)).collect();
    let bitmap = BitmapOptions::internal().chunk(PAGE);
    let create = plan(Level::Raid5, &disks[..3]).component_size(16 << 20);
    let rig = Rig::blank(create.bitmap(Some(bitmap)), disks.clone());
    let area = 8192..8192 + 256 + 512;
    disks[3].corrupt(area.clone(), 0xa5);
    rig.add_spare(disks[3].device()).unwrap();
    rig.set("sync_max", 0);
    rig.grow().raid_disks(4).start().unwrap();
    assert!(disks[3].bytes(area.clone()) == disks[0].bytes(area));
}

#[test]
fn a_rebuild_within_a_raid10_reshape_starts_again() {
    let mut rig = Rig::new(Level::Raid10, 4);
    rig.grow().chunk(CHUNK / 2).start().unwrap();
    rig.sync_to(COMPONENT);
    let start = rig.member(0).new_data_offset.unwrap();
    rig.stop().unwrap();
    // Linux counts that progress in bytes of the array, so it says nothing of the member.
    rig.disks[0].corrupt(start..start + COMPONENT, 0xff);
    edit(&rig.disks[0], |sb| {
        sb[FEATURES] |= 2;
        sb[RECOVERY_OFFSET] = (COMPONENT / 2 / 512) as u32;
    });
    rig.restart();
    rig.verify();
    rig.verify_all();
}

#[test]
fn a_rebuild_that_stopped_inside_a_page_does_all_of_that_page() {
    let mut rig = Rig::new(Level::Raid5, 3);
    let start = rig.member(0).data_offset;
    rig.stop().unwrap();
    rig.disks[0].corrupt(start + PAGE / 2..start + COMPONENT, 0xff);
    edit(&rig.disks[0], |sb| {
        sb[FEATURES] |= 2;
        sb[RECOVERY_OFFSET] = (PAGE / 2 / 512) as u32;
    });
    rig.restart();
    rig.verify();
    rig.verify_all();
}

#[test]
fn a_spare_is_left_out_if_the_bitmap_would_reach_into_its_data() {
    let disks = [160 << 20; 3].map(Disk::of_size);
    let create = plan(Level::Raid1, &disks[..2]).component_size(150 << 20);
    let create = create.bitmap(Some(BitmapOptions::internal().chunk(PAGE)));
    drop(create.spare(disks[2].device()).start().unwrap());
    // It says that it has no bitmap, and one page is left between its superblock and its data.
    edit(&disks[2], |sb| {
        sb[FEATURES] &= !1;
        (sb[DATA_OFFSET], sb[BAD_BLOCK_OFFSET]) = (24, 0);
    });
    let rejected = assembly(&disks).start().unwrap().status().unwrap().rejected;
    assert!(
        rejected[0].reason.contains("too little room"),
        "{rejected:?}"
    );
}
