//! Sources that only move bytes: parts of one, several end to end, and stripes without parity.

use std::ops::Range;
use std::sync::Arc;

use super::bands::Bands;
use super::sectors::Sectors;
use super::source::{Blank, Reading, Shared, Source};
use crate::layout::zones::Zones;

/// A source from some offset on. What lies past its end is lost.
pub(crate) struct Slice {
    base: Shared,
    start: u64,
    /// How much there is from `start` on.
    size: u64,
    name: String,
}

impl Slice {
    /// `size` and `name` are those of `base`.
    pub fn of(base: Shared, size: u64, name: &str, start: u64) -> Shared {
        Arc::new(Self {
            base,
            start,
            size: size.saturating_sub(start),
            name: name.to_owned(),
        })
    }
}

impl Source for Slice {
    fn read(&self, mut into: Sectors<'_>, offset: u64, reading: &mut Reading) {
        let len = into.len();
        let inside = self.size.saturating_sub(offset).min(len as u64) as usize;
        if inside > 0 {
            let part = into.part(0..inside);
            self.base.read(part, self.start + offset, reading);
        }
        if inside < len {
            reading.blame(|| format!("{}: is cut short", self.name));
            into.part(inside..len).lose();
        }
    }

    fn blank(&self, range: Range<u64>) -> Blank {
        if range.start >= self.size {
            Blank::Unsound
        } else if range.end > self.size {
            Blank::No
        } else {
            let (start, end) = (self.start + range.start, self.start + range.end);
            self.base.blank(start..end)
        }
    }

    fn boundary(&self, offset: u64) -> u64 {
        if offset >= self.size {
            return offset;
        }
        self.base.boundary(self.start + offset) - self.start
    }
}

/// Sources end to end, each with the range that it fills from its own offset 0.
pub(crate) struct Joined(pub Vec<(Range<u64>, Shared)>);

impl Joined {
    /// Each source that `range` touches, what it holds of it, and where it starts.
    fn parts(&self, range: Range<u64>) -> impl Iterator<Item = (&Shared, Range<u64>, u64)> {
        let first = self.0.partition_point(|(own, _)| own.end <= range.start);
        self.0[first..].iter().map_while(move |(own, source)| {
            let shared = own.start.max(range.start)..own.end.min(range.end);
            (!shared.is_empty()).then_some((source, shared, own.start))
        })
    }
}

impl Source for Joined {
    fn read(&self, mut into: Sectors<'_>, offset: u64, reading: &mut Reading) {
        for (source, part, start) in self.parts(into.range_at(offset)) {
            source.read(into.part_at(&part, offset), part.start - start, reading);
        }
    }

    fn blank(&self, range: Range<u64>) -> Blank {
        let parts = self.parts(range);
        Blank::of_parts(parts.map(|(it, part, at)| it.blank(part.start - at..part.end - at)))
    }

    fn boundary(&self, offset: u64) -> u64 {
        let part = self.parts(offset..offset + 1).next();
        part.map_or(offset, |(it, _, start)| start + it.boundary(offset - start))
    }
}

/// A linear array, a RAID0, or a striped segment of a logical volume.
pub(crate) struct Zoned {
    pub zones: Zones,
    pub members: Vec<Shared>,
}

impl Zoned {
    fn bands(&self, range: &Range<u64>, reading: &Reading) -> Bands<'_> {
        let second = range.start + self.zones.locate(range.start).1;
        if second >= range.end {
            return Bands::none(&self.members);
        }
        // The first run may be part of a chunk, and the second is a whole one.
        let (chunk, len) = (self.zones.locate(second).1, range.end - range.start);
        let ends = [range.start, range.end - 1].map(|at| self.zones.locate(at).0.offset);
        Bands::new(&self.members, chunk, ends, len as usize, reading)
    }
}

impl Source for Zoned {
    fn read(&self, mut into: Sectors<'_>, offset: u64, reading: &mut Reading) {
        let mut rest = into.range_at(offset);
        let mut bands = self.bands(&rest, reading);
        while !rest.is_empty() {
            let (place, len) = self.zones.locate(rest.start);
            let run = rest.start..rest.end.min(rest.start + len);
            bands.read(
                place.member,
                into.part_at(&run, offset),
                place.offset,
                reading,
            );
            rest.start = run.end;
        }
        bands.finish(reading);
    }

    fn blank(&self, range: Range<u64>) -> Blank {
        let spans = self.zones.spans(&range).into_iter();
        Blank::of_parts(spans.map(|(member, span)| self.members[member].blank(span)))
    }
}
