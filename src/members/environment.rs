//! What an array keeps for its whole life, whatever happens to its members and shape.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::{Clock, Counters, EventLog};
use crate::device::Dispatcher;

pub(crate) struct Environment {
    pub clock: Arc<dyn Clock>,
    pub dispatcher: Dispatcher,
    pub counters: Counters,
    pub events: Arc<EventLog>,
    pub settings: Settings,
    /// Sectors that the latest resync, check or repair found to disagree.
    pub mismatches: AtomicU64,
    /// Those of them that were left as they are.
    pub unrepaired: AtomicU64,
    pub alarm: Alarm,
}

impl Environment {
    pub fn new(clock: Arc<dyn Clock>, dispatcher: Dispatcher) -> Self {
        Self {
            clock,
            dispatcher,
            counters: Counters::default(),
            events: Arc::default(),
            settings: Settings::default(),
            mismatches: AtomicU64::new(0),
            unrepaired: AtomicU64::new(0),
            alarm: Alarm::default(),
        }
    }
}

/// One number that can be changed while I/O reads it.
pub(crate) struct Setting(AtomicU64);

impl Setting {
    fn new(value: u64) -> Self {
        Self(AtomicU64::new(value))
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    pub fn millis(&self) -> Duration {
        Duration::from_millis(self.get())
    }
}

/// The tunables, under md's names.
pub(crate) struct Settings {
    pub rmw_level: Setting,
    /// Pages for each member; 0 until the user chooses.
    pub stripe_cache_size: Setting,
    pub preread_bypass_threshold: Setting,
    pub skip_copy: Setting,
    pub plug_delay: Setting,
    pub safe_mode_delay: Setting,
    /// KiB/s; 0 stands for the system's default.
    pub sync_speed_min: Setting,
    pub sync_speed_max: Setting,
    /// Bytes.
    pub sync_min: Setting,
    pub sync_max: Setting,
    pub suspend_lo: Setting,
    pub suspend_hi: Setting,
    pub write_back: AtomicBool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            rmw_level: Setting::new(1),
            stripe_cache_size: Setting::new(0),
            preread_bypass_threshold: Setting::new(1),
            skip_copy: Setting::new(1),
            plug_delay: Setting::new(50),
            safe_mode_delay: Setting::new(200),
            sync_speed_min: Setting::new(0),
            sync_speed_max: Setting::new(0),
            sync_min: Setting::new(0),
            sync_max: Setting::new(u64::MAX),
            suspend_lo: Setting::new(0),
            suspend_hi: Setting::new(0),
            write_back: AtomicBool::new(false),
        }
    }
}

/// Wakes the background thread before its time.
#[derive(Default)]
pub(crate) struct Alarm {
    rung: Mutex<bool>,
    bell: Condvar,
}

impl Alarm {
    pub fn ring(&self) {
        *self.rung.lock() = true;
        self.bell.notify_one();
    }

    pub fn sleep(&self, at_most: Duration) {
        let mut rung = self.rung.lock();
        if !*rung && !at_most.is_zero() {
            self.bell.wait_for(&mut rung, at_most);
        }
        *rung = false;
    }
}
