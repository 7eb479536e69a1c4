//! Telling people and programs what a monitor has seen.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::process::{self, Command, ExitStatus, Stdio};
use std::time::{Duration, SystemTime};
use std::{env, fmt};

use raidkit::config::Config;

use crate::daemon::running_arrays;
use crate::report::mdstat;
use crate::text::{local_time, printable};
use crate::{console, files};

const SYSLOG_TIMEOUT: Duration = Duration::from_secs(5);

/// mdadm's events, under its names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    DeviceDisappeared,
    RebuildStarted,
    Rebuild(u8),
    RebuildFinished,
    Fail,
    FailSpare,
    SpareActive,
    NewArray,
    DegradedArray,
    MoveSpare,
    SparesMissing,
    TestMessage,
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rebuild(percent) => write!(f, "Rebuild{percent:02}"),
            _ => write!(f, "{self:?}"),
        }
    }
}

impl Event {
    fn is_mailed(self) -> bool {
        matches!(
            self,
            Self::Fail
                | Self::FailSpare
                | Self::DegradedArray
                | Self::SparesMissing
                | Self::TestMessage
        )
    }

    fn priority(self) -> i32 {
        match self {
            Self::DeviceDisappeared | Self::Fail | Self::FailSpare | Self::DegradedArray => {
                libc::LOG_CRIT
            }
            Self::RebuildStarted
            | Self::Rebuild(_)
            | Self::RebuildFinished
            | Self::SparesMissing => libc::LOG_WARNING,
            Self::SpareActive | Self::NewArray | Self::MoveSpare | Self::TestMessage => {
                libc::LOG_INFO
            }
        }
    }
}

pub struct Recipients {
    pub program: Option<PathBuf>,
    pub mail_address: Option<String>,
    pub mail_from: Option<String>,
    pub syslog: bool,
}

/// As syslog has it: `Dec  6 07:20:25`.
fn timestamp() -> String {
    local_time(SystemTime::now())
        .chars()
        .skip(4)
        .take(15)
        .collect()
}

fn check_success(status: ExitStatus) -> io::Result<()> {
    if status.success() {
        Ok(())
    } else {
        Err(io::Error::other(status.to_string()))
    }
}

fn sendmail() -> OsString {
    let search_path = env::var_os("PATH").unwrap_or_default();
    let folders = env::split_paths(&search_path).chain(["/usr/sbin".into(), "/usr/lib".into()]);
    let installed = || {
        folders
            .map(|folder| folder.join("sendmail"))
            .find(|path| path.is_file())
    };
    env::var_os("RAIDKIT_SENDMAIL")
        .unwrap_or_else(|| installed().map_or("sendmail".into(), PathBuf::into_os_string))
}

impl Recipients {
    /// A recipient that fails does not keep the alert from the others.
    pub fn alert(&self, event: Event, array: &Path, device: Option<&str>) {
        let warn = |action: &str, outcome: io::Result<()>| {
            outcome.unwrap_or_else(|cause| {
                console::warn(format!("cannot {action} for the {event} event: {cause}"))
            });
        };
        let shown = device.map(printable);
        let related = shown.as_deref();
        let name = printable(&array.to_string_lossy()).into_owned();
        if let Some(program) = &self.program {
            // As in mdadm, a bare name is a file here first, and no shell sees the arguments.
            let program = if program.is_file() {
                files::absolute(program)
            } else {
                program.clone()
            };
            let status = Command::new(&program)
                .arg(event.to_string())
                .arg(array)
                .args(device)
                .stdin(Stdio::null())
                .status();
            warn(
                &format!("run {}", program.display()),
                status.and_then(check_success),
            );
        }
        if let Some(address) = self.mail_address.as_ref().filter(|_| event.is_mailed()) {
            warn("send mail", self.mail(address, event, &name, related));
        }
        if self.syslog {
            warn("write to syslog", syslog(event, &name, related));
        }
        if self.program.is_none() && self.mail_address.is_none() {
            let line = format!(
                "{}: {event} on {name} {}\n",
                timestamp(),
                related.unwrap_or("unknown device")
            );
            console::print(&line).unwrap_or_else(|failure| _ = failure.report());
        }
    }

    fn mail(
        &self,
        address: &str,
        event: Event,
        array: &str,
        device: Option<&str>,
    ) -> io::Result<()> {
        let host = printable(&Config::default().home_host().unwrap_or_default()).into_owned();
        let from = printable(
            self.mail_from
                .as_deref()
                .unwrap_or("raidkit monitoring <root>"),
        );
        let device = device.map_or(String::new(), |device| {
            format!("It concerns the member {device}.\n")
        });
        let arrays = running_arrays().map_or_else(
            |failure| failure.message,
            |arrays| mdstat::text(&arrays, &[]),
        );
        let message = format!(
            "From: {from}\nTo: {}\nSubject: {event} event on {array}:{host}\nAuto-Submitted: \
             auto-generated\n\
             MIME-Version: 1.0\nContent-Type: text/plain; charset=utf-8\n\n\
             raidkit on {host} saw a {event} event on the array {array}.\n{device}\nThe arrays \
             now:\n\n{arrays}",
            printable(address)
        );
        let mut child = Command::new(sendmail())
            .args(["-t", "-i"])
            .stdin(Stdio::piped())
            .spawn()?;
        let written = child
            .stdin
            .take()
            .map_or(Ok(()), |mut input| input.write_all(message.as_bytes()));
        child.wait().and_then(check_success).and(written)
    }
}

fn syslog(event: Event, array: &str, device: Option<&str>) -> io::Result<()> {
    let detail = match device {
        Some(remark) if remark.starts_with(' ') => format!(":{remark}"),
        Some(device) => format!(", component device {device}"),
        None => String::new(),
    };
    let line = format!(
        "<{}>{} raidkit[{}]: {event} event detected on md device {array}{detail}",
        libc::LOG_DAEMON | event.priority(),
        timestamp(),
        process::id()
    );
    let socket = UnixDatagram::unbound()?;
    socket.set_write_timeout(Some(SYSLOG_TIMEOUT))?;
    socket
        .send_to(
            line.as_bytes(),
            env::var_os("RAIDKIT_SYSLOG").unwrap_or("/dev/log".into()),
        )
        .map(drop)
}
