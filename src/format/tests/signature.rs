use crate::format::signature::{Signature, identify};

const SIZE: usize = 128 * 1024;

type Patch<'a> = (usize, &'a [u8]);

fn found(size: usize, patches: &[Patch]) -> Option<Signature> {
    let mut device = vec![0; size];
    for &(offset, bytes) in patches {
        device[offset..][..bytes.len()].copy_from_slice(bytes);
    }
    let mut read = |offset: u64, buffer: &mut [u8]| {
        buffer.copy_from_slice(&device[offset as usize..][..buffer.len()]);
        true
    };
    identify(&mut read, size as u64)
}

#[test]
fn each_format_is_told_from_the_partition_table_it_may_carry() {
    let partition = (446, &[0x80, 0, 0, 0, 0x83, 0, 0, 0, 1, 0, 0, 0, 9][..]);
    let boot_mark = (510, &[0x55, 0xaa][..]);
    assert_eq!(found(SIZE, &[boot_mark]), None);
    assert_eq!(found(SIZE, &[partition, boot_mark]), Some(Signature::Mbr));
    for (name, offset, magic) in [
        ("DDF", SIZE - 512, &b"\xde\x11\xde\x11"[..]),
        ("IMSM", SIZE - 1024, b"Intel Raid ISM Cfg Sig. 1.3.00"),
        ("ext2/3/4", 0x438, b"\x53\xef"),
        ("XFS", 0, b"XFSB"),
        ("Btrfs", 0x10040, b"_BHRfS_M"),
        ("NTFS", 3, b"NTFS    "),
        ("FAT", 0x36, b"FAT16   "),
        ("FAT", 0x52, b"FAT32   "),
        ("swap", 0xff6, b"SWAPSPACE2"),
        ("LUKS", 0, b"LUKS\xba\xbe"),
        ("LVM2", 0x218, b"LVM2 001"),
        ("GPT", 0x200, b"EFI PART"),
    ] {
        let signature = found(SIZE, &[partition, boot_mark, (offset, magic)]).unwrap();
        assert!(signature.to_string().contains(name), "{signature}");
        assert_eq!(signature.is_container(), matches!(name, "DDF" | "IMSM"));
    }
}

#[test]
fn blank_tiny_and_unreadable_devices_hold_nothing() {
    for size in [0, 1, 511, 512, 1025, 4096, SIZE] {
        assert_eq!(found(size, &[]), None);
    }
    assert_eq!(identify(&mut |_, _| false, u64::MAX), None);
}
