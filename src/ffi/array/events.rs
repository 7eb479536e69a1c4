//! Watching an array.

use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::ptr;

use super::arena::Arena;
use super::arguments::{hand_over, required, timeout};
use super::failure::{free, reported};
use super::names::CSyncAction;
use super::range::CRange;
use super::{CArray, on};
use crate::array::{Event, Events};
use crate::ffi::status::Status;

/// What happened, and which fields of `raidkit_event` tell more. Later versions may add kinds.
#[repr(C)]
#[allow(non_camel_case_types)]
pub enum CEventKind {
    /// `member` joined the array.
    EVENT_MEMBER_ADDED = 1,
    /// `member` left it.
    EVENT_MEMBER_REMOVED = 2,
    /// `member` failed, for `reason`. `value` is 1 if it was a spare or still being rebuilt.
    EVENT_MEMBER_FAILED = 3,
    /// `member` has been rebuilt.
    EVENT_SPARE_ACTIVE = 4,
    /// Too many members have failed, and the array takes no more writes.
    EVENT_ARRAY_FAILED = 5,
    /// `action` began.
    EVENT_SYNC_STARTED = 6,
    /// `action` is `value` percent done: 20, 40, 60 or 80.
    EVENT_SYNC_PROGRESS = 7,
    /// `action` ended. If it stopped short, `reason` says why.
    EVENT_SYNC_FINISHED = 8,
    /// A read error in `range` of the device `member` was mended.
    EVENT_READ_CORRECTED = 9,
    /// `range` of the device `member` was entered in its bad-block log.
    EVENT_BAD_BLOCKS = 10,
    /// Members disagree in `range`: of each data area with parity, of the array with mirrors.
    /// `member` is the wrong one, where that is known. `value` is 1 if they agree again.
    EVENT_MISMATCH = 11,
    /// No member can supply `range`, which is counted as for a mismatch.
    EVENT_UNREADABLE = 12,
    /// The reader fell behind, and `value` events were dropped.
    EVENT_MISSED = 13,
}

/// Something that happened to an array. Fields that its kind does not use are zero or NULL.
#[repr(C)]
pub struct CEvent {
    /// How much of this struct the running library knows.
    pub size: usize,
    pub kind: CEventKind,
    pub action: CSyncAction,
    /// The whole event in words.
    pub text: *const c_char,
    pub member: *const c_char,
    pub reason: *const c_char,
    pub range: CRange,
    pub value: u64,
}

/// A reader of an array's events, for one thread at a time. It may outlive the array.
pub struct CEvents {
    events: Events,
    latest: Arena,
}

/// Makes a reader, which starts at the oldest of the 1024 events that the array keeps.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_events(
    array: Option<&CArray>,
    events: Option<&mut MaybeUninit<*mut CEvents>>,
) -> Status {
    on(array, |array| {
        hand_over(events, "events", || {
            Ok(CEvents {
                events: array.events(),
                latest: Arena::default(),
            })
        })
    })
}

/// Waits for the next event, which is valid until the reader gives another or is freed. Returns
/// `RAIDKIT_TIMEOUT` if the time passes first; a negative time has no end. After the last event of
/// a stopped array, it returns `RAIDKIT_ERR_STOPPED`.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_events_next(
    events: Option<&mut CEvents>,
    milliseconds: i64,
    event: Option<&mut MaybeUninit<*const CEvent>>,
) -> Status {
    reported(|| {
        let (CEvents { events, latest }, event) =
            (required(events, "events")?, required(event, "event")?);
        let next = match events.wait(timeout(milliseconds)) {
            Some(next) => next,
            None if events.is_closed() => {
                return Err(Status::ERR_STOPPED.because("the array has been stopped"));
            }
            None => return Err(Status::TIMEOUT.because("")),
        };
        *latest = Arena::default();
        let next = describe(latest, &next);
        event.write(latest.list([next]));
        Ok(())
    })
}

/// Frees the reader. NULL is allowed.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_events_free(events: Option<Box<CEvents>>) {
    free(events);
}

fn describe(arena: &mut Arena, event: &Event) -> CEvent {
    use CEventKind::*;
    let (kind, member, value) = match event {
        Event::MemberAdded { member } => (EVENT_MEMBER_ADDED, Some(member), 0),
        Event::MemberRemoved { member } => (EVENT_MEMBER_REMOVED, Some(member), 0),
        Event::MemberFailed { member, spare, .. } => {
            (EVENT_MEMBER_FAILED, Some(member), u64::from(*spare))
        }
        Event::SpareActive { member } => (EVENT_SPARE_ACTIVE, Some(member), 0),
        Event::ArrayFailed => (EVENT_ARRAY_FAILED, None, 0),
        Event::SyncStarted { .. } => (EVENT_SYNC_STARTED, None, 0),
        Event::SyncProgress { percent, .. } => (EVENT_SYNC_PROGRESS, None, u64::from(*percent)),
        Event::SyncFinished { .. } => (EVENT_SYNC_FINISHED, None, 0),
        Event::ReadCorrected { member, .. } => (EVENT_READ_CORRECTED, Some(member), 0),
        Event::BadBlocks { member, .. } => (EVENT_BAD_BLOCKS, Some(member), 0),
        Event::Mismatch {
            member, repaired, ..
        } => (EVENT_MISMATCH, member.as_ref(), u64::from(*repaired)),
        Event::Unreadable { .. } => (EVENT_UNREADABLE, None, 0),
        Event::Missed { count } => (EVENT_MISSED, None, *count),
    };
    CEvent {
        size: size_of::<CEvent>(),
        kind,
        action: match event {
            Event::SyncStarted { action }
            | Event::SyncProgress { action, .. }
            | Event::SyncFinished { action, .. } => (*action).into(),
            _ => CSyncAction::SYNC_NONE,
        },
        text: arena.text(event),
        member: arena.optional_text(member),
        reason: match event {
            Event::MemberFailed { reason, .. } => arena.text(reason),
            Event::SyncFinished { stopped_by, .. } => arena.optional_text(stopped_by.as_ref()),
            _ => ptr::null(),
        },
        range: match event {
            Event::ReadCorrected { range, .. }
            | Event::BadBlocks { range, .. }
            | Event::Mismatch { range, .. }
            | Event::Unreadable { range } => range.into(),
            _ => CRange { start: 0, end: 0 },
        },
        value,
    }
}
