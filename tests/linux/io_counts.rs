//! The member requests and bytes that Linux and we need for the same work.
//!
//! ```sh
//! cargo test --test linux -- --ignored --nocapture io_counts
//! ```
//!
//! Both get one request at a time; Linux gets them with direct I/O, and its counts are those of
//! `/sys/class/block/*/stat`, after the block layer's merging. Our counts include a final flush.
//! Each workload has a part of the array to itself, so none finds another's stripes in a cache.

use std::cell::RefCell;
use std::fmt::Write;
use std::process::Command;
use std::rc::Rc;

use raidkit::array::{Array, Counter};
use raidkit::device::MemoryDevice;
use raidkit::layout::Level;
use rand::prelude::*;

use crate::disk::{KIB, MIB, SECTOR, paths};
use crate::machine::{Case, Machine};
use crate::shape::Shape;

const CHUNK: u64 = 64 * KIB;
/// A whole number of stripes of each array.
const FULL_STRIPES: u64 = 768 * KIB;
const REGION: u64 = 1024 * FULL_STRIPES;

#[derive(Clone, Copy)]
struct Workload {
    is_random: bool,
    is_write: bool,
    len: u64,
    count: u64,
}

const fn workload(is_random: bool, is_write: bool, len: u64, count: u64) -> Workload {
    Workload {
        is_random,
        is_write,
        len,
        count,
    }
}

const WORKLOADS: [Workload; 7] = [
    workload(false, false, FULL_STRIPES, 4),
    workload(false, true, FULL_STRIPES, 4),
    workload(false, true, CHUNK, 48),
    workload(false, true, 4 * KIB, 192),
    workload(true, false, 4 * KIB, 128),
    workload(true, true, 4 * KIB, 128),
    workload(true, true, CHUNK, 32),
];

impl Workload {
    fn offsets(&self, region: u64) -> Vec<u64> {
        let mut random = StdRng::seed_from_u64(region);
        let mut index = |n| {
            if self.is_random {
                random.random_range(0..REGION / self.len)
            } else {
                n
            }
        };
        (0..self.count)
            .map(|n| region * REGION + index(n) * self.len)
            .collect()
    }

    fn name(&self) -> String {
        let order = if self.is_random {
            "random"
        } else {
            "sequential"
        };
        let kind = if self.is_write { "writes" } else { "reads" };
        format!("{} {order} {} KiB {kind}", self.count, self.len / KIB)
    }

    /// Requests and bytes, reads and writes together.
    fn run_here(&self, array: &Array, offsets: &[u64]) -> [u64; 2] {
        let totals = || {
            let requests = [Counter::MemberReads, Counter::MemberWrites];
            let bytes = [Counter::MemberReadBytes, Counter::MemberWrittenBytes];
            [requests, bytes].map(|pair| array.counter(pair[0]) + array.counter(pair[1]))
        };
        let (before, mut buffer) = (totals(), vec![0; self.len as usize]);
        for &offset in offsets {
            if self.is_write {
                array.write(&buffer, offset).unwrap();
            } else {
                array.read(&mut buffer, offset).unwrap();
            }
        }
        array.flush().unwrap();
        [0, 1].map(|which| totals()[which] - before[which])
    }

    fn run_in_guest(&self, case: &mut Case<'_>, offsets: &[u64]) {
        let kind = if self.is_write { 'w' } else { 'r' };
        let lines = offsets
            .iter()
            .map(|offset| format!("{kind} {offset} {}\n", self.len));
        case.guest(format!(
            "/in/replay $md <<END\n{}END",
            lines.collect::<String>()
        ));
    }
}

fn compare(case: &mut Case<'_>, shape: Shape, losses: &[usize], table: &Rc<RefCell<String>>) {
    let disks = paths(&shape.disks(case));
    let memory: Vec<_> = (0..shape.members)
        .map(|_| MemoryDevice::new(shape.disk_size()))
        .collect();
    let array = shape.plan(&memory).assume_clean(true).start().unwrap();
    case.guest(format!(
        "{} --assume-clean {disks}\nstay_dirty",
        shape.command()
    ));
    let mut region = 0;
    for (&already, &lost) in [0].iter().chain(losses).zip(losses) {
        for slot in already..lost {
            array.fail(array.member_in_slot(slot).unwrap()).unwrap();
            case.guest(format!(
                "set_attribute rd{slot}/state faulty\nawait test ! -e $sys/rd{slot}"
            ));
        }
        // Gets the superblock updates out of the way.
        case.guest("patch 0");
        for workload in WORKLOADS {
            region += 1;
            let offsets = workload.offsets(region);
            let ours = workload.run_here(&array, &offsets);
            case.guest(format!("say_traffic before{region} {disks}"));
            workload.run_in_guest(case, &offsets);
            case.guest(format!("say_traffic after{region} {disks}"));
            let table = Rc::clone(table);
            case.afterwards(move |report| {
                let [before, after] =
                    ["before", "after"].map(|when| report.numbers(&format!("{when}{region}")));
                let moved = |field: usize| after[field] - before[field];
                let theirs = [moved(0) + moved(2), (moved(1) + moved(3)) * SECTOR];
                let (level, members, name) = (shape.level, shape.members, workload.name());
                assert!(ours[1] >= workload.count * workload.len, "{name}: {ours:?}");
                assert!(
                    ours[0] <= theirs[0] && ours[1] <= theirs[1],
                    "{lost} lost, {name}: we need {ours:?}, Linux {theirs:?}"
                );
                let counts = [theirs[0], ours[0], theirs[1] / KIB, ours[1] / KIB];
                let counts = counts.map(|count| count.to_string()).join(" | ");
                writeln!(
                    table.borrow_mut(),
                    "| {level} of {members} | {lost} | {name} | {counts} |"
                )
                .unwrap();
            });
        }
    }
    case.guest("stop");
}

#[test]
#[ignore = "boots Linux"]
fn we_need_no_more_io_than_linux() {
    let mut machine = Machine::new();
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/linux/replay.c");
    let mut compiler = Command::new("cc");
    let compiled = compiler
        .args(["-O1", source, "-o"])
        .arg(machine.input("replay"))
        .status();
    assert!(compiled.unwrap().success());

    let table = Rc::new(RefCell::new(String::from(
        "| array | lost | work | Linux requests | our requests | Linux KiB | our KiB |\n\
         |---|--:|---|--:|--:|--:|--:|\n",
    )));
    for (level, members, losses) in [
        (Level::Raid5, 5, &[0, 1][..]),
        (Level::Raid6, 8, &[0, 1, 2]),
    ] {
        let shape = Shape::new(level, members)
            .chunk(Some(CHUNK))
            .room(4096 * MIB);
        machine.case(format!("counts of {shape}"), |case| {
            compare(case, shape, losses, &table)
        });
    }
    machine.run();
    println!("\n{}", table.borrow());
}
