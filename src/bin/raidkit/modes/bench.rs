//! `--bench`: the speed of each parity back end.

use std::hint::black_box;
use std::time::{Duration, Instant};

use raidkit::parity::{Backend, Error, Parity};
use serde_json::json;

use crate::args::{Arguments, Opt};
use crate::console;
use crate::failure::{Failure, Result, SUCCESS};

const DATA_BLOCKS: usize = 8;
const BLOCK_BYTES: usize = 64 << 10;
const ROUNDS: usize = 5;
const ROUND: Duration = Duration::from_millis(5);
const COLUMNS: [&str; 4] = ["xor_gen", "pq_gen", "pq_check", "pq_recover"];

/// Bytes of data a second, in the median round.
fn speed(mut operation: impl FnMut() -> Result<(), Error>) -> Result<u64, Error> {
    let mut speeds = [0; ROUNDS];
    for speed in &mut speeds {
        let (began, mut bytes) = (Instant::now(), 0);
        while bytes == 0 || began.elapsed() < ROUND {
            black_box(operation())?;
            bytes += DATA_BLOCKS * BLOCK_BYTES;
        }
        *speed = (bytes as f64 / began.elapsed().as_secs_f64()) as u64;
    }
    speeds.sort_unstable();
    Ok(speeds[ROUNDS / 2])
}

fn measure(backend: Backend) -> Result<[u64; COLUMNS.len()], Error> {
    let parity = Parity::with_backend(backend);
    let mut memory: Vec<u8> = (0..(DATA_BLOCKS + 5) * BLOCK_BYTES)
        .map(|at| (at % 251) as u8)
        .collect();
    let aligned = memory.as_ptr().align_offset(4096);
    let (data, rest) = memory[aligned..].split_at_mut(DATA_BLOCKS * BLOCK_BYTES);
    let data: Vec<_> = data.chunks(BLOCK_BYTES).collect();
    let (pq, lost) = rest[..4 * BLOCK_BYTES].split_at_mut(2 * BLOCK_BYTES);
    let ((p, q), (first, second)) = (pq.split_at_mut(BLOCK_BYTES), lost.split_at_mut(BLOCK_BYTES));
    Ok([
        speed(|| parity.xor_gen(&data, p))?,
        speed(|| parity.pq_gen(&data, p, q))?,
        speed(|| {
            parity
                .pq_check(&data, p, q)
                .map(|agrees| _ = black_box(agrees))
        })?,
        speed(|| {
            parity.pq_recover(
                &data,
                Some(p),
                Some(q),
                &mut [(1, &mut *first), (4, &mut *second)],
            )
        })?,
    ])
}

pub fn run(args: &Arguments) -> Result<u8> {
    if !args.operands().is_empty() {
        return Err(Failure::usage("--bench takes no operands"));
    }
    let measured = Backend::available().map(|backend| Ok((backend, measure(backend)?)));
    let measured: Vec<_> = measured
        .collect::<Result<_, Error>>()
        .map_err(Failure::new)?;
    if args.has(Opt::Json) {
        let rows = measured.iter().map(|(backend, speeds)| {
            let mut row =
                json!({ "backend": backend.name(), "in_use": *backend == Backend::default() });
            COLUMNS
                .iter()
                .zip(speeds)
                .for_each(|(column, speed)| row[column] = json!(speed));
            row
        });
        return console::json(&rows.collect::<Vec<_>>()).map(|()| SUCCESS);
    }
    let mut table = format!(
        "GB/s of data on one core, {DATA_BLOCKS} blocks of {} KiB; pq_recover rebuilds two\n\
         {:12}{}\n",
        BLOCK_BYTES >> 10,
        "",
        COLUMNS.map(|column| format!("{column:>12}")).concat()
    );
    for (backend, speeds) in measured {
        let cells = speeds
            .map(|speed| format!("{:12.1}", speed as f64 / 1e9))
            .concat();
        let mark = if backend == Backend::default() {
            "  (in use)"
        } else {
            ""
        };
        table += &format!("{:12}{cells}{mark}\n", backend.name());
    }
    console::print(&table).map(|()| SUCCESS)
}
