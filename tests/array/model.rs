//! Random I/O, failures, rebuilds, restarts and reshapes, against a plain byte vector.

use raidkit::array::*;
use raidkit::device::Device;
use raidkit::layout::{Geometry, Layout, Level};
use rand::prelude::*;

use crate::rig::*;

fn parity_layouts(level: Level) -> Vec<Layout> {
    let all = (0..32).map(Layout::from_number);
    all.filter(|&layout| Geometry::new(level, layout, 5, CHUNK).is_ok())
        .collect()
}

/// Each seed takes the next of `layouts`, and draws the rest.
fn run(level: Level, members: std::ops::RangeInclusive<usize>, layouts: &[Layout], count: u64) {
    for seed in seeds(count) {
        let mut rng = SmallRng::seed_from_u64(seed);
        let layout = layouts[seed as usize % layouts.len()];
        let members = rng.random_range(members.clone());
        let guards: &[Guard] = match level {
            Level::Raid5 => &[
                Guard::Resync,
                Guard::Bitmap,
                Guard::WriteThrough,
                Guard::WriteBack,
                Guard::Ppl,
            ],
            Level::Raid4 | Level::Raid6 => &[
                Guard::Resync,
                Guard::Bitmap,
                Guard::WriteThrough,
                Guard::WriteBack,
            ],
            Level::Raid1 | Level::Raid10 => &[Guard::Resync, Guard::Bitmap],
            _ => &[Guard::Resync],
        };
        let guard = *guards.choose(&mut rng).unwrap();
        let versions = [
            Metadata::V1_0,
            Metadata::V1_1,
            Metadata::V1_2,
            Metadata::V0_90,
        ];
        let has_log = !matches!(guard, Guard::Resync | Guard::Bitmap);
        let metadata =
            versions[rng.random_range(0..4 - usize::from(has_log || level == Level::Raid0))];
        println!("  {level} of {members}, {layout:?}, {metadata}, {guard:?}");
        let rig = Rig::guarded_with(level, members, guard, |c| {
            c.layout(layout).metadata(metadata)
        });
        Story {
            rig: Rig { rng, ..rig },
            guard,
            backup: None,
        }
        .tell();
    }
}

struct Story {
    rig: Rig,
    guard: Guard,
    backup: Option<Disk>,
}

impl Story {
    fn tell(mut self) {
        let is_redundant = self.rig.now().policy != Policy::None;
        self.slow_down();
        for _ in 0..24 {
            self.rig.churn(10);
            let choice = self
                .rig
                .rng
                .random_range(0..if is_redundant { 12 } else { 2 });
            println!("  step {choice}");
            match choice {
                0 => self.restart(),
                1 => self.read_a_crash_image(),
                2 | 3 => self.fail_one(),
                4 => self.bring_back(),
                5 => self.replace_one(),
                6 => self.mend(),
                7 => self.spoil_a_read(),
                8 => self.retune(),
                9 => self.allow(self.rig.start_sync(SyncAction::Repair)),
                _ => self.reshape(),
            }
        }
        if is_redundant {
            self.mend();
            self.rig.verify_all();
        }
        self.restart();
        self.rig.verify();
        assert_eq!(self.rig.now().degraded, 0);
    }

    /// Makes each step of a sync small, so that I/O meets it half done.
    fn slow_down(&self) {
        if self.rig.now().policy != Policy::None {
            self.rig.set("sync_speed_max", 640);
        }
    }

    /// Not every wish suits the state that the array is in.
    fn allow(&self, outcome: Result<(), Error>) {
        if let Err(error) = outcome {
            println!("    {error}");
            assert_eq!(error.kind(), ErrorKind::Busy, "{error}");
        }
    }

    fn with_backup(&self) -> impl FnOnce(Assemble) -> Assemble + use<> {
        let backup = self.backup.as_ref().map(Disk::snapshot);
        move |assemble| {
            backup
                .iter()
                .fold(assemble, |a, disk| a.backup_device(disk.device()))
        }
    }

    fn restart(&mut self) {
        self.rig.disks.shuffle(&mut self.rig.rng);
        let backup = self.backup.clone();
        self.rig.restart_with(|a| {
            backup
                .iter()
                .fold(a, |a, disk| a.backup_device(disk.device()))
        });
        if self.guard == Guard::WriteBack {
            self.rig.set_journal_mode(JournalMode::WriteBack).unwrap();
        }
        self.slow_down();
    }

    /// After a flush, nothing is torn, so even a forced assembly must find all of the data.
    fn read_a_crash_image(&mut self) {
        self.rig.flush().unwrap();
        let assemble = assembly(&self.rig.snapshot())
            .force(true)
            .read_only(self.rig.rng.random());
        assert_holds(
            &self.with_backup()(assemble).start().unwrap(),
            &self.rig.model,
        );
    }

    fn pick(&mut self, states: &[MemberState]) -> Option<MemberStatus> {
        let members = self.rig.now().members.into_iter();
        members
            .filter(|member| states.contains(&member.state))
            .choose(&mut self.rig.rng)
    }

    fn disk_of(&self, member: &MemberStatus) -> Disk {
        self.rig
            .disks
            .iter()
            .find(|disk| disk.name() == member.name)
            .unwrap()
            .clone()
    }

    fn fail_one(&mut self) {
        use MemberState::*;
        if let Some(member) = self.pick(&[Active, Rebuilding, Replacement]) {
            self.allow(self.rig.fail(member.id));
        }
    }

    fn bring_back(&mut self) {
        if let Some(member) = self.pick(&[MemberState::Faulty]) {
            self.rig.add(self.rig.remove(member.id).unwrap()).unwrap();
        }
    }

    fn replace_one(&mut self) {
        if let Some(member) = self
            .pick(&[MemberState::Active])
            .filter(|_| self.rig.disks.len() < 16)
        {
            self.rig.spare();
            self.rig.replace(member.id, None).unwrap();
        }
    }

    fn mend(&mut self) {
        self.rig.wait().unwrap();
        while let Some(member) = self.pick(&[MemberState::Faulty]) {
            self.rig.remove(member.id).unwrap();
        }
        let members = self.rig.now().members;
        self.rig
            .disks
            .retain(|disk| members.iter().any(|member| member.name == disk.name()));
        while self.rig.now().degraded > 0 {
            self.rig.spare();
            self.rig.churn(10);
            self.rig.wait().unwrap();
        }
    }

    fn spoil_a_read(&mut self) {
        let status = self.rig.now();
        if status.degraded == 0 && status.sync.is_none() && status.resync_offset.is_none() {
            let member = self.pick(&[MemberState::Active]).unwrap();
            let start =
                member.data_offset + self.rig.rng.random_range(0..COMPONENT / 2 / 512) * 512;
            let disk = self.disk_of(&member);
            disk.fail_reads_until_written(start..start + 1024);
            self.rig.churn(10);
            self.rig.verify();
            disk.clear_ranges();
        }
    }

    fn retune(&mut self) {
        if self.rig.now().level.parity_count() > 0 {
            let [rmw, copy, cache] =
                [0..3, 0..2, 17..100].map(|range| self.rig.rng.random_range(range));
            self.rig.set("rmw_level", rmw);
            self.rig.set("skip_copy", copy);
            self.rig.set("stripe_cache_size", cache);
        }
    }

    fn reshape(&mut self) {
        if self.rig.now().level.parity_count() == 0
            || !matches!(self.guard, Guard::Resync | Guard::Bitmap)
        {
            return;
        }
        self.mend();
        self.rig.wait().unwrap();
        let (old, rng) = (self.rig.now(), &mut self.rig.rng);
        let level = if old.raid_disks > 2 && rng.random_ratio(1, 3) {
            *[Level::Raid4, Level::Raid5, Level::Raid6]
                .choose(rng)
                .unwrap()
        } else {
            old.level
        };
        let data = rng.random_range(2..=4);
        let chunk = PAGE << rng.random_range(0..5);
        let layout = *parity_layouts(level).choose(rng).unwrap();
        println!("    to {level}, {data} data members, chunk {chunk}, {layout:?}");
        let members = data + level.parity_count();
        let size = self.rig.model.len().min(data * old.component_size as usize);
        self.rig.set_size(Some(size as u64)).unwrap();
        self.rig.model.truncate(size);
        let spares = |rig: &Rig| {
            rig.now()
                .members
                .iter()
                .filter(|m| m.state == MemberState::Spare)
                .count()
        };
        while old.raid_disks + spares(&self.rig) < members {
            self.rig.spare();
            self.rig.wait().unwrap();
        }
        let backup = self.backup.insert(Disk::new()).device();
        let grow = self
            .rig
            .grow()
            .level(level)
            .raid_disks(members)
            .chunk(chunk)
            .backup_device(backup);
        let outcome = if level == Level::Raid4 {
            grow
        } else {
            grow.layout(layout)
        }
        .start();
        if let Err(error) = outcome {
            assert!(error.to_string().contains("that shape already"), "{error}");
        }
    }
}

#[test]
fn raid4() {
    run(Level::Raid4, 2..=5, &[Layout::default_for(Level::Raid4)], 6);
}

#[test]
fn raid5() {
    run(Level::Raid5, 2..=6, &parity_layouts(Level::Raid5), 18);
}

#[test]
fn raid6() {
    run(Level::Raid6, 4..=7, &parity_layouts(Level::Raid6), 28);
}

#[test]
fn raid1() {
    run(Level::Raid1, 2..=4, &[Layout::default_for(Level::Raid1)], 8);
}

#[test]
fn raid10() {
    let kinds = [Layout::near, Layout::far, Layout::offset];
    let layouts: Vec<_> = kinds.iter().flat_map(|kind| [kind(2), kind(3)]).collect();
    run(Level::Raid10, 3..=7, &layouts, 18);
}

#[test]
fn without_redundancy() {
    run(
        Level::Raid0,
        1..=4,
        &[Layout::RAID0_ORIGINAL, Layout::RAID0_ALTERNATE],
        2,
    );
    run(
        Level::Linear,
        1..=4,
        &[Layout::default_for(Level::Linear)],
        2,
    );
    run(Level::Faulty, 1..=1, &[Layout::CLEAR_FAULTS], 1);
}
