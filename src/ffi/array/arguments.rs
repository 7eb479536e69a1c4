//! Turning what C passes into Rust values. `what` is the argument's name, for the message.

use std::ffi::{CStr, OsStr, c_char};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::slice;
use std::str::FromStr;
use std::time::Duration;

use super::failure::{Failure, Result};
use crate::ffi::layout::read_sized;
use crate::ffi::status::Status;

pub(super) fn required<T>(value: Option<T>, what: &str) -> Result<T> {
    value.ok_or_else(|| Status::ERR_NULL.because(format_args!("{what} is NULL")))
}

/// Gives the caller the handle that `make` returns, having checked first that it can be given.
pub(super) fn hand_over<T>(
    output: Option<&mut MaybeUninit<*mut T>>,
    what: &str,
    make: impl FnOnce() -> Result<T>,
) -> Result<()> {
    let output = required(output, what)?;
    output.write(Box::into_raw(Box::new(make()?)));
    Ok(())
}

/// Zero stands for the default.
pub(super) fn chosen<T: Default + PartialEq>(value: T) -> Option<T> {
    (value != T::default()).then_some(value)
}

/// For builders, whose settings C may leave out.
pub(super) trait Maybe: Sized {
    /// Calls `set` with `value`, if there is one.
    fn maybe<T>(self, value: Option<T>, set: impl FnMut(Self, T) -> Self) -> Self {
        value.into_iter().fold(self, set)
    }
}

impl<Builder> Maybe for Builder {}

/// A negative time has no end.
pub(super) fn timeout(milliseconds: i64) -> Duration {
    milliseconds
        .try_into()
        .map_or(Duration::MAX, Duration::from_millis)
}

/// # Safety
///
/// As for [`read_sized`].
pub(super) unsafe fn sized<T: Copy>(given: *const T, what: &str) -> Result<T> {
    required((!given.is_null()).then_some(()), what)?;
    // SAFETY: the caller's.
    unsafe { read_sized(given) }.map_err(|status| {
        status.because(format_args!(
            "the size field of {what} is wrong, or it sets fields that this version lacks"
        ))
    })
}

/// # Safety
///
/// `start` is NULL, or a string that lasts for `'a`.
pub(super) unsafe fn path<'a>(start: *const c_char) -> Option<&'a Path> {
    // SAFETY: the caller's.
    let text = (!start.is_null()).then(|| unsafe { CStr::from_ptr(start) });
    text.map(|text| OsStr::from_bytes(text.to_bytes()).as_ref())
}

/// # Safety
///
/// As for [`path`].
pub(super) unsafe fn optional_text<'a>(
    start: *const c_char,
    what: &str,
) -> Result<Option<&'a str>> {
    let not_text = || Status::ERR_INVALID_ARGUMENT.because(format_args!("{what} is not UTF-8"));
    // SAFETY: the caller's.
    unsafe { path(start) }
        .map(|path| path.to_str().ok_or_else(not_text))
        .transpose()
}

/// # Safety
///
/// As for [`path`].
pub(super) unsafe fn text<'a>(start: *const c_char, what: &str) -> Result<&'a str> {
    // SAFETY: the caller's.
    required(unsafe { optional_text(start, what) }?, what)
}

/// # Safety
///
/// As for [`path`].
pub(super) unsafe fn parsed<T>(start: *const c_char, what: &str) -> Result<Option<T>>
where
    T: FromStr<Err: Into<Failure>>,
{
    // SAFETY: the caller's.
    let text = unsafe { optional_text(start, what) }?;
    text.map(str::parse).transpose().map_err(Into::into)
}

/// A pointer and a length that a slice can be made of.
fn span<T>(start: *const T, count: u64, what: &str) -> Result<(*mut T, usize)> {
    if count == 0 {
        return Ok((std::ptr::dangling_mut(), 0));
    }
    required((!start.is_null()).then_some(()), what)?;
    if count > (isize::MAX as usize / size_of::<T>()) as u64 {
        return Err(
            Status::ERR_LENGTH.because(format_args!("{what} cannot have a length of {count}"))
        );
    }
    Ok((start.cast_mut(), count as usize))
}

/// # Safety
///
/// `start` is NULL, or has `count` items that stay as they are for `'a`.
pub(super) unsafe fn list<'a, T>(start: *const T, count: u64, what: &str) -> Result<&'a [T]> {
    // SAFETY: the caller's, and `span` has checked the rest.
    span(start, count, what).map(|(start, count)| unsafe { slice::from_raw_parts(start, count) })
}

/// # Safety
///
/// `start` is NULL, or has `len` bytes that nothing else touches for `'a`.
pub(super) unsafe fn room<'a>(start: *mut u8, len: u64) -> Result<&'a mut [u8]> {
    // SAFETY: the caller's, and `span` has checked the rest.
    span(start, len, "buffer").map(|(start, len)| unsafe { slice::from_raw_parts_mut(start, len) })
}
