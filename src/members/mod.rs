//! An array's members, and everything that is the same at every level: their health, their
//! superblocks, the write-intent bitmap, and what to do when an I/O fails.
//!
//! Locks are taken in this order: the array's gate, a range lock, a log's state, the
//! backlog, the [`Record`], the bitmap, the flush turn.

mod backlog;
mod backup_headers;
mod batch;
mod bitmap;
mod clock;
mod counters;
mod device_lock;
mod engine;
mod environment;
mod error;
mod events;
mod health;
mod io;
mod locks;
mod member;
mod record;
mod redundancy;
mod save;
mod write;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

use backlog::Backlog;
pub(crate) use backup_headers::BackupHeader;
pub(crate) use batch::Batch;
pub(crate) use bitmap::{Bitmap, BitmapHome};
pub(crate) use clock::SystemClock;
pub use clock::{Clock, ManualClock};
pub use counters::Counter;
pub(crate) use counters::{Counters, THREAD_SHARDS, thread_shard};
pub(crate) use device_lock::DeviceLock;
pub use engine::SyncAction;
pub(crate) use engine::{Engine, Urgency, write_zero_bytes};
pub(crate) use environment::{Environment, Setting};
pub(crate) use error::Result;
#[cfg(feature = "capi")]
pub(crate) use error::is_lack_of_space;
pub use error::{Error, ErrorKind, Remedy};
pub(crate) use events::EventLog;
pub use events::{Event, Events};
pub(crate) use locks::RangeLocks;
pub use member::MemberId;
pub(crate) use member::{Member, Side, Slot};
pub(crate) use record::Record;
pub(crate) use redundancy::Redundancy;
pub(crate) use write::Written;

/// The unit of parity updates, error handling and mismatch counts, as in Linux.
pub(crate) const PAGE: usize = 4096;

/// Stands for "all the way" in an offset that marks progress.
const COMPLETE: u64 = u64::MAX;

/// How far the redundancy of a range can be relied on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trust {
    /// Parity and copies match the data.
    Synced,
    /// They match wherever data has been written; elsewhere there is nothing to lose.
    Unsynced,
    /// A crash may have separated them from the data.
    Suspect,
}

/// The members of one array. Fields that are not atomic or locked change only while the
/// array's gate keeps all I/O out.
pub(crate) struct Members {
    pub env: Arc<Environment>,
    /// Every attached member: active, spare, faulty and the journal.
    pub attached: Vec<Arc<Member>>,
    pub slots: Vec<Slot>,
    pub journal: Option<Arc<Member>>,
    /// The record's `has_journal`, where the data path can see it without a lock.
    expects_journal: bool,
    pub bitmap: Option<Bitmap>,
    pub redundancy: Redundancy,
    pub record: Mutex<Record>,
    pub read_only: bool,
    /// The pending resync follows a crash, and nobody has accepted the risk.
    pub crashed: bool,
    resync_offset: AtomicU64,
    /// The superblocks say that writes may be under way.
    dirty: AtomicBool,
    /// More members are lost than the array can bear. Nothing is written from then on, so
    /// the superblocks keep the last state that can be assembled.
    broken: AtomicBool,
    /// Counts changes that the superblocks must record before a write or flush returns.
    changes: AtomicU64,
    saved_changes: AtomicU64,
    /// Makes a failure, the judgement that allows it and its entry in `changes` one step.
    failing: Mutex<()>,
    backlog: Backlog,
    backup_headers: Mutex<Vec<BackupHeader>>,
    flush_turn: Mutex<()>,
    flushes_begun: AtomicU64,
    flushes_done: AtomicU64,
}

impl Members {
    pub fn new(env: Arc<Environment>, record: Record, redundancy: Redundancy) -> Self {
        Self {
            env,
            attached: Vec::new(),
            slots: vec![Slot::default(); record.slot_count()],
            journal: None,
            expects_journal: record.has_journal,
            bitmap: None,
            redundancy,
            record: Mutex::new(record),
            read_only: false,
            crashed: false,
            resync_offset: AtomicU64::new(COMPLETE),
            dirty: AtomicBool::new(false),
            broken: AtomicBool::new(false),
            changes: AtomicU64::new(0),
            saved_changes: AtomicU64::new(0),
            failing: Mutex::new(()),
            backlog: Backlog::default(),
            backup_headers: Mutex::default(),
            flush_turn: Mutex::new(()),
            flushes_begun: AtomicU64::new(0),
            flushes_done: AtomicU64::new(0),
        }
    }

    pub fn member(&self, id: MemberId) -> Result<&Arc<Member>> {
        let found = self.attached.iter().find(|member| member.id == id);
        found.ok_or_else(|| ErrorKind::NoSuchMember.because(format!("there is no member {id}")))
    }

    /// The slot that `member` fills or is replacing.
    pub fn slot_of(&self, member: &Member) -> Option<usize> {
        self.slots
            .iter()
            .position(|slot| slot.occupants().any(|m| m.id == member.id))
    }

    pub fn is_journal(&self, member: &Member) -> bool {
        self.journal
            .as_ref()
            .is_some_and(|journal| journal.id == member.id)
    }

    pub fn has_working_journal(&self) -> bool {
        self.journal
            .as_ref()
            .is_some_and(|journal| !journal.is_faulty())
    }

    /// The array has a journal by its superblocks, and none to use.
    pub fn lacks_journal(&self) -> bool {
        self.expects_journal && !self.has_working_journal()
    }

    pub fn expect_journal(&mut self, expected: bool) {
        self.expects_journal = expected;
        self.record.get_mut().has_journal = expected;
    }

    /// The working members that hold array data, complete or not.
    pub fn active(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.slots
            .iter()
            .flat_map(Slot::occupants)
            .filter(|member| !member.is_faulty())
    }

    pub fn spares(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.attached.iter().filter(|member| {
            !member.is_faulty() && self.slot_of(member).is_none() && !self.is_journal(member)
        })
    }

    /// The bitmap, if it is kept on the members.
    pub fn internal_bitmap(&self) -> Option<&Bitmap> {
        self.bitmap
            .as_ref()
            .filter(|bitmap| matches!(bitmap.home, BitmapHome::Members))
    }

    /// Writes all of the bitmap, if there is one.
    pub fn store_bitmap(&self) -> Result<()> {
        self.bitmap
            .iter()
            .try_for_each(|bitmap| bitmap.store_all(self))
    }

    /// The number of slots that lack a complete, working member.
    pub fn degraded(&self) -> usize {
        self.slots.iter().filter(|slot| !slot.is_complete()).count()
    }

    /// Where the pending resync starts, if there is one.
    pub fn resync_offset(&self) -> Option<u64> {
        Some(self.resync_offset.load(Acquire)).filter(|&offset| offset != COMPLETE)
    }

    pub fn set_resync_offset(&self, offset: Option<u64>) {
        self.resync_offset
            .store(offset.unwrap_or(COMPLETE), Release);
    }

    /// Takes `member` out of its slot. Its replacement, if it has one, moves up.
    pub fn vacate(&mut self, member: &Member) {
        for slot in &mut self.slots {
            slot.replacement
                .take_if(|occupant| occupant.id == member.id);
            if slot
                .member
                .take_if(|occupant| occupant.id == member.id)
                .is_some()
            {
                slot.member = slot.replacement.take();
            }
        }
    }

    /// Asks for a resync of `range`, on top of any that is pending.
    pub fn require_resync(&self, range: Range<u64>) {
        self.resync_offset.fetch_min(range.start, Release);
        if let Some(bitmap) = &self.bitmap {
            bitmap.require_resync(range);
        }
    }

    /// What the pending resync has still to visit. The last range may reach past the end.
    pub fn unsynced(&self) -> Vec<Range<u64>> {
        match (self.resync_offset(), &self.bitmap) {
            (None, _) => Vec::new(),
            (Some(offset), Some(bitmap)) => bitmap.needing_resync(offset),
            (Some(offset), None) => std::iter::once(offset..i64::MAX as u64).collect(),
        }
    }

    pub fn has_unsynced(&self) -> bool {
        let is_needed = |offset| {
            self.bitmap
                .as_ref()
                .is_none_or(|b| b.next_needing_resync(offset).is_some())
        };
        self.resync_offset().is_some_and(is_needed)
    }

    /// `range` is in the address space that resync walks.
    #[inline]
    pub fn trust(&self, range: Range<u64>) -> Trust {
        if range.end <= self.resync_offset.load(Acquire)
            || self
                .bitmap
                .as_ref()
                .is_some_and(|bitmap| !bitmap.needs_resync(range))
        {
            Trust::Synced
        } else if self.crashed {
            Trust::Suspect
        } else {
            Trust::Unsynced
        }
    }

    /// Makes it durable that `range`, in the address space of resync, is about to change.
    #[inline]
    pub fn intend_write(&self, range: Range<u64>) -> Result<()> {
        if let Some(bitmap) = &self.bitmap {
            bitmap.mark(self, range)?;
        }
        self.settle()
    }

    #[inline]
    pub fn count(&self, counter: Counter, amount: u64) {
        self.env.counters.add(counter, amount);
    }

    pub fn emit(&self, event: Event) {
        self.env.events.push(event);
    }

    #[inline]
    pub fn is_broken(&self) -> bool {
        self.broken.load(Relaxed)
    }
}
