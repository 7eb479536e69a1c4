mod bad_blocks;
mod damage;
mod linux;
mod placement;
mod round_trip;
mod signature;
mod text;

use std::time::Duration;

use proptest::test_runner::{Config, RngSeed};

use super::superblock::Block;
use super::{
    FormatError, KIB, MIB, Metadata, Placement, Reshape, Role, SUPERBLOCK_BYTES, Superblock, Uuid,
    v0, v1,
};
use crate::layout::{Layout, Level};

const DEVICE_SIZE: u64 = 64 * MIB;
const CHUNK: u64 = 64 * KIB;
const VERSION_1: [Metadata; 3] = [Metadata::V1_0, Metadata::V1_1, Metadata::V1_2];

/// A fixed seed, unless `PROPTEST_RNG_SEED` gives another. A failure prints its input.
fn seeded(cases: u32) -> Config {
    let default = Config::default();
    Config {
        cases,
        rng_seed: match default.rng_seed {
            RngSeed::Random => RngSeed::Fixed(0x6d64),
            chosen => chosen,
        },
        failure_persistence: None,
        ..default
    }
}

fn unplaced(metadata: Metadata, level: Level, disks: usize) -> Superblock {
    let chunk = if level == Level::Raid1 { 0 } else { CHUNK };
    Superblock::new(metadata, level, Layout::default_for(level), chunk, disks)
}

/// Device 1 of a clean array of four.
fn member_of(metadata: Metadata, level: Level) -> Superblock {
    let mut sb = unplaced(metadata, level, 4);
    sb.uuid = Uuid::from_bytes(std::array::from_fn(|index| index as u8 + 1));
    sb.created = Duration::from_secs(1_700_000_000);
    sb.updated = Duration::from_secs(1_700_000_500);
    sb.events = (3 << 32) + 7;
    sb.resync_offset = None;
    sb.number = 1;
    for slot in 0..4 {
        sb.roles[slot] = Role::Slot(slot);
    }
    if metadata != Metadata::V0_90 {
        sb.name = b"host:data".to_vec();
        sb.device_uuid = Uuid::from_bytes([9; 16]);
    }
    sb.place(DEVICE_SIZE, &Placement::default()).unwrap();
    sb.component_size = 32 * MIB;
    sb
}

fn member(metadata: Metadata) -> Superblock {
    member_of(metadata, Level::Raid5)
}

/// Starts a reshape that changes the number of slots by `delta_disks`.
fn start_reshape(sb: &mut Superblock, delta_disks: i32) {
    sb.raid_disks = sb.raid_disks.saturating_add_signed(delta_disks as isize);
    sb.reshape = Some(Reshape {
        position: 12 * MIB,
        new_level: sb.level,
        delta_disks,
        new_layout: sb.layout,
        new_chunk: 2 * CHUNK,
        backwards: delta_disks < 0,
    });
}

fn block_of(sb: &Superblock) -> Block {
    let mut bytes = sb.encode();
    bytes.resize(SUPERBLOCK_BYTES, 0);
    bytes.try_into().unwrap()
}

fn put(block: &mut Block, offset: usize, bytes: &[u8]) {
    block[offset..offset + bytes.len()].copy_from_slice(bytes);
}

fn repair_checksum(metadata: Metadata, block: &mut Block) {
    let (offset, checksum) = match metadata {
        Metadata::V0_90 => (152, v0::checksum(block)),
        _ => (216, v1::checksum(block)),
    };
    put(block, offset, &checksum.expected.to_le_bytes());
}

fn parse_as(sb: &Superblock, block: &Block) -> Result<Superblock, FormatError> {
    Superblock::parse(sb.metadata, block, sb.super_offset)
}

fn reread(sb: &Superblock) -> Superblock {
    parse_as(sb, &block_of(sb)).unwrap()
}

/// Every field, for comparing.
fn fields(sb: &Superblock) -> String {
    format!("{sb:?}")
}
