//! Devices joining a running array: as new members, or as the members they were.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::history::own_changes;
use super::policy::{ppl_area, ppl_start};
use super::probe::Offered;
use super::{Array, Running};
use crate::device::{Access, Device};
use crate::format::{BadBlocks, Placement, Reshape, Role, Superblock, Uuid};
use crate::layout::Level;
use crate::members::{DeviceLock, Error, ErrorKind, Member, MemberId, PAGE, Record, Result};

/// How a device may join.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Joining {
    AsBefore,
    AsSpare,
    EitherWay,
}

/// Whether `sb` lays out its data as `record` does.
pub(super) fn has_shape_of(sb: &Superblock, record: &Record) -> bool {
    let target =
        |reshape: Option<Reshape>| reshape.map(|r| (r.new_layout, r.new_chunk, r.delta_disks));
    (sb.level, sb.chunk, sb.raid_disks) == (record.level, record.chunk, record.raid_disks)
        && (sb.level == Level::Raid0 || sb.layout == record.layout)
        && (!record.has_redundancy() || sb.component_size == record.component_size)
        && target(sb.reshape) == target(record.reshape)
}

/// Makes `sb`, a copy of a member's, that of the new member `number`, and lays that out.
pub(super) fn prepare(
    sb: &mut Superblock,
    number: usize,
    role: Role,
    size: u64,
    wish: &Placement,
) -> Result<()> {
    sb.number = number;
    sb.roles
        .resize(sb.roles.len().max(number + 1), sb.metadata.vacant_role());
    sb.roles[number] = role;
    sb.device_uuid = if sb.metadata.records_recovery() {
        Uuid::random()
    } else {
        Uuid::default()
    };
    (sb.recovery_offset, sb.recovery_by_bitmap, sb.replacement) = (None, false, false);
    (
        sb.corrected_reads,
        sb.journal_tail,
        sb.write_mostly,
        sb.fail_fast,
    ) = (0, 0, false, false);
    Ok(sb.place(size, wish)?)
}

impl Running {
    pub(super) fn free_number(&self) -> usize {
        let is_free = |number: &usize| {
            self.members
                .attached
                .iter()
                .all(|member| member.id.0 != *number)
        };
        // As mdadm does, keep clear of the numbers that the first members had.
        (self.members.slots.len()..)
            .find(is_free)
            .unwrap_or_default()
    }

    /// Checks that `device` can join at all, and locks it.
    pub(super) fn admit(&self, device: Arc<dyn Device>) -> Result<Offered> {
        self.check_changeable()?;
        let (level, offered) = (
            self.record().level,
            Offered::new(device, self.free_number()),
        );
        if !self.record().has_redundancy() && level != Level::Multipath {
            return Err(offered.error(
                ErrorKind::Unsupported.because(format!("cannot be added: {level} has no spares")),
            ));
        }
        self.lock_newcomer(offered.device)
    }

    pub(super) fn lock_newcomer(&self, device: Arc<dyn Device>) -> Result<Offered> {
        let (level, mut offered) = (
            self.record().level,
            Offered::new(device, self.free_number()),
        );
        match self
            .members
            .attached
            .iter()
            .find(|member| offered.is_same_as(member.device()))
        {
            Some(_) if level == Level::Multipath => {}
            Some(member) => {
                let reason = format!(
                    "is in the array already, as {}; remove it first",
                    member.name
                );
                return Err(offered.error(ErrorKind::InUse.because(reason)));
            }
            None => {
                offered.device_lock = Some(DeviceLock::take(
                    &offered.device,
                    &offered.name,
                    Access::Exclusive,
                )?)
            }
        }
        Ok(offered)
    }

    /// The superblock that `offered` would have as a new spare, or as the journal.
    pub(super) fn superblock_for(&self, offered: &Offered, is_journal: bool) -> Result<Superblock> {
        let (record, size) = (self.record(), offered.size()?);
        let Some(model) = self.members.active().next() else {
            return Err(ErrorKind::ArrayFailed.because("the array has no working member"));
        };
        let mut model = model.superblock.lock().clone();
        record.copy_into(&mut model);
        let number = self.free_number();
        if record.metadata.is_none() {
            let room = size.saturating_sub(model.data_offset);
            if room < record.component_size {
                let need = format!(
                    "has room for {room} bytes, and the array needs {}",
                    record.component_size
                );
                return Err(offered.error(ErrorKind::TooSmall.because(need)));
            }
            (model.number, model.data_size, model.recovery_offset) = (number, room, None);
            model.write_mostly = false;
            return Ok(model);
        }
        model.has_journal |= is_journal;
        let internal = self.members.internal_bitmap();
        let lay_out = |data_offset| {
            let wish = Placement {
                data_offset,
                component_size: Some(record.component_size).filter(|_| !is_journal),
                bitmap_bytes: internal.map_or(0, |bitmap| bitmap.header().image_bytes()),
                ppl: record.has_ppl,
            };
            let mut sb = model.clone();
            prepare(
                &mut sb,
                number,
                if is_journal {
                    Role::Journal
                } else {
                    Role::Spare
                },
                size,
                &wish,
            )?;
            sb.check_limits().map(|()| sb).map_err(Error::from)
        };
        let alike = lay_out(
            Some(model.new_data_offset.unwrap_or(model.data_offset)).filter(|_| !is_journal),
        );
        let sb = alike.ok().filter(|sb| offered.check_sectors(sb).is_ok());
        sb.map_or_else(|| lay_out(None), Ok)
            .map_err(|error| offered.error(error))
    }

    fn join(&mut self, device: Arc<dyn Device>, joining: Joining) -> Result<MemberId> {
        let (offered, record) = (self.admit(device)?, self.record());
        let is_path = record.level == Level::Multipath;
        // Without superblocks, only the user can know that a device has been a member.
        if !is_path
            && (joining == Joining::AsBefore
                || (joining == Joining::EitherWay && record.metadata.is_some()))
        {
            match self.former_place(&offered) {
                Ok((sb, slot)) => return self.rejoin(offered, sb, slot),
                Err(error) if joining == Joining::AsBefore => return Err(error),
                Err(_) => {}
            }
        }
        let sb = self.superblock_for(&offered, false)?;
        if is_path && record.metadata.is_some() {
            if offered
                .superblock(Superblock::parse, |sb| sb.uuid == record.uuid)?
                .uuid
                != record.uuid
            {
                return Err(offered.error(
                    ErrorKind::InvalidArgument.because("is not a path to this array's storage"),
                ));
            }
        } else if record.metadata.is_some() {
            offered.erase_superblocks()?;
        }
        if let Some(start) = sb.ppl.and(ppl_start(&sb)) {
            // Takes the space now, while the lack of it still refuses only this device.
            let written = offered.device.write_at(&[0; PAGE], start);
            written.map_err(|cause| Error::io(&offered.name, "write its log", cause))?;
        }
        let member = offered.into_member(sb, BadBlocks::default());
        self.attach(&member);
        let saved = self.members.save();
        if saved.as_ref().is_err_and(Error::is_lack_of_space) {
            self.detach(&member);
        }
        saved?;
        if member.is_faulty() {
            self.detach(&member);
            return Err(ErrorKind::Io.because("cannot be written").on(&member.name));
        }
        Ok(member.id)
    }

    /// The superblock and slot with which `offered` can come back without a full rebuild.
    fn former_place(&self, offered: &Offered) -> Result<(Superblock, usize)> {
        let (members, record) = (&self.members, self.record());
        let refuse = |reason: &str| {
            let advice = format!("cannot be re-added, as {reason}; add it as a spare instead");
            Err(offered.error(ErrorKind::InvalidArgument.because(advice)))
        };
        let is_vacant = |slot: usize| {
            members.slots[slot]
                .occupants()
                .all(|member| member.is_faulty())
        };
        if record.metadata.is_none() {
            return match (0..members.slots.len()).find(|&slot| is_vacant(slot)) {
                Some(slot) if members.bitmap.is_some() => {
                    Ok((self.superblock_for(offered, false)?, slot))
                }
                _ => refuse("that takes a bitmap and an empty slot"),
            };
        }
        let mut sb = offered.superblock(Superblock::parse, |sb| sb.uuid == record.uuid)?;
        let is_ours = sb.uuid == record.uuid && sb.created.as_secs() == record.created.as_secs();
        let slot = match sb.role() {
            Role::Slot(slot)
                if is_ours && has_shape_of(&sb, &record) && record.reshape.is_none() =>
            {
                slot
            }
            _ => return refuse("it was no active member of the array in its present shape"),
        };
        let knows = |member: &Arc<Member>| {
            let number = if sb.metadata.records_recovery() {
                Some(member.id.0)
            } else {
                members.slot_of(member)
            };
            matches!(
                number.and_then(|number| sb.roles.get(number)),
                Some(Role::Slot(_))
            )
        };
        let is_tracked = members
            .bitmap
            .as_ref()
            .is_some_and(|bitmap| sb.events >= bitmap.header().events_cleared);
        if !is_vacant(slot) {
            return refuse("its slot has been filled");
        } else if sb.recovery_offset.is_some() && !sb.recovery_by_bitmap {
            return refuse("its rebuild never finished");
        } else if sb.events > record.events || !members.active().any(knows) {
            return refuse("it has been running as an array of its own");
        } else if !is_tracked && !self.has_missed_nothing(&sb) {
            return refuse("no bitmap tells what it has missed");
        }
        if members.member(MemberId(sb.number)).is_ok() {
            sb.number = self.free_number();
        }
        sb.bitmap_offset = members
            .active()
            .next()
            .and_then(|member| member.superblock.lock().bitmap_offset);
        if let Some(bitmap) = members.internal_bitmap() {
            sb.make_way_for_bitmap(bitmap.header().image_bytes());
            let room = sb.bitmap_area().map_or(0, |(_, room)| room);
            if room < bitmap.header().image_bytes() {
                return refuse("it has too little room for the bitmap");
            }
        }
        sb.ppl = ppl_area(&sb).filter(|_| record.has_ppl);
        sb.check_limits().map_err(|error| offered.error(error))?;
        if offered.size()? < sb.device_size_needed() {
            return refuse("it has been truncated");
        }
        Ok((sb, slot))
    }

    fn has_missed_nothing(&self, sb: &Superblock) -> bool {
        let record = self.record();
        record.absence_unrecorded
            && (sb.events, sb.updated.as_secs()) == (record.events, record.updated.as_secs())
            && (
                sb.resync_offset,
                sb.recovery_offset,
                self.members.resync_offset(),
            ) == (None, None, None)
    }

    /// Where a former member may differ from the array beyond what the bitmap shows. `None` if
    /// there is no proof that it has no writes of its own elsewhere.
    fn changes_of(&self, offered: &Offered) -> Option<Vec<Range<u64>>> {
        let (record, device) = (self.record(), &*offered.device);
        if record.metadata.is_none() {
            return Some(Vec::new());
        }
        let stored = offered.superblock(Superblock::parse, |sb| sb.uuid == record.uuid);
        let mut sb = stored.ok()?;
        if self.departures.iter().any(|d| d.is_unchanged(device, &sb)) {
            return Some(Vec::new());
        }
        offered.make_way_for_bitmap(&mut sb);
        own_changes(&self.members, device, &sb)
    }

    fn rejoin(&mut self, offered: Offered, sb: Superblock, slot: usize) -> Result<MemberId> {
        let (bad_blocks, is_current) = (offered.bad_blocks(&sb)?, self.has_missed_nothing(&sb));
        let changes = self.changes_of(&offered).filter(|_| !is_current);
        if changes.is_none() && !is_current {
            let name = &offered.name;
            log::warn!("{name}: may have taken writes of its own, so it is rebuilt in full");
            // Or a crash could leave its superblock beside our bitmap, which would vouch for it.
            if self.members.internal_bitmap().is_some() {
                offered.erase_superblocks()?;
            }
        }
        let member = offered.into_member(sb, bad_blocks);
        member.rejoining.store(changes.is_some(), Relaxed);
        self.put_in_slot(&member, slot, (!is_current).then_some(0), |running| {
            running.attach(&member);
            if let (Some(bitmap), Some(changes)) = (&running.members.bitmap, changes) {
                changes.into_iter().for_each(|range| bitmap.set(range));
            }
        })?;
        Ok(member.id)
    }
}

impl Array {
    /// Adds `device`: as [`re_add`](Self::re_add) if that is possible, and else as a spare.
    pub fn add(&self, device: impl Device + 'static) -> Result<MemberId, Error> {
        self.join(Arc::new(device), Joining::EitherWay)
    }

    /// Adds `device` as a spare, overwriting whatever is on it. A rebuild starts if one is needed.
    pub fn add_spare(&self, device: impl Device + 'static) -> Result<MemberId, Error> {
        self.join(Arc::new(device), Joining::AsSpare)
    }

    /// Returns a former member to its slot, and copies to it only what the bitmap shows it has
    /// missed. Without proof that it has taken no writes of its own, everything is copied. If it
    /// cannot come back to its slot, it is not touched.
    pub fn re_add(&self, device: impl Device + 'static) -> Result<MemberId, Error> {
        self.join(Arc::new(device), Joining::AsBefore)
    }

    fn join(&self, device: Arc<dyn Device>, joining: Joining) -> Result<MemberId> {
        self.shared
            .change(|running, _| running.join(device, joining))
    }
}
