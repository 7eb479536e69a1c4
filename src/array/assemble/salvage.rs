//! Assembling an array only to learn where its bytes are, even one that could never start.

use std::ops::Range;
use std::sync::Arc;

use super::gather::Candidate;
use super::recover::distrust;
use super::{Assemble, Rejection};
use crate::array::history::own_changes;
use crate::array::join::has_shape_of;
use crate::array::stored::{Holder, Stored};
use crate::array::{Runtime, bitmap};
use crate::engine::reshape::ReshapePlan;
use crate::format::{Role, Superblock};
use crate::layout::zones::Zones;
use crate::layout::{Layout, Level};
use crate::members::{BitmapHome, ManualClock, Member, Members, Record, Result};

const EVERYTHING: Range<u64> = 0..u64::MAX;

/// How far to go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Salvage {
    /// As an array starts without force.
    Start,
    /// As an array starts with force. It is worth it only where there is a log or a backup to
    /// replay: it puts more at risk than a choice range by range does.
    ForceStart,
    /// Take the members as they are, however few, and replay nothing.
    AsTheyAre,
}

impl Assemble {
    /// The devices are written to, so they must keep writes in memory.
    pub(crate) fn salvage(mut self, how: Salvage) -> Result<(Stored, Vec<Rejection>)> {
        (self.force, self.is_salvage) = (how != Salvage::Start, true);
        let env = Runtime::manual(ManualClock::default()).environment();
        let mut rejected = Vec::new();
        // Before a start brings their superblocks up to date.
        let found = self.gather(&mut Vec::new()).unwrap_or_default();
        let found: Vec<_> = found.into_iter().map(as_found).collect();
        if how != Salvage::AsTheyAre {
            let running = self.open(env)?;
            let mut stored = Stored::of_running(&running)?;
            add_stale(&mut stored, &running.members, &found);
            return Ok((stored, running.rejected));
        }
        self.takes_any = true;
        let candidates = self.gather(&mut rejected)?;
        let assembled = self.assign_slots(env, candidates, &mut rejected)?;
        let (mut members, authority) = (assembled.members, assembled.authority);
        let record = members.record.get_mut().clone();
        let home = self.bitmap_device.clone().map(BitmapHome::File);
        let home = home.or(authority.bitmap_offset.map(|_| BitmapHome::Members));
        // Without its bitmap, all that it would have cleared is in doubt.
        let loaded = home.and_then(|home| bitmap::load(&members, &record, home).ok());
        members.bitmap = loaded.map(|(bitmap, _)| bitmap);
        if let Some(offset) = authority.resync_offset {
            distrust(&members, offset);
        }
        let (zones, mut at_risk) = zones_with_gaps(&members, &record, &found).unzip();
        if let Some((plan, position)) = ReshapePlan::of(&members, &record)?
            && plan.needs_backup_at(position)
        {
            at_risk = Some(plan.at_risk_without_backup(position));
        }
        // A journal, or the other half, may hold writes that these members lack.
        if record.has_journal || assembled.is_one_half {
            at_risk = Some(EVERYTHING);
        }
        let mut stored = Stored::of(&members, zones)?;
        stored.at_risk.extend(at_risk);
        add_stale(&mut stored, &members, &found);
        Ok((stored, rejected))
    }
}

/// A member by its own superblock, with no lock.
fn as_found(mut candidate: Candidate) -> Arc<Member> {
    candidate.offered.device_lock = None;
    candidate
        .offered
        .into_member(candidate.sb, candidate.bad_blocks)
}

/// Lists the devices that have left their slots after those that hold them, the most recent first.
/// One that a forced start has put back counts as stale all the same.
fn add_stale(stored: &mut Stored, members: &Members, found: &[Arc<Member>]) {
    let record = members.record.lock().clone();
    let newest = found.first().map(|it| it.superblock.lock().clone());
    for member in found {
        let sb = member.superblock.lock().clone();
        let (Role::Slot(slot), Some(newest)) = (sb.role(), &newest) else {
            continue;
        };
        let mut own = Holder::of(member, slot);
        let is_listed = matches!(newest.roles.get(sb.number), Some(Role::Slot(_)));
        let mut holders = stored.holders.iter();
        match holders.position(|holder| holder.identity == own.identity) {
            Some(_) if record.level == Level::Multipath => continue,
            Some(_) if is_listed && newest.events - sb.events <= 1 => continue,
            Some(index) => own = stored.holders.remove(index),
            None if slot >= stored.slots || !has_shape_of(&sb, &record) => continue,
            None if record.level == Level::Raid10 && record.reshape.is_some() => continue,
            // The reshape has gone on without it, so it has the new shape only so far.
            None => {
                if let Some((plan, _)) = ReshapePlan::of(members, &record).ok().flatten() {
                    let position = sb.reshape.map_or(0, |reshape| reshape.position);
                    let written = position / plan.new.data_members() as u64;
                    let new = &mut own.areas[1];
                    new.end = new
                        .end
                        .min(new.start + written * u64::from(!plan.backwards));
                }
            }
        }
        (own.is_stale, own.missed) = (true, missed_by(member, &sb, members, &record));
        stored.holders.push(own);
    }
}

/// Where in its data the stale member of `sb` may differ from what the array last held.
fn missed_by(
    member: &Member,
    sb: &Superblock,
    members: &Members,
    record: &Record,
) -> Vec<Range<u64>> {
    // Else the bitmap does not count the bytes of a member.
    let is_by_member = record.level != Level::Raid10 && record.reshape.is_none();
    match (
        own_changes(members, &**member.device(), sb),
        &members.bitmap,
    ) {
        (Some(own), Some(bitmap)) if is_by_member => [own, bitmap.changed()].concat(),
        _ => vec![EVERYTHING],
    }
}

/// For a linear array or a RAID0 that lacks members: its zones if those were as large as the
/// smallest that is left, and the range where other sizes would give other bytes.
fn zones_with_gaps(
    members: &Members,
    record: &Record,
    found: &[Arc<Member>],
) -> Option<(Zones, Range<u64>)> {
    if !matches!(record.level, Level::Linear | Level::Raid0) || members.degraded() == 0 {
        return None;
    }
    let size_in = |slot| {
        let mut superblocks = found.iter().map(|member| member.superblock.lock());
        let holder = superblocks.find(|sb| sb.role() == Role::Slot(slot));
        holder.map(|sb| sb.data_size)
    };
    let known: Vec<_> = (0..members.slots.len()).map(size_in).collect();
    let least = *known.iter().flatten().min()?;
    let sizes: Vec<_> = known.iter().map(|size| size.unwrap_or(least)).collect();
    let (zones, certain) = if record.level == Level::Linear {
        let before_gap = known.iter().take_while(|size| size.is_some()).count();
        let certain = Zones::linear(&sizes[..before_gap], record.chunk).size();
        (Zones::linear(&sizes, record.chunk), certain)
    } else {
        let is_original = record.layout != Layout::RAID0_ALTERNATE;
        let first_zone = least / record.chunk * record.chunk * sizes.len() as u64;
        let zones = Zones::striped(&sizes, record.chunk, is_original);
        (zones, first_zone)
    };
    Some((zones, certain..u64::MAX))
}
