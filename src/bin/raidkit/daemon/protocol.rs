//! The messages of the control socket: lines of JSON, a reply for each request.

use std::io::{self, BufRead, Write};

use raidkit::array::Remedy;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::files::FullPath;

pub const MAX_REQUEST_BYTES: u64 = 1 << 20;
/// Room for the widest array, with every bad-block log full.
pub const MAX_REPLY_BYTES: u64 = 64 << 20;

/// Each says what it is answered with, unless that is nothing.
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// A `Detail`.
    Status,
    /// A `Detail`, and from then on a `Notice` for each event, until the array stops.
    Watch,
    /// Whether the array came to be idle in this time.
    Wait {
        millis: u64,
    },
    /// Answered once the members are released.
    Stop {
        force: bool,
    },
    ReadOnly {
        force: bool,
    },
    ReadWrite,
    /// Carries on with a sync that has stopped, and with `force`, one that trusts doubtful parity.
    Resume {
        force: bool,
    },
    /// Pairs of name and value; all of them if none is named.
    Get(Vec<String>),
    Set {
        name: String,
        value: String,
    },
    /// The number of the member that is at this path.
    Find {
        path: FullPath,
        prefer_faulty: bool,
    },
    /// The device's state, as a `MemberState`.
    Add {
        path: FullPath,
        joining: Joining,
        write_mostly: Option<bool>,
    },
    /// Adds a device to the end of a linear array.
    Append(FullPath),
    Fail(usize),
    Remove(usize),
    Replace {
        member: usize,
        with: Option<usize>,
    },
    AddBitmap(NewBitmap),
    RemoveBitmap,
    Grow(Growth),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Joining {
    EitherWay,
    AsBefore,
    AsSpare,
    AsJournal,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NewBitmap {
    pub file: Option<FullPath>,
    pub chunk: Option<u64>,
    pub delay: Option<u32>,
    pub write_behind: u32,
}

/// Levels and layouts are md's numbers.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Growth {
    pub level: Option<i32>,
    pub layout: Option<u32>,
    pub raid_devices: Option<u32>,
    pub chunk: Option<u64>,
    pub size: Option<u64>,
    pub max_size: bool,
    pub backup_file: Option<FullPath>,
    pub assume_clean: bool,
    pub force: bool,
}

/// The answer to a request that has failed.
#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Refusal {
    Explained {
        message: String,
        remedy: Option<Remedy>,
    },
    /// From an array that raidkit 0.1 started.
    Plain(String),
}

/// What a monitor needs to know of an event.
#[derive(Debug, Serialize, Deserialize)]
pub enum Notice {
    Failed {
        member: String,
        spare: bool,
    },
    SpareActive(String),
    SyncStarted,
    SyncProgress(u8),
    SyncFinished {
        mismatch_sectors: u64,
    },
    /// The watcher fell behind, and this is how things stand.
    Missed {
        degraded: bool,
    },
    /// Nothing has happened for a while. Sending it shows whether the watcher is still there.
    Alive,
}

pub fn send(mut to: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    to.write_all(&line)
}

/// `None` once the other side has closed.
pub fn receive<T: DeserializeOwned>(from: impl BufRead, limit: u64) -> io::Result<Option<T>> {
    let mut line = Vec::new();
    from.take(limit).read_until(b'\n', &mut line)?;
    match line.last() {
        None => Ok(None),
        Some(b'\n') => Ok(Some(serde_json::from_slice(&line)?)),
        Some(_) => Err(io::Error::new(
            io::ErrorKind::InvalidData,
            "the message is too long, or cut short",
        )),
    }
}
