//! 300 arrays: 25 on each of twelve file systems.

use std::sync::Arc;
use std::time::Instant;

use raidkit::layout::Level;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::kit::cases::{self, Case, LEVELS, Outcome};
use crate::kit::content::{self, FileSystem};
use crate::kit::image::{Image, MIB};
use crate::pool::{self, FILE_SYSTEMS, FILLS, SIZE};

const ARRAYS_ON_EACH: u64 = 25;

struct Record {
    /// The rows of the tables that it counts in.
    labels: Vec<String>,
    /// By its shape alone, whatever comes of it.
    is_decidable: bool,
    outcome: Outcome,
}

fn print_table(title: &str, labels: &[String], records: &[Record]) {
    println!("\n| {title} | arrays | decidable | of those, right | others right | wrong |");
    println!("|---|--:|--:|--:|--:|--:|");
    for label in labels {
        let all = records.iter().filter(|it| it.labels.contains(label));
        let count = |test: fn(&Record) -> bool| all.clone().filter(|it| test(it)).count();
        let decidable = count(|it| it.is_decidable);
        let right = count(|it| it.is_decidable && it.outcome == Outcome::Right);
        let percent = (right * 100)
            .checked_div(decidable)
            .map(|it| format!(" ({it}%)"));
        println!(
            "| {label} | {} | {decidable} | {right}{} | {} | {} |",
            count(|_| true),
            percent.unwrap_or_default(),
            count(|it| !it.is_decidable && it.outcome == Outcome::Right),
            count(|it| it.outcome == Outcome::Wrong),
        );
    }
}

fn print_tables(records: &[Record]) {
    let levels = LEVELS
        .iter()
        .map(Level::to_string)
        .chain(["all".to_owned()]);
    print_table("level", &levels.collect::<Vec<_>>(), records);
    let contents = FILE_SYSTEMS
        .map(|it| it.1)
        .into_iter()
        .chain(FILLS.map(|it| it.1));
    let contents = contents.chain(["under LVM", "under GPT", "under LUKS"]);
    print_table(
        "content",
        &contents.map(String::from).collect::<Vec<_>>(),
        records,
    );
    let troubles = [
        "degraded",
        "StaleCopy",
        "StaleMember",
        "Foreign",
        "Created",
        "Leftovers",
    ];
    print_table("trouble", &troubles.map(String::from), records);
}

/// Runs the arrays of these numbers, or all.
pub fn run(seed: u64, only: &[u64]) {
    let lvm = pool::kept("lvm", || content::physical_volume(SIZE));
    let gpt = pool::kept("gpt", || content::partition_table(SIZE));
    let luks = pool::kept("luks", content::luks_header);
    let other = Arc::new(pool::kept(&format!("other-{seed}"), || {
        FileSystem::Ext4.make(SIZE / 2, 80, !seed)
    }));
    let pool = FILE_SYSTEMS
        .into_iter()
        .flat_map(|kind| FILLS.map(|fill| (kind, fill)));
    let mut records = Vec::new();
    for (index, ((kind, name), (percent, fill))) in (0..).zip(pool) {
        let mut image = None;
        let numbers = index * ARRAYS_ON_EACH..(index + 1) * ARRAYS_ON_EACH;
        for number in numbers.filter(|it| only.is_empty() || only.contains(it)) {
            let image = image.get_or_insert_with(|| pool::file_system(kind, percent, seed));
            let own_seed = seed << 16 | number;
            let (wrapping, volume) = match SmallRng::seed_from_u64(!own_seed).random_range(0..20) {
                0..3 => ("under LVM", lvm.holding(image, MIB)),
                3 => ("under GPT", gpt.holding(image, MIB)),
                4 => (
                    "under LUKS",
                    luks.holding(&Image::noise(SIZE, own_seed), luks.size()),
                ),
                5 => (
                    "under LUKS",
                    luks.holding(&image.enciphered(own_seed), luks.size()),
                ),
                _ => ("bare", image.clone()),
            };
            let (level, volume) = (LEVELS[number as usize % LEVELS.len()], Arc::new(volume));
            let case = Case::draw(own_seed, level, &volume, &other);
            let began = Instant::now();
            let inference = cases::infer(&case.disks);
            let (time, outcome) = (began.elapsed(), cases::judge(&inference, &volume));
            let is_hidden =
                wrapping == "under LUKS" && (level != Level::Raid1 || case.disks.len() == 1);
            let is_decidable = !is_hidden && !case.is_tied();
            let Case {
                geometry,
                trouble,
                missing,
                ..
            } = case;
            if outcome == Outcome::Wrong
                || outcome == Outcome::Refused && is_decidable
                || !only.is_empty()
            {
                eprintln!(
                    "{number}: {outcome:?} in {time:.1?}: {name}, {fill}, {wrapping}, {geometry:?}, \
                     missing {missing:?}, {trouble:?}: {:?}",
                    inference.unknown
                );
            }
            let mut labels = vec![level.to_string(), format!("{trouble:?}")];
            labels.extend(["all", name, fill, wrapping].map(String::from));
            labels.extend((!missing.is_empty()).then(|| "degraded".to_owned()));
            records.push(Record {
                labels,
                is_decidable,
                outcome,
            });
        }
    }
    print_tables(&records);
    assert!(records.iter().all(|it| it.outcome != Outcome::Wrong));
}
