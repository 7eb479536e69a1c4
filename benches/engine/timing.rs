//! Timing rivals in turn, so that the machine's moods hit all alike.

use std::time::Instant;

const ROUNDS: usize = 15;

/// The seconds that each rival took in each round, after one round to warm up.
pub fn race<const N: usize>(mut rivals: [&mut dyn FnMut() -> f64; N]) -> Vec<[f64; N]> {
    let round = |number: usize| {
        let mut seconds = [0.0; N];
        for turn in (0..N).map(|turn| (turn + number) % N) {
            seconds[turn] = rivals[turn]();
        }
        seconds
    };
    (0..=ROUNDS).map(round).collect::<Vec<_>>().split_off(1)
}

pub fn timed(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64()
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// A table cell: our share of the baseline's speed, and our speed on `bytes` of the array.
pub fn share(
    bytes: u64,
    mut ours: impl FnMut() -> f64,
    mut baseline: impl FnMut() -> f64,
) -> String {
    let rounds = race([&mut ours, &mut baseline]);
    let share = median(rounds.iter().map(|[ours, baseline]| baseline / ours));
    let speed = bytes as f64 / 1e9 / median(rounds.iter().map(|[ours, _]| *ours));
    format!("{:.0}% ({speed:.2} GB/s)", share * 100.0)
}

/// Prints one column for each of `columns`, whose cells go with `rows`.
pub fn print_table(title: &str, rows: &[&str], columns: &[(String, Vec<String>)]) {
    let line = |first: &str, cells: Vec<&str>| println!("| {first} | {} |", cells.join(" | "));
    line(
        title,
        columns
            .iter()
            .map(|(heading, _)| heading.as_str())
            .collect(),
    );
    line("---", vec!["---"; columns.len()]);
    for (index, row) in rows.iter().enumerate() {
        line(
            row,
            columns
                .iter()
                .map(|(_, cells)| cells[index].as_str())
                .collect(),
        );
    }
    println!();
}
