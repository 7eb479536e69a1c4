//! An array from one start to the next crash. Each call to it is a step, and each crash point
//! that a step leaves is recovered from in a life of its own.

use std::cell::RefCell;
use std::io;
use std::time::Duration;

use raidkit::array::{
    Array, ArrayState, Error, ErrorKind, JournalMode, ManualClock, MemberState, Runtime, Status,
    SyncAction,
};
use rand::prelude::*;

use crate::audit::Change;
use crate::crash::Crash;
use crate::doubt::{Past, Standing};
use crate::machine::{Machine, trace};
use crate::model::Model;
use crate::pages::PAGE;
use crate::promise::{Promise, is_sick, lacks_journal, members_in, sick_members};
use crate::report::{Outcome, Symptom, Tally};
use crate::scenario::{Hazard, Sabotage, Scenario, Setup};
use crate::survey::covers;

/// What all lives of one history share.
pub struct History {
    pub setup: Setup,
    pub clock: ManualClock,
    pub tally: Tally,
    /// What the latest read returned.
    pub buffer: RefCell<Vec<u8>>,
}

impl History {
    pub fn runtime(&self) -> Runtime {
        Runtime::manual(self.clock.clone())
    }
}

pub struct Life<'h> {
    pub history: &'h History,
    pub rng: SmallRng,
    pub machine: Machine,
    pub array: Array,
    pub model: Model,
    /// As of the end of the last step.
    pub status: Status,
    pub promise: Promise,
    pub past: Past,
    /// Some sectors may read in more than one way until a resync has ended.
    pub is_unsettled: bool,
    /// How many changes the disks had seen when all of the array was last read.
    pub verified_at: Option<u64>,
    pub story: Vec<String>,
}

/// Runs the history that `seed` stands for.
pub fn live(history: &History, mut rng: SmallRng) -> Outcome {
    let machine = Machine::new(Vec::new(), &mut rng);
    let plan = history.setup.plan(&machine, &mut rng);
    let array = plan.runtime(history.runtime()).start()?;
    let status = array.status()?;
    let mut model = Model::default();
    model.resize(status.size as usize);
    let life = Life {
        history,
        rng,
        machine,
        array,
        model,
        promise: Promise::of(&status),
        status,
        past: Past::default(),
        is_unsettled: true,
        verified_at: None,
        story: Vec::new(),
    };
    life.tell(|life| {
        life.tune()?;
        // Zeros would hide a block that is lost or misplaced.
        if history.setup.hazard == Some(Hazard::Full) {
            (0..life.rng.random_range(0..12)).try_for_each(|_| life.write_somewhere())?;
        } else if history.setup.is_blank && life.rng.random_bool(0.8) {
            life.write(0..life.model.size(), false)?;
        }
        life.settle()?;
        life.machine.state().cut_rate = 0.1;
        life.work(80)?;
        life.finish()
    })
}

pub fn is_lack_of_room(error: &Error) -> bool {
    use io::ErrorKind::{QuotaExceeded, StorageFull};
    let cause = error.io_error().map(io::Error::kind);
    error.kind() == ErrorKind::Io && matches!(cause, Some(StorageFull | QuotaExceeded))
}

/// Whether the array has turned a request down, and not failed at it.
pub fn is_declined(error: &Error) -> bool {
    use ErrorKind::{Busy, InvalidArgument, NotEnoughMembers, TooSmall, Unsupported};
    [
        InvalidArgument,
        Busy,
        Unsupported,
        TooSmall,
        NotEnoughMembers,
    ]
    .contains(&error.kind())
}

impl Life<'_> {
    /// Runs `work`, and adds this life's story to a failure.
    pub fn tell<T>(mut self, work: impl FnOnce(&mut Self) -> Outcome<T>) -> Outcome<T> {
        let outcome = work(&mut self);
        self.machine.state().cut_rate = 0.0;
        outcome.map_err(|failure| failure.in_state(&self.status).after(&self.story))
    }

    pub fn note(&mut self, line: String) {
        trace(format_args!("{}: {line}", self.past.depth));
        self.story.push(line);
    }

    pub fn tune(&mut self) -> Outcome {
        for (name, value) in &self.history.setup.attributes {
            match self.array.set_attribute(name, value) {
                Err(error) if error.kind() == ErrorKind::NoSuchAttribute => {}
                outcome => drop(self.judge(outcome)?),
            }
        }
        if self.history.setup.scenario == Scenario::WriteBack && self.status.journal_mode.is_some()
        {
            self.attempt("write back", |array| {
                array.set_journal_mode(JournalMode::WriteBack)
            })?;
        }
        Ok(())
    }

    /// Lowers the standing to what the disks' faults call for.
    pub fn take_stock(&mut self) {
        let has_faulty = members_in(&self.status, MemberState::Faulty).count() > 0;
        let has_sick = sick_members(&self.status, &self.machine.state().disks) > 0;
        if !self.past.doubts.is_empty() && (has_faulty || has_sick) {
            self.past.worsen(Standing::Exposed);
            // After a lost journal these are listed already, and now the risk is real.
            self.forget_at_risk(Past::is_in_write_hole);
        }
        let (status, disks) = (&self.status, &self.machine.state().disks);
        let active = || members_in(status, MemberState::Active);
        let may_be_replaced = active().any(|m| m.wants_replacement || is_sick(m, disks));
        // A sick disk that takes over from a sound one makes one more sick member.
        let sick = status.members.iter().filter(|member| match member.state {
            MemberState::Active | MemberState::Replacement => is_sick(member, disks),
            MemberState::Spare => may_be_replaced && is_sick(member, disks),
            _ => false,
        });
        let has_fault = |disk: &usize| disks[*disk].fault.is_some();
        let may_lose_backup = match self.past.backup {
            Some(disk) => self.promise.is_reshaping && has_fault(&disk),
            None => self.promise.backup_holders.iter().any(has_fault),
        };
        if sick.count() > self.promise.margin || may_lose_backup {
            self.past.worsen(Standing::Overloaded);
        }
    }

    /// Takes in the status, and lets go of the pages that it newly has a right to list.
    pub fn observe(&mut self, status: Status) -> Status {
        let before = std::mem::replace(&mut self.status, status);
        if before.at_risk != self.status.at_risk {
            self.forget_at_risk(|past, page| {
                let is_overloaded = past.standing == Standing::Overloaded;
                !covers(&before.at_risk, page) && (is_overloaded || past.is_in_write_hole(page))
            });
        }
        before
    }

    /// Lets those pages hold anything that the array reports at risk, and that are `excused`.
    pub fn forget_at_risk(&mut self, excused: impl Fn(&Past, usize) -> bool) {
        if self.history.setup.sabotage != Some(Sabotage::DenyWriteHole) {
            let pages = (0..self.model.size() / PAGE).filter(|&p| covers(&self.status.at_risk, p));
            self.model.forget(pages.filter(|&p| excused(&self.past, p)));
        }
    }

    /// Makes one call, and recovers from each crash point in it. The model must allow for
    /// whatever the call may change.
    pub fn step<T>(
        &mut self,
        label: &'static str,
        call: impl FnOnce(&Array) -> Result<T, Error>,
    ) -> Outcome<Result<T, Error>> {
        trace(format_args!("{}: {label}", self.past.depth));
        let result = call(&self.array);
        if let Err(error) = &result {
            self.note(format!("{label}: {error}"));
        }
        let label = match &self.status.sync {
            Some(sync) if label == "poll" => match sync.action {
                SyncAction::Reshape => "reshape",
                SyncAction::Recover => "rebuild",
                SyncAction::Resync => "resync",
                _ => "scrub",
            },
            _ => label,
        };
        let (mut next, mut before) = (self.promise.clone(), None);
        match self.array.status() {
            Ok(status) => (next, before) = (Promise::of(&status), Some(self.observe(status))),
            Err(_) => assert_eq!(label, "stop"),
        }
        let during = self.promise.and(&next);
        if lacks_journal(&self.status)
            && during.writes_back
            && (label != "flush" || result.is_err())
        {
            // What only the journal had is in the cache until a flush.
            (next.writes_back, next.journal) = (true, during.journal);
        }
        let mut holders = during.backup_holders.iter();
        self.past.has_missed_backup |= self.past.backup.is_none()
            && next.is_reshaping
            && holders.any(|disk| !next.backup_holders.contains(disk));
        self.promise = next;
        // What the call itself has done must not excuse it.
        let standing = self.past.standing;
        self.take_stock();
        if let Some(before) = before.filter(|_| self.history.setup.sabotage.is_none()) {
            let state = &mut *self.machine.state();
            let change = Change {
                label,
                before: &before,
                after: &self.status,
                met_errors: state.take_errors(),
                disks: &state.disks,
                standing,
                is_in_doubt: !self.past.doubts.is_empty()
                    || (standing == Standing::Overloaded && before.resync_offset.is_some()),
            };
            change.audit()?;
        }
        self.recover_from_cuts(label, &during)?;
        if self.status.state == ArrayState::Broken && !self.may_be_broken() {
            return Err(Symptom::Refusal.because(format!("{label} broke the array")));
        }
        if self.status.size as usize > self.model.size() {
            self.model.resize(self.status.size as usize);
            self.is_unsettled = true;
        }
        Ok(result)
    }

    /// A flush that finds no room ends the array as a power cut would.
    pub fn may_be_broken(&self) -> bool {
        self.past.standing == Standing::Overloaded || self.machine.state().has_overflowed()
    }

    pub fn excuses(&self, error: &Error) -> bool {
        let is_full = is_lack_of_room(error) && self.machine.state().is_filling_up();
        let why = if is_full { "for lack of room" } else { "else" };
        self.history.tally.add("calls failed", why, 1);
        is_full || self.may_be_broken() || self.past.excuses(error)
    }

    /// `None` for an error that the state of the disks excuses.
    pub fn judge<T>(&self, result: Result<T, Error>) -> Outcome<Option<T>> {
        match result {
            Err(error) if self.excuses(&error) => Ok(None),
            result => Ok(Some(result?)),
        }
    }

    /// A step that must succeed, unless the state of the disks excuses it.
    pub fn demand<T>(
        &mut self,
        label: &'static str,
        call: impl FnOnce(&Array) -> Result<T, Error>,
    ) -> Outcome<Option<T>> {
        self.story.push(label.to_owned());
        let result = self.step(label, call)?;
        self.judge(result)
    }

    /// A step that the array may also decline.
    pub fn attempt<T>(
        &mut self,
        label: &'static str,
        call: impl FnOnce(&Array) -> Result<T, Error>,
    ) -> Outcome<Option<T>> {
        use ErrorKind::*;
        self.story.push(label.to_owned());
        match self.step(label, call)? {
            Ok(value) => Ok(Some(value)),
            Err(error) => match error.kind() {
                _ if is_declined(&error) => Ok(None),
                NoSuperblock | Corrupt if label == "re-add" => Ok(None),
                // Adding its spare may have ended a reshape that let the member go.
                NoSuchMember if label == "replace" => Ok(None),
                ReadOnly if lacks_journal(&self.status) => Ok(None),
                _ => self.judge(Err(error)),
            },
        }
    }

    pub fn recover_from_cuts(&mut self, label: &'static str, promise: &Promise) -> Outcome {
        let cuts = std::mem::take(&mut self.machine.state().cuts);
        for (number, disks) in cuts.into_iter().enumerate() {
            self.history.tally.add("during", label, 1);
            let place = format!("CRASH at point {number} of {label}");
            trace(format_args!("{}: {place}", self.past.depth));
            Crash::new(self, disks, promise)
                .recover()
                .map_err(|failure| failure.after(&[place]))?;
        }
        Ok(())
    }

    /// A crash point between two calls, where all that the first has promised must hold.
    pub fn cut_now(&mut self) -> Outcome {
        let mut state = self.machine.state();
        if self.rng.random_bool((3.0 * state.cut_rate).min(1.0)) {
            let disks = state.disks.clone();
            state.cuts.push(disks);
        }
        drop(state);
        self.recover_from_cuts("no call", &self.promise.clone())
    }

    pub fn poll(&mut self, millis: u64) -> Outcome {
        self.history.clock.advance(Duration::from_millis(millis));
        self.note(format!("poll after {millis} ms"));
        self.step("poll", |array| Ok(array.poll()))??;
        self.settle()
    }

    /// Returns whether it succeeded.
    pub fn flush(&mut self) -> Outcome<bool> {
        let is_flushed = self.demand("flush", Array::flush)?.is_some();
        if is_flushed {
            self.model.make_durable(0..self.model.size());
        }
        Ok(is_flushed)
    }
}
