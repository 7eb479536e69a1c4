//! The NBD protocol as bytes: what a client sends, parsed, and what a server sends, encoded.
//!
//! It does no I/O and needs only `std`. Every number on the wire is big-endian.

mod handshake;
mod request;

pub use handshake::{ClientOption, Next};
pub use request::{Command, Errno, Request};

/// The most that one read or write may carry, which is also the protocol's default.
pub const MAX_PAYLOAD: u32 = 32 << 20;
/// Room for the protocol's longest name, 4096 bytes, and whatever comes with it.
pub const MAX_OPTION: u32 = 64 << 10;
const PREFERRED_BLOCK: u32 = 4096;

pub const OPTION_BYTES: usize = 16;
pub const REQUEST_BYTES: usize = 28;

/// Two magic words, then the flags for fixed newstyle and no zeroes.
pub const GREETING: &[u8] = b"NBDMAGICIHAVEOPT\x00\x03";
const OPTION_MAGIC: u64 = u64::from_be_bytes(*b"IHAVEOPT");
const OPTION_REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
const REQUEST_MAGIC: u32 = 0x2560_9513;
const CHUNK_MAGIC: u32 = 0x668e_33ef;
/// The one kind of block status, and the number that it goes by.
const ALLOCATION: &[u8] = b"base:allocation";
const ALLOCATION_ID: u32 = 1;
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
    /// What clients should keep to. Requests of any alignment are served all the same.
    pub min_block: u32,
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

/// What the client has asked for, in answer to the greeting and by options.
#[derive(Clone, Copy, Debug)]
pub struct ClientFlags {
    no_zeroes: bool,
    structured: bool,
    block_status: bool,
}

impl ClientFlags {
    pub fn parse(bytes: [u8; 4]) -> Result<Self, Violation> {
        match u32::from_be_bytes(bytes) {
            flags @ 0..=3 => Ok(Self {
                no_zeroes: flags & 2 != 0,
                structured: false,
                block_status: false,
            }),
            _ => Err(Violation("unknown handshake flags")),
        }
    }
}
