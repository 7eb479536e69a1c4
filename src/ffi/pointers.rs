//! The checks of pointers and lengths that the parity, erasure and layout functions share.

use std::slice;

use super::status::Status;

#[inline]
pub fn require(condition: bool, otherwise: Status) -> Result<(), Status> {
    if condition { Ok(()) } else { Err(otherwise) }
}

/// A C array, which may be NULL if it is empty.
///
/// # Safety
///
/// `items` is null or points to `count` items that outlive the result.
#[inline]
pub unsafe fn array<'a, T>(items: *const T, count: usize) -> Result<&'a [T], Status> {
    if count == 0 {
        return Ok(&[]);
    }
    require(!items.is_null(), Status::ERR_NULL)?;
    // SAFETY: the caller's contract.
    Ok(unsafe { slice::from_raw_parts(items, count) })
}

/// Catches a negative length that was converted to `size_t`.
#[inline]
pub fn check_len(len: usize) -> Result<(), Status> {
    require(isize::try_from(len).is_ok(), Status::ERR_LENGTH)
}

#[inline]
pub fn needed<T>(pointer: *mut T) -> Result<*mut T, Status> {
    require(!pointer.is_null(), Status::ERR_NULL).map(|()| pointer)
}
