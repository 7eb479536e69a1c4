//! Deciding which device takes which place.
//!
//! A crash during a save leaves some members one event count behind. They have missed no data,
//! so they are used, in the roles and the shape that the most recent superblock gives.

use std::cmp::Reverse;
use std::sync::Arc;

use super::authority::{current_role, is_active, left_out};
use super::gather::Candidate;
use super::{Assemble, Presence, Rejection, RejectionKind};
use crate::array::join::has_shape_of;
use crate::array::policy::ppl_area;
use crate::array::running::redundancy_of;
use crate::device::Device;
use crate::format::{Role, Superblock};
use crate::layout::Level;
use crate::members::{
    Environment, ErrorKind, Member, MemberId, Members, PAGE, Record, Remedy, Result, Side,
};

/// Members that have their slots. Nothing has been written to them yet.
pub(super) struct Assembled {
    pub members: Members,
    /// The superblock that is believed.
    pub authority: Superblock,
    /// The stale members that were forced in, each with its superblock as it was found.
    pub forced: Vec<(Arc<dyn Device>, Superblock)>,
    /// Force has chosen between halves that each ran alone.
    pub is_one_half: bool,
    /// The spares that have missed saves.
    pub stale_spares: Vec<MemberId>,
}

/// The change of data offset that the reshape under way makes.
fn offset_change(sb: &Superblock) -> i64 {
    sb.new_data_offset
        .map_or(0, |new| new.wrapping_sub(sb.data_offset) as i64)
}

impl Assemble {
    pub(super) fn assign_slots(
        &self,
        env: Arc<Environment>,
        mut candidates: Vec<Candidate>,
        rejected: &mut Vec<Rejection>,
    ) -> Result<Assembled> {
        let (authority, is_one_half) = self.authority(&candidates)?;
        // A save that reached only a member that then left has the count of the next one.
        candidates.sort_by_key(|it| (Reverse(it.sb.events), it.sb.updated != authority.updated));
        let mut record = Record::of(&authority);
        if let Some(layout) = self.raid0_layout {
            if record.level != Level::Raid0
                || (record.raid0_layout_recorded && record.layout != layout)
            {
                let reason = "a layout can be given only for a raid0 that does not record another";
                return Err(ErrorKind::InvalidArgument.because(reason));
            }
            (record.layout, record.raid0_layout_recorded) = (layout, true);
        }
        let redundancy = redundancy_of(&record)?;
        let can_split = redundancy.can_split() && record.level != Level::Multipath;
        let left_out = left_out(&candidates, &authority, can_split, is_one_half);
        let mut assignment = Assignment {
            members: Members::new(env, record.clone(), redundancy),
            record,
            authority,
            rejected,
        };
        let (mut stale, mut spares) = (Vec::new(), Vec::new());
        for (index, candidate) in candidates.into_iter().enumerate() {
            match assignment
                .role_of(&candidate.sb, index)
                .filter(|_| !left_out[index])
            {
                Some(Role::Spare) => spares.push(candidate),
                Some(role) => assignment.assign(candidate, role)?,
                None => stale.push(candidate),
            }
        }
        assignment.complete_rebuilds();
        let mut forced = Vec::new();
        let could_force = stale
            .iter()
            .any(|candidate| assignment.gap_for(&candidate.sb).is_some());
        for candidate in stale {
            match assignment
                .gap_for(&candidate.sb)
                .filter(|_| self.force && !self.takes_any && !assignment.survives())
            {
                Some(slot) => {
                    log::warn!(
                        "{}: is stale, and is used because that was forced",
                        candidate.offered.name
                    );
                    forced.push((Arc::clone(&candidate.offered.device), candidate.sb.clone()));
                    assignment.members.slots[slot] = Default::default();
                    assignment.assign(candidate, Role::Slot(slot))?;
                    // Catching up would give it an event count that absent members have too.
                    assignment.members.record.get_mut().counts_uneven = false;
                }
                None => {
                    let (own, newest) = (candidate.sb.events, assignment.authority.events);
                    let reason = format!(
                        "is stale: it has failed or missed writes (event count {own}, the array's is {newest})"
                    );
                    assignment
                        .rejected
                        .push(RejectionKind::Stale.of(&candidate.offered.name, reason));
                }
            }
        }
        let mut stale_spares = Vec::new();
        for spare in spares {
            let is_stale = assignment.authority.events - spare.sb.events > 1;
            let count = assignment.members.attached.len();
            assignment.assign(spare, Role::Spare)?;
            let added = assignment.members.attached.get(count);
            stale_spares.extend(added.filter(|_| is_stale).map(|member| member.id));
        }
        self.check_presence(&assignment, could_force)?;
        let Assignment {
            mut members,
            authority,
            ..
        } = assignment;
        let before = authority
            .roles
            .iter()
            .filter(|role| is_active(**role))
            .count();
        members.record.get_mut().absence_unrecorded =
            members.active().count() + usize::from(members.journal.is_some()) < before;
        Ok(Assembled {
            members,
            authority,
            forced,
            is_one_half,
            stale_spares,
        })
    }

    fn check_presence(&self, assignment: &Assignment<'_>, could_force: bool) -> Result<()> {
        let (members, level) = (&assignment.members, assignment.record.level);
        let slots = members.slots.len();
        let filled = members
            .slots
            .iter()
            .filter(|slot| slot.member.is_some())
            .count();
        let before = (0..slots)
            .filter(|&slot| assignment.authority.roles.contains(&Role::Slot(slot)))
            .count();
        let (kind, problem) = match self.presence {
            _ if self.takes_any => return Ok(()),
            _ if !assignment.survives() && could_force && !self.force => (
                ErrorKind::NeedsForce,
                "that is too few; force it to use stale members, whose data may be old",
            ),
            _ if !assignment.survives() => (
                ErrorKind::NotEnoughMembers,
                "that is too few to read its data",
            ),
            Presence::AsBefore if filled < before => {
                (ErrorKind::NotEnoughMembers, "it had more when it last ran")
            }
            Presence::All if filled < slots => (ErrorKind::NotEnoughMembers, "all were asked for"),
            _ => return Ok(()),
        };
        let (complete, losses) = (slots - members.degraded(), members.describe_losses());
        let error = kind.because(format!(
            "the {level} has {complete} of its {slots} members ({losses}), and {problem}"
        ));
        Err(match self.presence {
            Presence::AsBefore if assignment.survives() => error.unless(Remedy::RunDegraded),
            _ => error,
        })
    }
}

struct Assignment<'a> {
    members: Members,
    record: Record,
    authority: Superblock,
    rejected: &'a mut Vec<Rejection>,
}

impl Assignment<'_> {
    fn survives(&self) -> bool {
        // A member that a reshape is filling has all that the new shape holds so far.
        let (record, slots) = (&self.record, &self.members.slots);
        let data_members = record
            .raid_disks
            .saturating_sub(record.level.parity_count());
        let written = record.reshape.filter(|reshape| !reshape.backwards);
        let written = written.and_then(|it| it.position.checked_div(data_members as u64));
        let keeps_up = |member: &Arc<Member>| written.is_some() && member.recovered() >= written;
        self.members.redundancy.survives_on(|side, slot| {
            slots[slot].is_complete()
                || (side == Side::New && slots[slot].occupants().any(keeps_up))
        })
    }

    /// A rebuild that reached the end has made a whole member, whatever came after.
    fn complete_rebuilds(&mut self) {
        let (record, members) = (&self.record, &mut self.members);
        let is_done = |member: &Member| {
            // Within a reshape, that progress counts in the new shape alone.
            let is_reshaping =
                record.reshape.is_some() && member.superblock.lock().reshape.is_some();
            !is_reshaping && member.recovered() >= Some(record.component_size)
        };
        for slot in &mut members.slots {
            // The old member may have what a successor with bad blocks lacks.
            let takes_over = |member: &mut Arc<Member>| is_done(member) && !member.has_bad_blocks();
            if let Some(successor) = slot.replacement.take_if(takes_over) {
                let reason = format!("is stale: {} has taken its place", successor.name);
                if let Some(replaced) = slot.member.replace(successor) {
                    members.attached.retain(|member| member.id != replaced.id);
                    self.rejected
                        .push(RejectionKind::Stale.of(&replaced.name, reason));
                }
            }
            if let Some(member) = slot.member.as_ref().filter(|member| is_done(member)) {
                member.set_recovered(None);
            }
        }
    }

    /// `None` for a stale device. It is the `index`th of the array's.
    fn role_of(&self, sb: &Superblock, index: usize) -> Option<Role> {
        if self.record.level == Level::Multipath {
            return Some(if index < self.members.slots.len() {
                Role::Slot(index)
            } else {
                Role::Spare
            });
        }
        current_role(&self.authority, sb)
    }

    /// The slot that a stale device could fill.
    fn gap_for(&self, sb: &Superblock) -> Option<usize> {
        let Role::Slot(slot) = sb.role() else {
            return None;
        };
        let is_whole = sb.recovery_offset.is_none() && has_shape_of(sb, &self.record);
        self.members
            .slots
            .get(slot)
            .filter(|gap| is_whole && !gap.is_complete())
            .map(|_| slot)
    }

    /// Makes `sb` say what it would had it taken part in the last save.
    fn catch_up(&self, sb: &mut Superblock, role: Role) {
        let (authority, record) = (&self.authority, &self.record);
        match (sb.reshape, authority.reshape) {
            (None, Some(_)) if offset_change(authority) != 0 && role != Role::Spare => {
                sb.new_data_offset = sb.data_offset.checked_add_signed(offset_change(authority));
            }
            (Some(own), Some(newest)) if own.backwards != newest.backwards => {
                sb.swap_data_offsets();
                sb.recovery_offset = sb.recovery_offset.map(|_| 0);
            }
            (Some(_), None) => sb.adopt_new_data_offset(),
            _ => {}
        }
        if let (Role::Spare, Role::Slot(slot)) = (sb.role(), role) {
            // A slot that only the new shape has, and that the reshape has not begun to fill.
            let is_unused =
                slot >= record.old_raid_disks() && record.reshape.is_some_and(|r| r.position == 0);
            sb.recovery_offset = Some(0).filter(|_| !is_unused && record.level != Level::Multipath);
        }
        // Only a forward reshape with parity fills a member on its way.
        if record
            .reshape
            .is_some_and(|r| r.backwards || record.level == Level::Raid10)
        {
            sb.recovery_offset = sb.recovery_offset.map(|_| 0);
        }
        sb.recovery_offset = sb.recovery_offset.map(|at| {
            if at < record.component_size {
                at - at % PAGE as u64
            } else {
                at
            }
        });
        if self
            .members
            .attached
            .iter()
            .any(|member| member.id.0 == sb.number)
        {
            let is_free = |number: &usize| {
                self.members
                    .attached
                    .iter()
                    .all(|member| member.id.0 != *number)
                    && !authority
                        .roles
                        .get(*number)
                        .is_some_and(|role| is_active(*role))
            };
            sb.number = (0..).find(is_free).unwrap_or_default();
        }
        record.copy_into(sb);
        sb.roles.clone_from(&authority.roles);
        sb.roles
            .resize(sb.roles.len().max(sb.number + 1), sb.metadata.vacant_role());
        sb.roles[sb.number] = role;
        sb.bitmap_offset = authority.bitmap_offset;
        sb.ppl = ppl_area(sb).filter(|_| record.has_ppl);
    }

    fn assign(
        &mut self,
        Candidate {
            offered,
            mut sb,
            bad_blocks,
            ..
        }: Candidate,
        role: Role,
    ) -> Result<()> {
        let is_behind = sb.events != self.authority.events;
        let disagrees = !is_behind && role != Role::Spare && !has_shape_of(&sb, &self.record);
        let is_of_other_save = sb.updated != self.authority.updated;
        let own_id = MemberId(sb.number);
        let was_replacement = sb.replacement && sb.role() != Role::Spare;
        self.catch_up(&mut sb, role);
        // A RAID0 layout that the user gave need not be one that the version can store.
        let mut storable = sb.clone();
        storable.raid0_layout_recorded = false;
        let problem = match storable.check_limits() {
            Err(error) => Some(error.to_string()),
            Ok(()) if disagrees => {
                Some("describes the array differently from the other members".to_owned())
            }
            Ok(()) if self.record.has_ppl && sb.ppl.is_none() => {
                Some("has no partial parity log".to_owned())
            }
            Ok(()) => None,
        };
        if let Some(problem) = problem {
            self.rejected
                .push(RejectionKind::Unusable.of(&offered.name, problem));
            return Ok(());
        }
        let rivals: Vec<_> = match role {
            Role::Slot(slot) => self.members.slots[slot].occupants().cloned().collect(),
            Role::Journal => self.members.journal.iter().cloned().collect(),
            _ => Vec::new(),
        };
        // Only a replacement shares a slot. It is the one that is not whole, and has a number of
        // its own: one number for both means that two halves of the array have each given it out.
        let is_partial = was_replacement || sb.recovery_offset.is_some();
        let is_partner =
            |rival: &Member| rival.recovered().is_some() != is_partial && rival.id != own_id;
        let shares = role != Role::Journal && matches!(&rivals[..], [rival] if is_partner(rival));
        if let Some(rival) = rivals.first().filter(|_| !shares) {
            if !(is_behind || (is_partial && is_of_other_save)) {
                return Err(offered.error(ErrorKind::InvalidArgument.because(format!(
                    "is a copy of {}, and there is no telling which is newer; give only one of them",
                    rival.name
                ))));
            }
            self.rejected.push(RejectionKind::Stale.of(
                &offered.name,
                format!("is stale: {} has taken its place", rival.name),
            ));
            return Ok(());
        }
        self.members.record.get_mut().counts_uneven |= is_behind && role != Role::Spare;
        let member = offered.into_member(sb, bad_blocks);
        match role {
            Role::Slot(slot) => {
                let mut occupants: Vec<_> =
                    rivals.into_iter().chain([Arc::clone(&member)]).collect();
                occupants.sort_by_key(|occupant| occupant.recovered().is_none());
                let place = &mut self.members.slots[slot];
                (place.member, place.replacement) = (occupants.pop(), occupants.pop());
            }
            Role::Journal => self.members.journal = Some(Arc::clone(&member)),
            _ => {}
        }
        self.members.attached.push(member);
        Ok(())
    }
}
