//! Opening what was given, each with its mapfile.

use std::fs::{self, File};
use std::io::{self, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::options::Scan;
use crate::array::{Error, ErrorKind};
use crate::device::{Access, Device, FileDevice};
use crate::format::mapfile;
use crate::members::{DeviceLock, Result};
use crate::rescue::files::{cannot, is_same_file};
use crate::rescue::read::{Image, Shared, View};
use crate::rescue::volume::{Condition, Facts, VolumeKind};

const MAPFILE_ENDINGS: [&str; 2] = [".map", ".mapfile"];

/// The disks that could be opened, and why the others could not.
pub(super) struct Disks {
    pub opened: Vec<Facts>,
    pub problems: Vec<Error>,
}

fn read_mapfile(path: &Path) -> io::Result<Vec<Range<u64>>> {
    // Opening a FIFO would wait for ever.
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let (file, mut bytes) = (File::open(path)?, Vec::new());
    if file.take(mapfile::MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 > mapfile::MAX_BYTES {
        return Err(io::Error::other("it is over the limit of 64 MiB"));
    }
    mapfile::unread_ranges(&bytes).map_err(io::Error::other)
}

impl Scan {
    /// Those that were named for the image at `path`, or else those beside it.
    fn mapfiles_of(&self, path: &Path) -> Vec<PathBuf> {
        let named = self.mapfiles.iter();
        let named = named.filter(|(image, _)| is_same_file(image, path));
        let mut found: Vec<_> = named.map(|(_, mapfile)| mapfile.clone()).collect();
        if !found.is_empty() {
            return found;
        }
        // The image may be given under several names, or through a link.
        let names = self.paths.iter().filter(|other| is_same_file(other, path));
        for name in names.cloned().chain(fs::canonicalize(path)) {
            for ending in MAPFILE_ENDINGS {
                let mut beside = name.clone();
                beside.as_mut_os_string().push(ending);
                let is_new = found.iter().all(|other| !is_same_file(other, &beside));
                if is_new && fs::symlink_metadata(&beside).is_ok() {
                    found.push(beside);
                }
            }
        }
        found
    }

    fn check_mapfiles(&self) -> Result<()> {
        for (image, mapfile) in &self.mapfiles {
            if self.paths.iter().all(|path| !is_same_file(path, image)) {
                let error = ErrorKind::InvalidArgument
                    .because("has been given a mapfile, and is not among the disks");
                return Err(error.on(&image.display().to_string()));
            }
            fs::metadata(mapfile).map_err(cannot("open it", mapfile))?;
        }
        Ok(())
    }

    pub(super) fn open_disks(&self) -> Result<Disks> {
        self.check_mapfiles()?;
        let mapfiles: Vec<_> = self.paths.iter().map(|it| self.mapfiles_of(it)).collect();
        let inputs = self.paths.iter().chain(mapfiles.iter().flatten());
        let inputs: Arc<[_]> = inputs
            .chain(&self.bitmap)
            .chain(&self.backup)
            .cloned()
            .collect();
        let options = FileDevice::options();
        let options = self.direct.map_or(options, |direct| options.direct(direct));
        let (mut devices, mut problems) = (Vec::<(Arc<dyn Device>, &[_])>::new(), Vec::new());
        for (path, own) in self.paths.iter().zip(&mapfiles) {
            // A glob brings them along.
            if mapfiles.iter().flatten().any(|it| is_same_file(it, path)) {
                continue;
            }
            let failed = cannot("open it", path);
            match options.read_only(!self.writable).open(path) {
                Ok(device) => devices.push((Arc::new(device), own)),
                // A repair would go on without a good member, and drop it from its array.
                Err(cause) if self.writable && FileDevice::open_read_only(path).is_ok() => {
                    return Err(failed(cause));
                }
                Err(cause) => problems.push(failed(cause)),
            }
        }
        devices.extend(self.devices.iter().map(|it| (Arc::clone(it), &[][..])));
        let mut opened = Vec::new();
        for (index, (device, mapfiles)) in devices.iter().enumerate() {
            let name = Some(device.name()).filter(|name| !name.is_empty());
            let name = name.unwrap_or_else(|| format!("device{index}"));
            let identity = device.identity();
            let mut earlier = devices[..index].iter();
            let twin = earlier.find(|(it, _)| identity.is_some() && it.identity() == identity);
            let disk = match twin {
                Some((twin, _)) => Err(ErrorKind::InvalidArgument
                    .because(format!("is the same device as {}", twin.name()))
                    .on(&name)),
                None => self.disk(device, name, mapfiles),
            };
            match disk {
                Ok(disk) => opened.push(Facts {
                    inputs: Arc::clone(&inputs),
                    ..disk
                }),
                Err(error) => problems.push(error),
            }
        }
        Ok(Disks { opened, problems })
    }

    fn disk(&self, device: &Arc<dyn Device>, name: String, mapfiles: &[PathBuf]) -> Result<Facts> {
        let image = Image::new(Arc::clone(device), name.clone());
        let image = Arc::new(image.map_err(|cause| Error::io(&name, "find its size", cause))?);
        let view = View::new(Arc::clone(&image) as Shared, name.clone(), image.size);
        let mut facts = Facts::new(VolumeKind::Disk, view, Vec::new());
        for path in mapfiles {
            let shown = path.display();
            match read_mapfile(path) {
                Ok(ranges) => match ranges.into_iter().map(|it| image.mark_unread(it)).sum() {
                    0u64 => facts.notes.push(format!("by {shown}, all of it was read")),
                    bytes => facts.note_damage(format!(
                        "by {shown}, {bytes} bytes were never read, and are not used"
                    )),
                },
                // Any of its zeros could be an area that was never read.
                Err(cause) => {
                    facts.distrust(format!("its mapfile {shown} cannot be used: {cause}"))
                }
            }
        }
        let access = if self.writable {
            Access::Exclusive
        } else {
            Access::Shared
        };
        match DeviceLock::take(device, &name, access) {
            Ok(lock) => facts.lock = Some(Arc::new(lock)),
            Err(error) if error.kind() == ErrorKind::InUse => {
                facts.refuse(Condition::Unreadable, error);
            }
            Err(error) => return Err(error),
        }
        facts.version = name;
        facts.place = Some((image, 0));
        Ok(facts)
    }
}
