//! Where linear and RAID0 arrays keep each byte, over members of any sizes.
//!
//! A RAID0 stripes over all members until the smallest is full, then over those that are left,
//! and so on: each such stretch is a zone. A linear array is a zone for each member.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Location;

#[derive(Clone, Debug)]
struct Zone {
    /// Of the array.
    start: u64,
    end: u64,
    /// Where the zone begins on each of its members.
    member_start: u64,
    members: Vec<usize>,
}

#[derive(Clone, Debug)]
pub(crate) struct Zones {
    zones: Vec<Zone>,
    size: u64,
    chunk: u64,
    /// The original layout picks a chunk's member by its number in the array, the alternate one
    /// by its number in the zone.
    is_original: bool,
}

impl Zones {
    /// `rounding` is 0, or a unit that each member's size is cut down to.
    pub fn linear(sizes: &[u64], rounding: u64) -> Self {
        let mut end = 0;
        let zones = sizes.iter().enumerate().map(|(member, &size)| {
            let start = end;
            end += size - size.checked_rem(rounding).unwrap_or(0);
            Zone {
                start,
                end,
                member_start: 0,
                members: vec![member],
            }
        });
        Self {
            zones: zones.collect(),
            size: end,
            chunk: rounding,
            is_original: false,
        }
    }

    pub fn striped(sizes: &[u64], chunk: u64, is_original: bool) -> Self {
        let sizes: Vec<u64> = sizes.iter().map(|size| size - size % chunk).collect();
        let (mut zones, mut start, mut filled) = (Vec::new(), 0, 0);
        while let Some(&next) = sizes.iter().filter(|&&size| size > filled).min() {
            let members: Vec<usize> = (0..sizes.len()).filter(|&m| sizes[m] > filled).collect();
            let end = start + (next - filled) * members.len() as u64;
            zones.push(Zone {
                start,
                end,
                member_start: filled,
                members,
            });
            (start, filled) = (end, next);
        }
        // Linux rounds each member once more, with a mask. Unless the chunk is a power of two that
        // hides the end of the last zone, where Linux would not find what we had written.
        let size = sizes.iter().map(|size| size & !(chunk - 1)).sum();
        Self {
            zones,
            size,
            chunk,
            is_original,
        }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn count(&self) -> usize {
        self.zones.len()
    }

    /// Whether the two RAID0 layouts put some chunk on different members.
    pub fn layouts_differ(&self) -> bool {
        self.zones
            .iter()
            .any(|zone| !(zone.start / self.chunk).is_multiple_of(zone.members.len() as u64))
    }

    /// Where `range` of the array is kept: a member and a range of it, for each member of each zone.
    pub fn spans(&self, range: &Range<u64>) -> Vec<(usize, Range<u64>)> {
        let mut spans = Vec::new();
        for zone in &self.zones {
            let (start, end) = (range.start.max(zone.start), range.end.min(zone.end));
            // A stripe's length at either end reaches each member's first and last byte.
            let stripe = self.chunk.max(1) * zone.members.len() as u64;
            let mut hulls = BTreeMap::<usize, Range<u64>>::new();
            for mut rest in [
                start..end.min(start + stripe),
                start.max(end.saturating_sub(stripe))..end,
            ] {
                while !rest.is_empty() {
                    let (place, len) = self.locate(rest.start);
                    let run = place.offset..place.offset + len.min(rest.end - rest.start);
                    rest.start += run.end - run.start;
                    let hull = hulls.entry(place.member).or_insert(run.clone());
                    *hull = hull.start.min(run.start)..hull.end.max(run.end);
                }
            }
            spans.extend(hulls);
        }
        spans
    }

    /// Where `offset`, which is in the array, is kept, and how many bytes follow it there.
    pub fn locate(&self, offset: u64) -> (Location, u64) {
        let zone = &self.zones[self.zones.partition_point(|zone| zone.end <= offset)];
        let in_zone = offset - zone.start;
        if let [member] = zone.members[..] {
            return (
                Location {
                    member,
                    offset: zone.member_start + in_zone,
                },
                zone.end - offset,
            );
        }
        let (width, within) = (zone.members.len() as u64, in_zone % self.chunk);
        let number = if self.is_original { offset } else { in_zone } / self.chunk;
        let offset = zone.member_start + in_zone / self.chunk / width * self.chunk + within;
        (
            Location {
                member: zone.members[(number % width) as usize],
                offset,
            },
            self.chunk - within,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_hold_exactly_the_bytes_of_their_range() {
        let sizes = [8, 20, 12, 20];
        let all = [
            Zones::linear(&sizes, 0),
            Zones::striped(&sizes, 4, true),
            Zones::striped(&sizes, 4, false),
        ];
        for zones in all {
            for range in (0..60).flat_map(|start| (start..=60).map(move |end| start..end)) {
                let places = range.clone().map(|offset| zones.locate(offset).0);
                let mut expected: Vec<_> = places.map(|it| (it.member, it.offset)).collect();
                let spans = zones.spans(&range).into_iter();
                let mut found: Vec<_> = spans
                    .flat_map(|(member, span)| span.map(move |at| (member, at)))
                    .collect();
                expected.sort_unstable();
                found.sort_unstable();
                assert_eq!(found, expected, "{range:?} of {zones:?}");
            }
        }
    }
}
