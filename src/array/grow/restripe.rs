//! Starting and finishing a reshape, with any change of level before and after it.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::{fs, io};

use super::level::{data_members, default_layout, layout_in, working_level};
use super::size::store_bitmap;
use super::{Backup, Grow};
use crate::array::running::{redundancy_of, resync_extent};
use crate::array::{Policy, Running, bitmap};
use crate::device::{Device, FileDevice};
use crate::engine::reshape::{Backups, Raid10Plan, ReshapePlan};
use crate::format::backup::HEADER_ROOM;
use crate::format::{Reshape, Superblock};
use crate::layout::{Geometry, Level};
use crate::members::{Bitmap, Error, ErrorKind, Members, PAGE, Record, Result, Slot};

/// Moving the data further than this would not make the steps larger.
const MAX_LEAD: u64 = 32 << 20;

/// The free room before and after a member's data.
fn room_around(sb: &Superblock, component_size: u64, bitmap_bytes: u64) -> (u64, u64) {
    if !sb.metadata.records_recovery() {
        return (0, 0);
    }
    let areas = [
        Some((0, PAGE as u64)),
        sb.bad_block_log.map(|log| (log.offset, log.size)),
        sb.bitmap_offset.map(|at| (at, bitmap_bytes)),
    ];
    let ends = areas
        .into_iter()
        .flatten()
        .map(|(at, size)| sb.super_offset.saturating_add_signed(at) + size);
    let floor = if sb.metadata.is_at_end() {
        0
    } else {
        ends.max().unwrap_or(0).next_multiple_of(PAGE as u64)
    };
    (
        sb.data_offset.saturating_sub(floor),
        sb.data_size - component_size,
    )
}

impl Grow<'_> {
    pub(super) fn restripe(&self, running: &mut Running, level: Level) -> Result<()> {
        let invalid = |reason: String| Err(ErrorKind::InvalidArgument.because(reason));
        if matches!(running.policy(), Policy::Journal | Policy::Ppl) {
            return invalid(format!(
                "an array with policy {} cannot be reshaped; set it to resync first",
                running.policy()
            ));
        }
        let present = running.record();
        let working = working_level(present.level, level);
        let mut record = running.record_as(working, self.chunk)?;
        let old_data = data_members(working, record.raid_disks);
        if (working, old_data) == (Level::Raid6, 1) {
            return invalid(
                "a raid6 is made from a raid5 of at least 3 members; grow it to that first".into(),
            );
        }
        let data = self
            .raid_disks
            .map_or(old_data, |count| data_members(level, count));
        if level == Level::Raid1
            && (data != 1
                || self.raid_disks.is_some_and(|count| count != 2)
                || self.chunk.is_some())
        {
            return invalid("an array becomes a raid1 of two members, with no chunk size".into());
        }
        if self.layout.is_some() && !matches!(level, Level::Raid5 | Level::Raid6) {
            return invalid(format!("{level} has no choice of layout"));
        }
        let layout = self
            .layout
            .unwrap_or(default_layout(present.level, present.layout, level));
        let chunk = self.chunk.unwrap_or(record.chunk);
        if level.parity_count() > 0 {
            Geometry::new(
                level,
                layout,
                self.raid_disks
                    .unwrap_or_else(|| data + level.parity_count()),
                chunk,
            )?;
        }
        let layout = if working == Level::Raid4 {
            record.layout
        } else {
            layout_in(working, level, layout)
        };
        let members = Geometry::new(
            working,
            layout,
            data.saturating_add(working.parity_count()),
            chunk,
        )?
        .members();
        if record.component_size % chunk != 0 {
            let size = record.component_size;
            return invalid(format!(
                "the member size, {size} bytes, is not a multiple of the new chunk; lower it first"
            ));
        }
        running.check_nothing_is_cut_off(record.component_size.saturating_mul(data as u64))?;
        if level == Level::Raid0 {
            running.check_can_be_raid0(data.min(old_data), record.component_size)?;
        }

        // Two members of a RAID5 hold the same bytes in every layout.
        let is_mirror = working == Level::Raid5 && (old_data, data) == (1, 1);
        if is_mirror || (data, layout, chunk) == (old_data, record.layout, record.chunk) {
            if present.level == level && !is_mirror {
                return invalid("the array has that shape already".into());
            }
            (record.layout, record.chunk) = (layout, chunk);
            running.check_storable(&record)?;
            running.reconfigure(|running| {
                adopt(&mut running.members, &record);
                Ok(())
            })?;
            return if level == working {
                Ok(())
            } else {
                running.become_level(level)
            };
        }
        if record.metadata.is_none() {
            return invalid(
                "an array without superblocks cannot be reshaped: a crash would lose its position"
                    .into(),
            );
        }
        let delta_disks = members as i32 - record.raid_disks as i32;
        let backwards = delta_disks < 0;
        record.reshape = Some(Reshape {
            position: 0,
            new_level: working,
            delta_disks,
            new_layout: layout,
            new_chunk: chunk,
            backwards,
        });
        record.raid_disks = members;
        self.start_reshape(running, record, level)
    }

    /// Starts the reshape that `record` describes, after which the array is to be a `level`.
    pub(super) fn start_reshape(
        &self,
        running: &mut Running,
        record: Record,
        level: Level,
    ) -> Result<()> {
        let present = running.record();
        running.check_storable(&record)?;
        running.reconfigure(|running| {
            let slots = running.members.slots.clone();
            self.begin(running, record, level).inspect_err(|_| {
                adopt(&mut running.members, &present);
                running.members.slots = slots;
                running
                    .members
                    .attached
                    .iter()
                    .for_each(|m| m.edit_superblock(|sb| sb.new_data_offset = None));
            })
        })
    }

    /// Sets the reshape up in memory, and its backup on disk.
    fn begin(&self, running: &mut Running, mut record: Record, level: Level) -> Result<()> {
        let members = &mut running.members;
        let (first_new, was_raid0) = (
            members.slots.len(),
            members.record.get_mut().level == Level::Raid0,
        );
        adopt(members, &record);
        let (old_members, kept) = (
            record.old_raid_disks(),
            record.raid_disks + level.parity_count() - record.level.parity_count(),
        );
        // What only the new shape has comes first: without it there would be less redundancy.
        let mut vacancies: Vec<usize> = (first_new..kept.min(record.raid_disks)).rev().collect();
        let spares: Vec<_> = members.spares().cloned().collect();
        let needed = vacancies.len().saturating_sub(usize::from(was_raid0));
        if spares.len() < needed && !self.force {
            return Err(ErrorKind::NotEnoughMembers.because(format!(
                "the new shape needs {needed} spares, and the array has {}; add more, or force it to run degraded",
                spares.len()
            )));
        }
        vacancies.truncate(spares.len());
        let unit = match (Raid10Plan::of(&record)?, record.reshape) {
            (None, Some(reshape)) => record.chunk.max(reshape.new_chunk),
            _ => least_lead(&record)?,
        };
        // Going backwards needs no backup, but fills no member: the spares are rebuilt onto later.
        let has_backup = self.backup.is_some() || spares.len() > vacancies.len();
        if !has_backup && has_room_only_backwards(members, &record, unit) {
            vacancies.clear();
        }
        for (&slot, spare) in vacancies.iter().zip(spares) {
            spare.set_recovered((slot < old_members).then_some(0));
            spare.rejoining.store(false, Relaxed);
            // In 0.90 only its own superblock can give it the slot, so that is written first.
            members.attached.sort_by_key(|other| other.id != spare.id);
            members.slots[slot].member = Some(spare);
        }
        if !redundancy_of(&record)?.survives(|slot| members.slots[slot].is_complete()) {
            let reason = format!(
                "the new shape would lack too many members: {}",
                members.describe_losses()
            );
            return Err(ErrorKind::NotEnoughMembers.because(reason));
        }

        let has_room = make_room(members, &mut record, unit);
        let plan = ReshapePlan::of(members, &record)?.map(|(plan, _)| plan);
        let start = match Raid10Plan::of(&record)? {
            Some(_) if !has_room => {
                return Err(ErrorKind::TooSmall.because(format!(
                    "a raid10 is reshaped by moving its data by {unit} bytes, and the members have \
                     no room for that"
                )));
            }
            Some(plan) => plan.start(),
            None => plan.map_or(0, |plan| plan.start()),
        };
        record.reshape.iter_mut().for_each(|r| r.position = start);
        adopt(members, &record);
        let mut file = None;
        if let Some(plan) = plan.filter(|plan| plan.backup_bytes() != 0) {
            file = self
                .backup
                .as_ref()
                .map(|backup| backup.open(members, plan.backup_bytes()))
                .transpose()?;
            Backups::available(members, &plan, file.as_ref())?.invalidate(members)?;
        } else if self.backup.is_some() {
            log::info!("the members have room to move their data, so the reshape needs no backup");
        }
        // A spare has no bitmap, or an old one.
        if fit_bitmap(members)? || (!vacancies.is_empty() && members.internal_bitmap().is_some()) {
            store_bitmap(members)?;
        }
        running.backup_path = match &self.backup {
            Some(Backup::NewFile(path)) if file.is_some() => std::path::absolute(path).ok(),
            _ => None,
        };
        running.backup_file = file;
        running.final_level = Some(level).filter(|&level| level != record.level);
        Ok(())
    }
}

impl Backup {
    fn open(&self, members: &Members, bytes: u64) -> Result<Arc<dyn Device>> {
        match self {
            Self::Device(device) => Ok(Arc::clone(device)),
            Self::NewFile(path) => match remove_backup(members, path)
                .and_then(|()| FileDevice::create(path, HEADER_ROOM + bytes))
            {
                Ok(file) => Ok(Arc::new(file)),
                Err(cause) => Err(Error::io(&path.display().to_string(), "create it", cause)),
            },
        }
    }
}

/// Removes the file at `path`, if it is a backup of this array. None may be needed any more.
fn remove_backup(members: &Members, path: &Path) -> io::Result<()> {
    let is_ours = |file: FileDevice| Backups::is_of_array(members, &file);
    if path.is_file() && FileDevice::open_read_only(path).is_ok_and(is_ours) {
        fs::remove_file(path)?;
    }
    Ok(())
}

/// Gives the members the shape of `shape`, and keeps the rest of the record.
pub(super) fn adopt(members: &mut Members, shape: &Record) {
    let record = members.record.get_mut();
    (record.level, record.layout, record.chunk) = (shape.level, shape.layout, shape.chunk);
    (record.raid_disks, record.component_size, record.reshape) =
        (shape.raid_disks, shape.component_size, shape.reshape);
    record.raid0_layout_recorded = shape.raid0_layout_recorded;
    members.slots.resize(shape.slot_count(), Slot::default());
}

/// Has the bitmap of a RAID10 cover its present size, and returns whether that has changed it.
fn fit_bitmap(members: &mut Members) -> Result<bool> {
    let record = members.record.get_mut().clone();
    let extent = resync_extent(&record)?;
    let is_unfit = |old: &&Bitmap| record.level == Level::Raid10 && old.header().extent != extent;
    let Some(old) = members.bitmap.as_ref().filter(is_unfit) else {
        return Ok(false);
    };
    members.bitmap = Some(bitmap::resized(members, old, extent)?);
    Ok(true)
}

/// How far the data offset must move for a RAID10's reshape, whichever way it may run.
pub(super) fn least_lead(record: &Record) -> Result<u64> {
    let mut turned = record.clone();
    if let Some(reshape) = &mut turned.reshape {
        reshape.backwards ^= reshape.delta_disks == 0;
    }
    let lead = |record| Ok(Raid10Plan::of(record)?.map_or(0, |plan| plan.least_lead()));
    lead(record).and_then(|one: u64| Ok(one.max(lead(&turned)?)))
}

/// The free room that every member has before its data, and after it.
pub(super) fn room_of_members(members: &Members, record: &Record) -> (u64, u64) {
    let rooms = members.active().map(|member| {
        let bitmap_bytes = bitmap_bytes(members);
        room_around(
            &member.superblock.lock(),
            record.component_size,
            bitmap_bytes,
        )
    });
    rooms.fold((u64::MAX, u64::MAX), |least, room| {
        (least.0.min(room.0), least.1.min(room.1))
    })
}

fn bitmap_bytes(members: &Members) -> u64 {
    let internal = members.internal_bitmap();
    internal.map_or(0, |bitmap| bitmap.header().image_bytes())
}

/// Whether a reshape that could run either way can move the data offset only up.
fn has_room_only_backwards(members: &Members, record: &Record, unit: u64) -> bool {
    let (before, after) = room_of_members(members, record);
    let keeps_members = record.reshape.is_some_and(|it| it.delta_disks == 0);
    keeps_members && before < unit && after >= unit
}

/// Moves the data offset out of the reshape's way by whole `unit`s if every member can, and picks
/// the direction. Returns whether they can.
fn make_room(members: &Members, record: &mut Record, unit: u64) -> bool {
    let (before, after) = room_of_members(members, record);
    let (size, bitmap_bytes) = (record.component_size, bitmap_bytes(members));
    let room_of = |sb: &Superblock| room_around(sb, size, bitmap_bytes);
    // Going backwards, a reshape cannot fill a member on the way.
    let turns = has_room_only_backwards(members, record, unit)
        && members.active().all(|member| member.is_complete());
    let Some(reshape) = &mut record.reshape else {
        return false;
    };
    reshape.backwards |= turns;
    let room = if reshape.backwards { after } else { before };
    if room < unit {
        return false;
    }
    // Half is left for the next reshape.
    let lead = ((room / 2).min(MAX_LEAD) / unit).max(1) * unit;
    for member in members.active().chain(members.spares()) {
        member.edit_superblock(|sb| {
            sb.new_data_offset = match (reshape.backwards, room_of(sb)) {
                (true, (_, after)) => (after >= lead).then(|| sb.data_offset + lead),
                (false, (before, _)) => (before >= lead).then(|| sb.data_offset - lead),
            };
        });
    }
    true
}

impl Running {
    /// Makes spares of the members that a backward reshape passes by. Were Linux to finish the
    /// reshape, it would take every member that has a slot for whole.
    pub(in crate::array) fn set_aside_unfilled_members(&mut self) {
        let record = self.record();
        if record.level == Level::Raid10 || !record.reshape.is_some_and(|it| it.backwards) {
            return;
        }
        let unfilled = self.members.active().filter(|member| !member.is_complete());
        for member in unfilled.cloned().collect::<Vec<_>>() {
            self.members.vacate(&member);
            self.members.require_save();
        }
    }

    pub(in crate::array) fn finish_reshape(&mut self) -> Result<()> {
        let saved = self.reconfigure(|Running { members, .. }| {
            let mut record = members.record.get_mut().clone();
            let raid10 = Raid10Plan::of(&record)?;
            if let Some(reshape) = record.reshape.take() {
                (record.layout, record.chunk) = (reshape.new_layout, reshape.new_chunk);
            }
            members
                .attached
                .iter()
                .for_each(|member| member.edit_superblock(Superblock::adopt_new_data_offset));
            adopt(members, &record);
            if let Some(plan) = raid10 {
                // The copies of the new space hold whatever was there.
                if plan.new.size() > plan.size() {
                    members.require_resync(plan.size()..plan.new.size());
                }
                fit_bitmap(members).inspect_err(|_| members.mark_broken())?;
                store_bitmap(members)?;
            }
            Ok(())
        });
        if self.engine.reshape_progress().is_some() {
            return saved;
        }
        self.backup_file = None;
        self.size_limit
            .take_if(|limit| *limit >= self.engine.size());
        let level = self.final_level.take();
        if let (Err(error), Some(level)) = (&saved, level) {
            log::warn!("the array has its new shape, but is not a {level} yet: {error}");
        }
        let backup = self.backup_path.take();
        saved?;
        if let Some(path) = backup
            && let Err(cause) = remove_backup(&self.members, &path)
        {
            log::warn!("cannot remove {}: {cause}", path.display());
        }
        // An error would hold up the rebuild that the array now needs.
        let is_safe = |&level: &Level| {
            self.check_can_become(level)
                .inspect_err(|error| log::warn!("{error}"))
                .is_ok()
        };
        level
            .filter(is_safe)
            .map_or(Ok(()), |level| self.become_level(level))
    }
}
