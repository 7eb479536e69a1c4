//! From a crash point to a running array, and what is checked on the way.

use std::time::Duration;

use raidkit::array::{Array, ErrorKind, Event, MemberState, Policy, Status, SyncAction};
use rand::prelude::*;

use crate::disk::{Disk, Fault, PAGE};
use crate::life::{History, Life, verify};
use crate::machine::{Machine, trace};
use crate::model::Model;
use crate::promise::{
    Promise, disk_of, is_sick, lacks_journal, members_in, sick_members, tolerance,
};
use crate::report::{Outcome, Symptom};
use crate::scenario::Sabotage;

/// No history has more crashes in a row than this.
const MAX_DEPTH: u32 = 3;

pub struct Crash<'h> {
    history: &'h History,
    rng: SmallRng,
    disks: Vec<Disk>,
    model: Model,
    promise: Promise,
    backup: Option<usize>,
    depth: u32,
    /// The disks that are gone, or had a fault when the power went.
    doubtful: Vec<usize>,
    has_lost_members: bool,
    /// Only the process has died, so a power cut can still take back what the disks show.
    has_caches: bool,
    story: Vec<String>,
}

/// An assembled array, and the model with what that assembly may have cost.
struct Started {
    machine: Machine,
    array: Array,
    status: Status,
    model: Model,
    may_be_unreadable: bool,
}

/// The pages that the array reports at risk, and that are `excused`.
fn at_risk(status: &Status, excused: impl Fn(usize) -> bool) -> Vec<usize> {
    let pages = status
        .at_risk
        .iter()
        .flat_map(|range| range.start as usize / PAGE..(range.end as usize).div_ceil(PAGE));
    pages.filter(|&page| excused(page)).collect()
}

impl<'h> Crash<'h> {
    pub fn new(life: &mut Life<'h>, disks: Vec<Disk>, promise: &Promise) -> Self {
        let mut model = life.model.clone();
        model.crash();
        Self {
            history: life.history,
            rng: SmallRng::from_rng(&mut life.rng),
            disks,
            model,
            promise: promise.clone(),
            backup: life.backup,
            depth: life.depth + 1,
            doubtful: Vec::new(),
            has_lost_members: false,
            has_caches: false,
            story: Vec::new(),
        }
    }

    fn note(&mut self, line: String) {
        trace(format_args!("{}: {line}", self.depth));
        self.story.push(line);
    }

    fn count(&self, what: &'static str) {
        self.history.tally.add("crashes", what, 1);
    }

    pub fn recover(mut self) -> Outcome {
        self.count("all");
        self.history.clock.advance(Duration::from_secs(1));
        self.try_recover()
            .map_err(|failure| failure.after(&self.story))
    }

    fn try_recover(&mut self) -> Outcome {
        self.strike();
        let status = self.inspect()?;
        if self.lose_members(&status) && self.rng.random_bool(0.25) {
            self.inspect()?;
        }
        let goes_on = self.depth < MAX_DEPTH && self.rng.random_bool(0.08);
        let Started {
            machine,
            array,
            status,
            model,
            may_be_unreadable,
        } = self.start(false, if goes_on { 0.12 } else { 0.0 })?;
        let life = Life {
            history: self.history,
            rng: SmallRng::from_rng(&mut self.rng),
            machine,
            array,
            model,
            promise: Promise::of(&status),
            status,
            backup: self.backup,
            depth: self.depth,
            is_unsettled: true,
            may_be_unreadable,
            story: Vec::new(),
        };
        life.tell(|life| {
            // The assembly may have ended a reshape, whose new space these crashes have yet to get.
            let size = life.model.size();
            life.model.resize(size.min(self.model.size()));
            life.recover_from_cuts("assembly", &self.promise.and(&life.promise))?;
            life.model.resize(size);
            let goes_on = goes_on && !may_be_unreadable;
            life.machine.state().cut_rate = if goes_on { 0.03 } else { 0.0 };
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

    /// Cuts the power, or kills the process and leaves the caches for a later cut. Each sick
    /// disk is then gone, well again, or as sick as before.
    fn strike(&mut self) {
        if self.rng.random_bool(0.1) {
            self.has_caches = true;
            self.count("of the process only");
            self.note("only the process dies".to_owned());
        } else if let Some(page) = self.history.setup.long_superblock() {
            // A torn 0.90 superblock is a lost member, so it has to stay within the redundancy.
            let is_well = self.disks.iter().all(|disk| disk.fault.is_none());
            let mut may_tear = self.promise.margin > 0 && is_well;
            for number in 0..self.disks.len() {
                if self.disks[number].lose_power_around(page, may_tear, &mut self.rng) {
                    self.count("that tore a superblock");
                    self.note(format!("the superblock of disk{number} is torn"));
                    self.doubtful.push(number);
                    may_tear = false;
                }
            }
        } else {
            self.disks
                .iter_mut()
                .for_each(|disk| disk.lose_power(&mut self.rng));
        }
        for number in 0..self.disks.len() {
            let disk = &mut self.disks[number];
            if disk.fault.is_some() || !disk.is_offered {
                self.doubtful.push(number);
            }
            if disk.fault.is_some() {
                match self.rng.random_range(0..3) {
                    0 => disk.is_offered = false,
                    1 => disk.fault = None,
                    _ => {}
                }
                let line = format!(
                    "disk{number}: offered {}, {:?}",
                    disk.is_offered, disk.fault
                );
                self.note(line);
            }
        }
    }

    /// Takes away the journal, or members that the array can do without. Returns whether it did.
    fn lose_members(&mut self, status: &Status) -> bool {
        let well = members_in(status, MemberState::Active).filter(|m| !is_sick(m, &self.disks));
        let well: Vec<_> = well.map(disk_of).collect();
        // The replay in memory may have mended bad blocks that are still on the disk.
        let mended = well
            .iter()
            .filter(|&disk| self.promise.with_bad_blocks.contains(disk))
            .count();
        let mut most = tolerance(status, &self.disks).saturating_sub(mended);
        if self.promise.is_reshaping || self.has_caches {
            // The end of a reshape may be known to just the member that is lost, and that of a
            // rebuild to just a cache.
            let doubtful = self
                .doubtful
                .iter()
                .filter(|disk| self.promise.in_slots.contains(disk));
            most = most.min(self.promise.margin.saturating_sub(doubtful.count()));
        }
        let count = self.rng.random_range(0..=2).min(most);
        let mut lost = well.into_iter().choose_multiple(&mut self.rng, count);
        if !lost.is_empty() {
            self.count("with a member lost");
            self.has_lost_members = true;
        }
        if let Some(journal) = self.promise.journal.filter(|_| self.rng.random_bool(0.04)) {
            self.count("with the journal lost");
            lost.push(journal);
        }
        for &disk in &lost {
            self.disks[disk].is_offered = false;
            self.doubtful.push(disk);
            self.note(format!("disk{disk} is lost"));
        }
        !lost.is_empty()
    }

    /// Reads everything through a read-only assembly.
    fn inspect(&mut self) -> Outcome<Status> {
        let started = self.start(true, 0.0)?;
        let tally = &self.history.tally;
        verify(
            &started.array,
            &started.model,
            started.may_be_unreadable,
            tally,
        )?;
        started.array.stop()?;
        if started.machine.state().changes != 0 {
            return Err(Symptom::Misreport.because("a read-only assembly wrote"));
        }
        Ok(started.status)
    }

    fn start(&mut self, read_only: bool, cut_rate: f64) -> Outcome<Started> {
        self.note(format!(
            "assemble{}",
            if read_only { " read-only" } else { "" }
        ));
        let machine = Machine::new(self.disks.clone(), &mut self.rng);
        machine.state().cut_rate = cut_rate;
        let mut offered: Vec<_> = (0..self.disks.len())
            .filter(|&d| self.disks[d].is_offered)
            .collect();
        offered.shuffle(&mut self.rng);
        let mut plan = Array::assemble()
            .members(offered.into_iter().map(|disk| machine.port(disk)))
            .read_only(read_only)
            .runtime(self.history.runtime());
        if let Some(disk) = self.promise.bitmap_file {
            plan = plan.bitmap_device(machine.port(disk));
        }
        if let Some(disk) = self.backup {
            plan = plan.backup_device(machine.port(disk));
        }
        let (array, refusal) = match plan.clone().start() {
            Err(error) if error.kind() == ErrorKind::NeedsForce => {
                self.note(format!(
                    "forced, because {}",
                    error.to_string().replace('\n', ";")
                ));
                (plan.force(true).start()?, Some(error))
            }
            outcome => (outcome?, None),
        };
        let status = array.status()?;
        if self.history.setup.sabotage.is_none() {
            self.check_members(&status)?;
        }
        let mut promise = self.promise.clone();
        let lost_journal = promise.lacks_journal
            || promise
                .journal
                .is_some_and(|disk| self.doubtful.contains(&disk));
        // A member that dies during the replay may take its partial parity log with it.
        let is_dying = |&disk: &usize| {
            self.disks[disk].is_offered && matches!(self.disks[disk].fault, Some(Fault::Dies(_)))
        };
        let lost_log = status.policy == Policy::Ppl
            && (status.resync_offset.is_some() || refusal.is_some())
            && promise.in_slots.iter().any(is_dying);
        promise.is_logged &= !lost_journal && !lost_log;
        let lost_backup = self.backup.is_none()
            && promise
                .backup_holders
                .iter()
                .any(|disk| self.doubtful.contains(disk));
        let is_open = promise.has_write_hole();
        // The assembly may have ended a rebuild or a reshape since it found the array degraded.
        let is_degraded = status.degraded > 0
            || promise.is_degraded
            || promise
                .active
                .iter()
                .any(|disk| self.doubtful.contains(disk))
            || self.has_lost_members;
        let is_excused = (is_open && is_degraded) || lost_journal || lost_backup;
        match refusal {
            Some(error) if !is_excused => return Err(error.into()),
            Some(_) if !read_only => self.count("that needed force"),
            _ => {}
        }

        let mut model = self.model.clone();
        model.resize(status.size as usize);
        let meets_errors = sick_members(&status, &self.disks) > 0
            || members_in(&status, MemberState::Faulty).next().is_some();
        let undefined = match self.history.setup.sabotage {
            Some(Sabotage::DenyWriteHole) => Vec::new(),
            _ if lost_backup || (lost_journal && promise.writes_back && !promise.is_at_rest) => {
                at_risk(&status, |_| true)
            }
            _ if !is_degraded && !meets_errors => Vec::new(),
            _ if is_open => at_risk(&status, |page| promise.is_in_write_hole(&model, page)),
            _ if status.policy == Policy::Ppl => at_risk(&status, |page| model.is_in_flux(page)),
            _ => Vec::new(),
        };
        model.forget(undefined);
        let may_be_unreadable = is_open && meets_errors;
        Ok(Started {
            machine,
            array,
            status,
            model,
            may_be_unreadable,
        })
    }

    /// A crash must not cost the array a healthy member, nor any of its size.
    fn check_members(&self, status: &Status) -> Outcome {
        let is_active = |disk| members_in(status, MemberState::Active).any(|m| disk_of(m) == disk);
        let mut expected = self
            .promise
            .active
            .iter()
            .filter(|disk| !self.doubtful.contains(disk));
        if let Some(disk) = expected.find(|&&disk| !is_active(disk)) {
            let reasons = &status.rejected;
            return Err(
                Symptom::Refusal.because(format!("disk{disk} has dropped out: {reasons:?}"))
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
    /// Lets every sync end. The data must then be right, and agree with its parity or copies.
    pub fn finish(&mut self) -> Outcome {
        let is_cut = self.machine.state().cut_rate > 0.0;
        if self.status.degraded > 0 && (is_cut || self.rng.random_bool(0.3)) {
            self.add_disk()?;
        }
        for _ in 0..if is_cut { 40 } else { 0 } {
            if self.status.sync.is_some() {
                self.poll(150)?;
            }
        }
        let rate = std::mem::take(&mut self.machine.state().cut_rate);
        let changes = self.machine.state().changes;
        self.wait()?;
        self.settle()?;
        if self.status.policy != Policy::None && self.status.sync_error.is_none() {
            self.array.start_sync(SyncAction::Check)?;
            self.wait()?;
            if self.status.mismatch_sectors != 0 {
                let mut events = self.array.events();
                let first = events.find(|event| matches!(event, Event::Mismatch { .. }));
                let count = self.status.mismatch_sectors;
                return Err(
                    Symptom::Mismatch.because(format!("{count} sectors disagree: {first:?}"))
                );
            }
            self.history.tally.add("lives", "that ended in a check", 1);
        }
        if is_cut || self.depth == 0 || self.machine.state().changes != changes {
            self.read_all()?;
        }
        if is_cut {
            if !lacks_journal(&self.status) {
                self.write_somewhere()?;
            }
            self.machine.state().cut_rate = rate;
            self.story.push("stop".to_owned());
            self.step("stop", Array::stop)??;
            self.model.make_durable(0..self.model.size());
            self.promise.is_at_rest = self.status.resync_offset.is_none();
            self.cut_now()?;
        }
        Ok(())
    }

    fn wait(&mut self) -> Outcome {
        self.story.push("wait".to_owned());
        loop {
            match self.step("wait", Array::wait)? {
                Err(error) if error.kind() == ErrorKind::NeedsForce && self.may_be_unreadable => {
                    self.step("accept the risk", Array::accept_risk)??;
                    let is_excused = |page| self.promise.is_in_write_hole(&self.model, page);
                    self.model.forget(at_risk(&self.status, is_excused));
                }
                // Without a bad-block log, there is no getting past a block that is lost.
                Err(error) if error.kind() == ErrorKind::DataLost && self.may_be_unreadable => {
                    return Ok(());
                }
                // The spare with the reshape's backup is gone.
                Err(error) if error.to_string().contains("spare") && self.story.len() < 1000 => {
                    self.add_spare()?;
                }
                outcome => return Ok(outcome?),
            }
        }
    }
}
