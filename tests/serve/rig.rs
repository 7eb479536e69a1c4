//! A server in this process, on members that a test can hold up.

use std::io;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};
use raidkit::array::Array;
use raidkit::device::{Device, FaultyDevice, MemoryDevice};
use raidkit::layout::Level;
use raidkit::nbd::{Listener, Server};
use tempfile::TempDir;

use crate::client::{Client, PATIENCE};
use crate::sandbox::{MIB, eventually};

/// Whoever comes to it while it is shut waits.
#[derive(Default)]
pub struct Gate {
    /// Whether it is shut, and how many wait.
    state: Mutex<(bool, usize)>,
    opened: Condvar,
}

impl Gate {
    pub fn shut(&self) {
        self.state.lock().0 = true;
    }

    pub fn open(&self) {
        self.state.lock().0 = false;
        self.opened.notify_all();
    }

    pub fn waiting(&self) -> usize {
        self.state.lock().1
    }

    #[track_caller]
    pub fn await_queue(&self, len: usize) {
        eventually("enough wait at the gate", || self.waiting() >= len);
    }

    fn pass(&self) {
        let mut state = self.state.lock();
        state.1 += 1;
        self.opened
            .wait_while_for(&mut state, |state| state.0, 2 * PATIENCE);
        state.1 -= 1;
    }
}

#[derive(Default)]
pub struct Gates {
    /// For reads of [`HELD_LEN`] bytes only.
    pub reads: Gate,
    pub flushes: Gate,
}

pub const HELD_LEN: u32 = 1000;

struct Gated(Arc<FaultyDevice>, Arc<Gates>);

impl Device for Gated {
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        if buf.len() == HELD_LEN as usize {
            self.1.reads.pass();
        }
        self.0.read_at(buf, offset)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.0.write_at(buf, offset)
    }

    fn flush(&self) -> io::Result<()> {
        self.1.flushes.pass();
        self.0.flush()
    }
}

pub struct Rig {
    pub server: Server,
    pub array: Arc<Array>,
    pub disks: Vec<Arc<FaultyDevice>>,
    pub gates: Arc<Gates>,
    pub socket: PathBuf,
    _folder: TempDir,
}

impl Rig {
    /// An empty RAID5, larger than the largest request.
    pub fn new() -> Self {
        let gates = Arc::<Gates>::default();
        let disk = |_| Arc::new(FaultyDevice::new(MemoryDevice::new(20 * MIB)));
        let disks: Vec<_> = (0..3).map(disk).collect();
        let members = disks.iter().map(|disk| Gated(disk.clone(), gates.clone()));
        let create = Array::create(Level::Raid5).members(members).chunk(64 << 10);
        let array = Arc::new(create.assume_clean(true).start().unwrap());
        // Otherwise the array would flush its members of its own accord.
        array.set_attribute("safe_mode_delay", "0").unwrap();
        let folder = TempDir::new().unwrap();
        let socket = folder.path().join("nbd");
        let listener = Listener::Unix(UnixListener::bind(&socket).unwrap());
        let server = Server::start(array.clone(), vec![listener]).unwrap();
        Self {
            server,
            array,
            disks,
            gates,
            socket,
            _folder: folder,
        }
    }

    pub fn connect(&self) -> Client {
        Client::connect(&self.socket)
    }

    #[track_caller]
    pub fn assert_serves(&self) {
        let mut client = self.connect();
        assert_eq!(client.write(0, 5, b"alive"), 0);
        assert_eq!(client.read(5, 5), b"alive");
    }
}
