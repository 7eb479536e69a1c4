//! What all devices share: locks, identities, bounds, and the defaults of the [`Device`] trait.

use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use super::{AlignedBuf, Device};

pub(super) const SECTOR: u32 = 512;

/// The kind of lock that [`Device::lock`] takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// For reading: admits other shared holders.
    Shared,
    /// For writing: admits no one else.
    Exclusive,
}

/// Tells whether two devices are the same storage, under whatever names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Identity(pub(super) Storage);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Storage {
    File { filesystem: u64, inode: u64 },
    Block { number: u64 },
    Other { serial: u64 },
}

impl Identity {
    /// An identity unlike any other in this process, for a [`Device`] of your own.
    pub fn unique() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let serial = NEXT.fetch_add(1, Ordering::Relaxed);
        Self(Storage::Other { serial })
    }
}

/// The `len` bytes at `offset`, if a device of `size` bytes has them.
#[inline]
pub(super) fn within(size: u64, offset: u64, len: u64) -> io::Result<Range<u64>> {
    match offset.checked_add(len) {
        Some(end) if end <= size => Ok(offset..end),
        _ => Err(past_the_end(size, offset, len)),
    }
}

#[cold]
fn past_the_end(size: u64, offset: u64, len: u64) -> io::Error {
    let message = format!("{len} bytes at offset {offset} pass the end of the device at {size}");
    io::Error::new(ErrorKind::UnexpectedEof, message)
}

/// Writes what follows the first `done` bytes of `bufs`, a request for each.
pub(super) fn write_each(
    device: &(impl Device + ?Sized),
    bufs: &[IoSlice<'_>],
    mut offset: u64,
    mut done: usize,
) -> io::Result<()> {
    for buf in bufs {
        if done < buf.len() {
            device.write_at(&buf[done..], offset.saturating_add(done as u64))?;
        }
        done = done.saturating_sub(buf.len());
        offset = offset.saturating_add(buf.len() as u64);
    }
    Ok(())
}

pub(super) fn busy() -> io::Error {
    io::Error::new(
        ErrorKind::ResourceBusy,
        "in use by another array or program",
    )
}

/// Zeroes `range` with plain writes.
pub(crate) fn fill_with_zeros(
    device: &(impl Device + ?Sized),
    range: Range<u64>,
) -> io::Result<()> {
    const STEP: u64 = 1 << 20;
    let zeros = AlignedBuf::new((range.end - range.start).min(STEP) as usize);
    pieces(range, STEP).try_for_each(|piece| {
        device.write_at(&zeros[..(piece.end - piece.start) as usize], piece.start)
    })
}

/// Cuts `range` at every multiple of `unit`.
#[inline]
pub(crate) fn pieces(mut range: Range<u64>, unit: u64) -> impl Iterator<Item = Range<u64>> {
    std::iter::from_fn(move || {
        let start = range.start;
        range.start += (unit - start % unit).min(range.end - start);
        (start < range.start).then_some(start..range.start)
    })
}

/// Where `piece` of a device lies in a buffer that holds the device's bytes from `origin` on.
#[inline]
pub(super) fn relative(piece: &Range<u64>, origin: u64) -> Range<usize> {
    (piece.start - origin) as usize..(piece.end - origin) as usize
}

/// An error that names its device itself, so that whoever passes it on need not.
#[derive(Debug, thiserror::Error)]
#[error("{name}: {message}")]
pub(crate) struct Failed {
    pub name: String,
    pub message: String,
}

/// Says who failed at what, keeping the kind of `cause`.
pub(super) fn failed(name: impl ToString, action: &str, cause: io::Error) -> io::Error {
    let (name, message) = (name.to_string(), format!("cannot {action}: {cause}"));
    io::Error::new(cause.kind(), Failed { name, message })
}
