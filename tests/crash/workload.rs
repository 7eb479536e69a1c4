//! What the user of the array does.

use std::ops::Range;

use raidkit::array::{Array, ArrayState, Error, ErrorKind, Request};
use rand::prelude::*;

use crate::doubt::Standing;
use crate::life::Life;
use crate::model::Model;
use crate::pages::{PAGE, SECTOR};
use crate::promise::lacks_journal;
use crate::report::{Outcome, Symptom};
use crate::scenario::{Hazard, Scenario, pick};

impl Life<'_> {
    pub fn work(&mut self, steps: usize) -> Outcome {
        let scenario = self.history.setup.scenario;
        for _ in 0..steps {
            if self.status.state == ArrayState::Broken && self.rng.random_bool(0.25) {
                break;
            }
            let is_syncing = self.status.sync.is_some();
            match self.rng.random_range(0..100) {
                _ if self.history.setup.hazard.is_some() && self.rng.random_bool(0.1) => {
                    self.meet_hazard()?
                }
                _ if is_syncing && self.rng.random_bool(0.4) => self.poll(130)?,
                0..39 => self.write_somewhere()?,
                39..41 => self.take_image(),
                41 => self.accept_risk()?,
                42..46 => self.write_batch()?,
                46..54 => self.erase()?,
                54..62 => drop(self.flush()?),
                62..66 => self.read_somewhere()?,
                66..78 => {
                    let millis = pick(&mut self.rng, &[10, 60, 250, 250, 1100, 1100, 31_000]);
                    self.poll(millis)?;
                }
                78..81 => self.idle()?,
                81..89 => self.tend_members()?,
                89..92 if self.history.setup.has_faults => self.inject_fault(),
                _ if scenario == Scenario::Reshape => self.grow()?,
                _ if scenario == Scenario::Policies => self.change_policy()?,
                92..95 if scenario == Scenario::Mirror => self.grow()?,
                95 if scenario == Scenario::Mirror => self.change_policy()?,
                _ if lacks_journal(&self.status) => self.add_journal()?,
                _ => {}
            }
            self.cut_now()?;
        }
        Ok(())
    }

    fn meet_hazard(&mut self) -> Outcome {
        let is_full = self.machine.state().is_filling_up();
        let is_degraded = self.status.degraded > 0;
        match (self.history.setup.hazard, self.rng.random_range(0..4)) {
            (Some(Hazard::Full), 0 | 1) if is_full => self.make_room()?,
            (Some(Hazard::Full), _) => self.fill_up(),
            (Some(Hazard::Overload), 0 | 1) => self.inject_fault(),
            (Some(Hazard::Overload), _) => self.tend_members()?,
            (Some(Hazard::Halves), 0) if is_degraded => self.run_apart(),
            (Some(Hazard::Halves), _) if is_degraded => self.add_disk()?,
            (Some(Hazard::Halves), _) => self.split()?,
            (_, 0) if self.promise.is_reshaping && self.history.setup.has_faults => {
                self.inject_fault()
            }
            _ if self.promise.is_reshaping => self.take_image(),
            _ => self.grow()?,
        }
        Ok(())
    }

    /// Long enough for the array to mark itself clean, and to clear its bitmap.
    fn idle(&mut self) -> Outcome {
        (0..3).try_for_each(|_| self.poll(1100))
    }

    fn pick_range(&mut self) -> Range<usize> {
        let (size, rng) = (self.model.size(), &mut self.rng);
        let chunk = (self.status.chunk as usize).max(PAGE);
        let data = self.status.raid_disks - self.status.level.parity_count();
        let (unit, most) = match rng.random_range(0..10) {
            0 => (1, 700),
            1 => (1, 3 * chunk),
            2 | 3 => (SECTOR, 20),
            4..=6 => (PAGE, 3),
            7 => (PAGE, 12),
            8 => (chunk, data),
            _ => (chunk * data, 2),
        };
        let start = rng.random_range(0..size.div_ceil(unit)) * unit;
        start..size.min(start + unit * rng.random_range(1..=most))
    }

    pub fn noise(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.rng.fill_bytes(&mut bytes);
        bytes
    }

    /// Makes a call that changes the array to hold `writes`. Returns whether it succeeded.
    fn modify(
        &mut self,
        label: &'static str,
        writes: &[(usize, Vec<u8>)],
        call: impl FnOnce(&Array) -> Result<(), Error>,
    ) -> Outcome<bool> {
        let before = self.model.clone();
        self.verified_at = None;
        // If a write of a batch fails, the next ones build on the old data.
        let may_fail =
            self.machine.state().is_filling_up() || self.past.standing != Standing::Sound;
        let is_sure = label != "discard" && !(label == "batch" && may_fail);
        for (offset, bytes) in writes {
            self.note(format!("{label} {:?}", *offset..offset + bytes.len()));
            self.model.write(bytes, *offset, is_sure);
        }
        let was_refusing = lacks_journal(&self.status);
        match self.step(label, call)? {
            Err(error) if error.kind() == ErrorKind::ReadOnly && was_refusing => {
                self.model = before;
                Ok(false)
            }
            Err(error) if self.excuses(&error) => {
                self.undo(before, writes.iter().map(|write| (write, false)));
                Ok(false)
            }
            outcome => Ok(outcome.map(|()| true)?),
        }
    }

    /// Goes back to the model as it was `before` the `writes`, of which some may not have landed.
    fn undo<'w>(
        &mut self,
        before: Model,
        writes: impl Iterator<Item = (&'w (usize, Vec<u8>), bool)>,
    ) {
        let after = std::mem::replace(&mut self.model, before);
        for ((offset, bytes), is_sure) in writes {
            self.model.write(bytes, *offset, is_sure);
        }
        self.model.forget_as(&after);
    }

    pub fn write(&mut self, range: Range<usize>, is_fua: bool) -> Outcome {
        let writes = [(range.start, self.noise(range.len()))];
        let (offset, bytes) = (range.start as u64, &writes[0].1);
        if !is_fua {
            self.modify("write", &writes, |array| array.write(bytes, offset))?;
        } else if self.modify("FUA write", &writes, |array| array.write_fua(bytes, offset))? {
            self.model.make_durable(range);
        }
        Ok(())
    }

    /// One write, or a short stream of them.
    pub fn write_somewhere(&mut self) -> Outcome {
        let mut range = self.pick_range();
        for _ in 0..pick(&mut self.rng, &[1, 1, 1, 4]) {
            let is_fua = self.rng.random_bool(0.15);
            if !range.is_empty() {
                self.write(range.clone(), is_fua)?;
            }
            range = range.end..self.model.size().min(range.end + range.len());
        }
        Ok(())
    }

    fn write_batch(&mut self) -> Outcome {
        let disks = self.machine.state().disks.clone();
        // A journal that failed midway would leave the batch half refused.
        if lacks_journal(&self.status)
            || self
                .promise
                .journal
                .is_some_and(|d| disks[d].fault.is_some())
        {
            return Ok(());
        }
        let ranges = [(); 4].map(|()| self.pick_range());
        let writes = ranges.map(|range| (range.start, self.noise(range.len())));
        let mut requests = writes
            .each_ref()
            .map(|(at, bytes)| Request::write(bytes, *at as u64));
        let before = self.model.clone();
        self.modify("batch", &writes, |array| {
            let _ = array.submit(&mut requests);
            Ok(())
        })?;
        let errors = requests.each_ref().map(|r| r.result()?.err());
        if let Some(error) = errors.iter().flatten().find(|error| !self.excuses(error)) {
            return Err(Symptom::Refusal.because(error.to_string()));
        }
        self.undo(before, writes.iter().zip(errors.map(|e| e.is_none())));
        Ok(())
    }

    fn erase(&mut self) -> Outcome {
        let (one, other) = (self.pick_range(), self.pick_range());
        let range = match self.rng.random_bool(0.3) {
            true => one.start.min(other.start)..one.end.max(other.end),
            false => one,
        };
        let zeros = [(range.start, vec![0; range.len()])];
        let (offset, len, deallocate) = (range.start as u64, range.len() as u64, self.rng.random());
        match self.rng.random() {
            true => self.modify("zero", &zeros, |array| {
                array.write_zeroes(offset, len, deallocate)
            }),
            false => self.modify("discard", &zeros, |array| array.discard(offset, len)),
        }
        .map(drop)
    }

    fn read_somewhere(&mut self) -> Outcome {
        if self.rng.random() {
            self.note("read all".to_owned());
            return self.read_all();
        }
        let range = self.pick_range();
        self.note(format!("read {range:?}"));
        self.read(range)
    }
}
