//! Member files that an array and the baseline both use.

use std::fs::{File, OpenOptions};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;

use raidkit::array::{Array, Create, Runtime};
use raidkit::device::FileDevice;
use raidkit::layout::Level;
use rand::prelude::*;
use tempfile::TempDir;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const PAGE: usize = 4096;
/// Leaves room for a reshape to move the data.
pub const DATA_OFFSET: u64 = 16 * MIB;

#[derive(Clone, Copy, PartialEq)]
pub enum Medium {
    Tmpfs,
    DirectDisk,
}

pub struct Rig {
    folder: TempDir,
    medium: Medium,
    files: Vec<File>,
    /// The bytes of data on each member.
    pub size: u64,
}

/// Random bytes, aligned as direct I/O needs them.
pub struct Buffer {
    bytes: Vec<u8>,
    len: usize,
}

impl Buffer {
    pub fn new(len: u64) -> Self {
        let mut bytes = vec![0; len as usize + PAGE];
        StdRng::seed_from_u64(len).fill_bytes(&mut bytes);
        Self {
            bytes,
            len: len as usize,
        }
    }

    pub fn get(&mut self) -> &mut [u8] {
        let start = self.bytes.as_ptr().align_offset(PAGE);
        &mut self.bytes[start..][..self.len]
    }
}

/// Offsets of pages below `size`.
pub fn random_pages(seed: u64, size: u64, count: usize) -> Vec<u64> {
    let mut random = StdRng::seed_from_u64(seed);
    (0..count)
        .map(|_| random.random_range(0..size / PAGE as u64) * PAGE as u64)
        .collect()
}

/// Syncs run at full speed.
pub fn unthrottled() -> Runtime {
    Runtime::new().attribute("sync_speed_max", "2000000000")
}

impl Rig {
    /// The files are filled with zeros, so that neither side pays for allocating them.
    pub fn new(medium: Medium, count: usize, size: u64) -> Self {
        let (variable, default) = match medium {
            Medium::Tmpfs => ("RAIDKIT_BENCH_DIR", "/dev/shm"),
            Medium::DirectDisk => ("RAIDKIT_BENCH_DISK_DIR", env!("CARGO_TARGET_TMPDIR")),
        };
        let parent = std::env::var_os(variable).map_or(default.into(), PathBuf::from);
        let folder =
            TempDir::new_in(&parent).unwrap_or_else(|e| panic!("{}: {e}", parent.display()));
        let mut rig = Self {
            folder,
            medium,
            files: Vec::new(),
            size,
        };
        let mut zeros = Buffer::new(MIB);
        zeros.get().fill(0);
        for member in 0..count {
            let flags = if medium == Medium::DirectDisk {
                libc::O_DIRECT
            } else {
                0
            };
            let mut options = OpenOptions::new();
            let file = options
                .read(true)
                .write(true)
                .create_new(true)
                .custom_flags(flags)
                .open(rig.path(member))
                .unwrap();
            for offset in (0..DATA_OFFSET + size).step_by(MIB as usize) {
                file.write_all_at(zeros.get(), offset).unwrap();
            }
            file.sync_all().unwrap();
            rig.files.push(file);
        }
        rig
    }

    fn path(&self, member: usize) -> PathBuf {
        self.folder.path().join(format!("d{member}"))
    }

    pub fn device(&self, member: usize) -> FileDevice {
        FileDevice::options()
            .direct(self.medium == Medium::DirectDisk)
            .open(self.path(member))
            .unwrap()
    }

    /// An array over the first `members` files.
    pub fn create(&self, level: Level, members: usize) -> Create {
        let create = Array::create(level).members((0..members).map(|member| self.device(member)));
        let create = create
            .data_offset(DATA_OFFSET)
            .component_size(self.size)
            .assume_clean(true)
            .overwrite(true);
        if level == Level::Raid0 {
            create
        } else {
            create.runtime(unthrottled())
        }
    }

    pub fn read(&self, member: usize, into: &mut [u8], offset: u64) {
        self.files[member]
            .read_exact_at(into, DATA_OFFSET + offset)
            .unwrap();
    }

    pub fn write(&self, member: usize, bytes: &[u8], offset: u64) {
        self.files[member]
            .write_all_at(bytes, DATA_OFFSET + offset)
            .unwrap();
    }

    pub fn flush(&self) {
        self.files.iter().for_each(|file| file.sync_data().unwrap());
    }
}

pub fn read_all(array: &Array, buffer: &mut [u8]) {
    for offset in (0..=array.size() - buffer.len() as u64).step_by(buffer.len()) {
        array.read(buffer, offset).unwrap();
    }
}

pub fn write_all(array: &Array, buffer: &[u8]) {
    for offset in (0..=array.size() - buffer.len() as u64).step_by(buffer.len()) {
        array.write(buffer, offset).unwrap();
    }
    array.flush().unwrap();
}

pub fn write_pages(array: &Array, page: &[u8], offsets: &[u64]) {
    offsets
        .iter()
        .for_each(|&offset| array.write(page, offset).unwrap());
    array.flush().unwrap();
}
