//! How XFS numbers its blocks and inodes, and where an inode has its blocks.

use super::bytes::{be, has};
use crate::rescue::infer::page::Page;

#[derive(Clone, Copy)]
pub struct Groups {
    pub block: u64,
    pub group_blocks: u64,
    pub group_bits: u8,
    pub inode_bits: u8,
}

impl Groups {
    pub fn of(superblock: &Page) -> Self {
        Self {
            block: be(superblock, 4, 4),
            group_blocks: be(superblock, 84, 4),
            group_bits: superblock[124].min(31),
            inode_bits: superblock[123].min(16),
        }
    }

    /// The address of a block, whose number has its group in the upper bits.
    pub fn address(&self, block: u64) -> Option<u64> {
        let (group, within) = (block >> self.group_bits, block % (1 << self.group_bits));
        group
            .checked_mul(self.group_blocks)?
            .checked_add(within)?
            .checked_mul(self.block)
    }
}

/// Blocks of a file that lie together.
#[derive(Clone, Copy)]
pub struct Extent {
    /// In blocks, from the start of the file.
    pub offset: u64,
    pub block: u64,
    pub count: u64,
    /// Else it is only reserved.
    pub is_written: bool,
}

/// The extents that an inode itself holds. It has at least 256 bytes.
pub fn extents(inode: &[u8]) -> impl Iterator<Item = Extent> {
    let is_version_3 = inode[4] == 3;
    let is_on_other_device = inode[91] & 1 == 1;
    let count = if !has(inode, 0, b"IN") || inode[5] != 2 || is_on_other_device {
        0
    } else if is_version_3 && inode[127] & 0x10 != 0 {
        be(inode, 24, 8)
    } else {
        be(inode, 76, 4)
    };
    let all = inode[if is_version_3 { 176 } else { 100 }..].chunks_exact(16);
    all.take(count as usize).map(|extent| {
        let (upper, lower) = (be(extent, 0, 8), be(extent, 8, 8));
        Extent {
            offset: upper << 1 >> 10,
            block: (upper & 0x1ff) << 43 | lower >> 21,
            count: lower & 0x1f_ffff,
            is_written: upper >> 63 == 0,
        }
    })
}
