//! What a signal does to a job.

use std::process;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use raidkit::array::Array;

use crate::failure::Result;
use crate::{console, sys};

/// Held by the thread that stops the array after a signal.
static INTERRUPTION: Mutex<()> = Mutex::new(());
/// The exit code for the signal that has come, or 0.
static CODE: AtomicU8 = AtomicU8::new(0);

/// A job fails when its array is stopped under it. The signal is then what is to be reported.
pub fn unless_interrupted<T>(outcome: T) -> T {
    drop(INTERRUPTION.lock());
    outcome
}

/// Has a signal stop `array` cleanly, and end the process.
pub fn stop_on_signal(array: Array) -> Result<Arc<Array>> {
    let array = Arc::new(array);
    // Not a strong reference: that would keep the array from stopping when it is dropped.
    let interrupted = Arc::downgrade(&array);
    sys::on_termination(move |signal| {
        let _until_the_exit = INTERRUPTION.lock();
        let stopped = interrupted.upgrade().map_or(Ok(()), |array| array.stop());
        console::warn(
            stopped.map_or_else(|error| error.to_string(), |()| "interrupted".to_owned()),
        );
        process::exit(128 + i32::from(signal));
    })?;
    Ok(array)
}

/// Has a signal set [`exit_code`]. A copy that is stuck on a pipe or a disk, and does not end
/// within `grace`, is ended.
pub fn note_signal(grace: Duration) -> Result<()> {
    Ok(sys::on_termination(move |signal| {
        CODE.store(128 + signal, Relaxed);
        thread::sleep(grace);
        console::warn("interrupted; the copy is incomplete");
        process::exit(128 + i32::from(signal));
    })?)
}

pub fn exit_code() -> Option<u8> {
    Some(CODE.load(Relaxed)).filter(|&code| code != 0)
}
