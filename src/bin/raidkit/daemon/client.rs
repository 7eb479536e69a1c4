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
        Self::at(&location.control(), array).map_err(|cause| {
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

    fn at(control: &Path, name: &Path) -> io::Result<Self> {
        Ok(Self {
            name: name.to_owned(),
            stream: BufReader::new(paths::connect(control)?),
        })
    }

    pub fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        let sent = protocol::send(self.stream.get_ref(), request);
        let reason = match sent.and_then(|()| protocol::receive(&mut self.stream, MAX_REPLY_BYTES))
        {
            Ok(Some(Ok(reply))) => return Ok(reply),
            Ok(Some(Err(Refusal::Explained { message, remedy }))) => {
                return Err(Failure {
                    remedy,
                    ..Failure::new(message)
                }
                .about(&self.name));
            }
            Ok(Some(Err(Refusal::Plain(message)))) => message,
            Ok(None) => "its process ended before it answered".to_owned(),
            Err(cause) => format!("its process did not answer: {cause}"),
        };
        Err(Failure::new(reason).about(&self.name))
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
        let mut client = Client::at(control, control).ok()?;
        client
            .stream
            .get_ref()
            .set_read_timeout(Some(PATIENCE))
            .ok()?;
        let status = client.status();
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
