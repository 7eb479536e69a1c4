//! The devices that an assembly leaves out.

use std::fmt;

/// A device that an assembly did not use.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rejection {
    /// The device's name.
    pub name: String,
    /// What kind of reason there is.
    pub kind: RejectionKind,
    /// The reason in words.
    pub reason: String,
}

/// Why an assembly did not use a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RejectionKind {
    /// It has no superblock, a damaged one, or one that is not supported.
    Unusable,
    /// It belongs to another array.
    Foreign,
    /// It has missed writes, or has failed.
    Stale,
    /// It was given twice.
    Duplicate,
    /// It is shorter than its superblock says.
    Truncated,
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.name, self.reason)
    }
}

impl RejectionKind {
    pub(super) fn of(self, member: &str, reason: impl Into<String>) -> Rejection {
        Rejection {
            name: member.to_owned(),
            kind: self,
            reason: reason.into(),
        }
    }
}
