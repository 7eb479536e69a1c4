//! An export of an NBD server, as a member.

mod address;
mod connection;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::time::Duration;
use std::{fmt, fs};

use parking_lot::Mutex;

use super::contract::{SECTOR, busy, failed, fill_with_zeros, pieces, relative, within};
use super::{Access, Device, Identity};
use address::{Address, Server};
use connection::{Command, Connection, Export, flag};

/// Of every export that this process has opened.
static IDENTITIES: Mutex<BTreeMap<String, Identity>> = Mutex::new(BTreeMap::new());

/// An export of an NBD server, such as nbdkit, qemu-nbd or another array.
///
/// - It has one connection, without TLS, and sends one request at a time.
/// - A server that goes away, or does not finish a request in time, has failed for good: it may
///   have lost writes that were not flushed, so there is no reconnection.
/// - NBD has no locks. On Linux an exclusive [lock](Device::lock) keeps out the other raidkit
///   programs of this machine that use the same address, and a shared one only checks for that.
/// - The size is the one that the server told at the start.
pub struct NbdDevice {
    name: String,
    /// What tells this export from others.
    key: String,
    export: Export,
    connection: Mutex<Connection>,
    lock: Mutex<Option<UnixDatagram>>,
}

impl NbdDevice {
    /// Connects to `nbd://HOST[:PORT][/EXPORT]`, to `nbd+unix:///[EXPORT]?socket=PATH`, or to the
    /// Unix socket at a path. The server has `timeout` for the handshake, and for each request.
    pub fn connect(address: impl AsRef<Path>, timeout: Duration) -> io::Result<Self> {
        let name = address.as_ref().display().to_string();
        let connect = || {
            let address = Address::parse(address.as_ref())?;
            let (connection, export) = Connection::open(&address, timeout)?;
            let server = match address.server {
                Server::Unix(path) => fs::canonicalize(path)?.display().to_string(),
                Server::Tcp(host, port) => format!("{host}:{port}"),
            };
            Ok(Self {
                name: name.clone(),
                key: format!("{server} {}", address.export.escape_ascii()),
                export,
                connection: Mutex::new(connection),
                lock: Mutex::new(None),
            })
        };
        connect().map_err(|cause| failed(&name, "connect", cause))
    }

    /// Gives it another name for messages than its address.
    #[must_use]
    pub fn named(self, name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            ..self
        }
    }

    /// Refuses every write from now on.
    #[must_use]
    pub fn read_only(mut self) -> Self {
        self.export.flags |= flag::READ_ONLY;
        self
    }

    fn has(&self, flag: u16) -> bool {
        self.export.flags & flag != 0
    }

    /// Calls `work` with each piece of the range that one request can cover, and the whole blocks
    /// around it.
    fn each_piece(
        &self,
        verb: &str,
        (offset, len): (u64, u64),
        mut work: impl FnMut(&mut Connection, Range<u64>, Range<u64>) -> io::Result<()>,
    ) -> io::Result<()> {
        let (block, size) = (u64::from(self.export.min_block), self.export.size);
        let outcome = within(size, offset, len).and_then(|range| {
            pieces(range, self.export.max_request.into()).try_for_each(|piece| {
                let blocks = piece.start / block * block..piece.end.next_multiple_of(block);
                work(&mut self.connection.lock(), piece, blocks)
            })
        });
        outcome.map_err(|cause| {
            failed(
                &self.name,
                &format!("{verb} {len} bytes at offset {offset}"),
                cause,
            )
        })
    }

    fn check_writable(&self) -> io::Result<()> {
        if self.is_read_only() {
            return Err(failed(
                &self.name,
                "write",
                ErrorKind::ReadOnlyFilesystem.into(),
            ));
        }
        Ok(())
    }

    /// Has the server clear the whole blocks of a range. Returns what is left on either side.
    fn clear(&self, command: Command, offset: u64, len: u64) -> io::Result<[Range<u64>; 2]> {
        self.check_writable()?;
        let (range, block) = (
            within(self.export.size, offset, len)?,
            self.export.min_block.into(),
        );
        let blocks = range.start.next_multiple_of(block)..range.end / block * block;
        if blocks.is_empty() {
            return Ok([range, 0..0]);
        }
        self.each_piece(
            "clear",
            (blocks.start, blocks.end - blocks.start),
            |server, piece, _| server.request(command, piece, &[], &mut []),
        )?;
        Ok([range.start..blocks.start, blocks.end..range.end])
    }
}

fn read_blocks(server: &mut Connection, blocks: &Range<u64>) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; (blocks.end - blocks.start) as usize];
    server
        .request(Command::Read, blocks.clone(), &[], &mut bytes)
        .map(|()| bytes)
}

impl Device for NbdDevice {
    fn size(&self) -> io::Result<u64> {
        Ok(self.export.size)
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.each_piece(
            "read",
            (offset, buf.len() as u64),
            |server, piece, blocks| {
                let into = &mut buf[relative(&piece, offset)];
                if piece == blocks {
                    return server.request(Command::Read, piece, &[], into);
                }
                into.copy_from_slice(
                    &read_blocks(server, &blocks)?[relative(&piece, blocks.start)],
                );
                Ok(())
            },
        )
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.check_writable()?;
        self.each_piece(
            "write",
            (offset, buf.len() as u64),
            |server, piece, blocks| {
                let data = &buf[relative(&piece, offset)];
                if piece == blocks {
                    return server.request(Command::Write, piece, data, &mut []);
                }
                let mut bytes = read_blocks(server, &blocks)?;
                bytes[relative(&piece, blocks.start)].copy_from_slice(data);
                server.request(Command::Write, blocks, &bytes, &mut [])
            },
        )
    }

    fn flush(&self) -> io::Result<()> {
        let mut server = self.connection.lock();
        // A server that offers no flush says that it has no cache.
        let outcome = match self.has(flag::FLUSH) && !self.is_read_only() {
            true => server.request(Command::Flush, 0..0, &[], &mut []),
            false => server.check(),
        };
        outcome.map_err(|cause| failed(&self.name, "flush", cause))
    }

    fn write_zeroes(&self, offset: u64, len: u64, deallocate: bool) -> io::Result<()> {
        let rest = match self.has(flag::WRITE_ZEROES) {
            true => self.clear(Command::WriteZeroes { deallocate }, offset, len)?,
            false => [within(self.export.size, offset, len)?, 0..0],
        };
        rest.into_iter()
            .try_for_each(|rest| fill_with_zeros(self, rest))
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        match self.has(flag::TRIM) {
            true => self.clear(Command::Trim, offset, len).map(drop),
            false => Ok(()),
        }
    }

    fn zeroes_cheaply(&self) -> bool {
        self.has(flag::WRITE_ZEROES) && !self.is_read_only()
    }

    fn name(&self) -> String {
        self.name.clone()
    }

    fn block_size(&self) -> u32 {
        self.export.min_block.max(SECTOR)
    }

    fn is_read_only(&self) -> bool {
        self.has(flag::READ_ONLY)
    }

    fn identity(&self) -> Option<Identity> {
        Some(
            *IDENTITIES
                .lock()
                .entry(self.key.clone())
                .or_insert_with(Identity::unique),
        )
    }

    /// The lock is a name in Linux's abstract socket space, which goes with its process.
    #[cfg(target_os = "linux")]
    fn lock(&self, access: Access) -> io::Result<()> {
        use std::os::linux::net::SocketAddrExt;
        use std::os::unix::net::SocketAddr;

        let end = &self.key.as_bytes()[self.key.len().saturating_sub(64)..];
        let name = [
            format!("raidkit {:08x} ", crc32c::crc32c(self.key.as_bytes())).as_bytes(),
            end,
        ]
        .concat();
        let (name, mut held) = (SocketAddr::from_abstract_name(name)?, self.lock.lock());
        let outcome = match (access, held.take()) {
            (Access::Exclusive, Some(socket)) => Ok(Some(socket)),
            (Access::Exclusive, None) => UnixDatagram::bind_addr(&name).map(Some),
            (Access::Shared, None) if UnixDatagram::unbound()?.connect_addr(&name).is_ok() => {
                Err(busy())
            }
            (Access::Shared, _) => Ok(None),
        };
        *held = outcome.map_err(|cause| {
            let is_taken = cause.kind() == ErrorKind::AddrInUse;
            failed(&self.name, "lock", if is_taken { busy() } else { cause })
        })?;
        Ok(())
    }

    fn unlock(&self) {
        *self.lock.lock() = None;
    }
}

impl fmt::Debug for NbdDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("NbdDevice").field(&self.name).finish()
    }
}
