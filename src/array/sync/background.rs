//! What an array does when nobody asks: write out the cache, mark itself clean, clear bits.

use std::time::Duration;

use crate::array::{Array, Running, Shared};
use crate::members::{Counter, ErrorKind, Result};

/// How often to look for work while writes are coming in, and while they are not.
const BUSY_INTERVAL: Duration = Duration::from_millis(25);
const IDLE_INTERVAL: Duration = Duration::from_secs(1);

pub(in crate::array) struct Timers {
    writes_seen: u64,
    last_write: Duration,
    last_sweep: Duration,
}

impl Timers {
    pub fn new(now: Duration) -> Self {
        Self {
            writes_seen: 0,
            last_write: now,
            last_sweep: now,
        }
    }
}

impl Array {
    /// Does the background work that is due, and one step of a sync. Returns how soon it wants to
    /// be called again. Only an array with a [manual](crate::array::Runtime::manual) runtime needs this.
    pub fn poll(&self) -> Duration {
        self.shared.poll(true).unwrap_or(IDLE_INTERVAL)
    }
}

impl Shared {
    pub(in crate::array) fn run_in_background(&self) {
        while let Some(pause) = self.poll(true) {
            self.env.alarm.sleep(pause);
        }
    }

    /// `None` once the array is stopped.
    pub(in crate::array) fn poll(&self, obeys_speed_limits: bool) -> Option<Duration> {
        let mut timers = self.polling.lock();
        let pauses = [
            self.keep_house(&mut timers),
            self.drive_sync(obeys_speed_limits),
        ];
        pauses
            .into_iter()
            .try_fold(IDLE_INTERVAL, |least, pause| match pause {
                Ok(pause) => Some(least.min(pause)),
                Err(error) if error.kind() == ErrorKind::Stopped => None,
                // Whatever is wrong also fails the user's next write or flush.
                Err(error) => {
                    log::debug!("{error}");
                    Some(least)
                }
            })
    }

    fn keep_house(&self, timers: &mut Timers) -> Result<Duration> {
        let (now, settings) = (self.env.clock.now(), &self.env.settings);
        let writes = self.env.counters.get(Counter::Writes);
        let has_new = std::mem::replace(&mut timers.writes_seen, writes) != writes;
        // To hold I/O off now would be to keep all of it waiting for that one.
        let has_slow = !has_new && self.env.counters.writes_ended() != writes;
        if has_new || has_slow {
            timers.last_write = now;
        }
        let (mut is_dirty, mut holds_writes, mut sweep_delay) = (false, false, None);
        self.beside_io(
            |Running {
                 engine, members, ..
             }| {
                if !members.read_only {
                    holds_writes = members.break_on_panic(|| engine.tick(members));
                    members.settle()?;
                    is_dirty = members.is_dirty();
                    sweep_delay = members
                        .bitmap
                        .as_ref()
                        .map(|bitmap| bitmap.header().delay_seconds);
                }
                Ok(())
            },
        )?;
        let (quiet, safe_delay) = (
            now.saturating_sub(timers.last_write),
            settings.safe_mode_delay.millis(),
        );
        if is_dirty && !safe_delay.is_zero() && quiet >= safe_delay {
            timers.last_write = now;
            self.mark_clean()?;
        }
        if !has_slow
            && sweep_delay.is_some_and(|delay| {
                now.saturating_sub(timers.last_sweep).as_secs() >= delay.into()
            })
        {
            timers.last_sweep = now;
            self.sweep_bitmap()?;
        }
        Ok(match (holds_writes, is_dirty) {
            (true, _) => {
                (settings.plug_delay.millis() / 2).clamp(Duration::from_millis(1), BUSY_INTERVAL)
            }
            (_, true) => BUSY_INTERVAL,
            _ => IDLE_INTERVAL,
        })
    }

    /// The slow parts are done beside I/O, so that reads hardly wait.
    pub(in crate::array) fn mark_clean(&self) -> Result<()> {
        let quiesce = |Running {
                           engine, members, ..
                       }: &Running| match members.is_dirty() {
            true => engine.quiesce(members),
            false => Ok(()),
        };
        self.beside_io(quiesce)?;
        self.without_io(|running| quiesce(running).map(|()| running.members.end_writes()))?;
        self.beside_io(|running| running.members.mark_clean())
    }

    fn sweep_bitmap(&self) -> Result<()> {
        let has_bits = self.beside_io(
            |Running {
                 engine, members, ..
             }| match &members.bitmap {
                Some(bitmap) if !members.read_only => {
                    bitmap.clear_idle(members).and(members.settle())?;
                    // Most of it now, so that little is left for when I/O is held off.
                    engine.finish_begun_writes(members)?;
                    Ok(bitmap.has_touches())
                }
                _ => Ok(false),
            },
        )?;
        if !has_bits {
            return Ok(());
        }
        self.without_io(
            |Running {
                 engine, members, ..
             }| {
                engine.finish_begun_writes(members)?;
                members
                    .bitmap
                    .iter()
                    .for_each(|bitmap| bitmap.forget_touches());
                Ok(())
            },
        )
    }
}
