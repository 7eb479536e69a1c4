//! Keeps writes inside a file whose size others can change.
//!
//! A write past the end of a truncated file grows it again, and the lost bytes before it then read
//! as zeros. Asking for the size before each write would cost small writes a second system call,
//! so those ask once per clock tick, and the next look finds out whether they did harm.

use std::fs::File;
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::Kind;
use crate::device::clock;
use crate::device::contract::within;

/// From this length on, asking for the size is lost in the time that a write takes.
const ALWAYS_ASK_FROM: u64 = 64 << 10;

pub(super) struct Bounds {
    kind: Kind,
    size: AtomicU64,
    /// The tick of the last look that a read or write took.
    asked_at: AtomicU64,
    /// The furthest end of the writes let through on trust since the last look.
    reach: AtomicU64,
    /// One of those writes may have hidden a truncation.
    spoilt: AtomicBool,
    refreshing: Mutex<()>,
}

impl Bounds {
    pub(super) fn new(file: &File, kind: Kind) -> io::Result<Self> {
        Ok(Self {
            kind,
            size: measure(file)?.into(),
            asked_at: AtomicU64::new(0),
            reach: AtomicU64::new(0),
            spoilt: AtomicBool::new(false),
            refreshing: Mutex::new(()),
        })
    }

    /// The size at the last look.
    #[inline]
    pub(super) fn size(&self) -> u64 {
        self.size.load(Relaxed)
    }

    /// Looks at the size again.
    pub(super) fn refresh(&self, file: &File) -> io::Result<u64> {
        if measure(file)? == self.size() {
            if self.reach.load(Relaxed) != 0 {
                self.reach.store(0, Relaxed);
            }
        } else {
            // Measured again under the lock, so that an older size never replaces a newer one.
            let _one_at_a_time = self.refreshing.lock();
            let size = measure(file)?;
            if (1..self.size()).contains(&size) && size <= self.reach.load(Relaxed) {
                self.spoilt.store(true, Relaxed);
            }
            self.size.store(size, Relaxed);
        }
        self.intact()?;
        Ok(self.size())
    }

    #[inline]
    pub(super) fn admit_read(&self, file: &File) -> io::Result<()> {
        if self.reach.load(Relaxed) != 0 && self.look_is_due() {
            self.refresh(file)?;
        }
        self.intact()
    }

    #[inline]
    pub(super) fn admit_write(&self, file: &File, offset: u64, len: u64) -> io::Result<Range<u64>> {
        let end = offset.saturating_add(len);
        // A write to the last byte would restore the size, and leave no trace of a truncation.
        if end >= self.size() || len >= ALWAYS_ASK_FROM || self.look_is_due() {
            return within(self.refresh(file)?, offset, len);
        }
        if self.kind == Kind::Regular && end > self.reach.load(Relaxed) {
            self.reach.fetch_max(end, Relaxed);
        }
        self.intact().map(|()| offset..end)
    }

    #[inline]
    fn look_is_due(&self) -> bool {
        let now = clock::tick();
        let due = self.asked_at.load(Relaxed) != now;
        if due {
            self.asked_at.store(now, Relaxed);
        }
        due
    }

    #[inline]
    fn intact(&self) -> io::Result<()> {
        if self.spoilt.load(Relaxed) {
            let why = "it was truncated while being written";
            return Err(io::Error::new(ErrorKind::UnexpectedEof, why));
        }
        Ok(())
    }
}

/// `fstat` knows no block device's size, and makes the next write update the file's times.
fn measure(mut file: &File) -> io::Result<u64> {
    file.seek(SeekFrom::End(0))
}
