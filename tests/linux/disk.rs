//! Members as partitions of a few images, as the emulated machine has room for few disks.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use raidkit::device::{Device, FileDevice, MemoryDevice};
use rand::prelude::*;

pub const SECTOR: u64 = 512;
pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;

const FIRST_LOGICAL_PARTITION: usize = 5;
const PARTITIONS_PER_IMAGE: usize = 240;
/// The room for the table before each partition, which keeps the partition aligned.
const TABLE_ROOM: u64 = 4 * KIB;
const IMAGE_SIZE: u64 = 1 << 40;
const EXTENDED: u8 = 0x05;
const PLAIN_DATA: u8 = 0xda;

pub fn noise(seed: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// One partition. Its [name](Device::name) is the one that the guest has for it under `/dev`.
#[derive(Clone)]
pub struct Disk {
    image: Arc<FileDevice>,
    name: String,
    start: u64,
    size: u64,
}

impl Disk {
    pub fn path(&self) -> String {
        format!("/dev/{}", self.name)
    }

    pub fn bytes(&self, offset: u64, len: u64) -> Vec<u8> {
        let mut bytes = vec![0; len as usize];
        self.read_at(&mut bytes, offset).unwrap();
        bytes
    }

    /// Overwrites a range with bytes that no array holds.
    pub fn spoil(&self, offset: u64, len: u64) {
        let junk = noise(!(self.start + offset), len);
        self.write_at(&junk, offset).unwrap();
    }

    pub fn spoil_all(&self) {
        self.spoil(0, self.size);
    }

    pub fn copy(&self) -> MemoryDevice {
        let copy = MemoryDevice::new(self.size).named(&self.name);
        copy.write_at(&self.bytes(0, self.size), 0).unwrap();
        copy
    }

    /// A line from which another process can [open](Self::open) this disk.
    pub fn address(&self) -> String {
        let image = self.image.path().unwrap().display();
        format!("{} {} {} {image}", self.name, self.start, self.size)
    }

    pub fn open(address: &str) -> Self {
        let fields: Vec<_> = address.splitn(4, ' ').collect();
        Self {
            name: fields[0].into(),
            start: fields[1].parse().unwrap(),
            size: fields[2].parse().unwrap(),
            image: Arc::new(FileDevice::open(fields[3]).unwrap()),
        }
    }

    fn in_image(&self, offset: u64, len: usize) -> u64 {
        assert!(offset + len as u64 <= self.size, "past {}", self.name);
        self.start + offset
    }
}

impl Device for Disk {
    fn size(&self) -> io::Result<u64> {
        Ok(self.size)
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.image.read_at(buf, self.in_image(offset, buf.len()))
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.image.write_at(buf, self.in_image(offset, buf.len()))
    }

    /// The host stays up, so its page cache is as good as a disk.
    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn name(&self) -> String {
        self.name.clone()
    }
}

/// The disks' paths in the guest, as arguments.
pub fn paths(disks: &[Disk]) -> String {
    disks.iter().map(Disk::path).collect::<Vec<_>>().join(" ")
}

/// All of `disks` but those at the indices in `gone`.
pub fn without<D: Clone>(disks: &[D], gone: &[usize]) -> Vec<D> {
    let kept = (0..disks.len()).filter(|index| !gone.contains(index));
    kept.map(|index| disks[index].clone()).collect()
}

/// A sparse file with a chain of DOS logical partitions.
pub struct Image {
    pub path: PathBuf,
    name: String,
    device: Arc<FileDevice>,
    partitions: usize,
    last_table: Option<u64>,
    end: u64,
}

impl Image {
    /// The guest's `index`th disk.
    pub fn create(folder: &Path, index: usize) -> Self {
        let name = format!("vd{}", char::from(b'a' + index as u8));
        let path = folder.join(&name);
        let image = Self {
            device: Arc::new(FileDevice::create(&path, IMAGE_SIZE).unwrap()),
            path,
            name,
            partitions: 0,
            last_table: None,
            end: TABLE_ROOM,
        };
        image.set_entry(0, 0, EXTENDED, TABLE_ROOM, IMAGE_SIZE - TABLE_ROOM);
        image
    }

    pub fn is_full(&self) -> bool {
        self.partitions == PARTITIONS_PER_IMAGE
    }

    pub fn add_partition(&mut self, size: u64) -> Disk {
        let (table, span) = (self.end, TABLE_ROOM + size.next_multiple_of(TABLE_ROOM));
        if let Some(last) = self.last_table.replace(table) {
            self.set_entry(last, 1, EXTENDED, table - TABLE_ROOM, span);
        }
        self.set_entry(table, 0, PLAIN_DATA, TABLE_ROOM, size);
        let name = format!("{}{}", self.name, FIRST_LOGICAL_PARTITION + self.partitions);
        self.partitions += 1;
        self.end += span;
        Disk {
            image: Arc::clone(&self.device),
            name,
            start: table + TABLE_ROOM,
            size,
        }
    }

    fn set_entry(&self, table: u64, index: u64, kind: u8, start: u64, size: u64) {
        let sectors = |bytes| u32::try_from(bytes / SECTOR).unwrap().to_le_bytes();
        let entry = [[0; 4], [kind, 0, 0, 0], sectors(start), sectors(size)].concat();
        let write = |bytes: &[u8], at| self.device.write_at(bytes, table + at).unwrap();
        write(&entry, 446 + 16 * index);
        write(&[0x55, 0xaa], 510);
    }
}
