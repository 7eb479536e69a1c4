//! Deciding which sync an array needs.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::array::Running;
use crate::array::sync::job::Job;
use crate::layout::Level;
use crate::members::{Error, ErrorKind, Event, Member, Members, Result, SyncAction};

#[derive(Default)]
pub(in crate::array) struct Control {
    pub job: Option<Job>,
    jobs_begun: u64,
    pub last_action: Option<SyncAction>,
    /// The check or repair that the user asked for.
    pub scrub: Option<SyncAction>,
    pub is_frozen: bool,
    /// md's `read-auto`.
    pub awaits_first_write: bool,
    /// Why the last sync could not go on. Nothing starts until the user changes something.
    pub stalled: Option<(ErrorKind, String)>,
    /// What the sync last met, if that was a lack of space, and when it is to try again.
    pub lacks_space: Option<Error>,
    pub retry_at: Option<Duration>,
}

/// How long a sync waits before it looks for space again.
const SPACE_INTERVAL: Duration = Duration::from_millis(250);

impl Running {
    /// The sync that the array's own state calls for.
    pub(in crate::array) fn needed_sync(&self) -> Option<SyncAction> {
        if self.engine.reshape_progress().is_some() {
            Some(SyncAction::Reshape)
        } else if self
            .members
            .active()
            .any(|member| member.recovered().is_some())
        {
            Some(SyncAction::Recover)
        } else {
            self.members.resync_offset().map(|_| SyncAction::Resync)
        }
    }

    /// Where a sync stands whose progress the array itself keeps.
    pub(in crate::array) fn position_of(&self, action: SyncAction) -> Option<u64> {
        let members = &self.members;
        match action {
            SyncAction::Reshape => self.engine.reshape_progress(),
            SyncAction::Recover => members
                .active()
                .filter_map(|member| member.recovered())
                .min(),
            SyncAction::Resync => members.resync_offset().map(|offset| match &members.bitmap {
                Some(bitmap) => bitmap.next_needing_resync(offset).unwrap_or(u64::MAX),
                None => offset,
            }),
            _ => None,
        }
        .map(|position| position.min(self.engine.sync_extent(action)))
    }

    /// Where a step from `start` must end, so that it does not run on into unchanged data.
    pub(in crate::array) fn end_of_step(&self, action: SyncAction, start: u64) -> u64 {
        let mut rebuilding = self.members.active().filter(|m| m.recovered().is_some());
        match (&self.members.bitmap, action) {
            (Some(bitmap), SyncAction::Resync) => bitmap.end_of_needed(start),
            (Some(bitmap), SyncAction::Recover)
                if rebuilding.all(|m| m.rejoining.load(Relaxed)) =>
            {
                bitmap.end_of_chunk(start)
            }
            _ => u64::MAX,
        }
    }

    /// A resync is pending, and no two members hold anything that could disagree.
    fn has_nothing_to_resync(&self) -> bool {
        let mut seconds = self.members.slots.iter().flat_map(|slot| &slot.replacement);
        // A crash may have parted a whole replacement from the old member. One of a mirror may also
        // have copied from a member that is gone by now.
        let least = match self.members.redundancy.parity {
            true => self.record().component_size,
            false => 1,
        };
        let may_differ = |member: &Member| {
            !member.is_faulty() && member.recovered().is_none_or(|to| to >= least)
        };
        self.members.resync_offset().is_some()
            && self.engine.reshape_progress().is_none()
            && !seconds.any(|member| may_differ(member))
            && self.has_no_redundancy_left()
    }

    pub(in crate::array) fn has_no_redundancy_left(&self) -> bool {
        let (record, slots) = (self.record(), self.members.slots.iter());
        let holding = slots.filter(|s| {
            s.occupants()
                .any(|m| !m.is_faulty() && m.recovered() != Some(0))
        });
        let needed = match record.level {
            Level::Raid1 | Level::Raid10 => 1,
            level => record.raid_disks - level.parity_count(),
        };
        holding.count() <= needed
    }

    /// The members that rejoin by the bitmap and can pass over unchanged data, and how far.
    fn bitmap_skips(&self) -> Vec<(&Member, Range<u64>)> {
        let (members, end) = (&self.members, self.engine.sync_extent(SyncAction::Recover));
        let rejoining = members
            .active()
            .filter(|member| member.rejoining.load(Relaxed));
        let skips = rejoining.filter_map(|member| {
            let (from, slot) = (member.recovered()?, members.slot_of(member)?);
            let to = self
                .engine
                .next_changed(members.bitmap.as_ref()?, slot, from)
                .map_or(end, |to| to.min(end));
            (to > from).then_some((&**member, from..to))
        });
        skips.collect()
    }

    fn finish(&mut self, action: SyncAction) -> Result<()> {
        match action {
            SyncAction::Reshape => self.finish_reshape(),
            SyncAction::Recover => self.finish_rebuilds(),
            SyncAction::Resync => self.forget_resync(),
            _ if self.members.read_only => Ok(()),
            _ => self.members.flush(),
        }
    }

    /// Declares that no resync is needed.
    pub(in crate::array) fn forget_resync(&mut self) -> Result<()> {
        self.amend(|Running { members, .. }| {
            members.set_resync_offset(None);
            members.crashed = false;
            members
                .bitmap
                .iter()
                .for_each(|bitmap| bitmap.resync_finished());
            Ok(())
        })
    }

    /// Asks for a resync of `ranges`.
    pub(in crate::array) fn request_resync(
        &mut self,
        ranges: impl IntoIterator<Item = Range<u64>>,
    ) -> Result<()> {
        self.amend(|Running { members, .. }| {
            ranges
                .into_iter()
                .for_each(|range| members.require_resync(range));
            members.store_bitmap()
        })
    }
}

impl Control {
    /// Whether the array may do what its state calls for.
    fn may_act(&self, running: &Running) -> bool {
        !(self.is_frozen || self.awaits_first_write || self.stalled.is_some())
            && running.check_changeable().is_ok()
            && !running.awaits_force()
    }

    fn wanted(&self, running: &Running) -> Option<SyncAction> {
        let scrub = self.scrub.filter(|_| !running.members.is_broken());
        running
            .needed_sync()
            .filter(|_| self.may_act(running))
            .or(scrub)
    }

    /// Whether [`start_needed_sync`](Self::start_needed_sync) has work that needs I/O to be held off.
    pub(in crate::array) fn needs_tending(&self, running: &Running) -> bool {
        let is_complete =
            |job: &Job| running.position_of(job.action).unwrap_or(job.position) >= job.end;
        self.job.as_ref().is_some_and(is_complete)
            || (self.may_act(running)
                && (running.has_nothing_to_resync()
                    || running.next_vacancy().is_some()
                    || !running.bitmap_skips().is_empty()))
    }

    /// Ends what is complete, puts spares to work, and starts the next job.
    pub fn start_needed_sync(&mut self, running: &mut Running) {
        self.reschedule(running);
        if let Err(error) = self.try_tending(running) {
            self.stall(&running.members, &error);
        }
        self.reschedule(running);
    }

    fn try_tending(&mut self, running: &mut Running) -> Result<()> {
        if self.may_act(running) {
            // No write is under way, so none can slip between the look at a bit and the skip.
            running
                .bitmap_skips()
                .iter()
                .for_each(|(member, range)| member.extend_recovered(range));
        }
        if let Some(&Job {
            action,
            position,
            end,
            ..
        }) = self.job.as_ref()
            && running.position_of(action).unwrap_or(position) >= end
        {
            running.finish(action)?;
            self.end_job(&running.members, None);
        }
        if self.may_act(running) && running.has_nothing_to_resync() {
            running.finish(SyncAction::Resync)?;
        }
        while let Some((spare, slot)) = running.next_vacancy().filter(|_| self.may_act(running)) {
            running.activate(&spare, slot)?;
        }
        Ok(())
    }

    pub(in crate::array) fn reschedule(&mut self, running: &Running) {
        let (members, env) = (&running.members, &running.members.env);
        self.awaits_first_write &= !members.is_dirty();
        let wanted = self.wanted(running);
        if self
            .job
            .as_ref()
            .is_some_and(|job| Some(job.action) != wanted)
        {
            let reason = match self.is_frozen {
                true => "it was paused".to_owned(),
                false => format!("the members changed ({})", members.describe_losses()),
            };
            self.end_job(members, Some(&reason));
        }
        let Some(action) = self.wanted(running).filter(|_| self.job.is_none()) else {
            return;
        };
        if !matches!(action, SyncAction::Recover | SyncAction::Reshape) {
            env.mismatches.store(0, Relaxed);
            env.unrepaired.store(0, Relaxed);
        }
        let end = running.engine.sync_extent(action);
        let start = running
            .position_of(action)
            .unwrap_or(env.settings.sync_min.get().min(end));
        self.jobs_begun += 1;
        self.job = Some(Job::new(env, action, self.jobs_begun, start..end));
        self.last_action = Some(action);
        members.emit(Event::SyncStarted { action });
    }

    /// Returns whether there was a job with progress worth saving.
    pub fn end_job(&mut self, members: &Members, stopped_by: Option<&str>) -> bool {
        self.scrub = None;
        let Some(Job { action, .. }) = self.job.take() else {
            return false;
        };
        members.emit(Event::SyncFinished {
            action,
            stopped_by: stopped_by.map(str::to_owned),
        });
        matches!(action, SyncAction::Resync | SyncAction::Recover)
    }

    /// Ends the job, keeping its progress.
    pub fn interrupt(&mut self, running: &Running, reason: &str) -> Result<()> {
        if self.end_job(&running.members, Some(reason)) {
            running.members.save()
        } else {
            Ok(())
        }
    }

    pub(in crate::array) fn stall(&mut self, members: &Members, error: &Error) {
        if error.is_lack_of_space() && !members.is_broken() {
            if self.lacks_space.replace(error.duplicate()).is_none() {
                log::warn!("the sync waits for space: {error}");
            }
            self.retry_at = Some(members.env.clock.now() + SPACE_INTERVAL);
            return;
        }
        self.end_job(members, Some(&error.to_string()));
        self.stalled = Some((error.kind(), error.to_string()));
    }

    /// Why the sync is not going on, if an error is the reason.
    pub fn error(&self) -> Option<String> {
        let stalled = self.stalled.as_ref().map(|(_, reason)| reason.clone());
        let waiting = self.lacks_space.as_ref();
        stalled.or_else(|| waiting.map(|error| format!("it waits for space: {error}")))
    }

    /// `Ok(true)` if nothing is running or pending; an error if what is pending cannot run.
    pub(in crate::array) fn is_idle(&self, running: &Running) -> Result<bool> {
        let members = &running.members;
        if let Some((kind, reason)) = &self.stalled {
            return Err(kind.because(format!("the sync has stopped: {reason}")));
        }
        members.check_not_broken()?;
        if let Some(job) = &self.job {
            if (members.env.settings.sync_max.get()..job.end).contains(&job.position) {
                return Err(
                    ErrorKind::Busy.because(format!("the {} is paused at sync_max", job.action))
                );
            }
            return Ok(false);
        }
        let is_pending = running.needed_sync().is_some() || running.next_vacancy().is_some();
        if !is_pending || members.read_only || self.awaits_first_write {
            Ok(true)
        } else if running.awaits_force() {
            Err(members.needs_force())
        } else if self.is_frozen {
            Err(ErrorKind::Busy.because("a sync is pending, and the array is frozen"))
        } else {
            Ok(false)
        }
    }
}
