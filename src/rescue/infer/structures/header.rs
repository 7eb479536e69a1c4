//! The headers that open a volume, and their backups.

use super::bytes::{be, has, id, le};
use super::ext4;
use crate::rescue::infer::page::{PAGE_BYTES, Page};

/// The pages that a first header may be in.
pub const HEADER_PAGES: [u64; 2] = [0, 16];
const MIB: u64 = 1 << 20;
/// No size or address is believed beyond this, so that sums of them cannot overflow.
const MAX_BYTES: u64 = 1 << 56;
const MAX_LANDMARKS: usize = 32;

/// Bytes that a header promises at an address of its volume.
#[derive(Clone, Copy, Debug)]
pub struct Landmark {
    pub address: u64,
    pub magic: &'static [u8],
}

#[derive(Clone, Debug, Default)]
pub struct Header {
    /// A noun phrase, with its article.
    pub name: &'static str,
    /// The same in every copy.
    pub id: u64,
    /// The page of the volume that this copy is in.
    pub page: u64,
    pub is_backup: bool,
    /// Of the volume, in bytes.
    pub size: Option<u64>,
    /// Where the volumes inside it start, in bytes.
    pub payloads: Vec<u64>,
    /// The `id`s of those volumes, once a geometry has found them.
    pub contents: Vec<u64>,
    pub landmarks: Vec<Landmark>,
    /// Grows as the volume is written to.
    pub generation: u64,
}

pub fn is_md_metadata(page: &Page) -> bool {
    let is_superblock = le(page, 0, 4) == 0xa92b_4efc && le(page, 4, 4) <= 1;
    is_superblock || has(page, 0, b"bitm") && (3..=5).contains(&le(page, 4, 4))
}

impl Header {
    pub fn of(page: &Page) -> Option<Self> {
        let parsers = [ext, xfs, btrfs, lvm, luks, gpt, ntfs, others, mbr];
        let mut header = parsers.into_iter().find_map(|parse| parse(page))?;
        header.payloads.retain(|&it| it > 0 && it < MAX_BYTES);
        header.landmarks.truncate(MAX_LANDMARKS);
        // The parity of a header and a page that is mostly zeros still has the header's magic.
        let size = header.size.unwrap_or(1);
        let is_sane =
            (1..MAX_BYTES).contains(&size) && header.landmarks.iter().all(|it| it.address < size);
        (is_sane && header.page < MAX_BYTES / PAGE_BYTES).then_some(header)
    }

    fn named(name: &'static str, id: u64) -> Self {
        Self {
            name,
            id,
            ..Self::default()
        }
    }
}

fn landmarks(addresses: impl Iterator<Item = u64>, magic: &'static [u8]) -> Vec<Landmark> {
    let landmark = |address| Landmark { address, magic };
    addresses.take(MAX_LANDMARKS).map(landmark).collect()
}

fn ext(page: &Page) -> Option<Header> {
    let (sb, facts) = (ext4::find(page)?, ext4::superblock(page)?);
    let is_wide = le(sb, 96, 4) & 0x80 != 0;
    let blocks = le(sb, 4, 4) | if is_wide { le(sb, 336, 4) << 32 } else { 0 };
    let size = blocks.checked_mul(facts.block)?;
    let address = |group: u64| (group * facts.blocks_per_group + le(sb, 20, 4)) * facts.block;
    let powers = [3u64, 5, 7].map(|base| (1..=9).map(move |power| base.pow(power)));
    let mut groups: Vec<_> = powers.into_iter().flatten().chain([1]).collect();
    let chooses_its_backups = le(sb, 92, 4) & 0x200 != 0;
    groups.retain(|&group| !chooses_its_backups && address(group) < size);
    groups.sort_unstable();
    Some(Header {
        page: address(le(sb, 90, 2)) / PAGE_BYTES,
        is_backup: le(sb, 90, 2) > 0,
        size: Some(size),
        landmarks: landmarks(groups.into_iter().map(|it| address(it) + 56), ext4::MAGIC),
        // The KiB written so far.
        generation: le(sb, 376, 8),
        ..Header::named("an ext2/3/4 file system", facts.id)
    })
}

/// Every allocation group opens with the same superblock. The sector after it has the group's
/// number; where sectors fill a page, only the first group's has its counters of inodes.
fn xfs(page: &Page) -> Option<Header> {
    if !has(page, 0, b"XFSB") {
        return None;
    }
    let (block, sector) = (be(page, 4, 4), be(page, 102, 2) as usize);
    let group_bytes = be(page, 84, 4).checked_mul(block)?;
    let group = match sector {
        512 | 1024 | 2048 if has(page, sector, b"XAGF") => be(page, sector + 8, 4),
        4096 if be(page, 128, 8) != 0 && page[126] == 0 => 0,
        _ => return None,
    };
    let groups = (1..be(page, 88, 4)).map(|group| group.saturating_mul(group_bytes));
    Some(Header {
        page: group.checked_mul(group_bytes)? / PAGE_BYTES,
        is_backup: group > 0,
        size: Some(be(page, 8, 8).checked_mul(block)?),
        landmarks: landmarks(groups, b"XFSB"),
        generation: be(page, 240, 8),
        ..Header::named("an XFS file system", id(page, 32))
    })
}

fn btrfs(page: &Page) -> Option<Header> {
    const MAGIC: &[u8] = b"_BHRfS_M";
    if !has(page, 64, MAGIC) {
        return None;
    }
    let (address, size) = (le(page, 48, 8), le(page, 209, 8));
    let copies = [64 * MIB, 256 << 30].into_iter();
    let copies = copies.filter(|copy| copy + PAGE_BYTES < size);
    Some(Header {
        page: address / PAGE_BYTES,
        is_backup: address != 64 << 10,
        size: Some(size),
        landmarks: landmarks(copies.map(|copy| copy + 64), MAGIC),
        generation: le(page, 72, 8),
        ..Header::named("a Btrfs file system", id(page, 32))
    })
}

/// The label, or the header of the metadata area that follows it.
fn lvm(page: &Page) -> Option<Header> {
    let volume = Header::named("an LVM2 physical volume", 1);
    if has(page, 4, b" LVM2 x[5A%r0N*>") && le(page, 24, 8) == PAGE_BYTES {
        return Some(Header {
            page: 1,
            is_backup: true,
            payloads: vec![le(page, 32, 8).checked_add(PAGE_BYTES)?],
            ..volume
        });
    }
    let is_label = |&at: &usize| has(page, at, b"LABELONE") && has(page, at + 24, b"LVM2 001");
    let label = [0, 512, 1024, 1536].into_iter().find(is_label)?;
    let fields = label + le(page, label + 20, 4).min(400) as usize;
    Some(Header {
        size: Some(le(page, fields + 32, 8)).filter(|&size| size > 0),
        payloads: vec![le(page, fields + 40, 8)],
        ..volume
    })
}

fn luks(page: &Page) -> Option<Header> {
    let is_backup = has(page, 0, b"SKUL\xba\xbe");
    (is_backup || has(page, 0, b"LUKS\xba\xbe")).then(|| Header {
        page: u64::from(is_backup) * (be(page, 256, 8) / PAGE_BYTES),
        is_backup,
        ..Header::named("a LUKS encrypted volume", id(page, 168))
    })
}

fn gpt(page: &Page) -> Option<Header> {
    const MAGIC: &[u8] = b"EFI PART";
    let at = [512, 3584].into_iter().find(|&at| has(page, at, MAGIC))?;
    let (own, other) = (le(page, at + 24, 8), le(page, at + 32, 8));
    let last = own.max(other).checked_mul(512)?;
    let entries = page[1024..].chunks(128).filter(|_| own == 1);
    let used = entries.filter(|entry| le(entry, 0, 8) != 0);
    let payloads = used.map(|entry| le(entry, 32, 8).saturating_mul(512));
    Some(Header {
        page: own / 8,
        is_backup: own != 1,
        size: Some(last.checked_add(512)?),
        payloads: payloads.chain((own != 1).then_some(MIB)).collect(),
        landmarks: landmarks([last].into_iter(), MAGIC),
        ..Header::named("a GPT partition table", id(page, at + 56))
    })
}

pub fn ntfs_cluster(boot: &Page) -> Option<u64> {
    let sectors = match boot[13] {
        count @ ..=128 => u64::from(count),
        power => 1u64.checked_shl(256 - u32::from(power))?,
    };
    // Windows mounts none that has anything in the fields that only FAT uses.
    let is_sound = [(14, 7), (22, 2), (32, 4)]
        .iter()
        .all(|&(at, len)| le(boot, at, len) == 0);
    (has(boot, 3, b"NTFS    ") && is_sound).then(|| sectors.saturating_mul(le(boot, 11, 2)))
}

fn ntfs(page: &Page) -> Option<Header> {
    let cluster = ntfs_cluster(page)?;
    let tables = [48, 56].map(|at| le(page, at, 8).saturating_mul(cluster));
    Some(Header {
        size: Some(
            le(page, 40, 8)
                .checked_add(1)?
                .checked_mul(le(page, 11, 2))?,
        ),
        landmarks: landmarks(tables.into_iter(), b"FILE"),
        ..Header::named("an NTFS file system", le(page, 72, 8))
    })
}

/// Those that mark the start and say no more than their size.
fn others(page: &Page) -> Option<Header> {
    let is_fat = has(page, 82, b"FAT32   ") || has(page, 54, b"FAT1");
    let (name, count, unit) = if is_fat && has(page, 510, b"\x55\xaa") {
        let sectors = le(page, 19, 2).max(le(page, 32, 4));
        ("a FAT file system", sectors, le(page, 11, 2))
    } else if has(page, 3, b"EXFAT   ") {
        (
            "an exFAT file system",
            le(page, 72, 8),
            1 << page[108].min(12),
        )
    } else if has(page, 4086, b"SWAPSPACE2") {
        ("a swap area", le(page, 1028, 4) + 1, PAGE_BYTES)
    } else if has(page, 1024, b"H+\0\x04") || has(page, 1024, b"HX\0\x05") {
        ("an HFS+ file system", be(page, 1068, 4), be(page, 1064, 4))
    } else {
        return None;
    };
    let size = count.checked_mul(unit)?;
    Some(Header {
        size: Some(size),
        ..Header::named(name, size)
    })
}

/// With sectors of 4 KiB, this is also the first page of a GPT.
fn mbr(page: &Page) -> Option<Header> {
    let entries = || page[446..510].chunks(16);
    let used = || entries().filter(|entry| entry[4] != 0 && le(entry, 12, 4) != 0);
    let is_sound = has(page, 510, b"\x55\xaa") && entries().all(|entry| entry[0] & 0x7f == 0);
    (is_sound && used().next().is_some()).then(|| Header {
        payloads: match page[450] {
            0xee => vec![MIB],
            _ => used().map(|entry| le(entry, 8, 4) * 512).collect(),
        },
        ..Header::named("a partition table", le(page, 440, 4))
    })
}
