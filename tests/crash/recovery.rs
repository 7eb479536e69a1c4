//! From a crash point to a running array, and what is checked on the way.

use std::rc::Rc;
use std::slice::from_ref;

use raidkit::array::{Array, Error, ErrorKind, MemberState, Metadata, Policy, Status, Update};
use rand::prelude::*;

use crate::crash::Crash;
use crate::doubt::{Doubt, Standing};
use crate::life::{Life, is_declined, is_lack_of_room};
use crate::machine::{Machine, disk_named, examine};
use crate::pages::PAGE;
use crate::promise::{Promise, disk_of, members_in, sick_members};
use crate::report::{Outcome, Symptom};
use crate::scenario::Hazard;
use crate::survey::covers;

/// No history has more crashes in a row than this.
const MAX_DEPTH: u32 = 3;

pub struct Started {
    machine: Machine,
    array: Array,
    pub status: Status,
    /// Why it took force.
    refusal: Option<Error>,
}

impl<'h> Crash<'h> {
    /// Reads everything through a read-only assembly.
    pub fn inspect(&mut self) -> Outcome<Status> {
        if self.offers_other_half() {
            self.inspect_both_halves()?;
        }
        let started = self.start(true, 0.0)?;
        self.judge(started)?.tell(Life::inspect)
    }

    /// Assembles for writing, and lets the array come to rest. Now and then it is used first.
    pub fn run_on(&mut self) -> Outcome {
        let is_rare = self.past.has_missed_backup && self.promise.is_reshaping;
        let chance = if is_rare || self.reverts { 0.15 } else { 0.08 };
        let goes_on = self.past.depth < MAX_DEPTH && self.rng.random_bool(chance);
        let started = self.start(false, if goes_on { 0.12 } else { 0.0 })?;
        if started.refusal.is_some() {
            self.count("that needed force");
        }
        self.judge(started)?.tell(|life| {
            // The assembly may have ended a reshape, whose new space these crashes have yet to get.
            let size = life.model.size();
            life.model.resize(size.min(self.model.size()));
            life.recover_from_cuts("assembly", &self.promise.and(&life.promise))?;
            life.model.resize(size);
            life.machine.state().cut_rate = if goes_on { 0.03 } else { 0.0 };
            if !life.past.doubts.is_empty() && life.rng.random_bool(0.1) {
                life.lose_member_before_resync()?;
            }
            life.settle()?;
            if life.is_unsettled {
                life.read_all()?;
            }
            if goes_on {
                life.tune()?;
                life.work(16)?;
            }
            life.finish()
        })
    }

    /// An array that has lost too much must start again once its disks are back.
    fn start(&mut self, read_only: bool, cut_rate: f64) -> Outcome<Started> {
        match self.assemble(read_only, cut_rate) {
            Err(error) if self.past.standing == Standing::Overloaded => {
                self.count("that could not start");
                self.note(format!("refused: {}", error.to_string().replace('\n', ";")));
                for number in 0..self.disks.len() {
                    let disk = &self.disks[number];
                    let is_needed = self.history.setup.is_member_sized(disk)
                        || [self.promise.journal, self.past.backup].contains(&Some(number));
                    let is_away = !disk.is_offered || disk.fault.is_some();
                    if is_needed && is_away && !disk.has_run_apart() {
                        self.bring_back(number);
                    }
                }
                Ok(self.assemble(read_only, cut_rate)?)
            }
            started => Ok(started?),
        }
    }

    pub fn assemble(&mut self, read_only: bool, cut_rate: f64) -> Result<Started, Error> {
        let is_forced = self.rng.random_bool(0.2);
        self.note(format!(
            "assemble{}{}",
            if read_only { " read-only" } else { "" },
            if is_forced { " with force" } else { "" }
        ));
        let machine = Machine::new(self.disks.clone(), &mut self.rng);
        machine.state().cut_rate = cut_rate;
        let mut offered: Vec<_> = (0..self.disks.len())
            .filter(|&d| self.disks[d].is_offered)
            .collect();
        offered.shuffle(&mut self.rng);
        let mut plan = Array::assemble()
            .members(offered.iter().map(|&disk| machine.port(disk)))
            .read_only(read_only)
            .force(is_forced)
            .runtime(self.history.runtime());
        if let Some(disk) = self.promise.bitmap_file {
            plan = plan.bitmap_device(machine.port(disk));
        }
        if let Some(disk) = self.past.backup {
            plan = plan.backup_device(machine.port(disk));
        }
        let mut refusal = None;
        let array = loop {
            let attempt = match self.reverts {
                true => plan.clone().update(Update::RevertReshape),
                false => plan.clone(),
            };
            let error = match attempt.start() {
                Ok(array) => break array,
                Err(error) => error,
            };
            let reason = error.to_string().replace('\n', ";");
            if error.kind() == ErrorKind::NeedsForce && !is_forced && refusal.is_none() {
                self.note(format!("forced, because {reason}"));
                (plan, refusal) = (plan.force(true), Some(error));
            } else if is_lack_of_room(&error) && !read_only && machine.state().is_filling_up() {
                self.count("whose replay needed room");
                self.note(format!("room is made, because {reason}"));
                machine.state().make_room();
            } else if machine.state().has_overflowed() {
                self.note(format!("tried again, because {reason}"));
                for disk in &mut machine.state().disks {
                    disk.has_overflowed = false;
                }
            } else if let Some(disk) = self.twin_in(&error, &offered) {
                self.note(format!("disk{disk} is left out, because {reason}"));
                self.disks = machine.state().disks.clone();
                self.disks[disk].is_offered = false;
                return self.assemble(read_only, cut_rate);
            } else if self.reverts && (is_declined(&error) || error.kind() == ErrorKind::DataLost) {
                self.note(format!("not reverted, because {reason}"));
                if let Some(risk) = error
                    .range()
                    .filter(|_| self.past.standing == Standing::Overloaded)
                {
                    let pages = 0..self.model.size() / PAGE;
                    self.model
                        .forget(pages.filter(|&page| covers(from_ref(&risk), page)));
                }
                // What that assembly has replayed is as after another crash.
                (self.reverts, self.disks) = (false, machine.state().disks.clone());
            } else {
                return Err(error);
            }
        };
        if self.reverts {
            self.count("whose reshape was reverted");
            self.note("the reshape is reverted".to_owned());
        }
        Ok(Started {
            status: array.status()?,
            machine,
            array,
            refusal,
        })
    }

    /// In 0.90, a successor that turns up has the number of the member that it was to replace. If
    /// that member has just caught up, the two are alike, and the user is asked to pick one.
    fn twin_in(&self, error: &Error, offered: &[usize]) -> Option<usize> {
        let text = error.to_string();
        let (first, second) = text
            .split_once(", and there is no telling")?
            .0
            .split_once(": is a copy of ")?;
        let is_new = |disk: &usize| self.past.returned.contains(disk) && offered.contains(disk);
        let twin = [first, second].map(disk_named).into_iter().find(is_new);
        twin.filter(|_| self.history.setup.metadata == Metadata::V0_90)
    }

    pub fn life(&mut self, started: Started) -> Life<'h> {
        let mut model = self.model.clone();
        model.resize(started.status.size as usize);
        Life {
            history: self.history,
            rng: SmallRng::from_rng(&mut self.rng),
            machine: started.machine,
            array: started.array,
            model,
            promise: Promise::of(&started.status),
            status: started.status,
            past: self.past.clone(),
            is_unsettled: true,
            verified_at: None,
            story: Vec::new(),
        }
    }

    fn has_lost_backup(&self) -> bool {
        let holders = &self.promise.backup_holders;
        let has_lost_holder = holders.iter().any(|disk| self.doubtful.contains(disk));
        (self.past.has_missed_backup && self.promise.is_reshaping)
            || (self.past.backup.is_none() && has_lost_holder)
    }

    /// Holds an assembly to what was promised, and works out what it may have cost.
    fn judge(&mut self, mut started: Started) -> Outcome<Life<'h>> {
        let refusal = started.refusal.take();
        let mut life = self.life(started);
        let (status, mut promise) = (&life.status, self.promise.clone());
        let lost_journal = promise.lacks_journal
            || promise
                .journal
                .is_some_and(|disk| self.doubtful.contains(&disk));
        // A member that dies during the replay may take its partial parity log with it.
        let is_dying = |&disk: &usize| {
            let disk = &self.disks[disk];
            disk.is_offered && disk.may_fall_silent()
        };
        let lost_log = status.policy == Policy::Ppl
            && (status.resync_offset.is_some() || !status.at_risk.is_empty() || refusal.is_some())
            && promise.in_slots.iter().any(is_dying);
        let is_overloaded = self.past.standing == Standing::Overloaded;
        promise.is_logged &= !lost_journal && !lost_log && !is_overloaded;
        let (is_open, lost_backup) = (promise.has_write_hole(), self.has_lost_backup());
        // The assembly may have ended a rebuild or a reshape since it found the array degraded.
        // A member may also have failed in the assembly that refused, and in no other.
        let is_sick =
            |&disk: &usize| self.disks[disk].is_offered && self.disks[disk].fault.is_some();
        let is_degraded = status.degraded > 0
            || (refusal.is_some() && promise.in_slots.iter().any(is_sick))
            || promise.is_degraded
            || promise
                .active
                .iter()
                .any(|disk| self.doubtful.contains(disk))
            || self.has_lost_members;
        // That still holds at a crash in this assembly.
        self.promise.is_degraded = is_degraded;
        let is_excused = (is_open && is_degraded) || lost_journal || lost_backup || is_overloaded;
        // A member that was one save ahead when it left can meet the count that the others reach.
        let is_disputed = |error: &Error| {
            !self.past.returned.is_empty() && error.to_string().contains("without the others")
        };
        if let Some(error) = refusal.filter(|error| !is_excused && !is_disputed(error)) {
            return Err(error.into());
        }
        if self.history.setup.sabotage.is_none() && !is_overloaded {
            self.check_members(status)?;
        }

        let meets_errors = sick_members(status, &self.disks) > 0
            || members_in(status, MemberState::Faulty).next().is_some();
        let has_ppl = status.policy == Policy::Ppl;
        // Without its journal or its backup, even an array at rest may be due for a resync.
        if is_open || ((lost_journal || lost_backup) && status.resync_offset.is_some()) {
            let pages = 0..life.model.size() / PAGE;
            let hole = pages.map(|page| promise.is_in_write_hole(&life.model, page));
            let doubt = Doubt::new(self.disks[..].into(), status, hole.collect());
            life.past.doubts.push(Rc::new(doubt));
        }
        life.past.has_missed_backup |= lost_backup;
        let has_lost_writes = lost_journal && promise.writes_back && !promise.is_at_rest;
        if is_overloaded || lost_backup || has_lost_writes {
            life.forget_at_risk(|_, _| true);
        } else if (is_degraded || meets_errors) && !life.status.at_risk.is_empty() {
            life.forget_at_risk(|past, page| match is_open {
                true => past.is_in_write_hole(page),
                false => has_ppl && self.model.is_in_flux(page),
            });
        }
        life.take_stock();
        Ok(life)
    }

    /// A crash must not cost the array a healthy member, nor any of its size.
    fn check_members(&self, status: &Status) -> Outcome {
        let is_active = |disk| members_in(status, MemberState::Active).any(|m| disk_of(m) == disk);
        let mut expected = self
            .promise
            .active
            .iter()
            .filter(|disk| !self.doubtful.contains(disk));
        // A replacement that turns up may bring the news that it had taken over.
        let has_successor = |disk: usize| {
            let slot = examine(&self.disks[disk]).and_then(|found| found.slot);
            members_in(status, MemberState::Active)
                .any(|member| member.slot == slot && self.past.returned.contains(&disk_of(member)))
        };
        // The save that gives a spare its slot may be waiting for room.
        let is_unsaved = |disk: usize| {
            self.history.setup.hazard == Some(Hazard::Full)
                && examine(&self.disks[disk]).is_some_and(|found| found.slot.is_none())
        };
        let is_missed =
            |&&disk: &&usize| !is_active(disk) && !has_successor(disk) && !is_unsaved(disk);
        if let Some(disk) = expected.find(is_missed) {
            let reasons = &status.rejected;
            return Err(
                Symptom::Eviction.because(format!("disk{disk} has dropped out: {reasons:?}"))
            );
        }
        if (status.size as usize) < self.model.size() {
            return Err(
                Symptom::Misreport.because(format!("the array has shrunk to {}", status.size))
            );
        }
        Ok(())
    }
}

impl Life<'_> {
    pub fn inspect(&mut self) -> Outcome<Status> {
        self.verify(0..self.model.size())?;
        let stopped = self.array.stop();
        self.judge(stopped)?;
        if self.machine.state().changes != 0 {
            return Err(Symptom::Misreport.because("a read-only assembly wrote"));
        }
        Ok(self.status.clone())
    }
}
