//! The plan for a new array, with superblocks or without.

mod lay_out;
mod start;

use std::fmt;
use std::sync::Arc;

use super::{Array, BitmapOptions, Runtime};
use crate::device::Device;
use crate::format::{Metadata, Uuid};
use crate::layout::{Layout, Level};

/// The plan for a new array, from [`Array::create`] or [`Array::build`]. The defaults are mdadm's.
///
/// Everything is checked before anything is written.
#[derive(Clone)]
#[must_use]
pub struct Create {
    level: Level,
    has_superblocks: bool,
    metadata: Option<Metadata>,
    layout: Option<Layout>,
    chunk: Option<u64>,
    component_size: Option<u64>,
    data_offset: Option<u64>,
    name: String,
    uuid: Option<Uuid>,
    preferred_minor: u32,
    slots: Vec<Option<Arc<dyn Device>>>,
    spares: Vec<Arc<dyn Device>>,
    write_mostly: Vec<usize>,
    journal: Option<Arc<dyn Device>>,
    /// The outer `None` leaves it to the array's size.
    bitmap: Option<Option<BitmapOptions>>,
    ppl: bool,
    assume_clean: bool,
    overwrite: bool,
    read_only: bool,
    runtime: Runtime,
}

impl Array {
    /// Plans a new array, whose members get superblocks.
    pub fn create(level: Level) -> Create {
        Create {
            level,
            has_superblocks: true,
            metadata: None,
            layout: None,
            chunk: None,
            component_size: None,
            data_offset: None,
            name: String::new(),
            uuid: None,
            preferred_minor: 0,
            slots: Vec::new(),
            spares: Vec::new(),
            write_mostly: Vec::new(),
            journal: None,
            bitmap: None,
            ppl: false,
            assume_clean: false,
            overwrite: false,
            read_only: false,
            runtime: Runtime::default(),
        }
    }

    /// Plans an array without superblocks, over whatever the members hold. With
    /// [`read_only`](Create::read_only), this reads an array whose superblocks are gone.
    ///
    /// A wrong order or geometry cannot be noticed. So only a RAID1 is resynced unasked.
    pub fn build(level: Level) -> Create {
        Create {
            has_superblocks: false,
            ..Self::create(level)
        }
    }
}

impl Create {
    pub(crate) fn has_superblocks(&self) -> bool {
        self.has_superblocks
    }

    /// Where the data ends on each member, if a size was given.
    pub(crate) fn member_size(&self) -> Option<u64> {
        self.component_size?
            .checked_add(self.data_offset.unwrap_or(0))
    }

    /// Fills the next slot.
    pub fn member(mut self, device: impl Device + 'static) -> Self {
        self.slots.push(Some(Arc::new(device)));
        self
    }

    /// Fills the next slots.
    pub fn members<D: Device + 'static>(self, devices: impl IntoIterator<Item = D>) -> Self {
        devices.into_iter().fold(self, Self::member)
    }

    /// Fills the next slot of a RAID1 with a member that reads avoid.
    pub fn write_mostly_member(mut self, device: impl Device + 'static) -> Self {
        self.write_mostly.push(self.slots.len());
        self.member(device)
    }

    /// Leaves the next slot empty.
    pub fn missing(mut self) -> Self {
        self.slots.push(None);
        self
    }

    /// Adds a hot spare.
    pub fn spare(mut self, device: impl Device + 'static) -> Self {
        self.spares.push(Arc::new(device));
        self
    }

    /// Adds hot spares.
    pub fn spares<D: Device + 'static>(self, devices: impl IntoIterator<Item = D>) -> Self {
        devices.into_iter().fold(self, Self::spare)
    }

    /// Gives a RAID4/5/6 a journal.
    pub fn journal(mut self, device: impl Device + 'static) -> Self {
        self.journal = Some(Arc::new(device));
        self
    }

    /// Chooses the write-intent bitmap. By default members of over 100 GiB get an internal one.
    pub fn bitmap(mut self, bitmap: Option<BitmapOptions>) -> Self {
        self.bitmap = Some(bitmap);
        self
    }

    /// Gives a RAID5 a partial parity log.
    pub fn ppl(mut self, ppl: bool) -> Self {
        self.ppl = ppl;
        self
    }

    /// The superblock version; 1.2 by default.
    pub fn metadata(mut self, metadata: Metadata) -> Self {
        self.metadata = Some(metadata);
        self
    }

    /// By default, [`Layout::default_for`] the level.
    pub fn layout(mut self, layout: Layout) -> Self {
        self.layout = Some(layout);
        self
    }

    /// The chunk size in bytes, 512 KiB by default; for linear, the unit to round members down to.
    pub fn chunk(mut self, bytes: u64) -> Self {
        self.chunk = Some(bytes);
        self
    }

    /// How much of each member to use. By default, all of the smallest.
    pub fn component_size(mut self, bytes: u64) -> Self {
        self.component_size = Some(bytes);
        self
    }

    /// Where the data starts on each member.
    pub fn data_offset(mut self, bytes: u64) -> Self {
        self.data_offset = Some(bytes);
        self
    }

    /// The array's name, of at most 32 bytes. mdadm writes `host:name`.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// The array's identity; random by default.
    pub fn uuid(mut self, uuid: Uuid) -> Self {
        self.uuid = Some(uuid);
        self
    }

    /// The md device number that 0.90 metadata records.
    pub fn preferred_minor(mut self, minor: u32) -> Self {
        self.preferred_minor = minor;
        self
    }

    /// Skips the first resync. That is right only if the members agree already, as zeroed ones do.
    pub fn assume_clean(mut self, clean: bool) -> Self {
        self.assume_clean = clean;
        self
    }

    /// Allows members that hold a superblock, a file system or a partition table.
    pub fn overwrite(mut self, overwrite: bool) -> Self {
        self.overwrite = overwrite;
        self
    }

    /// Starts the array read-only. One that is built then writes nothing at all.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.read_only = read_only;
        self
    }

    /// How the array runs.
    pub fn runtime(mut self, runtime: Runtime) -> Self {
        self.runtime = runtime;
        self
    }
}

impl fmt::Debug for Create {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Create")
            .field("level", &self.level)
            .field("slots", &self.slots.len())
            .finish_non_exhaustive()
    }
}
