//! What happens to the members, and what the array's keeper does about it.

use raidkit::array::{JournalMode, MemberState, MemberStatus, Policy, SyncAction};
use raidkit::layout::Level;
use rand::prelude::*;

use crate::disk::{Fault, PAGE};
use crate::life::Life;
use crate::promise::{disk_of, is_sick, lacks_journal, members_in, tolerance};
use crate::report::Outcome;
use crate::scenario::{CHUNKS, KIB, Scenario, pick, pick_layout, side_disk};

impl Life<'_> {
    fn pick_member(&mut self, state: MemberState) -> Option<MemberStatus> {
        members_in(&self.status, state)
            .choose(&mut self.rng)
            .cloned()
    }

    /// A member that the array can do without, whatever else is wrong with it.
    fn pick_victim(&mut self) -> Option<MemberStatus> {
        let has_parity = self.status.level.parity_count() > 0;
        // Until a crash has been cleared up, parity stands in for nothing.
        let is_suspect = has_parity && self.depth > 0 && self.status.resync_offset.is_some();
        let disks = &self.machine.state().disks;
        let may_lose = tolerance(&self.status, disks) > 0 && !is_suspect;
        let victims = self.status.members.iter().filter(|member| {
            member.state != MemberState::Faulty && may_lose && !is_sick(member, disks)
        });
        victims
            .filter(|member| member.state != MemberState::Spare)
            .choose(&mut self.rng)
            .cloned()
    }

    pub fn inject_fault(&mut self) {
        let Some(member) = self.pick_victim() else {
            return;
        };
        let first = member.data_offset as usize / PAGE;
        let area = first..first + self.status.component_size as usize / PAGE;
        let pages = area.choose_multiple(&mut self.rng, 3);
        let (name, fault) = match self.rng.random_range(0..6) {
            0 => ("death", Fault::Dies(self.rng.random_range(0..20))),
            1 => (
                "write error",
                Fault::FailsAWrite(self.rng.random_range(0..8)),
            ),
            2 => (
                "flush error",
                Fault::FailsAFlush(self.rng.random_range(0..4)),
            ),
            3 => ("unreadable pages", Fault::Unreadable(pages)),
            4 => ("unwritable pages", Fault::Unwritable(pages)),
            _ => ("full disk", Fault::Full),
        };
        self.history.tally.add("faults", name, 1);
        self.note(format!("{} gets {fault:?}", member.name));
        self.machine.state().disks[disk_of(&member)].fault = Some(fault);
    }

    pub fn tend_members(&mut self) -> Outcome {
        if let Some(member) = self.pick_member(MemberState::Faulty) {
            self.note(format!("{} is faulty", member.name));
            self.attempt("remove", |array| array.remove(member.id))?;
            let disk = &mut self.machine.state().disks[disk_of(&member)];
            (disk.fault, disk.is_offered) = (None, self.rng.random());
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
        if let Some(member) = self.pick_victim() {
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
        Ok(())
    }

    pub fn add_spare(&mut self) -> Outcome {
        if self.status.policy != Policy::None {
            let is_blank = self.rng.random_bool(0.7);
            let disk = self
                .machine
                .plug(self.history.setup.member_disk(&mut self.rng, is_blank));
            self.note(format!("disk{} is new", disk.disk));
            self.attempt("add", |array| array.add_spare(disk))?;
        }
        Ok(())
    }

    /// Brings back a former member if the array will have it, or else adds a new one.
    pub fn add_disk(&mut self) -> Outcome {
        let former = {
            let disks = &self.machine.state().disks;
            let is_member = |disk| self.status.members.iter().any(|m| disk_of(m) == disk);
            let size = disks[0].size();
            (0..disks.len())
                .filter(|&d| disks[d].size() == size && disks[d].fault.is_none() && !is_member(d))
                .choose(&mut self.rng)
        };
        if let Some(disk) = former.filter(|_| self.rng.random_bool(0.8)) {
            self.note(format!("disk{disk} is back"));
            self.machine.state().disks[disk].is_offered = true;
            let port = self.machine.port(disk);
            if self
                .attempt("re-add", |array| array.re_add(port))?
                .is_some()
            {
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
            _ => self.attempt("drop the policy", |array| array.set_policy(Policy::Resync)),
        }
        .map(drop)
    }

    /// Hides the end of the array, as a shrink demands.
    fn lower_size(&mut self, size: u64) -> Outcome {
        if size > 0 && size < self.status.size {
            self.flush()?;
            self.model.resize(size as usize);
            self.attempt("lower the size", |array| array.set_size(Some(size)))?;
        }
        Ok(())
    }

    pub fn grow(&mut self) -> Outcome {
        use Level::{Raid0, Raid1, Raid4, Raid5, Raid6, Raid10};
        let status = self.status.clone();
        let is_busy = status.sync.is_some() || status.pending_sync.is_some();
        // A change of level may give up the redundancy that a sick member needs.
        if is_busy
            || status
                .members
                .iter()
                .any(|m| is_sick(m, &self.machine.state().disks))
        {
            return Ok(());
        }
        let (level, members, size) = (status.level, status.raid_disks, status.component_size);
        let (mut count, mut chunk, mut layout, mut new_size, mut to) =
            (None, None, None, None, None);
        let label = match (level, self.rng.random_range(0..9)) {
            (Raid0, _) | (Raid1, 0..3) | (Raid4 | Raid5 | Raid6, 0..3) => {
                let choices: &[Level] = match level {
                    Raid0 => &[Raid4, Raid5],
                    Raid1 => &[Raid5],
                    Raid4 => &[Raid0, Raid5],
                    Raid5 if members == 2 => &[Raid1],
                    Raid5 => &[Raid0, Raid4, Raid6, Raid6],
                    _ => &[Raid5],
                };
                to = Some(pick(&mut self.rng, choices));
                chunk = (level == Raid1).then(|| pick(&mut self.rng, &CHUNKS));
                "change the level"
            }
            (Raid10, _) | (_, 3) => {
                let bytes = pick(&mut self.rng, &[96, 128, 160]) * KIB as u64;
                let kept = status.size * bytes / size;
                self.lower_size(kept - kept % (16 * KIB) as u64)?;
                new_size = Some(bytes);
                "resize the members"
            }
            (Raid1, _) => {
                count = Some(self.rng.random_range(2..=4));
                "change the mirror count"
            }
            (_, 4 | 5) if members < 6 => {
                count = Some(members + 1);
                "add a slot"
            }
            (_, 4..=6) if members > 2 * level.parity_count() => {
                self.lower_size(size * (members - level.parity_count() - 1) as u64)?;
                count = Some(members - 1);
                "drop a slot"
            }
            (Raid4, _) | (_, 7) => {
                chunk = Some(pick(&mut self.rng, &CHUNKS));
                "change the chunk"
            }
            _ => {
                layout = Some(pick_layout(&mut self.rng, level));
                "change the layout"
            }
        };
        let by_spare = self.rng.random_bool(0.4);
        let needs_spare = by_spare || count > Some(members) || to == Some(Raid6);
        if needs_spare && self.pick_member(MemberState::Spare).is_none() {
            self.add_spare()?;
        }
        let backup = (!by_spare).then(|| self.machine.plug(side_disk(132 * KIB)));
        self.backup = backup.as_ref().map(|port| port.disk);
        self.note(format!(
            "{level} of {members}: level {to:?}, slots {count:?}, chunk {chunk:?}, {layout:?}, \
             size {new_size:?}, backup {:?}",
            self.backup
        ));
        let started = self.attempt(label, |array| {
            let mut plan = array.grow();
            macro_rules! set {
                ($($method:ident: $value:expr),*) => {$(
                    if let Some(value) = $value {
                        plan = plan.$method(value);
                    }
                )*};
            }
            set!(level: to, raid_disks: count, chunk: chunk, layout: layout);
            set!(component_size: new_size, backup_device: backup);
            plan.start()
        })?;
        let tally = &self.history.tally;
        match to {
            _ if started.is_none() => {}
            Some(to) => tally.add("grown", format!("{level} to {to}"), 1),
            None => tally.add("grown", label, 1),
        }
        if self.status.reshape.is_some() {
            let means = match self
                .status
                .members
                .iter()
                .any(|m| m.new_data_offset.is_some())
            {
                true => "by data offset",
                false if by_spare => "by spare",
                false => "by backup device",
            };
            tally.add("grown", means, 1);
        }
        self.attempt("show all", |array| array.set_size(None))
            .map(drop)
    }
}
