//! What a block server tells its clients of an array, beyond its size.

use std::ops::Range;

use super::Array;
use crate::device::pieces;
use crate::members::Result;

/// What is looked at in one go where there are no chunks, and how many such pieces a call looks at.
const PIECE: u64 = 256 << 10;
const MAX_PIECES: usize = 4096;

impl Array {
    /// The largest logical sector of any member.
    pub(crate) fn block_size(&self) -> Result<u32> {
        self.shared.beside_io(|running| {
            let sizes = running
                .members
                .active()
                .map(|member| member.device().block_size());
            Ok(sizes.max().unwrap_or(0))
        })
    }

    /// The start of `range` as runs: each with its length, and whether it is known to read as zeros.
    /// That is known of a hole in the file of a member that a read would go straight to.
    pub(crate) fn zero_runs(&self, range: Range<u64>) -> Result<Vec<(u64, bool)>> {
        self.shared.beside_io(|running| {
            let (members, chunk) = (&running.members, running.record().chunk);
            let range = running.range(range.start, range.end - range.start)?;
            let mut runs: Vec<(u64, bool)> = Vec::new();
            for piece in pieces(range, if chunk == 0 { PIECE } else { chunk }).take(MAX_PIECES) {
                let (len, source) = (
                    piece.end - piece.start,
                    running.engine.source(members, piece),
                );
                let is_zero =
                    source
                        .filter(|_| !members.has_backlog())
                        .is_some_and(|(member, at)| {
                            member
                                .device()
                                .as_file()
                                .is_some_and(|file| file.is_hole(&(at..at + len)))
                        });
                match runs.last_mut() {
                    Some(last) if last.1 == is_zero => last.0 += len,
                    _ => runs.push((len, is_zero)),
                }
            }
            Ok(runs)
        })
    }
}
