//! Members joining, leaving and changing places.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::policy::ppl_area;
use super::probe::Offered;
use super::{Array, Running};
use crate::device::{Access, Device};
use crate::format::{BadBlocks, Placement, Reshape, Role, Superblock, Uuid};
use crate::layout::Level;
use crate::roster::{
    BitmapHome, Error, ErrorKind, Event, Lease, Member, MemberId, Record, Result, SyncAction,
};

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
    fn free_number(&self) -> usize {
        let is_free = |number: &usize| {
            self.roster
                .members
                .iter()
                .all(|member| member.id.0 != *number)
        };
        // As mdadm does, keep clear of the numbers that the first members had.
        (self.roster.slots.len()..)
            .find(is_free)
            .unwrap_or_default()
    }

    /// Checks that `device` can join at all, and locks it.
    pub(super) fn admit(&self, device: Arc<dyn Device>) -> Result<Offered> {
        self.check_changeable()?;
        let (level, mut offered) = (
            self.record().level,
            Offered::new(device, self.free_number()),
        );
        if !self.record().has_redundancy() && level != Level::Multipath {
            return Err(offered.error(
                ErrorKind::Unsupported.because(format!("cannot be added: {level} has no spares")),
            ));
        }
        match self
            .roster
            .members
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
                offered.lease = Some(Lease::take(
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
        let Some(model) = self.roster.active().next() else {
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
        let internal = self
            .roster
            .bitmap
            .as_ref()
            .filter(|bitmap| matches!(bitmap.home, BitmapHome::Members));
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
        alike
            .or_else(|_| lay_out(None))
            .map_err(|error| offered.error(error))
    }

    pub(super) fn attach(&mut self, member: &Arc<Member>) {
        self.roster.members.push(Arc::clone(member));
        self.rejected
            .retain(|rejection| rejection.member != member.name);
        self.roster.emit(Event::MemberAdded {
            member: member.name.clone(),
        });
    }

    pub(super) fn detach(&mut self, member: &Member) {
        let roster = &mut self.roster;
        roster.vacate(member);
        if roster.is_journal(member) {
            roster.journal = None;
        }
        roster.members.retain(|other| other.id != member.id);
        // The last path to a device inherits the lock on it.
        let lease = member.lease.lock().take();
        let identity = member.device().identity();
        let mut paths = roster
            .members
            .iter()
            .filter(|m| identity.is_some() && m.device().identity() == identity);
        if let Some(path) = paths.find(|path| path.lease.lock().is_none()) {
            *path.lease.lock() = lease;
        }
        roster.emit(Event::MemberRemoved {
            member: member.name.clone(),
        });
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
        let member = offered.into_member(sb, BadBlocks::default());
        self.attach(&member);
        self.roster.save()?;
        if member.is_faulty() {
            self.detach(&member);
            return Err(ErrorKind::Io.because("cannot be written").on(&member.name));
        }
        Ok(member.id)
    }

    /// The superblock and slot with which `offered` can come back without a full rebuild.
    fn former_place(&self, offered: &Offered) -> Result<(Superblock, usize)> {
        let (roster, record) = (&self.roster, self.record());
        let refuse = |reason: &str| {
            let advice = format!("cannot be re-added, as {reason}; add it as a spare instead");
            Err(offered.error(ErrorKind::InvalidArgument.because(advice)))
        };
        let is_vacant = |slot: usize| {
            roster.slots[slot]
                .occupants()
                .all(|member| member.is_faulty())
        };
        if record.metadata.is_none() {
            return match (0..roster.slots.len()).find(|&slot| is_vacant(slot)) {
                Some(slot) if roster.bitmap.is_some() => {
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
                roster.slot_of(member)
            };
            matches!(
                number.and_then(|number| sb.roles.get(number)),
                Some(Role::Slot(_))
            )
        };
        let is_tracked = roster
            .bitmap
            .as_ref()
            .is_some_and(|bitmap| sb.events >= bitmap.header().events_cleared);
        if !is_vacant(slot) {
            return refuse("its slot has been filled");
        } else if sb.recovery_offset.is_some() && !sb.recovery_by_bitmap {
            return refuse("its rebuild never finished");
        } else if sb.events > record.events || !roster.active().any(knows) {
            return refuse("it has been running as an array of its own");
        } else if !is_tracked && !self.has_missed_nothing(&sb) {
            return refuse("no bitmap tells what it has missed");
        }
        if roster.member(MemberId(sb.number)).is_ok() {
            sb.number = self.free_number();
        }
        sb.bitmap_offset = roster
            .active()
            .next()
            .and_then(|member| member.superblock.lock().bitmap_offset);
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
            && sb.events == record.events
            && (
                sb.resync_offset,
                sb.recovery_offset,
                self.roster.resync_offset(),
            ) == (None, None, None)
    }

    fn rejoin(&mut self, offered: Offered, sb: Superblock, slot: usize) -> Result<MemberId> {
        let (bad_blocks, is_current) = (offered.bad_blocks(&sb)?, self.has_missed_nothing(&sb));
        let member = offered.into_member(sb, bad_blocks);
        member.rejoining.store(!is_current, Relaxed);
        self.seat(&member, slot, (!is_current).then_some(0), |running| {
            running.attach(&member)
        })?;
        Ok(member.id)
    }

    /// A spare, and a slot that needs it.
    pub(super) fn next_vacancy(&self) -> Option<(Arc<Member>, usize)> {
        let spare = self
            .roster
            .spares()
            .next()
            .filter(|_| self.engine.reshape_progress().is_none())?;
        let slots = || {
            self.roster
                .slots
                .iter()
                .map(|slot| slot.occupants().filter(|m| !m.is_faulty()))
        };
        let empty = slots().position(|mut working| working.next().is_none());
        let worn = || {
            slots().position(|mut working| {
                working
                    .next()
                    .is_some_and(|m| m.is_complete() && m.wants_replacement.load(Relaxed))
                    && working.next().is_none()
            })
        };
        Some((Arc::clone(spare), empty.or_else(worn)?))
    }

    /// Starts rebuilding `slot` onto `spare`.
    pub(super) fn activate(&mut self, spare: &Arc<Member>, slot: usize) -> Result<()> {
        spare.rejoining.store(false, Relaxed);
        let is_path = self.record().level == Level::Multipath;
        self.seat(spare, slot, (!is_path).then_some(0), |_| ())
    }

    fn seat(
        &mut self,
        member: &Arc<Member>,
        slot: usize,
        recovered: Option<u64>,
        first: impl FnOnce(&mut Self),
    ) -> Result<()> {
        self.amend(|running| {
            first(running);
            let roster = &mut running.roster;
            let failed: Vec<_> = roster.slots[slot]
                .occupants()
                .filter(|m| m.is_faulty())
                .cloned()
                .collect();
            failed.iter().for_each(|failed| roster.vacate(failed));
            member.set_recovered(recovered);
            let place = &mut roster.slots[slot];
            *if place.member.is_none() {
                &mut place.member
            } else {
                &mut place.replacement
            } = Some(Arc::clone(member));
            let internal = roster
                .bitmap
                .as_ref()
                .filter(|bitmap| matches!(bitmap.home, BitmapHome::Members));
            internal.map_or(Ok(()), |bitmap| bitmap.store_all(roster))
        })
    }

    /// Makes full members of those whose rebuild has reached the end.
    pub(super) fn finish_rebuilds(&mut self) -> Result<()> {
        let (roster, end) = (
            &mut self.roster,
            self.engine.sync_extent(SyncAction::Recover),
        );
        let done: Vec<_> = roster
            .active()
            .filter(|member| member.recovered() >= Some(end))
            .cloned()
            .collect();
        // First they say themselves that they are whole, in case they miss the save that follows.
        let component_size = roster.record.get_mut().component_size;
        done.iter()
            .for_each(|member| member.set_recovered(Some(component_size)));
        roster.save()?;
        for member in done.iter().filter(|member| !member.is_faulty()) {
            member.set_recovered(None);
            member.rejoining.store(false, Relaxed);
            let occupants = roster
                .slot_of(member)
                .into_iter()
                .flat_map(|slot| roster.slots[slot].occupants());
            let replaced = occupants
                .into_iter()
                .find(|other| other.id != member.id)
                .cloned();
            if let Some(replaced) = replaced {
                roster.fail(
                    &replaced,
                    &format!("it has been replaced by {}", member.name),
                )?;
                roster.vacate(&replaced);
            }
            roster.emit(Event::SpareActive {
                member: member.name.clone(),
            });
        }
        roster.save()
    }

    pub(super) fn check_is_spare(&self, member: &Member) -> Result<()> {
        if self.roster.spares().all(|spare| spare.id != member.id) {
            return Err(ErrorKind::InvalidArgument
                .because("is not a spare")
                .on(&member.name));
        }
        Ok(())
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
    /// missed. If it cannot come back that way, it is not touched.
    pub fn re_add(&self, device: impl Device + 'static) -> Result<MemberId, Error> {
        self.join(Arc::new(device), Joining::AsBefore)
    }

    fn join(&self, device: Arc<dyn Device>, joining: Joining) -> Result<MemberId> {
        self.shared
            .change(|running, _| running.join(device, joining))
    }

    /// Stops using a member. A spare takes over if there is one.
    ///
    /// # Errors
    ///
    /// [`Busy`](ErrorKind::Busy) if the array would lose data without it.
    pub fn fail(&self, member: MemberId) -> Result<(), Error> {
        const REASON: &str = "it was marked faulty";
        // Beside I/O, because the member may be what that I/O is waiting for.
        let is_journal = self.shared.beside_io(|Running { roster, .. }| {
            let member = roster.member(member)?;
            if roster.is_journal(member) {
                return Ok(true);
            }
            roster.fail(member, REASON)?;
            roster.settle().map(|()| false)
        })?;
        self.shared.change(|running, _| {
            if is_journal {
                running.retire_journal(REASON)
            } else {
                Ok(())
            }
        })
    }

    /// Releases a faulty member or a spare, and returns its device.
    pub fn remove(&self, member: MemberId) -> Result<Arc<dyn Device>, Error> {
        self.shared.change(|running, _| {
            let member = Arc::clone(running.roster.member(member)?);
            if !member.is_faulty() && running.check_is_spare(&member).is_err() {
                return Err(ErrorKind::Busy
                    .because("is in use; fail it first")
                    .on(&member.name));
            }
            running.detach(&member);
            if !running.roster.is_broken() {
                running.roster.save()?;
            }
            Ok(Arc::clone(member.device()))
        })
    }

    /// Copies a working member to a spare, and only then fails it, so no redundancy is lost on
    /// the way. Without `with`, the next spare to be available is used.
    pub fn replace(&self, member: MemberId, with: Option<MemberId>) -> Result<(), Error> {
        self.shared.change(|running, _| {
            running.check_changeable()?;
            let (roster, member) = (&running.roster, Arc::clone(running.roster.member(member)?));
            let refuse = |kind: ErrorKind, reason: &str| {
                Err(kind
                    .because(format!("cannot be replaced: {reason}"))
                    .on(&member.name))
            };
            let slot = match roster.slot_of(&member) {
                _ if !running.record().has_redundancy() => {
                    return refuse(ErrorKind::Unsupported, "the level has no redundancy");
                }
                Some(slot) if member.is_complete() => slot,
                _ => return refuse(ErrorKind::InvalidArgument, "it is not an active member"),
            };
            let spare = with
                .map(|spare| roster.member(spare).cloned())
                .transpose()?;
            if let Some(spare) = &spare {
                running.check_is_spare(spare)?;
                let is_taken = roster.slots[slot]
                    .replacement
                    .as_ref()
                    .is_some_and(|other| !other.is_faulty());
                if is_taken || running.engine.reshape_progress().is_some() {
                    return refuse(
                        ErrorKind::Busy,
                        "it has a replacement already, or a reshape is under way",
                    );
                }
            }
            member.wants_replacement.store(true, Relaxed);
            spare.map_or(Ok(()), |spare| running.activate(&spare, slot))
        })
    }

    /// Has a RAID1 read from `member` only when no other member can serve.
    pub fn set_write_mostly(&self, member: MemberId, write_mostly: bool) -> Result<(), Error> {
        self.shared.change(|running, _| {
            running.check_changeable()?;
            let (roster, member) = (&running.roster, running.roster.member(member)?);
            if write_mostly && running.record().level != Level::Raid1 {
                let reason = "cannot be write-mostly: only raid1 chooses between members that way";
                return Err(ErrorKind::InvalidArgument.because(reason).on(&member.name));
            }
            running.engine.drain(roster)?;
            member.write_mostly.store(write_mostly, Relaxed);
            roster.save()
        })
    }

    /// The member that fills `slot`, working or not.
    pub fn member_in_slot(&self, slot: usize) -> Option<MemberId> {
        let id = |running: &Running| Some(running.roster.slots.get(slot)?.member.as_ref()?.id);
        self.shared
            .beside_io(|running| Ok(id(running)))
            .ok()
            .flatten()
    }

    /// The member with this [name](Device::name).
    pub fn member_named(&self, name: &str) -> Option<MemberId> {
        self.find_member(|member| member.name == name)
    }

    /// The member that is the same file, block device or memory as `device`, by whatever name.
    pub fn member_on(&self, device: &dyn Device) -> Option<MemberId> {
        let identity = device.identity()?;
        self.find_member(|member| member.device().identity() == Some(identity))
    }

    fn find_member(&self, is_wanted: impl Fn(&Member) -> bool) -> Option<MemberId> {
        let id = |running: &Running| {
            running
                .roster
                .members
                .iter()
                .find(|m| is_wanted(m))
                .map(|m| m.id)
        };
        self.shared
            .beside_io(|running| Ok(id(running)))
            .ok()
            .flatten()
    }
}
