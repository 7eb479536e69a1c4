//! Why a command did not do its job, and the exit code that says so.

use std::fmt::Display;
use std::io;
use std::path::Path;

use raidkit::array::{self, Remedy};
use raidkit::{config, layout};

/// mdadm's exit codes.
pub const SUCCESS: u8 = 0;
pub const FAILED: u8 = 1;
pub const USAGE: u8 = 2;
/// For the commands whose 1 is a finding: they could not find out.
pub const UNKNOWN: u8 = 4;

pub type Result<T, E = Failure> = std::result::Result<T, E>;

#[derive(Clone, Debug)]
pub struct Failure {
    pub code: u8,
    pub message: String,
    /// What would let the command go on. Advice is chosen from this, never from the message.
    pub remedy: Option<Remedy>,
}

impl Failure {
    pub fn new(message: impl Display) -> Self {
        Self {
            code: FAILED,
            message: message.to_string(),
            remedy: None,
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
}

impl From<array::Error> for Failure {
    fn from(error: array::Error) -> Self {
        Self {
            remedy: error.remedy(),
            ..Self::new(error)
        }
    }
}

impl From<config::Error> for Failure {
    fn from(error: config::Error) -> Self {
        let advice = match error.kind() {
            config::ErrorKind::NoMember => {
                "Check the ARRAY and DEVICE lines of the configuration; --examine --scan shows what they find."
            }
            config::ErrorKind::Ambiguous => "Choose one with --uuid.",
            _ => return Self::new(error),
        };
        Self::new(error).advise(advice)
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
