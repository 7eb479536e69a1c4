//! Disks behind one power switch. Between any two requests their state may be recorded as a
//! crash point, while the array runs on unaware.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use raidkit::device::Device;
use rand::prelude::*;

use crate::disk::Disk;

pub struct State {
    pub disks: Vec<Disk>,
    /// The chance that a write or flush is followed by a crash point.
    pub cut_rate: f64,
    /// The disks at each crash point, with their caches.
    pub cuts: Vec<Vec<Disk>>,
    /// The writes, zeroings and flushes that have been asked for.
    pub changes: u64,
    zeroes_cheaply: bool,
    rng: SmallRng,
}

#[derive(Clone)]
pub struct Machine(Arc<Mutex<State>>);

/// Prints a line of the run's story, if that was asked for.
pub fn trace(line: std::fmt::Arguments<'_>) {
    static IS_ON: std::sync::LazyLock<bool> =
        std::sync::LazyLock::new(|| std::env::var_os("RAIDKIT_SIM_TRACE").is_some());
    if *IS_ON {
        eprintln!("{line}");
    }
}

/// The disk that a member's name stands for.
pub fn disk_named(name: &str) -> usize {
    name.trim_start_matches("disk")
        .parse()
        .expect("a name of ours")
}

impl Machine {
    pub fn new(disks: Vec<Disk>, rng: &mut SmallRng) -> Self {
        Self(Arc::new(Mutex::new(State {
            disks,
            cut_rate: 0.0,
            cuts: Vec::new(),
            changes: 0,
            zeroes_cheaply: rng.random_bool(0.8),
            rng: SmallRng::from_rng(rng),
        })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        // The array turns a device's panic into an I/O error; the poison brings it to light.
        self.0.lock().expect("a simulated disk has panicked")
    }

    pub fn port(&self, disk: usize) -> Port {
        Port {
            machine: self.clone(),
            disk,
        }
    }

    pub fn plug(&self, disk: Disk) -> Port {
        let mut state = self.state();
        state.disks.push(disk);
        self.port(state.disks.len() - 1)
    }
}

/// One disk, as the array sees it.
pub struct Port {
    machine: Machine,
    pub disk: usize,
}

impl Port {
    fn change(
        &self,
        what: std::fmt::Arguments<'_>,
        work: impl FnOnce(&mut Disk, &mut SmallRng) -> io::Result<()>,
    ) -> io::Result<()> {
        let state = &mut *self.machine.state();
        let outcome = work(&mut state.disks[self.disk], &mut state.rng);
        trace(format_args!("    disk{} {what}: {outcome:?}", self.disk));
        state.changes += 1;
        if state.rng.random_bool(state.cut_rate) {
            trace(format_args!("    crash point {}", state.cuts.len()));
            state.cuts.push(state.disks.clone());
        }
        outcome
    }
}

impl Device for Port {
    fn size(&self) -> io::Result<u64> {
        Ok(self.machine.state().disks[self.disk].size() as u64)
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.machine.state().disks[self.disk].read(buf, offset as usize)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        let range = offset as usize..offset as usize + buf.len();
        self.change(format_args!("write {range:?}"), |disk, _| {
            disk.write(range.clone(), Some(buf))
        })
    }

    fn write_zeroes(&self, offset: u64, len: u64, _deallocate: bool) -> io::Result<()> {
        let range = offset as usize..(offset + len) as usize;
        self.change(format_args!("zero {range:?}"), |disk, _| {
            disk.write(range.clone(), None)
        })
    }

    fn flush(&self) -> io::Result<()> {
        self.change(format_args!("flush"), Disk::flush)
    }

    fn zeroes_cheaply(&self) -> bool {
        self.machine.state().zeroes_cheaply
    }

    fn name(&self) -> String {
        format!("disk{}", self.disk)
    }
}
