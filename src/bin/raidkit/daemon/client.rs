//! Asking a running array to do something.

use std::io::{self, BufReader};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::detail::Detail;
use super::paths::{self, ArrayPath};
use super::protocol::{self, MAX_REPLY_BYTES, Notice, Refusal, Request};
use crate::console;
use crate::failure::{Failure, Result};

/// How long one array that hangs may hold up a list of them all.
const PATIENCE: Duration = Duration::from_secs(30);

pub struct Client {
    /// For messages.
    name: PathBuf,
    stream: BufReader<UnixStream>,
}

impl Client {
    pub fn connect(array: &Path) -> Result<Self> {
        let location = ArrayPath::of_existing(array)?;
        Self::at(&location.control(), array, None).map_err(|cause| {
            let unreachable = format!("cannot be reached: {cause}");
            let reason = match cause.kind() {
                _ if location.inactive_note().exists() => {
                    "is inactive, for want of members; --run starts it"
                }
                io::ErrorKind::ConnectionRefused => {
                    "is not running: its process died; --assemble recovers it"
                }
                io::ErrorKind::NotFound if paths::connect(&location.socket).is_ok() => {
                    "is no array of this run \
 directory; is RAIDKIT_RUN_DIR the same?"
                }
                io::ErrorKind::NotFound => "is not a running array",
                _ => &unreachable,
            };
            Failure::new(reason).about(array)
        })
    }

    fn at(control: &Path, name: &Path, patience: Option<Duration>) -> io::Result<Self> {
        let stream = paths::connect(control)?;
        stream.set_read_timeout(patience)?;
        Ok(Self {
            name: name.to_owned(),
            stream: BufReader::new(stream),
        })
    }

    pub fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        let sent = protocol::send(self.stream.get_ref(), request);
        let answer = sent.and_then(|()| protocol::receive(&mut self.stream, MAX_REPLY_BYTES));
        let (message, remedy) = match answer {
            Ok(Some(Ok(reply))) => return Ok(reply),
            Ok(Some(Err(Refusal::Explained { message, remedy }))) => (message, remedy),
            Ok(Some(Err(Refusal::Plain(message)))) => (message, None),
            Ok(None) => ("its process ended before it answered".to_owned(), None),
            Err(cause) => (format!("its process did not answer: {cause}"), None),
        };
        let failure = Failure::new(message).about(&self.name);
        Err(Failure { remedy, ..failure })
    }

    /// For a request that has no answer but success.
    pub fn tell(&mut self, request: &Request) -> Result<()> {
        self.ask(request)
    }

    pub fn status(&mut self) -> Result<Detail> {
        self.ask(&Request::Status)
    }

    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        self.tell(&Request::Set {
            name: name.to_owned(),
            value: value.to_owned(),
        })
    }

    /// Waits for the next notice of a `Watch`. `None` once the array has gone.
    pub fn notice(&mut self) -> Option<Notice> {
        protocol::receive(&mut self.stream, MAX_REPLY_BYTES)
            .ok()
            .flatten()
    }
}

/// Every array that runs in this run directory, by name.
pub fn running_arrays() -> Result<Vec<Detail>> {
    let sockets = paths::control_files(ArrayPath::CONTROL)?;
    let status = |control: &PathBuf| {
        let status = Client::at(control, control, Some(PATIENCE)).ok()?.status();
        // One that has died, or is just stopping, is no cause for a warning.
        if let Err(failure) = &status
            && paths::connect(control).is_ok()
        {
            console::warn(&failure.message);
        }
        status.ok()
    };
    let mut arrays: Vec<_> = sockets.iter().filter_map(status).collect();
    arrays.sort_by(|one, other| one.array.cmp(&other.array));
    Ok(arrays)
}
