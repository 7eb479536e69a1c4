//! Making a new array, with superblocks or without.

use std::fmt;
use std::sync::Arc;

use super::bitmap::{self, BitmapOptions};
use super::members::prepare;
use super::policy::check_ppl;
use super::probe::Offered;
use super::running::{engine_for, geometry_of, redundancy_of, resync_extent};
use super::{Array, Running, Runtime};
use crate::device::{Access, Device};
use crate::format::{BadBlocks, Metadata, Placement, Role, SECTOR, Superblock, Uuid};
use crate::layout::{Layout, Level};
use crate::roster::{BitmapHome, Error, ErrorKind, Lease, Record, Result, Roster};
use crate::stripe::{check_journal, format_journal};

/// mdadm's defaults.
const DEFAULT_CHUNK: u64 = 512 << 10;
const MIRROR_ROUNDING: u64 = 64 << 10;
const AUTO_BITMAP_ABOVE: u64 = 100 << 30;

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

    /// Writes the superblocks, and starts the array. It can be used at once, during its resync.
    pub fn start(self) -> Result<Array, Error> {
        let env = self.runtime.environment();
        let mut model = self.model()?;
        (model.created, model.updated) = (env.clock.now(), env.clock.now());
        let devices = self.lock_devices()?;
        let superblocks = self.lay_out(&mut model, &devices)?;
        let mut record = Record::of(&model);
        record.metadata = record.metadata.filter(|_| self.has_superblocks);
        record.has_ppl = self.ppl;
        self.check_features(&record, &devices, &superblocks)?;

        let mut roster = Roster::new(env, record.clone(), redundancy_of(&record)?);
        let mut to_erase = Vec::new();
        for ((offered, role), sb) in devices.into_iter().zip(superblocks) {
            to_erase.push(Offered {
                device: Arc::clone(&offered.device),
                name: offered.name.clone(),
                lease: None,
            });
            let member = offered.into_member(sb, BadBlocks::default());
            match role {
                Role::Slot(slot) => roster.slots[slot].member = Some(Arc::clone(&member)),
                Role::Journal => roster.journal = Some(Arc::clone(&member)),
                _ => {}
            }
            roster.members.push(member);
        }
        if !roster
            .redundancy
            .survives(|slot| roster.slots[slot].is_complete())
        {
            let losses = roster.describe_losses();
            return Err(ErrorKind::NotEnoughMembers
                .because(format!("{} cannot start so: {losses}", self.level)));
        }
        roster.read_only = self.read_only && !self.has_superblocks;
        self.set_up_bitmap(&mut roster, &record)?;

        if self.has_superblocks {
            to_erase.iter().try_for_each(Offered::erase_superblocks)?;
        }
        self.write_metadata(&roster)?;
        let engine = engine_for(&roster, None)?;
        roster.save()?;
        if let Some(member) = roster.members.iter().find(|member| member.is_faulty()) {
            return Err(ErrorKind::Io.because("cannot be written").on(&member.name));
        }
        roster.read_only = self.read_only;
        self.runtime.launch(Running::new(roster, engine))
    }

    /// What all superblocks have in common, but for sizes.
    fn model(&self) -> Result<Superblock> {
        let level = self.level;
        let invalid = |reason: String| Err(ErrorKind::InvalidArgument.because(reason));
        let is_chunked = !matches!(
            level,
            Level::Linear | Level::Raid1 | Level::Multipath | Level::Faulty
        );
        let has_layouts = level.parity_count() > 0
            || matches!(level, Level::Raid0 | Level::Raid10 | Level::Faulty);
        let stored_only = self.metadata.is_some() || self.uuid.is_some() || !self.name.is_empty();
        if self.chunk.is_some() && !is_chunked && level != Level::Linear {
            return invalid(format!("{level} has no chunk size"));
        } else if self
            .layout
            .is_some_and(|layout| layout != Layout::default_for(level))
            && (!has_layouts || level == Level::Raid4)
        {
            return invalid(format!("{level} has no choice of layout"));
        } else if !self.write_mostly.is_empty() && level != Level::Raid1 {
            return invalid(format!("{level} has no write-mostly members"));
        } else if !self.has_superblocks && (stored_only || self.journal.is_some() || self.ppl) {
            return invalid(
                "an array without superblocks has no metadata version, UUID, name, journal or log"
                    .into(),
            );
        } else if level == Level::Faulty && self.slots.len() != 1 {
            return invalid(format!(
                "{level} takes one member, not {}",
                self.slots.len()
            ));
        }
        let layout = self.layout.unwrap_or(Layout::default_for(level));
        let chunk = self
            .chunk
            .unwrap_or(if is_chunked { DEFAULT_CHUNK } else { 0 });
        let mut sb = Superblock::new(
            self.metadata.unwrap_or_default(),
            level,
            layout,
            chunk,
            self.slots.len(),
        );
        sb.uuid = self.uuid.unwrap_or_else(Uuid::random);
        sb.name = self.name.clone().into_bytes();
        sb.preferred_minor = self.preferred_minor;
        sb.has_journal = self.journal.is_some();
        sb.check_limits()?;
        Ok(sb)
    }

    fn lock_devices(&self) -> Result<Vec<(Offered, Role)>> {
        let slots = self
            .slots
            .iter()
            .enumerate()
            .filter_map(|(slot, d)| Some((slot, d.as_ref()?, Role::Slot(slot))));
        let others = self.spares.iter().map(|spare| (spare, Role::Spare));
        let others = others.chain(self.journal.iter().map(|journal| (journal, Role::Journal)));
        let others = others
            .zip(self.slots.len()..)
            .map(|((device, role), number)| (number, device, role));
        let access = if self.read_only && !self.has_superblocks {
            Access::Shared
        } else {
            Access::Exclusive
        };
        let mut devices: Vec<(Offered, Role)> = Vec::new();
        for (number, device, role) in slots.chain(others) {
            let mut offered = Offered::new(Arc::clone(device), number);
            match devices
                .iter()
                .find(|(other, _)| offered.is_same_as(&other.device))
            {
                Some(_) if self.level == Level::Multipath => {}
                Some((other, _)) => {
                    let reason = format!("is the same device as {}", other.name);
                    return Err(offered.error(ErrorKind::InvalidArgument.because(reason)));
                }
                None => offered.lease = Some(Lease::take(device, &offered.name, access)?),
            }
            if self.has_superblocks
                && !self.overwrite
                && let Some(contents) = offered.contents()?
            {
                return Err(
                    offered.error(ErrorKind::WouldOverwrite.because(format!("holds {contents}")))
                );
            }
            devices.push((offered, role));
        }
        Ok(devices)
    }

    /// Settles `model`'s component size, and returns each device's superblock.
    fn lay_out(
        &self,
        model: &mut Superblock,
        devices: &[(Offered, Role)],
    ) -> Result<Vec<Superblock>> {
        let uses_all = matches!(self.level, Level::Linear | Level::Raid0);
        let unit = match model.chunk {
            0 if self.component_size.is_none() && self.has_superblocks && !uses_all => {
                if self.level == Level::Raid1 {
                    MIRROR_ROUNDING
                } else {
                    2 * SECTOR
                }
            }
            0 => {
                if model.metadata.records_recovery() {
                    SECTOR
                } else {
                    2 * SECTOR
                }
            }
            chunk => chunk,
        };
        let mut wish = Placement {
            data_offset: self.data_offset,
            component_size: self.component_size,
            bitmap_bytes: 0,
            ppl: self.ppl,
        };
        let mut superblocks = Vec::new();
        // The second round makes room for a bitmap that needs more than the default.
        for _ in 0..2 {
            let placed = devices.iter().enumerate().map(|(index, (offered, role))| {
                let number = if let Role::Slot(slot) = role {
                    *slot
                } else {
                    self.slots.len() + index - self.slots.iter().flatten().count()
                };
                self.place(model, offered, number, *role, &wish)
                    .map_err(|error| offered.error(error))
            });
            superblocks = placed.collect::<Result<Vec<_>>>()?;
            let rooms = superblocks
                .iter()
                .filter(|sb| sb.role() != Role::Journal)
                .map(|sb| sb.data_size);
            let size = self.component_size.unwrap_or(rooms.min().unwrap_or(0));
            let unit = match self.level {
                Level::Raid10 => unit * u64::from(model.layout.far_copies().max(1)),
                _ => unit,
            };
            model.component_size = if uses_all { 0 } else { size - size % unit };
            let Some(bitmap) = self
                .bitmap
                .iter()
                .flatten()
                .find(|bitmap| bitmap.is_internal())
            else {
                break;
            };
            let rooms = superblocks
                .iter()
                .map(|sb| sb.bitmap_area().map_or(0, |(_, room)| room));
            if bitmap
                .header(&Record::of(model), rooms.min().unwrap_or(0))
                .is_ok()
            {
                break;
            }
            wish.bitmap_bytes = bitmap.header(&Record::of(model), u64::MAX)?.image_bytes();
        }
        let is_uneven = superblocks
            .iter()
            .any(|sb| sb.data_size / unit != superblocks[0].data_size / unit);
        model.raid0_layout_recorded =
            self.level == Level::Raid0 && (is_uneven || self.layout.is_some());
        for (sb, (offered, _)) in superblocks.iter_mut().zip(devices) {
            Record::of(model).copy_into(sb);
            if let Some(size) = self.component_size.filter(|_| uses_all) {
                sb.data_size = size - size % SECTOR;
            }
            if sb.data_size
                < unit.max(if sb.role() == Role::Journal {
                    0
                } else {
                    model.component_size
                })
            {
                let reason = format!("has room for only {} bytes of data", sb.data_size);
                return Err(offered.error(ErrorKind::TooSmall.because(reason)));
            }
            if self.has_superblocks {
                sb.check_limits().map_err(|error| offered.error(error))?;
            }
        }
        Ok(superblocks)
    }

    fn place(
        &self,
        model: &Superblock,
        offered: &Offered,
        number: usize,
        role: Role,
        wish: &Placement,
    ) -> Result<Superblock> {
        let (mut sb, size) = (model.clone(), offered.size()?);
        if self.has_superblocks {
            let wish = if role == Role::Journal {
                Placement::default()
            } else {
                *wish
            };
            prepare(&mut sb, number, role, size, &wish)?;
        } else {
            let room = size
                .saturating_sub(self.data_offset.unwrap_or(0))
                .min(i64::MAX as u64 / self.slots.len() as u64);
            (sb.number, sb.data_offset, sb.data_size) =
                (number, self.data_offset.unwrap_or(0), room - room % SECTOR);
            if self
                .component_size
                .is_some_and(|needed| needed > sb.data_size)
            {
                return Err(
                    ErrorKind::TooSmall.because(format!("has room for only {room} bytes of data"))
                );
            }
        }
        sb.write_mostly = matches!(role, Role::Slot(slot) if self.write_mostly.contains(&slot));
        Ok(sb)
    }

    fn check_features(
        &self,
        record: &Record,
        devices: &[(Offered, Role)],
        superblocks: &[Superblock],
    ) -> Result<()> {
        let invalid = |reason: String| Err(ErrorKind::InvalidArgument.because(reason));
        let has_bitmap = matches!(self.bitmap, Some(Some(_)));
        if u8::from(has_bitmap) + u8::from(self.ppl) + u8::from(self.journal.is_some()) > 1 {
            return invalid(
                "a bitmap, a journal and a partial parity log exclude each other".into(),
            );
        }
        if !self.spares.is_empty() && !record.has_redundancy() && self.level != Level::Multipath {
            return invalid(format!("{} has no spares", self.level));
        }
        if record.has_redundancy() && resync_extent(record)? == 0 {
            return Err(ErrorKind::TooSmall.because("the members are too small to hold one stripe"));
        }
        if self.ppl {
            check_ppl(record)?;
        }
        if let (Some((offered, Role::Journal)), Some(sb)) = (devices.last(), superblocks.last()) {
            check_journal(geometry_of(record)?, sb.data_size)
                .map_err(|error| offered.error(error))?;
        }
        Ok(())
    }

    /// Also settles what the first resync covers.
    fn set_up_bitmap(&self, roster: &mut Roster, record: &Record) -> Result<()> {
        let may_resync = record.has_redundancy()
            && !self.assume_clean
            && (self.has_superblocks || self.level == Level::Raid1);
        let is_large = self.has_superblocks
            && record.has_redundancy()
            && record.component_size > AUTO_BITMAP_ABOVE;
        let automatic =
            (is_large && !self.ppl && self.journal.is_none()).then(BitmapOptions::internal);
        let options = self.bitmap.clone().unwrap_or(automatic);
        let existing = options
            .as_ref()
            .and_then(BitmapOptions::existing_device)
            .filter(|_| !self.has_superblocks);
        match existing
            .map(|device| bitmap::load(roster, record, BitmapHome::File(Arc::clone(device))))
        {
            Some(Ok((bitmap, _))) => {
                let changed = bitmap.changed();
                roster.bitmap = Some(bitmap);
                changed
                    .into_iter()
                    .filter(|_| !self.assume_clean)
                    .for_each(|range| roster.require_resync(range));
                return Ok(());
            }
            Some(Err(error)) if error.kind() != ErrorKind::Corrupt => return Err(error),
            _ => {}
        }
        roster.set_resync_offset(may_resync.then_some(0));
        options.map_or(Ok(()), |options| options.install(roster))
    }

    fn write_metadata(&self, roster: &Roster) -> Result<()> {
        if let Some(journal) = &roster.journal {
            format_journal(roster, journal)?;
        }
        roster
            .bitmap
            .iter()
            .filter(|_| !roster.read_only)
            .try_for_each(|bitmap| bitmap.store_all(roster))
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
