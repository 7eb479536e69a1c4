//! Devices that a C program implements.

use std::ffi::{c_char, c_int, c_void};
use std::io;
use std::mem::MaybeUninit;

use super::arguments::{hand_over, optional_text, required, sized};
use super::device::CDevice;
use super::failure::reported;
use super::flags::RAIDKIT_DEALLOCATE;
use crate::device::{Device, Identity, fill_with_zeros};
use crate::ffi::status::Status;

/// A device of the program's own. Each function returns 0, or an `errno` value of either sign.
///
/// They are called from many threads at once, raidkit's among them, with any offset, length and
/// alignment. They must return, and must not call into the array. Any error is a fault of the
/// device, so they retry `EINTR` and `EAGAIN` themselves.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct CCallbacks {
    /// `sizeof(raidkit_callbacks)`.
    pub size: usize,
    /// The first argument of each function.
    pub context: *mut c_void,
    /// What messages call the device. It is copied. If NULL, the array numbers the device.
    pub name: *const c_char,
    /// Tells the size in bytes, now: a device may grow.
    pub get_size: Option<unsafe extern "C" fn(context: *mut c_void, size: *mut u64) -> c_int>,
    /// Fills all of the buffer.
    pub read: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            buffer: *mut c_void,
            len: usize,
            offset: u64,
        ) -> c_int,
    >,
    /// Stores all of the buffer. NULL makes the device read-only.
    pub write: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            buffer: *const c_void,
            len: usize,
            offset: u64,
        ) -> c_int,
    >,
    /// Makes durable every write that has returned. NULL if they are durable already.
    pub flush: Option<unsafe extern "C" fn(context: *mut c_void) -> c_int>,
    /// Optional: makes a range read as zeros, cheaply. `flags` may hold `RAIDKIT_DEALLOCATE`.
    pub write_zeroes: Option<
        unsafe extern "C" fn(context: *mut c_void, offset: u64, len: u64, flags: u32) -> c_int,
    >,
    /// Optional: a range is no longer needed, and its content no longer matters.
    pub discard: Option<unsafe extern "C" fn(context: *mut c_void, offset: u64, len: u64) -> c_int>,
    /// Optional: called once, when the handle is freed and no array has the device.
    pub release: Option<unsafe extern "C" fn(context: *mut c_void)>,
}

/// Makes a device of `callbacks`, which are copied. If this fails, `release` is not called.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_device_from_callbacks(
    callbacks: *const CCallbacks,
    device: Option<&mut MaybeUninit<*mut CDevice>>,
) -> Status {
    // SAFETY: the header's contract.
    reported(|| unsafe {
        let calls = sized(callbacks, "callbacks")?;
        required(calls.get_size, "get_size")?;
        required(calls.read, "read")?;
        let name = optional_text(calls.name, "name")?
            .unwrap_or_default()
            .to_owned();
        hand_over(device, "device", || {
            Ok(CDevice::new(Foreign {
                calls,
                name,
                identity: Identity::unique(),
            }))
        })
    })
}

struct Foreign {
    calls: CCallbacks,
    name: String,
    identity: Identity,
}

// SAFETY: the header tells the program that its functions are called from any thread.
unsafe impl Send for Foreign {}
// SAFETY: and from many at once.
unsafe impl Sync for Foreign {}

fn outcome(errno: c_int) -> io::Result<()> {
    match errno {
        0 => Ok(()),
        _ => Err(io::Error::from_raw_os_error(errno.saturating_abs())),
    }
}

impl Device for Foreign {
    fn size(&self) -> io::Result<u64> {
        let (context, get_size, mut size) = (self.calls.context, self.calls.get_size, 0);
        // SAFETY: the program's own function and context, and a place for the answer.
        outcome(get_size.map_or(libc::ENOSYS, |call| unsafe { call(context, &mut size) }))?;
        Ok(size)
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let CCallbacks { context, read, .. } = self.calls;
        // SAFETY: the program's own function and context, and a buffer of that length.
        outcome(read.map_or(libc::ENOSYS, |call| unsafe {
            call(context, buf.as_mut_ptr().cast(), buf.len(), offset)
        }))
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        let CCallbacks { context, write, .. } = self.calls;
        // SAFETY: the program's own function and context, and a buffer of that length.
        outcome(write.map_or(libc::EROFS, |call| unsafe {
            call(context, buf.as_ptr().cast(), buf.len(), offset)
        }))
    }

    fn flush(&self) -> io::Result<()> {
        let CCallbacks { context, flush, .. } = self.calls;
        // SAFETY: the program's own function and context.
        outcome(flush.map_or(0, |call| unsafe { call(context) }))
    }

    fn write_zeroes(&self, offset: u64, len: u64, deallocate: bool) -> io::Result<()> {
        let Some(call) = self.calls.write_zeroes else {
            return fill_with_zeros(self, offset..offset.saturating_add(len));
        };
        let flags = if deallocate { RAIDKIT_DEALLOCATE } else { 0 };
        // SAFETY: the program's own function and context.
        outcome(unsafe { call(self.calls.context, offset, len, flags) })
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        let (context, discard) = (self.calls.context, self.calls.discard);
        // SAFETY: the program's own function and context.
        outcome(discard.map_or(0, |call| unsafe { call(context, offset, len) }))
    }

    fn zeroes_cheaply(&self) -> bool {
        self.calls.write_zeroes.is_some()
    }

    fn name(&self) -> String {
        self.name.clone()
    }

    fn is_read_only(&self) -> bool {
        self.calls.write.is_none()
    }

    fn identity(&self) -> Option<Identity> {
        Some(self.identity)
    }
}

impl Drop for Foreign {
    fn drop(&mut self) {
        if let Some(release) = self.calls.release {
            // SAFETY: the program's own function and context, which is not used again.
            unsafe { release(self.calls.context) }
        }
    }
}
