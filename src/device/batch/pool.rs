//! Worker threads that run requests borrowed from a caller's stack.
//!
//! A caller never just waits: it takes back whichever of its requests no worker has begun. So a
//! batch finishes even if every worker is stuck, or none can be started.

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread::{self, JoinHandle, Thread};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Request;

pub(super) const MAX_WORKERS: usize = 256;

#[derive(Default)]
pub(super) struct Pool {
    shared: Arc<Shared>,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    work_arrived: Condvar,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Job>,
    /// Counts those still starting up.
    workers: usize,
    busy: usize,
    closing: bool,
}

/// A request and the count of its [`Batch`], which keeps both alive until the job is dropped.
struct Job {
    request: *mut Request<'static>,
    unfinished: *const AtomicUsize,
    caller: Thread,
}

// SAFETY: it stands for a `&mut Request` and a `&AtomicUsize`, and both are `Send`.
unsafe impl Send for Job where Request<'static>: Send {}

impl Job {
    fn run(&mut self) {
        // SAFETY: `Batch::add` gave up its exclusive borrow to this job, and the batch does not
        // end while the job exists.
        unsafe { &mut *self.request }.execute_timed();
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        // SAFETY: the batch waits for this very decrement, and nothing of it is touched afterwards.
        if unsafe { &*self.unfinished }.fetch_sub(1, Ordering::Release) == 1 {
            self.caller.unpark();
        }
    }
}

/// Requests lent to the pool for `'r`. Dropping it finishes them.
pub(super) struct Batch<'p, 'r> {
    pool: &'p Pool,
    unfinished: &'p AtomicUsize,
    /// Queued requests that no worker has been called for.
    unannounced: usize,
    /// Invariant, so that `'r` cannot shrink to a borrow that ends inside the scope.
    lent: PhantomData<&'r mut &'r ()>,
}

impl Pool {
    /// Returns, or unwinds, only when every request that `fill` adds has been run.
    pub(super) fn scope<'r>(&self, fill: impl FnOnce(&mut Batch<'_, 'r>)) {
        let unfinished = AtomicUsize::new(0);
        fill(&mut Batch {
            pool: self,
            unfinished: &unfinished,
            unannounced: 0,
            lent: PhantomData,
        });
    }

    #[cfg(test)]
    pub(super) fn workers(&self) -> usize {
        self.threads.lock().len()
    }

    /// Wakes `count` workers, starting new ones if too few are free.
    fn call_workers(&self, count: usize) {
        let mut state = self.shared.state.lock();
        let lacking = state.queue.len().saturating_sub(state.workers - state.busy);
        let new = lacking.min(count).min(MAX_WORKERS - state.workers);
        state.workers += new;
        drop(state);
        for _ in new..count {
            self.shared.work_arrived.notify_one();
        }
        for _ in 0..new {
            let shared = Arc::clone(&self.shared);
            let builder = thread::Builder::new().name("raidkit-io".into());
            match builder.spawn(move || shared.work()) {
                Ok(thread) => self.threads.lock().push(thread),
                Err(_) => self.shared.state.lock().workers -= 1,
            }
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.shared.state.lock().closing = true;
        self.shared.work_arrived.notify_all();
        for thread in self.threads.get_mut().drain(..) {
            let _ = thread.join();
        }
    }
}

impl Shared {
    fn work(&self) {
        let mut state = self.state.lock();
        while !state.closing {
            let Some(mut job) = state.queue.pop_front() else {
                self.work_arrived.wait(&mut state);
                continue;
            };
            state.busy += 1;
            MutexGuard::unlocked(&mut state, || job.run());
            // Free before the caller hears of it, or its next batch would start another thread.
            state.busy -= 1;
            MutexGuard::unlocked(&mut state, || drop(job));
        }
    }
}

impl<'r> Batch<'_, 'r> {
    pub(super) fn add<'a: 'r>(&mut self, requests: impl IntoIterator<Item = &'r mut Request<'a>>) {
        let mut state = self.pool.shared.state.lock();
        for request in requests {
            let job = Job {
                request: ptr::from_mut(request).cast(),
                unfinished: self.unfinished,
                caller: thread::current(),
            };
            self.unfinished.fetch_add(1, Ordering::Relaxed);
            self.unannounced += 1;
            state.queue.push_back(job);
        }
    }

    /// Sets workers on all that has been added, for a caller with something else to do.
    pub(super) fn start(&mut self) {
        self.pool.call_workers(self.unannounced);
        self.unannounced = 0;
    }

    fn take_back(&self) -> Option<Job> {
        let queue = &mut self.pool.shared.state.lock().queue;
        let mine = |job: &Job| ptr::eq(job.unfinished, self.unfinished);
        let index = queue.iter().rposition(mine)?;
        queue.remove(index)
    }
}

impl Drop for Batch<'_, '_> {
    fn drop(&mut self) {
        let mut own = self.take_back();
        self.unannounced = self.unannounced.saturating_sub(1);
        self.start();
        while let Some(mut job) = own {
            job.run();
            drop(job);
            own = self.take_back();
        }
        while self.unfinished.load(Ordering::Acquire) != 0 {
            thread::park();
        }
    }
}
