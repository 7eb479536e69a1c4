//! Members changing places, failing and leaving.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::departure::Departure;
use super::{Array, RejectionKind, Running};
use crate::device::Device;
use crate::layout::Level;
use crate::members::{
    Error, ErrorKind, Event, Member, MemberId, Members, Result, Slot, SyncAction,
};

/// Settles a slot whose replacement is whole, without giving up a good copy of any range. Returns
/// whether `new` has taken the place of `old`.
fn take_over(members: &mut Members, new: &Member, old: &Member) -> bool {
    if members.fail_in_favour_of(new, old, &format!("it has been replaced by {}", new.name)) {
        members.vacate(old);
        // In 0.90 its successor takes its number, so only its event count can disown it.
        members.record.get_mut().absence_unrecorded = true;
        return true;
    }
    let reason = format!("it has bad blocks where {} has none", old.name);
    if !members.fail_in_favour_of(old, new, &reason) {
        let (old, new) = (&old.name, &new.name);
        log::warn!("{old} and {new} both stay: each has bad blocks where the other has none");
    }
    false
}

impl Running {
    pub(super) fn attach(&mut self, member: &Arc<Member>) {
        self.members.attached.push(Arc::clone(member));
        self.rejected
            .retain(|rejection| rejection.name != member.name);
        self.members.emit(Event::MemberAdded {
            member: member.name.clone(),
        });
    }

    pub(super) fn detach(&mut self, member: &Member) {
        Departure::note(&mut self.departures, member);
        let members = &mut self.members;
        members.vacate(member);
        if members.is_journal(member) {
            members.journal = None;
        }
        members.attached.retain(|other| other.id != member.id);
        // The last path to a device inherits the lock on it.
        let device_lock = member.device_lock.lock().take();
        let identity = member.device().identity();
        let mut paths = members
            .attached
            .iter()
            .filter(|m| identity.is_some() && m.device().identity() == identity);
        if let Some(path) = paths.find(|path| path.device_lock.lock().is_none()) {
            *path.device_lock.lock() = device_lock;
        }
        members.emit(Event::MemberRemoved {
            member: member.name.clone(),
        });
    }

    /// A spare that was away while the bitmap was made may have no room for it.
    pub(super) fn release_unfit_spares(&mut self) {
        let Some(bitmap) = &self.members.bitmap else {
            return;
        };
        let problem = |spare: &Arc<Member>| Some((spare.id, bitmap.check_room_on(spare).err()?));
        for (id, error) in self
            .members
            .spares()
            .filter_map(problem)
            .collect::<Vec<_>>()
        {
            self.members.attached.retain(|member| member.id != id);
            let name = error.member().unwrap_or_default();
            self.rejected
                .push(RejectionKind::Unusable.of(name, error.message()));
        }
    }

    /// A spare, and a slot that needs it.
    pub(super) fn next_vacancy(&self) -> Option<(Arc<Member>, usize)> {
        let spare = self
            .members
            .spares()
            .next()
            .filter(|_| self.engine.reshape_progress().is_none())?;
        let slots = || {
            self.members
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
        self.put_in_slot(spare, slot, (!is_path).then_some(0), |_| ())
    }

    pub(super) fn put_in_slot(
        &mut self,
        member: &Arc<Member>,
        slot: usize,
        recovered: Option<u64>,
        first: impl FnOnce(&mut Self),
    ) -> Result<()> {
        self.amend(|running| {
            first(running);
            let members = &mut running.members;
            let failed: Vec<_> = members.slots[slot]
                .occupants()
                .filter(|m| m.is_faulty())
                .cloned()
                .collect();
            failed.iter().for_each(|failed| members.vacate(failed));
            member.set_recovered(recovered);
            let place = &mut members.slots[slot];
            *if place.member.is_none() {
                &mut place.member
            } else {
                &mut place.replacement
            } = Some(Arc::clone(member));
            let internal = members.internal_bitmap();
            internal.map_or(Ok(()), |bitmap| bitmap.store_all(members))
        })
    }

    /// Makes full members of those whose rebuild has reached the end.
    pub(super) fn finish_rebuilds(&mut self) -> Result<()> {
        let (members, end) = (
            &mut self.members,
            self.engine.sync_extent(SyncAction::Recover),
        );
        members.write_backlog()?;
        let done: Vec<_> = members
            .active()
            .filter(|member| member.recovered() >= Some(end))
            .cloned()
            .collect();
        // First they say themselves that they are whole, in case they miss the save that follows.
        let component_size = members.record.get_mut().component_size;
        done.iter()
            .for_each(|member| member.set_recovered(Some(component_size)));
        members.save()?;
        for member in done.iter().filter(|member| !member.is_faulty()) {
            member.set_recovered(None);
            member.rejoining.store(false, Relaxed);
            let slot = members.slot_of(member).map(|slot| &members.slots[slot]);
            let mut occupants = slot.into_iter().flat_map(Slot::occupants);
            let replaced = occupants.find(|other| other.id != member.id).cloned();
            drop(occupants);
            if let Some(replaced) = replaced
                && !take_over(members, member, &replaced)
            {
                continue;
            }
            // Where superblocks are written one by one, it is the last to say that it is whole.
            members.attached.sort_by_key(|other| other.id == member.id);
            members.emit(Event::SpareActive {
                member: member.name.clone(),
            });
        }
        members.save()
    }

    pub(super) fn check_is_spare(&self, member: &Member) -> Result<()> {
        if self.members.spares().all(|spare| spare.id != member.id) {
            return Err(ErrorKind::InvalidArgument
                .because("is not a spare")
                .on(&member.name));
        }
        Ok(())
    }
}

impl Array {
    /// Stops using a member. A spare takes over if there is one, once the I/O that is under way
    /// has ended.
    ///
    /// # Errors
    ///
    /// [`Busy`](ErrorKind::Busy) if the array would lose any data without it, be that only a
    /// block that is bad on another member.
    pub fn fail(&self, member: MemberId) -> Result<(), Error> {
        const REASON: &str = "it was marked faulty";
        // Beside I/O, because the member may be what that I/O is waiting for.
        let is_journal = self.shared.beside_io(|Running { members, .. }| {
            let member = members.member(member)?;
            if members.is_journal(member) {
                return Ok(true);
            }
            members.fail(member, REASON)?;
            members.settle().map(|()| false)
        })?;
        if is_journal {
            return self
                .shared
                .change(|running, _| running.retire_journal(REASON));
        }
        // Only to put a spare to work does this wait for the I/O.
        let mut control = self.shared.control.lock();
        control.stalled = None;
        let needs_tending = self.shared.beside_io(|running| {
            control.reschedule(running);
            Ok(control.needs_tending(running))
        })?;
        drop(control);
        self.shared.changed.notify_all();
        self.shared.env.alarm.ring();
        if needs_tending {
            self.shared.change(|_, _| Ok(()))
        } else {
            Ok(())
        }
    }

    /// Releases a faulty member or a spare, and returns its device.
    pub fn remove(&self, member: MemberId) -> Result<Arc<dyn Device>, Error> {
        self.shared.change(|running, _| {
            let member = Arc::clone(running.members.member(member)?);
            if !member.is_faulty() && running.check_is_spare(&member).is_err() {
                return Err(ErrorKind::Busy
                    .because("is in use; fail it first")
                    .on(&member.name));
            }
            running.detach(&member);
            if !running.members.is_broken() {
                running.members.save()?;
            }
            Ok(Arc::clone(member.device()))
        })
    }

    /// Copies a working member to a spare, and only then fails it, so no redundancy is lost on
    /// the way. Without `with`, the next spare to be available is used.
    ///
    /// If the spare gets bad blocks where the member has none, the spare is failed instead. If
    /// each has blocks that the other lacks, both stay.
    pub fn replace(&self, member: MemberId, with: Option<MemberId>) -> Result<(), Error> {
        self.shared.change(|running, _| {
            running.check_changeable()?;
            let (members, member) = (
                &running.members,
                Arc::clone(running.members.member(member)?),
            );
            let refuse = |kind: ErrorKind, reason: &str| {
                Err(kind
                    .because(format!("cannot be replaced: {reason}"))
                    .on(&member.name))
            };
            let slot = match members.slot_of(&member) {
                _ if !running.record().has_redundancy() => {
                    return refuse(ErrorKind::Unsupported, "the level has no redundancy");
                }
                Some(slot) if member.is_complete() => slot,
                _ => return refuse(ErrorKind::InvalidArgument, "it is not an active member"),
            };
            let spare = with
                .map(|spare| members.member(spare).cloned())
                .transpose()?;
            if let Some(spare) = &spare {
                running.check_is_spare(spare)?;
                let is_taken = members.slots[slot]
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
            let (members, member) = (&running.members, running.members.member(member)?);
            if write_mostly && running.record().level != Level::Raid1 {
                let reason = "cannot be write-mostly: only raid1 chooses between members that way";
                return Err(ErrorKind::InvalidArgument.because(reason).on(&member.name));
            }
            running.engine.drain(members)?;
            member.write_mostly.store(write_mostly, Relaxed);
            members.save()
        })
    }

    /// The member that fills `slot`, working or not.
    pub fn member_in_slot(&self, slot: usize) -> Option<MemberId> {
        let id = |running: &Running| Some(running.members.slots.get(slot)?.member.as_ref()?.id);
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
                .members
                .attached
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
