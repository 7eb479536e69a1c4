//! Checking the plan for a new array, and carrying it out.

use std::sync::Arc;

use super::Create;
use crate::array::policy::check_ppl;
use crate::array::probe::Offered;
use crate::array::running::{engine_for, geometry_of, redundancy_of, resync_extent};
use crate::array::{Array, BitmapOptions, Running, bitmap};
use crate::device::Access;
use crate::engine::stripe::{check_journal, format_journal};
use crate::format::{BadBlocks, Role, Superblock, Uuid};
use crate::layout::{Layout, Level};
use crate::members::{BitmapHome, DeviceLock, Error, ErrorKind, Members, Record, Result};

/// mdadm's defaults.
const DEFAULT_CHUNK: u64 = 512 << 10;
const AUTO_BITMAP_ABOVE: u64 = 100 << 30;

impl Create {
    /// Writes the superblocks, and starts the array. It can be used at once, during its resync.
    ///
    /// Until that [has ended](Array::wait), the array counts as dirty: to assemble it with a
    /// member missing takes force.
    pub fn start(self) -> Result<Array, Error> {
        self.runtime.check_names()?;
        let env = self.runtime.environment();
        let mut model = self.model()?;
        (model.created, model.updated) = (env.clock.now(), env.clock.now());
        let devices = self.lock_devices()?;
        let superblocks = self.lay_out(&mut model, &devices)?;
        let mut record = Record::of(&model);
        record.metadata = record.metadata.filter(|_| self.has_superblocks);
        record.has_ppl = self.ppl;
        self.check_features(&record, &devices, &superblocks)?;

        let mut members = Members::new(env, record.clone(), redundancy_of(&record)?);
        let mut to_erase = Vec::new();
        for ((offered, role), sb) in devices.into_iter().zip(superblocks) {
            to_erase.push(Offered {
                device: Arc::clone(&offered.device),
                name: offered.name.clone(),
                device_lock: None,
            });
            let member = offered.into_member(sb, BadBlocks::default());
            match role {
                Role::Slot(slot) => members.slots[slot].member = Some(Arc::clone(&member)),
                Role::Journal => members.journal = Some(Arc::clone(&member)),
                _ => {}
            }
            members.attached.push(member);
        }
        if !members
            .redundancy
            .survives(|slot| members.slots[slot].is_complete())
        {
            let losses = members.describe_losses();
            return Err(ErrorKind::NotEnoughMembers
                .because(format!("{} cannot start so: {losses}", self.level)));
        }
        members.read_only = self.read_only && !self.has_superblocks;
        self.set_up_bitmap(&mut members, &record)?;

        if self.has_superblocks {
            to_erase.iter().try_for_each(Offered::erase_superblocks)?;
        }
        self.write_metadata(&members)?;
        let engine = engine_for(&members, None)?;
        members.save()?;
        if let Some(member) = members.attached.iter().find(|member| member.is_faulty()) {
            return Err(ErrorKind::Io.because("cannot be written").on(&member.name));
        }
        members.read_only = self.read_only;
        let launched = self.runtime.launch(Running::new(members, engine));
        launched.map_err(|error| match self.has_superblocks {
            true => error.and("the array has been created, but not started"),
            false => error,
        })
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
                None => {
                    offered.device_lock = Some(DeviceLock::take(device, &offered.name, access)?)
                }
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
    fn set_up_bitmap(&self, members: &mut Members, record: &Record) -> Result<()> {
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
            .map(|device| bitmap::load(members, record, BitmapHome::File(Arc::clone(device))))
        {
            Some(Ok((bitmap, _))) => {
                let changed = bitmap.changed();
                members.bitmap = Some(bitmap);
                changed
                    .into_iter()
                    .filter(|_| !self.assume_clean)
                    .for_each(|range| members.require_resync(range));
                return Ok(());
            }
            Some(Err(error)) if error.kind() != ErrorKind::Corrupt => return Err(error),
            _ => {}
        }
        members.set_resync_offset(may_resync.then_some(0));
        options.map_or(Ok(()), |options| options.install(members))
    }

    fn write_metadata(&self, members: &Members) -> Result<()> {
        if let Some(journal) = &members.journal {
            format_journal(members, journal)?;
        }
        if members.read_only {
            Ok(())
        } else {
            members.store_bitmap()
        }
    }
}
