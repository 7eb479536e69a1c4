//! The bad-block log: 64-bit entries of a start and a length, ended by an entry of all ones.

use std::ops::Range;

use super::{BadBlockLog, FormatError, MAX_BYTES, SECTOR, round_down};

const ENTRY_BYTES: usize = 8;
const END_MARK: u64 = u64::MAX;
/// The length is in an entry's low bits, and the start above them.
const LENGTH_BITS: u32 = 10;
/// The longest entry that Linux can keep in memory, in the log's units.
const MAX_LENGTH: u64 = 512;

impl BadBlockLog {
    /// With a larger shift, Linux's lengths overflow.
    pub(super) const MAX_SHIFT: u8 = 21;

    fn unit(&self) -> u64 {
        SECTOR << self.shift.min(Self::MAX_SHIFT)
    }

    fn capacity(&self) -> u64 {
        self.size / ENTRY_BYTES as u64
    }
}

/// The parts of a member whose content is unknown, as offsets from the start of the device.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct BadBlocks {
    /// Sorted; none is empty, and no two touch.
    ranges: Vec<Range<u64>>,
}

impl BadBlocks {
    /// Reads the bytes of `log`. Entries may overlap and come in any order.
    pub(crate) fn parse(bytes: &[u8], log: &BadBlockLog) -> Result<Self, FormatError> {
        let damaged = |reason| FormatError::Damaged(format!("the bad-block log {reason}"));
        let bytes = bytes
            .get(..log.size as usize)
            .ok_or_else(|| damaged("is cut short"))?;
        let (entries, _) = bytes.as_chunks::<ENTRY_BYTES>();
        let entries = entries.iter().map(|entry| u64::from_le_bytes(*entry));
        let mut blocks = Self::default();
        for entry in entries.take_while(|&entry| entry != END_MARK) {
            let (start, length) = (entry >> LENGTH_BITS, entry % (1 << LENGTH_BITS));
            if length == 0 {
                return Err(damaged("has an entry of no length"));
            }
            if start + length > MAX_BYTES / log.unit() {
                return Err(damaged("has an entry beyond any device"));
            }
            blocks.merge(start * log.unit()..(start + length) * log.unit());
        }
        if !blocks.fits(log) {
            return Err(damaged("lists more than it can hold"));
        }
        Ok(blocks)
    }

    /// All the bytes of `log`, which must be the one that the ranges were read and changed with.
    pub(crate) fn encode(&self, log: &BadBlockLog) -> Vec<u8> {
        debug_assert!(self.fits(log));
        let mut bytes = Vec::with_capacity(log.size as usize);
        for units in self.units(log) {
            for start in units.clone().step_by(MAX_LENGTH as usize) {
                let length = MAX_LENGTH.min(units.end - start);
                bytes.extend(((start << LENGTH_BITS) | length).to_le_bytes());
            }
        }
        bytes.resize(log.size as usize, END_MARK as u8);
        bytes
    }

    /// Marks every unit that `range` touches. If the log cannot hold the result, changes
    /// nothing and returns false.
    pub(crate) fn insert(&mut self, range: Range<u64>, log: &BadBlockLog) -> bool {
        if range.is_empty() {
            return true;
        }
        let unit = log.unit();
        if range.end > round_down(MAX_BYTES, unit) {
            return false;
        }
        let mut changed = self.clone();
        changed.merge(round_down(range.start, unit)..range.end.next_multiple_of(unit));
        self.replace_if_fits(changed, log)
    }

    /// Clears the units that lie wholly in `range`, and returns whether any was marked. If the
    /// log cannot hold the pieces of a split range, changes nothing and returns false.
    pub(crate) fn remove(&mut self, range: Range<u64>, log: &BadBlockLog) -> bool {
        let start = range.start.min(MAX_BYTES).next_multiple_of(log.unit());
        let end = round_down(range.end, log.unit());
        if !self.overlaps(start..end) {
            return false;
        }
        let ranges = self
            .iter()
            .flat_map(|bad| [bad.start..bad.end.min(start), bad.start.max(end)..bad.end])
            .filter(|piece| !piece.is_empty())
            .collect();
        self.replace_if_fits(Self { ranges }, log)
    }

    /// Whether any byte of `range` is bad.
    pub(crate) fn overlaps(&self, range: Range<u64>) -> bool {
        let first = self.ranges.partition_point(|bad| bad.end <= range.start);
        let next = self.ranges.get(first);
        !range.is_empty() && next.is_some_and(|bad| bad.start < range.end)
    }

    /// The bad ranges, in ascending order.
    pub(crate) fn iter(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        self.ranges.iter().cloned()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.ranges.is_empty()
    }

    fn merge(&mut self, new: Range<u64>) {
        let first = self.ranges.partition_point(|bad| bad.end < new.start);
        let past = self.ranges.partition_point(|bad| bad.start <= new.end);
        let merged = self.ranges[first..past].iter().fold(new, |all, bad| {
            all.start.min(bad.start)..all.end.max(bad.end)
        });
        self.ranges.splice(first..past, [merged]);
    }

    fn units(&self, log: &BadBlockLog) -> impl Iterator<Item = Range<u64>> + '_ {
        let unit = log.unit();
        self.iter()
            .map(move |bad| bad.start / unit..bad.end.div_ceil(unit))
    }

    fn fits(&self, log: &BadBlockLog) -> bool {
        let entries = |units: Range<u64>| (units.end - units.start).div_ceil(MAX_LENGTH);
        self.units(log).map(entries).sum::<u64>() <= log.capacity()
    }

    fn replace_if_fits(&mut self, changed: Self, log: &BadBlockLog) -> bool {
        let fits = changed.fits(log);
        if fits {
            *self = changed;
        }
        fits
    }
}
