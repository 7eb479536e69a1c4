//! Reads. Healthy ones take no lock, and go straight into the caller's buffer.

use std::ops::Range;

use super::StripeEngine;
use super::blocks::{Blocks, Columns, Pages, hull, overlap};
use super::scratch::{PerBlock, Window};
use super::shape::{Piece, Row};
use crate::members::{Batch, Member, Members, Result};

/// How a try at reading without locks ended.
enum Direct {
    Read(usize),
    /// A member returned an error somewhere in so many bytes.
    Failed(usize),
}

impl StripeEngine {
    pub(super) fn read_range(&self, members: &Members, into: &mut [u8], offset: u64) -> Result<()> {
        let (mut done, mut troubled_until) = (0, 0);
        while done < into.len() {
            let (rest, offset) = (&mut into[done..], offset + done as u64);
            if done >= troubled_until {
                match self.read_direct(members, rest, offset) {
                    Direct::Read(0) => {}
                    Direct::Read(len) => {
                        done += len;
                        continue;
                    }
                    Direct::Failed(len) => troubled_until = done + len,
                }
            }
            let len = self.shape.part_len(offset, rest.len());
            for row in self.shape.rows(offset, len) {
                self.read_row(members, &row, &mut rest[..len], offset)?;
            }
            done += len;
        }
        Ok(())
    }

    /// Where `range`, which lies in one chunk, can be read as it is.
    pub(super) fn chunk_source<'a>(
        &self,
        members: &'a Members,
        range: Range<u64>,
    ) -> Option<(&'a Member, u64)> {
        let (shape, place) = (&self.shape, self.shape.geometry.locate(range.start));
        let range = place.offset..place.offset + (range.end - range.start);
        let mut rows = shape.row_number(range.start)..=shape.row_number(range.end - 1);
        if rows.any(|row| self.cache.holds(row)) {
            return None;
        }
        let member = members.slots[place.member].reader(shape.side, &range)?;
        Some((member, member.data_offset(shape.side) + range.start))
    }

    /// Reads as many whole parts as one batch holds, up to the first that needs more than that.
    fn read_direct(&self, members: &Members, mut into: &mut [u8], start: u64) -> Direct {
        let (mut batch, mut offset) = (Batch::default(), start);
        let mut sources: PerBlock<(&Member, u64, usize)> = PerBlock::new();
        'parts: while !into.is_empty() {
            let end = offset + self.shape.part_len(offset, into.len()) as u64;
            let mut at = offset;
            while at < end {
                let piece = at..end.min(at + self.shape.left_in_chunk(at));
                let Some((member, from)) = self.chunk_source(members, piece.clone()) else {
                    break 'parts;
                };
                sources.push((member, from, (piece.end - at) as usize));
                at = piece.end;
            }
            if !batch.is_empty() && batch.len() + sources.len() > Batch::INLINE {
                break;
            }
            for (member, from, len) in sources.drain(..) {
                let (piece, rest) = into.split_at_mut(len);
                batch.read(member, from, piece);
                into = rest;
            }
            offset = end;
        }
        let len = (offset - start) as usize;
        if members.read(&mut batch) {
            Direct::Read(len)
        } else {
            Direct::Failed(len)
        }
    }

    /// Reads the pieces of a part that lie in `row`, from cache, members and parity.
    fn read_row(&self, members: &Members, row: &Row, into: &mut [u8], offset: u64) -> Result<()> {
        let pieces: PerBlock<Piece> = self.shape.pieces(row, offset, into.len()).collect();
        let span = pieces
            .iter()
            .fold(0..0, |span, piece| hull(&span, &piece.columns));
        let span = Pages::touching(&span).hull();
        if span.is_empty() {
            return Ok(());
        }
        // An entry changes only under a lock on its whole row, so this one keeps it still.
        let _lock = self.locks.shared(row.range(&span));
        let mut unknown = pieces.clone();
        self.cache.peek(row.number, |entry| {
            unknown.retain(|piece| !entry.covers(piece))
        });
        if !unknown.is_empty() && !self.read_at_once(members, row, &unknown, &span, into) {
            self.read_by_page(members, row, &unknown, &span, into)?;
        }
        self.cache.peek(row.number, |entry| {
            for piece in &pieces {
                entry.overlay(piece, &mut into[piece.at..piece.at + piece.columns.len()]);
            }
        });
        Ok(())
    }

    fn read_at_once(
        &self,
        members: &Members,
        row: &Row,
        pieces: &[Piece],
        span: &Columns,
        into: &mut [u8],
    ) -> bool {
        let survey = self.survey(members, row, span);
        let Some(plan) = survey
            .health
            .plan_read(pieces.iter().map(|p| p.block).collect())
        else {
            return false;
        };
        let lost = pieces
            .iter()
            .filter(|piece| plan.solve.contains(piece.block));
        let solved = lost.fold(0..0, |solved, piece| hull(&solved, &piece.columns));
        let solved = Pages::touching(&solved).hull();

        let mut scratch = self.scratch.take();
        let mut spare = scratch.windows(span);
        let mut windows = PerBlock::new();
        let mut copies: PerBlock<(usize, Window<'_>)> = PerBlock::new();
        let mut request = Window {
            start: 0,
            bytes: into,
        };
        let mut pieces = pieces.iter().peekable();
        for (block, spare) in spare.iter_mut().enumerate() {
            let Some(piece) = pieces.next_if(|piece| piece.block == block) else {
                windows.push(if solved.is_empty() {
                    Window::default()
                } else {
                    spare.cut(&solved)
                });
                continue;
            };
            let bytes = request
                .cut(&(piece.at..piece.at + piece.columns.len()))
                .bytes;
            let wanted = Window {
                start: piece.columns.start,
                bytes,
            };
            let needed = hull(&piece.columns, &solved);
            if needed == piece.columns {
                windows.push(wanted);
            } else {
                windows.push(spare.cut(&needed));
                copies.push((block, wanted));
            }
        }
        let fetched = self.fetch(
            members,
            &self.band(row, &solved),
            &survey,
            &plan,
            &mut windows,
        );
        for (block, wanted) in copies.into_iter().filter(|_| fetched) {
            wanted
                .bytes
                .copy_from_slice(windows[block].get(&wanted.columns()));
        }
        fetched
    }

    fn read_by_page(
        &self,
        members: &Members,
        row: &Row,
        pieces: &[Piece],
        span: &Columns,
        into: &mut [u8],
    ) -> Result<()> {
        let mut scratch = self.scratch.take();
        for page in Pages::touching(span).each() {
            let shares = pieces
                .iter()
                .map(|piece| (piece, overlap(&piece.columns, &page)));
            let shares = shares.filter(|(_, columns)| !columns.is_empty());
            let wanted: Blocks = shares.clone().map(|(piece, _)| piece.block).collect();
            let mut windows = scratch.windows(&page);
            self.salvage(members, &self.band(row, &page), wanted, &mut windows)?;
            for (piece, columns) in shares {
                let at = piece.at + columns.start - piece.columns.start;
                into[at..at + columns.len()].copy_from_slice(windows[piece.block].get(&columns));
            }
        }
        Ok(())
    }
}
