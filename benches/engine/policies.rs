//! What each consistency policy costs, as a share of the same array's speed without one.

use std::time::Duration;

use raidkit::array::{Array, BitmapOptions, Counter, JournalMode, ManualClock, Runtime};
use raidkit::device::{FaultyDevice, MemoryDevice};
use raidkit::layout::Level;

use crate::counted::peak_growth;
use crate::rig::{Buffer, KIB, MIB, Medium, PAGE, Rig, random_pages, write_all, write_pages};
use crate::timing::{median, print_table, share, timed};

const MEMBERS: usize = 7;
const CHUNK: u64 = 64 * KIB;
const POLICIES: [&str; 4] = [
    "bitmap",
    "PPL",
    "journal, write-through",
    "journal, write-back",
];

pub fn run() {
    let rows = [
        "full-stripe write",
        "sequential 4 KiB write",
        "random 4 KiB write",
    ];
    for (title, medium, size, pages) in [
        ("tmpfs", Medium::Tmpfs, 16 * MIB, 3_000),
        ("direct I/O", Medium::DirectDisk, 8 * MIB, 100),
    ] {
        let rig = Rig::new(medium, MEMBERS + 1, size);
        let columns = POLICIES.map(|policy| (policy.to_owned(), cells(&rig, policy, pages)));
        print_table(&format!("RAID5 6+1, {title}"), &rows, &columns);
    }
    group_commit();
    replay();
}

fn start(rig: &Rig, policy: Option<&str>) -> Array {
    let create = rig.create(Level::Raid5, MEMBERS).chunk(CHUNK);
    let array = match policy {
        None => create,
        Some("bitmap") => create.bitmap(Some(BitmapOptions::internal())),
        Some("PPL") => create.ppl(true),
        Some(_) => create.journal(rig.device(MEMBERS)),
    };
    let array = array.start().unwrap();
    if policy.is_some_and(|policy| policy.ends_with("write-back")) {
        array.set_journal_mode(JournalMode::WriteBack).unwrap();
    }
    array
}

/// Each turn has a new array on the same files, so it also pays for its first write.
fn cells(rig: &Rig, policy: &str, pages: usize) -> Vec<String> {
    let size = rig.size * (MEMBERS as u64 - 1);
    let mut buffer = Buffer::new(6 * CHUNK);
    let stripe = &*buffer.get();
    let compare = |bytes, work: &dyn Fn(&Array)| {
        let turn = |policy| {
            let array = start(rig, policy);
            timed(|| work(&array))
        };
        share(bytes, || turn(Some(policy)), || turn(None))
    };
    let sequential: Vec<u64> = (0..size).step_by(PAGE).take(40 * pages).collect();
    let random = random_pages(1, size, pages);
    let of_pages = |offsets: &[u64]| {
        compare((offsets.len() * PAGE) as u64, &|array| {
            write_pages(array, &stripe[..PAGE], offsets)
        })
    };
    vec![
        compare(size, &|array| write_all(array, stripe)),
        of_pages(&sequential),
        of_pages(&random),
    ]
}

fn disks(count: usize) -> Vec<MemoryDevice> {
    (0..count).map(|_| MemoryDevice::new(1 << 30)).collect()
}

fn group_commit() {
    let column = |writers: u64| {
        let journal = FaultyDevice::new(MemoryDevice::new(64 * MIB));
        let create = Array::create(Level::Raid6)
            .members(disks(8))
            .chunk(CHUNK)
            .assume_clean(true);
        let array = &create.journal(journal.clone()).start().unwrap();
        journal.set_delay(Duration::from_millis(1));
        std::thread::scope(|scope| {
            for seed in 0..writers {
                scope.spawn(move || {
                    write_pages(array, &[1; PAGE], &random_pages(seed, array.size(), 100))
                });
            }
        });
        let writes =
            array.counter(Counter::LogRecords) as f64 / array.counter(Counter::LogFlushes) as f64;
        (writers.to_string(), vec![format!("{writes:.1}")])
    };
    print_table(
        "writers, journal of 1 ms",
        &["writes for each journal flush"],
        &[1, 16, 160].map(column),
    );
}

fn replay() {
    let column = |(journal_size, used): (u64, u64)| {
        let manual = || Runtime::manual(ManualClock::default());
        let mut devices = disks(8);
        let create = Array::create(Level::Raid6)
            .members(devices.clone())
            .chunk(CHUNK)
            .assume_clean(true);
        devices.push(MemoryDevice::new(journal_size));
        let array = create
            .journal(devices[8].clone())
            .runtime(manual())
            .start()
            .unwrap();
        let mut stripe = Buffer::new(6 * CHUNK);
        // Over and over, so that the members' own memory is no part of what is measured.
        (0..used / (8 * CHUNK))
            .for_each(|count| array.write(stripe.get(), count % 4 * 6 * CHUNK).unwrap());
        let runs = [(); 5].map(|()| {
            let crashed = Array::assemble()
                .members(devices.iter().map(MemoryDevice::snapshot))
                .runtime(manual());
            let mut seconds = 0.0;
            let memory = peak_growth(|| seconds = timed(|| drop(crashed.start().unwrap())));
            (seconds, memory)
        });
        let seconds = median(runs.iter().map(|run| run.0));
        let cells = vec![
            format!("{:.0} ms", seconds * 1e3),
            format!("{:.1} MiB", runs[0].1 as f64 / MIB as f64),
        ];
        (
            format!("{} MiB of {} GiB", used / MIB, journal_size >> 30),
            cells,
        )
    };
    let columns = [
        (1 << 30, 16 * MIB),
        (100 << 30, 16 * MIB),
        (100 << 30, 160 * MIB),
    ]
    .map(column);
    print_table("journal used", &["replay time", "replay memory"], &columns);
}
