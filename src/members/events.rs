//! What happened to an array, for whoever watches it.

use std::collections::VecDeque;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::SyncAction;

/// How many events an array remembers.
const KEPT: usize = 1024;

/// Something that happened to an array. Members are given by name.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A device joined the array.
    #[non_exhaustive]
    MemberAdded {
        /// The device.
        member: String,
    },
    /// A device left the array.
    #[non_exhaustive]
    MemberRemoved {
        /// The device.
        member: String,
    },
    /// A member is no longer used.
    #[non_exhaustive]
    MemberFailed {
        /// The member.
        member: String,
        /// Whether it was a spare, or still being rebuilt.
        spare: bool,
        /// Why it failed.
        reason: String,
    },
    /// A rebuilt spare has become a full member.
    #[non_exhaustive]
    SpareActive {
        /// The former spare.
        member: String,
    },
    /// Too many members have failed, and the array takes no more writes.
    ArrayFailed,
    /// A resync, rebuild, scrub or reshape began.
    #[non_exhaustive]
    SyncStarted {
        /// Which of them.
        action: SyncAction,
    },
    /// It passed a multiple of 20%.
    #[non_exhaustive]
    SyncProgress {
        /// What is running.
        action: SyncAction,
        /// 20, 40, 60 or 80.
        percent: u8,
    },
    /// It ended.
    #[non_exhaustive]
    SyncFinished {
        /// What was running.
        action: SyncAction,
        /// Why it stopped short; `None` if it reached the end.
        stopped_by: Option<String>,
    },
    /// A read error was mended by rewriting the block.
    #[non_exhaustive]
    ReadCorrected {
        /// The member that failed the read.
        member: String,
        /// The bytes, counted from the start of that device.
        range: Range<u64>,
    },
    /// Blocks were entered in a member's bad-block log.
    #[non_exhaustive]
    BadBlocks {
        /// The member.
        member: String,
        /// The bytes, counted from the start of that device.
        range: Range<u64>,
    },
    /// A check or a repair found members that disagree.
    #[non_exhaustive]
    Mismatch {
        /// The bytes: of each member's data area with parity, of the array with mirrors.
        range: Range<u64>,
        /// The member that is wrong, where a single one explains it.
        member: Option<String>,
        /// Whether the members agree again.
        repaired: bool,
    },
    /// A sync came to data that no member can supply.
    #[non_exhaustive]
    Unreadable {
        /// The bytes, counted as for a mismatch.
        range: Range<u64>,
    },
    /// The reader fell behind, and events were dropped.
    #[non_exhaustive]
    Missed {
        /// How many.
        count: u64,
    },
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::MemberAdded { member } => write!(f, "{member}: added"),
            Self::MemberRemoved { member } => write!(f, "{member}: removed"),
            Self::MemberFailed { member, reason, .. } => write!(f, "{member}: failed: {reason}"),
            Self::SpareActive { member } => write!(f, "{member}: rebuilt and active"),
            Self::ArrayFailed => write!(f, "too many members have failed"),
            Self::SyncStarted { action } => write!(f, "{action} started"),
            Self::SyncProgress { action, percent } => write!(f, "{action} is {percent}% done"),
            Self::SyncFinished {
                action,
                stopped_by: None,
            } => write!(f, "{action} finished"),
            Self::SyncFinished {
                action,
                stopped_by: Some(reason),
            } => {
                write!(f, "{action} stopped: {reason}")
            }
            Self::ReadCorrected { member, range } => {
                write!(f, "{member}: read error in bytes {range:?} corrected")
            }
            Self::BadBlocks { member, range } => write!(f, "{member}: bytes {range:?} are bad"),
            Self::Mismatch {
                range,
                member,
                repaired,
            } => {
                write!(f, "mismatch in bytes {range:?}")?;
                if let Some(member) = member {
                    write!(f, ": {member} is wrong")?;
                }
                f.write_str(if *repaired { " (repaired)" } else { "" })
            }
            Self::Unreadable { range } => write!(f, "bytes {range:?} cannot be recovered"),
            Self::Missed { count } => write!(f, "{count} events were missed"),
        }
    }
}

#[derive(Default)]
pub(crate) struct EventLog {
    recent: Mutex<Recent>,
    arrived: Condvar,
}

#[derive(Default)]
struct Recent {
    events: VecDeque<Event>,
    dropped: u64,
    closed: bool,
}

impl EventLog {
    pub fn push(&self, event: Event) {
        let level = match event {
            Event::MemberFailed { .. } | Event::ArrayFailed => log::Level::Error,
            Event::BadBlocks { .. } | Event::ReadCorrected { .. } => log::Level::Warn,
            _ => log::Level::Info,
        };
        log::log!(level, "{event}");
        let mut recent = self.recent.lock();
        if recent.events.len() == KEPT {
            recent.events.pop_front();
            recent.dropped += 1;
        }
        recent.events.push_back(event);
        self.arrived.notify_all();
    }

    pub fn close(&self) {
        self.recent.lock().closed = true;
        self.arrived.notify_all();
    }

    pub fn reader(self: &Arc<Self>) -> Events {
        Events {
            log: Arc::clone(self),
            next: self.recent.lock().dropped,
        }
    }
}

/// A reader of an array's events, starting at the oldest of the 1024 that the array keeps.
///
/// As an iterator it yields the events that are there now, and never waits.
pub struct Events {
    log: Arc<EventLog>,
    next: u64,
}

impl Events {
    /// Whether the array has stopped, and every event has been read.
    pub fn is_closed(&self) -> bool {
        let recent = self.log.recent.lock();
        recent.closed && self.next >= recent.dropped + recent.events.len() as u64
    }

    /// The next event, or `None` if the time passes or the array stops first.
    pub fn wait(&mut self, timeout: Duration) -> Option<Event> {
        let deadline = Instant::now().checked_add(timeout);
        let mut recent = self.log.recent.lock();
        loop {
            let Some(index) = self.next.checked_sub(recent.dropped) else {
                let count = recent.dropped - self.next;
                self.next = recent.dropped;
                return Some(Event::Missed { count });
            };
            if let Some(event) = recent.events.get(index as usize) {
                self.next += 1;
                return Some(event.clone());
            }
            match deadline {
                _ if recent.closed || timeout.is_zero() => return None,
                Some(at) if self.log.arrived.wait_until(&mut recent, at).timed_out() => {
                    return None;
                }
                Some(_) => {}
                None => self.log.arrived.wait(&mut recent),
            }
        }
    }
}

impl Iterator for Events {
    type Item = Event;

    fn next(&mut self) -> Option<Event> {
        self.wait(Duration::ZERO)
    }
}

impl fmt::Debug for Events {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Events")
            .field("next", &self.next)
            .finish_non_exhaustive()
    }
}
