//! mdadm.conf: reading it, and finding the members of the arrays that it names.
//!
//! ```no_run
//! use raidkit::array::Array;
//! use raidkit::config::{Config, find_members};
//! use raidkit::device::FileDevice;
//!
//! let config = Config::system()?;
//! let found = find_members(config.candidate_devices());
//! for line in config.arrays.iter().filter(|line| !line.ignored) {
//!     let mut plan = Array::assemble();
//!     for member in line.select(&found)? {
//!         plan = plan.member(FileDevice::open(&member.path)?);
//!     }
//!     println!("{:?} has {} bytes", line.path(), plan.start()?.size());
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod find;
mod parse;
mod policy;
mod read;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use crate::array::{Metadata, Uuid};
use crate::layout::Level;
pub use find::{FoundMember, find_members};
use policy::PolicyLine;
pub use policy::{Action, DevicePolicy};

/// What a configuration says. Where a setting is given twice, the first counts.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Config {
    /// The words of the DEVICE lines: globs, `partitions` and `containers`.
    pub devices: Vec<PathBuf>,
    /// The ARRAY lines.
    pub arrays: Vec<ArrayLine>,
    /// MAILADDR: where a monitor sends mail.
    pub mail_address: Option<String>,
    /// MAILFROM: whom that mail is from.
    pub mail_from: Option<String>,
    /// PROGRAM: what a monitor runs for each event.
    pub program: Option<PathBuf>,
    /// HOMEHOST as written: a name, `<system>` or `<none>`, or with none of those, `<ignore>`.
    /// See [`home_host`](Self::home_host).
    pub homehost: Option<String>,
    /// What was passed over, each with its file and line; at most 101 for a file.
    pub warnings: Vec<String>,
    /// The words of the AUTO line, in lower case.
    auto: Option<Vec<String>>,
    policies: Vec<PolicyLine>,
}

/// An array, and how to know its members: they have every identity that is given.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct ArrayLine {
    /// Where the array is served, as written. See [`path`](Self::path).
    pub device: Option<PathBuf>,
    /// The line says `<ignore>`: what it matches is never assembled by a scan.
    pub ignored: bool,
    /// The array's UUID.
    pub uuid: Option<Uuid>,
    /// Its `host:name`, or the part after the colon.
    pub name: Option<String>,
    /// The preferred minor of 0.90 metadata.
    pub super_minor: Option<u32>,
    /// Globs, of which a member's path must match one.
    pub devices: Vec<String>,
    /// Its level.
    pub level: Option<Level>,
    /// Its number of slots; during a reshape, the old or the new.
    pub num_devices: Option<usize>,
    /// The version of its superblocks.
    pub metadata: Option<Metadata>,
    /// How many spares a monitor expects.
    pub spares: Option<usize>,
    /// The group within which a monitor moves spares.
    pub spare_group: Option<String>,
    /// The file of its write-intent bitmap.
    pub bitmap: Option<PathBuf>,
    /// The value of `auto=`, in lower case.
    pub auto: Option<String>,
}

impl ArrayLine {
    /// Where the array is served. As in mdadm, a bare name is under `/dev/md`.
    pub fn path(&self) -> Option<PathBuf> {
        let device = self.device.as_ref().filter(|_| !self.ignored)?;
        let is_bare = device.parent() == Some(Path::new(""));
        Some(Path::new(if is_bare { "/dev/md" } else { "" }).join(device))
    }

    /// Whether it tells one array from others, by a UUID, a name, a minor or devices.
    pub fn identifies(&self) -> bool {
        self.uuid.is_some()
            || self.name.is_some()
            || self.super_minor.is_some()
            || !self.devices.is_empty()
    }
}

/// What kind of thing went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A file or folder cannot be read.
    Unreadable,
    /// A line cannot be understood.
    Syntax,
    /// No device matches an ARRAY line.
    NoMember,
    /// Members of several arrays match it.
    Ambiguous,
}

impl ErrorKind {
    fn because(self, message: String) -> Error {
        Error {
            kind: self,
            message,
        }
    }
}

/// Its text names the cause, and the file and line if one is at fault.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}
