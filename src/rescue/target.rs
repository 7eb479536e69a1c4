//! The file that a copy goes to, and what must not be taken for one.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;

use crate::array::{Error, ErrorKind, Examination, contents_of};
use crate::device::{Access, Device, FileDevice};
use crate::members::Result;

/// Runs of zeros this long become holes in a file.
const HOLE_BYTES: usize = 64 << 10;

pub(super) struct Target {
    pub name: String,
    file: File,
    /// It began empty, so what is skipped reads as zeros.
    is_sparse: bool,
    /// Keeps arrays and mounts off it.
    _lock: Option<FileDevice>,
}

/// Checks and locks what is at `path`, if that can hold data.
fn reserve(path: &Path, size: u64, member_sizes: &[u64]) -> Result<Option<FileDevice>> {
    let name = path.display().to_string();
    let failed = |cause| Error::io(&name, "use it", cause);
    let refuse = |reason: &str| {
        let refusal = format!("{reason}, so it will not be overwritten");
        Err(ErrorKind::WouldOverwrite.because(refusal).on(&name))
    };
    let kind = fs::metadata(path).map(|existing| existing.file_type()).ok();
    let Some(kind) = kind.filter(|kind| kind.is_file() || kind.is_block_device()) else {
        return Ok(None);
    };
    let device = FileDevice::open(path).map_err(failed)?;
    // With a glob, it is easy to name a member by mistake.
    match Examination::of(&device) {
        Err(error) if error.kind() == ErrorKind::NoSuperblock => {}
        Err(error) if error.kind() == ErrorKind::Io => return Err(error),
        _ => return refuse("is a member of an array"),
    }
    device.lock(Access::Exclusive).map_err(failed)?;
    let (own_size, mut start) = (device.size().map_err(failed)?, [0; 14]);
    if kind.is_block_device() {
        // It could be the very disk that a member is a partition of.
        if let Some(contents) = contents_of(&device)? {
            return refuse(&format!("holds {contents}"));
        } else if own_size < size {
            let reason = format!("is too small for the copy's {size} bytes");
            return Err(ErrorKind::TooSmall.because(reason).on(&name));
        }
    // An earlier copy has the same size, and is replaced.
    } else if own_size != size && device.read_at(&mut start, 0).is_ok() {
        if start.starts_with(b"bitm") {
            return refuse("is a bitmap file");
        } else if start == *b"md_backup_data" {
            return refuse("is the backup of a reshape");
        } else if member_sizes.contains(&own_size) {
            return refuse("has the size of a member, and may be one");
        }
    }
    Ok(Some(device))
}

impl Target {
    /// A file that is open already, and is written from where it stands.
    pub fn stream(file: File, name: &str) -> Self {
        Self {
            name: name.to_owned(),
            file,
            is_sparse: false,
            _lock: None,
        }
    }

    /// Makes room at `path` for `size` bytes.
    pub fn create(path: &Path, size: u64, member_sizes: &[u64]) -> Result<Self> {
        let (name, lock) = (
            path.display().to_string(),
            reserve(path, size, member_sizes)?,
        );
        let failed = |cause| Error::io(&name, "create it", cause);
        let mut options = File::options();
        // The array's content is as private as its socket.
        options.write(true).create(true).truncate(true).mode(0o600);
        let file = options.open(path).map_err(failed)?;
        Ok(Self {
            is_sparse: file.metadata().map_err(failed)?.is_file(),
            name,
            file,
            _lock: lock,
        })
    }

    pub fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let is_hole = |piece: &[u8]| self.is_sparse && *piece == [0; HOLE_BYTES][..piece.len()];
        while let Some(starts_with_hole) = bytes.chunks(HOLE_BYTES).next().map(is_hole) {
            let alike = bytes
                .chunks(HOLE_BYTES)
                .take_while(|piece| is_hole(piece) == starts_with_hole);
            let (run, rest) = bytes.split_at(alike.map(<[u8]>::len).sum());
            if starts_with_hole {
                self.file.seek(SeekFrom::Current(run.len() as i64))?;
            } else {
                self.file.write_all(run)?;
            }
            bytes = rest;
        }
        Ok(())
    }

    pub fn finish(&mut self) -> io::Result<()> {
        if self.is_sparse {
            let end = self.file.stream_position()?;
            self.file.set_len(end)?;
        }
        let kind = self.file.metadata()?.file_type();
        if kind.is_file() || kind.is_block_device() {
            self.file.sync_all()?;
        }
        Ok(())
    }
}
