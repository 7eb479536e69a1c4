//! What a run found, and how much it looked at.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;

use raidkit::array::Status;

pub type Outcome<T = ()> = Result<T, Failure>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Symptom {
    /// A sector holds what it must not.
    WrongData,
    /// Parity or copies disagree after a resync.
    Mismatch,
    /// An error, where the data is promised.
    Refusal,
    /// A sound member, or a good copy, is given up.
    Eviction,
    Misreport,
    Panic,
}

impl Symptom {
    pub fn because(self, reason: impl Into<String>) -> Failure {
        Failure {
            symptom: self,
            reason: reason.into(),
            story: Vec::new(),
            state: None,
        }
    }

    pub fn wrong_at(offset: usize) -> Failure {
        Self::WrongData.because(format!(
            "the sector at byte {offset} holds a forbidden value"
        ))
    }
}

pub struct Failure {
    pub symptom: Symptom,
    reason: String,
    story: Vec<String>,
    state: Option<String>,
}

impl Failure {
    /// Notes the state of the array in which the failure was found.
    pub fn in_state(mut self, status: &Status) -> Self {
        let members = status.members.iter().map(|member| {
            let (name, id, state) = (&member.name, member.id, member.state);
            let (slot, rebuilt, bad) = (member.slot, member.recovered, &member.bad_blocks);
            format!("\n  {name}: number {id}, {state}, slot {slot:?}, to {rebuilt:?}, bad {bad:?}")
        });
        self.state.get_or_insert(format!(
            "  {} {}, events {}, resync from {:?}, at risk {:?}, {:?}{}",
            status.state,
            status.level,
            status.events,
            status.resync_offset,
            status.at_risk,
            status.reshape,
            members.collect::<String>()
        ));
        self
    }

    /// Puts what led to the failure before its story.
    pub fn after(mut self, earlier: &[String]) -> Self {
        self.story.splice(0..0, earlier.iter().cloned());
        self
    }
}

impl From<raidkit::array::Error> for Failure {
    fn from(error: raidkit::array::Error) -> Self {
        Symptom::Refusal.because(format!("{:?}: {error}", error.kind()))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.story
            .iter()
            .try_for_each(|line| writeln!(f, "  {line}"))?;
        write!(f, "{:?}: {}", self.symptom, self.reason)?;
        self.state
            .iter()
            .try_for_each(|state| write!(f, "\n{state}"))
    }
}

/// Counts, each under a group and a name.
#[derive(Default)]
pub struct Tally(RefCell<BTreeMap<(&'static str, Cow<'static, str>), u64>>);

impl Tally {
    pub fn add(&self, group: &'static str, name: impl Into<Cow<'static, str>>, count: u64) {
        *self.0.borrow_mut().entry((group, name.into())).or_default() += count;
    }

    pub fn get(&self, group: &'static str, name: &'static str) -> u64 {
        self.0
            .borrow()
            .get(&(group, name.into()))
            .copied()
            .unwrap_or(0)
    }

    pub fn absorb(&self, other: Self) {
        for ((group, name), count) in other.0.into_inner() {
            self.add(group, name, count);
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut last = "";
        for ((group, name), count) in self.0.borrow().iter() {
            match std::mem::replace(&mut last, group) == *group {
                true => write!(f, ", {name} {count}")?,
                false => write!(f, "\n  {group}: {name} {count}")?,
            }
        }
        Ok(())
    }
}
