//! Members that leave, run as an array of their own, and turn up again.

use std::time::Duration;

use raidkit::array::{Array, Error, MemberState, MemberStatus, Status};
use rand::prelude::*;

use crate::crash::Crash;
use crate::disk::Disk;
use crate::doubt::{Doubt, Standing};
use crate::life::Life;
use crate::machine::{Machine, examine};
use crate::pages::PAGE;
use crate::promise::{disk_of, members_in, tolerance};
use crate::report::Outcome;

impl Life<'_> {
    /// Takes as many members out of the array as it can spare.
    pub fn split(&mut self) -> Outcome {
        for _ in 0..self.status.raid_disks / 2 {
            let active = members_in(&self.status, MemberState::Active);
            let victim = active.map(|member| member.id).choose(&mut self.rng);
            let may_lose = tolerance(&self.status, &self.machine.state().disks) > 0;
            if let Some(id) = victim.filter(|_| may_lose)
                && self.attempt("fail", |array| array.fail(id))?.is_some()
            {
                self.attempt("remove", |array| array.remove(id))?;
            }
        }
        self.run_apart();
        Ok(())
    }

    /// Runs the disks that have left the array as an array of their own, on another machine.
    pub fn run_apart(&mut self) {
        let (former, disks) = (self.former_members(), self.machine.state().disks.clone());
        self.history.clock.advance(Duration::from_secs(1));
        let other = Machine::new(disks, &mut self.rng);
        let plan = Array::assemble()
            .members(former.iter().map(|&disk| other.port(disk)))
            .runtime(self.history.runtime());
        let Ok(array) = plan.force(true).start() else {
            return;
        };
        if self.has_mixed_halves(&array) {
            return;
        }
        for _ in 0..self.rng.random_range(1..12) {
            // What becomes of that half is not this history's concern.
            let _ = self.use_other_half(&array, &other);
        }
        if self.rng.random() {
            let _ = array.stop();
        }
        let (known, disks) = (
            self.machine.state().disks.len(),
            other.state().disks.clone(),
        );
        let half = self.history.tally.get("faults", "halves that ran apart");
        for (number, mut disk) in disks.into_iter().enumerate() {
            disk.lose_power(&mut self.rng);
            (disk.other_half, disk.is_offered) = (Some(half), self.rng.random());
            if number >= known {
                self.machine.plug(disk);
            } else if former.contains(&number) {
                self.machine.state().disks[number] = disk;
            }
        }
        self.history.clock.advance(Duration::from_secs(1));
        self.history.tally.add("faults", "halves that ran apart", 1);
        self.note(format!("the disks {former:?} have run apart"));
    }

    /// Halves that have passed for one array would hand on a bitmap that vouches for the mixture.
    fn has_mixed_halves(&self, array: &Array) -> bool {
        let (status, disks) = (array.status().unwrap(), &self.machine.state().disks);
        let in_slots = status.members.iter().filter(|m| m.slot.is_some());
        let history = |disk: &Disk| Some((disk.other_half, examine(disk)?.events));
        let all: Vec<_> = in_slots
            .filter_map(|m| history(&disks[disk_of(m)]))
            .collect();
        all.iter()
            .any(|a| all.iter().any(|b| a.0 != b.0 && a.1.abs_diff(b.1) <= 1))
    }

    fn use_other_half(&mut self, array: &Array, machine: &Machine) -> Result<(), Error> {
        match self.rng.random_range(0..8) {
            0 => {
                let disk = self.history.setup.member_disk(&mut self.rng, true);
                array.add_spare(machine.plug(disk))?;
                array.wait()
            }
            1 | 2 => {
                self.history.clock.advance(Duration::from_millis(1100));
                array.poll();
                Ok(())
            }
            _ => {
                let page = self.rng.random_range(0..array.size() / PAGE as u64);
                array.write_fua(&self.noise(PAGE), page * PAGE as u64)
            }
        }
    }
}

impl Crash<'_> {
    pub fn offers_other_half(&self) -> bool {
        let mut disks = self.disks.iter();
        disks.any(|disk| disk.is_offered && disk.has_run_apart())
    }

    /// The assembly may refuse, or choose either half, and must not mix them. The other half is
    /// left out from here on.
    pub fn inspect_both_halves(&mut self) -> Outcome {
        self.count("with both halves offered");
        for number in 0..self.disks.len() {
            let disk = &self.disks[number];
            if let Some(found) = examine(disk).filter(|_| disk.is_offered) {
                let half = if disk.has_run_apart() {
                    "theirs"
                } else {
                    "ours"
                };
                let (state, slot, filled) = (found.state, found.slot, found.filled_slots);
                let events = found.events;
                self.note(format!(
                    "disk{number}, {half}: {state} {slot:?} of {filled:?} at {events}"
                ));
            }
        }
        let started = self.assemble(true, 0.0).ok();
        if let Some(started) = started.filter(|started| self.must_hold_our_data(&started.status)) {
            let mut life = self.life(started);
            life.past.worsen(Standing::Overloaded);
            let hole = vec![true; life.model.size() / PAGE];
            let doubt = Doubt::new(self.disks[..].into(), &life.status, hole);
            life.past.doubts.push(doubt.into());
            life.forget_at_risk(|_, _| true);
            life.tell(Life::inspect)?;
        }
        self.note("the other half is left out".to_owned());
        for disk in self.disks.iter_mut().filter(|disk| disk.has_run_apart()) {
            disk.is_offered = false;
        }
        Ok(())
    }

    fn must_hold_our_data(&self, status: &Status) -> bool {
        let in_slots = status.members.iter().filter(|m| m.slot.is_some());
        let holders = in_slots.filter(|member| member.recovered != Some(0));
        let (theirs, ours): (Vec<_>, Vec<_>) =
            holders.partition(|member| self.disks[disk_of(member)].has_run_apart());
        let pass_for_one = |a: &&MemberStatus| ours.iter().all(|b| self.pass_for_one_array(a, b));
        if theirs.is_empty() || ours.is_empty() {
            return theirs.is_empty();
        }
        let is_beyond_telling = theirs.iter().all(pass_for_one);
        if is_beyond_telling {
            self.count("whose halves pass for one array");
        }
        !is_beyond_telling
    }

    /// Superblocks do not name the other devices. Once each half has filled the slots of the
    /// other, and their event counts happen to meet, nothing tells them apart.
    fn pass_for_one_array(&self, one: &MemberStatus, other: &MemberStatus) -> bool {
        let found = |member: &MemberStatus| {
            let found = examine(&self.disks[disk_of(member)]);
            found.filter(|found| found.slot == member.slot)
        };
        let (Some(one), Some(other)) = (found(one), found(other)) else {
            return false;
        };
        let (behind, ahead) = match one.events <= other.events {
            true => (one, other),
            false => (other, one),
        };
        // In 0.90, a member is listed as a spare until its rebuild ends.
        let has_spare = behind.device_table.is_some_and(|table| table.spare > 0);
        let is_expected = |slot| behind.filled_slots.contains(&slot) || has_spare;
        ahead.events - behind.events <= 1
            && (ahead.recovered.is_some() || ahead.slot.is_some_and(is_expected))
    }
}
