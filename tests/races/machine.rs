//! Disks that many threads use, and the model, behind one power switch.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use raidkit::device::Device;
use rand::prelude::*;

use crate::actor::stopping_place;
use crate::disk::{Content, Disk};
use crate::ledger::Ledger;

/// Everything at one moment.
#[derive(Clone)]
pub struct Scene {
    pub disks: Vec<Disk>,
    pub ledger: Ledger,
    /// A member has been taken away, and its successor may not be whole yet.
    pub is_degraded: bool,
}

pub struct State {
    pub now: Scene,
    /// The chance that a thread sleeps after a request, and lets the others overtake it.
    pub nap_rate: f64,
    /// The next cut comes after this many writes and flushes.
    pub fuse: Option<u32>,
    pub cuts: Vec<Scene>,
    rng: SmallRng,
}

#[derive(Clone)]
pub struct Machine(Arc<Mutex<State>>);

impl Machine {
    pub fn new(disks: Vec<Disk>, seed: u64) -> Self {
        Self(Arc::new(Mutex::new(State {
            now: Scene {
                disks,
                ledger: Ledger::new(0),
                is_degraded: false,
            },
            nap_rate: 0.0,
            fuse: None,
            cuts: Vec::new(),
            rng: SmallRng::seed_from_u64(seed),
        })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn port(&self, disk: usize) -> Port {
        Port {
            machine: self.clone(),
            disk,
        }
    }

    pub fn plug(&self, disk: Disk) -> Port {
        let disks = &mut self.state().now.disks;
        disks.push(disk);
        self.port(disks.len() - 1)
    }
}

pub struct Port {
    machine: Machine,
    pub disk: usize,
}

impl Port {
    /// The request takes effect at once and returns later, so a flush does not cover a write
    /// that overtakes it.
    fn serve(
        &self,
        is_change: bool,
        work: impl FnOnce(&mut Disk, &mut SmallRng) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut guard = self.machine.state();
        let state = &mut *guard;
        let outcome = work(&mut state.now.disks[self.disk], &mut state.rng);
        if is_change && let Some(left) = state.fuse {
            state.fuse = left.checked_sub(1);
            state.cuts.extend((left == 0).then(|| state.now.clone()));
        }
        let naps = state.rng.random_bool(state.nap_rate);
        drop(guard);
        if naps {
            std::thread::sleep(Duration::from_micros(50));
        }
        stopping_place();
        outcome
    }

    fn store(&self, offset: u64, len: usize, content: Content<'_>) -> io::Result<()> {
        let range = offset as usize..offset as usize + len;
        self.serve(true, |disk, rng| disk.write(range, content, rng))
    }
}

impl Device for Port {
    fn size(&self) -> io::Result<u64> {
        Ok(self.machine.state().now.disks[self.disk].size() as u64)
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.serve(false, |disk, rng| disk.read(buf, offset as usize, rng))
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.store(offset, buf.len(), Content::Bytes(buf))
    }

    fn write_zeroes(&self, offset: u64, len: u64, _deallocate: bool) -> io::Result<()> {
        self.store(offset, len as usize, Content::Hole)
    }

    fn flush(&self) -> io::Result<()> {
        self.serve(true, Disk::flush)
    }

    fn zeroes_cheaply(&self) -> bool {
        true
    }

    fn name(&self) -> String {
        self.disk.to_string()
    }
}
