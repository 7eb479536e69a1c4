//! What a RAID level has to provide.

use std::fmt;
use std::ops::Range;
use std::sync::LazyLock;

use super::{Bitmap, Member, Members, Result};
use crate::device::AlignedBuf;
use crate::layout::Layout;

/// Work that walks the whole array beside user I/O.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SyncAction {
    /// Makes parity and copies match the data, after creation or a crash.
    Resync,
    /// Rebuilds onto a spare, or copies to a replacement.
    Recover,
    /// Counts mismatches, and changes nothing but unreadable blocks.
    Check,
    /// Counts mismatches and mends them.
    Repair,
    /// Moves the data to a new geometry.
    Reshape,
}

/// md's name for the action.
impl fmt::Display for SyncAction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Resync => "resync",
            Self::Recover => "recover",
            Self::Check => "check",
            Self::Repair => "repair",
            Self::Reshape => "reshape",
        })
    }
}

/// Whether a write may wait for its neighbours.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// [`Engine::flush_urgent`] follows.
    Now,
    /// It may wait if neighbours look likely.
    Normal,
    /// Neighbours are known to follow.
    Gather,
}

/// A level's data path. Requests are in range and not empty, and before a write the array has
/// been marked dirty.
pub(crate) trait Engine: Send + Sync {
    fn size(&self) -> u64;

    fn read(&self, members: &Members, into: &mut [u8], offset: u64) -> Result<()>;

    fn write(&self, members: &Members, bytes: &[u8], offset: u64, urgency: Urgency) -> Result<()>;

    fn write_zeroes(&self, members: &Members, range: Range<u64>, deallocate: bool) -> Result<()>;

    /// Frees what can be freed cheaply. Members stay consistent with each other.
    fn discard(&self, members: &Members, range: Range<u64>) -> Result<()>;

    /// The member and device offset from which one read gives all of `range`, if there is one.
    fn source<'a>(&self, _members: &'a Members, _range: Range<u64>) -> Option<(&'a Member, u64)> {
        None
    }

    /// Sends every write that is held back on to the members.
    fn drain(&self, _members: &Members) -> Result<()> {
        Ok(())
    }

    /// Completes the writes that have reached some members and are held back from others.
    fn finish_begun_writes(&self, _members: &Members) -> Result<()> {
        Ok(())
    }

    fn flush(&self, members: &Members) -> Result<()> {
        self.drain(members).and(members.flush())
    }

    /// Makes the [`Urgency::Now`] writes durable.
    fn flush_urgent(&self, members: &Members) -> Result<()> {
        members.flush()
    }

    /// Leaves nothing for a log to replay. No write may be under way.
    fn quiesce(&self, members: &Members) -> Result<()> {
        self.drain(members).and(members.flush())
    }

    /// Does what is due with the writes that are held back; `true` if some remain.
    fn tick(&self, _members: &Members) -> bool {
        false
    }

    /// The stripe cache's limit and use, in pages for each member.
    fn cache_pages(&self, _members: &Members) -> Option<(u64, u64)> {
        None
    }

    /// The end of the address space that `action` walks.
    fn sync_extent(&self, _action: SyncAction) -> u64 {
        0
    }

    /// How much of each member a reshape has moved, if one is under way.
    fn reshape_progress(&self) -> Option<u64> {
        None
    }

    /// Applies a mode of the faulty level.
    fn inject(&self, _layout: Layout) -> Result<()> {
        Ok(())
    }

    /// Takes `action` one small step into `rest`, and returns the position reached.
    fn sync_step(&self, _members: &Members, _action: SyncAction, rest: Range<u64>) -> Result<u64> {
        Ok(rest.end)
    }

    /// Writes `range` of `member`'s data area anew from the other members, where they know it.
    fn restore(&self, _members: &Members, _member: &Member, _range: Range<u64>) -> Result<()> {
        Ok(())
    }

    /// The last thing before the array stops: nothing is written after it.
    fn park(&self, _members: &Members) -> Result<()> {
        Ok(())
    }

    /// The first offset of `slot`'s data area, from `offset` on, that `bitmap` shows changed.
    fn next_changed(&self, bitmap: &Bitmap, _slot: usize, offset: u64) -> Option<u64> {
        bitmap.next_changed(offset)
    }

    /// The array's bytes that a range of the resync address space covers.
    fn array_range(&self, range: Range<u64>) -> Range<u64> {
        range
    }
}

/// Writes zeros over `range` the ordinary way.
pub(crate) fn write_zero_bytes(
    engine: &dyn Engine,
    members: &Members,
    range: Range<u64>,
) -> Result<()> {
    // Never written, so it takes no memory.
    static ZEROS: LazyLock<AlignedBuf> = LazyLock::new(|| AlignedBuf::new(4 << 20));
    for offset in range.clone().step_by(ZEROS.len()) {
        let len = (range.end - offset).min(ZEROS.len() as u64);
        engine.write(members, &ZEROS[..len as usize], offset, Urgency::Normal)?;
    }
    Ok(())
}
