//! Bytes that are kept more than once: mirrors, and the devices that have held one slot.

use std::ops::Range;

use super::bands::Bands;
use super::sectors::{Grade, SECTOR, Sectors};
use super::source::{Blank, Reading, Shared, Source};
use crate::device::pieces;
use crate::layout::Location;
use crate::layout::raid10::Raid10;

/// Takes each sector from the first of the `copies` that has it at the best grade.
fn read_best(
    mut copies: impl Iterator<Item = Location>,
    bands: &mut Bands<'_>,
    mut into: Sectors<'_>,
    reading: &mut Reading,
) {
    match copies.next() {
        Some(first) => bands.read(first.member, into.all(), first.offset, reading),
        None => into.lose(),
    }
    let mut differing = Vec::new();
    for Location { member, offset } in copies {
        let Some(range) = reading.verify.then(|| 0..into.len()).or(into.unsound()) else {
            break;
        };
        reading.with_scratch(range.len(), |mut other, reading| {
            bands.read(member, other.all(), offset + range.start as u64, reading);
            let pairs = into.part(range.clone()).chunks(SECTOR);
            for (index, (own, other)) in pairs.zip(other.chunks(SECTOR)).enumerate() {
                let (grade, other_grade) = (&mut own.grades[0], other.grades[0]);
                if other_grade.rank() < grade.rank() {
                    own.bytes.copy_from_slice(other.bytes);
                    *grade = other_grade;
                } else if !reading.verify || !other_grade.is_sound() {
                    // There is nothing to compare.
                } else if own.bytes != other.bytes {
                    differing.push(index);
                } else if *grade == Grade::GOOD {
                    *grade = Grade::VERIFIED;
                }
            }
        });
    }
    for index in differing {
        into.grades[index] = Grade::MISMATCH;
    }
}

/// Sources that should all hold the same, the best first.
pub(crate) struct Copies(pub Vec<Shared>);

impl Source for Copies {
    fn read(&self, into: Sectors<'_>, offset: u64, reading: &mut Reading) {
        let copies = (0..self.0.len()).map(|member| Location { member, offset });
        read_best(copies, &mut Bands::none(&self.0), into, reading);
    }

    fn blank(&self, range: Range<u64>) -> Blank {
        Blank::of_members(self.0.iter().map(|copy| copy.blank(range.clone())), 1)
    }

    fn boundary(&self, offset: u64) -> u64 {
        self.0.first().map_or(offset, |it| it.boundary(offset))
    }
}

pub(crate) struct Raid10Array {
    pub map: Raid10,
    pub slots: Vec<Shared>,
}

impl Source for Raid10Array {
    fn read(&self, mut into: Sectors<'_>, offset: u64, reading: &mut Reading) {
        let (map, range) = (&self.map, into.range_at(offset));
        let first_copy = |at| map.copies(at).next().map_or(0, |copy| copy.offset);
        let ends = [range.start, range.end - 1].map(first_copy);
        let mut bands = Bands::new(&self.slots, map.chunk(), ends, into.len(), reading);
        for run in pieces(range, map.chunk()) {
            let part = into.part_at(&run, offset);
            read_best(map.copies(run.start), &mut bands, part, reading);
        }
        bands.finish(reading);
    }

    fn blank(&self, range: Range<u64>) -> Blank {
        let (map, chunk) = (&self.map, self.map.chunk());
        // Each far copy of the range lies in a band of rows, across all members.
        let firsts = map.copies(range.start).step_by(map.near());
        let lasts = map.copies(range.end - 1).skip(map.near() - 1);
        let bands: Vec<_> = firsts
            .zip(lasts.step_by(map.near()))
            .map(|(first, last)| first.offset / chunk * chunk..(last.offset / chunk + 1) * chunk)
            .collect();
        let of_slot =
            |slot: &Shared| Blank::of_parts(bands.iter().map(|it| slot.blank(it.clone())));
        let slots: Vec<_> = self.slots.iter().map(of_slot).collect();
        // The pattern repeats after a chunk for each member.
        Blank::of_parts((0..slots.len() as u64).map(|number| {
            let copies = map.copies(number * chunk);
            Blank::of_members(copies.map(|copy| slots[copy.member]), 1)
        }))
    }
}
