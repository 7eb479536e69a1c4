//! XFS: from each allocation group's tree of inodes to the inodes in use, and their extents.

use super::walk::Walk;
use crate::rescue::infer::page::{PAGE, Page};
use crate::rescue::infer::structures::bytes::{be, has};
use crate::rescue::infer::structures::{Groups, xfs_extents};

const MAX_GROUPS: u64 = 256;
const MAX_LEVELS: u64 = 6;
const INODES_IN_A_RECORD: usize = 64;

struct Xfs {
    groups: Groups,
    inode_size: usize,
    /// Version 5, whose structures have longer headers.
    has_checksums: bool,
}

pub fn follow(walk: &mut Walk, sb: &Page) -> Option<()> {
    let fs = Xfs {
        groups: Groups::of(sb),
        inode_size: be(sb, 104, 2) as usize,
        has_checksums: sb[101] & 15 == 5,
    };
    let is_sane = has(sb, 0, b"XFSB")
        && [256, 512, 1024, 2048].contains(&fs.inode_size)
        && (512..=65_536).contains(&fs.groups.block);
    if !is_sane {
        return None;
    }
    if let log @ 1.. = be(sb, 48, 8) {
        walk.structure(fs.groups.address(log)?);
    }
    for group in 0..be(sb, 88, 4).min(MAX_GROUPS) {
        let start = fs.groups.address(group << fs.groups.group_bits)?;
        let is_it = |it: &[u8]| has(it, 0, b"XAGI") && be(it, 8, 4) == group;
        if let Some(header) = walk.read(start.checked_add(2 * be(sb, 102, 2))?, 32, is_it)
            && let levels @ 1..=MAX_LEVELS = be(&header, 24, 4)
        {
            fs.tree(walk, group, be(&header, 20, 4), levels - 1);
        }
    }
    Some(())
}

impl Xfs {
    fn tree(&self, walk: &mut Walk, group: u64, block: u64, level: u64) -> Option<()> {
        let first = group << self.groups.group_bits;
        let address = self.groups.address(first | block)?;
        let is_it = |it: &[u8]| {
            let is_placed = match self.has_checksums {
                true => has(it, 0, b"IAB3") && be(it, 16, 8) == address / 512,
                false => has(it, 0, b"IABT"),
            };
            is_placed && be(it, 4, 2) == level
        };
        let node = walk.read(address, self.groups.block as usize, is_it)?;
        let count = be(&node, 6, 2) as usize;
        let body = &node[if self.has_checksums { 56 } else { 16 }..];
        if level > 0 {
            for child in body[body.len() / 8 * 4..].chunks_exact(4).take(count) {
                self.tree(walk, group, be(child, 0, 4), level - 1);
            }
        } else {
            for record in body.chunks_exact(16).take(count) {
                let number = first << self.groups.inode_bits | be(record, 0, 4);
                self.inodes(walk, number, !be(record, 8, 8));
            }
        }
        Some(())
    }

    /// Of the inodes from `first` on, those whose bits are set in `used`.
    fn inodes(&self, walk: &mut Walk, first: u64, used: u64) -> Option<()> {
        let (size, bits) = (self.inode_size, self.groups.inode_bits);
        let start = self.groups.address(first >> bits)?;
        let start = start.checked_add(first % (1 << bits) * size as u64)?;
        for index in (0..INODES_IN_A_RECORD).step_by(PAGE / size) {
            let used = used >> index & ((1 << (PAGE / size)) - 1);
            let is_it = |it: &[u8]| {
                let is_numbered = be(it, 152, 8) == first + index as u64;
                has(it, 0, b"IN") && (is_numbered || !self.has_checksums)
            };
            if used != 0
                && let Some(page) =
                    walk.read(start.checked_add((index * size) as u64)?, PAGE, is_it)
            {
                let inodes = page.chunks(size).enumerate();
                for (_, inode) in inodes.filter(|it| used >> it.0 & 1 == 1) {
                    self.inode(walk, inode);
                }
            }
        }
        Some(())
    }

    fn inode(&self, walk: &mut Walk, inode: &[u8]) -> Option<()> {
        for extent in xfs_extents(inode).filter(|it| it.is_written) {
            let address = self.groups.address(extent.block)?;
            let [offset, len] =
                [extent.offset, extent.count].map(|it| it.saturating_mul(self.groups.block));
            match inode[2] >> 4 {
                8 => walk.file_extent(address, len, be(inode, 56, 8).saturating_sub(offset)),
                4 => walk.structure(address),
                _ => {}
            }
        }
        Some(())
    }
}
