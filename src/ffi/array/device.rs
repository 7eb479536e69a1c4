//! Devices from paths and descriptors.

use std::ffi::{c_char, c_int};
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::FromRawFd;
use std::sync::Arc;

use super::arguments::{self, Maybe, hand_over, required};
use super::failure::{free, reported};
use super::flags::{RAIDKIT_BUFFERED, RAIDKIT_DIRECT, RAIDKIT_READ_ONLY, direct_io, unpack};
use crate::device::{Device, FileDevice, FileOptions};
use crate::ffi::status::Status;

/// Storage for a member, a journal, a bitmap or a backup. An array keeps its own reference to each
/// device that it uses, so the handle may be freed at any time, or kept for a later array.
pub struct CDevice(Arc<dyn Device>);

impl CDevice {
    pub(super) fn new(device: impl Device + 'static) -> Self {
        Self(Arc::new(device))
    }

    pub(super) fn share(&self) -> Arc<dyn Device> {
        Arc::clone(&self.0)
    }
}

/// Opens an existing regular file or block device. Flags: `RAIDKIT_READ_ONLY`, and
/// `RAIDKIT_DIRECT` or `RAIDKIT_BUFFERED`. With neither, only a block device gets direct I/O.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_device_open(
    path: *const c_char,
    flags: u32,
    device: Option<&mut MaybeUninit<*mut CDevice>>,
) -> Status {
    reported(|| {
        // SAFETY: the header's contract.
        let path = required(unsafe { arguments::path(path) }, "path")?;
        let known = [RAIDKIT_READ_ONLY, RAIDKIT_DIRECT, RAIDKIT_BUFFERED];
        let [read_only, direct, buffered] = unpack(flags, known)?;
        let options = FileDevice::options().read_only(read_only);
        let options = options.maybe(direct_io(direct, buffered)?, FileOptions::direct);
        hand_over(device, "device", || Ok(CDevice::new(options.open(path)?)))
    })
}

/// Makes a sparse file of `size` bytes, and opens it. Fails if `path` exists.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_device_create(
    path: *const c_char,
    size: u64,
    device: Option<&mut MaybeUninit<*mut CDevice>>,
) -> Status {
    reported(|| {
        // SAFETY: the header's contract.
        let path = required(unsafe { arguments::path(path) }, "path")?;
        hand_over(device, "device", || {
            Ok(CDevice::new(FileDevice::create(path, size)?))
        })
    })
}

/// Uses a duplicate of `fd`, which stays the caller's to close. It is a regular file or a block
/// device, opened for reading, and without `O_APPEND` or `O_EXCL`. Its position is not preserved.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_device_from_fd(
    fd: c_int,
    device: Option<&mut MaybeUninit<*mut CDevice>>,
) -> Status {
    reported(|| {
        hand_over(device, "device", || {
            // SAFETY: the call takes any number, and touches no memory.
            let copy = unsafe { libc::fcntl(fd, libc::F_DUPFD_CLOEXEC, 3) };
            if copy < 0 {
                let cause = io::Error::last_os_error();
                return Err(Status::ERR_IO.because(format_args!("descriptor {fd}: {cause}")));
            }
            // SAFETY: the copy is open, and nobody else has it.
            let file = unsafe { File::from_raw_fd(copy) };
            Ok(CDevice::new(FileDevice::from_file(file)?))
        })
    })
}

/// Gives up the handle. NULL is allowed.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_device_free(device: Option<Box<CDevice>>) {
    free(device);
}
