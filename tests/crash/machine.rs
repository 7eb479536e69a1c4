//! Disks behind one power switch. Between any two requests their state may be recorded as a
//! crash point, while the array runs on unaware.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use raidkit::array::Examination;
use raidkit::device::Device;
use rand::prelude::*;

use crate::disk::{Content, Disk};

pub struct State {
    pub disks: Vec<Disk>,
    /// The chance that a write or flush is followed by a crash point.
    pub cut_rate: f64,
    /// The disks at each crash point, with their caches.
    pub cuts: Vec<Vec<Disk>>,
    /// The writes, zeroings and flushes that have been asked for.
    pub changes: u64,
    errors_seen: u64,
    zeroes_cheaply: bool,
    rng: SmallRng,
}

impl State {
    pub fn is_filling_up(&self) -> bool {
        self.disks.iter().any(|disk| disk.room.is_some())
    }

    pub fn has_overflowed(&self) -> bool {
        self.disks.iter().any(|disk| disk.has_overflowed)
    }

    pub fn make_room(&mut self) {
        self.disks.iter_mut().for_each(|disk| disk.room = None);
    }

    /// Whether a disk has failed a request since the last call.
    pub fn take_errors(&mut self) -> bool {
        let errors = self.disks.iter().map(|disk| disk.errors).sum();
        std::mem::replace(&mut self.errors_seen, errors) != errors
    }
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

/// The superblock on `disk`, whatever state that is in.
pub fn examine(disk: &Disk) -> Option<Examination> {
    let machine = Machine::new(vec![disk.image()], &mut SmallRng::seed_from_u64(0));
    let found = Examination::of(&machine.port(0)).ok();
    found.filter(|found| found.defect.is_none())
}

impl Machine {
    pub fn new(disks: Vec<Disk>, rng: &mut SmallRng) -> Self {
        Self(Arc::new(Mutex::new(State {
            disks,
            cut_rate: 0.0,
            cuts: Vec::new(),
            changes: 0,
            errors_seen: 0,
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
        let state = &mut *self.machine.state();
        state.disks[self.disk].read(buf, offset as usize, &mut state.rng)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        let range = offset as usize..offset as usize + buf.len();
        self.change(format_args!("write {range:?}"), |disk, rng| {
            disk.write(range.clone(), Content::Bytes(buf), rng)
        })
    }

    fn write_zeroes(&self, offset: u64, len: u64, deallocate: bool) -> io::Result<()> {
        let range = offset as usize..(offset + len) as usize;
        let (what, content) = match deallocate {
            true => ("punch", Content::Hole),
            false => ("zero", Content::Zeros),
        };
        self.change(format_args!("{what} {range:?}"), |disk, rng| {
            disk.write(range.clone(), content, rng)
        })
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        self.write_zeroes(offset, len, true)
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
