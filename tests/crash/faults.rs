//! What goes wrong while the array runs: disks fail, fill up, are copied, and run apart.

use std::rc::Rc;

use raidkit::array::{MemberState, MemberStatus};
use rand::prelude::*;

use crate::disk::Fault;
use crate::doubt::Image;
use crate::life::Life;
use crate::pages::PAGE;
use crate::promise::{disk_of, is_sick, tolerance};
use crate::report::Outcome;
use crate::scenario::{Hazard, pick};

/// An image is this many saves behind before it turns up. One behind counts as current.
const STALE_AFTER: u64 = 3;

impl Life<'_> {
    /// A member that the array can do without, unless the history is one of overload.
    pub fn pick_victim(&mut self) -> Option<MemberStatus> {
        let disks = &self.machine.state().disks;
        let may_lose = tolerance(&self.status, disks) > 0
            || self.history.setup.hazard == Some(Hazard::Overload);
        let victims = self.status.members.iter().filter(|m| match m.state {
            MemberState::Faulty => false,
            MemberState::Active => may_lose && !is_sick(m, disks),
            _ => disks[disk_of(m)].fault.is_none(),
        });
        // Those that are being filled are there only briefly.
        let weight = |member: &&MemberStatus| 1 + 3 * u8::from(member.recovered.is_some());
        let victims: Vec<_> = victims.collect();
        let victim = victims.choose_weighted(&mut self.rng, weight).ok()?;
        Some((*victim).clone())
    }

    pub fn inject_fault(&mut self) {
        let backup = self.past.backup.filter(|_| self.promise.is_reshaping);
        if let Some(disk) = backup.filter(|_| self.rng.random_bool(0.3)) {
            self.history.tally.add("faults on", "backup", 1);
            self.afflict(disk, 0..8);
        } else if let Some(member) = self.pick_victim() {
            self.afflict_member(&member);
        }
    }

    pub fn afflict_member(&mut self, member: &MemberStatus) {
        let tally = &self.history.tally;
        tally.add("faults on", member.state.to_string(), 1);
        let first = member.data_offset as usize / PAGE;
        let size = match self.status.component_size {
            0 => member.data_size,
            size => size,
        };
        self.afflict(disk_of(member), first..first + size as usize / PAGE);
    }

    fn afflict(&mut self, disk: usize, area: std::ops::Range<usize>) {
        if self.machine.state().disks[disk].fault.is_some() {
            return;
        }
        let rng = &mut self.rng;
        let pages = area.choose_multiple(rng, 3);
        let (name, fault) = match rng.random_range(0..7) {
            _ if self.history.setup.sabotage.is_some() => ("lost cache", Fault::LosesItsCache(0)),
            2 | 3 if self.history.setup.hazard == Some(Hazard::Full) => {
                ("full at a flush", Fault::Overflows(rng.random_range(0..4)))
            }
            0 => ("death", Fault::Dies(rng.random_range(0..20))),
            1 => ("write error", Fault::FailsAWrite(rng.random_range(0..8))),
            2 => ("flush error", Fault::FailsAFlush(rng.random_range(0..4))),
            3 => ("lost cache", Fault::LosesItsCache(rng.random_range(0..12))),
            4 => ("unreadable pages", Fault::Unreadable(pages)),
            _ => ("unwritable pages", Fault::Unwritable(pages)),
        };
        self.history.tally.add("faults", name, 1);
        self.give(disk, fault);
    }

    fn give(&mut self, disk: usize, fault: Fault) {
        self.note(format!("disk{disk} gets {fault:?}"));
        self.model.may_lose_caches |= matches!(fault, Fault::LosesItsCache(_));
        self.machine.state().disks[disk].fault = Some(fault);
        self.take_stock();
    }

    /// Force that was given, or a risk that was accepted, must not cover this later loss.
    pub fn lose_member_before_resync(&mut self) -> Outcome {
        if self.history.setup.sabotage.is_some() {
            return Ok(());
        }
        if self.rng.random_bool(0.2) {
            self.accept_risk()?;
        }
        if let Some(member) = self.pick_victim() {
            let tally = &self.history.tally;
            tally.add("faults", "before the resync", 1);
            match self.rng.random() {
                true => self.give(disk_of(&member), Fault::Dies(0)),
                false => self.afflict_member(&member),
            }
        }
        Ok(())
    }

    /// One disk fills up, or all of them do, as on one file system.
    pub fn fill_up(&mut self) {
        let rng = &mut self.rng;
        let mut state = self.machine.state();
        let only = Some(rng.random_range(0..state.disks.len())).filter(|_| rng.random());
        for (number, disk) in state.disks.iter_mut().enumerate() {
            if only.is_none_or(|only| only == number) {
                disk.room = Some(pick(rng, &[0, 0, 0, 1, 2, 5]));
            }
        }
        let rooms: Vec<_> = state.disks.iter().map(|disk| disk.room).collect();
        drop(state);
        self.history.tally.add("faults", "full disks", 1);
        self.note(format!("the disks have room for {rooms:?} pages"));
    }

    pub fn make_room(&mut self) -> Outcome {
        if self.machine.state().is_filling_up() {
            self.note("room is made".to_owned());
            self.machine.state().make_room();
            self.poll(1100)?;
        }
        Ok(())
    }

    /// Copies the backup, a spare, or a member of a clean array, to be offered later on.
    pub fn take_image(&mut self) {
        let is_at_rest = self.promise.is_at_rest;
        let members = self.status.members.iter().filter(|m| match m.state {
            MemberState::Spare => true,
            MemberState::Active => is_at_rest,
            _ => false,
        });
        let backup = self.past.backup.filter(|_| self.rng.random());
        let Some(number) = backup.or_else(|| members.map(disk_of).choose(&mut self.rng)) else {
            return;
        };
        let disk = self.machine.state().disks[number].clone();
        if disk.fault.is_none() {
            self.note(format!("an image is taken of disk{number}"));
            self.past.images.push(Rc::new(Image {
                disk: disk.image(),
                is_backup: backup.is_some(),
                stale_from: self.status.events + STALE_AFTER,
            }));
        }
    }
}
