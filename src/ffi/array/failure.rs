//! Errors as a status and a message for the thread.

use std::cell::RefCell;
use std::ffi::{CString, c_char};
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{io, ptr};

use super::arena::c_string;
use super::range::CRange;
use crate::array::{Error, ErrorKind, ParseMetadataError, ParseUuidError, Remedy};
use crate::ffi::status::Status;
use crate::layout;

pub(super) type Result<T> = std::result::Result<T, Failure>;

pub(super) struct Failure {
    pub status: Status,
    message: CString,
    member: Option<CString>,
    range: Option<CRange>,
    remedy: Option<Remedy>,
}

impl Status {
    pub(super) fn because(self, message: impl Display) -> Failure {
        Failure {
            status: self,
            message: c_string(&message.to_string()),
            member: None,
            range: None,
            remedy: None,
        }
    }
}

/// What would let a refused call go on.
#[repr(C)]
#[allow(non_camel_case_types)]
pub enum CRemedy {
    REMEDY_NONE = 0,
    /// Call again with `RAIDKIT_FORCE`, which accepts the risk that the error describes.
    REMEDY_FORCE = 1,
    /// Call `raidkit_array_accept_risk`.
    REMEDY_ACCEPT_RISK = 2,
    /// Give the other members too, or leave out `RAIDKIT_REQUIRE_AS_BEFORE`.
    REMEDY_RUN_DEGRADED = 3,
    /// Find more of the members.
    REMEDY_FIND_MEMBERS = 4,
    /// Free some space where the member is stored.
    REMEDY_FREE_SPACE = 5,
    /// Name the volume that is meant.
    REMEDY_CHOOSE_VOLUME = 6,
    /// Once the cause is gone, resume the copy.
    REMEDY_RESUME = 7,
}

impl From<Remedy> for CRemedy {
    fn from(remedy: Remedy) -> Self {
        match remedy {
            Remedy::Force => Self::REMEDY_FORCE,
            Remedy::AcceptRisk => Self::REMEDY_ACCEPT_RISK,
            Remedy::RunDegraded => Self::REMEDY_RUN_DEGRADED,
            Remedy::FindMembers => Self::REMEDY_FIND_MEMBERS,
            Remedy::FreeSpace => Self::REMEDY_FREE_SPACE,
            Remedy::ChooseVolume => Self::REMEDY_CHOOSE_VOLUME,
            Remedy::Resume => Self::REMEDY_RESUME,
        }
    }
}

thread_local! {
    /// The thread's latest failure.
    static LAST: RefCell<Option<Failure>> = const { RefCell::new(None) };
}

fn of_last<T>(part: impl FnOnce(&Failure) -> Option<T>) -> Option<T> {
    let found = LAST.try_with(|last| last.borrow().as_ref().and_then(part));
    found.ok().flatten()
}

/// Why this thread's latest failed call on a device, an array or its events failed. The text names
/// the member if there is one, and may have several lines. It is empty before the first failure,
/// and valid until the thread's next failure or its end.
///
/// With `RAIDKIT_ERR_IO`, `errno` is `ENOSPC` if a member has no space or quota left, and else
/// `EIO`.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_last_error() -> *const c_char {
    of_last(|last| Some(last.message.as_ptr())).unwrap_or(c"".as_ptr())
}

/// The name of the device at fault in that failure, or NULL. It is valid as long as the text.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_last_error_member() -> *const c_char {
    of_last(|last| Some(last.member.as_ref()?.as_ptr())).unwrap_or(ptr::null())
}

/// The bytes of the array among which data is lost or at risk in that failure, or NULL. It is
/// valid as long as the text.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_last_error_range() -> *const CRange {
    of_last(|last| last.range.as_ref().map(ptr::from_ref)).unwrap_or(ptr::null())
}

/// What would let the call that failed go on.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_last_error_remedy() -> CRemedy {
    of_last(|last| last.remedy).map_or(CRemedy::REMEDY_NONE, Into::into)
}

/// Runs the body of a C function, and keeps the message of an error or a panic.
pub(super) fn reported(body: impl FnOnce() -> Result<()>) -> Status {
    let failure = match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => return Status::OK,
        Ok(Err(failure)) => failure,
        Err(_) => Status::ERR_INTERNAL.because("a bug in raidkit stopped the call"),
    };
    let (status, remedy) = (failure.status, failure.remedy);
    if (status as i32) < 0 {
        // A thread that is ending has nowhere to keep it.
        let _ = LAST.try_with(|last| last.replace(Some(failure)));
    }
    if status == Status::ERR_IO {
        let lacks_space = remedy == Some(Remedy::FreeSpace);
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
            member: error.member().map(c_string),
            range: error.range().as_ref().map(CRange::from),
            remedy: error.remedy(),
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
            remedy: crate::members::is_lack_of_space(&error).then_some(Remedy::FreeSpace),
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
