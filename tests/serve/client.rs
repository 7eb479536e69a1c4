//! An NBD client that sends whatever it is told to. Its numbers are the specification's.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

pub const READ: u32 = 0;
pub const WRITE: u32 = 1;
pub const DISCONNECT: u32 = 2;
pub const FLUSH: u32 = 3;
pub const TRIM: u32 = 4;
pub const WRITE_ZEROES: u32 = 6;
/// A command's flags come before it on the wire.
pub const FUA: u32 = 1 << 16;
pub const NO_HOLE: u32 = 2 << 16;

pub const EPERM: u32 = 1;
pub const EIO: u32 = 5;
pub const EINVAL: u32 = 22;
pub const ENOSPC: u32 = 28;
pub const ESHUTDOWN: u32 = 108;

pub const GO: u32 = 7;
pub const ACK: u32 = 1;
/// No name, and no requests for information.
pub const DEFAULT_EXPORT: &[u8] = &[0; 6];
pub const MAX_PAYLOAD: u32 = 32 << 20;

/// Only a test that has failed waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub struct Client {
    pub stream: UnixStream,
    pub size: u64,
    pub flags: u16,
}

pub fn request(command: u32, cookie: u64, offset: u64, len: u32) -> Vec<u8> {
    let head = [0x2560_9513, command].map(u32::to_be_bytes);
    let middle = [cookie, offset].map(u64::to_be_bytes);
    [
        head.as_flattened(),
        middle.as_flattened(),
        &len.to_be_bytes(),
    ]
    .concat()
}

pub fn option(code: u32, len: u32) -> Vec<u8> {
    [&b"IHAVEOPT"[..], &code.to_be_bytes(), &len.to_be_bytes()].concat()
}

impl Client {
    /// Connected, with nothing read or sent.
    pub fn silent(socket: &Path) -> Self {
        let stream = UnixStream::connect(socket).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Self {
            stream,
            size: 0,
            flags: 0,
        }
    }

    pub fn greeted(socket: &Path, flags: u32) -> Self {
        let mut client = Self::silent(socket);
        assert_eq!(client.take(18), b"NBDMAGICIHAVEOPT\0\x03");
        client.send(&flags.to_be_bytes());
        client
    }

    /// Ready for requests.
    pub fn connect(socket: &Path) -> Self {
        let mut client = Self::greeted(socket, 3);
        let export = &client.ask(GO, DEFAULT_EXPORT)[0].1;
        client.size = u64::from_be_bytes(export[2..10].try_into().unwrap());
        client.flags = u16::from_be_bytes(export[10..].try_into().unwrap());
        client
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).unwrap();
    }

    pub fn take(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.stream.read_exact(&mut bytes).unwrap();
        bytes
    }

    fn word(&mut self) -> u32 {
        u32::from_be_bytes(self.take(4).try_into().unwrap())
    }

    pub fn ask(&mut self, code: u32, data: &[u8]) -> Vec<(u32, Vec<u8>)> {
        self.send(&[&option(code, data.len() as u32), data].concat());
        self.answers(code)
    }

    /// The type and the data of each reply to an option, up to the final one.
    pub fn answers(&mut self, code: u32) -> Vec<(u32, Vec<u8>)> {
        let mut answers = Vec::new();
        loop {
            assert_eq!(
                [self.word(), self.word(), self.word()],
                [0x3e889, 0x0455_65a9, code]
            );
            let (kind, len) = (self.word(), self.word());
            answers.push((kind, self.take(len as usize)));
            if kind == ACK || kind >> 31 == 1 {
                return answers;
            }
        }
    }

    /// The cookie and the error of the next reply.
    pub fn reply(&mut self) -> (u64, u32) {
        assert_eq!(self.word(), 0x6744_6698);
        let error = self.word();
        (u64::from_be_bytes(self.take(8).try_into().unwrap()), error)
    }

    /// The error of a request that carries no data.
    pub fn run(&mut self, command: u32, offset: u64, len: u32) -> u32 {
        self.send(&request(command, 7, offset, len));
        self.only_reply()
    }

    pub fn write(&mut self, flags: u32, offset: u64, bytes: &[u8]) -> u32 {
        self.send(&request(WRITE | flags, 7, offset, bytes.len() as u32));
        self.send(bytes);
        self.only_reply()
    }

    fn only_reply(&mut self) -> u32 {
        let (cookie, error) = self.reply();
        assert_eq!(cookie, 7);
        error
    }

    #[track_caller]
    pub fn read(&mut self, offset: u64, len: u32) -> Vec<u8> {
        assert_eq!(self.run(READ, offset, len), 0);
        self.take(len as usize)
    }

    #[track_caller]
    pub fn assert_closed(&mut self) {
        match self.stream.read(&mut [0]).map_err(|error| error.kind()) {
            Ok(0) | Err(ErrorKind::ConnectionReset) => {}
            other => panic!("the connection is still open: {other:?}"),
        }
    }
}
