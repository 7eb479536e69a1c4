//! Chooses how an operation goes through its blocks. No choice here changes a result.
//!
//! | the blocks are | strategy |
//! |---|---|
//! | in a cache | one pass in long strips, with no prefetch, which would only take load slots |
//! | mostly in a cache | as below, but the outputs stay in the cache |
//! | in memory | one pass in short strips, with prefetch and streaming stores |
//! | in memory, and many | the same, but a few sources at a time, over tiles that stay in the cache |

use std::mem::MaybeUninit;
use std::ptr;

use super::Parity;
use super::cache;
use super::kernel::Op;
use super::pass::Pass;

/// Below this many bytes in all, asking whether they are cached costs a noticeable share.
const WORTH_PROBING: usize = 128 << 10;
const BYTES_PER_PROBE: usize = 1 << 20;
const MAX_PROBES: usize = 8;
/// Below this many bytes in all, the fence after streaming stores costs more than they save.
const WORTH_STREAMING: usize = 16 << 10;
const LOOKAHEAD: usize = 1536;
/// With more sources than this, memory serves them better in groups.
const MANY_SOURCES: usize = 11;
/// Even, so that a group holds whole changes.
const GROUP: usize = 8;
const TILE: usize = 8192;

/// Runs `op` over the whole of `job`. Returns what a [`Kernel`](super::kernel::Kernel) does.
///
/// # Safety
///
/// `job` is as [`Pass`] describes.
#[inline(always)]
pub(super) unsafe fn run(parity: Parity, op: Op, job: &Pass) -> Option<usize> {
    // SAFETY: the caller's contract, and a job with a footprint is not empty.
    unsafe {
        let cached = if parity.cold_inputs {
            Cached::Little
        } else if footprint(job) < WORTH_PROBING {
            Cached::All
        } else {
            probe(job)
        };
        match cached {
            Cached::All => parity.backend.kernel(op)(job),
            Cached::Most => run_from_memory(parity.reused_outputs(true), op, job),
            Cached::Little => run_from_memory(parity, op, job),
        }
    }
}

/// How much of a job's input is in a cache.
enum Cached {
    All,
    Most,
    Little,
}

/// About how many bytes the job touches: its sources, a seed, and one or two parity blocks.
#[inline(always)]
fn footprint(job: &Pass) -> usize {
    job.len.saturating_mul(job.sources.len() + 3)
}

/// Samples the inputs of a job that is not empty. Memory is so much slower than a cache that a
/// small share of misses matters, so a larger job gets more probes.
unsafe fn probe(job: &Pass) -> Cached {
    // Other cores share that cache.
    if footprint(job) > cache::last_level_size() / 2 {
        return Cached::Little;
    }
    let probes = (footprint(job) / BYTES_PER_PROBE).clamp(1, MAX_PROBES);
    let sources = job.sources.iter().map(|&source| (source, job.offset));
    let blocks = sources.chain([(job.seeds[0], 0)]);
    let present = blocks.filter(|(block, _)| !block.is_null());
    let mut misses = present.cycle().take(probes).map(|(block, at)| {
        // SAFETY: the caller's contract.
        unsafe { cache::misses(block.add(at), job.len) }
    });
    match (misses.next(), misses.next()) {
        (Some(true), Some(true) | None) => Cached::Little,
        (Some(true), _) | (_, Some(true)) => Cached::Most,
        _ if misses.any(|missed| missed) => Cached::Most,
        _ => Cached::All,
    }
}

#[inline(never)]
unsafe fn run_from_memory(parity: Parity, op: Op, job: &Pass) -> Option<usize> {
    let kernel = parity.backend.kernel(op);
    let head = job.misalignment(cache::LINE).min(job.len);
    let mut body = job.slice(head, job.len - head);
    body.lookahead = LOOKAHEAD;
    body.stream = !parity.reused_outputs && can_stream(&body);
    // SAFETY: `head` and `body` are the two parts of `job`, and `can_stream` checks alignment.
    let failure = unsafe {
        if head != 0 && kernel(&job.slice(0, head)).is_some() {
            return Some(0);
        }
        if body.sources.len() > MANY_SOURCES {
            run_in_tiles(parity, op, &body)
        } else {
            kernel(&body)
        }
    };
    if body.stream {
        cache::finish_streaming();
    }
    failure.map(|at| head + at)
}

/// Streaming saves reading the outputs, so it is no use to an update, which reads them anyway.
fn can_stream(job: &Pass) -> bool {
    let [first, second] = job.outputs.map(<*mut u8>::cast_const);
    footprint(job) >= WORTH_STREAMING
        && !(first.is_null() && second.is_null())
        && (first.is_null() || (first != job.seeds[0] && first != job.addends[0]))
        && (first.addr() | second.addr()) % cache::LINE == 0
}

#[repr(align(64))]
struct Sums(MaybeUninit<[[u8; TILE]; 2]>);

/// For each tile, folds all groups of sources but the last into sums on the stack, and finishes
/// with the last. Outputs are written only after their bytes of every input have been read.
#[inline(never)]
unsafe fn run_in_tiles(parity: Parity, op: Op, job: &Pass) -> Option<usize> {
    let (fold, finish) = (
        parity.backend.kernel(op.partial()),
        parity.backend.kernel(op),
    );
    let mut sums = Sums(MaybeUninit::uninit());
    let p = sums.0.as_mut_ptr().cast::<u8>();
    let q = p.wrapping_add(TILE);
    let groups = job.sources.len().div_ceil(GROUP);
    let group = job.sources.len().div_ceil(groups).next_multiple_of(2);
    for start in (0..job.len).step_by(TILE) {
        let mut tile = job.slice(start, TILE.min(job.len - start));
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
                stream: false,
                ..tile
            };
            // SAFETY: the inputs are a part of `job`, and each sum holds a tile.
            unsafe { fold(&partial) };
            (tile.sources, tile.weights, tile.seeds) =
                (sources, weights, [p.cast_const(), q.cast_const()]);
        }
        // SAFETY: a part of `job`, with seeds that `fold` has written as far as `op` reads them.
        if let Some(at) = unsafe { finish(&tile) } {
            return Some(start + at);
        }
    }
    None
}
