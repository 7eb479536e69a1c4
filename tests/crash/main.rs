//! A deterministic simulator of power cuts and failing disks: see docs/crash-safety.md.
//!
//! | variable | meaning |
//! |---|---|
//! | `RAIDKIT_SIM_POINTS` | the least number of crash points for each scenario |
//! | `RAIDKIT_SIM_SEED` | the seed of the first history; the next ones count up from it |
//! | `RAIDKIT_SIM_SCENARIO` | runs only this scenario |
//! | `RAIDKIT_SIM_FAILURES` | how many histories may fail before a scenario gives up |
//! | `RAIDKIT_SIM_TRACE` | if set, prints every call and every write to a disk |

#![cfg(feature = "array")]

mod admin;
mod audit;
mod cases;
mod crash;
mod disk;
mod doubt;
mod faults;
mod finish;
mod grow;
mod halves;
mod life;
mod machine;
mod model;
mod pages;
mod promise;
mod recovery;
mod report;
mod scenario;
mod survey;
mod verify;
mod workload;

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use rand::prelude::*;

use life::History;
use report::{Outcome, Symptom, Tally};
use scenario::{Hazard, Sabotage, Scenario, Setup, Theme};

const DEFAULT_POINTS: u64 = 1000;
/// From this many on, each kind of call must have been cut.
const CI_POINTS: u64 = 5000;
/// A run gives up after this many histories have failed.
const MAX_FAILURES: u64 = 8;
/// A history takes about a second. One that takes this long hangs.
const PATIENCE: Duration = Duration::from_secs(600);

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect("a number"))
}

/// Runs on a thread of its own, so that a panic or a hang is reported with its seed.
fn run_history(theme: Theme, sabotage: Option<Sabotage>, seed: u64) -> (Outcome, Tally) {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        let number = Theme::all().take_while(|&other| other != theme).count();
        let mut rng = SmallRng::seed_from_u64(seed << 8 | number as u64);
        let history = History {
            setup: Setup::new(theme, sabotage, &mut rng),
            clock: Default::default(),
            tally: Tally::default(),
            buffer: Default::default(),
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

fn simulate(theme: Theme) {
    let name = theme.name();
    if let Ok(only) = std::env::var("RAIDKIT_SIM_SCENARIO") {
        assert!(
            Theme::all().any(|theme| theme.name() == only),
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
    let most_failures = setting("RAIDKIT_SIM_FAILURES", MAX_FAILURES);
    let (total, mut failed) = (Tally::default(), Vec::new());
    for seed in first.. {
        let (outcome, tally) = run_history(theme, None, seed);
        total.absorb(tally);
        total.add("lives", "from creation", 1);
        if let Err(failure) = outcome {
            println!(
                "RAIDKIT_SIM_SCENARIO={name} RAIDKIT_SIM_SEED={seed} RAIDKIT_SIM_POINTS=0\n{failure}\n"
            );
            failed.push(seed);
        }
        if total.get("crashes", "all") >= points || failed.len() as u64 == most_failures {
            break;
        }
    }
    println!("{name}, from seed {first}:{total}");
    assert!(failed.is_empty(), "{name} fails with the seeds {failed:?}");
    if points >= DEFAULT_POINTS {
        check_coverage(theme, &total, points);
    }
}

/// A run that excuses most of what it sees, or never gets to the hard cases, proves nothing.
fn check_coverage(theme: Theme, tally: &Tally, points: u64) {
    let excused = tally.get("sectors", "undefined") + tally.get("sectors", "unreadable");
    // Where stale members are forced in, all of the array is at risk.
    let allowance = if theme == Theme::With(Hazard::Overload) {
        4
    } else {
        1
    };
    assert!(
        tally.get("sectors", "compared") * allowance > excused,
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
    let scenario = match theme {
        _ if points < CI_POINTS => return,
        Theme::Plain(scenario) => scenario,
        Theme::With(hazard) => return check_hazard(hazard, tally),
    };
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
    calls.retain(|call| tally.get("during", call) == 0);
    assert!(calls.is_empty(), "no crash point fell in {calls:?}");
    if scenario == Scenario::Reshape {
        assert!(tally.get("grown", "as a raid10") > 0);
        assert!(tally.get("crashes", "whose reshape was reverted") > 0);
    }
}

fn check_hazard(hazard: Hazard, tally: &Tally) {
    let cases: &[_] = match hazard {
        Hazard::Full => &[
            ("calls failed", "for lack of room"),
            ("crashes", "with a disk still full"),
        ],
        Hazard::Overload => &[
            ("crashes", "that could not start"),
            ("sectors", "unreadable"),
            ("faults on", "replacement"),
        ],
        Hazard::Halves => &[
            ("faults", "halves that ran apart"),
            ("crashes", "with both halves offered"),
        ],
        Hazard::Backups => &[
            ("crashes", "without the backup"),
            ("crashes", "with an old backup"),
        ],
    };
    for &(group, name) in cases {
        assert!(tally.get(group, name) > 0, "no {group} {name}");
    }
}

/// The sabotage must show as wrong data or wrong parity, and soon.
fn catches(scenario: Scenario, sabotage: Sabotage) {
    let caught = (0..20).find_map(|seed| {
        let failure = run_history(Theme::Plain(scenario), Some(sabotage), seed)
            .0
            .err()?;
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
    survives_with_resync: simulate(Theme::Plain(Scenario::Resync));
    survives_with_a_bitmap: simulate(Theme::Plain(Scenario::Bitmap));
    survives_with_a_write_through_journal: simulate(Theme::Plain(Scenario::WriteThrough));
    survives_with_a_write_back_journal: simulate(Theme::Plain(Scenario::WriteBack));
    survives_with_a_partial_parity_log: simulate(Theme::Plain(Scenario::Ppl));
    survives_with_mirrors: simulate(Theme::Plain(Scenario::Mirror));
    survives_changes_of_policy: simulate(Theme::Plain(Scenario::Policies));
    survives_reshapes: simulate(Theme::Plain(Scenario::Reshape));
    survives_full_disks: simulate(Theme::With(Hazard::Full));
    is_right_or_fails_beyond_its_redundancy: simulate(Theme::With(Hazard::Overload));
    survives_halves_that_run_apart: simulate(Theme::With(Hazard::Halves));
    survives_lost_and_old_backups: simulate(Theme::With(Hazard::Backups));
    catches_the_write_hole: catches(Scenario::Resync, Sabotage::DenyWriteHole);
    catches_a_dropped_superblock_flush: catches(Scenario::Resync, Sabotage::DropSuperblockFlush);
    catches_a_cache_that_hides_its_loss: catches(Scenario::Resync, Sabotage::HideLostCache);
    catches_a_dropped_bitmap_flush: catches(Scenario::Bitmap, Sabotage::DropBitmapFlush);
    catches_a_dropped_journal_flush: catches(Scenario::WriteThrough, Sabotage::DropJournalFlush);
}
