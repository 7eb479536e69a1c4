//! Errors as a status and a message for the thread.

use std::cell::RefCell;
use std::ffi::{CString, c_char};
use std::fmt::Display;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::arena::c_string;
use crate::array::{Error, ErrorKind, ParseMetadataError, ParseUuidError};
use crate::ffi::status::Status;
use crate::layout;

pub(super) type Result<T> = std::result::Result<T, Failure>;

pub(super) struct Failure {
    pub status: Status,
    message: String,
    lacks_space: bool,
}

impl Status {
    pub(super) fn because(self, message: impl Display) -> Failure {
        Failure {
            status: self,
            message: message.to_string(),
            lacks_space: false,
        }
    }
}

thread_local!(static LAST: RefCell<Option<CString>> = const { RefCell::new(None) });

/// Why this thread's latest failed call on a device, an array or its events failed. The text names
/// the member if there is one, and may have several lines. It is empty before the first failure,
/// and valid until the thread's next failure or its end.
///
/// With `RAIDKIT_ERR_IO`, `errno` is `ENOSPC` if a member has no space or quota left, and else
/// `EIO`.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_last_error() -> *const c_char {
    let last = LAST.try_with(|last| last.borrow().as_ref().map(|text| text.as_ptr()));
    last.ok().flatten().unwrap_or(c"".as_ptr())
}

/// Runs the body of a C function, and keeps the message of an error or a panic.
pub(super) fn reported(body: impl FnOnce() -> Result<()>) -> Status {
    let Failure {
        status,
        message,
        lacks_space,
    } = match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => return Status::OK,
        Ok(Err(failure)) => failure,
        Err(_) => Status::ERR_INTERNAL.because("a bug in raidkit stopped the call"),
    };
    if (status as i32) < 0 {
        // A thread that is ending has nowhere to keep it.
        let _ = LAST.try_with(|last| last.replace(Some(c_string(&message))));
    }
    if status == Status::ERR_IO {
        set_errno(if lacks_space { libc::ENOSPC } else { libc::EIO });
    }
    status
}

fn set_errno(value: i32) {
    #[cfg(any(target_os = "android", target_os = "netbsd", target_os = "openbsd"))]
    use libc::__errno as errno;
    #[cfg(target_os = "linux")]
    use libc::__errno_location as errno;
    #[cfg(any(target_vendor = "apple", target_os = "freebsd"))]
    use libc::__error as errno;
    // SAFETY: the pointer is to this thread's `errno`, which lives as long as the thread.
    unsafe { *errno() = value };
}

impl From<&Error> for Failure {
    fn from(error: &Error) -> Self {
        let status = match error.kind() {
            ErrorKind::InvalidArgument => Status::ERR_INVALID_ARGUMENT,
            ErrorKind::OutOfRange => Status::ERR_OUT_OF_RANGE,
            ErrorKind::ReadOnly => Status::ERR_READ_ONLY,
            ErrorKind::Stopped => Status::ERR_STOPPED,
            ErrorKind::Interrupted => Status::ERR_INTERRUPTED,
            ErrorKind::Busy => Status::ERR_BUSY,
            ErrorKind::InUse => Status::ERR_IN_USE,
            ErrorKind::WouldOverwrite => Status::ERR_WOULD_OVERWRITE,
            ErrorKind::TooSmall => Status::ERR_TOO_SMALL,
            ErrorKind::Io => Status::ERR_IO,
            ErrorKind::DataLost => Status::ERR_DATA_LOST,
            ErrorKind::ArrayFailed => Status::ERR_ARRAY_FAILED,
            ErrorKind::NoSuperblock => Status::ERR_NO_SUPERBLOCK,
            ErrorKind::Corrupt => Status::ERR_CORRUPT,
            ErrorKind::Unsupported => Status::ERR_UNSUPPORTED,
            ErrorKind::NotEnoughMembers => Status::ERR_NOT_ENOUGH_MEMBERS,
            ErrorKind::NeedsForce => Status::ERR_NEEDS_FORCE,
            ErrorKind::NoSuchMember => Status::ERR_NO_SUCH_MEMBER,
            ErrorKind::NoSuchAttribute => Status::ERR_NO_SUCH_ATTRIBUTE,
        };
        Self {
            lacks_space: error.is_lack_of_space(),
            ..status.because(error)
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::from(&error)
    }
}

impl From<layout::Error> for Failure {
    fn from(error: layout::Error) -> Self {
        Status::from(error.clone()).because(error)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self {
            lacks_space: crate::members::is_lack_of_space(&error),
            ..Status::ERR_IO.because(error)
        }
    }
}

impl From<ParseMetadataError> for Failure {
    fn from(error: ParseMetadataError) -> Self {
        Status::ERR_INVALID_ARGUMENT.because(error)
    }
}

impl From<ParseUuidError> for Failure {
    fn from(error: ParseUuidError) -> Self {
        Status::ERR_INVALID_ARGUMENT.because(error)
    }
}

/// Drops a handle within the boundary.
pub(super) fn free<T>(handle: Option<Box<T>>) {
    reported(|| {
        drop(handle);
        Ok(())
    });
}
