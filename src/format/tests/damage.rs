use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::format::{BadBlockLog, GIB, SECTOR};

/// The error for a member with `value` stored at `offset` under a good checksum.
fn refusal(metadata: Metadata, offset: usize, value: u32) -> String {
    let mut sb = member(metadata);
    // A misplaced bad-block log is refused only if it has entries.
    sb.has_bad_blocks = metadata != Metadata::V0_90 && (184..192).contains(&offset);
    let mut block = block_of(&sb);
    put(&mut block, offset, &value.to_le_bytes());
    repair_checksum(metadata, &mut block);
    parse_as(&sb, &block).unwrap_err().to_string()
}

#[test]
fn each_refusal_names_its_cause() {
    use Metadata::{V0_90, V1_0, V1_2};
    for (metadata, offset, value, cause) in [
        (V1_2, 4, 2, "superblock version 2"),
        (V1_2, 8, 1 << 8, "clustered"),
        (V1_2, 8, 1 << 13, "unknown superblock feature 0x2000"),
        (V1_2, 8, 3 << 10, "both kinds"),
        (V1_2, 8, 1, "bitmap overlaps the superblock"),
        (V1_2, 8, 1 << 12, "RAID0 layout"),
        (V1_2, 12, 1, "reserved bytes"),
        (V1_2, 228, 1, "reserved bytes"),
        (V1_2, 72, 7, "RAID level 7"),
        (V1_2, 76, 99, "no layout number 99"),
        (V1_2, 80, 1 << 30, "has room for"),
        (V1_2, 80, 0, "too small"),
        (V1_2, 84, 1 << 30, "component size"),
        (V1_2, 88, 0, "power of two"),
        (V1_2, 88, 1 << 30, "under 2 GiB"),
        (V1_2, 92, 0, "members"),
        (V1_2, 92, 300, "members"),
        (V1_2, 128, 8, "superblock at byte 4096 overlaps the data"),
        (V1_2, 160, u32::MAX, "the limit is 1920"),
        (V1_2, 184, 9 << 16, "bad-block log of 4608 bytes"),
        (V1_2, 188, 1 << 16, "bad-block log at byte"),
        (V1_2, 188, -64_i32 as u32, "before the device"),
        (V1_2, 220, 1921, "lists 1921 devices"),
        (V1_2, 256, 0xff80, "device role 0xff80"),
        (V1_2, 256, 0xfffd << 16, "journal of an array without one"),
        (V1_0, 188, -100_000_i32 as u32, "has room for"),
        (V0_90, 8, 89, "superblock version 0.89"),
        (V0_90, 32, 1 << 20, "has room for"),
        (V0_90, 40, 28, "1 to 27 members"),
        (V0_90, 132, 1 << 5, "clustered"),
        (V0_90, 3968, 27, "the limit is 27"),
    ] {
        let error = refusal(metadata, offset, value);
        assert!(error.contains(cause), "{metadata} at {offset}: {error}");
    }
}

#[test]
fn another_version_or_position_is_no_superblock() {
    let absent = |metadata, bytes: &[u8], offset| {
        let error = Superblock::parse(metadata, bytes, offset).unwrap_err();
        assert_eq!(error, FormatError::NoSuperblock);
    };
    for metadata in Metadata::ALL {
        let sb = member(metadata);
        absent(metadata, &[0; 4096], sb.super_offset);
        absent(metadata, &block_of(&sb)[..4095], sb.super_offset);
        for other in Metadata::ALL.into_iter().filter(|&other| other != metadata) {
            let offset = other.superblock_offset(DEVICE_SIZE).unwrap();
            absent(other, &block_of(&sb), offset);
        }
    }
}

#[test]
fn a_bad_checksum_can_still_be_examined() {
    for metadata in Metadata::ALL {
        let sb = member(metadata);
        let mut block = block_of(&sb);
        block[20] ^= 1;
        let examined = Superblock::examine(metadata, &block, sb.super_offset).unwrap();
        assert_eq!(examined.events, sb.events);
        let (stored, expected) = (examined.checksum().stored, examined.checksum().expected);
        assert_eq!(stored.abs_diff(expected), 1);
        let error = parse_as(&sb, &block).unwrap_err();
        assert_eq!(error, FormatError::Checksum { stored, expected });
    }
}

#[test]
fn limits_are_named() {
    use Metadata::{V0_90, V1_2};
    let check = |metadata, cause: &str, change: fn(&mut Superblock)| {
        let mut sb = member(metadata);
        change(&mut sb);
        let error = sb.check_limits().unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    };
    check(V0_90, "1 to 27", |sb| sb.raid_disks = 28);
    check(V0_90, "limit is 27", |sb| sb.roles.push(Role::Spare));
    check(V0_90, "4 TiB", |sb| sb.component_size = 4096 * GIB);
    check(V0_90, "no array name", |sb| sb.name = b"data".to_vec());
    check(V0_90, "no journal", |sb| sb.has_journal = true);
    check(V0_90, "no data offset", |sb| sb.data_offset = MIB);
    check(V1_2, "32 bytes", |sb| sb.name = vec![b'a'; 33]);
    check(V1_2, "slot 4", |sb| sb.roles[0] = Role::Slot(4));
    check(V1_2, "whole sectors", |sb| sb.data_offset += 1);
    check(V1_2, "bitmap offset", |sb| sb.bitmap_offset = Some(1 << 41));
    check(V1_2, "overlaps the data", |sb| {
        start_reshape(sb, 0);
        sb.new_data_offset = Some(12 * KIB);
    });
}

/// Members that use each optional field between them.
fn subject() -> impl Strategy<Value = Superblock> {
    let levels = &[Level::Raid0, Level::Raid1, Level::Raid5, Level::Raid10];
    let metadata = prop::sample::select(&Metadata::ALL);
    (metadata, prop::sample::select(levels), 0..4).prop_map(|(metadata, level, variant)| {
        let mut sb = member_of(metadata, level);
        let ppl = Placement {
            ppl: true,
            ..Placement::default()
        };
        match (level, variant) {
            (Level::Raid0, _) | (_, 0) => {}
            (Level::Raid5 | Level::Raid10, 1) => start_reshape(&mut sb, 1),
            (Level::Raid5, 2) if metadata != Metadata::V0_90 => sb.place(GIB, &ppl).unwrap(),
            _ => sb.bitmap_offset = sb.bitmap_area().map(|(offset, _)| offset),
        }
        sb
    })
}

/// A word's index, mostly among the fields, and a new value, mostly near a boundary.
fn blow() -> impl Strategy<Value = (usize, u32)> {
    let word = prop_oneof![8 => 0..68_usize, 1 => 128..200_usize, 1 => 990..1000_usize];
    let value = prop_oneof![
        0..32_u32,
        (0..32).prop_map(|bit| 1_u32 << bit),
        (0..32).prop_map(|bit| u32::MAX >> bit),
        (0..3000_u32).prop_map(u32::wrapping_neg),
        any::<u32>(),
    ];
    (word, value)
}

/// What the engine takes for granted of a parsed superblock.
fn assert_safe_to_run(sb: &Superblock) {
    let data = sb.data_offset..sb.data_offset + sb.data_size;
    let log = |log: BadBlockLog| (log.offset, log.size);
    let areas = [
        Some((0, sb.encode().len() as u64)),
        sb.bad_block_log.map(log),
        sb.bitmap_offset.map(|offset| (offset, SECTOR)),
        sb.bitmap_area(),
        sb.ppl_area(),
    ];
    for (offset, size) in areas.into_iter().flatten() {
        let start = sb.super_offset.checked_add_signed(offset).unwrap();
        assert!(start >= data.end || start + size <= data.start, "{sb:?}");
    }
    assert!(sb.device_size_needed() >= data.end);
    assert!(sb.data_in_use() <= sb.data_size);
    assert!(!matches!(sb.role(), Role::Slot(slot) if slot >= sb.slots()));
}

proptest! {
    #![proptest_config(seeded(20_000))]

    #[test]
    fn damage_gives_an_error_or_a_safe_superblock(
        sb in subject(),
        blows in vec(blow(), 1..4),
        repair in prop::bool::weighted(0.9),
    ) {
        let mut block = block_of(&sb);
        for (word, value) in blows {
            put(&mut block, 4 * word, &value.to_le_bytes());
        }
        if repair {
            repair_checksum(sb.metadata, &mut block);
        }
        let examined = Superblock::examine(sb.metadata, &block, sb.super_offset);
        if let Ok(mut read) = parse_as(&sb, &block) {
            let mut examined = examined.unwrap();
            examined.give_up_overlaps();
            prop_assert_eq!(fields(&examined), fields(&read));
            assert_safe_to_run(&read);
            prop_assert_eq!(read.check_limits(), Ok(()));
            if read.number < read.roles.len() {
                prop_assert_eq!(fields(&reread(&read)), fields(&read));
            }
            if read.resize_device(2 * GIB).is_ok() {
                assert_safe_to_run(&read);
            }
        }
    }
}
