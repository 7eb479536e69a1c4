//! The parsers that a rescue runs on whole disks.

use crate::format::lvm::{Group, Label};
use crate::format::{mapfile, partition};

const SECTOR: usize = 512;

/// `bytes` as the start of a disk of 32 sectors.
fn disk_of(bytes: &[u8]) -> Vec<u8> {
    let mut disk = bytes.to_vec();
    disk.resize(32 * SECTOR, 0);
    disk
}

fn reader(disk: &[u8]) -> impl Fn(u64, &mut [u8]) -> bool {
    |offset, into| {
        let bytes = disk
            .get(offset as usize..)
            .and_then(|it| it.get(..into.len()));
        bytes.map(|bytes| into.copy_from_slice(bytes)).is_some()
    }
}

fn word(disk: &[u8], at: usize) -> usize {
    u32::from_le_bytes(disk[at..at + 4].try_into().unwrap()) as usize
}

fn put(disk: &mut [u8], at: usize, bytes: &[u8]) {
    disk[at..at + bytes.len()].copy_from_slice(bytes);
}

pub fn partitions(bytes: &[u8]) {
    let mut disk = disk_of(bytes);
    // The sectors after the first are logical partitions' links, or the GPT and its entries.
    (0..8).for_each(|sector| put(&mut disk, sector * SECTOR + 510, &[0x55, 0xaa]));
    put(
        &mut disk,
        SECTOR,
        b"EFI PART\0\0\x01\0\x5c\0\0\0\0\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0",
    );
    let entries = disk.get(word(&disk, SECTOR + 72) * SECTOR..);
    let length = word(&disk, SECTOR + 80) * word(&disk, SECTOR + 84);
    let checksum = entries
        .and_then(|it| it.get(..length))
        .map_or(0, crc32fast::hash);
    put(&mut disk, SECTOR + 88, &checksum.to_le_bytes());
    let checksum = crc32fast::hash(&disk[SECTOR..][..92]);
    put(&mut disk, SECTOR + 16, &checksum.to_le_bytes());
    let is_known = |range: &std::ops::Range<u64>| range.start % 3 == 0;
    let table = partition::Table::read(&reader(&disk), disk.len() as u64, &is_known);
    assert!(table.partitions.len() <= 256);
    assert!(
        table
            .partitions
            .iter()
            .all(|it| 0 < it.range.start && it.range.start < it.range.end)
    );
}

/// A sound text, whose keys the input comes before, and so overrides, at each level.
fn lvm_text(bytes: &[u8]) -> Vec<u8> {
    let mut parts = bytes.splitn(4, |&byte| byte == b'|');
    let mut text = Vec::new();
    for fixed in [
        "vg { ",
        r#" id = "x" seqno = 1 extent_size = 8 physical_volumes { pv0 { "#,
        r#" id = "y" pe_start = 8 pe_count = 99 } } logical_volumes { a { status = ["VISIBLE"] "#,
        " segment_count = 1 segment1 { ",
    ] {
        text.extend([fixed.as_bytes(), parts.next().unwrap_or_default()].concat());
    }
    text.extend(br#" start_extent = 0 extent_count = 2 type = "striped" stripe_count = 2"#);
    text.extend(br#" stripe_size = 8 stripes = ["pv0", 0, "pv0", 9] } } } }"#);
    text
}

pub fn lvm(bytes: &[u8]) {
    for group in [bytes, &lvm_text(bytes)].into_iter().flat_map(Group::parse) {
        for volume in &group.volumes {
            let Ok(segments) = &volume.segments else {
                continue;
            };
            assert_eq!(segments.iter().map(|it| it.size).sum::<u64>(), volume.size);
            assert!(
                segments
                    .iter()
                    .all(|it| it.size % (it.chunk * it.stripes.len() as u64) == 0)
            );
        }
    }
    let checksum = |bytes: &[u8]| {
        let mut hasher = crc32fast::Hasher::new_with_initial(!0xf597_a6cf);
        hasher.update(bytes);
        (!hasher.finalize()).to_le_bytes()
    };
    let mut disk = disk_of(bytes);
    put(&mut disk, 0, b"LABELONE\0\0\0\0\0\0\0\0");
    put(&mut disk, 24, b"LVM2 001");
    put(&mut disk, SECTOR + 4, b" LVM2 x[5A%r0N*>\x01\0\0\0");
    let sums = [
        checksum(&disk[20..SECTOR]),
        checksum(&disk[SECTOR + 4..2 * SECTOR]),
    ];
    put(&mut disk, 16, &sums[0]);
    put(&mut disk, SECTOR, &sums[1]);
    if let Some(Ok(label)) = Label::read(&reader(&disk)) {
        label.texts(&reader(&disk));
    }
}

pub fn mapfile(bytes: &[u8]) {
    if let Ok(unread) = mapfile::unread_ranges(bytes) {
        assert!(unread.iter().all(|range| !range.is_empty()));
        assert!(unread.windows(2).all(|pair| pair[0].end <= pair[1].start));
    }
}
