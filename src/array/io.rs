//! Reading and writing an array.

use std::ops::Range;

use smallvec::SmallVec;

use super::{Array, Running};
use crate::members::{Batch, Counter, Error, ErrorKind, Result, Urgency};

/// One I/O of a batch, for [`Array::submit`].
#[derive(Debug)]
pub struct Request<'a> {
    operation: Operation<'a>,
    offset: u64,
    result: Option<Result<()>>,
}

#[derive(Debug)]
enum Operation<'a> {
    Read(&'a mut [u8]),
    Write(&'a [u8]),
    WriteZeroes { len: u64, deallocate: bool },
    Discard { len: u64 },
    Flush,
}

impl<'a> Request<'a> {
    fn new(operation: Operation<'a>, offset: u64) -> Self {
        Self {
            operation,
            offset,
            result: None,
        }
    }

    /// As [`Array::read`].
    pub fn read(into: &'a mut [u8], offset: u64) -> Self {
        Self::new(Operation::Read(into), offset)
    }

    /// As [`Array::write`].
    pub fn write(bytes: &'a [u8], offset: u64) -> Self {
        Self::new(Operation::Write(bytes), offset)
    }

    /// As [`Array::write_zeroes`].
    pub fn write_zeroes(offset: u64, len: u64, deallocate: bool) -> Self {
        Self::new(Operation::WriteZeroes { len, deallocate }, offset)
    }

    /// As [`Array::discard`].
    pub fn discard(offset: u64, len: u64) -> Self {
        Self::new(Operation::Discard { len }, offset)
    }

    /// As [`Array::flush`]; it covers the requests before it.
    pub fn flush() -> Self {
        Self::new(Operation::Flush, 0)
    }

    /// How the request ended; `None` before it is submitted.
    pub fn result(&self) -> Option<Result<(), &Error>> {
        self.result.as_ref().map(|result| result.as_ref().copied())
    }
}

#[cold]
fn out_of_range(offset: u64, len: u64, size: u64) -> Error {
    ErrorKind::OutOfRange.because(format!(
        "{len} bytes at offset {offset} reach past the array's end at {size}"
    ))
}

impl Running {
    #[inline]
    pub(super) fn range(&self, offset: u64, len: u64) -> Result<Range<u64>> {
        let size = self.size();
        match offset.checked_add(len) {
            Some(end) if end <= size => Ok(offset..end),
            _ => Err(out_of_range(offset, len, size)),
        }
    }

    #[inline]
    fn count_read(&self, len: usize) {
        self.members.count(Counter::Reads, 1);
        self.members.count(Counter::ReadBytes, len as u64);
    }

    fn is_suspended(&self, range: &Range<u64>) -> bool {
        let settings = &self.members.env.settings;
        range.start.max(settings.suspend_lo.get()) < range.end.min(settings.suspend_hi.get())
    }
}

impl Array {
    /// Fills `into` from `offset`, which may be any byte of the array.
    ///
    /// # Errors
    ///
    /// [`DataLost`](ErrorKind::DataLost) where the data cannot be known: it is never guessed.
    /// After an error, the content of `into` is unspecified.
    pub fn read(&self, into: &mut [u8], offset: u64) -> Result<(), Error> {
        self.shared.beside_io(|running| {
            if running.range(offset, into.len() as u64)?.is_empty() {
                return Ok(());
            }
            running.count_read(into.len());
            let range = offset..offset + into.len() as u64;
            let outcome = running.engine.read(&running.members, into, offset);
            outcome.map_err(|error| match (error.kind(), error.range()) {
                (ErrorKind::DataLost, None) => error.at(range),
                _ => error,
            })
        })
    }

    /// Writes `bytes` at `offset`. They are durable after the next [`flush`](Self::flush).
    ///
    /// # Errors
    ///
    /// After an error, each sector of the range reads as old data, new data, or an error. If a
    /// member has no space left, the [remedy](Error::remedy) says so, and no member is failed.
    pub fn write(&self, bytes: &[u8], offset: u64) -> Result<(), Error> {
        self.write_with(bytes, offset, Urgency::Normal)
    }

    /// Writes `bytes` at `offset`, and returns once they are durable.
    pub fn write_fua(&self, bytes: &[u8], offset: u64) -> Result<(), Error> {
        self.write_with(bytes, offset, Urgency::Now)
    }

    fn write_with(&self, bytes: &[u8], offset: u64, urgency: Urgency) -> Result<()> {
        self.modify(
            offset,
            bytes.len() as u64,
            |Running {
                 engine, members, ..
             },
             _| {
                members.write_backlog()?;
                members.count(Counter::WrittenBytes, bytes.len() as u64);
                engine.write(members, bytes, offset, urgency)?;
                if urgency == Urgency::Now {
                    engine.flush_urgent(members)
                } else {
                    Ok(())
                }
            },
        )
    }

    /// Makes `len` bytes at `offset` read as zeros. With `deallocate`, members may free the space.
    pub fn write_zeroes(&self, offset: u64, len: u64, deallocate: bool) -> Result<(), Error> {
        self.modify(offset, len, |running, range| {
            running.members.write_backlog()?;
            running
                .engine
                .write_zeroes(&running.members, range, deallocate)
        })
    }

    /// Lets the members free the space of `len` bytes at `offset`, as far as that is cheap. Each
    /// of them then reads as before or as zero; without redundancy, as the member decides.
    pub fn discard(&self, offset: u64, len: u64) -> Result<(), Error> {
        self.modify(offset, len, |running, range| {
            running.engine.discard(&running.members, range)
        })
    }

    /// Makes durable every write that has returned.
    ///
    /// # Errors
    ///
    /// Cached data that cannot be written stays readable, and fails each flush until it can be.
    pub fn flush(&self) -> Result<(), Error> {
        self.shared.beside_io(
            |Running {
                 engine, members, ..
             }| {
                if members.read_only {
                    Ok(())
                } else {
                    members.break_on_panic(|| engine.flush(members))
                }
            },
        )
    }

    #[inline(always)]
    fn modify(
        &self,
        offset: u64,
        len: u64,
        work: impl Fn(&Running, Range<u64>) -> Result<()>,
    ) -> Result<()> {
        let shared = &*self.shared;
        loop {
            let is_done = shared.beside_io(|running| {
                running.check_writable()?;
                let range = running.range(offset, len)?;
                if running.is_suspended(&range) {
                    return Ok(false);
                }
                if !range.is_empty() {
                    let _under_way = running.members.env.counters.begin_write();
                    running.members.mark_dirty()?;
                    running.members.break_on_panic(|| work(running, range))?;
                }
                Ok(true)
            })?;
            if is_done {
                return Ok(());
            }
            let mut control = shared.control.lock();
            if shared.beside_io(|running| Ok(running.is_suspended(&(offset..offset + len))))? {
                shared.changed.wait(&mut control);
            }
        }
    }

    /// Runs `requests`, with the same outcome as one after the other. Neighbouring reads go to
    /// the members together, and writes to one stripe are gathered in whatever order they come.
    ///
    /// Returns how many failed; each has its own [`result`](Request::result).
    ///
    /// ```
    /// # use raidkit::{array::{Array, Request}, device::MemoryDevice, layout::Level};
    /// let disks = (0..3).map(|_| MemoryDevice::new(8 << 20));
    /// let array = Array::create(Level::Raid5).members(disks).start()?;
    /// let mut text = [0; 5];
    /// let failed = array.submit(&mut [Request::write(b"hello", 0), Request::read(&mut text, 0)]);
    /// assert_eq!((failed, &text), (0, b"hello"));
    /// # Ok::<(), raidkit::array::Error>(())
    /// ```
    #[must_use = "a write that failed would go unnoticed"]
    pub fn submit(&self, requests: &mut [Request<'_>]) -> usize {
        let is_read = |request: &Request<'_>| matches!(request.operation, Operation::Read(_));
        requests
            .iter_mut()
            .for_each(|request| request.result = None);
        for run in requests.chunk_by_mut(|a, b| is_read(a) == is_read(b)) {
            let urgency = if run.len() > 1 {
                Urgency::Gather
            } else {
                Urgency::Normal
            };
            for group in run.chunks_mut(Batch::INLINE) {
                if is_read(&group[0]) {
                    // If the array is stopped, each request finds that out for itself.
                    let _ = self.shared.beside_io(|running| {
                        read_together(running, group);
                        Ok(())
                    });
                }
                for request in group.iter_mut().filter(|request| request.result.is_none()) {
                    request.result =
                        Some(self.run(&mut request.operation, request.offset, urgency));
                }
            }
        }
        requests
            .iter()
            .filter(|request| matches!(request.result, Some(Err(_))))
            .count()
    }

    fn run(&self, operation: &mut Operation<'_>, offset: u64, urgency: Urgency) -> Result<()> {
        match *operation {
            Operation::Read(ref mut into) => self.read(into, offset),
            Operation::Write(bytes) => self.write_with(bytes, offset, urgency),
            Operation::WriteZeroes { len, deallocate } => {
                self.write_zeroes(offset, len, deallocate)
            }
            Operation::Discard { len } => self.discard(offset, len),
            Operation::Flush => self.flush(),
        }
    }
}

/// Completes those of the reads that one member read each can serve.
fn read_together(running: &Running, requests: &mut [Request<'_>]) {
    let mut batch = Batch::default();
    let mut results: SmallVec<[_; Batch::INLINE]> = SmallVec::new();
    for Request {
        operation,
        offset,
        result,
    } in requests
    {
        if let Operation::Read(into) = operation
            && let Ok(range) = running.range(*offset, into.len() as u64)
            && !range.is_empty()
            && let Some((member, at)) = running.engine.source(&running.members, range)
        {
            results.push((result, into.len()));
            batch.read(member, at, into);
        }
    }
    running.members.read(&mut batch);
    for (index, (result, len)) in results.into_iter().enumerate() {
        if batch.failures().all(|(failed, ..)| failed != index) {
            running.count_read(len);
            *result = Some(Ok(()));
        }
    }
}
