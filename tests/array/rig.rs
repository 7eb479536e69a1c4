//! An array on disks that a test can break, beside a plain copy of what it should hold.

use std::fmt::Debug;
use std::io;
use std::ops::{Deref, Range};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use raidkit::array::*;
use raidkit::device::{Device, FaultyDevice, MemoryDevice};
use raidkit::layout::{Geometry, Level};
use rand::prelude::*;

pub const PAGE: u64 = 4096;
pub const CHUNK: u64 = 16 << 10;
/// How much of each member an array uses, unless a test says otherwise.
pub const COMPONENT: u64 = 512 << 10;
pub const DISK: u64 = 4 << 20;

/// One of each level that can lose a member.
pub const REDUNDANT: [(Level, usize); 5] = [
    (Level::Raid1, 2),
    (Level::Raid4, 3),
    (Level::Raid5, 4),
    (Level::Raid6, 6),
    (Level::Raid10, 4),
];

#[derive(Clone)]
pub struct Disk {
    /// The bytes, past all faults and counts.
    pub raw: MemoryDevice,
    device: FaultyDevice,
}

impl Disk {
    pub fn new() -> Self {
        Self::of_size(DISK)
    }

    pub fn of_size(size: u64) -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        Self::over(MemoryDevice::new(size).named(format!("disk{}.", NEXT.fetch_add(1, Relaxed))))
    }

    /// A disk that is whatever `wrap` makes of its bytes.
    pub fn wrapped<D: Device + 'static>(wrap: impl FnOnce(MemoryDevice) -> D) -> Self {
        let raw = Self::new().raw;
        let device = FaultyDevice::new(wrap(raw.clone()));
        Self { raw, device }
    }

    fn over(raw: MemoryDevice) -> Self {
        let device = FaultyDevice::new(raw.clone());
        Self { raw, device }
    }

    pub fn snapshot(&self) -> Self {
        Self::over(self.raw.snapshot())
    }

    pub fn device(&self) -> FaultyDevice {
        self.device.clone()
    }

    pub fn bytes(&self, range: Range<u64>) -> Vec<u8> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.raw.read_at(&mut bytes, range.start).unwrap();
        bytes
    }

    /// Changes every byte of `range` behind the array's back.
    pub fn corrupt(&self, range: Range<u64>, mask: u8) {
        let bytes: Vec<_> = self.bytes(range.clone()).iter().map(|b| b ^ mask).collect();
        self.raw.write_at(&bytes, range.start).unwrap();
    }

    /// The requests that could have changed it.
    pub fn changes(&self) -> u64 {
        let counts = self.counts();
        counts.writes + counts.zeroings + counts.discards
    }
}

impl Deref for Disk {
    type Target = FaultyDevice;

    fn deref(&self) -> &FaultyDevice {
        &self.device
    }
}

/// A disk that calls a function with `true` ahead of each write, and `false` ahead of each flush.
pub struct Hooked<F>(pub MemoryDevice, pub F);

impl<F: Fn(bool) + Send + Sync> Device for Hooked<F> {
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_at(buf, offset)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.1(true);
        self.0.write_at(buf, offset)
    }

    fn flush(&self) -> io::Result<()> {
        self.1(false);
        self.0.flush()
    }

    fn name(&self) -> String {
        self.0.name()
    }
}

pub fn disks(count: usize) -> Vec<Disk> {
    (0..count).map(|_| Disk::new()).collect()
}

/// Disks that are all copied ahead of each write to one of them, once `cuts` is `Some`.
pub type Cuts = Arc<Mutex<Option<Vec<Vec<Disk>>>>>;

pub fn watched_disks(count: usize) -> (Vec<Disk>, Cuts) {
    let (all, cuts) = (
        Arc::new(Mutex::new(Vec::<MemoryDevice>::new())),
        Cuts::default(),
    );
    let disk = |_| {
        let (all, cuts) = (all.clone(), cuts.clone());
        Disk::wrapped(|raw| {
            all.lock().unwrap().push(raw.clone());
            Hooked(raw, move |is_write| {
                if let Some(cuts) = cuts.lock().unwrap().as_mut().filter(|_| is_write) {
                    let all = all.lock().unwrap();
                    cuts.push(all.iter().map(|raw| Disk::over(raw.snapshot())).collect());
                }
            })
        })
    };
    ((0..count).map(disk).collect(), cuts)
}

pub fn manual() -> Runtime {
    Runtime::manual(ManualClock::default())
}

/// A small array over `disks` that needs no first resync.
pub fn plan(level: Level, disks: &[Disk]) -> Create {
    let create = Array::create(level).members(disks.iter().map(Disk::device));
    let create = create.runtime(manual()).assume_clean(true);
    match level {
        Level::Linear | Level::Raid1 | Level::Multipath | Level::Faulty => create,
        _ => create.chunk(CHUNK),
    }
    .component_size(COMPONENT)
}

pub fn assembly<'a>(disks: impl IntoIterator<Item = &'a Disk>) -> Assemble {
    let devices = disks.into_iter().map(Disk::device);
    Array::assemble().members(devices).runtime(manual())
}

/// What guards an array against a crash.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Guard {
    Resync,
    Bitmap,
    WriteThrough,
    WriteBack,
    Ppl,
}

impl Guard {
    /// A journal comes from `new_disk`, and joins `disks`.
    pub fn add_to(
        self,
        create: Create,
        disks: &mut Vec<Disk>,
        new_disk: impl FnOnce() -> Disk,
    ) -> Create {
        match self {
            Self::Resync => create,
            Self::Bitmap => create.bitmap(Some(BitmapOptions::internal().chunk(BITMAP_CHUNK))),
            Self::Ppl => create.ppl(true),
            Self::WriteThrough | Self::WriteBack => {
                disks.push(new_disk());
                create.journal(disks[disks.len() - 1].device())
            }
        }
    }
}

pub const BITMAP_CHUNK: u64 = 32 << 10;

pub struct Rig {
    pub array: Array,
    /// The first members in slot order, then the journal, then whatever was added.
    pub disks: Vec<Disk>,
    pub clock: ManualClock,
    pub model: Vec<u8>,
    pub rng: SmallRng,
}

impl Rig {
    /// An array that is full of random data, and clean.
    pub fn new(level: Level, members: usize) -> Self {
        Self::with(level, members, |create| create)
    }

    pub fn with(level: Level, members: usize, adjust: impl FnOnce(Create) -> Create) -> Self {
        let disks = disks(members);
        Self::start(adjust(plan(level, &disks)), disks)
    }

    pub fn guarded(level: Level, members: usize, guard: Guard) -> Self {
        Self::guarded_with(level, members, guard, |create| create)
    }

    pub fn guarded_with(
        level: Level,
        members: usize,
        guard: Guard,
        adjust: impl FnOnce(Create) -> Create,
    ) -> Self {
        let mut disks = disks(members);
        let create = adjust(plan(level, &disks));
        let create = guard.add_to(create, &mut disks, Disk::new);
        let rig = Self::start(create, disks);
        if guard == Guard::WriteBack {
            rig.set_journal_mode(JournalMode::WriteBack).unwrap();
        }
        rig
    }

    pub fn start(create: Create, disks: Vec<Disk>) -> Self {
        let mut rig = Self::blank(create, disks);
        rig.put(0, rig.size());
        rig.idle();
        rig
    }

    /// An array that nothing has been written to.
    pub fn blank(create: Create, disks: Vec<Disk>) -> Self {
        let clock = ManualClock::default();
        let create = create.runtime(Runtime::manual(clock.clone()));
        Self::over(create.start().unwrap(), disks, clock)
    }

    pub fn over(array: Array, disks: Vec<Disk>, clock: ManualClock) -> Self {
        Self {
            model: vec![0; array.size() as usize],
            rng: SmallRng::seed_from_u64(1),
            array,
            disks,
            clock,
        }
    }

    /// Writes random bytes.
    #[track_caller]
    pub fn put(&mut self, offset: u64, len: u64) {
        let bytes = &mut self.model[offset as usize..][..len as usize];
        self.rng.fill_bytes(bytes);
        self.array.write(bytes, offset).unwrap();
    }

    #[track_caller]
    pub fn verify(&self) {
        assert_holds(&self.array, &self.model);
    }

    /// Verifies the data, and that all redundancy agrees with it once every sync is done.
    #[track_caller]
    pub fn verify_all(&self) {
        assert_eq!(self.scrub(SyncAction::Check), 0, "mismatched sectors");
        self.verify();
    }

    /// Returns the sectors that were found wrong.
    #[track_caller]
    pub fn scrub(&self, action: SyncAction) -> u64 {
        self.wait().unwrap();
        self.start_sync(action).unwrap();
        self.wait().unwrap();
        self.now().mismatch_sectors
    }

    pub fn tick(&self, millis: u64) {
        self.clock.advance(Duration::from_millis(millis));
        self.poll();
    }

    /// Lets enough time pass to empty the cache, mark the array clean and clear its bitmap.
    pub fn idle(&self) {
        (0..4).for_each(|_| self.tick(40_000));
    }

    /// Advances the sync that is running by about `bytes` of each member, and no further.
    #[track_caller]
    pub fn sync_to(&self, bytes: u64) {
        self.set("sync_max", bytes / 512);
        assert_refused(self.wait(), ErrorKind::Busy, "sync_max");
    }

    pub fn now(&self) -> Status {
        self.status().unwrap()
    }

    #[track_caller]
    pub fn get(&self, name: &str) -> String {
        self.attribute(name).unwrap()
    }

    #[track_caller]
    pub fn set(&self, name: &str, value: impl ToString) {
        self.set_attribute(name, &value.to_string()).unwrap();
    }

    #[track_caller]
    pub fn id(&self, disk: usize) -> MemberId {
        self.member_named(&self.disks[disk].name()).unwrap()
    }

    #[track_caller]
    pub fn member(&self, disk: usize) -> MemberStatus {
        let id = self.id(disk);
        self.now().members.into_iter().find(|m| m.id == id).unwrap()
    }

    /// Fails and removes a member.
    #[track_caller]
    pub fn pull(&self, disk: usize) {
        self.fail(self.id(disk)).unwrap();
        self.remove(self.id(disk)).unwrap();
    }

    /// Adds a new disk as a spare, and returns its index.
    #[track_caller]
    pub fn spare(&mut self) -> usize {
        let disk = Disk::new();
        self.add_spare(disk.device()).unwrap();
        self.disks.push(disk);
        self.disks.len() - 1
    }

    #[track_caller]
    pub fn restart(&mut self) {
        self.restart_with(|assemble| assemble);
    }

    #[track_caller]
    pub fn restart_with(&mut self, adjust: impl FnOnce(Assemble) -> Assemble) {
        self.stop().unwrap();
        let assemble = assembly(&self.disks).runtime(Runtime::manual(self.clock.clone()));
        self.array = adjust(assemble).start().unwrap();
    }

    /// The disks as the death of the process would leave them.
    pub fn snapshot(&self) -> Vec<Disk> {
        self.disks.iter().map(Disk::snapshot).collect()
    }

    pub fn geometry(&self) -> Geometry {
        let status = self.now();
        Geometry::new(status.level, status.layout, status.raid_disks, status.chunk).unwrap()
    }

    /// The disk, and the bytes of it, that hold a page of the array. Of mirrors, the first.
    pub fn place(&self, offset: u64) -> (usize, Range<u64>) {
        if self.now().level.parity_count() == 0 {
            assert!(offset < CHUNK);
            return (0, self.page_of(0, offset));
        }
        let location = self.geometry().locate(offset);
        (
            location.member,
            self.page_of(location.member, location.offset),
        )
    }

    /// A page of a disk's data area, counted from the start of the disk.
    pub fn page_of(&self, disk: usize, offset: u64) -> Range<u64> {
        let start = self.member(disk).data_offset + offset;
        start..start + PAGE
    }

    /// How far `work` moves each counter.
    pub fn measure<const N: usize>(
        &mut self,
        counters: [Counter; N],
        work: impl FnOnce(&mut Self),
    ) -> [u64; N] {
        let before = counters.map(|counter| self.counter(counter));
        work(self);
        std::array::from_fn(|i| self.counter(counters[i]) - before[i])
    }

    pub fn reset_counts(&self) {
        self.disks.iter().for_each(|disk| disk.reset_counts());
    }

    pub fn random_range(&mut self) -> Range<usize> {
        let most = *[1, 600, 5000, 40_000, 300_000]
            .choose(&mut self.rng)
            .unwrap();
        let len = self.rng.random_range(1..=most.min(self.model.len()));
        let start = self.rng.random_range(0..=self.model.len() - len);
        let unit = *[1, 512, 4096, CHUNK as usize]
            .choose(&mut self.rng)
            .unwrap();
        start - start % unit..(start + len).next_multiple_of(unit).min(self.model.len())
    }

    /// Makes `count` random requests of every kind, and checks what is read.
    #[track_caller]
    pub fn churn(&mut self, count: usize) {
        for _ in 0..count {
            let range = self.random_range();
            let (offset, len) = (range.start as u64, range.len() as u64);
            let mut read = vec![0; range.len()];
            match self.rng.random_range(0..16) {
                0..5 => self.put(offset, len),
                5 => {
                    // A short stream, which the cache holds back.
                    (offset..offset + len.saturating_sub(700))
                        .step_by(700)
                        .take(9)
                        .for_each(|at| self.put(at, 700));
                }
                6 => {
                    self.rng.fill_bytes(&mut self.model[range.clone()]);
                    self.write_fua(&self.model[range], offset).unwrap();
                }
                7 => {
                    self.model[range].fill(0);
                    self.array
                        .write_zeroes(offset, len, self.rng.random())
                        .unwrap();
                }
                8 => {
                    self.discard(offset, len).unwrap();
                    self.read(&mut read, offset).unwrap();
                    let mut pairs = read.iter().zip(&self.model[range.clone()]);
                    assert!(
                        pairs.all(|(new, old)| new == old || *new == 0),
                        "discard of {range:?}"
                    );
                    self.model[range].copy_from_slice(&read);
                }
                9 => self.churn_batch(),
                10 => self.flush().unwrap(),
                11 => {
                    let millis = *[1, 60, 300, 6000].choose(&mut self.rng).unwrap();
                    self.tick(millis);
                }
                _ => {
                    self.read(&mut read, offset).unwrap();
                    assert!(read == self.model[range.clone()], "read of {range:?}");
                }
            }
        }
    }

    fn churn_batch(&mut self) {
        let mut work = Vec::new();
        for _ in 0..6 {
            let (range, is_write) = (self.random_range(), self.rng.random());
            if is_write {
                self.rng.fill_bytes(&mut self.model[range.clone()]);
            }
            let expected = self.model[range.clone()].to_vec();
            work.push((range.start as u64, is_write, vec![0; range.len()], expected));
        }
        let requests = work
            .iter_mut()
            .map(|(offset, is_write, read, expected)| match is_write {
                true => Request::write(expected, *offset),
                false => Request::read(read, *offset),
            });
        assert_eq!(self.submit(&mut requests.collect::<Vec<_>>()), 0);
        for (offset, is_write, read, expected) in work {
            assert!(is_write || read == expected, "batched read at {offset}");
        }
    }
}

impl Deref for Rig {
    type Target = Array;

    fn deref(&self) -> &Array {
        &self.array
    }
}

#[track_caller]
pub fn read(array: &Array, offset: u64, len: u64) -> Result<Vec<u8>, Error> {
    let mut bytes = vec![0xa5; len as usize];
    array.read(&mut bytes, offset).map(|()| bytes)
}

#[track_caller]
pub fn assert_holds(array: &Array, expected: &[u8]) {
    let found = read(array, 0, expected.len() as u64).unwrap();
    if found != expected {
        let first = found.iter().zip(expected).position(|(a, b)| a != b);
        panic!("the array is wrong from byte {first:?}");
    }
}

/// The error must be of `kind`, and its text must contain `words`.
#[track_caller]
pub fn assert_refused<T: Debug>(outcome: Result<T, Error>, kind: ErrorKind, words: &str) {
    let error = outcome.expect_err(words);
    assert_eq!(error.kind(), kind, "{error}");
    assert!(
        error.to_string().contains(words),
        "no '{words}' in: {error}"
    );
}

/// The seeds of a property test: `0..count`, or the range in `SEEDS=FIRST..END`.
pub fn seeds(count: u64) -> impl Iterator<Item = u64> {
    let range = std::env::var("SEEDS").map_or(0..count, |text| {
        let (first, end) = text.split_once("..").expect("SEEDS=FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    });
    // The harness shows this only for a test that fails, and the last line is then the culprit.
    range.inspect(|seed| println!("SEEDS={seed}..{}", seed + 1))
}
