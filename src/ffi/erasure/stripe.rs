//! Turns the pointers of a stripe into slices, once they are known not to clash.

use std::ffi::c_void;
use std::slice;

use crate::ffi::status::Status;

/// A C array, which may be NULL if it is empty.
///
/// # Safety
///
/// `items` is null or points to `count` items that outlive the result.
#[inline]
pub(super) unsafe fn array<'a, T>(items: *const T, count: usize) -> Result<&'a [T], Status> {
    match (count, items.is_null()) {
        (0, _) => Ok(&[]),
        (_, true) => Err(Status::ERR_NULL),
        // SAFETY: the caller's contract.
        _ => Ok(unsafe { slice::from_raw_parts(items, count) }),
    }
}

/// The length that all blocks of a call have.
#[derive(Clone, Copy)]
pub(super) struct Length(usize);

impl Length {
    /// Catches a negative length that was converted to `size_t`.
    #[inline]
    pub fn new(len: usize) -> Result<Self, Status> {
        isize::try_from(len).map_or(Err(Status::ERR_LENGTH), |_| Ok(Self(len)))
    }

    /// Checks that no block is NULL, unless they are empty.
    #[inline]
    pub fn check_present(
        self,
        mut blocks: impl Iterator<Item = *mut c_void>,
    ) -> Result<(), Status> {
        match self.0 != 0 && blocks.any(<*mut c_void>::is_null) {
            true => Err(Status::ERR_NULL),
            false => Ok(()),
        }
    }

    /// Checks that each output is there, and overlaps neither an input nor another output.
    #[inline]
    pub fn check_outputs(
        self,
        mut outputs: impl Iterator<Item = *mut c_void> + Clone,
        inputs: impl Iterator<Item = *mut c_void> + Clone,
    ) -> Result<(), Status> {
        self.check_present(outputs.clone())?;
        let mut clash = false;
        while let Some(output) = outputs.next() {
            let overlaps = |clash, other: *mut c_void| {
                clash | (output.addr().abs_diff(other.addr()) < self.0) & !other.is_null()
            };
            clash = inputs.clone().chain(outputs.clone()).fold(clash, overlaps);
        }
        if clash {
            Err(Status::ERR_OVERLAP)
        } else {
            Ok(())
        }
    }

    /// A block that may be absent.
    ///
    /// # Safety
    ///
    /// It is null, or valid for this length and not written while the result lives.
    #[inline]
    pub unsafe fn input<'a>(self, block: *const c_void) -> Option<&'a [u8]> {
        // SAFETY: the caller's contract.
        unsafe { array(block.cast(), self.0) }.ok()
    }

    /// # Safety
    ///
    /// The block is valid for this length, and has passed [`Self::check_outputs`].
    #[inline]
    pub unsafe fn output<'a>(self, block: *mut c_void) -> &'a mut [u8] {
        if self.0 == 0 {
            return &mut [];
        }
        // SAFETY: the caller's contract.
        unsafe { slice::from_raw_parts_mut(block.cast(), self.0) }
    }
}
