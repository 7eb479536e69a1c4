//! Recognises what else a device holds, so that it is not overwritten by mistake.

use std::fmt;

use super::{KIB, PAGE, SECTOR, round_down};

/// Something other than an md superblock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Signature {
    Ddf,
    Imsm,
    Ext,
    Xfs,
    Btrfs,
    Ntfs,
    Fat,
    Swap,
    Luks,
    Lvm2,
    Gpt,
    Mbr,
}

impl Signature {
    /// Whether this is another RAID format, which mdadm calls a container.
    pub(crate) fn is_container(self) -> bool {
        matches!(self, Self::Ddf | Self::Imsm)
    }
}

impl fmt::Display for Signature {
    /// A noun phrase, with its article.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Ddf => "a DDF container",
            Self::Imsm => "an IMSM container",
            Self::Ext => "an ext2/3/4 file system",
            Self::Xfs => "an XFS file system",
            Self::Btrfs => "a Btrfs file system",
            Self::Ntfs => "an NTFS file system",
            Self::Fat => "a FAT file system",
            Self::Swap => "a swap area",
            Self::Luks => "a LUKS encrypted volume",
            Self::Lvm2 => "an LVM2 physical volume",
            Self::Gpt => "a GPT partition table",
            Self::Mbr => "an MBR partition table",
        })
    }
}

/// Where a magic string is, from the start or back from the end of the device.
#[derive(Clone, Copy)]
enum At {
    Start(u64),
    End(u64),
}

const IMSM_MAGIC: &[u8] = b"Intel Raid ISM Cfg Sig. ";
const SWAP_MAGIC: &[u8] = b"SWAPSPACE2";

/// Containers come first: their members also show what the array holds. A string listed at
/// several places moves with the sector or page size.
const MAGICS: &[(Signature, &[At], &[u8])] = {
    use At::{End, Start};
    const SWAP_PLACES: &[At] = &[
        Start(PAGE - 10),
        Start(8 * KIB - 10),
        Start(16 * KIB - 10),
        Start(64 * KIB - 10),
    ];
    const LVM_PLACES: &[At] = &[Start(24), Start(536), Start(1048), Start(1560)];
    &[
        (
            Signature::Ddf,
            &[End(SECTOR), End(PAGE)],
            b"\xde\x11\xde\x11",
        ),
        (
            Signature::Imsm,
            &[End(2 * SECTOR), End(2 * PAGE)],
            IMSM_MAGIC,
        ),
        (Signature::Luks, &[Start(0)], b"LUKS\xba\xbe"),
        (Signature::Lvm2, LVM_PLACES, b"LVM2 001"),
        (Signature::Xfs, &[Start(0)], b"XFSB"),
        (Signature::Btrfs, &[Start(64 * KIB + 64)], b"_BHRfS_M"),
        (Signature::Ntfs, &[Start(3)], b"NTFS    "),
        (Signature::Fat, &[Start(3)], b"EXFAT   "),
        (Signature::Fat, &[Start(54)], b"FAT12   "),
        (Signature::Fat, &[Start(54)], b"FAT16   "),
        (Signature::Fat, &[Start(82)], b"FAT32   "),
        (Signature::Swap, SWAP_PLACES, SWAP_MAGIC),
        (Signature::Gpt, &[Start(SECTOR), Start(PAGE)], b"EFI PART"),
    ]
};

type Sector = [u8; SECTOR as usize];

/// Finds the first known signature on a device. `read` fills a buffer from an offset, and
/// returns whether it could; it is asked only for whole sectors within the device.
pub(crate) fn identify(
    read: &mut dyn FnMut(u64, &mut [u8]) -> bool,
    device_size: u64,
) -> Option<Signature> {
    let end = round_down(device_size, SECTOR);
    let mut sector_around = |offset: u64| {
        let mut sector: Sector = [0; SECTOR as usize];
        (offset < end && read(round_down(offset, SECTOR), &mut sector)).then_some(sector)
    };
    for &(signature, places, magic) in MAGICS {
        let mut offsets = places.iter().filter_map(|place| match *place {
            At::Start(offset) => Some(offset),
            At::End(distance) => end.checked_sub(distance),
        });
        if offsets.any(|offset| {
            sector_around(offset)
                .is_some_and(|sector| sector[(offset % SECTOR) as usize..].starts_with(magic))
        }) {
            return Some(signature);
        }
    }
    if sector_around(KIB).is_some_and(|sector| is_ext(&sector)) {
        return Some(Signature::Ext);
    }
    sector_around(0).filter(is_mbr).map(|_| Signature::Mbr)
}

/// Two bytes of magic occur by chance, so the block size must be possible too.
fn is_ext(superblock: &Sector) -> bool {
    superblock[56..58] == [0x53, 0xef] && matches!(superblock[24..28], [0..=6, 0, 0, 0])
}

/// A boot sector with sound boot flags and at least one partition.
fn is_mbr(sector: &Sector) -> bool {
    let (partitions, _) = sector[446..510].as_chunks::<16>();
    let is_used = |entry: &[u8; 16]| entry[4] != 0 && entry[12..] != [0; 4];
    sector[510..] == [0x55, 0xaa]
        && partitions.iter().all(|entry| matches!(entry[0], 0 | 0x80))
        && partitions.iter().any(is_used)
}
