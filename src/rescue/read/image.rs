//! A disk or its image: the bottom of every stack.

use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::SystemTime;
use std::{fs, io};

use parking_lot::RwLock;

use super::sectors::{Grade, SECTOR, Sectors};
use super::source::{Blank, Effort, Reading, Source};
use crate::device::{Device, RangeSet};

/// Failed requests are forgotten when there are so many, to keep memory flat.
const MAX_REMEMBERED: usize = 1 << 16;

pub(crate) struct Image {
    pub device: Arc<dyn Device>,
    pub name: String,
    /// In whole sectors.
    pub size: u64,
    /// What its mapfile says was never read from the disk.
    unread: RwLock<RangeSet>,
    /// The requests that have failed.
    failed: RwLock<RangeSet>,
}

impl Image {
    pub fn new(device: Arc<dyn Device>, name: String) -> io::Result<Self> {
        Ok(Self {
            size: device.size()? / SECTOR as u64 * SECTOR as u64,
            device,
            name,
            unread: RwLock::default(),
            failed: RwLock::default(),
        })
    }

    /// A number that changes when it is written to, which only a regular file has.
    pub fn stamp(&self) -> Option<u32> {
        /// A file system with a coarse clock gives two writes this close the same time.
        const TICK_SECONDS: i64 = 2;
        let found = fs::metadata(self.device.as_file()?.path()?).ok()?;
        let now = SystemTime::UNIX_EPOCH.elapsed().ok()?.as_secs() as i64;
        // Unlike the time of modification, that of the last change cannot be set back.
        let (changed, modified) = (found.ctime(), found.modified().ok()?);
        let text = format!(
            "{} {changed} {} {modified:?}",
            found.ino(),
            found.ctime_nsec()
        );
        let is_telling = found.is_file() && now.saturating_sub(changed) >= TICK_SECONDS;
        is_telling.then(|| crc32fast::hash(text.as_bytes()))
    }

    /// Notes that `range` holds nothing real, and returns how much of the image that is.
    pub fn mark_unread(&self, range: Range<u64>) -> u64 {
        let (start, end) = (range.start.min(self.size), range.end.min(self.size));
        let sector = SECTOR as u64;
        let sectors = start / sector * sector..end.next_multiple_of(sector);
        self.unread.write().insert(sectors);
        end - start
    }

    /// What is written is real from then on.
    pub fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.device.write_at(bytes, offset)?;
        let (sector, end) = (SECTOR as u64, offset + bytes.len() as u64);
        let whole = offset.next_multiple_of(sector)..end / sector * sector;
        self.unread.write().remove(&whole);
        Ok(())
    }

    fn fetch(&self, mut into: Sectors<'_>, offset: u64, reading: &mut Reading) {
        let range = into.range_at(offset);
        let outcome = match reading.effort {
            Effort::None => Ok(()),
            Effort::Gentle if self.failed.read().overlaps(&range) => {
                reading.met_errors = true;
                return into.lose();
            }
            _ => self.device.read_at(into.bytes, offset),
        };
        let Err(cause) = outcome else {
            return into.grades.fill(Grade::GOOD);
        };
        let least = SECTOR.max(self.device.block_size() as usize / SECTOR * SECTOR);
        let (len, half) = (into.len(), (into.len() / 2).next_multiple_of(least));
        if reading.effort == Effort::BySector && half < len {
            self.fetch(into.part(0..half), offset, reading);
            return self.fetch(into.part(half..len), offset + half as u64, reading);
        }
        let mut failed = self.failed.write();
        if failed.range_count() == MAX_REMEMBERED {
            *failed = RangeSet::default();
        }
        failed.insert(range);
        reading.met_errors = true;
        reading.blame(|| crate::array::Error::io(&self.name, "read it", cause).to_string());
        into.lose();
    }
}

impl Source for Image {
    fn read(&self, mut into: Sectors<'_>, offset: u64, reading: &mut Reading) {
        let end = into.range_at(offset).end;
        let mut rest = offset..self.size.clamp(offset, end);
        if rest.end < end {
            reading.blame(|| format!("{}: ends at byte {}", self.name, self.size));
            into.part_at(&(rest.end..end), offset).lose();
        }
        while !rest.is_empty() {
            let unread = self.unread.read().first_in(&rest);
            let unread = unread.unwrap_or(rest.end..rest.end);
            if rest.start < unread.start {
                let real = into.part_at(&(rest.start..unread.start), offset);
                self.fetch(real, rest.start, reading);
            }
            if !unread.is_empty() {
                let (name, at) = (&self.name, unread.start);
                reading.blame(|| format!("{name}: by its mapfile, byte {at} was never read"));
                into.part_at(&unread, offset).lose();
            }
            rest.start = unread.end;
        }
    }

    fn blank(&self, range: Range<u64>) -> Blank {
        let unread = self.unread.read().first_in(&range);
        if range.start >= self.size || unread.as_ref() == Some(&range) {
            return Blank::Unsound;
        }
        match self.device.as_file() {
            Some(file) if unread.is_none() && file.is_hole(&range) => Blank::Zeros,
            _ => Blank::No,
        }
    }
}
