//! Replaying the partial parity log: each entry's parity is made anew from its partial parity
//! and whatever the written blocks now hold.

use std::ops::Range;

use super::Recovery;
use super::ppl::area;
use crate::device::pieces;
use crate::engine::stripe::StripeEngine;
use crate::engine::stripe::compute::xor;
use crate::format::ppl::{self, Entry, HEADER_BYTES, Header};
use crate::format::{SECTOR, Uuid};
use crate::members::{Batch, Engine, Error, Member, Members, PAGE, Result};

/// How much of a block is taken at a time.
const STEP: u64 = 64 << 10;

/// The columns and blocks of one stripe that an entry covers.
struct Span {
    /// Of the array: the first byte written.
    offset: u64,
    /// How many columns.
    width: u64,
    /// Past the last byte written.
    end: u64,
}

/// Why the parity of some columns cannot be made anew.
#[derive(Default)]
struct Lost {
    /// Ranges of the array.
    undefined: Vec<Range<u64>>,
    /// A member that should have had a block could not read it.
    by_error: bool,
}

fn read(member: &Member, offset: u64, into: &mut [u8]) -> Result<()> {
    let outcome = member.device().read_at(into, offset);
    outcome.map_err(|cause| Error::io(&member.name, "read the partial parity log", cause))
}

/// The last header of the run that starts `area`, and where its partial parity lies.
fn newest_header(member: &Member, area: &Range<u64>, uuid: Uuid) -> Result<Option<(Header, u64)>> {
    let (mut newest, mut at) = (None::<(Header, u64)>, area.start);
    while at + HEADER_BYTES as u64 <= area.end {
        let mut block = [0; HEADER_BYTES];
        read(member, at, &mut block)?;
        let is_newer = |next: &Header| {
            newest
                .as_ref()
                .is_none_or(|(last, _)| last.generation <= next.generation)
        };
        let Some(header) = Header::parse(&block, uuid).filter(is_newer) else {
            break;
        };
        let span = header.span();
        newest = Some((header, at + HEADER_BYTES as u64));
        at += span;
    }
    Ok(newest)
}

impl StripeEngine {
    /// Replays the members' logs. The engine must have no log of its own.
    pub fn replay_ppl(&self, members: &Members) -> Result<Recovery> {
        let uuid = members.record.lock().uuid;
        let mut recovery = Recovery::default();
        let (mut all_intact, mut was_in_use) = (true, false);
        for (slot, occupants) in members.slots.iter().enumerate() {
            let Some(member) = occupants.occupants().find(|member| !member.is_faulty()) else {
                continue;
            };
            match self.replay_member(members, member, slot, uuid, &mut recovery) {
                Ok(Some(header)) => {
                    was_in_use |= header.generation != 0 || !header.entries.is_empty()
                }
                // A member that has only just joined has no log yet, and no parity either.
                Ok(None) => all_intact &= member.recovered() == Some(0),
                Err(error) if error.is_lack_of_space() => return Err(error),
                Err(error) => {
                    log::warn!("{error}");
                    all_intact = false;
                }
            }
        }
        recovery.is_complete = all_intact && was_in_use;
        members.flush().map(|()| recovery)
    }

    fn replay_member(
        &self,
        members: &Members,
        member: &Member,
        slot: usize,
        uuid: Uuid,
        recovery: &mut Recovery,
    ) -> Result<Option<Header>> {
        let area = area(member)?;
        let Some((header, mut at)) = newest_header(member, &area, uuid)? else {
            return Ok(None);
        };
        for entry in &header.entries {
            let end = at + u64::from(entry.partial_bytes);
            let Some(span) = self.span_of(entry, slot).filter(|_| end <= area.end) else {
                return Ok(None);
            };
            let mut partial = vec![0; entry.partial_bytes as usize];
            read(member, at, &mut partial)?;
            // If it never became whole, its write never began.
            if ppl::checksum(&partial) == entry.checksum {
                self.replay_entry(members, &span, &partial, slot, recovery)?;
            }
            at = end;
        }
        Ok(Some(header))
    }

    /// `None` if the entry does not describe a write to a stripe whose parity is on `slot`.
    fn span_of(&self, entry: &Entry, slot: usize) -> Option<Span> {
        let (chunk, stripe) = (self.shape.chunk, self.shape.geometry.stripe_data_len());
        let (offset, bytes) = (entry.offset, u64::from(entry.data_bytes));
        let width = match u64::from(entry.partial_bytes) {
            0 => bytes / self.shape.data as u64,
            partial => partial,
        };
        if offset >= self.size() || width == 0 || width % SECTOR != 0 || bytes < width {
            return None;
        }
        let end = if width == chunk {
            offset + bytes
        } else {
            offset + (bytes / width - 1) * chunk + width
        };
        let fits =
            width <= self.shape.left_in_chunk(offset) && end <= (offset / stripe + 1) * stripe;
        let parity = self.shape.geometry.stripe(offset / stripe).p_member();
        (fits && end % SECTOR == 0 && parity == Some(slot)).then_some(Span { offset, width, end })
    }

    fn replay_entry(
        &self,
        members: &Members,
        span: &Span,
        partial: &[u8],
        slot: usize,
        recovery: &mut Recovery,
    ) -> Result<()> {
        let mut rest: Vec<_> = pieces(0..span.width, STEP).collect();
        while let Some(columns) = rest.pop() {
            let start = self
                .shape
                .geometry
                .locate(span.offset + columns.start)
                .offset;
            let on_members = start..start + (columns.end - columns.start);
            match self.parity_of(members, span, partial, &columns) {
                Ok(parity) => {
                    let (mut batch, side) = (Batch::default(), self.shape.side);
                    for member in members.slots[slot].writers(side, on_members) {
                        batch.write(member, member.data_offset(side) + start, &parity);
                    }
                    members.write(&mut batch)?;
                }
                // A bad block, or the front of a rebuild, may spoil only some of the pages.
                Err(_) if columns.end - columns.start > PAGE as u64 => {
                    rest.extend(pieces(columns, PAGE as u64))
                }
                Err(lost) => {
                    recovery.undefined.extend(lost.undefined);
                    recovery
                        .unreadable
                        .extend(lost.by_error.then_some(on_members));
                }
            }
        }
        Ok(())
    }

    /// The parity of some of the span's columns, from what their written blocks now hold.
    fn parity_of(
        &self,
        members: &Members,
        span: &Span,
        partial: &[u8],
        columns: &Range<u64>,
    ) -> Result<Vec<u8>, Lost> {
        let len = columns.end - columns.start;
        let mut parity = match partial.get(columns.start as usize..columns.end as usize) {
            Some(partial) => partial.to_vec(),
            None => vec![0; len as usize],
        };
        let written: Vec<Range<u64>> = (span.offset + columns.start..span.end)
            .step_by(self.shape.chunk as usize)
            .map(|start| start..span.end.min(start + len))
            .collect();
        let mut lost = Lost::default();
        for range in &written {
            let mut block = vec![0; len as usize];
            let into = &mut block[..(range.end - range.start) as usize];
            match self.chunk_source(members, range.clone()) {
                Some((member, at)) if members.read_one(member, at, into).is_ok() => {
                    xor(&[&parity.clone(), &block], &mut parity);
                }
                source => {
                    lost.undefined.push(range.clone());
                    lost.by_error |= source.is_some();
                }
            }
        }
        if lost.undefined.is_empty() {
            return Ok(parity);
        }
        // Alone in its column, a lost block reads as old or new, as the parity has it.
        lost.undefined.retain(|_| written.len() > 1);
        Err(lost)
    }
}
