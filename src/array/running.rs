//! An array's members, with the engine of its level.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use super::departure::Departure;
use super::rejection::Rejection;
use crate::device::Device;
use crate::engine::reshape::{Raid10Plan, Raid10Reshape, ReshapeEngine, ReshapePlan};
use crate::engine::stripe::StripeEngine;
use crate::engine::{ConcatEngine, Copies, FaultyEngine, MirrorEngine, MultipathEngine};
use crate::layout::raid10::Raid10;
use crate::layout::zones::Zones;
use crate::layout::{Geometry, Layout, Level, Role};
use crate::members::{Engine, ErrorKind, Members, Record, Redundancy, Result, Side};

type Reassembly = Arc<dyn Fn(&mut Running) -> Result<()> + Send + Sync>;

pub(super) struct Running {
    pub engine: Box<dyn Engine>,
    pub members: Members,
    /// md's `array_size`, where the user has lowered it. It is not stored.
    pub size_limit: Option<u64>,
    pub backup_file: Option<Arc<dyn Device>>,
    /// Where that is, if the array made it.
    pub backup_path: Option<PathBuf>,
    /// The level to take on once the reshape is done. It is not stored.
    pub final_level: Option<Level>,
    pub at_risk: Vec<Range<u64>>,
    pub rejected: Vec<Rejection>,
    /// The members that have been removed since the array started.
    pub departures: Vec<Departure>,
    /// How to make writable an array that was assembled read-only.
    pub reassembly: Option<Reassembly>,
}

pub(super) fn geometry_of(record: &Record) -> Result<Geometry> {
    Ok(Geometry::new(
        record.level,
        record.layout,
        record.old_raid_disks(),
        record.chunk,
    )?)
}

pub(super) fn copies_of(record: &Record) -> Result<Copies> {
    let (raid_disks, size) = (record.raid_disks, record.component_size);
    Ok(match record.level {
        Level::Raid10 => {
            Copies::Chunked(Raid10::new(record.layout, raid_disks, record.chunk, size)?)
        }
        _ => Copies::Whole {
            members: raid_disks,
            size,
        },
    })
}

/// The end of the address space that resync walks and the bitmap covers.
pub(super) fn resync_extent(record: &Record) -> Result<u64> {
    if let Some(plan) = Raid10Plan::of(record)? {
        return Ok(plan.old.size().max(plan.new.size()));
    }
    match record.level {
        Level::Raid1 | Level::Raid10 => Ok(copies_of(record)?.size()),
        _ => Ok(
            record.component_size - record.component_size.checked_rem(record.chunk).unwrap_or(0)
        ),
    }
}

pub(super) fn redundancy_of(record: &Record) -> Result<Redundancy> {
    let (mut redundancy, raid_disks) = (Redundancy::default(), record.raid_disks);
    match record.level {
        Level::Raid1 | Level::Multipath => redundancy.require(Side::Only, 1, 0..raid_disks),
        Level::Raid10 => {
            if let Some(plan) = Raid10Plan::of(record)? {
                redundancy.require_copies(Side::Old, plan.old, record.old_raid_disks());
                redundancy.require_copies(Side::New, plan.new, raid_disks);
            } else if let Copies::Chunked(map) = copies_of(record)? {
                redundancy.require_copies(Side::Only, map, raid_disks);
            }
        }
        level => {
            redundancy.parity = level.parity_count() > 0;
            let sides = match record.reshape {
                Some(_) => [Side::Old, Side::New],
                None => [Side::Only; 2],
            };
            for (side, count) in sides.into_iter().zip([record.old_raid_disks(), raid_disks]) {
                redundancy.require(side, count.saturating_sub(level.parity_count()), 0..count);
            }
        }
    }
    Ok(redundancy)
}

pub(super) fn zones_of(members: &Members, record: &Record) -> Result<Zones> {
    let holders = members.slots.iter().filter_map(|slot| slot.member.as_ref());
    let sizes: Vec<u64> = holders
        .map(|member| member.superblock.lock().data_size)
        .collect();
    if record.level == Level::Linear {
        return Ok(Zones::linear(&sizes, record.chunk));
    }
    let zones = Zones::striped(
        &sizes,
        record.chunk,
        record.layout != Layout::RAID0_ALTERNATE,
    );
    let is_known = [Layout::RAID0_ORIGINAL, Layout::RAID0_ALTERNATE].contains(&record.layout);
    if zones.layouts_differ() && !(is_known && record.raid0_layout_recorded) {
        return Err(ErrorKind::InvalidArgument.because(
            "this raid0 has members of unequal size, and does not record its layout: give \
             'original' if Linux before 3.14 wrote it, or 'alternate' if a later one did",
        ));
    }
    Ok(zones)
}

/// The engine for what the array's record describes. A journal is replayed on the way.
pub(super) fn engine_for(
    members: &Members,
    backup_file: Option<&Arc<dyn Device>>,
) -> Result<Box<dyn Engine>> {
    let record = members.record.lock().clone();
    let size = record.component_size;
    if let Some(engine) = Raid10Reshape::new(members, &record)? {
        return Ok(Box::new(engine));
    }
    if let Some((plan, position)) = ReshapePlan::of(members, &record)? {
        return Ok(Box::new(ReshapeEngine::new(
            plan,
            position,
            backup_file.cloned(),
        )));
    }
    Ok(match (record.level, members.active().next()) {
        (Level::Linear | Level::Raid0, _) => Box::new(ConcatEngine(zones_of(members, &record)?)),
        (Level::Raid1 | Level::Raid10, _) => {
            Box::new(MirrorEngine::new(members, copies_of(&record)?, Side::Only))
        }
        (Level::Multipath, _) => Box::new(MultipathEngine { size }),
        (Level::Faulty, Some(member)) => {
            Box::new(FaultyEngine::new(member.clone(), size, record.layout)?)
        }
        _ if members.has_working_journal() => Box::new(StripeEngine::with_journal(
            members,
            geometry_of(&record)?,
            size,
        )?),
        _ if record.has_ppl && !members.read_only => Box::new(StripeEngine::with_ppl(
            members,
            geometry_of(&record)?,
            size,
        )?),
        _ => Box::new(StripeEngine::new(geometry_of(&record)?, size, Side::Only)),
    })
}

/// Whether some data can be had only through parity.
pub(super) fn relies_on_parity(members: &Members, record: &Record) -> bool {
    let lacks_data = |geometry: Geometry, valid_from: Option<u64>| {
        let mut slots = members.slots.iter().take(geometry.members()).enumerate();
        slots.any(|(index, slot)| {
            let keeps_up = |at: u64| {
                slot.occupants()
                    .any(|m| !m.is_faulty() && m.recovered() >= Some(at))
            };
            let mut stripes = (0..geometry.members() as u64).map(|number| geometry.stripe(number));
            !slot.is_complete()
                && !valid_from.is_some_and(keeps_up)
                && stripes.any(|stripe| matches!(stripe.role(index), Role::Data(_)))
        })
    };
    match ReshapePlan::of(members, record) {
        _ if record.level.parity_count() == 0 => false,
        Ok(Some((plan, position))) => {
            let written = (!plan.backwards).then(|| plan.progress(position));
            lacks_data(plan.old, None) || lacks_data(plan.new, written)
        }
        _ => geometry_of(record)
            .is_ok_and(|geometry| lacks_data(geometry, Some(record.component_size))),
    }
}

impl Running {
    pub fn new(members: Members, engine: Box<dyn Engine>) -> Self {
        Self {
            engine,
            members,
            size_limit: None,
            backup_file: None,
            backup_path: None,
            final_level: None,
            at_risk: Vec::new(),
            rejected: Vec::new(),
            departures: Vec::new(),
            reassembly: None,
        }
    }

    pub fn size(&self) -> u64 {
        self.engine.size().min(self.size_limit.unwrap_or(u64::MAX))
    }

    /// A copy, so that no lock is held while it is used.
    pub fn record(&self) -> Record {
        self.members.record.lock().clone()
    }

    /// Whether members and shape may be changed.
    pub fn check_changeable(&self) -> Result<()> {
        if self.members.read_only {
            return Err(ErrorKind::ReadOnly.because("the array is read-only"));
        }
        self.members.check_not_broken()
    }

    /// Whether data may be written.
    pub fn check_writable(&self) -> Result<()> {
        self.check_changeable()?;
        if self.members.lacks_journal() {
            return Err(ErrorKind::ReadOnly.because(
                "the array's journal is missing or has failed, so it takes no writes; add a \
                 journal, or set consistency_policy to resync",
            ));
        }
        Ok(())
    }

    /// Lets `edit` change the members or the shape, and carries on with a new engine. `edit`
    /// must leave things as they were if it fails.
    pub fn reconfigure<T>(&mut self, edit: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.check_changeable()?;
        self.engine.quiesce(&self.members)?;
        let outcome = edit(self)?;
        // The old engine does not fit the members any more, and must not write through it.
        self.replace_engine()
            .inspect_err(|_| self.members.mark_broken())?;
        self.members.save().map(|()| outcome)
    }

    /// Lets `edit` change members or their state, but not the shape. Unless a partial parity log
    /// has to follow, the engine stays, with its cache: that may hold data that only this change
    /// lets it write.
    pub fn amend(&mut self, edit: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if self.record().has_ppl {
            return self.reconfigure(edit);
        }
        self.check_changeable()?;
        edit(self).and_then(|()| self.members.save())
    }

    fn replace_engine(&mut self) -> Result<()> {
        self.members.redundancy = redundancy_of(&self.record())?;
        self.engine = engine_for(&self.members, self.backup_file.as_ref())?;
        Ok(())
    }

    /// A crash has left parity in doubt, and a member whose data only parity has is gone.
    pub fn awaits_force(&self) -> bool {
        self.members.crashed
            && relies_on_parity(&self.members, &self.record())
            && self.members.has_unsynced()
    }

    /// Trusts parity that a crash has left in doubt, and notes all that may come to depend on it.
    pub fn accept_risk(&mut self) {
        if self.members.crashed && self.members.redundancy.parity {
            self.note_at_risk(self.members.unsynced());
        }
        self.members.crashed = false;
    }

    /// `ranges` are in the address space of resync.
    pub fn note_at_risk(&mut self, ranges: Vec<Range<u64>>) {
        let ranges = ranges
            .into_iter()
            .map(|range| self.engine.array_range(range));
        self.at_risk = merged(
            self.at_risk.iter().cloned().chain(ranges),
            self.engine.size(),
        );
    }

    /// Leaves the members as an array that is stopped wants them.
    pub fn come_to_rest(&mut self, has_progress: bool) -> Result<()> {
        let members = &self.members;
        if members.read_only {
            return Ok(());
        }
        self.engine.quiesce(members)?;
        if has_progress && !members.is_dirty() {
            members.save()?;
        }
        members.end_writes();
        members.mark_clean()?;
        if let Some(bitmap) = &members.bitmap {
            bitmap.forget_touches();
            bitmap.clear_idle(members)?;
        }
        members.settle()
    }

    pub fn make_writable(&mut self) -> Result<()> {
        if let Some(reassemble) = self.reassembly.clone() {
            return reassemble(self);
        }
        for member in &self.members.attached {
            member.lock_for_writing()?;
        }
        self.members.read_only = false;
        // Members may have failed while nothing could be recorded.
        if self
            .members
            .attached
            .iter()
            .any(|member| member.is_faulty())
        {
            self.members.save()?;
        }
        Ok(())
    }
}

/// Sorted, with none that touch, and none past `end`.
pub(super) fn merged(ranges: impl IntoIterator<Item = Range<u64>>, end: u64) -> Vec<Range<u64>> {
    let mut ranges: Vec<_> = ranges
        .into_iter()
        .map(|range| range.start..range.end.min(end))
        .collect();
    ranges.retain(|range| !range.is_empty());
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, last| {
        let touches = next.start <= last.end;
        last.end = if touches {
            last.end.max(next.end)
        } else {
            last.end
        };
        touches
    });
    ranges
}
