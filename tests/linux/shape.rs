//! One description of an array, from which both mdadm and we create it.

use std::fmt;
use std::time::{Duration, Instant, SystemTime};

use raidkit::array::{Array, Assemble, Clock, Create, Metadata, Runtime};
use raidkit::device::Device;
use raidkit::layout::{Layout, Level};
use rand::prelude::*;

use crate::disk::{Disk, KIB, MIB, paths};
use crate::machine::Case;

pub const VERSIONS: [Metadata; 4] = [
    Metadata::V0_90,
    Metadata::V1_0,
    Metadata::V1_1,
    Metadata::V1_2,
];
pub const CHUNK: u64 = 16 * KIB;

#[derive(Clone, Copy)]
pub struct Shape {
    pub level: Level,
    pub members: usize,
    pub metadata: Metadata,
    pub layout: Option<Layout>,
    pub chunk: Option<u64>,
    /// About how much data each member has room for.
    pub room: u64,
}

impl Shape {
    pub fn new(level: Level, members: usize) -> Self {
        let is_chunked = level.parity_count() > 0 || matches!(level, Level::Raid0 | Level::Raid10);
        Self {
            level,
            members,
            metadata: Metadata::V1_2,
            layout: None,
            chunk: is_chunked.then_some(CHUNK),
            room: 512 * KIB,
        }
    }

    pub fn metadata(self, metadata: Metadata) -> Self {
        Self { metadata, ..self }
    }

    pub fn layout(self, name: &str) -> Self {
        let layout = Some(Layout::parse(self.level, name).unwrap());
        Self { layout, ..self }
    }

    pub fn chunk(self, chunk: Option<u64>) -> Self {
        Self { chunk, ..self }
    }

    pub fn room(self, room: u64) -> Self {
        Self { room, ..self }
    }

    pub fn disk_size(&self) -> u64 {
        match self.metadata {
            Metadata::V0_90 | Metadata::V1_0 => self.room + 64 * KIB,
            _ => self.room + MIB,
        }
    }

    pub fn disks(&self, case: &mut Case<'_>) -> Vec<Disk> {
        let disks = (0..self.members).map(|_| case.disk(self.disk_size()));
        disks.collect()
    }

    /// A disk that is of no use until all of it has been written.
    pub fn spare(&self, case: &mut Case<'_>) -> Disk {
        let spare = case.disk(self.disk_size());
        spare.spoil_all();
        spare
    }

    /// The guest's command, but for the devices.
    pub fn command(&self) -> String {
        let (level, members, metadata) = (self.level, self.members, self.metadata);
        let mut command = format!("create -l {level} -n {members} -e {metadata}");
        if let Some(layout) = self.layout {
            command += &format!(" -p {}", layout.name(level).unwrap());
        }
        if let Some(chunk) = self.chunk {
            command += &format!(" -c {}", chunk / KIB);
        }
        command
    }

    /// Has Linux create the array on `disks`, which are blank, and fill it with the pattern.
    pub fn fill_in_linux(&self, case: &mut Case<'_>, options: &str, disks: &[Disk]) {
        let (create, disks) = (self.command(), paths(disks));
        case.guest(format!("{create} --assume-clean {options} {disks}\nfill"));
    }

    pub fn plan<D: Device + Clone + 'static>(&self, disks: &[D]) -> Create {
        let mut plan = Array::create(self.level)
            .metadata(self.metadata)
            .members(disks.to_vec())
            .runtime(runtime());
        if let Some(layout) = self.layout {
            plan = plan.layout(layout);
        }
        self.chunk.into_iter().fold(plan, Create::chunk)
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {}", self.level, self.members)?;
        if let Some(name) = self.layout.and_then(|layout| layout.name(self.level)) {
            write!(f, " {name}")?;
        }
        if let Some(chunk) = self.chunk.filter(|&chunk| chunk != CHUNK) {
            write!(f, " {}K", chunk / KIB)?;
        }
        write!(f, " v{}", self.metadata)
    }
}

/// mdadm compares our time stamps with its own.
struct WallClock(Duration, Instant);

impl Clock for WallClock {
    fn now(&self) -> Duration {
        self.0 + self.1.elapsed()
    }
}

/// Without threads, an array does nothing unless a case tells it to.
pub fn runtime() -> Runtime {
    let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap();
    Runtime::manual(WallClock(since_epoch, Instant::now()))
}

pub fn assembly<D: Device + Clone + 'static>(disks: &[D]) -> Assemble {
    Array::assemble().members(disks.to_vec()).runtime(runtime())
}

/// One of our arrays, and what it must hold.
pub struct Written {
    pub array: Array,
    pub content: Vec<u8>,
    random: SmallRng,
}

impl Written {
    pub fn holding(array: Array, content: &[u8]) -> Self {
        Self {
            content: content[..array.size() as usize].to_vec(),
            random: SmallRng::seed_from_u64(array.size()),
            array,
        }
    }

    pub fn create(plan: Create) -> Self {
        let array = plan.start().unwrap();
        array.wait().unwrap();
        let size = array.size();
        let mut written = Self::holding(array, &vec![0; size as usize]);
        written.write(0, size);
        written.scribble();
        written
    }

    pub fn write(&mut self, offset: u64, len: u64) {
        let bytes = &mut self.content[offset as usize..][..len as usize];
        self.random.fill_bytes(bytes);
        self.array.write(bytes, offset).unwrap();
        self.array.flush().unwrap();
    }

    /// Writes here and there, so that parity gets updated in each of the ways there are.
    pub fn scribble(&mut self) {
        for len in [1, 700, 4 * KIB, CHUNK, 3 * CHUNK + 512].repeat(4) {
            let offset = self.random.random_range(0..self.array.size() - len);
            self.write(offset, len);
        }
    }

    /// Lets the sync that is running, or that `start` starts, come half way, and writes around it.
    pub fn sync_half(&mut self, start: impl FnOnce(&Array)) {
        let half = self.array.status().unwrap().component_size / 2 / (4 * CHUNK) * (4 * CHUNK);
        let sectors = (half / crate::disk::SECTOR).to_string();
        self.array.set_attribute("sync_max", &sectors).unwrap();
        start(&self.array);
        let paused = self.array.wait().unwrap_err();
        assert!(paused.to_string().contains("sync_max"), "{paused}");
        self.scribble();
    }
}
