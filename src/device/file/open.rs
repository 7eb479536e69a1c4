//! Opening a file or block device, and finding out what it is.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::OnceLock;

use super::{Bounds, Direct, FileDevice, Flusher, Kind, Lock, Writeback, failed, sys};
use crate::device::contract::{Identity, SECTOR, Storage};

/// How to open a [`FileDevice`]; see [`FileDevice::options`].
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct FileOptions {
    read_only: bool,
    direct: Option<bool>,
}

impl FileOptions {
    /// Opens for reading only.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.read_only = read_only;
        self
    }

    /// Bypasses the page cache, or uses it. Opening fails where the system or the file system
    /// cannot bypass it. By default a block device does if it can, and a regular file does not.
    ///
    /// Requests may still have any alignment, but one that does not suit the disk costs a copy.
    /// As with any direct I/O, the process must not `fork` while a request is under way.
    pub fn direct(mut self, direct: bool) -> Self {
        self.direct = Some(direct);
        self
    }

    /// Opens an existing regular file or block device.
    pub fn open(self, path: impl AsRef<Path>) -> io::Result<FileDevice> {
        let path = path.as_ref();
        let open = || {
            // Look first: merely opening a terminal or a tape has effects.
            let (kind, _) = identify(&fs::metadata(path)?)?;
            let file = open_path(path, self.read_only, 0)?;
            if self
                .direct
                .unwrap_or(kind == Kind::Block && sys::DIRECT.is_some())
            {
                make_direct(&file)?;
            }
            FileDevice::adopt(file, Some(path))
        };
        open().map_err(|cause| failed(path.display(), "open", cause))
    }
}

impl FileDevice {
    /// Options that start as read-write, with direct I/O for a block device.
    pub fn options() -> FileOptions {
        FileOptions::default()
    }

    /// Opens an existing regular file or block device for reading and writing.
    pub fn open(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::options().open(path)
    }

    /// Opens an existing regular file or block device for reading only.
    pub fn open_read_only(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::options().read_only(true).open(path)
    }

    /// Makes a sparse file of `size` bytes. Fails if `path` exists.
    pub fn create(path: impl AsRef<Path>, size: u64) -> io::Result<Self> {
        let path = path.as_ref();
        let fail = |cause| failed(path.display(), "create", cause);
        let file = File::create_new(path).map_err(fail)?;
        file.set_len(size)
            .and_then(|()| sync_folder_of(path))
            .and_then(|()| Self::adopt(file, Some(path)))
            .map_err(|cause| {
                let _ = fs::remove_file(path);
                fail(cause)
            })
    }

    /// Takes over an open regular file or block device, read-only or direct if it was opened so.
    ///
    /// It must be readable and not in append mode. A block device must not have been opened with
    /// `O_EXCL`, or locking finds it busy. The file position is not preserved. Duplicates of a
    /// descriptor share its lock, so a process that inherits one is not kept out.
    pub fn from_file(file: File) -> io::Result<Self> {
        let name = name_of_descriptor(&file);
        Self::adopt(file, None).map_err(|cause| failed(name, "use it", cause))
    }

    fn adopt(file: File, path: Option<&Path>) -> io::Result<Self> {
        let (kind, identity) = identify(&file.metadata()?)?;
        let flags = status_flags(&file)?;
        if flags & libc::O_ACCMODE == libc::O_WRONLY {
            return Err(unsuitable("it is open for writing only"));
        }
        if flags & libc::O_APPEND != 0 {
            return Err(unsuitable("it is open in append mode"));
        }
        let (block_size, protected) = match kind {
            Kind::Regular => (SECTOR, false),
            Kind::Block => (sys::sector_size(&file)?, sys::is_write_protected(&file)?),
        };
        let direct = match sys::DIRECT {
            Some(flag) if flags & flag != 0 => Some(Direct::new(&file, block_size)?),
            _ => None,
        };
        let mut device = Self {
            writeback: None,
            path: path.map(Path::to_owned),
            kind,
            identity,
            block_size,
            read_only: protected || flags & libc::O_ACCMODE == libc::O_RDONLY,
            direct,
            bounds: Bounds::new(&file, kind)?,
            flusher: Flusher::default(),
            lock: Lock::default(),
            zeroes_cheaply: OnceLock::new(),
            file,
        };
        let is_cached = device.direct.is_none() && !device.read_only;
        if is_cached && (kind == Kind::Block || sys::writes_back(&device.file)) {
            device.writeback = device.reopen(0).ok().map(Writeback::new);
        }
        Ok(device)
    }
}

/// Opens `path` without hanging, even if it has just become a FIFO.
pub(super) fn open_path(path: &Path, read_only: bool, flags: i32) -> io::Result<File> {
    let file = File::options()
        .read(true)
        .write(!read_only)
        .custom_flags(flags | libc::O_NONBLOCK | libc::O_NOCTTY)
        .open(path)?;
    set_status_flags(&file, status_flags(&file)? & !libc::O_NONBLOCK)?;
    Ok(file)
}

pub(super) fn identify(metadata: &Metadata) -> io::Result<(Kind, Identity)> {
    let file_type = metadata.file_type();
    let other = if file_type.is_file() {
        let (filesystem, inode) = (metadata.dev(), metadata.ino());
        return Ok((Kind::Regular, Identity(Storage::File { filesystem, inode })));
    } else if file_type.is_block_device() {
        let number = metadata.rdev();
        return Ok((Kind::Block, Identity(Storage::Block { number })));
    } else if file_type.is_dir() {
        "a directory"
    } else if file_type.is_fifo() {
        "a FIFO"
    } else if file_type.is_socket() {
        "a socket"
    } else {
        "a character device"
    };
    Err(unsuitable(&format!(
        "it is {other}, not a regular file or a block device"
    )))
}

pub(super) fn name_of_descriptor(file: &File) -> String {
    match sys::path_of_descriptor(file).and_then(|alias| fs::read_link(alias).ok()) {
        Some(path) => path.display().to_string(),
        None => format!("descriptor {}", file.as_raw_fd()),
    }
}

fn make_direct(file: &File) -> io::Result<()> {
    let flag = sys::DIRECT.ok_or_else(Direct::unsupported)?;
    set_status_flags(file, status_flags(file)? | flag).map_err(|error| match error.kind() {
        ErrorKind::InvalidInput => Direct::unsupported(),
        _ => error,
    })
}

/// Flushing a new file does not make its name durable.
fn sync_folder_of(path: &Path) -> io::Result<()> {
    match File::open(path.with_file_name(".")).and_then(|folder| folder.sync_all()) {
        // Some folders can be written to but not opened, and some file systems cannot sync them.
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(()),
        Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
        other => other,
    }
}

fn unsuitable(why: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, why)
}

fn status_flags(file: &File) -> io::Result<i32> {
    fcntl(file, libc::F_GETFL, 0)
}

fn set_status_flags(file: &File, flags: i32) -> io::Result<()> {
    fcntl(file, libc::F_SETFL, flags).map(drop)
}

#[allow(unsafe_code)]
fn fcntl(file: &File, command: i32, argument: i32) -> io::Result<i32> {
    // SAFETY: the descriptor is open, and both commands used here take and return plain integers.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, argument) } {
        -1 => Err(io::Error::last_os_error()),
        value => Ok(value),
    }
}
