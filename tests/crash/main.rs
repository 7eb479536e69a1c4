//! A deterministic simulator of power cuts and failing disks: see docs/crash-safety.md.
//!
//! | variable | meaning |
//! |---|---|
//! | `RAIDKIT_SIM_POINTS` | the least number of crash points for each scenario |
//! | `RAIDKIT_SIM_SEED` | the seed of the first history; the next ones count up from it |
//! | `RAIDKIT_SIM_SCENARIO` | runs only this scenario |
//! | `RAIDKIT_SIM_TRACE` | if set, prints every call and every write to a disk |

#![cfg(feature = "array")]

mod admin;
mod disk;
mod life;
mod machine;
mod model;
mod promise;
mod recovery;
mod report;
mod scenario;
mod workload;

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use rand::prelude::*;

use life::History;
use report::{Outcome, Symptom, Tally};
use scenario::{Sabotage, Scenario, Setup};

const DEFAULT_POINTS: u64 = 1000;
/// From this many on, each kind of call must have been cut.
const CI_POINTS: u64 = 5000;
/// A run gives up after this many histories have failed.
const MAX_FAILURES: usize = 8;
/// A history takes about a second. One that takes this long hangs.
const PATIENCE: Duration = Duration::from_secs(600);

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect("a number"))
}

/// Runs on a thread of its own, so that a panic or a hang is reported with its seed.
fn run_history(scenario: Scenario, sabotage: Option<Sabotage>, seed: u64) -> (Outcome, Tally) {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        let mut rng = SmallRng::seed_from_u64(seed * Scenario::ALL.len() as u64 + scenario as u64);
        let history = History {
            setup: Setup::new(scenario, sabotage, &mut rng),
            clock: Default::default(),
            tally: Tally::default(),
        };
        let outcome = life::live(&history, rng);
        let outcome = outcome.map_err(|failure| failure.after(&[format!("{:?}", history.setup)]));
        sender.send((outcome, history.tally)).ok();
    });
    receiver.recv_timeout(PATIENCE).unwrap_or_else(|error| {
        let hangs = error == RecvTimeoutError::Timeout;
        let failure = Symptom::Panic.because(if hangs { "it hangs" } else { "see above" });
        (Err(failure), Tally::default())
    })
}

fn simulate(scenario: Scenario) {
    let name = scenario.name();
    if let Ok(only) = std::env::var("RAIDKIT_SIM_SCENARIO") {
        assert!(
            Scenario::ALL.iter().any(|s| s.name() == only),
            "no scenario is called {only}"
        );
        if only != name {
            return;
        }
    }
    let (points, first) = (
        setting("RAIDKIT_SIM_POINTS", DEFAULT_POINTS),
        setting("RAIDKIT_SIM_SEED", 0),
    );
    let (total, mut failed) = (Tally::default(), Vec::new());
    for seed in first.. {
        let (outcome, tally) = run_history(scenario, None, seed);
        total.absorb(tally);
        total.add("lives", "from creation", 1);
        if let Err(failure) = outcome {
            println!(
                "RAIDKIT_SIM_SCENARIO={name} RAIDKIT_SIM_SEED={seed} RAIDKIT_SIM_POINTS=0\n{failure}\n"
            );
            failed.push(seed);
        }
        if total.get("crashes", "all") >= points || failed.len() == MAX_FAILURES {
            break;
        }
    }
    println!("{name}, from seed {first}:{total}");
    assert!(failed.is_empty(), "{name} fails with the seeds {failed:?}");
    if points >= DEFAULT_POINTS {
        check_coverage(scenario, &total, points);
    }
}

/// A run that excuses most of what it sees, or never gets to the hard cases, proves nothing.
fn check_coverage(scenario: Scenario, tally: &Tally, points: u64) {
    let excused = tally.get("sectors", "undefined") + tally.get("sectors", "unreadable");
    assert!(
        tally.get("sectors", "compared") > excused,
        "too many sectors are excused"
    );
    let crashes = tally.get("crashes", "all");
    assert!(
        tally.get("crashes", "with a member lost") * 20 > crashes,
        "too few members are lost"
    );
    assert!(
        tally.get("lives", "that ended in a check") * 2 > crashes,
        "too few checks are made"
    );
    let mut calls = vec![
        "write",
        "FUA write",
        "batch",
        "zero",
        "flush",
        "poll",
        "assembly",
        "stop",
        "add",
        "rebuild",
    ];
    calls.extend(match scenario {
        Scenario::Resync => &["resync", "discard", "fail", "replace"][..],
        Scenario::Bitmap | Scenario::Mirror => &["resync", "discard", "re-add", "replace"],
        Scenario::Policies => &[
            "add a bitmap",
            "add a journal",
            "start a PPL",
            "drop the policy",
        ],
        Scenario::Reshape => &[
            "reshape",
            "change the level",
            "add a slot",
            "drop a slot",
            "change the chunk",
            "change the layout",
            "resize the members",
        ],
        _ => &[],
    });
    calls.retain(|call| points >= CI_POINTS && tally.get("during", call) == 0);
    assert!(calls.is_empty(), "no crash point fell in {calls:?}");
}

/// The sabotage must show as wrong data or wrong parity, and soon.
fn catches(scenario: Scenario, sabotage: Sabotage) {
    let caught = (0..20).find_map(|seed| {
        let failure = run_history(scenario, Some(sabotage), seed).0.err()?;
        matches!(failure.symptom, Symptom::WrongData | Symptom::Mismatch).then_some(seed)
    });
    let seed = caught.unwrap_or_else(|| panic!("{sabotage:?} goes unnoticed"));
    println!("{sabotage:?} is caught by seed {seed}");
}

macro_rules! tests {
    ($($name:ident: $body:expr;)*) => {$(
        #[test]
        fn $name() {
            $body;
        }
    )*};
}

tests! {
    survives_with_resync: simulate(Scenario::Resync);
    survives_with_a_bitmap: simulate(Scenario::Bitmap);
    survives_with_a_write_through_journal: simulate(Scenario::WriteThrough);
    survives_with_a_write_back_journal: simulate(Scenario::WriteBack);
    survives_with_a_partial_parity_log: simulate(Scenario::Ppl);
    survives_with_mirrors: simulate(Scenario::Mirror);
    survives_changes_of_policy: simulate(Scenario::Policies);
    survives_reshapes: simulate(Scenario::Reshape);
    catches_the_write_hole: catches(Scenario::Resync, Sabotage::DenyWriteHole);
    catches_a_dropped_superblock_flush: catches(Scenario::Resync, Sabotage::DropSuperblockFlush);
    catches_a_dropped_bitmap_flush: catches(Scenario::Bitmap, Sabotage::DropBitmapFlush);
    catches_a_dropped_journal_flush: catches(Scenario::WriteThrough, Sabotage::DropJournalFlush);
}
