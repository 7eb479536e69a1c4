//! Naming and opening the files and block devices that arrays are made of.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Component, Path, PathBuf};

use raidkit::device::{FileDevice, FileOptions};
use serde::{Deserialize, Serialize};

use crate::maybe::Maybe;

/// Whether it is an NBD address, such as `nbd://host`.
pub fn is_uri(path: &Path) -> bool {
    let scheme = path.to_str().and_then(|text| text.split_once("://"));
    scheme.is_some_and(|(scheme, _)| scheme.starts_with("nbd") && !scheme.contains('/'))
}

/// `path` from the root, through no link but its last part. It need not exist.
pub fn absolute(path: &Path) -> PathBuf {
    if is_uri(path) {
        let text = path.to_string_lossy();
        return match text.split_once("?socket=") {
            Some((start, socket)) if !socket.starts_with('/') => {
                let here = absolute(Path::new("."))
                    .to_string_lossy()
                    .replace('%', "%25")
                    .replace('&', "%26");
                format!("{start}?socket={here}/{}", socket.trim_start_matches("./")).into()
            }
            _ => path.to_owned(),
        };
    }
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    // What these lead to depends on the process, and has no other name.
    if path.starts_with("/dev/fd") || path.starts_with("/proc") {
        return path;
    }
    let mut resolved = PathBuf::new();
    for part in path.components() {
        resolved = fs::canonicalize(&resolved).unwrap_or(resolved);
        match part {
            Component::ParentDir => drop(resolved.pop()),
            _ => resolved.push(part),
        }
    }
    resolved
}

/// A path that can be sent to a process with another working directory, whatever its bytes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FullPath(std::ffi::OsString);

impl FullPath {
    pub fn of(path: impl AsRef<Path>) -> Self {
        Self(absolute(path.as_ref()).into())
    }
}

impl std::ops::Deref for FullPath {
    type Target = Path;

    fn deref(&self) -> &Path {
        Path::new(&self.0)
    }
}

/// Whether both are one file, or one block device, under whatever names.
pub fn is_same(one: &Metadata, other: &Metadata) -> bool {
    if one.file_type().is_block_device() && other.file_type().is_block_device() {
        one.rdev() == other.rdev()
    } else {
        (one.dev(), one.ino()) == (other.dev(), other.ino())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Read,
    /// Opens for writing too where that is allowed, so that `--readwrite` can follow.
    ReadForNow,
    Write,
}

impl Need {
    pub fn of_array(read_only: bool) -> Self {
        if read_only {
            Self::ReadForNow
        } else {
            Self::Write
        }
    }
}

/// Without `direct`, the library chooses whether to bypass the page cache.
pub fn open(path: &Path, need: Need, direct: Option<bool>) -> io::Result<FileDevice> {
    let options = FileDevice::options().maybe(direct, FileOptions::direct);
    let open = |read_only| options.read_only(read_only).open(absolute(path));
    match need {
        Need::Read => open(true),
        Need::ReadForNow => open(false).or_else(|_| open(true)),
        Need::Write => open(false),
    }
}
