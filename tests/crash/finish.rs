//! The end of a life: every sync runs out, and all is read and checked.

use raidkit::array::{Array, ArrayState, ErrorKind, Event, Policy, SyncAction};
use rand::prelude::*;

use crate::life::Life;
use crate::promise::lacks_journal;
use crate::report::{Outcome, Symptom};

/// How often a sync may stop, and be helped on, before that counts as a failure.
const MAX_STALLS: usize = 8;

impl Life<'_> {
    /// Lets every sync end. The data must then be right, and agree with its parity or copies.
    pub fn finish(&mut self) -> Outcome {
        let is_cut = self.machine.state().cut_rate > 0.0;
        if is_cut && self.machine.state().is_filling_up() && self.rng.random() {
            return self.stop();
        }
        if self.status.degraded > 0 && (is_cut || self.rng.random_bool(0.3)) {
            self.add_disk()?;
        }
        self.make_room()?;
        for _ in 0..if is_cut { 40 } else { 0 } {
            if self.status.sync.is_some() {
                self.poll(150)?;
            }
        }
        let rate = std::mem::take(&mut self.machine.state().cut_rate);
        if self.wait()? {
            self.settle()?;
            self.check()?;
        }
        if is_cut || self.verified_at != Some(self.machine.state().changes) {
            self.read_all()?;
        }
        if is_cut {
            if !lacks_journal(&self.status) {
                self.write_somewhere()?;
            }
            self.machine.state().cut_rate = rate;
            self.stop()?;
        }
        Ok(())
    }

    pub fn accept_risk(&mut self) -> Outcome {
        let accepted = self.demand("accept the risk", Array::accept_risk)?;
        self.past.has_accepted_risk |= accepted.is_some();
        Ok(())
    }

    fn stop(&mut self) -> Outcome {
        if self.demand("stop", Array::stop)?.is_some() {
            self.model.make_durable(0..self.model.size());
            self.promise.is_at_rest = self.status.resync_offset.is_none();
        }
        if self.status.state == ArrayState::Broken || self.machine.state().is_filling_up() {
            self.machine.state().cut_rate = 1.0;
        }
        self.cut_now()
    }

    fn check(&mut self) -> Outcome {
        if self.status.policy == Policy::None || self.status.sync_error.is_some() {
            return Ok(());
        }
        let started = self.array.start_sync(SyncAction::Check);
        if self.judge(started)?.is_none() || !self.wait()? {
            return Ok(());
        }
        if self.status.mismatch_sectors != 0 {
            let mut events = self.array.events();
            let first = events.find(|event| matches!(event, Event::Mismatch { .. }));
            let count = self.status.mismatch_sectors;
            return Err(Symptom::Mismatch.because(format!("{count} sectors disagree: {first:?}")));
        }
        self.history.tally.add("lives", "that ended in a check", 1);
        Ok(())
    }

    /// Returns whether the syncs ran to their end.
    fn wait(&mut self) -> Outcome<bool> {
        self.story.push("wait".to_owned());
        for _ in 0..MAX_STALLS {
            match self.step("wait", Array::wait)? {
                Err(error) if error.kind() == ErrorKind::NeedsForce && self.excuses(&error) => {
                    self.accept_risk()?;
                }
                // The spare with the reshape's backup is gone.
                Err(error) if self.promise.is_reshaping && error.to_string().contains("spare") => {
                    self.add_spare()?;
                }
                // Without a bad-block log, there is no getting past a block that is lost.
                outcome => return Ok(self.judge(outcome)?.is_some()),
            }
        }
        let outcome = self.step("wait", Array::wait)?;
        Ok(self.judge(outcome)?.is_some())
    }
}
