//! Talking to the user. Reports go to standard output, and all else to standard error.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicI8, Ordering::Relaxed};
use std::time::SystemTime;

use serde::Serialize;

use crate::failure::{Failure, Result, SUCCESS};
use crate::text::{local_time, printable, printable_json};

/// A log starts afresh at this size, because the run directory is usually in memory.
const MAX_LOG_BYTES: u64 = 4 << 20;

static VERBOSITY: AtomicI8 = AtomicI8::new(0);
static SHOWS_STATUS_LINE: AtomicBool = AtomicBool::new(false);
static LOG: OnceLock<File> = OnceLock::new();

/// Below 0 is quiet, and above it verbose.
pub fn set_verbosity(verbosity: i8) {
    VERBOSITY.store(verbosity, Relaxed);
    if log::set_logger(&Logger).is_ok() {
        log::set_max_level(if verbosity > 0 {
            log::LevelFilter::Info
        } else {
            log::LevelFilter::Warn
        });
    }
}

/// Sends all later messages to `file`, with their time.
pub fn log_to(file: File) {
    LOG.get_or_init(|| file);
}

struct Logger;

impl log::Log for Logger {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        warn(record.args());
    }

    fn flush(&self) {}
}

pub fn warn(message: impl Display) {
    let message = message.to_string();
    let lines: Vec<_> = message.lines().map(printable).collect();
    let text = lines.join("\n         ");
    // There is nowhere left to report a failure to report.
    let _ = if let Some(mut log) = LOG.get() {
        if log.metadata().is_ok_and(|file| file.len() > MAX_LOG_BYTES) {
            let _ = log.set_len(0);
        }
        log.write_all(format!("{}: {text}\n", local_time(SystemTime::now())).as_bytes())
    } else {
        clear_status_line();
        io::stderr().write_all(format!("raidkit: {text}\n").as_bytes())
    };
}

/// A message that `--quiet` drops.
pub fn inform(message: impl Display) {
    if VERBOSITY.load(Relaxed) >= 0 {
        warn(message);
    }
}

pub fn print(text: &str) -> Result<()> {
    let mut out = io::stdout().lock();
    let written = out.write_all(text.as_bytes()).and_then(|()| out.flush());
    written.map_err(|cause| match cause.kind() {
        // The reader has seen enough, and needs no message.
        io::ErrorKind::BrokenPipe => Failure::new(""),
        _ => Failure::new(format!("cannot write to standard output: {cause}")),
    })
}

pub fn json(report: &impl Serialize) -> Result<()> {
    let text = serde_json::to_string_pretty(report).map_err(Failure::new)?;
    print(&(printable_json(&text) + "\n"))
}

/// The answer to a yes-or-no question; `None` without a terminal to ask on.
pub fn ask(question: &str) -> Option<bool> {
    if !io::stdin().is_terminal() {
        return None;
    }
    let mut answer = String::new();
    let asked =
        write!(io::stderr(), "{question} [y/N] ").and_then(|()| io::stdin().read_line(&mut answer));
    Some(asked.is_ok() && matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}

pub fn has_status_line() -> bool {
    VERBOSITY.load(Relaxed) >= 0 && io::stderr().is_terminal()
}

/// Shows `text` in place of the last such line, until the next message.
pub fn show_status_line(text: &str) {
    SHOWS_STATUS_LINE.store(true, Relaxed);
    let _ = io::stderr().write_all(format!("\r{text}\x1b[K").as_bytes());
}

pub fn clear_status_line() {
    if SHOWS_STATUS_LINE.swap(false, Relaxed) {
        let _ = io::stderr().write_all(b"\r\x1b[K");
    }
}

impl Failure {
    /// Tells the user, and returns the exit code.
    pub fn report(self) -> u8 {
        if !self.message.is_empty() {
            warn(self.message);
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
