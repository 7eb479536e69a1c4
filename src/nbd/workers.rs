//! The threads of one connection, and how many of them work at once.
//!
//! One worker at a time has the connection's input. It reads a request, puts the input down, does
//! the work itself, and picks the input up again if it is still there. Waking a thread costs more
//! than a small request from the page cache does, so another is called only when that pays:
//!
//! - the request is of a kind that waits for the disks, such as a flush;
//! - it is large, and there is a CPU for another;
//! - requests have lately been slow;
//! - or the connection's first thread, which only watches, finds the input left lying.

use std::num::NonZero;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::{self, Scope};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

pub const STACK_BYTES: usize = 1 << 20;
const MAX_WORKERS: usize = 32;
/// The workers that a connection can always have, and how many more all connections share.
const OWN_WORKERS: usize = 2;
const SHARED_WORKERS: usize = 128;
/// A shared worker that has had nothing to do for this long ends.
const IDLE_TIME: Duration = Duration::from_secs(1);
/// How often the watcher looks, while requests come.
const WATCH_PERIOD: Duration = Duration::from_millis(2);
/// From this size, copying takes longer than waking a thread.
const LARGE: usize = 64 << 10;

/// A slow request adds this to the score and a quick one takes 1 off, so requests overlap while
/// more than about one in nine is slow.
const SLOW_POINTS: u32 = 8;
const OVERLAP_SCORE: u32 = 24;
const MAX_SCORE: u32 = 64;

static CPUS: LazyLock<usize> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, NonZero::get));

/// What is known of a request before it runs.
#[derive(Clone, Copy)]
pub enum Cost {
    /// It moves this many bytes, which may or may not be cached.
    Bytes(usize),
    /// It waits for the disks.
    Waits,
}

impl Cost {
    /// Whether copying alone cannot explain `time`; `None` if that says nothing of the members.
    fn was_slow(self, time: Duration) -> Option<bool> {
        match self {
            Self::Bytes(len) => Some(time > Duration::from_nanos(40_000 + 2 * len as u64)),
            Self::Waits => None,
        }
    }
}

/// How many of the shared workers are running.
#[derive(Default)]
pub struct SharedThreads(AtomicUsize);

impl SharedThreads {
    fn take(&self) -> bool {
        let one_more = |count| (count < SHARED_WORKERS).then_some(count + 1);
        self.0.fetch_update(Relaxed, Relaxed, one_more).is_ok()
    }

    fn give_back(&self, count: usize) {
        self.0.fetch_sub(count, Relaxed);
    }
}

pub struct Workers<'a, Input> {
    shared: &'a SharedThreads,
    state: Mutex<State<Input>>,
    wake_worker: Condvar,
    wake_watcher: Condvar,
}

struct State<Input> {
    /// `None` while a worker has it.
    input: Option<Input>,
    has_ended: bool,
    workers: usize,
    /// The workers that are running a request or sending its reply.
    busy: usize,
    /// How many requests have been started.
    started: u64,
    score: u32,
    /// No worker was waiting when one was needed.
    wants_new_worker: bool,
    watcher_sleeps: bool,
}

impl<'a, Input: Send> Workers<'a, Input> {
    pub fn new(input: Input, shared: &'a SharedThreads) -> Self {
        Self {
            shared,
            state: Mutex::new(State {
                input: Some(input),
                has_ended: false,
                workers: 0,
                busy: 0,
                started: 0,
                score: 0,
                wants_new_worker: true,
                watcher_sleeps: false,
            }),
            wake_worker: Condvar::new(),
            wake_watcher: Condvar::new(),
        }
    }

    /// Runs `work` on as many threads as are called for, until the end and their return.
    pub fn run(&self, work: impl Fn() + Sync) {
        thread::scope(|scope| self.watch(scope, &work));
        self.shared
            .give_back(self.state.lock().workers.saturating_sub(OWN_WORKERS));
    }

    fn watch<'s>(&self, scope: &'s Scope<'s, '_>, work: &'s (impl Fn() + Sync)) {
        let mut state = self.state.lock();
        while !state.has_ended {
            let is_shared = state.workers >= OWN_WORKERS;
            if std::mem::take(&mut state.wants_new_worker) && (!is_shared || self.shared.take()) {
                match thread::Builder::new()
                    .name("nbd-worker".into())
                    .stack_size(STACK_BYTES)
                    .spawn_scoped(scope, work)
                {
                    Ok(_) => state.workers += 1,
                    Err(error) if state.workers == 0 => {
                        return log::warn!("cannot serve an NBD client: {error}");
                    }
                    Err(_) => self.shared.give_back(is_shared.into()),
                }
            }
            let seen = state.started;
            let period = self.wake_watcher.wait_for(&mut state, WATCH_PERIOD);
            if !period.timed_out() || state.started != seen || state.has_ended {
                continue;
            }
            if state.input.is_some() && state.busy > 0 {
                state.score = state.score.max(OVERLAP_SCORE);
                self.call_worker(&mut state);
            }
            if !state.wants_new_worker {
                state.watcher_sleeps = true;
                self.wake_watcher.wait(&mut state);
            }
        }
    }

    fn call_worker(&self, state: &mut State<Input>) {
        // A worker that is awake and not busy is on its way to the input.
        if !self.wake_worker.notify_one()
            && state.busy == state.workers
            && state.workers < MAX_WORKERS
        {
            state.wants_new_worker = true;
            self.wake_watcher.notify_one();
        }
    }

    /// Waits for the input; `None` once the connection has ended, or this worker is one too many.
    pub fn take_input(&self) -> Option<Input> {
        let mut state = self.state.lock();
        while state.input.is_none() && !state.has_ended {
            if state.workers <= OWN_WORKERS {
                self.wake_worker.wait(&mut state);
            } else if self.wake_worker.wait_for(&mut state, IDLE_TIME).timed_out()
                && state.workers > OWN_WORKERS
                && state.input.is_none()
            {
                state.workers -= 1;
                self.shared.give_back(1);
                return None;
            }
        }
        state.input.take().filter(|_| !state.has_ended)
    }

    /// Puts the input down to start on a request. Returns whether this worker is on its own and
    /// expects to be back at once, so that replies may wait for it.
    pub fn start(&self, input: Input, cost: Cost) -> bool {
        let mut state = self.state.lock();
        state.input = Some(input);
        state.busy += 1;
        state.started += 1;
        let width = match cost {
            Cost::Bytes(..LARGE) if state.score < OVERLAP_SCORE => 1,
            Cost::Bytes(_) if state.score < OVERLAP_SCORE => *CPUS,
            _ => MAX_WORKERS,
        };
        if state.busy < width {
            self.call_worker(&mut state);
        }
        if std::mem::take(&mut state.watcher_sleeps) {
            self.wake_watcher.notify_one();
        }
        state.busy == 1 && matches!(cost, Cost::Bytes(..LARGE)) && width == 1
    }

    /// Ends a request that spent `time` in the array. Returns the input, if no one else has it.
    pub fn finish(&self, cost: Cost, time: Duration) -> Option<Input> {
        let mut state = self.state.lock();
        state.busy -= 1;
        state.score = match cost.was_slow(time) {
            Some(true) => MAX_SCORE.min(state.score + SLOW_POINTS),
            Some(false) => state.score.saturating_sub(1),
            None => state.score,
        };
        state.input.take().filter(|_| !state.has_ended)
    }

    /// Lets no more requests start.
    pub fn end(&self) {
        self.state.lock().has_ended = true;
        self.wake_worker.notify_all();
        self.wake_watcher.notify_one();
    }
}
