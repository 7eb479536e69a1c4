//! Requests, and their replies.

use super::{
    ALLOCATION_ID, CHUNK_MAGIC, ClientFlags, Export, MAX_PAYLOAD, REPLY_MAGIC, REQUEST_BYTES,
    REQUEST_MAGIC, Violation, field,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Read,
    Write,
    Disconnect,
    Flush,
    Trim,
    WriteZeroes,
    BlockStatus,
    Unknown,
}

/// Why a request failed, in the protocol's own numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Errno {
    ReadOnly = 1,
    Io = 5,
    Invalid = 22,
    NoSpace = 28,
    Shutdown = 108,
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub command: Command,
    flags: u16,
    cookie: [u8; 8],
    pub offset: u64,
    pub len: u32,
}

impl Request {
    const FUA: u16 = 1 << 0;
    const NO_HOLE: u16 = 1 << 1;
    const ONE_RUN: u16 = 1 << 3;

    pub fn parse(header: &[u8; REQUEST_BYTES]) -> Result<Self, Violation> {
        if u32::from_be_bytes(field(header, 0)) != REQUEST_MAGIC {
            return Err(Violation("a request without its magic number"));
        }
        Ok(Self {
            flags: u16::from_be_bytes(field(header, 4)),
            command: match u16::from_be_bytes(field(header, 6)) {
                0 => Command::Read,
                1 => Command::Write,
                2 => Command::Disconnect,
                3 => Command::Flush,
                4 => Command::Trim,
                6 => Command::WriteZeroes,
                7 => Command::BlockStatus,
                _ => Command::Unknown,
            },
            cookie: field(header, 8),
            offset: u64::from_be_bytes(field(header, 16)),
            len: u32::from_be_bytes(field(header, 24)),
        })
    }

    /// How many bytes follow the header, even if the request is refused.
    pub fn payload(&self) -> u32 {
        if self.command == Command::Write {
            self.len
        } else {
            0
        }
    }

    /// Whether what it changes must be durable before the reply.
    pub fn is_fua(&self) -> bool {
        self.flags & Self::FUA != 0
    }

    pub fn may_deallocate(&self) -> bool {
        self.flags & Self::NO_HOLE == 0
    }

    /// Refuses what the client was told not to ask for.
    pub fn check(&self, export: Export, client: ClientFlags) -> Result<(), Errno> {
        use Command::{BlockStatus, Flush, Read, Trim, Unknown, Write, WriteZeroes};
        let allowed = Self::FUA
            | match self.command {
                WriteZeroes => Self::NO_HOLE,
                BlockStatus => Self::ONE_RUN,
                _ => 0,
            };
        let end = self.offset.checked_add(self.len.into());
        let fits = end.is_some_and(|end| end <= export.size);
        match self.command {
            _ if self.flags & !allowed != 0 => Err(Errno::Invalid),
            Unknown => Err(Errno::Invalid),
            BlockStatus if !client.block_status || self.len == 0 => Err(Errno::Invalid),
            Flush if end != Some(0) => Err(Errno::Invalid),
            Read | Write if self.len > MAX_PAYLOAD => Err(Errno::Invalid),
            Write | Trim | WriteZeroes if export.read_only => Err(Errno::ReadOnly),
            _ if !fits => Err(self.past_the_end()),
            _ => Ok(()),
        }
    }

    /// The error for reaching past the end, which depends on the command.
    pub fn past_the_end(&self) -> Errno {
        match self.command {
            Command::Write | Command::WriteZeroes => Errno::NoSpace,
            _ => Errno::Invalid,
        }
    }

    /// The header of the reply. Data follows it only for a read that succeeded.
    pub fn reply(&self, outcome: Result<(), Errno>, client: ClientFlags) -> Header {
        let errno = outcome.err().map_or(0, |it| it as u32).to_be_bytes();
        let is_chunk =
            client.structured && matches!(self.command, Command::Read | Command::BlockStatus);
        match outcome {
            _ if !is_chunk => Header::of(&[&REPLY_MAGIC.to_be_bytes(), &errno, &self.cookie]),
            Ok(()) if self.len == 0 => self.only_chunk(0, &[], 0),
            Ok(()) => self.only_chunk(1, &self.offset.to_be_bytes(), self.len),
            // It has no message.
            Err(_) => self.only_chunk(1 << 15 | 1, &[&errno[..], &[0, 0]].concat(), 0),
        }
    }

    /// The reply that gives block status, from the length of each run and whether it is zeros.
    pub fn status_reply(&self, runs: &[(u64, bool)]) -> (Header, Vec<u8>) {
        const HOLE_AND_ZERO: u32 = 3;
        let is_one = self.flags & Self::ONE_RUN != 0;
        let runs = runs.iter().take(if is_one { 1 } else { usize::MAX });
        let words = runs.flat_map(|&(len, zero)| [len as u32, u32::from(zero) * HOLE_AND_ZERO]);
        let data: Vec<_> = words.flat_map(u32::to_be_bytes).collect();
        let header = self.only_chunk(5, &ALLOCATION_ID.to_be_bytes(), data.len() as u32);
        (header, data)
    }

    /// A structured reply in one chunk: `fields`, and then `rest` more bytes.
    fn only_chunk(&self, kind: u32, fields: &[u8], rest: u32) -> Header {
        const DONE: u32 = 1 << 16;
        let start = [CHUNK_MAGIC, DONE | kind].map(u32::to_be_bytes);
        let len = (fields.len() as u32 + rest).to_be_bytes();
        Header::of(&[start.as_flattened(), &self.cookie, &len, fields])
    }
}

/// The start of a reply.
pub struct Header([u8; 28], usize);

impl Header {
    fn of(parts: &[&[u8]]) -> Self {
        parts
            .iter()
            .fold(Self([0; 28], 0), |Self(mut bytes, len), part| {
                bytes[len..len + part.len()].copy_from_slice(part);
                Self(bytes, len + part.len())
            })
    }
}

impl std::ops::Deref for Header {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0[..self.1]
    }
}
