//! The last pages of files.
//!
//! A file's inode says where its last page is and how many bytes of it are used; zeros follow. On
//! a volume with few files, where little else is to be had, that number picks out the page.

use super::bytes::{be, has, le};
use super::xfs;
use crate::rescue::infer::page::PAGE_BYTES;

/// A file's size, and where its last extent ends, in the file system's own units.
#[derive(Clone, Copy, Debug)]
pub struct FileEnd {
    pub size: u64,
    pub end: u64,
}

/// In blocks.
pub fn in_ext4(inode: &[u8]) -> Option<FileEnd> {
    let count = le(inode, 42, 2) as usize;
    let is_flat = inode[1] >> 4 == 8 && (1..=4).contains(&count) && le(inode, 46, 2) == 0;
    let last = &inode[40 + 12 * is_flat.then_some(count)?..];
    let end = (le(last, 6, 2) << 32 | le(last, 8, 4)) + le(last, 4, 2);
    Some(FileEnd {
        size: le(inode, 4, 4),
        end,
    })
}

/// In block numbers, which have the group in their upper bits.
pub fn in_xfs(inode: &[u8]) -> Option<FileEnd> {
    let last = xfs::extents(inode).last().filter(|_| inode[2] >> 4 == 8)?;
    Some(FileEnd {
        size: be(inode, 56, 8),
        end: last.block + last.count,
    })
}

/// In clusters, for a file that lies in one run.
pub fn in_ntfs(record: &[u8]) -> Option<FileEnd> {
    const DATA: u64 = 0x80;
    let mut attribute = record
        .get(le(record, 20, 2) as usize..)
        .filter(|_| has(record, 0, b"FILE"))?;
    while attribute.len() >= 96 && le(attribute, 0, 4) != DATA {
        attribute = attribute.get(le(attribute, 4, 4).max(8) as usize..)?;
    }
    let is_outside = attribute.len() >= 96 && attribute[8] == 1 && le(attribute, 32, 2) == 64;
    let sizes = *attribute.get(64).filter(|_| is_outside)?;
    let (length, start) = (usize::from(sizes & 7), usize::from(sizes >> 4 & 7));
    let end = le(attribute, 65, length) + le(attribute, 65 + length, start);
    (attribute[65 + length + start] == 0).then(|| FileEnd {
        size: le(attribute, 48, 8),
        end,
    })
}

/// In bytes of Btrfs's own addresses. A leaf has its keys in its first page, and their items at
/// its end, so it is taken whole.
pub fn in_btrfs(leaf: &[u8]) -> Vec<FileEnd> {
    const HEADER: usize = 101;
    let count = if leaf[100] == 0 {
        le(leaf, 96, 4) as usize
    } else {
        0
    };
    let (mut size, mut files) = (0, Vec::new());
    for key in leaf[HEADER..].chunks_exact(25).take(count) {
        let item = leaf
            .get(HEADER + le(key, 17, 4) as usize..)
            .filter(|it| it.len() >= 53);
        match (key[8], item) {
            (1, Some(inode)) => size = le(inode, 16, 8),
            // A regular extent that is not compressed, and reaches the end.
            (108, Some(extent)) if extent[20] == 1 && extent[16] == 0 => {
                let length = le(extent, 45, 8);
                let end = le(extent, 21, 8)
                    .saturating_add(le(extent, 37, 8))
                    .saturating_add(length);
                let is_last = le(key, 9, 8).saturating_add(length).wrapping_sub(size) < PAGE_BYTES;
                files.extend(is_last.then_some(FileEnd { size, end }));
            }
            _ => {}
        }
    }
    files
}
