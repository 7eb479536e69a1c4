//! Changes of level, shape and size.

use raidkit::array::MemberState;
use raidkit::layout::{Layout, Level};
use rand::prelude::*;

use crate::life::Life;
use crate::promise::{is_sick, members_in};
use crate::report::Outcome;
use crate::scenario::{CHUNKS, Hazard, KIB, copies, pick, pick_layout, side_disk};

impl Life<'_> {
    /// Hides the end of the array, as a shrink demands.
    fn lower_size(&mut self, size: u64) -> Outcome {
        if size > 0 && size < self.status.size && self.flush()? {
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
        let is_sick = |member| is_sick(member, &self.machine.state().disks);
        let is_reckless = self.history.setup.hazard == Some(Hazard::Overload);
        if is_busy || (!is_reckless && members_in(&status, MemberState::Active).any(is_sick)) {
            return Ok(());
        }
        let (level, members, size) = (status.level, status.raid_disks, status.component_size);
        let (mut count, mut chunk, mut layout, mut new_size, mut to) =
            (None, None, None, None, None);
        let is_paired = status.layout == Layout::near(2) && members.is_multiple_of(2);
        let label = match (level, self.rng.random_range(0..9)) {
            (Raid10, _) if is_paired && self.rng.random_bool(0.4) => {
                to = Some(Raid0);
                "change the level"
            }
            (Raid0, _) | (Raid1, 0..3) | (Raid4 | Raid5 | Raid6, 0..3) => {
                let choices: &[Level] = match level {
                    Raid0 => &[Raid4, Raid5, Raid10],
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
            (Raid10, 0..2) if members < 6 => {
                count = Some(members + 1);
                "add a slot"
            }
            (Raid10, 2 | 4) if members > copies(status.layout) => {
                // The shrink may take its room from the members' size.
                let kept = status.size / members as u64 * (members as u64 - 1) / 2;
                self.lower_size(kept - kept % (16 * KIB) as u64)?;
                count = Some(members - 1);
                "drop a slot"
            }
            (Raid10, 5 | 6) => {
                let copies = copies(status.layout) as u8;
                layout = Some(match status.layout.is_offset() {
                    true => Layout::near(copies),
                    false => Layout::offset(copies),
                });
                "change the layout"
            }
            (Raid10, 7) => {
                chunk = Some(pick(&mut self.rng, &CHUNKS));
                "change the chunk"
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
        let needs_spare =
            by_spare || self.rng.random_bool(0.2) || count > Some(members) || to == Some(Raid6);
        if needs_spare && self.pick_member(MemberState::Spare).is_none() {
            self.add_spare()?;
        }
        let backup = (!by_spare).then(|| self.machine.plug(side_disk(136 * KIB)));
        self.past.has_missed_backup = false;
        self.past.backup = backup.as_ref().map(|port| port.disk);
        self.note(format!(
            "{level} of {members}: level {to:?}, slots {count:?}, chunk {chunk:?}, {layout:?}, \
             size {new_size:?}, backup {:?}",
            self.past.backup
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
                true if level == Raid10 => "as a raid10",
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
