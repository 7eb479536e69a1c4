//! Noticing that the kernel has failed to write back a file's cached pages.
//!
//! It then marks them clean, and once they are evicted a read gives the old bytes, with no error.
//! Only the next sync would tell, and by then parity may have been made from those bytes.

use std::fs::File;
use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

use super::sys;

pub(super) struct Writeback {
    /// The kernel reports an error once to each opening of a file, so this is not the one that
    /// syncs use. With it, the error, once there has been one.
    watch: Mutex<(File, Option<io::Error>)>,
    /// How many writes have begun, and how many had ended when the last good sync began.
    begun: AtomicU64,
    ended: AtomicU64,
    synced: AtomicU64,
}

impl Writeback {
    pub(super) fn new(own_opening: File) -> Self {
        Self {
            watch: Mutex::new((own_opening, None)),
            begun: AtomicU64::new(0),
            ended: AtomicU64::new(0),
            synced: AtomicU64::new(0),
        }
    }

    pub(super) fn around_write<T>(&self, write: impl FnOnce() -> T) -> T {
        self.begun.fetch_add(1, SeqCst);
        let outcome = write();
        self.ended.fetch_add(1, SeqCst);
        outcome
    }

    pub(super) fn around_sync(&self, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let ended = self.ended.load(SeqCst);
        sync()?;
        self.synced.fetch_max(ended, SeqCst);
        Ok(())
    }

    /// Whether all that was written is on the medium.
    pub(super) fn is_idle(&self) -> bool {
        self.synced.load(SeqCst) == self.begun.load(SeqCst)
    }

    /// Call after a read, to learn whether it can be believed.
    pub(super) fn check(&self) -> io::Result<()> {
        if self.is_idle() {
            return Ok(());
        }
        let (file, failure) = &mut *self.watch.lock();
        if failure.is_none() {
            *failure = sys::take_writeback_error(file).err();
        }
        failure.as_ref().map_or(Ok(()), |cause| {
            let text = format!("the system has lost earlier writes to it: {cause}");
            Err(io::Error::other(text))
        })
    }
}
