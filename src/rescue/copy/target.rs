//! The file that a copy goes to, and what must not be taken for one.

use std::fs::{self, File, Metadata};
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use crate::array::{Error, ErrorKind, Examination, contents_of};
use crate::device::{Access, Device, FileDevice};
use crate::members::Result;
use crate::rescue::files::is_same;
use crate::rescue::read::{Image, View};
use crate::rescue::survey::has_members;
use crate::rescue::volume::Volume;

fn overwrite_refused(name: &str, reason: &str) -> Error {
    let refusal = format!("{reason}, so it will not be overwritten");
    ErrorKind::WouldOverwrite.because(refusal).on(name)
}

/// Refuses a `file` that was given to find `volume`.
pub(super) fn check_is_no_input(volume: &Volume, file: &Metadata, name: &str) -> Result<()> {
    let mut inputs = volume.0.inputs.iter();
    match inputs.find(|input| fs::metadata(input).is_ok_and(|it| is_same(&it, file))) {
        None => Ok(()),
        Some(input) => {
            let here = std::env::current_dir().unwrap_or_default();
            let input = input.strip_prefix(here).unwrap_or(input);
            let reason = format!(
                "is the same file as {}, which is being read",
                input.display()
            );
            Err(ErrorKind::InvalidArgument.because(reason).on(name))
        }
    }
}

/// What is at a path, checked and locked.
pub(super) struct Reserved<'a> {
    path: &'a Path,
    name: String,
    /// If there is something that can hold data. It keeps arrays and mounts off.
    pub existing: Option<Arc<FileDevice>>,
}

impl<'a> Reserved<'a> {
    pub fn at(path: &'a Path, volume: &Volume) -> Result<Self> {
        let (name, mut existing) = (path.display().to_string(), None);
        let failed = |cause| Error::io(&name, "use it", cause);
        if let Ok(found) = fs::metadata(path) {
            check_is_no_input(volume, &found, &name)?;
            if found.is_file() || found.file_type().is_block_device() {
                let device = FileDevice::open(path).map_err(failed)?;
                if volume.lies_on(&device) {
                    return Err(overwrite_refused(&name, "is being read"));
                }
                device.lock(Access::Exclusive).map_err(failed)?;
                existing = Some(Arc::new(device));
            }
        }
        Ok(Self {
            path,
            name,
            existing,
        })
    }

    /// Whether it is, or will be, a regular file.
    pub fn is_file(&self) -> bool {
        fs::metadata(self.path).map_or(true, |found| found.is_file())
    }

    /// Whether it could still hold the first `len` bytes of an earlier copy.
    pub fn holds(&self, len: u64) -> bool {
        let size = self.existing.as_ref().and_then(|it| it.size().ok());
        size.is_some_and(|size| size >= len)
    }

    /// Refuses what may be part of an array, or is too small for `size` bytes. With a glob, it is
    /// easy to name a member by mistake.
    pub fn check_is_expendable(&self, volume: &Volume, size: u64) -> Result<()> {
        let (Some(device), name) = (&self.existing, &self.name) else {
            return Ok(());
        };
        let refuse = |reason: &str| Err(overwrite_refused(name, reason));
        match Examination::of(device) {
            Err(error) if error.kind() == ErrorKind::NoSuperblock => {}
            Err(error) if error.kind() == ErrorKind::Io => return Err(error),
            _ => return refuse("is a member of an array"),
        }
        let failed = |cause| Error::io(name, "use it", cause);
        let (own_size, mut start) = (device.size().map_err(failed)?, [0; 14]);
        if !self.is_file() {
            // It could be the very disk that a member is a partition of.
            if let Some(contents) = contents_of(device)? {
                return refuse(&format!("holds {contents}"));
            } else if own_size < size {
                let reason = format!("is too small for the copy's {size} bytes");
                return Err(ErrorKind::TooSmall.because(reason).on(name));
            }
        // An earlier copy has the same size, and is replaced.
        } else if own_size != size && device.read_at(&mut start, 0).is_ok() {
            let image = Image::new(Arc::clone(device) as _, name.clone()).map_err(failed)?;
            let is_as_large = |input| fs::metadata(input).is_ok_and(|it| it.len() == own_size);
            if start.starts_with(b"bitm") {
                return refuse("is a bitmap file");
            } else if start == *b"md_backup_data" {
                return refuse("is the backup of a reshape");
            } else if has_members(&View::new(Arc::new(image), name.clone(), own_size)) {
                return refuse("has a member of an array in a partition");
            } else if size > 0 && volume.0.inputs.iter().any(is_as_large) {
                return refuse("has the size of a member, and may be one");
            }
        }
        Ok(())
    }

    /// Opens it for writing from `offset`. A file loses all that follows.
    pub fn open(&self, offset: u64) -> Result<File> {
        let open = || {
            let mut options = File::options();
            // The array's content is as private as its socket.
            let mut file = options
                .write(true)
                .create(true)
                .mode(0o600)
                .open(self.path)?;
            if file.metadata()?.is_file() {
                file.set_len(offset)?;
            }
            if offset > 0 {
                file.seek(SeekFrom::Start(offset))?;
            }
            Ok(file)
        };
        open().map_err(|cause| Error::io(&self.name, "create it", cause))
    }
}
