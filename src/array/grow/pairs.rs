//! Changing between a RAID0 and a RAID10 with two near copies, which is a RAID0 of pairs of mirrors.

use std::sync::Arc;

use super::Grow;
use super::restripe::adopt;
use crate::array::running::{Running, copies_of, zones_of};
use crate::layout::{Layout, Level};
use crate::members::{ErrorKind, Member, Members, Record, Result, Slot};

impl Grow<'_> {
    /// Makes a RAID0 a RAID10 that lacks every second member.
    pub(super) fn add_mirrors(&self, running: &mut Running) -> Result<()> {
        let old = running.record();
        let zones = zones_of(&running.members, &old)?;
        if zones.count() != 1 {
            return Err(ErrorKind::Unsupported
                .because("a raid0 of unequal members cannot change its level"));
        }
        let new = Record {
            level: Level::Raid10,
            layout: Layout::near(2),
            raid_disks: 2 * old.raid_disks,
            component_size: zones.size() / old.raid_disks as u64,
            raid0_layout_recorded: false,
            ..old
        };
        self.check_asks_for(&new)?;
        running.check_storable(&new)?;
        // The engine would find a chunk that is no power of two only when it is too late.
        copies_of(&new)?;
        running.reconfigure(|Running { members, .. }| {
            let pairs = members.slots.drain(..).map(|slot| [slot, Slot::default()]);
            members.slots = pairs.flatten().collect();
            adopt(members, &new);
            Ok(())
        })
    }

    /// Makes a RAID10 a RAID0 of one member of each pair, and releases the others.
    pub(super) fn drop_mirrors(&self, running: &mut Running) -> Result<()> {
        let old = running.record();
        if old.layout != Layout::near(2) || !old.raid_disks.is_multiple_of(2) {
            return Err(ErrorKind::Unsupported.because(
                "a raid10 becomes a raid0 only with layout n2 and an even number of members",
            ));
        }
        let new = Record {
            level: Level::Raid0,
            layout: Layout::default_for(Level::Raid0),
            raid_disks: old.raid_disks / 2,
            ..old
        };
        self.check_asks_for(&new)?;
        if running.members.bitmap.is_some() {
            return Err(ErrorKind::InvalidArgument
                .because("the array cannot become a raid0: remove its bitmap first"));
        }
        // A save of its own makes the others spares, so that they can never pass for the array.
        let kept = running.reconfigure(|Running { members, .. }| {
            let kept = one_of_each_pair(members)?;
            members.slots.fill(Slot::default());
            for (pair, (place, member)) in kept.iter().enumerate() {
                // A RAID0 uses all the room that its members say they have.
                member.edit_superblock(|sb| sb.data_size = new.component_size);
                members.slots[2 * pair + place].member = Some(Arc::clone(member));
            }
            Ok(kept)
        })?;
        running.reconfigure(|running| {
            let mut others = running.members.attached.clone();
            others.retain(|other| kept.iter().all(|(_, member)| member.id != other.id));
            others.iter().for_each(|other| running.detach(other));
            running.members.slots.retain(|slot| slot.member.is_some());
            adopt(&mut running.members, &new);
            Ok(())
        })
    }

    /// Refuses to do more than make the array a `new`, which moves no data.
    fn check_asks_for(&self, new: &Record) -> Result<()> {
        // 0.90 numbers its members by their slots, so a crash could leave them in the wrong ones.
        if !new.metadata.is_some_and(|it| it.records_recovery()) {
            return Err(ErrorKind::Unsupported
                .because("a change between raid0 and raid10 takes 1.x metadata"));
        }
        if self.raid_disks.is_some_and(|count| count != new.raid_disks)
            || self.chunk.is_some_and(|chunk| chunk != new.chunk)
            || self.layout.is_some_and(|layout| layout != new.layout)
        {
            return Err(ErrorKind::InvalidArgument.because(format!(
                "the array becomes a {} of {} members, with its data where it is; change its \
                 members, chunk or layout afterwards",
                new.level, new.raid_disks
            )));
        }
        Ok(())
    }
}

/// A member that has all of each pair's data, with its place in the pair.
fn one_of_each_pair(members: &Members) -> Result<Vec<(usize, Arc<Member>)>> {
    let is_whole = |member: &Arc<Member>| member.is_complete() && !member.has_bad_blocks();
    let choose = |(pair, slots): (usize, &[Slot])| {
        let mut places = slots.iter().enumerate();
        places
            .find_map(|(place, slot)| Some((place, slot.member.clone().filter(is_whole)?)))
            .ok_or_else(|| {
                ErrorKind::InvalidArgument.because(format!(
                    "the array cannot become a raid0: neither {} nor {} holds all of its data",
                    members.name_slot(2 * pair),
                    members.name_slot(2 * pair + 1)
                ))
            })
    };
    members.slots.chunks(2).enumerate().map(choose).collect()
}
