//! Replaying the journal at assembly.
//!
//! A column's parity record commits the data logged for it before. Writing both again is
//! harmless, so a replay that is cut short just starts over. Data with no parity yet, which
//! write-back leaves, gets its parity logged like any other write before a member is touched.

use std::collections::BTreeMap;
use std::ops::Range;

use super::journal::Journal;
use crate::engine::stripe::StripeEngine;
use crate::engine::stripe::blocks::Pages;
use crate::engine::stripe::changes::Changes;
use crate::engine::stripe::shape::Shape;
use crate::format::journal::{BLOCK, Header, Payload};
use crate::members::{Batch, Error, ErrorKind, Members, PAGE, Result};

/// Pages by their offset on the members, then by block.
pub(super) type Unfinished = BTreeMap<u64, BTreeMap<usize, Vec<u8>>>;

fn read(journal: &Journal, positions: Range<u64>, mut into: &mut [u8]) -> Result<()> {
    for extent in journal.extents(positions) {
        let (these, rest) = into.split_at_mut((extent.end - extent.start) as usize);
        let outcome = journal.member.device().read_at(these, extent.start);
        outcome.map_err(|cause| Error::io(&journal.member.name, "read the journal", cause))?;
        into = rest;
    }
    Ok(())
}

fn damaged(journal: &Journal, what: impl Into<String>) -> Error {
    ErrorKind::Corrupt.because(what).on(&journal.member.name)
}

/// The record at `position`, with its pages in `pages`; `None` unless it is whole, lies before
/// `limit` and bears `sequence`.
fn read_record(
    journal: &Journal,
    Range {
        start: position,
        end: limit,
    }: Range<u64>,
    sequence: Option<u64>,
    pages: &mut Vec<u8>,
) -> Result<Option<Header>> {
    let mut block = [0; BLOCK];
    read(journal, position..position + 1, &mut block)?;
    let Some(header) = journal.codec.parse(&block, journal.ring_offset(position)) else {
        return Ok(None);
    };
    let header = header.map_err(|error| damaged(journal, error.to_string()))?;
    let checksums = || header.payloads.iter().flat_map(Payload::checksums);
    let end = position + 1 + checksums().count() as u64;
    if sequence.is_some_and(|sequence| sequence != header.sequence) || end > limit {
        return Ok(None);
    }
    pages.resize(checksums().count() * BLOCK, 0);
    read(journal, position + 1..end, pages)?;
    let is_whole = pages
        .chunks(BLOCK)
        .zip(checksums())
        .all(|(p, &sum)| journal.codec.checksum(p) == sum);
    Ok(is_whole.then_some(header))
}

/// Where in the journal the newest copy of each page is: by offset on the members, then by block.
type Positions = BTreeMap<u64, BTreeMap<usize, u64>>;

#[derive(Default)]
struct Index {
    committed: Positions,
    unfinished: Positions,
}

impl Index {
    /// Takes in a payload whose pages start at `position`; `false` if it makes no sense.
    fn add(&mut self, shape: &Shape, payload: &Payload, position: u64) -> bool {
        let is_page_below =
            |offset: u64, end: u64| offset.is_multiple_of(PAGE as u64) && offset < end;
        match *payload {
            Payload::Data { offset, .. }
                if is_page_below(offset, shape.component_size * shape.data as u64) =>
            {
                let (row, block, column) = shape.find(offset);
                let pages = self.unfinished.entry(row.start + column as u64);
                pages.or_default().insert(block, position);
            }
            Payload::Parity {
                offset,
                ref checksums,
            } if is_page_below(offset, shape.component_size)
                && checksums.len() == shape.parities() =>
            {
                // Parity alone means that the tail has passed its data, so all of it is applied.
                if let Some(data) = self.unfinished.remove(&offset) {
                    let parity = (shape.data..shape.blocks).zip(position..);
                    let pages = self.committed.entry(offset).or_default();
                    pages.extend(data.into_iter().chain(parity));
                }
            }
            Payload::Flush { ref offsets } => offsets
                .iter()
                .for_each(|offset| drop(self.unfinished.remove(offset))),
            _ => return false,
        }
        true
    }
}

fn read_column(
    journal: &Journal,
    positions: &BTreeMap<usize, u64>,
) -> Result<BTreeMap<usize, Vec<u8>>> {
    let read_page = |(&block, &position)| {
        let mut page = vec![0; PAGE];
        read(journal, position..position + 1, &mut page).map(|()| (block, page))
    };
    positions.iter().map(read_page).collect()
}

/// Writes every committed column to the members, and returns the data that is left.
///
/// Only the newest copy of a page is written. An older one would undo a flushed write until the
/// newer one followed, and that never happens if the journal fails on the way.
pub(super) fn replay(
    engine: &StripeEngine,
    members: &Members,
    journal: &Journal,
) -> Result<Unfinished> {
    let (shape, index) = (&engine.shape, scan(&engine.shape, journal)?);
    for (&offset, positions) in &index.committed {
        let row = shape.row(shape.row_number(offset));
        let pages = read_column(journal, positions)?;
        let mut batch = Batch::default();
        for (&block, page) in &pages {
            let place = (&row, block, (offset - row.start) as usize);
            engine.queue_write(members, &mut batch, place, page);
        }
        members.write(&mut batch)?;
    }
    let unfinished = index.unfinished.iter();
    unfinished
        .map(|(&offset, positions)| Ok((offset, read_column(journal, positions)?)))
        .collect()
}

/// Walks the records, and has the journal carry on after the last.
fn scan(shape: &Shape, journal: &Journal) -> Result<Index> {
    let tail = journal.member.superblock.lock().journal_tail / BLOCK as u64 % journal.capacity;
    let (mut index, mut pages) = (Index::default(), Vec::new());
    let (mut head, mut sequence) = (tail, None);
    while let Some(header) =
        read_record(journal, head..tail + journal.capacity, sequence, &mut pages)?
    {
        let at = journal.ring_offset(head);
        head += 1;
        for payload in &header.payloads {
            if !index.add(shape, payload, head) {
                return Err(damaged(
                    journal,
                    format!("the record at byte {at} does not fit the array"),
                ));
            }
            head += payload.checksums().len() as u64;
        }
        sequence = Some(header.sequence.wrapping_add(1));
    }
    let sequence =
        sequence.ok_or_else(|| damaged(journal, "the journal's first record is damaged"))?;
    journal.resume(tail..head, sequence);
    Ok(index)
}

/// Writes the data that has no parity yet, and empties the journal.
pub(super) fn finish(
    engine: &StripeEngine,
    members: &Members,
    journal: &Journal,
    unfinished: &Unfinished,
) -> Result<()> {
    let shape = &engine.shape;
    if !unfinished.is_empty() {
        // Records that never became whole may lie ahead, and must not join up with the new ones.
        let free = journal.free();
        let needed = unfinished.len() as u64 * (shape.parities() as u64 + 1) + 1;
        let mut batch = Batch::default();
        for extent in journal.extents(free.start..free.end.min(free.start + needed)) {
            batch.zero(&journal.member, extent, false);
        }
        members.write_durably(&mut batch, "write the journal")?;
    }
    for (&offset, pages) in unfinished {
        let row = shape.row(shape.row_number(offset));
        let column = (offset - row.start) as usize;
        let mut new = Changes::new(shape.data);
        for (&block, page) in pages {
            new.set(
                block,
                Pages::touching(&(column..column + PAGE)),
                column,
                page,
            );
        }
        new.logged = true;
        engine.update_row(members, &row, &new)?;
    }
    journal.restart(members)
}
