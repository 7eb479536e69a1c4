//! A RAID4/5/6 on its way from one geometry to another.
//!
//! Two stripe engines serve the two sides of the reshape position. Each step locks the stripes
//! next to the position, copies them across, and saves the new position before it lets I/O at
//! them again. So the superblocks always tell where every byte is.

mod backup;
mod plan;
mod raid10;
mod verify;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::RwLock;

use crate::device::Device;
use crate::engine::stripe::StripeEngine;
use crate::members::{
    Engine, Error, ErrorKind, MemberId, Members, RangeLocks, Result, Side, SyncAction, Urgency,
};
pub(crate) use backup::Backups;
pub(crate) use plan::ReshapePlan;
pub(crate) use raid10::{Raid10Plan, Raid10Reshape};

const LOCK_GRANULE: u64 = 16 << 20;

/// Records that `range`, which is next to `position`, is in the new shape.
fn save_position(members: &Members, position: &AtomicU64, range: &Range<u64>) -> Result<()> {
    let mut record = members.record.lock();
    if let Some(reshape) = &mut record.reshape {
        reshape.position = if reshape.backwards {
            range.start
        } else {
            range.end
        };
        // Even if the save has to wait for space: no write goes ahead of it.
        position.store(reshape.position, Release);
    }
    members.save_record(&mut record)
}

pub(crate) struct ReshapeEngine {
    plan: ReshapePlan,
    old: StripeEngine,
    new: StripeEngine,
    position: AtomicU64,
    /// Over offsets of the array: shared for I/O, exclusive for a step.
    locks: RangeLocks,
    backup_file: Option<Arc<dyn Device>>,
    /// A step failed while it was overwriting live stripes. Only the backup has them now.
    torn: AtomicBool,
    /// Changes only under a step's lock.
    unfinished: RwLock<Option<Unfinished>>,
}

/// A step that ran out of space while it was overwriting live stripes. Until it is done again,
/// they are read from the backup, and take no writes.
struct Unfinished {
    range: Range<u64>,
    backups: Backups,
    error: Error,
}

/// What has a part of the array.
enum Holder<'a> {
    Shape(&'a StripeEngine),
    Backup(&'a Unfinished),
}

impl<'a> Holder<'a> {
    fn for_writing(self) -> Result<&'a StripeEngine> {
        match self {
            Self::Shape(engine) => Ok(engine),
            Self::Backup(step) => Err(step.error.duplicate()),
        }
    }
}

impl ReshapeEngine {
    pub fn new(plan: ReshapePlan, position: u64, backup_file: Option<Arc<dyn Device>>) -> Self {
        Self {
            old: StripeEngine::new(plan.old, plan.component_size, Side::Old),
            new: StripeEngine::new(plan.new, plan.component_size, Side::New),
            plan,
            position: AtomicU64::new(position),
            locks: RangeLocks::new(LOCK_GRANULE),
            backup_file,
            torn: AtomicBool::new(false),
            unfinished: RwLock::default(),
        }
    }

    /// Does `work` on the part of `range` that each holder has.
    fn on_each_side(
        &self,
        range: Range<u64>,
        mut work: impl FnMut(Holder<'_>, Range<u64>) -> Result<()>,
    ) -> Result<()> {
        let _lock = self.locks.shared(range.clone());
        if self.torn.load(Acquire) {
            let advice =
                "the reshape failed midway through a step; assemble the array with its backup";
            return Err(ErrorKind::ArrayFailed.because(advice));
        }
        let clamp = |offset: u64| offset.clamp(range.start, range.end);
        let (low, high) = if self.plan.backwards {
            (&self.old, &self.new)
        } else {
            (&self.new, &self.old)
        };
        let split = clamp(self.position.load(Acquire));
        let (mut between, unfinished) = (split..split, self.unfinished.read_recursive());
        if let Some(step) = &*unfinished {
            between = clamp(step.range.start)..clamp(step.range.end);
            if !between.is_empty() {
                work(Holder::Backup(step), between.clone())?;
            }
        }
        drop(unfinished);
        [
            (low, range.start..between.start),
            (high, between.end..range.end),
        ]
        .into_iter()
        .filter(|(_, part)| !part.is_empty())
        .try_for_each(|(engine, part)| work(Holder::Shape(engine), part))
    }

    /// What the array holds at `offset` in the old shape, where new space counts as zeros.
    fn read_old(&self, members: &Members, into: &mut [u8], offset: u64) -> Result<()> {
        let len = self
            .old
            .size()
            .saturating_sub(offset)
            .min(into.len() as u64);
        let (data, beyond) = into.split_at_mut(len as usize);
        beyond.fill(0);
        self.old.read(members, data, offset)
    }

    /// Has members that are not rebuilt yet take part in `range` of the new shape.
    fn include_new_members(&self, members: &Members, range: &Range<u64>) {
        let data = self.plan.new.data_members() as u64;
        for member in members.active().filter(|_| !self.plan.backwards) {
            member.extend_recovered(&(range.start / data..range.end / data));
        }
    }

    /// Moves about `budget` bytes of each member.
    fn step(&self, members: &Members, budget: u64) -> Result<()> {
        // A backup that is not here must be out of date before anything moves.
        if members.record.lock().absence_unrecorded {
            members.require_save();
        }
        members.settle()?;
        let position = self.position.load(Acquire);
        let Some(range) = self.plan.safe_step(position, budget) else {
            return self.step_through_backup(members, position, budget);
        };
        // A new member's backup lies where its data is to go.
        members.forget_backup_headers();
        let _lock = self.locks.exclusive(range.clone());
        self.include_new_members(members, &range);
        if range.start >= self.old.size() {
            self.new.write_zeroes(members, range.clone(), true)?;
        } else {
            self.new
                .fill_stripes(members, range.clone(), &mut |into, at| {
                    self.read_old(members, into, at)
                })?;
        }
        let next = if self.plan.backwards {
            range.start
        } else {
            range.end
        };
        if self.plan.needs_backup_at(next)
            && let Ok(mut backups) =
                Backups::available(members, &self.plan, self.backup_file.as_ref())
        {
            backups.invalidate(members)?;
        }
        save_position(members, &self.position, &range)
    }

    fn step_through_backup(&self, members: &Members, position: u64, budget: u64) -> Result<()> {
        let begun = self
            .unfinished
            .read()
            .as_ref()
            .map(|step| step.range.clone());
        if let Some(range) = begun {
            let _lock = self.locks.exclusive(range.clone());
            let step = self.unfinished.write().take();
            return step.map_or(Ok(()), |step| self.overwrite(members, step.backups, range));
        }
        let mut backups = Backups::available(members, &self.plan, self.backup_file.as_ref())?;
        let range = self.plan.backed_up_step(position, budget, backups.room());
        let _lock = self.locks.exclusive(range.clone());
        backups.store(members, &range, &mut |into, at| {
            self.read_old(members, into, at)
        })?;
        self.overwrite(members, backups, range)
    }

    /// Puts `range`, which is locked and backed up, into the new shape.
    fn overwrite(&self, members: &Members, mut backups: Backups, range: Range<u64>) -> Result<()> {
        match self.restore(members, &backups, &range) {
            Ok(()) => {
                save_position(members, &self.position, &range)?;
                backups.invalidate(members)
            }
            Err(error) if error.is_lack_of_space() => {
                let outcome = Err(error.duplicate());
                *self.unfinished.write() = Some(Unfinished {
                    range,
                    backups,
                    error,
                });
                outcome
            }
            Err(error) => {
                self.torn.store(true, Release);
                members.mark_broken();
                Err(error)
            }
        }
    }

    fn restore(&self, members: &Members, backups: &Backups, range: &Range<u64>) -> Result<()> {
        self.include_new_members(members, range);
        self.new
            .fill_stripes(members, range.clone(), &mut |into, at| {
                backups.read(into, at)
            })
    }

    /// Completes the step that a crash may have cut off while it was overwriting live stripes.
    /// Returns the range in doubt if that takes a backup, and none is provably this step's.
    pub fn recover(
        &self,
        members: &Members,
        stale_spares: &[MemberId],
    ) -> Result<Option<Range<u64>>> {
        let (plan, position) = (&self.plan, self.position.load(Acquire));
        if !plan.needs_backup_at(position) {
            return Ok(None);
        }
        members.record.lock().absence_unrecorded = true;
        let file = self.backup_file.as_ref();
        let found = Backups::find(members, plan, file, position, stale_spares);
        let found = found.map(|backups| (backups.pending(plan, position), backups));
        let (pending, mut backups) = match found {
            Some((Some(range), backups))
                if backups.are_proved()
                    || !verify::has_later_write(members, plan, &backups, &range) =>
            {
                (Some(range), backups)
            }
            Some((None, backups)) => (None, backups),
            _ => return Ok(Some(plan.at_risk_without_backup(position))),
        };
        if let Some(range) = pending {
            backups.keep_current(members, true)?;
            if backups.are_proved() {
                // No stripe is overwritten while a place can still claim that none is.
                members.save()?;
            }
            self.restore(members, &backups, &range)?;
            save_position(members, &self.position, &range)?;
        } else if members.record.lock().counts_uneven {
            // Members that missed the end of the last step need its backup until they catch up.
            backups.keep_current(members, false)?;
            members.save()?;
        }
        backups.invalidate(members).map(|()| None)
    }
}

impl Engine for ReshapeEngine {
    fn size(&self) -> u64 {
        self.old.size().min(self.new.size())
    }

    fn read(&self, members: &Members, into: &mut [u8], offset: u64) -> Result<()> {
        self.on_each_side(offset..offset + into.len() as u64, |holder, part| {
            let into = &mut into[(part.start - offset) as usize..(part.end - offset) as usize];
            match holder {
                Holder::Shape(engine) => engine.read(members, into, part.start),
                Holder::Backup(step) => step.backups.read(into, part.start),
            }
        })
    }

    fn write(&self, members: &Members, bytes: &[u8], offset: u64, urgency: Urgency) -> Result<()> {
        self.on_each_side(offset..offset + bytes.len() as u64, |holder, part| {
            let bytes = &bytes[(part.start - offset) as usize..(part.end - offset) as usize];
            holder
                .for_writing()?
                .write(members, bytes, part.start, urgency)
        })
    }

    fn write_zeroes(&self, members: &Members, range: Range<u64>, deallocate: bool) -> Result<()> {
        self.on_each_side(range, |holder, part| {
            holder
                .for_writing()?
                .write_zeroes(members, part, deallocate)
        })
    }

    fn discard(&self, members: &Members, range: Range<u64>) -> Result<()> {
        self.on_each_side(range, |holder, part| {
            holder.for_writing()?.discard(members, part)
        })
    }

    fn cache_pages(&self, members: &Members) -> Option<(u64, u64)> {
        self.new.cache_pages(members)
    }

    fn sync_extent(&self, _action: SyncAction) -> u64 {
        self.plan.component_size
    }

    fn reshape_progress(&self) -> Option<u64> {
        Some(self.plan.progress(self.position.load(Acquire)))
    }

    fn sync_step(&self, members: &Members, _action: SyncAction, rest: Range<u64>) -> Result<u64> {
        self.step(members, rest.end - rest.start)?;
        Ok(self.plan.progress(self.position.load(Acquire)))
    }

    /// Backs up the next step. Given a backup that holds nothing, mdadm refuses to assemble.
    fn park(&self, members: &Members) -> Result<()> {
        let position = self.position.load(Acquire);
        let is_backed_up = self.unfinished.read().is_some();
        if !self.plan.needs_backup_at(position)
            || is_backed_up
            || members.read_only
            || members.is_broken()
        {
            return Ok(());
        }
        let Ok(mut backups) = Backups::available(members, &self.plan, self.backup_file.as_ref())
        else {
            return Ok(());
        };
        let range = self.plan.backed_up_step(position, 0, backups.room());
        let stored = backups.store(members, &range, &mut |into, at| {
            self.read_old(members, into, at)
        });
        // Our own assembly is content with an empty backup.
        stored.or_else(|error| match error.is_lack_of_space() {
            true => members.settle(),
            false => Err(error),
        })
    }

    fn array_range(&self, range: Range<u64>) -> Range<u64> {
        let (old, new) = (
            self.old.array_range(range.clone()),
            self.new.array_range(range),
        );
        old.start.min(new.start).min(self.size())..old.end.max(new.end).min(self.size())
    }
}
