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
/// Whole cache lines, so that each slice is aligned as the job is.
const SLICE: usize = 64 << 10;

/// Runs `op` over the whole of `job`. Returns what a [`Kernel`](super::kernel::Kernel) does.
#[inline(always)]
pub(super) unsafe fn run(parity: Parity, op: Op, job: &Pass) -> Option<usize> {
    let loops = &parity.backend.kernels().general[op as usize];
    // SAFETY: the module's contract.
    unsafe { run_with(parity, op, loops, job) }
}

/// The same, with the `loops` of `op` that suit the job.
#[inline(always)]
pub(super) unsafe fn run_with(parity: Parity, op: Op, loops: &Loops, job: &Pass) -> Option<usize> {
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

/// As [`run_with`], for blocks that are not short.
#[inline(always)]
pub(super) unsafe fn run_tuned(parity: Parity, op: Op, loops: &Loops, job: &Pass) -> Option<usize> {
    let call = describe(op, job);
    if call.len.saturating_mul(call.blocks) >= tuner::LARGER_THAN_CACHES {
        // SAFETY: the module's contract.
        return unsafe { run_in_slices(parity, op, loops, job) };
    }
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
        follow(strategy, kernels, op, loops, job, 0..job.len)
    })
}

/// Gives a huge job to the tuner as many calls, so that it finds a good strategy within the first
/// few jobs, and a bad one does only a small part of any.
#[inline(never)]
unsafe fn run_in_slices(parity: Parity, op: Op, loops: &Loops, job: &Pass) -> Option<usize> {
    let (call, kernels) = (describe(op, job), parity.backend.kernels());
    (0..job.len).step_by(SLICE).find_map(|start| {
        let span = start..job.len.min(start + SLICE);
        let call = Call {
            len: span.len(),
            ..call
        };
        // SAFETY: the module's contract, and the strategy streams only if the job can.
        tuner::run(parity.cold_inputs(true), call, |strategy| unsafe {
            follow(strategy, kernels, op, loops, job, span)
        })
    })
}

#[inline(always)]
fn describe(op: Op, job: &Pass) -> Call {
    let neighbour = job.sources.last().copied().unwrap_or(ptr::null());
    Call {
        kernel: op as u16,
        blocks: job.sources.len() + 2,
        len: job.len,
        colliding: tuner::collide(neighbour, job.seeds[0]),
        can_stream: can_stream(job),
    }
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

/// Goes up to a cache line, then through the bulk, and then through what is left. The span starts
/// at a multiple of a line.
#[inline(never)]
unsafe fn follow(
    strategy: &Strategy,
    kernels: &Kernels,
    op: Op,
    loops: &Loops,
    job: &Pass,
    span: Range<usize>,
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
    let start = (span.start + job.misalignment(cache::LINE)).min(span.end);
    let end = match strategy.wide {
        true => start,
        false => span.end - (span.end - start) % GRAIN,
    };
    // What lies past the end of a block is not worth a prefetch.
    let ahead = match lookahead {
        0 => start..start,
        _ => start..end.saturating_sub(lookahead).max(start),
    };
    let failure = run(loops.compact, span.start..start)
        .or_else(|| {
            if !strategy.tiled {
                run(loops.prefetching, ahead.clone())
            } else if job.sources.len() <= MANY_SOURCES {
                run(kernels.general[op as usize].prefetching, ahead.clone())
            } else {
                // SAFETY: as above.
                unsafe { run_in_tiles(kernels, op, job, ahead.clone(), access) }
            }
        })
        .or_else(|| run(loops.unrolled, ahead.end..end))
        .or_else(|| run(loops.compact, end..span.end));
    if stream {
        cache::finish_streaming();
    }
    failure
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
