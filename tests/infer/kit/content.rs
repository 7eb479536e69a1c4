//! Real file systems, made by their own tools and filled with this machine's files.

use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::Write as _;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;

use super::image::{Image, MIB};

const SOURCES: [&str; 4] = ["/usr/share", "/usr/include", "/usr/bin", "/usr/lib"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FileSystem {
    Ext4,
    Xfs,
    Btrfs,
    Ntfs,
}

/// By its whole path. Setting `PATH` instead would make each start a fork, which is slow in a
/// process that holds a file system in memory.
pub fn tool(name: &str) -> Command {
    let folders = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
    let mut paths = std::env::split_paths(&folders).map(|it| it.join(name));
    Command::new(paths.find(|it| it.exists()).unwrap_or(name.into()))
}

pub fn run(command: &mut Command, input: &str) -> String {
    let piped = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = piped
        .spawn()
        .unwrap_or_else(|error| panic!("{command:?}: {error}"));
    child
        .stdin
        .take()
        .unwrap()
        .write_all(input.as_bytes())
        .unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
    String::from_utf8_lossy(&output.stdout).into_owned()
}

pub fn linux_md() -> Command {
    Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/linux-md"))
}

pub fn blank_file(path: &Path, size: u64) {
    File::create(path).unwrap().set_len(size).unwrap();
}

/// The files of each folder under `folder`, with their sizes.
fn walk(folder: &Path, all: &mut Vec<Vec<(PathBuf, u64)>>) {
    let mut entries: Vec<_> = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .collect();
    entries.sort_by_key(fs::DirEntry::path);
    let mut files = Vec::new();
    for entry in entries {
        match entry.metadata() {
            Ok(it) if it.is_dir() => walk(&entry.path(), all),
            Ok(it) if it.is_file() => files.push((entry.path(), it.len())),
            _ => {}
        }
    }
    all.push(files);
}

/// Fills `tree` with about `bytes` of files, a folder of the machine at a time.
pub fn gather(tree: &Path, bytes: u64, least: u64, seed: u64) -> Vec<Vec<PathBuf>> {
    static ALL: OnceLock<Vec<Vec<(PathBuf, u64)>>> = OnceLock::new();
    let all = ALL.get_or_init(|| {
        let mut all = Vec::new();
        SOURCES.iter().for_each(|it| walk(Path::new(it), &mut all));
        all
    });
    let mut folders: Vec<_> = all.iter().collect();
    folders.shuffle(&mut SmallRng::seed_from_u64(seed));
    let (mut left, mut copies) = (bytes, Vec::new());
    for files in folders {
        let (folder, mut copied) = (tree.join(format!("folder{}", copies.len())), Vec::new());
        // No one folder may be most of the content.
        let mut share = bytes / 6;
        for (path, size) in files.iter().filter(|it| it.1 >= least) {
            let (cost, copy) = (
                size.next_multiple_of(4096) + 1024,
                folder.join(format!("file{}", copied.len())),
            );
            if cost <= left.min(share) {
                fs::create_dir_all(&folder).unwrap();
                if fs::copy(path, &copy).is_ok() {
                    (left, share) = (left - cost, share - cost);
                    copied.push(copy);
                }
            }
        }
        copies.extend((!copied.is_empty()).then_some(copied));
        if left < bytes / 100 {
            break;
        }
    }
    copies
}

/// The list of files that mkfs.xfs takes.
fn prototype(folders: &[Vec<PathBuf>]) -> String {
    let mut text = "none\n0 0\nd--755 0 0\n".to_owned();
    for (number, files) in folders.iter().enumerate() {
        writeln!(text, "folder{number} d--755 0 0").unwrap();
        for (number, file) in files.iter().enumerate() {
            writeln!(text, "file{number} ---644 0 0 {}", file.display()).unwrap();
        }
        text += "$\n";
    }
    text + "$\n"
}

impl FileSystem {
    /// Makes one of `size` bytes at `path`, with `bytes` of files.
    pub fn make_holding(self, path: &Path, size: u64, bytes: u64, seed: u64) {
        let tree = tempfile::tempdir().unwrap();
        // Each file costs a run of ntfscp.
        let least = if self == Self::Ntfs { bytes / 3400 } else { 0 };
        let folders = gather(tree.path(), bytes, least, seed);
        blank_file(path, size);
        match self {
            Self::Ext4 => run(
                tool("mkfs.ext4")
                    .args(["-qF", "-b4096", "-d"])
                    .arg(tree.path())
                    .arg(path),
                "",
            ),
            Self::Btrfs => run(
                tool("mkfs.btrfs")
                    .args(["-q", "-r"])
                    .arg(tree.path())
                    .arg(path),
                "",
            ),
            Self::Xfs => {
                let list = tree.path().join("prototype");
                fs::write(&list, prototype(&folders)).unwrap();
                run(
                    tool("mkfs.xfs")
                        .args(["-q", "-lsize=64m", "-p"])
                        .arg(list)
                        .arg(path),
                    "",
                )
            }
            Self::Ntfs => {
                let output = run(tool("mkntfs").arg("-qFQ").arg(path), "");
                for (number, file) in folders.iter().flatten().enumerate() {
                    run(
                        tool("ntfscp")
                            .arg(path)
                            .arg(file)
                            .arg(format!("file{number}")),
                        "",
                    );
                }
                output
            }
        };
    }

    /// With `percent` of the files that its tool can put in.
    pub fn make(self, size: u64, percent: u64, seed: u64) -> Image {
        let room = match self {
            Self::Ext4 | Self::Ntfs => size * 85 / 100,
            Self::Xfs => (size - 70 * MIB) * 9 / 10,
            Self::Btrfs => size * 6 / 10,
        };
        made_by(|path| self.make_holding(path, size, room * percent / 100, seed))
    }
}

pub fn made_by(make: impl FnOnce(&Path)) -> Image {
    let file = tempfile::NamedTempFile::new().unwrap();
    make(file.path());
    Image::load(file.path())
}

/// A GPT whose one partition has `size` bytes, from 1 MiB on.
pub fn partition_table(size: u64) -> Image {
    made_by(|path| {
        blank_file(path, size + 2 * MIB);
        let table = format!("label: gpt\nstart=2048, size={}\n", size / 512);
        run(
            tool("sfdisk").args(["-q", "--no-tell-kernel"]).arg(path),
            &table,
        );
    })
}

/// A physical volume whose one logical volume has `size` bytes, from 1 MiB on.
pub fn physical_volume(size: u64) -> Image {
    made_by(|path| {
        blank_file(path, size + MIB);
        let script = "lvm vgcreate vg /dev/vda; lvm lvcreate -an -Zn -l100%FREE -n lv vg";
        run(linux_md().arg("-").arg(path), script);
    })
}

/// The header of a LUKS2 volume, which the encrypted data follows.
pub fn luks_header() -> Image {
    made_by(|path| {
        blank_file(path, 32 * MIB);
        let options = "luksFormat -q --disable-locks --pbkdf=pbkdf2 --pbkdf-force-iterations=1000 --key-file=-";
        run(
            tool("cryptsetup").args(options.split(' ')).arg(path),
            "secret",
        );
        File::options()
            .write(true)
            .open(path)
            .unwrap()
            .set_len(16 * MIB)
            .unwrap();
    })
}
