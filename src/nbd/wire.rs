//! The NBD protocol as bytes: what a client sends, parsed, and what a server sends, encoded.
//!
//! It does no I/O and needs only `std`. Every number on the wire is big-endian.

/// The most that one read or write may carry, which is also the protocol's default.
pub const MAX_PAYLOAD: u32 = 32 << 20;
/// Room for the protocol's longest name, 4096 bytes, and whatever comes with it.
pub const MAX_OPTION: u32 = 64 << 10;
const PREFERRED_BLOCK: u32 = 4096;

pub const OPTION_BYTES: usize = 16;
pub const REQUEST_BYTES: usize = 28;
pub const REPLY_BYTES: usize = 16;

/// Two magic words, then the flags for fixed newstyle and no zeroes.
pub const GREETING: &[u8] = b"NBDMAGICIHAVEOPT\x00\x03";
const OPTION_MAGIC: u64 = u64::from_be_bytes(*b"IHAVEOPT");
const OPTION_REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
const REQUEST_MAGIC: u32 = 0x2560_9513;
const REPLY_MAGIC: u32 = 0x6744_6698;

/// The client broke the protocol so that nothing more can be understood.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Violation(pub &'static str);

impl From<Violation> for std::io::Error {
    fn from(violation: Violation) -> Self {
        Self::new(std::io::ErrorKind::InvalidData, violation.0)
    }
}

/// The `N` bytes at `at` of a header.
fn field<const N: usize>(header: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|index| header[at + index])
}

/// The array as one client was told of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Export {
    pub size: u64,
    pub read_only: bool,
}

impl Export {
    /// Its size and its transmission flags.
    fn encode(self) -> Vec<u8> {
        const HAS_FLAGS: u16 = 1 << 0;
        const READ_ONLY: u16 = 1 << 1;
        const FLUSH: u16 = 1 << 2;
        const FUA: u16 = 1 << 3;
        const TRIM: u16 = 1 << 5;
        const WRITE_ZEROES: u16 = 1 << 6;
        const MULTI_CONN: u16 = 1 << 8;
        let access = if self.read_only {
            READ_ONLY
        } else {
            TRIM | WRITE_ZEROES
        };
        let flags = HAS_FLAGS | FLUSH | FUA | MULTI_CONN | access;
        [&self.size.to_be_bytes()[..], &flags.to_be_bytes()].concat()
    }
}

/// The client's answer to the greeting.
#[derive(Clone, Copy, Debug)]
pub struct ClientFlags {
    no_zeroes: bool,
}

impl ClientFlags {
    pub fn parse(bytes: [u8; 4]) -> Result<Self, Violation> {
        match u32::from_be_bytes(bytes) {
            flags @ 0..=3 => Ok(Self {
                no_zeroes: flags & 2 != 0,
            }),
            _ => Err(Violation("unknown handshake flags")),
        }
    }
}

/// The header of one step of the handshake; `len` bytes of data follow it.
#[derive(Clone, Copy, Debug)]
pub struct ClientOption {
    code: u32,
    pub len: u32,
}

/// What follows the answer to an option.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Option,
    Transmission,
    Close,
}

mod option {
    pub const EXPORT_NAME: u32 = 1;
    pub const ABORT: u32 = 2;
    pub const LIST: u32 = 3;
    pub const INFO: u32 = 6;
    pub const GO: u32 = 7;
}

mod answer {
    pub const ACK: u32 = 1;
    pub const SERVER: u32 = 2;
    pub const INFO: u32 = 3;
    pub const UNSUPPORTED: u32 = 1 << 31 | 1;
    pub const INVALID: u32 = 1 << 31 | 3;
    pub const TOO_BIG: u32 = 1 << 31 | 9;
}

impl ClientOption {
    pub fn parse(header: &[u8; OPTION_BYTES]) -> Result<Self, Violation> {
        if u64::from_be_bytes(field(header, 0)) != OPTION_MAGIC {
            return Err(Violation("an option without its magic number"));
        }
        Ok(Self {
            code: u32::from_be_bytes(field(header, 8)),
            len: u32::from_be_bytes(field(header, 12)),
        })
    }

    /// The last words to a client whose option is longer than [`MAX_OPTION`].
    pub fn refusal(self) -> Vec<u8> {
        match self.code {
            option::EXPORT_NAME => Vec::new(),
            _ => self.reply(answer::TOO_BIG, b"the option is too long"),
        }
    }

    /// What to send for this option and its `data`. There is one export, and any name selects it.
    pub fn answer(self, data: &[u8], client: ClientFlags, export: Export) -> (Vec<u8>, Next) {
        let ack = self.reply(answer::ACK, &[]);
        match self.code {
            option::EXPORT_NAME => {
                let padding = if client.no_zeroes { 0 } else { 124 };
                (
                    [export.encode(), vec![0; padding]].concat(),
                    Next::Transmission,
                )
            }
            option::ABORT => (ack, Next::Close),
            option::LIST if data.is_empty() => {
                let empty_name = self.reply(answer::SERVER, &0u32.to_be_bytes());
                ([empty_name, ack].concat(), Next::Option)
            }
            option::INFO | option::GO if is_info_request(data) => {
                const EXPORT: u16 = 0;
                const BLOCK_SIZE: u16 = 3;
                let info = |kind: u16, body: &[u8]| {
                    self.reply(answer::INFO, &[&kind.to_be_bytes(), body].concat())
                };
                let sizes = [1, PREFERRED_BLOCK, MAX_PAYLOAD].map(u32::to_be_bytes);
                let replies = [
                    info(EXPORT, &export.encode()),
                    info(BLOCK_SIZE, sizes.as_flattened()),
                    ack,
                ];
                let next = if self.code == option::GO {
                    Next::Transmission
                } else {
                    Next::Option
                };
                (replies.concat(), next)
            }
            option::LIST | option::INFO | option::GO => (
                self.reply(answer::INVALID, b"the option has the wrong length"),
                Next::Option,
            ),
            _ => (self.reply(answer::UNSUPPORTED, &[]), Next::Option),
        }
    }

    fn reply(self, kind: u32, data: &[u8]) -> Vec<u8> {
        let words = [self.code, kind, data.len() as u32].map(u32::to_be_bytes);
        [
            &OPTION_REPLY_MAGIC.to_be_bytes(),
            words.as_flattened(),
            data,
        ]
        .concat()
    }
}

/// Whether `data` is a counted name and then a counted list of 16-bit items.
fn is_info_request(data: &[u8]) -> bool {
    let check = || {
        let (name_len, rest) = data.split_first_chunk()?;
        let (count, items) = rest
            .get(u32::from_be_bytes(*name_len) as usize..)?
            .split_first_chunk()?;
        Some(items.len() == 2 * usize::from(u16::from_be_bytes(*count)))
    };
    check() == Some(true)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Read,
    Write,
    Disconnect,
    Flush,
    Trim,
    WriteZeroes,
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
    pub fn check(&self, export: Export) -> Result<(), Errno> {
        use Command::{Flush, Read, Trim, Unknown, Write, WriteZeroes};
        let allowed = Self::FUA
            | if self.command == WriteZeroes {
                Self::NO_HOLE
            } else {
                0
            };
        let end = self.offset.checked_add(self.len.into());
        let fits = end.is_some_and(|end| end <= export.size);
        match self.command {
            _ if self.flags & !allowed != 0 => Err(Errno::Invalid),
            Unknown => Err(Errno::Invalid),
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
    pub fn reply(&self, outcome: Result<(), Errno>) -> [u8; REPLY_BYTES] {
        let errno = outcome.map_or_else(|errno| errno as u32, |()| 0);
        let mut header = [0; REPLY_BYTES];
        header[..4].copy_from_slice(&REPLY_MAGIC.to_be_bytes());
        header[4..8].copy_from_slice(&errno.to_be_bytes());
        header[8..].copy_from_slice(&self.cookie);
        header
    }
}
