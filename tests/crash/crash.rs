//! A crash point, and what else goes wrong before the array starts again.

use std::rc::Rc;
use std::time::Duration;

use raidkit::array::{MemberState, MemberStatus, Status};
use rand::prelude::*;

use crate::disk::{Disk, Fault};
use crate::doubt::{Image, Past, Standing};
use crate::life::{History, Life};
use crate::machine::{examine, trace};
use crate::model::Model;
use crate::promise::{Promise, disk_of, is_sick, members_in, tolerance};
use crate::report::Outcome;
use crate::scenario::Hazard;

pub struct Crash<'h> {
    pub history: &'h History,
    pub rng: SmallRng,
    pub disks: Vec<Disk>,
    pub model: Model,
    pub promise: Promise,
    pub past: Past,
    /// The disks that are gone, or had a fault when the power went.
    pub doubtful: Vec<usize>,
    pub has_lost_members: bool,
    /// The writable assembly is to turn the reshape round.
    pub reverts: bool,
    /// Only the process has died, so a power cut can still take back what the disks show.
    has_caches: bool,
    story: Vec<String>,
}

impl<'h> Crash<'h> {
    pub fn new(life: &mut Life<'h>, disks: Vec<Disk>, promise: &Promise) -> Self {
        let (mut model, mut past) = (life.model.clone(), life.past.clone());
        model.crash();
        (past.depth, past.has_accepted_risk) = (past.depth + 1, false);
        Self {
            history: life.history,
            rng: SmallRng::from_rng(&mut life.rng),
            disks,
            model,
            promise: promise.clone(),
            past,
            doubtful: Vec::new(),
            has_lost_members: false,
            reverts: false,
            has_caches: false,
            story: Vec::new(),
        }
    }

    pub fn note(&mut self, line: String) {
        trace(format_args!("{}: {line}", self.past.depth));
        self.story.push(line);
    }

    pub fn count(&self, what: &'static str) {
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
        if self.history.setup.sabotage.is_none() {
            self.offer_old_disks();
            self.mislay_backup();
        }
        self.keep_a_witness();
        let status = self.inspect()?;
        if self.lose_members(&status) {
            self.keep_a_witness();
            if self.rng.random_bool(0.25) || self.offers_other_half() {
                self.inspect()?;
            }
        }
        if self.past.standing == Standing::Overloaded {
            self.count("beyond the redundancy");
        }
        self.plan_revert(&status);
        self.run_on()
    }

    /// Now and then, has the reshape that `status` shows turned round.
    fn plan_revert(&mut self, status: &Status) {
        self.reverts = status.reshape.is_some() && self.rng.random_bool(0.15);
        if self.reverts {
            // The members that only the new shape has may go at once.
            let is_new = |member: &&MemberStatus| member.slot >= Some(status.raid_disks);
            let new: Vec<_> = status.members.iter().filter(is_new).map(disk_of).collect();
            self.promise.active.retain(|disk| !new.contains(disk));
            self.promise.is_degraded |= status.degraded > 0 || !self.doubtful.is_empty();
        }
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
        let stays_full = self.rng.random();
        for number in 0..self.disks.len() {
            let disk = &mut self.disks[number];
            disk.has_overflowed = false;
            disk.room = disk.room.filter(|_| stays_full);
            if disk.fault.is_some() || !disk.is_offered {
                self.doubtful.push(number);
            }
            if let Some(fault) = &disk.fault {
                // A disk that has lost its cache does say so.
                let may_heal = !matches!(fault, Fault::HasLostItsCache(_));
                match self.rng.random_range(0..3) {
                    0 => disk.is_offered = false,
                    1 if may_heal => disk.fault = None,
                    _ => {}
                }
                let line = format!(
                    "disk{number}: offered {}, {:?}",
                    disk.is_offered, disk.fault
                );
                self.note(line);
            }
        }
        if self.disks.iter().any(|disk| disk.room.is_some()) {
            self.count("with a disk still full");
            self.note("the disks are still full".to_owned());
        }
    }

    fn pick_image(&mut self, is_backup: bool) -> Option<Disk> {
        let images = self.past.images.iter().filter(|image| {
            image.is_backup == is_backup && image.stale_from <= self.promise.events
        });
        Some(images.choose(&mut self.rng)?.disk.clone())
    }

    /// Members that left long ago turn up, and so do old copies of members and spares.
    fn offer_old_disks(&mut self) {
        if !self.rng.random_bool(0.25) {
            return;
        }
        for number in 0..self.disks.len() {
            let disk = &mut self.disks[number];
            if self.history.setup.is_member_sized(disk) && !disk.is_offered && self.rng.random() {
                disk.is_offered = true;
                self.past.returned.push(number);
                self.note(format!("disk{number} turns up"));
            }
        }
        if let Some(image) = self.pick_image(false) {
            self.count("with an old image offered");
            self.note(format!("disk{} is an old image", self.disks.len()));
            self.disks.push(image);
        }
    }

    /// The assembly gets no backup file, or one from earlier on.
    fn mislay_backup(&mut self) {
        let is_due = self.history.setup.hazard == Some(Hazard::Backups)
            && self.promise.is_reshaping
            && self.rng.random_bool(if self.past.has_missed_backup {
                0.7
            } else {
                0.3
            });
        if !is_due {
            return;
        }
        let old = self.pick_image(true).filter(|_| self.rng.random_bool(0.7));
        if let Some(disk) = self.past.backup.take() {
            self.past.has_missed_backup = true;
            self.past.images = vec![Rc::new(Image {
                disk: self.disks[disk].image(),
                is_backup: true,
                stale_from: 0,
            })];
            // What is left of it may be on a member that fails while it is read.
            let mut holders = self.promise.backup_holders.iter();
            if holders.any(|&disk| self.disks[disk].fault.is_some()) {
                self.past.worsen(Standing::Overloaded);
            }
            self.count("without the backup");
            self.note(format!("the backup on disk{disk} is mislaid"));
        }
        if let Some(mut image) = old {
            image.is_offered = false;
            self.past.has_missed_backup = true;
            self.past.backup = Some(self.disks.len());
            self.count("with an old backup");
            self.note(format!("disk{} is an old backup", self.disks.len()));
            self.disks.push(image);
        }
    }

    /// Members that are all stale pass for the array as it once was, and nothing can tell. So
    /// one with the latest superblock stays, however many are lost.
    fn keep_a_witness(&mut self) {
        if self.past.standing != Standing::Overloaded {
            return;
        }
        let is_there = |disk: &Disk| disk.is_offered && !disk.may_fall_silent();
        let ours = (0..self.disks.len()).filter(|&number| !self.disks[number].has_run_apart());
        let latest = ours.max_by_key(|&number| {
            let disk = &self.disks[number];
            examine(disk).map(|found| (found.events, is_there(disk)))
        });
        if let Some(number) = latest.filter(|&number| !is_there(&self.disks[number])) {
            self.bring_back(number);
        }
    }

    pub fn bring_back(&mut self, number: usize) {
        let disk = &mut self.disks[number];
        if matches!(disk.fault, Some(Fault::HasLostItsCache(_))) {
            disk.lose_power(&mut self.rng);
        }
        (disk.fault, disk.is_offered) = (None, self.past.backup != Some(number));
        self.note(format!("disk{number} is back, and well"));
    }

    /// How many more of the `well` members the array is sure to start without.
    fn tolerance(&self, status: &Status, well: &[usize]) -> usize {
        // The replay in memory may have mended bad blocks that are still on the disk.
        let mended = well
            .iter()
            .filter(|&disk| self.promise.with_bad_blocks.contains(disk))
            .count();
        // One that has been away may be vouched for by just the member that is lost.
        let returned = well.iter().filter(|disk| self.past.returned.contains(disk));
        // One that this assembly found dead may live long enough in the next to take a slot over.
        let is_dying_unseen = |&disk: &usize| {
            let is_seen = status.members.iter().any(|member| disk_of(member) == disk);
            self.disks[disk].is_offered && self.disks[disk].may_fall_silent() && !is_seen
        };
        let unseen = usize::from(self.promise.in_slots.iter().any(is_dying_unseen));
        let most =
            tolerance(status, &self.disks).saturating_sub(mended + returned.count() + unseen);
        if !(self.promise.is_reshaping || self.has_caches) {
            return most;
        }
        // The end of a reshape may be known to just the member that is lost, and that of a
        // rebuild to just a cache.
        let doubtful = self
            .doubtful
            .iter()
            .filter(|disk| self.promise.in_slots.contains(disk));
        most.min(self.promise.margin.saturating_sub(doubtful.count()))
    }

    /// Takes away members, spares or the journal. Returns whether it did.
    fn lose_members(&mut self, status: &Status) -> bool {
        let well = members_in(status, MemberState::Active).filter(|m| !is_sick(m, &self.disks));
        let well: Vec<_> = well.map(disk_of).collect();
        let most = self.tolerance(status, &well);
        let mut count = self.rng.random_range(0..=2).min(most);
        if self.history.setup.hazard == Some(Hazard::Overload) && self.rng.random_bool(0.2) {
            self.past.worsen(Standing::Overloaded);
            count = most + 1;
        }
        let mut lost = well.into_iter().choose_multiple(&mut self.rng, count);
        if !lost.is_empty() {
            self.count("with a member lost");
            self.has_lost_members = true;
        }
        if let Some(journal) = self.promise.journal.filter(|_| self.rng.random_bool(0.04)) {
            self.count("with the journal lost");
            lost.push(journal);
        }
        let extras = status.members.iter().filter(|member| match member.state {
            // It may be a spare only because a reshape has ended in memory.
            MemberState::Spare => !self.promise.in_slots.contains(&disk_of(member)),
            state => state == MemberState::Replacement,
        });
        if let Some(extra) = extras.choose(&mut self.rng)
            && self.rng.random_bool(0.15)
        {
            self.count("with a spare or a replacement lost");
            lost.push(disk_of(extra));
        }
        for &disk in &lost {
            self.disks[disk].is_offered = false;
            self.doubtful.push(disk);
            self.note(format!("disk{disk} is lost"));
        }
        !lost.is_empty()
    }
}
