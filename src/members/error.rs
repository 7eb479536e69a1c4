//! The one error type of arrays.

use std::ops::Range;
use std::{fmt, io};

use crate::device::Failed;
use crate::format::FormatError;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// What kind of thing went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument makes no sense, or breaks a stated limit.
    InvalidArgument,
    /// The request reaches past the end of the array.
    OutOfRange,
    /// The array, or a member, cannot be written.
    ReadOnly,
    /// The array has been stopped.
    Stopped,
    /// The array's present state does not allow this; a later one may.
    Busy,
    /// Another array, or another program, holds the device.
    InUse,
    /// The device holds a superblock or a file system that would be overwritten.
    WouldOverwrite,
    /// The device is too small for its job.
    TooSmall,
    /// A device failed an I/O that redundancy could not make up for.
    Io,
    /// Too little redundancy is left to know the data.
    DataLost,
    /// Too many members have failed.
    ArrayFailed,
    /// The device holds no md superblock.
    NoSuperblock,
    /// Metadata is damaged, or belongs to another array.
    Corrupt,
    /// The feature is recognised, and not supported here.
    Unsupported,
    /// Too few usable members were given.
    NotEnoughMembers,
    /// Going on risks wrong data, and has to be forced.
    NeedsForce,
    /// The array has no such member.
    NoSuchMember,
    /// The array has no attribute of that name.
    NoSuchAttribute,
    /// The caller cancelled the job before its end.
    Interrupted,
}

/// What would let a refused operation go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Remedy {
    /// Ask again with force, which accepts the risk that the error describes.
    Force,
    /// Tell the running array to [accept the risk](crate::array::Array::accept_risk).
    AcceptRisk,
    /// Give the other members too, or start with [those that are
    /// enough](crate::array::Presence::Enough).
    RunDegraded,
    /// Find more of the members.
    FindMembers,
    /// Free some space on the file system or device that holds the member.
    FreeSpace,
    /// Name the volume that is meant, of those in the [survey](crate::rescue::Survey).
    ChooseVolume,
    /// Once the cause is gone, [resume](crate::rescue::CopyOut::resume) the copy.
    Resume,
}

impl ErrorKind {
    pub(crate) fn because(self, message: impl Into<String>) -> Error {
        Error(Box::new(Details {
            kind: self,
            member: None,
            message: message.into(),
            cause: None,
            range: None,
            remedy: match self {
                Self::NeedsForce => Some(Remedy::Force),
                Self::NotEnoughMembers => Some(Remedy::FindMembers),
                _ => None,
            },
        }))
    }
}

/// A failed operation on an array. Its text names the cause, and the member if there is one.
#[derive(Debug)]
pub struct Error(Box<Details>);

#[derive(Debug)]
struct Details {
    kind: ErrorKind,
    member: Option<String>,
    message: String,
    cause: Option<io::Error>,
    range: Option<Range<u64>>,
    remedy: Option<Remedy>,
}

impl Error {
    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The name of the device at fault, where one is.
    pub fn member(&self) -> Option<&str> {
        self.0.member.as_deref()
    }

    /// The device's own error, where one is the cause.
    pub fn io_error(&self) -> Option<&io::Error> {
        self.0.cause.as_ref()
    }

    /// The bytes of the array that are lost or at risk, where the error is about some.
    pub fn range(&self) -> Option<Range<u64>> {
        self.0.range.clone()
    }

    /// What would let the operation go on, where something would.
    pub fn remedy(&self) -> Option<Remedy> {
        self.0.remedy
    }

    pub(crate) fn io(member: &str, doing: impl fmt::Display, cause: io::Error) -> Self {
        let kind = match cause.kind() {
            io::ErrorKind::ResourceBusy => ErrorKind::InUse,
            _ => ErrorKind::Io,
        };
        // The errors of our own devices say all that already.
        let inner = cause.get_ref();
        let message = match (
            inner.and_then(|it| it.downcast_ref()),
            inner.and_then(|it| it.downcast_ref::<Self>()),
        ) {
            (Some(Failed { name, message }), _) if name == member => message.clone(),
            (_, Some(error)) if error.member() == Some(member) => error.message().to_owned(),
            _ => format!("cannot {doing}: {cause}"),
        };
        let mut error = kind.because(message).on(member);
        if is_lack_of_space(&cause) {
            error.0.remedy = Some(Remedy::FreeSpace);
        }
        error.0.cause = Some(cause);
        error
    }

    /// Whether a write found no space, which says nothing against the device.
    pub(crate) fn is_lack_of_space(&self) -> bool {
        self.0.remedy == Some(Remedy::FreeSpace)
    }

    /// The same error, for another caller.
    pub(crate) fn duplicate(&self) -> Self {
        let copy = |cause: &io::Error| io::Error::new(cause.kind(), cause.to_string());
        Self(Box::new(Details {
            member: self.0.member.clone(),
            message: self.0.message.clone(),
            cause: self.io_error().map(copy),
            range: self.range(),
            ..*self.0
        }))
    }

    pub(crate) fn on(mut self, member: &str) -> Self {
        self.0.member = Some(member.to_owned());
        self
    }

    pub(crate) fn at(mut self, range: Range<u64>) -> Self {
        self.0.range = Some(range);
        self
    }

    pub(crate) fn unless(mut self, remedy: Remedy) -> Self {
        self.0.remedy = Some(remedy);
        self
    }

    /// The text without the member's name.
    pub(crate) fn message(&self) -> &str {
        &self.0.message
    }

    /// Appends a line of detail or advice.
    pub(crate) fn and(mut self, line: impl fmt::Display) -> Self {
        self.0.message = format!("{}\n{line}", self.0.message);
        self
    }
}

pub(crate) fn is_lack_of_space(cause: &io::Error) -> bool {
    use io::ErrorKind::{QuotaExceeded, StorageFull};
    matches!(cause.kind(), StorageFull | QuotaExceeded)
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(member) = &self.0.member {
            write!(f, "{member}: ")?;
        }
        f.write_str(&self.0.message)
    }
}

impl std::error::Error for Error {}

impl From<crate::layout::Error> for Error {
    fn from(error: crate::layout::Error) -> Self {
        ErrorKind::InvalidArgument.because(error.to_string())
    }
}

impl From<FormatError> for Error {
    fn from(error: FormatError) -> Self {
        let kind = match error {
            FormatError::NoSuperblock => ErrorKind::NoSuperblock,
            FormatError::Checksum { .. } | FormatError::Damaged(_) => ErrorKind::Corrupt,
            FormatError::Unsupported(_) => ErrorKind::Unsupported,
            FormatError::Limit { .. } => ErrorKind::InvalidArgument,
            FormatError::TooSmall { .. } => ErrorKind::TooSmall,
        };
        kind.because(error.to_string())
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match (error.kind(), error.io_error()) {
            (_, Some(cause)) => cause.kind(),
            (ErrorKind::InvalidArgument | ErrorKind::OutOfRange, _) => io::ErrorKind::InvalidInput,
            (ErrorKind::ReadOnly, _) => io::ErrorKind::ReadOnlyFilesystem,
            (ErrorKind::Busy | ErrorKind::InUse, _) => io::ErrorKind::ResourceBusy,
            (ErrorKind::Corrupt, _) => io::ErrorKind::InvalidData,
            (ErrorKind::Unsupported, _) => io::ErrorKind::Unsupported,
            _ => io::ErrorKind::Other,
        };
        io::Error::new(kind, error)
    }
}
