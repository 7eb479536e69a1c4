//! Filling an array from a file.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::ControlFlow;
use std::os::unix::fs::FileTypeExt;

use super::progress::{Observer, Progress};
use crate::array::{Array, Error, ErrorKind};

/// The plan for overwriting the start of an array.
#[derive(Debug)]
#[must_use]
pub struct CopyIn<'a> {
    array: &'a Array,
    observer: Observer<'a>,
}

impl<'a> CopyIn<'a> {
    /// Plans a copy to `array`.
    pub fn new(array: &'a Array) -> Self {
        let observer = Observer::default();
        Self { array, observer }
    }

    /// Calls `observe` after every few MiB. If it breaks, the copy fails as
    /// [`Interrupted`](ErrorKind::Interrupted).
    pub fn progress(mut self, observe: impl FnMut(Progress) -> ControlFlow<()> + 'a) -> Self {
        self.observer = Observer::new(observe);
        self
    }

    /// Copies the rest of `source`, which may be a pipe, and returns its length. Errors call it
    /// `name`. The copy is durable once the array is flushed or stopped.
    ///
    /// # Errors
    ///
    /// [`TooSmall`](ErrorKind::TooSmall) if it does not fit. Of a file nothing is copied then,
    /// and of a pipe as much as fits.
    pub fn run(mut self, source: &File, name: &str) -> Result<u64, Error> {
        let unread = |cause| Error::io(name, "read it", cause);
        let too_long = |reason: String| Err(ErrorKind::TooSmall.because(reason).on(name));
        let length = remaining(source).map_err(unread)?.unwrap_or(0);
        let (size, step) = (self.array.size(), buffer_bytes(self.array)?);
        if length > size {
            return too_long(format!(
                "has {length} bytes, and the array holds only {size}; nothing was copied"
            ));
        }
        let (mut buffer, mut copied) = (Vec::new(), 0);
        while source.take(step).read_to_end(&mut buffer).map_err(unread)? > 0 {
            let fitting = (size - copied).min(buffer.len() as u64);
            self.array.write(&buffer[..fitting as usize], copied)?;
            copied += fitting;
            if fitting < buffer.len() as u64 {
                return too_long(format!(
                    "is longer than the array; only its first {size} bytes were copied"
                ));
            }
            self.observer.tell(copied, length, None)?;
            buffer.clear();
        }
        Ok(copied)
    }
}

/// What is left of a file or a block device; `None` for a stream.
fn remaining(mut source: &File) -> io::Result<Option<u64>> {
    let kind = source.metadata()?.file_type();
    if !kind.is_file() && !kind.is_block_device() {
        return Ok(None);
    }
    let (start, end) = (source.stream_position()?, source.seek(SeekFrom::End(0))?);
    source.seek(SeekFrom::Start(start))?;
    Ok(Some(end.saturating_sub(start)))
}

/// A few MiB of whole stripes, so that parity is neither read nor computed twice.
fn buffer_bytes(array: &Array) -> Result<u64, Error> {
    const USUAL: u64 = 4 << 20;
    const MOST: u64 = 64 << 20;
    let status = array.status()?;
    let data_members = status
        .raid_disks
        .saturating_sub(status.level.parity_count());
    Ok(match status.chunk.saturating_mul(data_members as u64) {
        stripe @ 1..=MOST => USUAL.next_multiple_of(stripe),
        _ => USUAL,
    })
}
