//! Sources of which some ranges are not what the source below holds.

use std::ops::Range;
use std::sync::Arc;

use super::sectors::{Grade, SECTOR, Sectors};
use super::source::{Blank, Reading, Shared, Source};
use super::spans::Joined;
use crate::device::{Device, Overlay, RangeSet};

/// A source with ranges that are lost or at risk, whatever they hold.
pub(crate) struct Marked {
    base: Shared,
    ranges: RangeSet,
    grade: Grade,
    cause: String,
}

impl Marked {
    pub fn over(
        base: Shared,
        ranges: impl IntoIterator<Item = Range<u64>>,
        grade: Grade,
        cause: String,
    ) -> Shared {
        let (mut set, sector) = (RangeSet::default(), SECTOR as u64);
        for Range { start, end } in ranges.into_iter().filter(|range| !range.is_empty()) {
            let end = end.checked_next_multiple_of(sector).unwrap_or(u64::MAX);
            set.insert(start / sector * sector..end);
        }
        if set.range_count() == 0 {
            return base;
        }
        Arc::new(Self {
            base,
            ranges: set,
            grade,
            cause,
        })
    }
}

impl Source for Marked {
    fn read(&self, mut into: Sectors<'_>, offset: u64, reading: &mut Reading) {
        let (mut rest, is_lost) = (into.range_at(offset), self.grade == Grade::LOST);
        if !is_lost {
            self.base.read(into.all(), offset, reading);
        }
        while !rest.is_empty() {
            let marked = self.ranges.first_in(&rest).unwrap_or(rest.end..rest.end);
            if !marked.is_empty() {
                reading.blame(|| self.cause.clone());
            }
            if !is_lost {
                into.part_at(&marked, offset).worsen(self.grade);
            } else {
                into.part_at(&marked, offset).lose();
                if rest.start < marked.start {
                    let before = into.part_at(&(rest.start..marked.start), offset);
                    self.base.read(before, rest.start, reading);
                }
            }
            rest.start = marked.end;
        }
    }

    fn blank(&self, range: Range<u64>) -> Blank {
        match self.ranges.first_in(&range) {
            None => self.base.blank(range),
            Some(marked) if marked == range => Blank::Unsound,
            Some(_) => Blank::No,
        }
    }

    fn boundary(&self, offset: u64) -> u64 {
        self.base.boundary(offset)
    }
}

/// What stands for a device that is not there.
pub(crate) fn missing(cause: String) -> Shared {
    let nothing = Arc::new(Joined(Vec::new()));
    Marked::over(nothing, Some(0..u64::MAX), Grade::LOST, cause)
}

/// A member, with what the replay of a log or a backup wrote to it in memory.
pub(crate) struct Patched {
    pub base: Shared,
    pub writes: Arc<Overlay>,
}

impl Source for Patched {
    fn read(&self, mut into: Sectors<'_>, offset: u64, reading: &mut Reading) {
        self.base.read(into.all(), offset, reading);
        let (mut rest, sector) = (into.range_at(offset), SECTOR as u64);
        while let Some(written) = self.writes.first_written(&rest) {
            rest.start = written.end;
            // Data is replayed in whole sectors.
            let whole = written.start.next_multiple_of(sector)..written.end / sector * sector;
            if !whole.is_empty() {
                let mut part = into.part_at(&whole, offset);
                part.grades.fill(Grade::GOOD);
                if self.writes.read_at(part.bytes, whole.start).is_err() {
                    part.lose();
                }
            }
        }
    }

    fn blank(&self, range: Range<u64>) -> Blank {
        match self.writes.first_written(&range) {
            Some(_) => Blank::No,
            None => self.base.blank(range),
        }
    }
}
