//! Opening a member: a file, a block device, an NBD export or a running array.

use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs, io};

use raidkit::array::Examination;
use raidkit::config::FoundMember;
use raidkit::device::{Device, NbdDevice};

use crate::daemon::ArrayPath;
use crate::files::{self, Need};

const DEFAULT_NBD_TIMEOUT: u64 = 30;

fn nbd_timeout() -> io::Result<Duration> {
    let Some(given) = env::var_os("RAIDKIT_NBD_TIMEOUT") else {
        return Ok(Duration::from_secs(DEFAULT_NBD_TIMEOUT));
    };
    let seconds = given
        .to_str()
        .and_then(|text| text.parse().ok())
        .filter(|&seconds| seconds > 0);
    seconds
        .map(Duration::from_secs)
        .ok_or_else(|| io::Error::other("RAIDKIT_NBD_TIMEOUT takes a number of seconds, from 1"))
}

/// Whether it is served by another process, and not a file or block device.
pub fn is_served(path: &Path) -> bool {
    files::is_uri(path) || socket_of(path).is_some()
}

fn socket_of(path: &Path) -> Option<PathBuf> {
    let is_socket = |path: &Path| fs::metadata(path).is_ok_and(|file| file.file_type().is_socket());
    match ArrayPath::of(path) {
        // A name under /dev may also be a device of the kernel, which a dead array must not hide.
        Ok(array) if is_socket(&array.socket) && array.is_running() => Some(array.socket),
        _ => is_socket(path).then(|| path.to_owned()),
    }
}

pub fn open(path: &Path, need: Need, direct: Option<bool>) -> io::Result<Box<dyn Device>> {
    let name = files::absolute(path);
    let Some(address) = files::is_uri(path)
        .then(|| name.clone())
        .or_else(|| socket_of(path))
    else {
        return Ok(Box::new(files::open(path, need, direct)?));
    };
    let device = NbdDevice::connect(address, nbd_timeout()?)?.named(name.to_string_lossy());
    match need {
        Need::Read => Ok(Box::new(device.read_only())),
        Need::Write if device.is_read_only() => Err(io::Error::other(format!(
            "{}: is served read-only",
            name.display()
        ))),
        _ => Ok(Box::new(device)),
    }
}

/// Those of `devices` that have a superblock which can be read.
pub fn find(devices: impl IntoIterator<Item = impl AsRef<Path>>) -> Vec<FoundMember> {
    let examine = |path: &Path| {
        let superblock = Examination::of(&open(path, Need::Read, None).ok()?).ok()?;
        Some(FoundMember::new(path, superblock))
    };
    devices
        .into_iter()
        .filter_map(|path| examine(path.as_ref()))
        .collect()
}
