//! ext2, 3 and 4: from the group descriptors to the inodes in use, and their blocks.

use super::marks::Expected;
use super::walk::Walk;
use crate::rescue::infer::page::{PAGE, Page};
use crate::rescue::infer::structures::bytes::{has, le};
use crate::rescue::infer::structures::ext4::{self, INODE, Superblock};

const EXTENTS: &[u8] = b"\x0a\xf3";
const JOURNAL: u64 = 8;
const FIRST_ORDINARY: u64 = 11;
/// The share of the reads that the descriptors of a large file system may take.
const MAX_DESCRIPTOR_BLOCKS: u64 = 512;

struct Ext4 {
    sb: Superblock,
    blocks: u64,
    inode_size: usize,
    has_checksums: bool,
}

/// What an inode's blocks hold.
#[derive(Clone, Copy)]
enum Content {
    File { size: u64 },
    Directory,
    Journal,
}

/// A field of a group descriptor, whose upper half lies 32 bytes on if there is room.
fn field(descriptor: &[u8], at: usize, len: usize) -> u64 {
    let upper = (descriptor.len() >= 64).then(|| le(descriptor, at + 32, len));
    upper.unwrap_or(0) << (8 * len) | le(descriptor, at, len)
}

pub fn follow(walk: &mut Walk, page: &Page) -> Option<()> {
    let (raw, sb) = (ext4::find(page)?, ext4::superblock(page)?);
    let is_wide = le(raw, 96, 4) & 0x80 != 0;
    let size = if is_wide { le(raw, 254, 2) } else { 32 };
    let inode_size = if le(raw, 76, 4) == 0 {
        128
    } else {
        le(raw, 88, 2)
    };
    let is_sane = |size: u64, least| size.is_power_of_two() && (least..=1024).contains(&size);
    if !is_sane(size, 32) || !is_sane(inode_size, 128) || sb.inodes_per_group > 8 * sb.block {
        return None;
    }
    let fs = Ext4 {
        sb,
        blocks: le(raw, 4, 4) | if is_wide { le(raw, 336, 4) << 32 } else { 0 },
        inode_size: inode_size as usize,
        has_checksums: le(raw, 100, 4) & 0x400 != 0,
    };
    let (groups, in_a_block) = (sb.inodes / sb.inodes_per_group, sb.block / size);
    let is_scattered = le(raw, 96, 4) & 0x10 != 0;
    let most = if is_scattered {
        1
    } else {
        MAX_DESCRIPTOR_BLOCKS
    };
    for index in 0..groups.div_ceil(in_a_block).min(most) {
        let (first, address) = (index * in_a_block, (1024 / sb.block + 1 + index) * sb.block);
        let len = (groups - first).min(in_a_block) * size;
        let is_sound = |it: &[u8]| {
            [0, 4, 8]
                .iter()
                .all(|&at| (1..fs.blocks).contains(&field(it, at, 4)))
        };
        // The root folder takes an inode of the first group.
        let has_root = |table: &[u8]| field(&table[..size as usize], 14, 2) < sb.inodes_per_group;
        let is_table = |table: &[u8]| {
            table.chunks(size as usize).all(is_sound) && (index > 0 || has_root(table))
        };
        let table = walk.read(address, len as usize, is_table)?;
        for (group, descriptor) in (first..).zip(table.chunks(size as usize)) {
            fs.group(walk, group, descriptor);
        }
    }
    Some(())
}

impl Ext4 {
    fn address(&self, block: u64) -> u64 {
        block.saturating_mul(self.sb.block)
    }

    fn group(&self, walk: &mut Walk, group: u64, descriptor: &[u8]) -> Option<()> {
        let count = self.sb.inodes_per_group;
        let used = count
            .checked_sub(field(descriptor, 14, 2))
            .filter(|&it| it > 0)?;
        let is_it = |bits: &[u8]| {
            bits.iter()
                .map(|it| u64::from(it.count_ones()))
                .sum::<u64>()
                == used
        };
        let bitmap = self.address(field(descriptor, 4, 4));
        let bitmap = walk.read(bitmap, count as usize / 8, is_it)?;
        let is_used = |&index: &usize| bitmap[index / 8] >> (index % 8) & 1 == 1;
        let used: Vec<_> = (0..bitmap.len() * 8).filter(is_used).collect();
        let (table, size) = (self.address(field(descriptor, 8, 4)), self.inode_size);
        for indices in used.chunk_by(|a, b| a * size / PAGE == b * size / PAGE) {
            let numbered = || {
                let number = |index: usize| group * count + index as u64 + 1;
                let all = indices
                    .iter()
                    .map(move |&it| (number(it), it * size % PAGE));
                all.filter(|it| it.0 >= FIRST_ORDINARY || it.0 == 2 || it.0 == JOURNAL)
            };
            let is_it = |page: &[u8]| {
                let mut files = numbered().filter(|it| it.0 != JOURNAL);
                files.all(|(number, at)| self.is_inode(number, &page[at..at + size]))
            };
            let address = table.saturating_add((indices[0] * size / PAGE * PAGE) as u64);
            if numbered().next().is_some()
                && let Some(page) = walk.read(address, PAGE, is_it)
            {
                numbered().for_each(|(number, at)| self.inode(walk, number, &page[at..at + size]));
            }
        }
        Some(())
    }

    fn is_inode(&self, number: u64, inode: &[u8]) -> bool {
        match self.has_checksums && inode.len() == INODE {
            true => u64::from(ext4::disguised_number(inode) ^ self.sb.seed) == number,
            false => matches!(inode[1] >> 4, 1 | 2 | 4 | 6 | 8 | 10 | 12) && le(inode, 20, 4) == 0,
        }
    }

    fn inode(&self, walk: &mut Walk, number: u64, inode: &[u8]) {
        const HAS_EXTENTS: u64 = 0x8_0000;
        const INLINE_OR_ENCRYPTED: u64 = 0x1000_0800;
        let (flags, size) = (le(inode, 32, 4), le(inode, 108, 4) << 32 | le(inode, 4, 4));
        let content = match inode[1] >> 4 {
            _ if flags & INLINE_OR_ENCRYPTED != 0 => return,
            8 if number == JOURNAL => Content::Journal,
            8 => Content::File { size },
            4 => Content::Directory,
            _ => return,
        };
        if flags & HAS_EXTENTS != 0 {
            return self.tree(walk, &inode[40..100], content);
        }
        let direct = (0..).zip(inode[40..88].chunks(4).map(|it| le(it, 0, 4)));
        let is_wanted = |&(index, block): &(u64, u64)| {
            block != 0 && (index == 0 || (index + 1) * self.sb.block >= size)
        };
        for (index, block) in direct.filter(is_wanted) {
            self.extent(walk, index, block, 1, content);
        }
    }

    fn tree(&self, walk: &mut Walk, node: &[u8], content: Content) {
        const MAX_DEPTH: u64 = 5;
        let depth = le(node, 6, 2);
        if !has(node, 0, EXTENTS) || depth > MAX_DEPTH {
            return;
        }
        for entry in node[12..].chunks_exact(12).take(le(node, 2, 2) as usize) {
            if depth > 0 {
                let address = self.address(le(entry, 8, 2) << 32 | le(entry, 4, 4));
                let is_it = |it: &[u8]| has(it, 0, EXTENTS) && le(it, 6, 2) == depth - 1;
                if let Some(child) = walk.read(address, self.sb.block as usize, is_it) {
                    self.tree(walk, &child, content);
                }
            } else if let count @ ..=0x8000 = le(entry, 4, 2) {
                // A longer one is reserved, and has not been written.
                let block = le(entry, 6, 2) << 32 | le(entry, 8, 4);
                self.extent(walk, le(entry, 0, 4), block, count, content);
            }
        }
    }

    /// `count` blocks from `block` on, which have the inode's content from its block `index` on.
    fn extent(&self, walk: &mut Walk, index: u64, block: u64, count: u64, content: Content) {
        let (address, len) = (self.address(block), self.address(count));
        match content {
            Content::File { size } => {
                walk.file_extent(address, len, size.saturating_sub(self.address(index)));
            }
            Content::Directory => walk.extent(address, len, Expected::Structure),
            Content::Journal if index == 0 => walk.structure(address),
            Content::Journal => {}
        }
    }
}
