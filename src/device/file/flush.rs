//! Flushes that never forget a failure.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

/// Runs one sync at a time. The kernel reports lost data to one caller only, so a sync that ran
/// beside or after a failed one could succeed although its data is gone.
#[derive(Default)]
pub(super) struct Flusher {
    started: AtomicU64,
    failure: Mutex<Option<io::Error>>,
}

impl Flusher {
    pub(super) fn flush(&self, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        // A read-modify-write, so that the next sync to start also sees this thread's writes.
        let on_arrival = self.started.fetch_add(0, Ordering::AcqRel);
        let mut failure = self.failure.lock();
        // A sync that began while this call waited its turn has done its work too.
        if failure.is_none() && self.started.load(Ordering::Acquire) == on_arrival {
            self.started.fetch_add(1, Ordering::AcqRel);
            *failure = sync().err();
        }
        match &*failure {
            None => Ok(()),
            Some(error) => Err(io::Error::new(error.kind(), error.to_string())),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::ErrorKind::StorageFull;

    use super::*;

    #[test]
    fn each_flush_syncs_until_one_fails_and_then_all_fail() {
        let flusher = Flusher::default();
        for _ in 0..3 {
            flusher.flush(|| Ok(())).unwrap();
        }
        assert_eq!(flusher.started.load(Ordering::Relaxed), 3);
        let first = flusher.flush(|| Err(StorageFull.into())).unwrap_err();
        let later = flusher.flush(|| Ok(())).unwrap_err();
        assert_eq!((first.kind(), later.kind()), (StorageFull, StorageFull));
    }
}
