//! Why a command did not do its job, and the exit code that says so.

use std::fmt::Display;
use std::io;
use std::path::Path;

use raidkit::{array, layout};

use crate::console;

/// mdadm's exit codes.
pub const SUCCESS: u8 = 0;
pub const FAILED: u8 = 1;
pub const USAGE: u8 = 2;
/// For the commands whose 1 is a finding: they could not find out.
pub const UNKNOWN: u8 = 4;

pub type Result<T, E = Failure> = std::result::Result<T, E>;

#[derive(Debug)]
pub struct Failure {
    pub code: u8,
    pub message: String,
}

impl Failure {
    pub fn new(message: impl Display) -> Self {
        Self {
            code: FAILED,
            message: message.to_string(),
        }
    }

    /// The command line itself is wrong.
    pub fn usage(message: impl Display) -> Self {
        Self::new(message).with_code(USAGE)
    }

    pub fn with_code(self, code: u8) -> Self {
        Self { code, ..self }
    }

    /// Adds a line on what to try next.
    pub fn advise(mut self, advice: impl Display) -> Self {
        self.message = format!("{}\n{advice}", self.message);
        self
    }

    /// Names the array or file that this is about.
    pub fn about(mut self, subject: &Path) -> Self {
        self.message = format!("{}: {}", subject.display(), self.message);
        self
    }

    /// Tells the user, and returns the exit code.
    pub fn report(self) -> u8 {
        if !self.message.is_empty() {
            console::warn(self.message);
        }
        self.code
    }
}

/// Does `job` for each item, whatever becomes of the others. Returns the worst exit code.
pub fn for_each<T>(items: impl IntoIterator<Item = T>, job: impl FnMut(T) -> Result<u8>) -> u8 {
    let codes = items.into_iter().map(job);
    codes
        .map(|code| code.unwrap_or_else(Failure::report))
        .fold(SUCCESS, u8::max)
}

impl From<array::Error> for Failure {
    fn from(error: array::Error) -> Self {
        Self::new(error)
    }
}

impl From<layout::Error> for Failure {
    fn from(error: layout::Error) -> Self {
        Self::usage(error)
    }
}

impl From<lexopt::Error> for Failure {
    fn from(error: lexopt::Error) -> Self {
        Self::usage(error)
    }
}

/// For the errors of devices, which name their path themselves.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::new(error)
    }
}

pub trait Context<T> {
    /// Words an error as "cannot `action` `path`: cause".
    fn cannot(self, action: &str, path: &Path) -> Result<T>;
}

impl<T> Context<T> for io::Result<T> {
    fn cannot(self, action: &str, path: &Path) -> Result<T> {
        self.map_err(|cause| Failure::new(format!("cannot {action} {}: {cause}", path.display())))
    }
}
