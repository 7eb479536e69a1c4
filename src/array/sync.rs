//! Deciding which sync an array needs, and driving it to its end.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::job::Job;
use super::{Array, Running, Shared};
use crate::layout::Level;
use crate::roster::{Error, ErrorKind, Event, Member, Result, Roster, SyncAction};

/// Stands for "nothing to do until someone rings".
const NOTHING_DUE: Duration = Duration::MAX;

#[derive(Default)]
pub(super) struct Control {
    pub job: Option<Job>,
    jobs_begun: u64,
    pub last_action: Option<SyncAction>,
    /// The check or repair that the user asked for.
    scrub: Option<SyncAction>,
    pub is_frozen: bool,
    /// md's `read-auto`.
    pub awaits_first_write: bool,
    /// Why the last sync could not go on. Nothing starts until the user changes something.
    pub stalled: Option<(ErrorKind, String)>,
}

impl Running {
    /// The sync that the array's own state calls for.
    pub(super) fn needed_sync(&self) -> Option<SyncAction> {
        if self.engine.reshape_progress().is_some() {
            Some(SyncAction::Reshape)
        } else if self
            .roster
            .active()
            .any(|member| member.recovered().is_some())
        {
            Some(SyncAction::Recover)
        } else {
            self.roster.resync_offset().map(|_| SyncAction::Resync)
        }
    }

    /// Where a sync stands whose progress the array itself keeps.
    fn position_of(&self, action: SyncAction) -> Option<u64> {
        let roster = &self.roster;
        match action {
            SyncAction::Reshape => self.engine.reshape_progress(),
            SyncAction::Recover => roster
                .active()
                .filter_map(|member| member.recovered())
                .min(),
            SyncAction::Resync => roster.resync_offset().map(|offset| match &roster.bitmap {
                Some(bitmap) => bitmap.next_needing_resync(offset).unwrap_or(u64::MAX),
                None => offset,
            }),
            _ => None,
        }
        .map(|position| position.min(self.engine.sync_extent(action)))
    }

    /// Where a step from `start` must end, so that it does not run on into unchanged data.
    fn end_of_step(&self, action: SyncAction, start: u64) -> u64 {
        let mut rebuilding = self.roster.active().filter(|m| m.recovered().is_some());
        match (&self.roster.bitmap, action) {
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
        if self.roster.resync_offset().is_none() || self.engine.reshape_progress().is_some() {
            return false;
        }
        let (record, slots) = (self.record(), self.roster.slots.iter());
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
        let (roster, end) = (&self.roster, self.engine.sync_extent(SyncAction::Recover));
        let rejoining = roster
            .active()
            .filter(|member| member.rejoining.load(Relaxed));
        let skips = rejoining.filter_map(|member| {
            let (from, slot) = (member.recovered()?, roster.slot_of(member)?);
            let to = self
                .engine
                .next_changed(roster.bitmap.as_ref()?, slot, from)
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
            _ if self.roster.read_only => Ok(()),
            _ => self.roster.flush(),
        }
    }

    /// Declares that no resync is needed.
    pub(super) fn forget_resync(&mut self) -> Result<()> {
        self.amend(|Running { roster, .. }| {
            roster.set_resync_offset(None);
            roster.crashed = false;
            roster
                .bitmap
                .iter()
                .for_each(|bitmap| bitmap.resync_finished());
            Ok(())
        })
    }

    /// Asks for a resync of `ranges`.
    pub(super) fn request_resync(
        &mut self,
        ranges: impl IntoIterator<Item = Range<u64>>,
    ) -> Result<()> {
        self.amend(|Running { roster, .. }| {
            ranges
                .into_iter()
                .for_each(|range| roster.require_resync(range));
            roster
                .bitmap
                .as_ref()
                .map_or(Ok(()), |bitmap| bitmap.store_all(roster))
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
        let scrub = self.scrub.filter(|_| !running.roster.is_broken());
        running
            .needed_sync()
            .filter(|_| self.may_act(running))
            .or(scrub)
    }

    /// Whether [`tend`](Self::tend) has work that needs I/O to be held off.
    fn needs_tending(&self, running: &Running) -> bool {
        let is_complete =
            |job: &Job| running.position_of(job.action).unwrap_or(job.position) >= job.end;
        self.job.as_ref().is_some_and(is_complete)
            || (self.may_act(running)
                && (running.has_nothing_to_resync()
                    || running.next_vacancy().is_some()
                    || !running.bitmap_skips().is_empty()))
    }

    /// Ends what is complete, puts spares to work, and starts the next job.
    pub fn tend(&mut self, running: &mut Running) {
        self.reschedule(running);
        if let Err(error) = self.try_tending(running) {
            self.stall(&running.roster, &error);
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
            self.end_job(&running.roster, None);
        }
        if self.may_act(running) && running.has_nothing_to_resync() {
            running.finish(SyncAction::Resync)?;
        }
        while let Some((spare, slot)) = running.next_vacancy().filter(|_| self.may_act(running)) {
            running.activate(&spare, slot)?;
        }
        Ok(())
    }

    fn reschedule(&mut self, running: &Running) {
        let (roster, env) = (&running.roster, &running.roster.env);
        self.awaits_first_write &= !roster.is_dirty();
        let wanted = self.wanted(running);
        if self
            .job
            .as_ref()
            .is_some_and(|job| Some(job.action) != wanted)
        {
            let reason = match self.is_frozen {
                true => "it was paused".to_owned(),
                false => format!("the members changed ({})", roster.describe_losses()),
            };
            self.end_job(roster, Some(&reason));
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
        roster.emit(Event::SyncStarted { action });
    }

    /// Returns whether there was a job with progress worth saving.
    pub fn end_job(&mut self, roster: &Roster, stopped_by: Option<&str>) -> bool {
        self.scrub = None;
        let Some(Job { action, .. }) = self.job.take() else {
            return false;
        };
        roster.emit(Event::SyncFinished {
            action,
            stopped_by: stopped_by.map(str::to_owned),
        });
        matches!(action, SyncAction::Resync | SyncAction::Recover)
    }

    /// Ends the job, keeping its progress.
    pub fn interrupt(&mut self, running: &Running, reason: &str) -> Result<()> {
        if self.end_job(&running.roster, Some(reason)) {
            running.roster.save()
        } else {
            Ok(())
        }
    }

    fn stall(&mut self, roster: &Roster, error: &Error) {
        self.end_job(roster, Some(&error.to_string()));
        self.stalled = Some((error.kind(), error.to_string()));
    }

    /// `Ok(true)` if nothing is running or pending; an error if what is pending cannot run.
    fn is_idle(&self, running: &Running) -> Result<bool> {
        let roster = &running.roster;
        if let Some((kind, reason)) = &self.stalled {
            return Err(kind.because(format!("the sync has stopped: {reason}")));
        }
        roster.check_not_broken()?;
        if let Some(job) = &self.job {
            if (roster.env.settings.sync_max.get()..job.end).contains(&job.position) {
                return Err(
                    ErrorKind::Busy.because(format!("the {} is paused at sync_max", job.action))
                );
            }
            return Ok(false);
        }
        let is_pending = running.needed_sync().is_some() || running.next_vacancy().is_some();
        if !is_pending || roster.read_only || self.awaits_first_write {
            Ok(true)
        } else if running.awaits_force() {
            Err(ErrorKind::NeedsForce.because(format!(
                "after a crash, and before the resync ended, the array lost a member ({}); \
                 a rebuild would trust parity that may be wrong, and has to be forced",
                roster.describe_losses()
            )))
        } else if self.is_frozen {
            Err(ErrorKind::Busy.because("a sync is pending, and the array is frozen"))
        } else {
            Ok(false)
        }
    }
}

impl Shared {
    /// Takes one step, and returns how long to rest.
    pub(super) fn drive_sync(&self, obeys_speed_limits: bool) -> Result<Duration> {
        let (env, mut control) = (&*self.env, self.control.lock());
        let needs_tending = self.beside_io(|running| {
            control.reschedule(running);
            Ok(control.needs_tending(running))
        })?;
        if needs_tending {
            self.without_io(|running| {
                let _: () = control.tend(running);
                Ok(())
            })?;
        }
        self.changed.notify_all();
        let Some(job) = &control.job else {
            return Ok(NOTHING_DUE);
        };
        let pause = job.pause(env);
        if obeys_speed_limits && !pause.is_zero() {
            return Ok(pause);
        }
        let budget = if obeys_speed_limits {
            Job::step_budget(env)
        } else {
            u64::MAX
        };
        let (action, number, position) = (job.action, job.number, job.position);
        let (end, began) = (job.end, env.clock.now());
        let limit = end.min(env.settings.sync_max.get());
        // The gate is taken before `control` is let go, so the job still fits the array.
        let step = self.beside_io(move |running| {
            drop(control);
            let start = running.position_of(action).unwrap_or(position);
            if start >= limit {
                return Ok(start..start);
            }
            let limit = limit.min(running.end_of_step(action, start));
            let rest = start..limit.min(start.saturating_add(budget));
            let reached = running.engine.sync_step(&running.roster, action, rest)?;
            if action == SyncAction::Resync {
                running.roster.set_resync_offset(Some(reached));
            }
            Ok(start..reached)
        });
        let is_paused = step
            .as_ref()
            .is_ok_and(|covered| covered.is_empty() && covered.end < end);
        self.note_step(number, began, step)?;
        Ok(if is_paused {
            NOTHING_DUE
        } else {
            Duration::ZERO
        })
    }

    fn note_step(&self, number: u64, began: Duration, step: Result<Range<u64>>) -> Result<()> {
        let (env, mut control) = (&*self.env, self.control.lock());
        let Some(job) = control.job.as_mut().filter(|job| job.number == number) else {
            return Ok(());
        };
        let covered = match step {
            Ok(covered) => covered,
            Err(error) => {
                return self.beside_io(|running| {
                    let _: () = control.stall(&running.roster, &error);
                    Ok(())
                });
            }
        };
        job.advance(env, began, covered);
        let keeps_progress = matches!(job.action, SyncAction::Resync | SyncAction::Recover);
        if keeps_progress && job.is_due_for_checkpoint(env.clock.now()) {
            drop(control);
            self.beside_io(|running| running.roster.save())?;
        }
        Ok(())
    }
}

impl Array {
    /// Starts a [`Check`](SyncAction::Check), a [`Repair`](SyncAction::Repair), or a
    /// [`Resync`](SyncAction::Resync), which makes all parity anew from the data.
    ///
    /// A repair of a complete RAID6, or of three or more copies, rewrites the one member that is
    /// wrong. Where no single member of a RAID6 explains a mismatch, it writes nothing.
    ///
    /// # Errors
    ///
    /// [`Busy`](ErrorKind::Busy) if a sync is running or pending.
    pub fn start_sync(&self, action: SyncAction) -> Result<(), Error> {
        self.shared.change(|running, control| {
            let level = running.record().level;
            if !running.record().has_redundancy() {
                return Err(ErrorKind::Unsupported
                    .because(format!("{level} has no redundancy to {action}")));
            }
            // A read-only array never gets to its pending work, and can be checked as it lies.
            let pending = running.needed_sync();
            let pending = pending
                .filter(|&pending| pending == SyncAction::Reshape || !running.roster.read_only);
            if let Some(other) = control.job.as_ref().map(|job| job.action).or(pending) {
                return Err(
                    ErrorKind::Busy.because(format!("cannot {action} before the {other} is done"))
                );
            }
            running.roster.check_not_broken()?;
            match action {
                SyncAction::Check => control.scrub = Some(action),
                SyncAction::Repair => {
                    control.scrub = running.check_changeable().map(|()| Some(action))?
                }
                SyncAction::Resync => {
                    running.request_resync(Some(0..running.engine.sync_extent(action)))?
                }
                _ => {
                    let hint = format!(
                        "a {action} is not started by hand: add a spare, or grow the array"
                    );
                    return Err(ErrorKind::InvalidArgument.because(hint));
                }
            }
            (control.is_frozen, control.awaits_first_write) = (false, false);
            Ok(())
        })
    }

    /// Stops the running sync. A check or repair is dropped. A resync, rebuild or reshape keeps
    /// its progress, and nothing starts until [`resume_sync`](Self::resume_sync).
    pub fn cancel_sync(&self) -> Result<(), Error> {
        self.shared.change(|running, control| {
            control.is_frozen |= control.scrub.is_none() && running.needed_sync().is_some();
            control.interrupt(running, "it was cancelled")
        })
    }

    /// Carries on with a sync that was cancelled, or that an error stopped.
    pub fn resume_sync(&self) -> Result<(), Error> {
        self.shared.change(|_, control| {
            control.is_frozen = false;
            Ok(())
        })
    }

    /// Goes on with parity that a crash has left in doubt, as a forced assembly would. It is for
    /// an array that lost a member before its resync was done.
    ///
    /// [`Status::at_risk`](super::Status::at_risk) then has the ranges that may read wrong.
    pub fn accept_risk(&self) -> Result<(), Error> {
        self.shared.change(|running, _| {
            let _: () = running.accept_risk();
            Ok(())
        })
    }

    /// Returns once no sync is running or pending. With a [manual](super::Runtime::manual) runtime
    /// it does the work itself, at full speed.
    ///
    /// # Errors
    ///
    /// If what is pending cannot go on: an error stopped it, it is paused, or it needs force.
    pub fn wait(&self) -> Result<(), Error> {
        self.wait_timeout(Duration::MAX).map(drop)
    }

    /// As [`wait`](Self::wait), but returns `false` if `timeout` passes first.
    pub fn wait_timeout(&self, timeout: Duration) -> Result<bool, Error> {
        let (shared, began) = (&*self.shared, Instant::now());
        loop {
            let mut control = shared.control.lock();
            let is_idle = shared.beside_io(|running| control.is_idle(running))?;
            let left = timeout.saturating_sub(began.elapsed());
            if is_idle || left.is_zero() {
                return Ok(is_idle);
            }
            if shared.is_manual {
                drop(control);
                shared.poll(false);
            } else {
                shared
                    .changed
                    .wait_for(&mut control, left.min(Duration::from_secs(1)));
            }
        }
    }
}
