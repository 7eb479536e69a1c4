//! What happens to the members, and what the array's keeper does about it.

use raidkit::array::{ArrayState, JournalMode, MemberState, MemberStatus, Policy, SyncAction};
use rand::prelude::*;

use crate::disk::Disk;
use crate::doubt::Standing;
use crate::life::Life;
use crate::promise::{disk_of, lacks_journal, members_in, tolerance};
use crate::report::Outcome;
use crate::scenario::{Hazard, Scenario, pick};

impl Life<'_> {
    pub fn pick_member(&mut self, state: MemberState) -> Option<MemberStatus> {
        members_in(&self.status, state)
            .choose(&mut self.rng)
            .cloned()
    }

    pub fn tend_members(&mut self) -> Outcome {
        if let Some(member) = self.pick_member(MemberState::Faulty) {
            self.note(format!("{} is faulty", member.name));
            // A broken array has not recorded the failure, and needs the disk as it is.
            if self.status.state != ArrayState::Broken
                && self
                    .attempt("remove", |array| array.remove(member.id))?
                    .is_some()
            {
                let disk = &mut self.machine.state().disks[disk_of(&member)];
                (disk.fault, disk.is_offered) = (None, self.rng.random());
            }
            return Ok(());
        }
        match self.rng.random_range(0..6) {
            _ if lacks_journal(&self.status) => self.add_journal(),
            0..4 if self.status.degraded > 0 && self.status.sync.is_none() => self.add_disk(),
            0 | 1 => self.fail_member(),
            2 | 3 => self.replace_member(),
            4 => {
                let action = pick(&mut self.rng, &[SyncAction::Repair, SyncAction::Resync]);
                if action == SyncAction::Resync {
                    // It may be over by the end of the call, if a member dies in that.
                    (self.promise.is_logged, self.promise.is_at_rest) = (false, false);
                }
                self.attempt("start a scrub", |array| array.start_sync(action))
                    .map(drop)
            }
            _ => match self
                .status
                .members
                .iter()
                .find(|m| !m.bad_blocks.is_empty())
                .map(|m| m.id)
            {
                Some(id) => self
                    .attempt("retest", |array| array.retest_bad_blocks(id))
                    .map(drop),
                None => Ok(()),
            },
        }
    }

    fn fail_member(&mut self) -> Outcome {
        // Where bad blocks make a member the only one to have some data, it must refuse.
        let is_patchy = self.status.members.iter().any(|m| !m.bad_blocks.is_empty());
        let victim = match is_patchy {
            true => self.pick_member(MemberState::Active),
            false => self.pick_victim(),
        };
        if let Some(member) = victim {
            let disks = self.machine.state().disks.clone();
            let has_fault = |m: &MemberStatus| disks[disk_of(m)].fault.is_some();
            // The array cannot know yet that it will need this member.
            if member.state == MemberState::Active
                && tolerance(&self.status, &disks) == 0
                && members_in(&self.status, MemberState::Active).any(has_fault)
                && self.history.setup.hazard == Some(Hazard::Overload)
            {
                self.past.worsen(Standing::Overloaded);
            }
            self.note(format!("{} is to fail", member.name));
            self.attempt("fail", |array| array.fail(member.id))?;
        }
        Ok(())
    }

    fn replace_member(&mut self) -> Outcome {
        if let Some(member) = self.pick_member(MemberState::Active) {
            self.add_spare()?;
            self.note(format!("{} is to be replaced", member.name));
            self.attempt("replace", |array| array.replace(member.id, None))?;
        }
        let is_due = self.history.setup.has_faults && self.rng.random_bool(0.3);
        if let Some(member) = self
            .pick_member(MemberState::Replacement)
            .filter(|_| is_due)
        {
            self.afflict_member(&member);
        }
        Ok(())
    }

    pub fn add_spare(&mut self) -> Outcome {
        if self.status.policy != Policy::None {
            let is_blank = self.rng.random_bool(0.7);
            let mut disk = self.history.setup.member_disk(&mut self.rng, is_blank);
            if self.machine.state().is_filling_up() {
                disk.room = Some(self.rng.random_range(0..12));
            }
            let disk = self.machine.plug(disk);
            self.note(format!("disk{} is new", disk.disk));
            self.attempt("add", |array| array.add_spare(disk))?;
        }
        Ok(())
    }

    /// The sound disks that have been members, and are not now.
    pub fn former_members(&self) -> Vec<usize> {
        let disks = &self.machine.state().disks;
        let is_member = |disk| self.status.members.iter().any(|m| disk_of(m) == disk);
        let fits = |disk: &Disk| self.history.setup.is_member_sized(disk) && disk.fault.is_none();
        (0..disks.len())
            .filter(|&number| fits(&disks[number]) && !is_member(number))
            .collect()
    }

    /// Brings back a former member if the array will have it, or else adds a new one.
    pub fn add_disk(&mut self) -> Outcome {
        let former = self.former_members().into_iter().choose(&mut self.rng);
        if let Some(disk) = former.filter(|_| self.rng.random_bool(0.8)) {
            self.note(format!("disk{disk} is back"));
            self.machine.state().disks[disk].is_offered = true;
            let port = self.machine.port(disk);
            match self.rng.random() {
                true => self.attempt("re-add", |array| array.re_add(port))?,
                false => self.attempt("add", |array| array.add(port))?,
            };
            if self.status.members.iter().any(|m| disk_of(m) == disk) {
                self.machine.state().disks[disk].other_half = None;
                return Ok(());
            }
        }
        self.add_spare()
    }

    pub fn add_journal(&mut self) -> Outcome {
        let disk = self
            .machine
            .plug(self.history.setup.journal_disk(&mut self.rng));
        self.attempt("add a journal", |array| array.add_journal(disk))?;
        if self.history.setup.scenario == Scenario::WriteBack {
            self.tune()?;
        }
        Ok(())
    }

    pub fn change_policy(&mut self) -> Outcome {
        let choice = match self.history.setup.scenario {
            Scenario::Mirror => 0,
            _ => self.rng.random_range(0..3),
        };
        match (self.status.policy, choice) {
            (Policy::Resync, 0) => {
                let options = self.history.setup.bitmap(&self.machine, &mut self.rng);
                self.attempt("add a bitmap", |array| array.add_bitmap(&options))
            }
            (Policy::Resync, 1) => {
                self.attempt("start a PPL", |array| array.set_policy(Policy::Ppl))
            }
            (Policy::Resync, _) => return self.add_journal(),
            (Policy::Journal, 0 | 1) => {
                let mode = [JournalMode::WriteBack, JournalMode::WriteThrough][choice];
                self.attempt("journal mode", |array| array.set_journal_mode(mode))
            }
            _ => {
                self.past.has_dropped_bitmap |= self.status.bitmap.is_some();
                self.attempt("drop the policy", |array| array.set_policy(Policy::Resync))
            }
        }
        .map(drop)
    }
}
