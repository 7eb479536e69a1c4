//! The client's side of the NBD protocol: fixed newstyle, and simple replies.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use super::address::{Address, Server};

/// The protocol's default limit for a read or write.
const MAX_REQUEST: u32 = 32 << 20;
const MAX_MIN_BLOCK: u32 = 64 << 10;
const MAX_OPTION_REPLY: usize = 64 << 10;
const MAX_TIMEOUT: Duration = Duration::from_secs(1 << 30);

pub mod flag {
    pub const READ_ONLY: u16 = 1 << 1;
    pub const FLUSH: u16 = 1 << 2;
    pub const TRIM: u16 = 1 << 5;
    pub const WRITE_ZEROES: u16 = 1 << 6;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Command {
    Read,
    Write,
    Disconnect,
    Flush,
    Trim,
    WriteZeroes { deallocate: bool },
}

pub struct Export {
    /// A multiple of `min_block`, as is `max_request`.
    pub size: u64,
    pub flags: u16,
    pub min_block: u32,
    pub max_request: u32,
}

pub struct Connection {
    /// A TCP socket is held as this type too: reading, writing and timeouts are the same calls.
    stream: UnixStream,
    timeout: Duration,
    deadline: Instant,
    cookie: u64,
    /// Why nothing more is sent.
    broken: Option<(ErrorKind, String)>,
}

fn violation(what: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("the server {what}"))
}

fn number(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .fold(0, |number, &byte| number << 8 | u64::from(byte))
}

fn connect_unix(path: &Path) -> io::Result<UnixStream> {
    match (UnixStream::connect(path), path.parent(), path.file_name()) {
        // The path is too long for a socket address.
        (Err(error), Some(parent), Some(name)) if error.kind() == ErrorKind::InvalidInput => {
            let folder = File::open(parent)?;
            UnixStream::connect(
                Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name),
            )
        }
        (outcome, ..) => outcome,
    }
}

fn connect_tcp(host: &str, port: u16, timeout: Duration) -> io::Result<UnixStream> {
    let mut outcome = Err(io::Error::other("the host has no address"));
    for address in (host, port).to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, timeout));
    }
    let stream = outcome?;
    stream.set_nodelay(true)?;
    Ok(OwnedFd::from(stream).into())
}

impl Connection {
    pub fn open(address: &Address, timeout: Duration) -> io::Result<(Self, Export)> {
        let timeout = timeout.min(MAX_TIMEOUT);
        let stream = match &address.server {
            Server::Unix(path) => connect_unix(path)?,
            Server::Tcp(host, port) => connect_tcp(host, *port, timeout)?,
        };
        let mut connection = Self {
            stream,
            timeout,
            deadline: Instant::now() + timeout,
            cookie: 0,
            broken: None,
        };
        let export = connection
            .negotiate(&address.export)
            .map_err(|cause| connection.give_up(cause))?;
        Ok((connection, export))
    }

    fn negotiate(&mut self, name: &[u8]) -> io::Result<Export> {
        const GO: u32 = 7;
        let greeting: [u8; 18] = self.receive()?;
        if !greeting.starts_with(b"NBDMAGICIHAVEOPT") || greeting[17] & 1 == 0 {
            return Err(violation("does not speak NBD's fixed newstyle"));
        }
        // The name, and a request for the block sizes.
        let (len, wanted) = (name.len() as u32, [0, 1, 0, 3]);
        let words = [GO, len + 8, len].map(u32::to_be_bytes);
        self.write_all(&[b"\0\0\0\x01IHAVEOPT", words.as_flattened(), name, &wanted].concat())?;
        let (mut told, mut blocks) = (None, (1, MAX_REQUEST));
        loop {
            let header: [u8; 20] = self.receive()?;
            let (kind, len) = (number(&header[12..16]), number(&header[16..]) as usize);
            if number(&header[..8]) != 0x0003_e889_0455_65a9 || len > MAX_OPTION_REPLY {
                return Err(violation("broke the protocol in the handshake"));
            }
            let mut data = vec![0; len];
            self.read_exact(&mut data)?;
            match (kind, &data[..], len) {
                (1, ..) => break,
                (3, [0, 0, rest @ ..], 12) => {
                    told = Some((number(&rest[..8]), number(&rest[8..]) as u16))
                }
                (3, [0, 3, rest @ ..], 14) => {
                    blocks = (number(&rest[..4]) as u32, number(&rest[8..]) as u32)
                }
                (3, ..) => {}
                (0x8000_0005, ..) => return Err(violation("needs TLS, which is not supported")),
                (0x8000_0006, ..) => return Err(violation("has no export of that name")),
                _ => {
                    return Err(violation(&format!(
                        "refused, with code {kind:#x}: {}",
                        data[..len.min(200)].escape_ascii()
                    )));
                }
            }
        }
        let ((size, flags), (min_block, most)) =
            (told.ok_or_else(|| violation("told no size"))?, blocks);
        if !min_block.is_power_of_two()
            || min_block > most.min(MAX_MIN_BLOCK)
            || size > i64::MAX as u64
        {
            return Err(violation("told impossible sizes"));
        }
        Ok(Export {
            size: size - size % u64::from(min_block),
            flags,
            min_block,
            max_request: most.min(MAX_REQUEST) / min_block * min_block,
        })
    }

    fn receive<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read_exact(&mut bytes).map(|()| bytes)
    }

    fn give_up(&mut self, cause: io::Error) -> io::Error {
        let (kind, reason) = match cause.kind() {
            ErrorKind::WouldBlock | ErrorKind::TimedOut => (
                ErrorKind::TimedOut,
                format!("the server did not answer within {:?}", self.timeout),
            ),
            ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => (
                ErrorKind::ConnectionAborted,
                "the server has gone".to_owned(),
            ),
            kind => (kind, cause.to_string()),
        };
        // It fails only if the connection is closed already.
        let _ = self.stream.shutdown(std::net::Shutdown::Both);
        self.broken = Some((kind, reason.clone()));
        io::Error::new(kind, reason)
    }

    /// Fails if the connection has been given up.
    pub fn check(&self) -> io::Result<()> {
        self.broken
            .clone()
            .map_or(Ok(()), |(kind, reason)| Err(io::Error::new(kind, reason)))
    }

    /// Sends `data` with the request, and fills `into` from the reply.
    pub fn request(
        &mut self,
        command: Command,
        range: Range<u64>,
        data: &[u8],
        into: &mut [u8],
    ) -> io::Result<()> {
        self.check()?;
        self.deadline = Instant::now() + self.timeout;
        let errno = self
            .send(command, range, data)
            .and_then(|()| self.reply(into));
        let error = match errno.map_err(|cause| self.give_up(cause))? {
            0 => return Ok(()),
            1 => io::Error::new(ErrorKind::PermissionDenied, "the server does not permit it"),
            28 => io::Error::new(ErrorKind::StorageFull, "the server has no space left"),
            errno => io::Error::other(format!("the server reports error {errno}")),
        };
        // After a failed flush the server may have dropped the data.
        Err(if command == Command::Flush {
            self.give_up(error)
        } else {
            error
        })
    }

    fn send(&mut self, command: Command, range: Range<u64>, data: &[u8]) -> io::Result<()> {
        const NO_HOLE: u32 = 1 << 17;
        let flags_and_type = match command {
            Command::Read => 0,
            Command::Write => 1,
            Command::Disconnect => 2,
            Command::Flush => 3,
            Command::Trim => 4,
            Command::WriteZeroes { deallocate: true } => 6,
            Command::WriteZeroes { deallocate: false } => 6 | NO_HOLE,
        };
        self.cookie += 1;
        let start = [0x2560_9513, flags_and_type].map(u32::to_be_bytes);
        let middle = [self.cookie, range.start].map(u64::to_be_bytes);
        let len = ((range.end - range.start) as u32).to_be_bytes();
        self.write_all(&[start.as_flattened(), middle.as_flattened(), &len].concat())?;
        self.write_all(data)
    }

    fn reply(&mut self, into: &mut [u8]) -> io::Result<u64> {
        let header: [u8; 16] = self.receive()?;
        if number(&header[..4]) != 0x6744_6698 || number(&header[8..]) != self.cookie {
            return Err(violation("sent a reply to no request"));
        }
        match number(&header[4..8]) {
            0 => self.read_exact(into).map(|()| 0),
            errno => Ok(errno),
        }
    }

    fn time_left(&self) -> io::Result<Option<Duration>> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            Err(ErrorKind::TimedOut.into())
        } else {
            Ok(Some(left))
        }
    }
}

impl Read for Connection {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.stream.set_read_timeout(self.time_left()?)?;
        self.stream.read(into)
    }
}

impl Write for Connection {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.set_write_timeout(self.time_left()?)?;
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.deadline = Instant::now() + self.timeout;
        // It is only a courtesy.
        let _ = self.send(Command::Disconnect, 0..0, &[]);
    }
}
