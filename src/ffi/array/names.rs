//! The engine's enums as C enums, whose numbers never change. Zero stands for "none".

// Spelled as in C, where cbindgen puts RAIDKIT_ in front.
#![allow(non_camel_case_types)]

use super::failure::Result;
use crate::array::{ArrayState, JournalMode, MemberState, Policy, RejectionKind, SyncAction};
use crate::ffi::status::Status;

/// Pairs the variants of two enums. With a name, the C one can also be read from a number.
macro_rules! correspond {
    ($rust:ident, $c:ident, { $($from:ident => $to:ident,)* }) => {
        impl From<$rust> for $c {
            fn from(value: $rust) -> Self {
                match value {
                    $($rust::$from => Self::$to,)*
                }
            }
        }
    };
    ($rust:ident, $c:ident, $name:literal, { $($from:ident => $to:ident,)* }) => {
        correspond!($rust, $c, { $($from => $to,)* });

        impl $c {
            pub(super) fn read(number: u32) -> Result<$rust> {
                match number {
                    $(_ if number == Self::$to as u32 => Ok($rust::$from),)*
                    _ => Err(Status::ERR_INVALID_ARGUMENT.because(format!("{number} is no {}", $name))),
                }
            }
        }
    };
}

/// md's `array_state`.
#[repr(C)]
pub enum CArrayState {
    /// Nothing is written.
    ARRAY_READ_ONLY = 1,
    /// Nothing is written, and no sync runs, until the first write.
    ARRAY_READ_AUTO = 2,
    /// Every write is on the members, and the superblocks say so.
    ARRAY_CLEAN = 3,
    /// Writes may be under way.
    ARRAY_ACTIVE = 4,
    /// Too many members have failed.
    ARRAY_BROKEN = 5,
}

correspond!(ArrayState, CArrayState, {
    ReadOnly => ARRAY_READ_ONLY,
    ReadAuto => ARRAY_READ_AUTO,
    Clean => ARRAY_CLEAN,
    Active => ARRAY_ACTIVE,
    Broken => ARRAY_BROKEN,
});

/// What a member does.
#[repr(C)]
pub enum CMemberState {
    /// It holds all of its slot's data.
    MEMBER_ACTIVE = 1,
    /// Its slot is being rebuilt onto it.
    MEMBER_REBUILDING = 2,
    /// It is being filled to take over from the active member of its slot.
    MEMBER_REPLACEMENT = 3,
    /// It waits to be needed.
    MEMBER_SPARE = 4,
    /// It is no longer used.
    MEMBER_FAULTY = 5,
    /// It is the array's journal.
    MEMBER_JOURNAL = 6,
}

correspond!(MemberState, CMemberState, {
    Active => MEMBER_ACTIVE,
    Rebuilding => MEMBER_REBUILDING,
    Replacement => MEMBER_REPLACEMENT,
    Spare => MEMBER_SPARE,
    Faulty => MEMBER_FAULTY,
    Journal => MEMBER_JOURNAL,
});

/// Work that runs beside I/O.
#[repr(C)]
pub enum CSyncAction {
    SYNC_NONE = 0,
    /// Makes parity and copies match the data.
    SYNC_RESYNC = 1,
    /// Rebuilds onto a spare, or copies to a replacement.
    SYNC_RECOVER = 2,
    /// Counts mismatches, and changes nothing but unreadable blocks.
    SYNC_CHECK = 3,
    /// Mends mismatches. A RAID6 rewrites the one member that explains each, or else nothing.
    SYNC_REPAIR = 4,
    /// Moves the data to a new geometry.
    SYNC_RESHAPE = 5,
}

correspond!(SyncAction, CSyncAction, "sync action", {
    Resync => SYNC_RESYNC,
    Recover => SYNC_RECOVER,
    Check => SYNC_CHECK,
    Repair => SYNC_REPAIR,
    Reshape => SYNC_RESHAPE,
});

/// How an array guards against a crash.
#[repr(C)]
pub enum CPolicy {
    /// The level has no redundancy to keep consistent.
    POLICY_NONE = 0,
    /// After a crash, all of the array is resynced.
    POLICY_RESYNC = 1,
    /// After a crash, only what the write-intent bitmap marks is resynced.
    POLICY_BITMAP = 2,
    /// Data and parity go to a journal device first.
    POLICY_JOURNAL = 3,
    /// RAID5 logs the parity of the data that a write leaves alone.
    POLICY_PPL = 4,
}

correspond!(Policy, CPolicy, "policy", {
    None => POLICY_NONE,
    Resync => POLICY_RESYNC,
    Bitmap => POLICY_BITMAP,
    Journal => POLICY_JOURNAL,
    Ppl => POLICY_PPL,
});

/// What a flush waits for in an array with a journal.
#[repr(C)]
pub enum CJournalMode {
    /// The array has no working journal.
    JOURNAL_NONE = 0,
    /// The members have the data. Losing the journal loses nothing.
    JOURNAL_WRITE_THROUGH = 1,
    /// The journal has the data. Losing the journal in a crash loses that data.
    JOURNAL_WRITE_BACK = 2,
}

correspond!(JournalMode, CJournalMode, "journal mode", {
    WriteThrough => JOURNAL_WRITE_THROUGH,
    WriteBack => JOURNAL_WRITE_BACK,
});

/// Why an assembly did not use a device.
#[repr(C)]
pub enum CRejectionKind {
    /// It has no superblock, a damaged one, or one that is not supported.
    REJECTED_UNUSABLE = 1,
    /// It belongs to another array.
    REJECTED_FOREIGN = 2,
    /// It has missed writes, or has failed.
    REJECTED_STALE = 3,
    /// It was given twice.
    REJECTED_DUPLICATE = 4,
    /// It is shorter than its superblock says.
    REJECTED_TRUNCATED = 5,
}

correspond!(RejectionKind, CRejectionKind, {
    Unusable => REJECTED_UNUSABLE,
    Foreign => REJECTED_FOREIGN,
    Stale => REJECTED_STALE,
    Duplicate => REJECTED_DUPLICATE,
    Truncated => REJECTED_TRUNCATED,
});
