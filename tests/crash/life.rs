//! An array from one start to the next crash. Each call to it is a step, and each crash point
//! that a step leaves is recovered from in a life of its own.

use std::time::Duration;

use raidkit::array::{
    Array, ArrayState, Error, ErrorKind, JournalMode, ManualClock, Runtime, Status, SyncAction,
};
use rand::prelude::*;

use crate::disk::{PAGE, SECTOR};
use crate::machine::{Machine, trace};
use crate::model::Model;
use crate::promise::{Promise, lacks_journal};
use crate::recovery::Crash;
use crate::report::{Outcome, Symptom, Tally};
use crate::scenario::{Scenario, Setup};

/// What all lives of one history share.
pub struct History {
    pub setup: Setup,
    pub clock: ManualClock,
    pub tally: Tally,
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
    /// The backup device of the latest reshape.
    pub backup: Option<usize>,
    /// The number of crashes that lie behind.
    pub depth: u32,
    /// Some sectors may read in more than one way until a resync has ended.
    pub is_unsettled: bool,
    /// A crash has met a read error where nothing closes the write hole.
    pub may_be_unreadable: bool,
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
        backup: None,
        depth: 0,
        is_unsettled: true,
        may_be_unreadable: false,
        story: Vec::new(),
    };
    life.tell(|life| {
        life.tune()?;
        // Zeros would hide a block that is lost or misplaced.
        if life.history.setup.is_blank && life.rng.random_bool(0.8) {
            life.write(0..life.model.size(), false)?;
        }
        life.settle()?;
        life.machine.state().cut_rate = 0.1;
        life.work(80)?;
        life.finish()
    })
}

impl Life<'_> {
    /// Runs `work`, and adds this life's story to a failure.
    pub fn tell(mut self, work: impl FnOnce(&mut Self) -> Outcome) -> Outcome {
        let outcome = work(&mut self);
        self.machine.state().cut_rate = 0.0;
        outcome.map_err(|failure| failure.after(&self.story))
    }

    pub fn note(&mut self, line: String) {
        trace(format_args!("{}: {line}", self.depth));
        self.story.push(line);
    }

    pub fn tune(&mut self) -> Outcome {
        for (name, value) in &self.history.setup.attributes {
            match self.array.set_attribute(name, value) {
                Err(error) if error.kind() == ErrorKind::NoSuchAttribute => {}
                outcome => outcome?,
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

    /// Makes one call, and recovers from each crash point in it. The model must allow for
    /// whatever the call may change.
    pub fn step<T>(
        &mut self,
        label: &'static str,
        call: impl FnOnce(&Array) -> Result<T, Error>,
    ) -> Outcome<Result<T, Error>> {
        trace(format_args!("{}: {label}", self.depth));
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
        let mut next = self.promise.clone();
        match self.array.status() {
            Ok(status) => (next, self.status) = (Promise::of(&status), status),
            Err(_) => assert_eq!(label, "stop"),
        }
        let during = self.promise.and(&next);
        if lacks_journal(&self.status) && during.writes_back && label != "flush" {
            // What only the journal had is in the cache until a flush.
            (next.writes_back, next.journal) = (true, during.journal);
        }
        self.promise = next;
        self.recover_from_cuts(label, &during)?;
        if self.status.state == ArrayState::Broken {
            return Err(Symptom::Refusal.because(format!("{label} broke the array")));
        }
        if self.status.size as usize > self.model.size() {
            self.model.resize(self.status.size as usize);
            self.is_unsettled = true;
        }
        Ok(result)
    }

    /// A step that the array may decline, though not for an I/O error or lost data.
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
                InvalidArgument | Busy | Unsupported | TooSmall | NotEnoughMembers => Ok(None),
                NoSuperblock | Corrupt if label == "re-add" => Ok(None),
                // Adding its spare may have ended a reshape that let the member go.
                NoSuchMember if label == "replace" => Ok(None),
                ReadOnly if lacks_journal(&self.status) => Ok(None),
                _ => Err(error.into()),
            },
        }
    }

    pub fn recover_from_cuts(&mut self, label: &'static str, promise: &Promise) -> Outcome {
        let cuts = std::mem::take(&mut self.machine.state().cuts);
        for (number, disks) in cuts.into_iter().enumerate() {
            self.history.tally.add("during", label, 1);
            let place = format!("CRASH at point {number} of {label}");
            trace(format_args!("{}: {place}", self.depth));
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

    pub fn flush(&mut self) -> Outcome {
        self.story.push("flush".to_owned());
        self.step("flush", Array::flush)??;
        self.model.make_durable(0..self.model.size());
        Ok(())
    }

    /// Once no resync is pending, whatever the array holds has to stay.
    pub fn settle(&mut self) -> Outcome {
        if self.is_unsettled && self.status.resync_offset.is_none() && !self.may_be_unreadable {
            self.is_unsettled = false;
            self.story.push("settle".to_owned());
            self.step("flush", Array::flush)??;
            let content = self.read_all()?;
            self.model.pin(&content);
        }
        Ok(())
    }

    pub fn read_all(&mut self) -> Outcome<Vec<u8>> {
        let (tally, model) = (&self.history.tally, &self.model);
        let content = verify(&self.array, model, self.may_be_unreadable, tally)?;
        // Reads mend what they find broken.
        self.step("read", |_| Ok(()))??;
        Ok(content)
    }
}

/// Reads all of the array, and holds each sector against the model.
pub fn verify(array: &Array, model: &Model, may_fail: bool, tally: &Tally) -> Outcome<Vec<u8>> {
    let mut content = vec![0; model.size()];
    let step = if may_fail { PAGE } else { content.len() };
    for (number, bytes) in content.chunks_mut(step).enumerate() {
        let (offset, sectors) = (number * step, (step / SECTOR) as u64);
        match array.read(bytes, offset as u64) {
            Err(error) if may_fail && error.kind() == ErrorKind::DataLost => {
                tally.add("sectors", "unreadable", sectors);
                continue;
            }
            outcome => outcome?,
        }
        let compared = model.check(bytes, offset).map_err(Symptom::wrong_at)?;
        tally.add("sectors", "compared", compared);
        tally.add("sectors", "undefined", sectors - compared);
    }
    Ok(content)
}
