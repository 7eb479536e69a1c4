//! One request to one device, and what is learned from timing it.

use std::any::Any;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::Duration;
use std::{io, mem};

use crate::device::{Device, clock};

/// A shorter sleep is not worth waking another thread for.
const WORTH_OVERLAPPING: Duration = Duration::from_micros(15);

// A request that sleeps adds `SLOW` to its port's score, and one that does not takes 1 off. So a
// stray sleep is forgotten after one request, and a disk behind a cache stays slow through hits.
const QUICK: u8 = 0;
const DOUBTFUL: u8 = 1;
const SLOW: u8 = 3;
const MAX_SCORE: u8 = 8;

/// A device, and what has been learned of its latency.
pub(crate) struct Port {
    device: Arc<dyn Device>,
    /// One for each kind of [`Op`]: a cached file writes at once and flushes slowly.
    scores: [AtomicU8; 4],
}

impl Port {
    pub(crate) fn new(device: Arc<dyn Device>) -> Self {
        Self {
            device,
            scores: [DOUBTFUL; 4].map(AtomicU8::new),
        }
    }

    #[inline]
    pub(crate) fn device(&self) -> &Arc<dyn Device> {
        &self.device
    }
}

/// The [`Device`] method to call.
pub(crate) enum Op<'a> {
    Read(&'a mut [u8]),
    Write(&'a [u8]),
    WriteVectored(&'a [io::IoSlice<'a>]),
    Zero { len: u64, deallocate: bool },
    Discard { len: u64 },
    Flush,
}

pub(crate) struct Request<'a> {
    pub port: &'a Port,
    pub offset: u64,
    pub op: Op<'a>,
    /// Meaningful once the request has been run.
    pub result: io::Result<()>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pace {
    /// Run on the caller's thread.
    Quick,
    /// Run on the caller's thread, and timed.
    Doubtful,
    /// Overlapped, and timed.
    Slow,
}

impl<'a> Request<'a> {
    #[inline]
    pub(crate) fn new(port: &'a Port, offset: u64, op: Op<'a>) -> Self {
        Self {
            port,
            offset,
            op,
            result: Ok(()),
        }
    }

    /// The bytes of the device that the request gives a known content.
    #[inline]
    pub(crate) fn stored_range(&self) -> Option<std::ops::Range<u64>> {
        let len = match self.op {
            Op::Write(bytes) => bytes.len() as u64,
            Op::WriteVectored(parts) => parts.iter().map(|part| part.len() as u64).sum(),
            Op::Zero { len, .. } => len,
            _ => return None,
        };
        Some(self.offset..self.offset + len)
    }

    /// Never unwinds: that would abandon a stripe with only some of its members written.
    #[inline(always)]
    pub(super) fn execute(&mut self) {
        let (device, offset) = (&*self.port.device, self.offset);
        let call = AssertUnwindSafe(|| match &mut self.op {
            Op::Read(buf) => device.read_at(buf, offset),
            Op::Write(buf) => device.write_at(buf, offset),
            Op::WriteVectored(bufs) => device.write_vectored_at(bufs, offset),
            Op::Zero { len, deallocate } => device.write_zeroes(offset, *len, *deallocate),
            Op::Discard { len } => device.discard(offset, *len),
            Op::Flush => device.flush(),
        });
        self.result = panic::catch_unwind(call).unwrap_or_else(|payload| Err(panicked(payload)));
    }

    /// Executes the request, teaches its port, and tells how this one request went.
    pub(super) fn execute_timed(&mut self) -> Pace {
        let slept = clock::time_asleep(|| self.execute()) >= WORTH_OVERLAPPING;
        let old = self.score().load(Relaxed);
        let (new, pace) = if slept {
            ((old + SLOW).min(MAX_SCORE), Pace::Slow)
        } else {
            (old.saturating_sub(1), Pace::Quick)
        };
        // A race loses one sample, which the next makes up for.
        if new != old {
            self.score().store(new, Relaxed);
        }
        pace
    }

    /// How requests like this one have gone lately.
    #[inline]
    pub(super) fn pace(&self) -> Pace {
        match self.score().load(Relaxed) {
            QUICK => Pace::Quick,
            DOUBTFUL..SLOW => Pace::Doubtful,
            _ => Pace::Slow,
        }
    }

    #[inline]
    pub(super) fn is_slow(&self) -> bool {
        self.pace() == Pace::Slow
    }

    /// Has the next request like this one timed.
    pub(super) fn doubt_pace(&self) {
        self.score().fetch_max(DOUBTFUL, Relaxed);
    }

    #[inline]
    fn score(&self) -> &AtomicU8 {
        &self.port.scores[match self.op {
            Op::Read(_) => 0,
            Op::Write(_) | Op::WriteVectored(_) => 1,
            Op::Zero { .. } | Op::Discard { .. } => 2,
            Op::Flush => 3,
        }]
    }
}

#[cold]
fn panicked(payload: Box<dyn Any + Send>) -> io::Error {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    match text.or_else(|| payload.downcast_ref::<&str>().copied()) {
        Some(text) => io::Error::other(format!("the device panicked: {text}")),
        None => {
            // Dropping a value of an unknown type could panic again.
            mem::forget(payload);
            io::Error::other("the device panicked")
        }
    }
}
