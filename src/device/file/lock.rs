//! Keeping other programs, and the kernel's own users, off a member.

use std::fs::{File, TryLockError};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::device::contract::{Access, busy};

/// udev holds a shared lock while it probes a block device, which it does after every close.
const WAIT_FOR_READERS: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct Lock(Mutex<Option<Held>>);

struct Held {
    access: Access,
    /// The descriptor by which the kernel knows that a block device is ours alone.
    claim: Option<Arc<File>>,
}

impl Lock {
    /// `claim` opens the device exclusively, where there is such a thing.
    pub(super) fn acquire(
        &self,
        file: &File,
        access: Access,
        claim: impl FnOnce() -> io::Result<Option<File>>,
    ) -> io::Result<()> {
        let mut held = self.0.lock();
        let before = held.as_ref().map(|held| held.access);
        if before == Some(access) {
            return Ok(());
        }
        let claim = match before {
            Some(Access::Exclusive) => None,
            _ => claim()?,
        };
        if let Err(error) = flock_after_readers(file, access) {
            // A conversion gives up the old lock before it tries for the new one.
            if before.is_some_and(|before| flock(file, before).is_err()) {
                *held = None;
            }
            return Err(error);
        }
        // Claims cannot be shared: a reader only learns that no one else has one.
        let claim = claim.filter(|_| access == Access::Exclusive).map(Arc::new);
        *held = Some(Held { access, claim });
        Ok(())
    }

    pub(super) fn release(&self, file: &File) {
        let mut held = self.0.lock();
        if held.take().is_some() {
            // Should this fail, closing the file releases the lock.
            let _ = file.unlock();
        }
    }

    pub(super) fn claim(&self) -> Option<Arc<File>> {
        self.0.lock().as_ref()?.claim.clone()
    }
}

fn flock_after_readers(file: &File, access: Access) -> io::Result<()> {
    let began = Instant::now();
    loop {
        let attempt = flock(file, access);
        if attempt.is_ok() || began.elapsed() >= WAIT_FOR_READERS {
            return attempt;
        }
        // A writer does not go so soon.
        flock(file, Access::Shared)?;
        file.unlock()?;
        std::thread::sleep(RETRY_INTERVAL);
    }
}

fn flock(file: &File, access: Access) -> io::Result<()> {
    let attempt = match access {
        Access::Shared => file.try_lock_shared(),
        Access::Exclusive => file.try_lock(),
    };
    attempt.map_err(|error| match error {
        TryLockError::WouldBlock => busy(),
        TryLockError::Error(error) => error,
    })
}
