//! The loops that take a few rows of a product over a range of bytes.

use super::coefficients::{Coefficients, Form};
use super::column;
use super::formula::{MAX_ROWS, Recipe, Step, each_row};
use crate::parity::cache;
use crate::parity::vector::{Register, Vector};
use crate::parity::window::{Part, Whole, Window};

/// From this length on, aligned accesses repay the extra steps at both ends.
const WORTH_ALIGNING: usize = 2048;

/// One run of a kernel, over the bytes from `start` to `end` of each block.
///
/// Every block is valid for those bytes. An output is exactly an input, or overlaps none.
#[derive(Clone, Copy)]
pub(in crate::parity) struct Rows<'a> {
    pub start: usize,
    pub end: usize,
    /// Where the blocks end, and prefetching stops.
    pub len: usize,
    pub sources: &'a [*const u8],
    pub matrix: Coefficients<'a>,
    /// For each row, the block that its sum starts from. If this is null, they start from zero.
    pub seeds: *const *const u8,
    /// For each row, the block that takes its sum. If this is null, the sums are tested for zero.
    pub outputs: *const *mut u8,
    /// Whether to take the loop that is unrolled, and can prefetch and stream. The other has fewer
    /// instructions, which is what counts in the nearest caches.
    pub steered: bool,
    /// How far ahead to prefetch, or 0.
    pub lookahead: usize,
    /// Whether to store past the cache. The outputs are then all aligned alike.
    pub stream: bool,
}

/// Returns false if a test fails.
pub(in crate::parity) type Kernel = unsafe fn(&Rows) -> bool;

/// The kernels of one back end, by one less than the number of rows.
pub(in crate::parity) struct Kernels {
    /// By [`Form`].
    pub rows: [[Kernel; MAX_ROWS]; Form::COUNT],
    pub columns: [column::Kernel; MAX_ROWS],
}

/// Takes the bytes between two positions that do not fill a strip.
type Edge = unsafe fn(&Rows, usize, usize) -> bool;

/// A [`Recipe`], with the form as its number.
struct Compiled<const FORM: usize, const PAIRS: bool, const UNROLLED: bool>;

impl<const FORM: usize, const PAIRS: bool, const UNROLLED: bool> Recipe
    for Compiled<FORM, PAIRS, UNROLLED>
{
    const FORM: Form = [Form::General, Form::Ones, Form::Mirrored, Form::Changes][FORM];
    const PAIRS: bool = PAIRS;
    const UNROLLED: bool = UNROLLED;
}

/// The body of every [`Kernel`], in strips of `V`.
///
/// # Safety
///
/// The CPU supports `V`, and `job` is as [`Rows`] describes, with `ROWS` rows of that `FORM`.
#[inline(always)]
pub(in crate::parity) unsafe fn run<
    V: Vector,
    const ROWS: usize,
    const FORM: usize,
    const PAIRS: bool,
    const UNROLLED: bool,
>(
    job: &Rows,
    edge: Edge,
) -> bool {
    // SAFETY: the caller's contract. The head, the strips and the tail are the parts of the job.
    unsafe {
        let (mut start, len) = (job.start, job.end - job.start);
        if len >= WORTH_ALIGNING || job.stream {
            let head = misalignment(job).min(len);
            if head != 0 && !edge(job, start, start + head) {
                return false;
            }
            start += head;
        }
        let (end, window) = (
            job.end - (job.end - start) % V::BYTES,
            Whole::<V, false>::new(),
        );
        let passed = if job.steered {
            sweep::<_, Compiled<FORM, PAIRS, UNROLLED>, ROWS, true>(job, window, start, end)
        } else {
            sweep::<_, Compiled<FORM, PAIRS, false>, ROWS, false>(job, window, start, end)
        };
        passed && (end == job.end || edge(job, end, job.end))
    }
}

/// How many bytes come before the first output, or else the first seed, reaches a cache line.
#[inline(always)]
unsafe fn misalignment(job: &Rows) -> usize {
    let blocks = if job.outputs.is_null() {
        job.seeds
    } else {
        job.outputs.cast()
    };
    // SAFETY: one of the lists is there, with a block for each row, and there is a row.
    let first = unsafe { blocks.read() };
    first.wrapping_add(job.start).addr().wrapping_neg() % cache::LINE
}

/// The body of every [`Edge`]: a register at a time, and then a part of one.
///
/// # Safety
///
/// As for [`run`], and the positions are within the job.
#[inline(always)]
pub(in crate::parity) unsafe fn edge<R: Register, const ROWS: usize, const FORM: usize>(
    job: &Rows,
    start: usize,
    end: usize,
) -> bool {
    let part = (end - start) % R::BYTES;
    // SAFETY: the caller's contract.
    unsafe {
        sweep::<_, Compiled<FORM, false, false>, ROWS, false>(
            job,
            Whole::<R, true>::new(),
            start,
            end - part,
        ) && (part == 0
            || step::<_, Compiled<FORM, false, false>, ROWS, false>(
                job,
                Part::<R>::new(part),
                end - part,
            ))
    }
}

/// Steps from `at` to `end`, which are a whole number of windows apart.
#[inline(always)]
unsafe fn sweep<W: Window, C: Recipe, const ROWS: usize, const STEERED: bool>(
    job: &Rows,
    window: W,
    mut at: usize,
    end: usize,
) -> bool {
    while at != end {
        // SAFETY: the caller's contract.
        if !unsafe { step::<W, C, ROWS, STEERED>(job, window, at) } {
            return false;
        }
        at += W::Vector::BYTES;
    }
    true
}

/// With `STEERED`, it prefetches and streams as the job says.
#[inline(always)]
unsafe fn step<W: Window, C: Recipe, const ROWS: usize, const STEERED: bool>(
    job: &Rows,
    window: W,
    at: usize,
) -> bool {
    let ahead = at + job.lookahead;
    let step = Step {
        window,
        at,
        ahead: (STEERED && job.lookahead != 0 && ahead < job.len).then_some(ahead),
        sources: job.sources,
        matrix: job.matrix,
    };
    // SAFETY: the caller's contract. A strip that is streamed starts on a cache line, or on a
    // multiple of its own size.
    unsafe {
        let mut residue = W::Vector::splat(0);
        let mut sums = [residue; ROWS];
        if !job.seeds.is_null() {
            each_row!(row < ROWS => sums[row] = window.load(block(job.seeds, row, at)));
        }
        let ahead = step.ahead;
        step.fold::<C, ROWS>(&mut sums);
        if STEERED && job.stream {
            each_row!(row < ROWS => sums[row].stream(block(job.outputs.cast(), row, at)));
            return true;
        }
        if let Some(ahead) = ahead {
            let targets = if job.outputs.is_null() {
                job.seeds
            } else {
                job.outputs.cast()
            };
            each_row!(row < ROWS => cache::prefetch(block(targets, row, ahead), W::Vector::BYTES));
        }
        if job.outputs.is_null() {
            each_row!(row < ROWS => residue = residue.or(sums[row]));
            return residue.is_zero();
        }
        each_row!(row < ROWS => window.store(sums[row], block(job.outputs.cast(), row, at)));
        true
    }
}

/// The byte at `at` in a block of a list.
#[inline(always)]
unsafe fn block(list: *const *const u8, row: usize, at: usize) -> *mut u8 {
    // SAFETY: the caller gives a row that the list has.
    unsafe { *list.wrapping_add(row) }
        .wrapping_add(at)
        .cast_mut()
}
