//! Turns the pointers of a stripe into slices, once they are known not to clash.

use std::ffi::c_void;
use std::slice;

use crate::ffi::pointers::{array, check_len, require};
use crate::ffi::status::Status;

/// The length that all blocks of a call have.
#[derive(Clone, Copy)]
pub(super) struct Length(usize);

impl Length {
    #[inline]
    pub fn new(len: usize) -> Result<Self, Status> {
        check_len(len).map(|()| Self(len))
    }

    /// Checks that no block is NULL, unless they are empty.
    #[inline]
    pub fn check_present(
        self,
        mut blocks: impl Iterator<Item = *mut c_void>,
    ) -> Result<(), Status> {
        let is_absent = self.0 != 0 && blocks.any(<*mut c_void>::is_null);
        require(!is_absent, Status::ERR_NULL)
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
        require(!clash, Status::ERR_OVERLAP)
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
