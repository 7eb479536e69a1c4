//! The volumes that the arrays hold.

use std::fs;
use std::panic::catch_unwind;
use std::path::Path;

use crate::kit::content::FileSystem;
use crate::kit::image::{Image, MIB};

/// The least that mkfs.xfs takes is 300 MiB.
pub const SIZE: u64 = 320 * MIB;
pub const FILE_SYSTEMS: [(FileSystem, &str); 4] = [
    (FileSystem::Ext4, "ext4"),
    (FileSystem::Xfs, "XFS"),
    (FileSystem::Btrfs, "Btrfs"),
    (FileSystem::Ntfs, "NTFS"),
];
/// In percent.
pub const FILLS: [(u64, &str); 3] = [(1, "1% full"), (30, "30% full"), (100, "full")];

pub fn kept(name: &str, make: impl FnOnce() -> Image) -> Image {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("infer");
    let (path, partial) = (folder.join(name), folder.join(format!("{name}.partial")));
    if !path.exists() {
        fs::create_dir_all(&folder).unwrap();
        make().save(&partial);
        fs::rename(partial, &path).unwrap();
    }
    Image::load(&path)
}

pub fn file_system(kind: FileSystem, percent: u64, seed: u64) -> Image {
    let own_seed = seed << 16 | (kind as u64) << 8 | percent;
    kept(&format!("{kind:?}-{percent}-{seed}"), || {
        // mkfs.xfs gives up on some trees that would fit, so then another tree is drawn.
        let make =
            |draw: u64| catch_unwind(|| kind.make(SIZE, percent, own_seed ^ draw << 12)).ok();
        (0..8).find_map(make).expect("mkfs fails on every tree")
    })
}
