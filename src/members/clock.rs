//! Time, injected so that a simulation can replay.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

/// The source of an array's timers and time stamps.
pub trait Clock: Send + Sync {
    /// The time since the Unix epoch. It must never go backwards.
    fn now(&self) -> Duration;
}

/// The wall clock at start, carried on by the monotonic one.
pub(crate) struct SystemClock {
    wall: Duration,
    start: Instant,
}

impl SystemClock {
    pub fn new() -> Self {
        Self {
            wall: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            start: Instant::now(),
        }
    }
}

impl Clock for SystemClock {
    fn now(&self) -> Duration {
        self.wall + self.start.elapsed()
    }
}

/// A clock that starts at zero and moves only when told to. Clones share one time.
#[derive(Clone, Debug, Default)]
pub struct ManualClock(Arc<Mutex<Duration>>);

impl ManualClock {
    /// Moves the time on.
    pub fn advance(&self, by: Duration) {
        let mut now = self.0.lock();
        *now = now.saturating_add(by);
    }
}

impl Clock for ManualClock {
    fn now(&self) -> Duration {
        *self.0.lock()
    }
}
