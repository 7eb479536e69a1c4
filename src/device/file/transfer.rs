//! Whole reads and writes of a file.
//!
//! The first try calls the C library directly, which saves a return after the system call. The
//! standard library takes over after a short transfer or a signal.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

#[cfg(not(target_os = "linux"))]
use libc::{pread, pwrite};
#[cfg(target_os = "linux")]
use libc::{pread64 as pread, pwrite64 as pwrite};

#[inline(always)]
fn position(offset: u64) -> io::Result<i64> {
    i64::try_from(offset).map_err(|_| ErrorKind::InvalidInput.into())
}

/// How many bytes a first try has moved.
#[inline(always)]
fn moved(result: isize) -> io::Result<usize> {
    usize::try_from(result).or_else(|_| match io::Error::last_os_error() {
        error if error.kind() == ErrorKind::Interrupted => Ok(0),
        error => Err(error),
    })
}

/// Reads bytes that the file is believed to have.
#[inline(always)]
pub(super) fn read_exact(file: &File, buf: &mut [u8], offset: u64) -> io::Result<()> {
    let (fd, at) = (file.as_raw_fd(), position(offset)?);
    // SAFETY: the call writes no more than `buf.len()` bytes, all of them in `buf`.
    let done = moved(unsafe { pread(fd, buf.as_mut_ptr().cast(), buf.len(), at) })?;
    if done == buf.len() {
        return Ok(());
    }
    file.read_exact_at(&mut buf[done..], offset + done as u64)
        .map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => io::Error::new(error.kind(), "it has been truncated"),
            _ => error,
        })
}

#[inline(always)]
pub(super) fn write_all(file: &File, buf: &[u8], offset: u64) -> io::Result<()> {
    let (fd, at) = (file.as_raw_fd(), position(offset)?);
    // SAFETY: the call reads no more than `buf.len()` bytes, all of them in `buf`.
    let done = moved(unsafe { pwrite(fd, buf.as_ptr().cast(), buf.len(), at) })?;
    if done == buf.len() {
        return Ok(());
    }
    file.write_all_at(&buf[done..], offset + done as u64)
}
