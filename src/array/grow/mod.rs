//! Changing an array's size, shape or level while it runs.

mod level;
mod linear;
mod pairs;
mod raid10;
mod restripe;
mod revert;
mod size;

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use super::{Array, Running};
use crate::device::Device;
use crate::layout::{Layout, Level};
use crate::members::{Error, ErrorKind, Result};
pub(super) use level::noted_level;

/// A change to a running array, from [`Array::grow`]. What is not set stays as it is.
///
/// | level | can change |
/// |---|---|
/// | 1 | member size, number of mirrors; with two, the level to 5 |
/// | 4, 5, 6 | member size, members, chunk, layout; the level to 0, 4, 5 or 6, and with two members to 1 |
/// | 0 | if its members are of one size: the level to 4, 5 or 6, or with 1.x metadata to 10; the chunk, and fewer members, by way of a RAID4 that lacks its parity |
/// | linear | nothing here; see [`Array::append`] |
/// | 10 | unless the layout is far: member size, and with 1.x metadata members, chunk and layout; if it is `n2` on pairs of members, the level to 0 |
/// | faulty | the layout, which injects or clears a fault |
///
/// ```
/// # use raidkit::{array::Array, device::MemoryDevice, layout::Level};
/// let disk = || MemoryDevice::new(16 << 20);
/// let create = Array::create(Level::Raid5).chunk(64 << 10).assume_clean(true);
/// let array = create.members([disk(), disk(), disk()]).spares([disk()]).start()?;
/// let before = array.size();
/// array.grow().raid_disks(4).start()?;
/// array.wait()?;
/// assert_eq!(array.size(), before / 2 * 3);
/// # Ok::<(), raidkit::array::Error>(())
/// ```
#[must_use]
pub struct Grow<'a> {
    array: &'a Array,
    level: Option<Level>,
    raid_disks: Option<usize>,
    chunk: Option<u64>,
    layout: Option<Layout>,
    /// The inner `None` asks for all there is.
    component_size: Option<Option<u64>>,
    backup: Option<Backup>,
    assume_clean: bool,
    force: bool,
}

enum Backup {
    NewFile(PathBuf),
    Device(Arc<dyn Device>),
}

impl Array {
    /// Plans a change of size, shape or level.
    pub fn grow(&self) -> Grow<'_> {
        Grow {
            array: self,
            level: None,
            raid_disks: None,
            chunk: None,
            layout: None,
            component_size: None,
            backup: None,
            assume_clean: false,
            force: false,
        }
    }

    /// Hides the end of the array, or with `None`, shows all of it again. A change that would cut
    /// data off is refused until this has hidden it. As in Linux, it lasts until the array stops.
    pub fn set_size(&self, bytes: Option<u64>) -> Result<(), Error> {
        self.shared.change(|running, _| {
            let most = running.engine.size();
            if let Some(bytes) = bytes.filter(|&bytes| bytes > most) {
                return Err(ErrorKind::InvalidArgument
                    .because(format!("the array holds {most} bytes, not {bytes}")));
            }
            running.size_limit = bytes;
            Ok(())
        })
    }
}

impl Grow<'_> {
    /// The new level. By default the array keeps its capacity, and its data where that can stay.
    pub fn level(mut self, level: Level) -> Self {
        self.level = Some(level);
        self
    }

    /// The new number of slots. Spares fill the new ones, and members left over become spares.
    pub fn raid_disks(mut self, count: usize) -> Self {
        self.raid_disks = Some(count);
        self
    }

    /// The new chunk size in bytes.
    pub fn chunk(mut self, bytes: u64) -> Self {
        self.chunk = Some(bytes);
        self
    }

    /// The new layout, of the new level.
    pub fn layout(mut self, layout: Layout) -> Self {
        self.layout = Some(layout);
        self
    }

    /// How much of each member to use. This cannot be combined with another change.
    pub fn component_size(mut self, bytes: u64) -> Self {
        self.component_size = Some(Some(bytes));
        self
    }

    /// Uses all of the smallest member, including what its device has grown by.
    pub fn max_component_size(mut self) -> Self {
        self.component_size = Some(None);
        self
    }

    /// Skips the resync of the space that larger members add.
    pub fn assume_clean(mut self, clean: bool) -> Self {
        self.assume_clean = clean;
        self
    }

    /// A file to create, not on the array, if the members have no room to move their data and the
    /// reshape must back it up. After a crash, [assembly](super::Assemble::backup_device) needs it.
    ///
    /// It is removed when the reshape ends, unless the array was stopped meanwhile. The backup of
    /// an earlier reshape of this array is replaced, and any other file is refused.
    pub fn backup_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.backup = Some(Backup::NewFile(path.into()));
        self
    }

    /// As [`backup_file`](Self::backup_file), on a device that is overwritten.
    pub fn backup_device(mut self, device: impl Device + 'static) -> Self {
        self.backup = Some(Backup::Device(Arc::new(device)));
        self
    }

    /// Reshapes although there are too few spares for the new slots.
    pub fn force(mut self, force: bool) -> Self {
        self.force = force;
        self
    }

    /// Makes the change, or if data has to move, starts the reshape: see [`Array::wait`].
    pub fn start(self) -> Result<(), Error> {
        self.array.shared.change(|running, control| {
            running.check_changeable()?;
            if let Some(action) = control
                .job
                .as_ref()
                .map(|job| job.action)
                .or(running.needed_sync())
            {
                return Err(ErrorKind::Busy
                    .because(format!("the array cannot grow before the {action} is done")));
            }
            self.apply(running).map_err(|error| {
                // Some superblocks may tell of the reshape already, so it cannot be called off.
                match error.is_lack_of_space() && running.engine.reshape_progress().is_some() {
                    true => error.and("the reshape has begun, and goes on once there is room"),
                    false => error,
                }
            })
        })
    }

    fn apply(&self, running: &mut Running) -> Result<()> {
        let invalid = |reason: &str| Err(ErrorKind::InvalidArgument.because(reason));
        let from = running.record().level;
        let to = self.level.unwrap_or(from);
        let moves_data = self.chunk.is_some() || self.layout.is_some();
        let is_convertible =
            |level: Level| level.parity_count() > 0 || matches!(level, Level::Raid0 | Level::Raid1);
        match (self.component_size, from, to) {
            (Some(_), ..) if from != to || moves_data || self.raid_disks.is_some() => {
                invalid("the member size cannot change together with anything else")
            }
            (Some(size), ..) => running.resize(size, self.assume_clean),
            _ if self.assume_clean => {
                invalid("only a change of member size can assume that the array is clean")
            }
            (_, Level::Faulty, Level::Faulty) => match (self.layout, self.chunk, self.raid_disks) {
                (Some(layout), None, None) => running.engine.inject(layout),
                _ => invalid("the faulty level can change only its layout"),
            },
            (_, Level::Raid1, Level::Raid1) => match self.raid_disks {
                Some(count) if !moves_data => running.set_mirror_count(count),
                _ => invalid(
                    "a raid1 can change only its member size, its number of mirrors or its level",
                ),
            },
            (_, Level::Raid10, Level::Raid10) => self.reshape_raid10(running),
            (_, Level::Raid0, Level::Raid10) => self.add_mirrors(running),
            (_, Level::Raid10, Level::Raid0) => self.drop_mirrors(running),
            _ if is_convertible(from) && is_convertible(to) => self.restripe(running, to),
            _ if from == to => {
                Err(ErrorKind::Unsupported.because(format!("a {from} cannot be reshaped")))
            }
            _ => Err(ErrorKind::Unsupported.because(format!("a {from} cannot become a {to}"))),
        }
    }
}

impl Running {
    /// Refuses a new size that is less than the user has agreed to.
    fn check_nothing_is_cut_off(&self, new_size: u64) -> Result<()> {
        if new_size < self.size() {
            return Err(ErrorKind::InvalidArgument.because(format!(
                "this would cut the array from {} to {new_size} bytes; once nothing on it lies \
                 beyond that, lower the array size to {} KiB, and try again",
                self.size(),
                new_size / 1024
            )));
        }
        Ok(())
    }
}

impl fmt::Debug for Grow<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Grow")
            .field("level", &self.level)
            .field("raid_disks", &self.raid_disks)
            .finish_non_exhaustive()
    }
}
