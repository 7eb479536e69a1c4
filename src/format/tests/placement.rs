use proptest::option;
use proptest::prelude::*;

use super::*;
use crate::format::{GIB, PAGE};

fn needing(component_size: u64) -> Placement {
    Placement {
        component_size: Some(component_size),
        ..Placement::default()
    }
}

#[test]
fn reserves_shrink_to_let_the_data_fit() {
    let size = 100 * GIB;
    for (metadata, least) in [(Metadata::V1_0, 8 * KIB), (Metadata::V1_2, 8 * KIB)] {
        let mut sb = member(metadata);
        for overhead in [10 * MIB, 100 * KIB, least + PAGE, least] {
            sb.component_size = size - overhead;
            sb.place(size, &needing(sb.component_size)).unwrap();
            sb.check_limits().unwrap();
            assert_eq!(sb.bad_block_log.is_some(), overhead > least);
        }
        let before = fields(&sb);
        let error = sb.place(size, &needing(size - PAGE)).unwrap_err();
        let needed = size + PAGE;
        assert_eq!(error, FormatError::TooSmall { size, needed });
        assert_eq!(fields(&sb), before);
    }
}

#[test]
fn a_new_member_keeps_the_arrays_bitmap_offset() {
    for metadata in Metadata::ALL {
        let mut wish = Placement {
            bitmap_bytes: 40 * KIB,
            ..Placement::default()
        };
        let mut sb = member(metadata);
        sb.place(DEVICE_SIZE, &wish).unwrap();
        let area = sb.bitmap_area().unwrap();
        sb.bitmap_offset = Some(area.0);
        for bytes in [40 * KIB, 0] {
            wish.bitmap_bytes = bytes;
            sb.place(300 * GIB, &wish).unwrap();
            sb.check_limits().unwrap();
            assert_eq!(sb.bitmap_area(), Some(area));
        }
    }
}

#[test]
fn a_log_can_be_added_where_mdadm_left_no_reserve() {
    let mut sb = member_of(Metadata::V1_2, Level::Raid0);
    sb.level = Level::Raid5;
    let after_bad_blocks = Some((8 * KIB as i64, MIB - 12 * KIB));
    assert_eq!(sb.bitmap_area(), after_bad_blocks);
    assert_eq!(sb.ppl_area(), after_bad_blocks);
    let sb = member_of(Metadata::V1_0, Level::Raid0);
    assert_eq!(sb.bitmap_area(), Some((1024, 3 * KIB)));
    assert_eq!(sb.ppl_area(), None);
}

#[test]
fn the_superblock_follows_the_end_of_the_device() {
    for metadata in Metadata::ALL {
        let mut sb = member(metadata);
        sb.bitmap_offset = sb.bitmap_area().map(|(offset, _)| offset);
        let (data_offset, bitmap) = (sb.data_offset, sb.bitmap_area());
        sb.resize_device(GIB).unwrap();
        assert_eq!(Some(sb.super_offset), metadata.superblock_offset(GIB));
        assert_eq!((sb.data_offset, sb.bitmap_area()), (data_offset, bitmap));
        assert!(sb.data_size >= GIB - MIB && sb.device_size_needed() <= GIB);
        assert_eq!(fields(&reread(&sb)), fields(&sb));
        let error = sb.resize_device(sb.component_size).unwrap_err();
        assert!(matches!(error, FormatError::TooSmall { .. }));
    }
}

/// Sizes of every magnitude, most of them whole sectors.
fn size() -> impl Strategy<Value = u64> {
    let magnitude = prop_oneof![8 => 20..56, 1 => 0..64];
    (any::<u64>(), magnitude, prop::bool::weighted(0.9))
        .prop_map(|(bits, shift, whole)| (bits >> shift) & if whole { !1023_u64 } else { !0 })
}

proptest! {
    #![proptest_config(seeded(20_000))]

    #[test]
    fn a_placed_member_is_valid_and_has_the_room_asked_for(
        metadata in prop::sample::select(&Metadata::ALL),
        device_size in size(),
        data_offset in option::weighted(0.3, size()),
        component_size in option::of(size()),
        bitmap_bytes in prop_oneof![3 => Just(0), 1 => 1..200_000_u64, 1 => size()],
        ppl in prop::bool::weighted(0.2),
    ) {
        let wish = Placement { data_offset, component_size, bitmap_bytes, ppl };
        let mut sb = unplaced(metadata, Level::Raid5, 2);
        sb.roles[0] = Role::Slot(0);
        if sb.place(device_size, &wish).is_ok() && sb.data_size < 1 << 61 {
            prop_assert!(sb.data_size >= component_size.unwrap_or(0));
            prop_assert!(sb.device_size_needed() <= device_size);
            prop_assert_eq!(sb.data_offset, data_offset.unwrap_or(sb.data_offset));
            prop_assert_eq!(sb.ppl.is_some(), ppl);
            if bitmap_bytes > 0 {
                let (offset, room) = sb.bitmap_area().unwrap();
                prop_assert!(room >= bitmap_bytes);
                sb.bitmap_offset = Some(offset);
            }
            sb.component_size = sb.data_size / CHUNK * CHUNK;
            prop_assert_eq!(sb.check_limits(), Ok(()));
            prop_assert_eq!(fields(&reread(&sb)), fields(&sb));
        }
    }
}
