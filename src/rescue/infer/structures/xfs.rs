//! How XFS numbers its blocks and inodes.

use super::bytes::be;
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
