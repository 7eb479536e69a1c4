//! ext2, 3 and 4: superblocks, group descriptors, inodes and directories.

use super::bytes::{has, id, le};
use crate::rescue::infer::page::Page;

pub const MAGIC: &[u8] = b"\x53\xef";
pub const INODE: usize = 256;

/// What it takes to work out the addresses of a file system's other structures.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Superblock {
    pub id: u64,
    pub block: u64,
    pub inodes: u64,
    pub inodes_per_group: u64,
    pub blocks_per_group: u64,
    /// What every checksum starts from.
    pub seed: u32,
    /// The first block of the journal, if its extents are in its inode.
    pub journal: Option<u64>,
}

/// The first superblock lies 1 KiB into its page, and so do all where blocks are that small.
pub fn find(page: &Page) -> Option<&[u8]> {
    [1024, 0].into_iter().find_map(|at| {
        let sb = &page[at..at + 1024];
        let is_sound = || {
            let (shift, per_group) = (le(sb, 24, 4), le(sb, 32, 4));
            let is_placed = (at == 1024) == (le(sb, 90, 2) == 0 || shift == 0);
            let has_groups = shift <= 6 && (256..=8192 << shift).contains(&per_group);
            is_placed && has_groups && le(sb, 40, 4) > 0 && le(sb, 76, 4) <= 1
        };
        (has(sb, 56, MAGIC) && is_sound()).then_some(sb)
    })
}

pub fn superblock(page: &Page) -> Option<Superblock> {
    let sb = find(page)?;
    let has_own_seed = le(sb, 96, 4) & 0x2000 != 0;
    Some(Superblock {
        id: id(sb, 104),
        block: 1024 << le(sb, 24, 4),
        inodes: le(sb, 0, 4),
        inodes_per_group: le(sb, 40, 4),
        blocks_per_group: le(sb, 32, 4),
        journal: (has(sb, 268, b"\x0a\xf3") && le(sb, 274, 2) == 0)
            .then(|| le(sb, 286, 2) << 32 | le(sb, 288, 4)),
        seed: match has_own_seed {
            true => le(sb, 624, 4) as u32,
            false => !crc32c::crc32c(&sb[104..120]),
        },
    })
}

/// For a page of group descriptors, where the block bitmap of its first group is. With flexible
/// groups, which are the default, the bitmaps of neighbours follow one another.
pub fn descriptors(page: &Page) -> Option<(u64, u64)> {
    [64, 32].into_iter().find_map(|size| {
        let step = |field: usize, index: usize| {
            le(page, (index + 1) * size + field, 4).wrapping_sub(le(page, index * size + field, 4))
        };
        let follows = |at| step(0, at) == 1 && step(4, at) == 1 && step(8, at) == step(8, 0);
        let high = if size == 64 { le(page, 32, 4) << 32 } else { 0 };
        ((0..4).all(follows) && step(8, 0) > 1).then(|| (high | le(page, 0, 4), size as u64))
    })
}

pub fn is_journal(page: &Page) -> bool {
    has(page, 0, b"\xc0\x3b\x39\x98\0\0\0\x04")
}

/// Whether this is an inode in use, with extents.
pub fn is_inode(inode: &[u8]) -> bool {
    has(inode, 40, b"\x0a\xf3") && matches!(inode[1] >> 4, 4 | 8 | 10) && le(inode, 44, 2) == 4
}

/// For a directory whose extents are in its inode, its first block.
pub fn first_directory_block(inode: &[u8]) -> Option<u64> {
    let is_flat = inode[1] >> 4 == 4 && le(inode, 42, 2) > 0 && le(inode, 46, 2) == 0;
    is_flat.then(|| le(inode, 58, 2) << 32 | le(inode, 60, 4))
}

/// An inode's number, xor the file system's seed. An inode does not state its number, but its
/// checksum covers the seed, the number, the generation and the inode, and a CRC runs backwards.
pub fn disguised_number(inode: &[u8]) -> u32 {
    let mut covered = [0; 8 + INODE];
    covered[4..8].copy_from_slice(&inode[100..104]);
    covered[8..].copy_from_slice(inode);
    for half in [124, 130] {
        covered[8 + half..][..2].fill(0);
    }
    let checksum = (le(inode, 124, 2) | le(inode, 130, 2) << 16) as u32;
    let back = |crc: u32, _| (crc << 1) ^ ((crc >> 31) * (0x82f6_3b78 << 1 | 1));
    let undo = |crc, &byte: &u8| (0..8).fold(crc, back) ^ u32::from(byte);
    covered.iter().rev().fold(checksum, undo)
}

/// For the first block of a directory, the number of its inode.
pub fn directory(block: &[u8]) -> Option<u64> {
    let has_dots = has(block, 4, b"\x0c\0\x01\x02.\0") && has(block, 18, b"\x02\x02..");
    has_dots.then(|| le(block, 0, 4))
}
