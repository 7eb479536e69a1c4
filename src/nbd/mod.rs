//! Serves an array over NBD, to the kernel's client, qemu, libnbd and their like.
//!
//! ```
//! # use raidkit::{array::Array, device::MemoryDevice, layout::Level, nbd::Server};
//! # use std::{os::unix::net::UnixListener, sync::Arc};
//! # let folder = tempfile::tempdir()?;
//! # let (path, disks) = (folder.path().join("md0"), [0, 1].map(|_| MemoryDevice::new(8 << 20)));
//! let array = Arc::new(Array::create(Level::Raid1).members(disks).start()?);
//! let server = Server::start(Arc::clone(&array), [UnixListener::bind(path)?])?;
//! // It serves from threads of its own, until:
//! server.shutdown();
//! array.stop()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! There is one export, under any name, and no authentication. A client keeps the size and the
//! read-only state that it was told when it connected. If the array has since shrunk or become
//! read-only, its requests fail as the protocol prescribes.
//!
//! | limit | value | beyond it |
//! |---|---|---|
//! | connections | 64 | the longest unfinished handshake gives way; with none, the newcomer is closed |
//! | a handshake | 10 s, options of 64 KiB | the connection is closed |
//! | one read or write | 32 MiB | `EINVAL`; a write also closes the connection |
//! | requests being worked on, and so threads | 32 a connection, 256 in all | the rest wait in the socket |
//! | memory for their data | 34 MiB a connection, 256 MiB in all | the same |
//!
//! Each connection has two threads and 2 MiB to itself, and no thread waits for a client while it is
//! in the array. So clients that stall can hold up only the others' requests of more than 2 MiB, and
//! that takes four of them. They are not dropped: they may be paused virtual machines.

mod buffers;
mod session;
mod socket;
mod wire;
mod workers;

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::array::Array;
use session::Common;
pub use socket::Listener;
use socket::Stream;

const MAX_CONNECTIONS: usize = 64;
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// How long a shutdown waits for clients to take their replies.
const GRACE: Duration = Duration::from_secs(2);

/// A running server. Dropping it [shuts it down](Self::shutdown).
pub struct Server {
    registry: Arc<Registry>,
    /// The accepting thread, which ends when this socket is closed.
    acceptor: Option<(UnixStream, JoinHandle<()>)>,
}

#[derive(Default)]
struct Registry {
    /// Oldest first.
    connections: Mutex<Vec<Connection>>,
    one_ended: Condvar,
    common: Common,
}

struct Connection {
    stream: Arc<Stream>,
    /// When its time is up, until the handshake is done.
    deadline: Option<Instant>,
}

impl Server {
    /// Serves `array` to whoever connects to one of `listeners`.
    pub fn start(
        array: Arc<Array>,
        listeners: impl IntoIterator<Item = impl Into<Listener>>,
    ) -> io::Result<Self> {
        let listeners: Vec<Listener> = listeners.into_iter().map(Into::into).collect();
        listeners.iter().try_for_each(Listener::set_nonblocking)?;
        let (stop, stopped) = UnixStream::pair()?;
        stopped.set_nonblocking(true)?;
        let registry = Arc::new(Registry::default());
        let shared = Arc::clone(&registry);
        let accept = move || shared.accept_until(&stopped, &listeners, &array);
        let thread = thread::Builder::new()
            .name("nbd-accept".into())
            .spawn(accept)?;
        Ok(Self {
            registry,
            acceptor: Some((stop, thread)),
        })
    }

    /// How many clients have finished their handshake and not hung up.
    pub fn clients(&self) -> usize {
        let connections = self.registry.connections.lock();
        let is_client = |c: &&Connection| c.deadline.is_none() && !c.stream.has_hung_up();
        connections.iter().filter(is_client).count()
    }

    /// Stops listening, answers the requests that have arrived, and disconnects every client.
    ///
    /// It takes at most 4 s. A request that is still in the array by then, such as a
    /// write to a suspended range, is left for [`Array::stop`] to wait for or to fail.
    pub fn shutdown(self) {
        drop(self);
    }
}

impl std::fmt::Debug for Server {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Server").finish_non_exhaustive()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.acceptor.take() {
            // Unlike dropping it, this works even if a child process has inherited the socket.
            let _ = stop.shutdown(Shutdown::Both);
            // A panic there has been reported already.
            let _ = thread.join();
        }
        let (mut connections, one_ended) =
            (self.registry.connections.lock(), &self.registry.one_ended);
        for how in [Shutdown::Read, Shutdown::Both] {
            connections.iter().for_each(|c| c.stream.close(how));
            one_ended.wait_while_for(&mut connections, |left| !left.is_empty(), GRACE);
        }
    }
}

impl Registry {
    fn accept_until(
        self: &Arc<Self>,
        mut stopped: &UnixStream,
        listeners: &[Listener],
        array: &Arc<Array>,
    ) {
        let sockets: Vec<_> = listeners
            .iter()
            .map(Listener::descriptor)
            .chain([stopped.as_fd()])
            .collect();
        while io::Read::read(&mut stopped, &mut [0]).is_err() {
            for listener in listeners {
                match listener
                    .accept()
                    .and_then(|stream| self.admit(stream, array))
                {
                    Err(error) if error.kind() != ErrorKind::WouldBlock => {
                        log::warn!("cannot accept an NBD client: {error}");
                        // Out of descriptors or threads, an immediate retry would only spin.
                        thread::sleep(Duration::from_millis(100));
                    }
                    _ => {}
                }
            }
            socket::wait_readable(&sockets, self.end_late_handshakes());
        }
    }

    /// Returns the time until the next one is late.
    fn end_late_handshakes(&self) -> Option<Duration> {
        let (mut connections, now) = (self.connections.lock(), Instant::now());
        for late in connections.extract_if(.., |c| c.deadline.is_some_and(|time| time <= now)) {
            late.stream.close(Shutdown::Both);
        }
        connections.iter().find_map(|c| Some(c.deadline? - now))
    }

    fn admit(self: &Arc<Self>, stream: Stream, array: &Arc<Array>) -> io::Result<()> {
        let mut connections = self.connections.lock();
        if connections.len() >= MAX_CONNECTIONS {
            let Some(oldest) = connections.iter().position(|c| c.deadline.is_some()) else {
                log::warn!("an NBD client was turned away: {MAX_CONNECTIONS} are connected");
                return Ok(());
            };
            connections.remove(oldest).stream.close(Shutdown::Both);
        }
        let stream = Arc::new(stream);
        let (registry, own, array) = (Arc::clone(self), Arc::clone(&stream), Arc::clone(array));
        thread::Builder::new()
            .name("nbd".into())
            .stack_size(workers::STACK_BYTES / 2)
            .spawn(move || registry.serve(&own, array))?;
        connections.push(Connection {
            stream,
            deadline: Some(Instant::now() + HANDSHAKE_TIME),
        });
        Ok(())
    }

    fn serve(&self, stream: &Arc<Stream>, array: Arc<Array>) {
        let is_this = |connection: &Connection| Arc::ptr_eq(&connection.stream, stream);
        session::run(stream, &array, &self.common, || {
            if let Some(this) = self.connections.lock().iter_mut().find(|c| is_this(c)) {
                this.deadline = None;
            }
        });
        // Whoever waits for the end may count on the array being let go.
        drop(array);
        self.connections.lock().retain(|c| !is_this(c));
        self.one_ended.notify_all();
    }
}
