//! The RAID4/5/6 engine.
//!
//! A request is split into [rows](shape::Row). For each, the caller's thread locks the columns
//! that it touches, asks [`plan`] what to read and compute, and runs that plan to the end. A read
//! error changes what is readable, and the plan is made again, now page by page.
//!
//! Between requests a page is either on the members, with its parity, or dirty in the
//! [`cache`]. While a plan runs, each block is in one [state](plan::State) that the plan fixes.

mod blocks;
mod bulk;
mod cache;
mod changes;
mod compute;
mod entry;
mod fetch;
mod log;
mod modify;
mod plan;
mod plug;
mod read;
mod scratch;
mod shape;
mod streams;
mod sync;
mod undo;
mod update;
mod write;

use std::ops::Range;
use std::sync::Arc;

use self::log::Log;
pub(crate) use self::log::{check_journal, format_journal};
use crate::layout::Geometry;
use crate::members::{
    Engine, Member, Members, PAGE, RangeLocks, Result, Side, SyncAction, Urgency,
};
use cache::Cache;
use scratch::ScratchPool;
use shape::Shape;
use streams::Streams;

pub(crate) struct StripeEngine {
    shape: Shape,
    /// Over offsets of the members' data areas.
    locks: RangeLocks,
    cache: Cache,
    streams: Streams,
    scratch: ScratchPool,
    log: Option<Arc<dyn Log>>,
}

impl StripeEngine {
    /// An engine with no log. One that serves a side of a reshape holds no writes back.
    pub fn new(geometry: Geometry, component_size: u64, side: Side) -> Self {
        Self::with_shape(Shape::new(geometry, component_size, side, usize::MAX))
    }

    fn with_shape(shape: Shape) -> Self {
        Self {
            locks: RangeLocks::new(shape.width as u64),
            cache: Cache::new(&shape),
            scratch: ScratchPool::new(&shape),
            streams: Streams::new(),
            log: None,
            shape,
        }
    }
}

impl Engine for StripeEngine {
    fn size(&self) -> u64 {
        self.shape.component_size * self.shape.data as u64
    }

    fn read(&self, members: &Members, into: &mut [u8], offset: u64) -> Result<()> {
        self.read_range(members, into, offset)
    }

    fn write(&self, members: &Members, bytes: &[u8], offset: u64, urgency: Urgency) -> Result<()> {
        self.write_range(members, bytes, offset, urgency)
    }

    fn write_zeroes(&self, members: &Members, range: Range<u64>, deallocate: bool) -> Result<()> {
        self.zero_range(members, range, deallocate)
    }

    fn discard(&self, members: &Members, range: Range<u64>) -> Result<()> {
        self.discard_range(members, range)
    }

    fn source<'a>(&self, members: &'a Members, range: Range<u64>) -> Option<(&'a Member, u64)> {
        let fits = range.end - range.start <= self.shape.left_in_chunk(range.start);
        fits.then(|| self.chunk_source(members, range)).flatten()
    }

    fn drain(&self, members: &Members) -> Result<()> {
        let rows = self.cache.rows(|_| true).into_iter();
        rows.map(|row| self.write_out_row(members, row))
            .fold(Ok(()), Result::and)
    }

    fn flush(&self, members: &Members) -> Result<()> {
        if self.commit_held(members)? {
            Ok(())
        } else {
            self.drain(members).and(members.flush())
        }
    }

    fn flush_urgent(&self, members: &Members) -> Result<()> {
        if self.writes_back(members) {
            self.flush(members)
        } else {
            members.flush()
        }
    }

    fn quiesce(&self, members: &Members) -> Result<()> {
        self.drain(members).and(members.flush())?;
        self.log.as_ref().map_or(Ok(()), |log| log.reclaim(members))
    }

    fn tick(&self, members: &Members) -> bool {
        self.write_out_due(members);
        self.cache.held() > 0
    }

    fn cache_pages(&self, members: &Members) -> Option<(u64, u64)> {
        let active = self.cache.held() * self.shape.width / PAGE;
        Some((self.cache_limit(members), active as u64))
    }

    fn sync_extent(&self, _action: SyncAction) -> u64 {
        self.shape.component_size
    }

    fn sync_step(&self, members: &Members, action: SyncAction, rest: Range<u64>) -> Result<u64> {
        self.sync_rows(members, action, rest)
    }

    fn restore(&self, members: &Members, member: &Member, range: Range<u64>) -> Result<()> {
        self.restore_range(members, member, range)
    }

    fn array_range(&self, range: Range<u64>) -> Range<u64> {
        let (chunk, stripe) = (self.shape.chunk, self.shape.geometry.stripe_data_len());
        let end = range.end.min(self.shape.component_size);
        range.start.min(end) / chunk * stripe..end.div_ceil(chunk) * stripe
    }
}
