//! Arrays on image files, and ways to damage them.

use std::fmt::Write;
use std::ops::{ControlFlow, Range};

use raidkit::array::{Array, Create};
use raidkit::device::{Device, FileDevice};
use raidkit::layout::Level;
use raidkit::rescue::{CopyOut, CopyReport, Progress, Scan, Survey};
use rand::prelude::*;

use crate::sandbox::{MIB, Sandbox};

pub const KIB: u64 = 1 << 10;

pub fn noise(seed: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// Data from 1 MiB on, in chunks of 64 KiB.
pub fn plan(level: Level) -> Create {
    let plan = Array::create(level).data_offset(MIB).assume_clean(true);
    match level {
        Level::Raid1 | Level::Linear => plan,
        _ => plan.chunk(64 * KIB),
    }
}

/// Fills `array` with the noise that is returned.
pub fn fill(array: &Array, seed: u64) -> Vec<u8> {
    let content = noise(seed, array.size());
    array.write(&content, 0).unwrap();
    array.flush().unwrap();
    content
}

pub fn stop_at(limit: u64) -> impl FnMut(Progress) -> ControlFlow<()> {
    move |progress| match progress.done >= limit {
        true => ControlFlow::Break(()),
        false => ControlFlow::Continue(()),
    }
}

/// A mapfile for an image of `size` bytes of which `unread`, which are in order, were not read.
pub fn mapfile(size: u64, unread: &[Range<u64>]) -> String {
    let (mut text, mut at) = ("# Mapfile\n0 + 1\n".to_owned(), 0);
    for range in unread {
        let (good, bad) = (range.start - at, range.end - range.start);
        write!(text, "{at:#x} {good:#x} +\n{:#x} {bad:#x} -\n", range.start).unwrap();
        at = range.end;
    }
    text + &format!("{at:#x} {:#x} +\n", size - at)
}

/// The blocks of a mapfile, which must leave no gap.
pub fn blocks_of(map: &str) -> Vec<(Range<u64>, char)> {
    let mut blocks = Vec::<(Range<u64>, char)>::new();
    for line in map.lines().filter(|line| !line.starts_with('#')).skip(1) {
        let words: Vec<_> = line.split_whitespace().collect();
        let [start, size] = [0, 1].map(|at| u64::from_str_radix(&words[at][2..], 16).unwrap());
        assert_eq!(
            start,
            blocks.last().map_or(0, |(last, _)| last.end),
            "{map}"
        );
        blocks.push((start..start + size, words[2].parse().unwrap()));
    }
    blocks
}

/// A boot sector that lists each type, first sector and number of sectors.
pub fn mbr(entries: &[(u8, u32, u32)]) -> [u8; 512] {
    let mut sector = [0; 512];
    for (entry, (kind, start, count)) in sector[446..510].chunks_mut(16).zip(entries) {
        entry[4] = *kind;
        entry[8..12].copy_from_slice(&start.to_le_bytes());
        entry[12..].copy_from_slice(&count.to_le_bytes());
    }
    sector[510..].copy_from_slice(&[0x55, 0xaa]);
    sector
}

impl Sandbox {
    pub fn devices(&self, names: &str) -> Vec<FileDevice> {
        let open = |name| FileDevice::open(self.path(name)).unwrap();
        names.split(' ').map(open).collect()
    }

    /// Makes the array of `plan` on images that exist, and fills it.
    pub fn make(&self, plan: Create, names: &str) -> Vec<u8> {
        fill(
            &plan.members(self.devices(names)).start().unwrap(),
            names.len() as u64,
        )
    }

    /// Leaves `name` as ddrescue does a disk with these bad areas.
    pub fn spoil(&self, name: &str, unread: &[Range<u64>]) {
        for range in unread {
            self.patch(
                name,
                range.start,
                &vec![0; (range.end - range.start) as usize],
            );
        }
        let size = self.devices(name)[0].size().unwrap();
        self.write(&format!("{name}.map"), mapfile(size, unread));
    }

    /// Moves the image `name` to `offset` of a new one, with `tail` bytes after it.
    pub fn embed(&self, name: &str, offset: u64, tail: u64) {
        let bytes = self.read(name);
        self.image(name, 0);
        self.image(name, offset + bytes.len() as u64 + tail);
        self.patch(name, offset, &bytes);
    }

    pub fn survey(&self, names: &str) -> Survey {
        let paths = names.split(' ').map(|name| self.path(name));
        Scan::new().paths(paths).run().unwrap()
    }

    /// A forced copy of the one array on `names`.
    pub fn salvage(&self, names: &str, verify: bool) -> (Vec<u8>, CopyReport) {
        let volume = self.survey(names).choose().unwrap();
        let copy = CopyOut::new(&volume).force(true).verify(verify);
        let report = copy.map_out(self.path("map")).to_path(self.path("copy"));
        (self.read("copy"), report.unwrap())
    }
}

/// Checks that `copy` is `content` wherever `report` does not say otherwise.
#[track_caller]
pub fn assert_is_truthful(copy: &[u8], content: &[u8], report: &CopyReport) {
    let mut expected = content.to_vec();
    let bytes = |range: &Range<u64>| range.start as usize..range.end as usize;
    for range in report.lost.ranges.iter().map(bytes) {
        expected[range].fill(0);
    }
    for range in report
        .at_risk
        .ranges
        .iter()
        .chain(&report.mismatched.ranges)
        .map(bytes)
    {
        expected[range.clone()].copy_from_slice(&copy[range]);
    }
    assert!(copy == expected, "an unlisted byte is wrong: {report:?}");
}
