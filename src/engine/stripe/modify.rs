//! The commonest small write: whole pages of one block, by read-modify-write. Its cost does not
//! depend on the number of members. All else, and every read error, is left to [`super::update`].

use super::StripeEngine;
use super::blocks::{Blocks, Pages};
use super::plan::{Health, Method};
use super::shape::{Piece, Row};
use super::update::rmw_level;
use crate::members::{Batch, Counter, Members, Result};

impl StripeEngine {
    /// Returns `false`, with nothing written, if the write needs a wider look at the row. The
    /// caller holds the lock on the piece's columns.
    pub(super) fn modify_piece(
        &self,
        members: &Members,
        row: &Row,
        piece: &Piece,
        new: &[u8],
    ) -> Result<bool> {
        if self.log.is_some() {
            return Ok(false);
        }
        let (shape, Piece { block, columns, .. }) = (&self.shape, piece);
        let range = row.range(columns);
        // The loss of another block could only count further against reconstruction.
        let health = Health {
            data: shape.data,
            blocks: shape.blocks,
            readable: shape.all_blocks(),
            writable: shape.all_blocks(),
            trust: members.trust(range.clone()),
        };
        let plan = health.plan_write(Blocks::one(*block), rmw_level(members));
        if plan.is_none_or(|plan| plan.method != Method::ReadModifyWrite) {
            return Ok(false);
        }

        let mut scratch = self.scratch.take();
        let (old, parity) = scratch
            .contiguous((1 + shape.parities()) * new.len())
            .split_at_mut(new.len());
        let mut reads = Batch::default();
        let parity_blocks = (shape.data..).zip(parity.chunks_exact_mut(new.len()));
        for (block, into) in std::iter::once((*block, &mut *old)).chain(parity_blocks) {
            let Some(member) = self.slot(members, row, block).reader(shape.side, &range) else {
                return Ok(false);
            };
            reads.read(member, self.device_offset(member, row, columns.start), into);
        }
        members.count(Counter::PrereadBytes, reads.bytes());
        if !members.read(&mut reads) {
            return Ok(false);
        }
        drop(reads);
        self.band(row, columns).modify_one(*block, old, new, parity);
        members.count(Counter::ReadModifyWrites, 1);

        members.intend_write(range)?;
        let write = |data: &[u8], parity: &[u8]| {
            let mut writes = Batch::default();
            let parity_blocks = (shape.data..).zip(parity.chunks_exact(new.len()));
            for (block, bytes) in std::iter::once((*block, data)).chain(parity_blocks) {
                self.queue_write(members, &mut writes, (row, block, columns.start), bytes);
            }
            members.write_together(&mut writes)
        };
        let written = write(new, parity);
        if written.as_ref().is_err_and(|e| e.is_lack_of_space()) {
            // Whatever took the new content has the space for the old.
            self.band(row, columns).modify_one(*block, new, old, parity);
            let _ = write(old, parity);
        }
        if written?.is_partial() {
            self.check_recoverable(members, row, Pages::touching(columns))?;
        }
        Ok(true)
    }
}
