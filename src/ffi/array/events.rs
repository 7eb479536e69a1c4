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
    let text = arena.text(event);
    let of = |kind| CEvent {
        size: size_of::<CEvent>(),
        kind,
        action: CSyncAction::SYNC_NONE,
        text,
        member: ptr::null(),
        reason: ptr::null(),
        range: CRange { start: 0, end: 0 },
        value: 0,
    };
    match event {
        Event::MemberAdded { member } => CEvent {
            member: arena.text(member),
            ..of(EVENT_MEMBER_ADDED)
        },
        Event::MemberRemoved { member } => CEvent {
            member: arena.text(member),
            ..of(EVENT_MEMBER_REMOVED)
        },
        Event::MemberFailed {
            member,
            spare,
            reason,
        } => CEvent {
            member: arena.text(member),
            reason: arena.text(reason),
            value: (*spare).into(),
            ..of(EVENT_MEMBER_FAILED)
        },
        Event::SpareActive { member } => CEvent {
            member: arena.text(member),
            ..of(EVENT_SPARE_ACTIVE)
        },
        Event::ArrayFailed => of(EVENT_ARRAY_FAILED),
        &Event::SyncStarted { action } => CEvent {
            action: action.into(),
            ..of(EVENT_SYNC_STARTED)
        },
        &Event::SyncProgress { action, percent } => CEvent {
            action: action.into(),
            value: percent.into(),
            ..of(EVENT_SYNC_PROGRESS)
        },
        Event::SyncFinished { action, stopped_by } => CEvent {
            action: (*action).into(),
            reason: arena.optional_text(stopped_by.as_ref()),
            ..of(EVENT_SYNC_FINISHED)
        },
        Event::ReadCorrected { member, range } => CEvent {
            member: arena.text(member),
            range: range.into(),
            ..of(EVENT_READ_CORRECTED)
        },
        Event::BadBlocks { member, range } => CEvent {
            member: arena.text(member),
            range: range.into(),
            ..of(EVENT_BAD_BLOCKS)
        },
        Event::Mismatch {
            range,
            member,
            repaired,
        } => CEvent {
            member: arena.optional_text(member.as_ref()),
            range: range.into(),
            value: (*repaired).into(),
            ..of(EVENT_MISMATCH)
        },
        Event::Unreadable { range } => CEvent {
            range: range.into(),
            ..of(EVENT_UNREADABLE)
        },
        &Event::Missed { count } => CEvent {
            value: count,
            ..of(EVENT_MISSED)
        },
    }
}
