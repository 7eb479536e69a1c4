//! Faults that the simulator has found, each tried at every crash point that can lead to it.

mod histories;
mod recovery;
mod reshapes;
mod space;

use std::time::Duration;

use raidkit::array::*;
use raidkit::layout::{Layout, Level};
use rand::prelude::*;

use crate::disk::{Disk, Fault};
use crate::life::is_lack_of_room;
use crate::machine::{Machine, examine};
use crate::pages::{PAGE, bytes_of};
use crate::promise::{disk_of, members_in};

const DISK: usize = 2 << 20;
const NEW: [u8; PAGE] = [7; PAGE];

fn machine_of(disks: Vec<Disk>) -> Machine {
    Machine::new(disks, &mut SmallRng::seed_from_u64(0))
}

fn runtime() -> Runtime {
    Runtime::manual(ManualClock::default())
}

/// An array on the first `members` of five disks.
fn plan(level: Level, members: usize) -> (Machine, Create) {
    let machine = machine_of(vec![Disk::new(DISK); 5]);
    let plan = Array::create(level).members((0..members).map(|disk| machine.port(disk)));
    let plan = plan.component_size(16 * PAGE as u64).assume_clean(true);
    let plan = match level {
        Level::Raid1 => plan,
        _ => plan.chunk(PAGE as u64),
    };
    (machine, plan.bitmap(None).runtime(runtime()))
}

fn assemble(machine: &Machine, disks: &[usize]) -> Result<Array, Error> {
    let plan = Array::assemble().members(disks.iter().map(|&disk| machine.port(disk)));
    plan.runtime(runtime()).start()
}

/// The disks after each write and flush that `work` makes.
fn cuts_in<T>(machine: &Machine, work: impl FnOnce() -> T) -> Vec<Machine> {
    machine.state().cut_rate = 1.0;
    let _kept = work();
    machine.state().cut_rate = 0.0;
    let cuts = std::mem::take(&mut machine.state().cuts);
    assert!(!cuts.is_empty());
    cuts.into_iter().map(machine_of).collect()
}

fn first_page(array: &Array) -> Result<[u8; PAGE], Error> {
    let mut bytes = [0; PAGE];
    array.read(&mut bytes, 0).map(|()| bytes)
}

fn fill_up(machine: &Machine) {
    for disk in &mut machine.state().disks {
        disk.room = Some(0);
    }
}

/// The disks as they would be if the process died now.
fn crashed(machine: &Machine) -> Machine {
    machine_of(machine.state().disks.clone())
}

/// An array of three with a bitmap of one bit for each page.
fn with_bitmap(level: Level) -> (Machine, Array) {
    let (machine, plan) = plan(level, 3);
    let bitmap = BitmapOptions::internal().chunk(PAGE as u64);
    (machine, plan.bitmap(Some(bitmap)).start().unwrap())
}
