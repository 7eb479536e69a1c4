//! Runs a batch of member requests, overlapping those that wait.
//!
//! Handing a request to another thread costs more than copying from memory does, and far less
//! than waiting for a disk. So each [`Port`] learns whether its device sleeps, and only requests
//! to such ports leave the caller's thread: through io_uring if the whole batch is direct I/O,
//! else through worker threads.

#[allow(unsafe_code)]
mod pool;
mod request;
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
mod ring;
#[cfg(test)]
mod tests;

use smallvec::SmallVec;

use super::clock;
use pool::Pool;
use request::Pace;
pub(crate) use request::{Op, Port, Request};

/// Runs batches for any number of threads. Its own threads start when needed and end with it.
pub(crate) struct Dispatcher(Option<Parallel>);

#[derive(Default)]
struct Parallel {
    pool: Pool,
    #[cfg(target_os = "linux")]
    rings: ring::Rings,
}

impl Dispatcher {
    pub(crate) fn parallel() -> Self {
        Self(Some(Parallel::default()))
    }

    /// Runs requests in order on the caller's thread and reads no clock, so a run can be replayed.
    pub(crate) fn serial() -> Self {
        Self(None)
    }

    /// Runs every request, in any order, and sets its result. A device that panics has failed.
    ///
    /// A system call can wipe out the CPU's record of return addresses, so that each function
    /// that is left after it costs a misprediction. That is why the way down to it is inlined.
    #[inline(always)]
    pub(crate) fn run(&self, requests: &mut [Request<'_>]) {
        match &self.0 {
            Some(parallel) if requests.len() > 1 => parallel.run(requests),
            _ => {
                for request in requests {
                    request.execute();
                }
            }
        }
    }
}

impl Parallel {
    fn run(&self, requests: &mut [Request<'_>]) {
        if requests.iter().any(Request::is_slow) {
            return self.overlap(requests);
        }
        let mut rest = requests.iter_mut();
        run_until_one_sleeps(&mut rest, false);
        if rest.len() > 0 {
            self.pool.scope(|batch| batch.add(rest));
        }
    }

    fn overlap(&self, requests: &mut [Request<'_>]) {
        #[cfg(target_os = "linux")]
        if self.rings.try_run(requests) {
            return;
        }
        type Part<'r, 'a> = SmallVec<[&'r mut Request<'a>; 32]>;
        let (slow, quick): (Part, Part) = requests.iter_mut().partition(|one| one.is_slow());
        self.pool.scope(|batch| {
            batch.add(slow);
            if !quick.is_empty() {
                batch.start();
                let mut rest = quick.into_iter();
                run_until_one_sleeps(&mut rest, true);
                batch.add(rest);
            }
        });
    }
}

/// Runs requests on this thread. Stops after one that slept, since members tend to be alike.
///
/// Timing a request takes system calls, so a quick port is timed only after the coarse clock has
/// ticked. That samples by time spent: hardly ever while devices are quick, and soon once they
/// are not.
#[inline(always)]
fn run_until_one_sleeps<'r, 'a: 'r>(
    requests: &mut impl Iterator<Item = &'r mut Request<'a>>,
    mut suspicious: bool,
) {
    let mut tick = clock::tick();
    for request in requests {
        let timed = suspicious || request.pace() != Pace::Quick;
        if !timed {
            request.execute();
        } else if request.execute_timed() == Pace::Slow {
            return;
        }
        let now = clock::tick();
        suspicious = !timed && now != tick;
        if suspicious {
            request.doubt_pace();
        }
        tick = now;
    }
}
