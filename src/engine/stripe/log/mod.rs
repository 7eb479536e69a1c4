//! What must be durable before a row is changed, so that a crash cannot part it from its parity.

mod journal;
mod journal_replay;
mod ppl;
mod ppl_replay;

use std::ops::Range;
use std::sync::Arc;

use super::StripeEngine;
use super::changes::{Changes, Segment};
use super::scratch::Window;
use super::shape::{Row, Shape};
use crate::layout::Geometry;
use crate::members::{Members, Result, Side};
use journal::Journal;
pub(crate) use journal::{check as check_journal, format as format_journal};
use ppl::PartialParityLog;

/// A change to a row, computed and ready to be written.
pub(super) struct Update<'a, 'data> {
    pub shape: &'a Shape,
    pub row: &'a Row,
    pub segments: &'a [Segment],
    pub new: &'a Changes<'data>,
    pub parity: &'a [Window<'a>],
}

/// Keeps a log from reusing the space from some record on.
#[derive(Clone, Copy)]
pub(super) struct Pin(u64);

pub(super) trait Log: Send + Sync {
    /// Records `update` durably, and keeps the record for as long as `apply` needs it.
    fn protect(
        &self,
        members: &Members,
        update: &Update<'_, '_>,
        apply: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()>;

    /// Records need the parity of members that are gone, too.
    fn needs_all_parity(&self) -> bool {
        false
    }

    /// The blocks that change in a column must be neighbours.
    fn needs_adjacent_blocks(&self) -> bool {
        false
    }

    /// Reserves room for all the records of one row. Never waits, so that nobody waits for
    /// room while holding a lock that making room would need.
    fn claim(&self) -> bool {
        true
    }

    fn release(&self) {}

    /// Whether a claim fails for the claims of other writers, and not for the records.
    fn is_only_crowded(&self) -> bool {
        false
    }

    /// Waits a moment for someone to [`release`](Self::release).
    fn await_release(&self) {}

    fn max_held_rows(&self) -> usize {
        usize::MAX
    }

    fn is_worth_reclaiming(&self) -> bool {
        false
    }

    /// Frees the room of the records that have reached the members.
    fn reclaim(&self, _members: &Members) -> Result<()> {
        Ok(())
    }

    /// Whether the log can stand in for data that is still in the cache.
    fn can_hold(&self) -> bool {
        false
    }

    /// Records data without parity. Returns `pin`, or a new one if there was none.
    fn hold(
        &self,
        _members: &Members,
        _shape: &Shape,
        _row: &Row,
        _new: &Changes<'_>,
        pin: Option<Pin>,
    ) -> Option<Pin> {
        pin
    }

    fn unpin(&self, _pin: Pin) {}

    /// Makes what is held durable; `false` if the log cannot.
    fn commit(&self, _members: &Members) -> Result<bool> {
        Ok(false)
    }
}

/// Releases a [`Log::claim`] when dropped.
pub(super) struct Claim<'a>(pub &'a dyn Log);

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.0.release();
    }
}

/// What replaying a log achieved.
#[derive(Default)]
pub(crate) struct Recovery {
    /// Parity matches data wherever it did before the crash.
    pub is_complete: bool,
    /// Ranges of the array that were being written to a member that is now gone.
    pub undefined: Vec<Range<u64>>,
    /// Offsets of the members whose parity was left alone because of a read error. The block may
    /// be readable later, so a resync has to make the two agree.
    pub unreadable: Vec<Range<u64>>,
}

impl StripeEngine {
    /// An engine that uses the array's journal, after replaying what is in it.
    pub fn with_journal(
        members: &Members,
        geometry: Geometry,
        component_size: u64,
    ) -> Result<Self> {
        // The save in which members catch up keeps the event count. Had it the journal's new tail
        // as well, a member that missed this replay could later pass for current.
        let record = members.record.lock().clone();
        if record.counts_uneven && record.absence_unrecorded {
            members.save()?;
        }
        let journal = Journal::new(members, geometry)?;
        let shape = Shape::new(geometry, component_size, Side::Only, journal.row_width());
        let mut engine = Self::with_shape(shape);
        let unfinished = journal_replay::replay(&engine, members, &journal)?;
        let journal = Arc::new(journal);
        engine.log = Some(journal.clone());
        journal_replay::finish(&engine, members, &journal, &unfinished)?;
        Ok(engine)
    }

    /// An engine that keeps a partial parity log, which it starts afresh.
    pub fn with_ppl(members: &Members, geometry: Geometry, component_size: u64) -> Result<Self> {
        let log = PartialParityLog::start(members)?;
        let shape = Shape::new(geometry, component_size, Side::Only, log.row_width());
        let mut engine = Self::with_shape(shape);
        // Linux takes any entry as proof that all other parity is right.
        if members.resync_offset().is_none() {
            engine.log = Some(Arc::new(log));
        }
        Ok(engine)
    }
}
