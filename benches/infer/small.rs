//! Small volumes, made with other options than the defaults.

use std::fs;
use std::path::Path;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::kit::content::{FileSystem, blank_file, gather, made_by, run, tool};
use crate::kit::image::{Image, MIB};
use crate::pool;

#[derive(Clone, Copy)]
pub enum Recipe {
    /// The options of mke2fs.
    Ext(&'static str),
    /// ext4 whose free space holds noise, as on disks that were used before.
    UsedDisks,
    /// ext4 whose files look like photographs or archives.
    Compressed,
    /// The options of mkfs.btrfs.
    Btrfs(&'static str),
    Ntfs,
    /// No header that is known, and perhaps the image of a file system among its files.
    Tar {
        has_image: bool,
    },
}

pub const RECIPES: [(Recipe, &str); 12] = [
    (Recipe::Ext("-text4 -b1024"), "ext4-1k"),
    (Recipe::Ext("-text4 -b4096"), "ext4"),
    (Recipe::Ext("-text4 -b4096 -g2048"), "ext4-groups"),
    (Recipe::Ext("-text2 -b1024"), "ext2"),
    (Recipe::Ext("-text3 -b4096 -I128"), "ext3"),
    (
        Recipe::Ext("-text4 -b2048 -O^metadata_csum,^flex_bg,inline_data"),
        "ext4-plain",
    ),
    (Recipe::UsedDisks, "ext4-used"),
    (Recipe::Compressed, "ext4-compressed"),
    (Recipe::Btrfs("--mixed --csum=xxhash"), "btrfs-mixed"),
    (Recipe::Ntfs, "ntfs"),
    (Recipe::Tar { has_image: false }, "tar"),
    (Recipe::Tar { has_image: true }, "tar-image"),
];

impl Recipe {
    fn make(self, path: &Path, seed: u64) {
        let random = &mut SmallRng::seed_from_u64(seed);
        let size = random.random_range(16..=64) * MIB;
        let bytes = size * [3, 20, 50][random.random_range(0..3)] / 100;
        if let Self::Ntfs = self {
            return FileSystem::Ntfs.make_holding(path, size, bytes, seed);
        }
        let folder = tempfile::tempdir().unwrap();
        let (tree, files) = (folder.path(), gather(folder.path(), bytes, 0, seed));
        let with_tree = |name, options: &str| {
            run(tool(name).args(options.split(' ')).arg(tree).arg(path), "");
        };
        blank_file(path, size);
        match self {
            Self::Ext(options) => {
                with_tree("mke2fs", &format!("-qF {options} -d"));
                // It leaves out a last group that is too small, which is then no part of the volume.
                let head = fs::read(path).unwrap();
                let blocks = u32::from_le_bytes(head[1028..1032].try_into().unwrap());
                let file = fs::File::options().write(true).open(path).unwrap();
                file.set_len(u64::from(blocks) << (10 + head[1048]))
                    .unwrap();
            }
            Self::UsedDisks => {
                Image::noise(size, seed).save(path);
                with_tree("mkfs.ext4", "-qF -b4096 -Enodiscard -d");
            }
            Self::Compressed => {
                for file in files.iter().flatten() {
                    let mut bytes = fs::read(file).unwrap();
                    random.fill(&mut bytes[..]);
                    fs::write(file, bytes).unwrap();
                }
                with_tree("mkfs.ext4", "-qF -b4096 -d");
            }
            Self::Btrfs(options) => with_tree("mkfs.btrfs", &format!("-q {options} -r")),
            Self::Tar { .. } | Self::Ntfs => {
                run(
                    tool("tar")
                        .arg("-cf")
                        .arg(path)
                        .arg("-C")
                        .arg(tree)
                        .arg("."),
                    "",
                );
                let file = fs::File::options().write(true).open(path).unwrap();
                file.set_len(size).unwrap();
            }
        }
    }

    pub fn volume(self, name: &str, seed: u64) -> Image {
        pool::kept(&format!("{name}-{seed}"), || {
            let volume = made_by(|path| self.make(path, seed));
            match self {
                Self::Tar { has_image: true } => {
                    volume.holding(&FileSystem::Ext4.make(8 * MIB, 20, seed), 4 * MIB)
                }
                _ => volume,
            }
        })
    }
}
