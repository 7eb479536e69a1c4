use super::*;
use crate::format::{GIB, PplArea};

fn assert_survives(sb: &Superblock) {
    sb.check_limits().unwrap();
    let read = reread(sb);
    assert_eq!(fields(&read), fields(sb));
    assert_eq!(read.encode(), sb.encode());
}

#[test]
fn every_level_survives_in_every_version() {
    for metadata in Metadata::ALL {
        for level in (-5..=10).filter_map(Level::from_number) {
            assert_survives(&member_of(metadata, level));
        }
    }
}

#[test]
fn common_states_survive() {
    let changes: [fn(&mut Superblock); 8] = [
        |sb| sb.resync_offset = Some(0),
        |sb| sb.resync_offset = Some(5 * MIB),
        |sb| sb.write_mostly = true,
        |sb| sb.fail_fast = true,
        |sb| sb.bitmap_offset = sb.bitmap_area().map(|(offset, _)| offset),
        |sb| (sb.roles[2], sb.roles[4]) = (Role::Faulty, Role::Spare),
        |sb| start_reshape(sb, 1),
        |sb| start_reshape(sb, -1),
    ];
    for metadata in Metadata::ALL {
        for change in changes {
            // From a stored superblock too, which has the old values to overwrite.
            for mut sb in [member(metadata), reread(&member(metadata))] {
                change(&mut sb);
                assert_survives(&sb);
            }
        }
    }
}

#[test]
fn version_1_states_survive_and_can_be_undone() {
    let changes: [fn(&mut Superblock); 7] = [
        |sb| (sb.recovery_offset, sb.recovery_by_bitmap) = (Some(MIB), true),
        |sb| (sb.recovery_offset, sb.replacement) = (Some(0), true),
        |sb| (sb.has_bad_blocks, sb.corrected_reads) = (true, 17),
        |sb| (sb.name, sb.bad_block_log) = (vec![0xe9; 32], None),
        |sb| (sb.has_journal, sb.roles[1], sb.journal_tail) = (true, Role::Journal, MIB),
        |sb| {
            start_reshape(sb, 0);
            sb.reshape.as_mut().unwrap().backwards = true;
            sb.new_data_offset = Some(sb.data_offset + MIB);
        },
        |sb| {
            let wish = Placement {
                ppl: true,
                ..Placement::default()
            };
            sb.place(DEVICE_SIZE, &wish).unwrap();
            sb.ppl = sb.ppl.map(|ppl| PplArea {
                multiple: true,
                ..ppl
            });
        },
    ];
    for metadata in VERSION_1 {
        for change in changes {
            let mut sb = member(metadata);
            change(&mut sb);
            assert_survives(&sb);
            let original = reread(&sb).original;
            assert_survives(&Superblock {
                original,
                ..member(metadata)
            });
        }
    }
}

#[test]
fn unused_bytes_survive_an_update() {
    let version_1: &[(usize, &[u8])] = &[
        (50, b"after the name"),
        (69, &[0x12, 0x34, 0x01]),
        (104, &[0xaa; 8]),
        (184, &[0x80]),
        (224, &4096u32.to_le_bytes()),
    ];
    let version_0: &[(usize, &[u8])] = &[
        (12, &[3]),
        (64, &[0xaa; 64]),
        (132, &[0x03]),
        (200, &[0xbb; 56]),
        (264, &[0xcc; 248]),
        (512 + 128 + 4, &[8, 0, 0, 0, 16]),
        (512 + 20, &[0xdd; 108]),
    ];
    for metadata in Metadata::ALL {
        let patches = match metadata {
            Metadata::V0_90 => version_0,
            _ => version_1,
        };
        let sb = member(metadata);
        let mut block = block_of(&sb);
        for (offset, bytes) in patches {
            put(&mut block, *offset, bytes);
        }
        repair_checksum(metadata, &mut block);
        let mut read = parse_as(&sb, &block).unwrap();
        assert_eq!(block_of(&read), block);
        read.events += 1;
        read.roles[3] = Role::Faulty;
        let updated = block_of(&read);
        for &(offset, bytes) in patches {
            assert_eq!(&updated[offset..][..bytes.len()], bytes, "at {offset}");
        }
    }
}

#[test]
fn the_roles_table_takes_as_few_sectors_as_it_can() {
    let mut sb = member(Metadata::V1_2);
    assert_eq!((sb.roles.len(), sb.encode().len()), (128, 512));
    sb.roles.push(Role::Faulty);
    assert_eq!(sb.encode().len(), 1024);
    assert_survives(&sb);
    sb.roles.resize(1920, Role::Spare);
    assert_eq!(sb.encode().len(), 4096);
    assert_survives(&sb);
    assert_eq!(unplaced(Metadata::V1_2, Level::Raid0, 129).roles.len(), 384);
}

#[test]
fn a_removed_slot_is_a_spare_and_does_not_come_back() {
    let mut sb = member(Metadata::V1_2);
    sb.roles[4] = Role::Slot(4);
    let mut read = reread(&sb);
    assert_eq!(read.roles[4], Role::Spare);
    assert_eq!(read.encode(), sb.encode());
    read.raid_disks = 5;
    assert_eq!(reread(&read).roles[4], Role::Spare);
}

#[test]
fn a_finished_recovery_covers_the_member() {
    let mut sb = member(Metadata::V1_2);
    sb.recovery_offset = Some(0);
    let mut block = block_of(&sb);
    put(&mut block, 152, &[0xff; 8]);
    repair_checksum(sb.metadata, &mut block);
    let read = parse_as(&sb, &block).unwrap();
    assert_eq!(read.recovery_offset, Some(sb.component_size));
}

#[test]
fn version_0_swaps_byte_order() {
    let mut sb = member(Metadata::V0_90);
    start_reshape(&mut sb, 1);
    sb.big_endian = false;
    let little = block_of(&sb);
    assert_eq!(sb.bitmap_uuid()[..4], little[20..24]);
    sb.big_endian = true;
    let big = block_of(&sb);
    assert_eq!(big[..4], [0xa9, 0x2b, 0x4e, 0xfc]);
    assert_eq!(big[156..164], sb.events.to_be_bytes());
    assert_eq!(big[176..184], (12 * MIB / 512).to_be_bytes());
    assert_eq!(sb.bitmap_uuid()[..4], big[20..24]);
    assert_survives(&sb);
    let mut converted = reread(&sb);
    converted.big_endian = false;
    assert_eq!(block_of(&converted), little);
}

#[test]
fn version_0_from_sparc_is_realigned() {
    let mut sb = member(Metadata::V0_90);
    sb.big_endian = true;
    let mut block = block_of(&sb);
    block.copy_within(156..4092, 160);
    put(&mut block, 156, &[0; 4]);
    assert!(parse_as(&sb, &block).is_err());
    let read = Superblock::parse_sparc22(&block, sb.super_offset).unwrap();
    assert_eq!(fields(&read), fields(&sb));
    assert_eq!(read.encode(), sb.encode());
}

#[test]
fn version_0_numbers_members_by_slot_and_spares_after_them() {
    let mut sb = member(Metadata::V0_90);
    sb.roles[0] = Role::Spare;
    sb.roles[2] = Role::Faulty;
    sb.roles[6] = Role::Slot(0);
    sb.roles[9] = Role::Spare;
    let (faulty, spare) = (Role::Faulty, Role::Spare);
    let slot = Role::Slot;
    let table = [slot(0), slot(1), faulty, slot(3), spare, spare, faulty];
    for (number, stored) in [(0, 4), (1, 1), (6, 0), (9, 5)] {
        sb.number = number;
        let read = reread(&sb);
        assert_eq!((read.number, read.role()), (stored, sb.role()));
        assert_eq!(read.roles[..7], table);
        let counts = read.device_table().unwrap();
        assert_eq!((counts.total, counts.active, counts.spare), (5, 3, 2));
        assert_eq!((counts.working, counts.failed), (5, 1));
    }
}

#[test]
fn version_0_never_calls_a_partial_member_whole() {
    let mut sb = reread(&member(Metadata::V0_90));
    sb.recovery_offset = Some(3 * MIB);
    assert_eq!(reread(&sb).role(), Role::Spare);
    // Five slots have four of data, so the reshape has come 3 MiB into each member.
    start_reshape(&mut sb, 1);
    assert_survives(&sb);
    sb.recovery_offset = Some(2 * MIB);
    assert_eq!(reread(&sb).role(), Role::Spare);
}

#[test]
fn version_0_rounds_a_far_checkpoint_down() {
    let mut sb = member(Metadata::V0_90);
    sb.resync_offset = Some(3000 * GIB);
    let stored = reread(&sb).resync_offset.unwrap();
    assert!((2040 * GIB..2048 * GIB).contains(&stored));
}

#[test]
fn summaries_are_recounted_on_request() {
    let sb = member(Metadata::V0_90);
    let mut block = block_of(&sb);
    put(&mut block, 136, &[9]);
    repair_checksum(sb.metadata, &mut block);
    let mut read = parse_as(&sb, &block).unwrap();
    assert_eq!(reread(&read).device_table().unwrap().active, 9);
    read.update_summaries();
    assert_eq!(read.encode(), sb.encode());
}

#[test]
fn data_size_stops_at_the_metadata_that_follows() {
    let mut sb = member(Metadata::V1_0);
    let room = sb.room_before_end_metadata();
    sb.data_size = DEVICE_SIZE;
    let read = reread(&sb);
    assert_eq!(read.data_size, room);
    assert_eq!(read.encode(), sb.encode());
}

#[test]
fn features_set_their_bits() {
    let mut sb = member(Metadata::V1_2);
    assert_eq!(reread(&sb).feature_map(), 0);
    start_reshape(&mut sb, 1);
    sb.new_data_offset = Some(sb.data_offset - 4 * CHUNK);
    sb.recovery_offset = Some(0);
    assert_eq!(reread(&sb).feature_map(), 0x46);
    assert_survives(&sb);
}
