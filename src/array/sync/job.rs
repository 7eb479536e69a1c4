//! The progress and pace of one sync.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use crate::members::{Counter, Environment, Event, PAGE, SyncAction};

/// Linux's system-wide limits, in KiB/s.
pub(in crate::array) const DEFAULT_SPEED_MIN: u64 = 1000;
pub(in crate::array) const DEFAULT_SPEED_MAX: u64 = 200_000;

const SPEED_WINDOW: Duration = Duration::from_secs(30);
/// Progress is saved this often, and at each sixteenth of the way.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(10);
/// While users are busy, a sync above its least speed rests this many times as long as it works.
const COURTESY: u32 = 3;

pub(in crate::array) struct Job {
    pub action: SyncAction,
    /// Tells this job from an earlier one of the same action.
    pub number: u64,
    pub position: u64,
    pub end: u64,
    checkpoint: (Duration, u64),
    /// Times and positions, about a second apart.
    samples: VecDeque<(Duration, u64)>,
    last_step: Option<Step>,
    user_requests_seen: u64,
}

struct Step {
    during: Range<Duration>,
    bytes: u64,
    met_users: bool,
}

/// In KiB/s.
pub(in crate::array) fn speed_limits(env: &Environment) -> (u64, u64) {
    let or = |value: u64, default| if value == 0 { default } else { value };
    let settings = &env.settings;
    (
        or(settings.sync_speed_min.get(), DEFAULT_SPEED_MIN),
        or(settings.sync_speed_max.get(), DEFAULT_SPEED_MAX),
    )
}

fn user_requests(env: &Environment) -> u64 {
    env.counters
        .get(Counter::Reads)
        .wrapping_add(env.counters.get(Counter::Writes))
}

impl Job {
    pub fn new(env: &Environment, action: SyncAction, number: u64, span: Range<u64>) -> Self {
        let start = (env.clock.now(), span.start);
        Self {
            action,
            number,
            position: span.start,
            end: span.end,
            checkpoint: start,
            samples: VecDeque::from([start]),
            last_step: None,
            user_requests_seen: user_requests(env),
        }
    }

    /// How long the next step must wait.
    pub fn pause(&self, env: &Environment) -> Duration {
        let Some(Step {
            during,
            bytes,
            met_users,
        }) = &self.last_step
        else {
            return Duration::ZERO;
        };
        let (least, most) = speed_limits(env);
        let at_speed =
            |kib: u64| during.start + Duration::from_secs_f64(*bytes as f64 / 1024.0 / kib as f64);
        let mut due = at_speed(most);
        if *met_users {
            let rested = during.end + during.end.saturating_sub(during.start) * COURTESY;
            due = due.max(rested.min(at_speed(least)));
        }
        due.saturating_sub(env.clock.now())
    }

    /// The most that one step should cover: a tenth of a second's worth.
    pub fn step_budget(env: &Environment) -> u64 {
        let page = PAGE as u64;
        (speed_limits(env).1.saturating_mul(1024) / 10 / page).max(1) * page
    }

    /// Notes a step that began at `began`, and covered `covered`.
    pub fn advance(&mut self, env: &Environment, began: Duration, covered: Range<u64>) {
        let (now, requests) = (env.clock.now(), user_requests(env));
        let met_users = std::mem::replace(&mut self.user_requests_seen, requests) != requests;
        let bytes = covered.end.saturating_sub(covered.start);
        self.last_step = Some(Step {
            during: began..now,
            bytes,
            met_users,
        });
        let fifths = |position: u64| (u128::from(position) * 5 / u128::from(self.end.max(1))) as u8;
        for fifth in (fifths(self.position) + 1..=fifths(covered.end)).filter(|&fifth| fifth < 5) {
            env.events.push(Event::SyncProgress {
                action: self.action,
                percent: fifth * 20,
            });
        }
        self.position = covered.end;
        if self
            .samples
            .back()
            .is_none_or(|(at, _)| now.saturating_sub(*at).as_secs() >= 1)
        {
            self.samples
                .retain(|(at, _)| now.saturating_sub(*at) <= SPEED_WINDOW);
            self.samples.push_back((now, self.position));
        }
    }

    pub fn is_due_for_checkpoint(&mut self, now: Duration) -> bool {
        let (at, position) = self.checkpoint;
        let is_due = now.saturating_sub(at) >= CHECKPOINT_INTERVAL
            || self.position.abs_diff(position) > self.end / 16;
        if is_due {
            self.checkpoint = (now, self.position);
        }
        is_due
    }

    /// In bytes a second, over the last half minute.
    pub fn speed(&self, now: Duration) -> u64 {
        let (at, position) = self.samples.front().copied().unwrap_or_default();
        let seconds = now.saturating_sub(at).as_secs_f64();
        if seconds == 0.0 {
            0
        } else {
            (self.position.saturating_sub(position) as f64 / seconds) as u64
        }
    }
}
