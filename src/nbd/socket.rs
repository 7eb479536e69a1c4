//! Unix and TCP sockets as one type, and the system calls that `std` lacks.

use std::io::{self, IoSlice, Read, Write};
use std::net::{Shutdown, TcpListener};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;

/// Lets a large reply go out without waiting for the client to take each piece.
const SEND_BUFFER: libc::c_int = 1 << 20;

/// A bound socket for clients to connect to.
#[derive(Debug)]
#[non_exhaustive]
pub enum Listener {
    /// For whoever may open its path.
    Unix(UnixListener),
    /// For whoever can reach its address.
    Tcp(TcpListener),
}

impl From<UnixListener> for Listener {
    fn from(listener: UnixListener) -> Self {
        Self::Unix(listener)
    }
}

impl From<TcpListener> for Listener {
    fn from(listener: TcpListener) -> Self {
        Self::Tcp(listener)
    }
}

impl Listener {
    pub(super) fn set_nonblocking(&self) -> io::Result<()> {
        match self {
            Self::Unix(listener) => listener.set_nonblocking(true),
            Self::Tcp(listener) => listener.set_nonblocking(true),
        }
    }

    pub(super) fn accept(&self) -> io::Result<Stream> {
        let stream = match self {
            Self::Unix(listener) => {
                let (stream, _) = listener.accept()?;
                suggest(stream.as_fd(), libc::SO_SNDBUF, SEND_BUFFER);
                stream
            }
            Self::Tcp(listener) => {
                let (stream, _) = listener.accept()?;
                stream.set_nodelay(true)?;
                // Nothing else would notice that the client's machine is gone.
                suggest(stream.as_fd(), libc::SO_KEEPALIVE, 1);
                OwnedFd::from(stream).into()
            }
        };
        stream.set_nonblocking(false).map(|()| Stream(stream))
    }

    pub(super) fn descriptor(&self) -> BorrowedFd<'_> {
        match self {
            Self::Unix(listener) => listener.as_fd(),
            Self::Tcp(listener) => listener.as_fd(),
        }
    }
}

/// A connection of either kind. Reading, writing and shutting down are the same calls for both.
pub struct Stream(UnixStream);

impl Stream {
    /// Wakes whoever waits on that half of the stream.
    pub fn close(&self, how: Shutdown) {
        // It fails only if the client has closed the stream first.
        let _ = self.0.shutdown(how);
    }

    /// Whether the client has sent all that it ever will.
    pub fn has_hung_up(&self) -> bool {
        #[cfg(target_os = "linux")]
        const HANG_UP: libc::c_short = libc::POLLRDHUP;
        #[cfg(not(target_os = "linux"))]
        const HANG_UP: libc::c_short = libc::POLLHUP;
        poll(&[self.0.as_fd()], HANG_UP, Some(Duration::ZERO))
    }

    /// Whether nothing can be sent any more either.
    pub fn is_closed(&self) -> bool {
        poll(&[self.0.as_fd()], 0, Some(Duration::ZERO))
    }

    /// Sends `parts` one after the other, in one system call if there is room.
    pub fn send<const N: usize>(&self, parts: [&[u8]; N]) -> io::Result<()> {
        let mut slices = parts.map(IoSlice::new);
        let mut rest = &mut slices[..];
        IoSlice::advance_slices(&mut rest, 0);
        while !rest.is_empty() {
            match (&self.0).write_vectored(rest) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(sent) => IoSlice::advance_slices(&mut rest, sent),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

impl Read for &Stream {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        (&self.0).read(into)
    }
}

/// Waits until one of `sockets` can be read, a signal comes, or the time is up.
pub fn wait_readable(sockets: &[BorrowedFd<'_>], timeout: Option<Duration>) {
    poll(sockets, libc::POLLIN, timeout);
}

#[allow(unsafe_code)]
fn poll(sockets: &[BorrowedFd<'_>], events: libc::c_short, timeout: Option<Duration>) -> bool {
    let entry = |socket: &BorrowedFd<'_>| libc::pollfd {
        fd: socket.as_raw_fd(),
        events,
        revents: 0,
    };
    let mut entries: Vec<_> = sockets.iter().map(entry).collect();
    let millis = timeout.map_or(-1, |time| time.as_micros().div_ceil(1000) as libc::c_int);
    // SAFETY: the pointer and the count describe `entries`, whose descriptors are borrowed.
    unsafe { libc::poll(entries.as_mut_ptr(), entries.len() as libc::nfds_t, millis) > 0 }
}

/// Sets a socket option that the server also works without.
#[allow(unsafe_code)]
fn suggest(socket: BorrowedFd<'_>, option: libc::c_int, value: libc::c_int) {
    let pointer = (&raw const value).cast();
    let len = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the descriptor is borrowed, and the pointer and the length describe `value`.
    unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, option, pointer, len) };
}
