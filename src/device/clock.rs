//! Cheap ways to ask whether time has passed, and whether this thread spent it waiting.

use std::mem;
use std::time::{Duration, Instant};

/// A number that changes every few milliseconds, and takes a few nanoseconds to read.
#[inline]
pub(super) fn tick() -> u64 {
    #[cfg(target_os = "linux")]
    return nanoseconds(libc::CLOCK_MONOTONIC_COARSE);
    #[cfg(not(target_os = "linux"))]
    return nanoseconds(libc::CLOCK_MONOTONIC) >> 22;
}

/// Runs `work` and tells how long it slept. Computing, copying and being preempted do not count.
pub(super) fn time_asleep(work: impl FnOnce()) -> Duration {
    let before = Switches::so_far();
    let cpu_before = nanoseconds(libc::CLOCK_THREAD_CPUTIME_ID);
    let start = Instant::now();
    work();
    let elapsed = start.elapsed();
    let cpu = nanoseconds(libc::CLOCK_THREAD_CPUTIME_ID).saturating_sub(cpu_before);
    let off_cpu = elapsed.saturating_sub(Duration::from_nanos(cpu));
    if off_cpu.is_zero() || Switches::so_far().rule_out_sleep_since(&before) {
        return Duration::ZERO;
    }
    off_cpu
}

#[inline]
fn nanoseconds(clock: libc::clockid_t) -> u64 {
    // SAFETY: `timespec` is plain integers, and the call writes only to it.
    let now = unsafe {
        let mut now: libc::timespec = mem::zeroed();
        libc::clock_gettime(clock, &mut now);
        now
    };
    now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64
}

/// This thread's context switches; zero where the system does not count them.
#[derive(Default)]
struct Switches {
    slept: libc::c_long,
    preempted: libc::c_long,
}

impl Switches {
    #[cfg(target_os = "linux")]
    fn so_far() -> Self {
        // SAFETY: `rusage` is plain integers, and the call writes only to it.
        let usage = unsafe {
            let mut usage: libc::rusage = mem::zeroed();
            libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
            usage
        };
        Self {
            slept: usage.ru_nvcsw,
            preempted: usage.ru_nivcsw,
        }
    }

    #[cfg(not(target_os = "linux"))]
    fn so_far() -> Self {
        Self::default()
    }

    /// If so, time off the processor went to other threads or to a hypervisor.
    fn rule_out_sleep_since(&self, before: &Self) -> bool {
        let counted = self.slept != 0 || self.preempted != 0;
        counted && self.slept == before.slept
    }
}
