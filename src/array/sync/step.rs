//! Stepping a sync, and what a user can ask of one.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::choose::Control;
use super::job::Job;
use crate::array::{Array, Shared};
use crate::members::{Error, ErrorKind, Result, SyncAction};

/// Stands for "nothing to do until someone rings".
const NOTHING_DUE: Duration = Duration::MAX;

impl Shared {
    /// Takes one step, and returns how long to rest.
    pub(in crate::array) fn drive_sync(&self, obeys_speed_limits: bool) -> Result<Duration> {
        let (env, mut control) = (&*self.env, self.control.lock());
        let rest = |control: &Control| {
            control
                .retry_at
                .map(|at| at.saturating_sub(env.clock.now()))
        };
        if let Some(pause) = rest(&control).filter(|pause| obeys_speed_limits && !pause.is_zero()) {
            return self.beside_io(|_| Ok(pause));
        }
        control.retry_at = None;
        let needs_tending = self.beside_io(|running| {
            control.reschedule(running);
            Ok(control.needs_tending(running))
        })?;
        if needs_tending {
            self.without_io(|running| {
                control.start_needed_sync(running);
                Ok(())
            })?;
        }
        self.changed.notify_all();
        if let Some(pause) = rest(&control) {
            return Ok(pause);
        }
        let Some(job) = &control.job else {
            control.lacks_space = None;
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
            let reached = running
                .members
                .break_on_panic(|| running.engine.sync_step(&running.members, action, rest))?;
            if action == SyncAction::Resync {
                running.members.set_resync_offset(Some(reached));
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
                    control.stall(&running.members, &error);
                    Ok(())
                });
            }
        };
        job.advance(env, began, covered);
        let keeps_progress = matches!(job.action, SyncAction::Resync | SyncAction::Recover);
        let is_due = keeps_progress && job.is_due_for_checkpoint(env.clock.now());
        control.lacks_space = None;
        if is_due {
            drop(control);
            self.beside_io(|running| running.members.save())?;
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
        self.shared.beside_io(|running| {
            // It is the medium that is to be checked.
            let members = running.members.active();
            members.for_each(|member| member.device().drop_cache(0, u64::MAX));
            Ok(())
        })?;
        self.shared.change(|running, control| {
            let level = running.record().level;
            if !running.record().has_redundancy() {
                return Err(ErrorKind::Unsupported
                    .because(format!("{level} has no redundancy to {action}")));
            }
            // A read-only array never gets to its pending work, and can be checked as it lies.
            let pending = running.needed_sync();
            let pending = pending
                .filter(|&pending| pending == SyncAction::Reshape || !running.members.read_only);
            if let Some(other) = control.job.as_ref().map(|job| job.action).or(pending) {
                return Err(
                    ErrorKind::Busy.because(format!("cannot {action} before the {other} is done"))
                );
            }
            running.members.check_not_broken()?;
            match action {
                SyncAction::Check => control.scrub = Some(action),
                SyncAction::Repair => {
                    control.scrub = running.check_changeable().map(|()| Some(action))?
                }
                // Recording it would only make the array need force after a crash.
                SyncAction::Resync if running.has_no_redundancy_left() => {
                    running.check_changeable()?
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
    /// an array that lost a member, or a block, before its resync was done.
    ///
    /// [`Status::at_risk`](crate::array::Status::at_risk) then has the ranges that may read wrong.
    pub fn accept_risk(&self) -> Result<(), Error> {
        self.shared.change(|running, _| {
            running.accept_risk();
            Ok(())
        })
    }

    /// Returns once no sync is running or pending. With a [manual](crate::array::Runtime::manual) runtime
    /// it does the work itself, at full speed.
    ///
    /// # Errors
    ///
    /// If what is pending cannot go on: an error stopped it, it is paused, or it needs force.
    /// A sync that lacks space waits for it, and so does this; with a manual runtime it returns
    /// that error instead, and can be called again.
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
                // Nobody else can make room while this thread is here.
                let control = shared.control.lock();
                if let (Some(error), Some(_)) = (&control.lacks_space, control.retry_at) {
                    return Err(error.duplicate());
                }
            } else {
                shared
                    .changed
                    .wait_for(&mut control, left.min(Duration::from_secs(1)));
            }
        }
    }
}
