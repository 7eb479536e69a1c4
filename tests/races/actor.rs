//! A thread that stops at a chosen request to a disk, so that an interleaving is certain.

use std::cell::OnceCell;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex};
use std::thread::Scope;
use std::time::{Duration, Instant};

/// Where the system does not tell whether a thread sleeps, one this slow is taken to.
const PATIENCE: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Paused,
    /// It waits for a lock that a paused thread holds.
    Blocked,
    Finished,
}

#[derive(Default)]
struct State {
    /// How many more stopping places it may reach.
    allowance: usize,
    /// `None` while it runs.
    rest: Option<Progress>,
    /// Its folder in /proc.
    task: Option<PathBuf>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

/// Dropping it lets the thread run to its end.
pub struct Actor(Arc<Shared>);

thread_local! {
    static CURRENT: OnceCell<Arc<Shared>> = const { OnceCell::new() };
}

impl Shared {
    fn pass(&self) {
        let mut state = self.state.lock().unwrap();
        if state.allowance == 0 {
            state.rest = Some(Progress::Paused);
            self.changed.notify_all();
            state = self
                .changed
                .wait_while(state, |s| s.allowance == 0)
                .unwrap();
            state.rest = None;
        }
        state.allowance -= 1;
    }
}

/// A place where an actor may be stopped. Other threads pass.
pub fn stopping_place() {
    CURRENT.with(|current| current.get().map(|shared| shared.pass()));
}

fn is_asleep(task: &Path) -> Option<bool> {
    let line = std::fs::read_to_string(task.join("stat")).ok()?;
    Some(line.rsplit_once(") ")?.1.starts_with('S'))
}

struct FinishOnDrop(Arc<Shared>);

impl Drop for FinishOnDrop {
    fn drop(&mut self) {
        self.0.state.lock().unwrap().rest = Some(Progress::Finished);
        self.0.changed.notify_all();
    }
}

impl Actor {
    /// The thread stops before it begins `work`.
    pub fn spawn<'scope>(
        scope: &'scope Scope<'scope, '_>,
        work: impl FnOnce() + Send + 'scope,
    ) -> Self {
        let shared = Arc::<Shared>::default();
        let finish = FinishOnDrop(Arc::clone(&shared));
        scope.spawn(move || {
            let task = std::fs::read_link("/proc/thread-self").ok();
            finish.0.state.lock().unwrap().task = task.map(|task| Path::new("/proc").join(task));
            CURRENT.with(|current| current.get_or_init(|| Arc::clone(&finish.0)).pass());
            work();
        });
        let state = shared.state.lock().unwrap();
        drop(shared.changed.wait_while(state, |s| s.rest.is_none()));
        Self(shared)
    }

    /// Lets it go on from so many stopping places, and returns once it can go no further.
    pub fn advance(&self, places: usize) -> Progress {
        let Shared { state, changed } = &*self.0;
        let began = Instant::now();
        state.lock().unwrap().allowance = places;
        changed.notify_all();
        let has_come_to_rest = |state: &State| match state.rest {
            Some(Progress::Paused) => state.allowance == 0,
            rest => rest.is_some(),
        };
        let mut was_asleep = false;
        loop {
            let (held, nap) = (state.lock().unwrap(), Duration::from_micros(100));
            let waited = changed.wait_timeout_while(held, nap, |s| !has_come_to_rest(s));
            let held = waited.unwrap().0;
            match held.rest {
                Some(rest) if has_come_to_rest(&held) => return rest,
                // It has yet to wake.
                Some(_) => continue,
                None if was_asleep => return Progress::Blocked,
                None => {}
            }
            let task = held.task.clone();
            drop(held);
            let is_asleep = task.as_deref().and_then(is_asleep);
            was_asleep = is_asleep.unwrap_or_else(|| began.elapsed() > PATIENCE);
        }
    }
}

impl Drop for Actor {
    fn drop(&mut self) {
        self.0.state.lock().unwrap().allowance = usize::MAX;
        self.0.changed.notify_all();
    }
}
