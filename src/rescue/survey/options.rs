//! What to scan, and what its metadata cannot tell.

use std::path::PathBuf;
use std::sync::Arc;

use crate::array::{Metadata, Uuid};
use crate::device::Device;
use crate::layout::Layout;

/// The plan for a [`Survey`](super::Survey). A scan reads only metadata, and writes nothing.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Scan {
    pub(super) paths: Vec<PathBuf>,
    pub(super) devices: Vec<Arc<dyn Device>>,
    /// Each member's path, and its mapfile's.
    pub(super) mapfiles: Vec<(PathBuf, PathBuf)>,
    pub(super) direct: Option<bool>,
    pub(super) writable: bool,
    pub(super) uuid: Option<Uuid>,
    pub(super) metadata: Option<Metadata>,
    pub(super) bitmap: Option<PathBuf>,
    pub(super) backup: Option<PathBuf>,
    pub(super) raid0_layout: Option<Layout>,
}

impl Scan {
    /// A plan with no disks yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds images or block devices, in any order. Where `PATH.map` or `PATH.mapfile` exists, it
    /// is that image's [mapfile](Self::mapfile).
    pub fn paths(mut self, paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        self.paths.extend(paths.into_iter().map(Into::into));
        self
    }

    /// Adds a disk that is open already.
    pub fn device(mut self, device: impl Device + 'static) -> Self {
        self.devices.push(Arc::new(device));
        self
    }

    /// GNU ddrescue's mapfile for one of the paths. What it does not list as read is never used.
    pub fn mapfile(mut self, image: impl Into<PathBuf>, mapfile: impl Into<PathBuf>) -> Self {
        self.mapfiles.push((image.into(), mapfile.into()));
        self
    }

    /// Bypasses the page cache on the paths.
    pub fn direct(mut self, direct: bool) -> Self {
        self.direct = Some(direct);
        self
    }

    /// Opens the paths for writing too, and keeps all others out, so that an array can be
    /// [assembled](crate::rescue::Volume::assemble) for a repair.
    pub fn writable(mut self, writable: bool) -> Self {
        self.writable = writable;
        self
    }

    /// Where a device has the superblocks of several arrays, believes this array's and not the
    /// newest.
    pub fn prefer_uuid(mut self, uuid: Uuid) -> Self {
        self.uuid = Some(uuid);
        self
    }

    /// The same, by the superblock's version.
    pub fn prefer_metadata(mut self, metadata: Metadata) -> Self {
        self.metadata = Some(metadata);
        self
    }

    /// An external bitmap. It goes to the array that it names.
    pub fn bitmap_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.bitmap = Some(path.into());
        self
    }

    /// The backup file of a reshape that was cut off.
    pub fn backup_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.backup = Some(path.into());
        self
    }

    /// The layout of a RAID0 of unequal members whose superblocks do not record it.
    pub fn raid0_layout(mut self, layout: Layout) -> Self {
        self.raid0_layout = Some(layout);
        self
    }
}
