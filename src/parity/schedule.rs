//! Takes an operation through its blocks as a [`Strategy`] says.
//!
//! # Safety
//!
//! In every function, `job` is as [`Pass`] describes, and a span is within it.

use std::mem::MaybeUninit;
use std::ops::Range;
use std::ptr;

use super::kernel::{GRAIN, Kernel, Kernels, Loops, Op};
use super::pass::Pass;
use super::strategy::Strategy;
use super::tuner::{self, Call};
use super::window::Access;
use super::{Parity, cache};

/// Tiles are for more sources than this.
const MANY_SOURCES: usize = 11;
/// Even, so that a group holds whole changes.
const GROUP: usize = 8;
const TILE: usize = 8192;

/// Runs `op` over the whole of `job`. Returns what a [`Kernel`](super::kernel::Kernel) does.
#[inline(always)]
pub(super) unsafe fn run(parity: Parity, op: Op, job: &Pass) -> Option<usize> {
    let loops = &parity.backend.kernels().general[op as usize];
    // SAFETY: the module's contract.
    unsafe {
        if tuner::is_short(parity, job.sources.len() + 1, job.len) {
            (loops.compact)(job, 0..job.len, Access::default())
        } else {
            run_long(parity, op, loops, job)
        }
    }
}

#[inline(never)]
unsafe fn run_long(parity: Parity, op: Op, loops: &Loops, job: &Pass) -> Option<usize> {
    // SAFETY: the module's contract.
    unsafe { run_tuned(parity, op, loops, job) }
}

/// As [`run`], with the `loops` of `op` that suit the job, and a strategy from the tuner.
#[inline(always)]
pub(super) unsafe fn run_tuned(parity: Parity, op: Op, loops: &Loops, job: &Pass) -> Option<usize> {
    let neighbour = job.sources.last().copied().unwrap_or(ptr::null());
    let call = Call {
        kernel: op as u16,
        blocks: job.sources.len() + 2,
        len: job.len,
        colliding: tuner::collide(neighbour, job.seeds[0]),
        can_stream: can_stream(job),
    };
    let is_even = job.misalignment(cache::LINE) == 0 && job.len.is_multiple_of(GRAIN);
    let kernels = parity.backend.kernels();
    // SAFETY: the module's contract, and the strategy streams only if the job can.
    tuner::run(parity, call, move |strategy| unsafe {
        if is_even && strategy.lookahead == 0 && !strategy.stream {
            let kernel = if strategy.wide {
                loops.compact
            } else {
                loops.unrolled
            };
            return kernel(job, 0..job.len, Access::default());
        }
        let failure = follow(strategy, kernels, op, loops, job);
        if strategy.stream {
            cache::finish_streaming();
        }
        failure
    })
}

/// The outputs must reach a cache line together. Streaming saves reading them, so it is no use to
/// an update, which reads them anyway.
#[inline(always)]
fn can_stream(job: &Pass) -> bool {
    let [first, second] = job.outputs.map(<*mut u8>::cast_const);
    !first.is_null()
        && first != job.seeds[0]
        && (second.is_null() || (first.addr() ^ second.addr()) % cache::LINE == 0)
}

/// Goes up to a cache line, then through the bulk, and then through what is left.
#[inline(never)]
unsafe fn follow(
    strategy: &Strategy,
    kernels: &Kernels,
    op: Op,
    loops: &Loops,
    job: &Pass,
) -> Option<usize> {
    let Strategy {
        lookahead, stream, ..
    } = *strategy;
    let access = Access { lookahead, stream };
    let run = |kernel: Kernel, span: Range<usize>| match span.is_empty() {
        true => None,
        // SAFETY: the module's contract. The spans of the bulk are whole grains, and start a line.
        false => unsafe { kernel(job, span, access) },
    };
    let start = job.misalignment(cache::LINE).min(job.len);
    let end = match strategy.wide {
        true => start,
        false => job.len - (job.len - start) % GRAIN,
    };
    // What lies past the end of a block is not worth a prefetch.
    let ahead = match lookahead {
        0 => start..start,
        _ => start..end.saturating_sub(lookahead).max(start),
    };
    run(loops.compact, 0..start)
        .or_else(|| {
            if strategy.tiled && job.sources.len() > MANY_SOURCES {
                // SAFETY: as above.
                return unsafe { run_in_tiles(kernels, op, job, ahead.clone(), access) };
            }
            if lookahead != 0 {
                prefetch_start(job, start..job.len.min(start + lookahead), stream);
            }
            run(loops.prefetching, ahead.clone())
        })
        .or_else(|| run(loops.unrolled, ahead.end..end))
        .or_else(|| run(loops.compact, end..job.len))
}

/// Asks for the bytes that a prefetching loop needs before those that it asks for itself.
fn prefetch_start(job: &Pass, span: Range<usize>, stream: bool) {
    const TURN: usize = 4 * cache::LINE;
    let [first, second] = if stream {
        [ptr::null_mut(); 2]
    } else {
        job.outputs
    };
    let others = [job.seeds, job.addends, [first, second]];
    for at in span.step_by(TURN) {
        for source in job.sources.iter().rev().filter(|it| !it.is_null()) {
            cache::prefetch(source.wrapping_add(job.offset + at), TURN);
        }
        for block in others.as_flattened().iter().filter(|it| !it.is_null()) {
            cache::prefetch(block.wrapping_add(at), TURN);
        }
    }
}

#[repr(align(64))]
struct Sums(MaybeUninit<[[u8; TILE]; 2]>);

/// For each tile, folds all groups of sources but the last into sums on the stack, and finishes
/// with the last. Outputs are written only after their bytes of every input have been read.
#[inline(never)]
unsafe fn run_in_tiles(
    kernels: &Kernels,
    op: Op,
    job: &Pass,
    span: Range<usize>,
    access: Access,
) -> Option<usize> {
    let [fold, finish] = [op.partial(), op].map(|op| kernels.general[op as usize].prefetching);
    let cached = Access {
        stream: false,
        ..access
    };
    let mut sums = Sums(MaybeUninit::uninit());
    let p = sums.0.as_mut_ptr().cast::<u8>();
    let q = p.wrapping_add(TILE);
    let groups = job.sources.len().div_ceil(GROUP);
    let group = job.sources.len().div_ceil(groups).next_multiple_of(2);
    for start in span.clone().step_by(TILE) {
        let mut tile = job.slice(start, TILE.min(span.end - start));
        while tile.sources.len() > group {
            let split = (tile.sources.len() - 1) / group * group;
            let (sources, higher) = tile.sources.split_at(split);
            let (weights, higher_weights) =
                tile.weights.split_at(tile.weights.len().min(split / 2));
            let partial = Pass {
                sources: higher,
                weights: higher_weights,
                addends: [ptr::null(); 2],
                outputs: [p, q],
                ..tile
            };
            // SAFETY: the inputs are a part of `job`, and each sum holds a tile.
            unsafe { fold(&partial, 0..tile.len, cached) };
            (tile.sources, tile.weights, tile.seeds) =
                (sources, weights, [p.cast_const(), q.cast_const()]);
        }
        // SAFETY: a part of `job`, with seeds that `fold` has written as far as `op` reads them.
        if let Some(at) = unsafe { finish(&tile, 0..tile.len, access) } {
            return Some(start + at);
        }
    }
    None
}
