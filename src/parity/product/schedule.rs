//! Cuts a product into runs of the kernels. No choice here changes a result.

use std::ptr;

use super::coefficients::{Coefficients, Form};
use super::formula::MAX_ROWS;
use super::kernel::Rows;
use super::update;
use crate::parity::strategy::Strategy;
use crate::parity::tuner::{self, Call};
use crate::parity::{MAX_DATA_BLOCKS, Parity, cache, raw};

/// The first of the tuner's numbers for these kernels.
const FIRST_KERNEL: usize = update::KERNEL as usize + 1;
/// How many rows are taken at a time when there are too many for one kernel.
const ROW_GROUP: usize = 4;
/// How many bytes of all the sources are then taken at a time. They stay in a second-level cache.
const TILE_BYTES: usize = 192 << 10;
const SHORTEST_TILE: usize = 1024;

/// What becomes of the sum of each row, and its target block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Action {
    Store,
    Add,
    Compare,
}

/// A matrix with a row for each target, times the sources.
///
/// Every block is valid for `len` bytes. A target that is written overlaps no other block, except
/// that with up to six rows it may be exactly a source.
#[derive(Clone, Copy)]
pub(crate) struct Product<'a> {
    pub matrix: Coefficients<'a>,
    pub sources: &'a [*const u8],
    /// Whether each column has two sources, an old and a new one.
    pub changes: bool,
    pub targets: &'a [*mut u8],
    pub action: Action,
    pub len: usize,
}

/// Returns false if a comparison fails.
///
/// # Safety
///
/// `product` is as [`Product`] describes.
#[inline(always)]
pub(crate) unsafe fn run(parity: Parity, product: &Product) -> bool {
    let Product {
        sources,
        targets,
        action,
        len,
        ..
    } = *product;
    let Some(&first_target) = targets.first() else {
        return true;
    };
    // SAFETY: the caller's contract, and there is a row.
    unsafe {
        if action == Action::Add && sources.len() == 1 + usize::from(product.changes) {
            let second = sources.get(1).copied().unwrap_or(ptr::null());
            update::add_column(parity, product.matrix, sources[0], second, targets, len);
            return true;
        }
        let form = form(product, 0, targets.len());
        if form == Form::Ones
            && let Some(passed) = run_as_p_and_q(parity, product)
        {
            return passed;
        }
        if tuner::is_short(parity, sources.len(), len) || sources.is_empty() {
            return run_job(parity, product, form, &plain_job(product));
        }
        let offsets = targets
            .iter()
            .fold(0, |all, it| all | (it.addr() ^ first_target.addr()));
        let call = Call {
            kernel: (FIRST_KERNEL
                + (targets.len().min(15) * Form::COUNT + form as usize) * 3
                + action as usize) as u16,
            blocks: sources.len() + targets.len(),
            len,
            colliding: tuner::collide(sources[0], first_target),
            can_stream: action == Action::Store && offsets % cache::LINE == 0,
        };
        tuner::run(
            parity,
            call,
            #[inline(always)]
            |strategy| run_with(parity, product, form, strategy),
        )
    }
}

/// The form of `rows` rows from `first` on.
#[inline(always)]
unsafe fn form(product: &Product, first: usize, rows: usize) -> Form {
    let count = product.sources.len();
    if product.changes {
        Form::Changes
    } else {
        // SAFETY: the caller's contract.
        unsafe { product.matrix.skip(first, 0).form(rows, count) }
    }
}

/// If the rows, of which the first is ones, are just P, or P and Q, those kernels are faster.
#[inline(always)]
unsafe fn run_as_p_and_q(parity: Parity, product: &Product) -> Option<bool> {
    let Product {
        matrix,
        sources,
        len,
        ..
    } = *product;
    if !(1..=MAX_DATA_BLOCKS).contains(&sources.len()) {
        return None;
    }
    // SAFETY: the caller's contract. Like these kernels, those read a byte of every source before
    // they write that byte of an output.
    unsafe {
        match (product.action, product.targets) {
            (Action::Store, &[p]) => raw::xor(parity, sources, p, len),
            (Action::Store, &[p, q]) if matrix.has_q(sources.len()) => {
                raw::pq_gen(parity, sources, [p, q], len)
            }
            (Action::Compare, &[p]) => return Some(raw::xor_check(parity, sources, p, len)),
            (Action::Compare, &[p, q]) if matrix.has_q(sources.len()) => {
                return Some(raw::pq_check(parity, sources, [p, q], len));
            }
            _ => return None,
        }
    }
    Some(true)
}

/// The whole product, for blocks that are in a cache.
#[inline(always)]
fn plain_job<'a>(product: &Product<'a>) -> Rows<'a> {
    let targets = product.targets.as_ptr();
    Rows {
        start: 0,
        end: product.len,
        len: product.len,
        sources: product.sources,
        matrix: product.matrix,
        seeds: if product.action == Action::Store {
            ptr::null()
        } else {
            targets.cast()
        },
        outputs: if product.action == Action::Compare {
            ptr::null()
        } else {
            targets
        },
        steered: false,
        lookahead: 0,
        stream: false,
    }
}

#[inline(always)]
unsafe fn run_with(parity: Parity, product: &Product, form: Form, strategy: &Strategy) -> bool {
    let job = Rows {
        steered: !strategy.wide,
        lookahead: strategy.lookahead,
        stream: strategy.stream,
        ..plain_job(product)
    };
    if job.lookahead != 0 {
        prefetch_starts(product.sources, job.lookahead.min(job.len));
    }
    // SAFETY: the caller's contract, and the tuner streams only if the call can.
    let passed = unsafe { run_job(parity, product, form, &job) };
    if job.stream {
        cache::finish_streaming();
    }
    passed
}

#[inline(never)]
fn prefetch_starts(sources: &[*const u8], len: usize) {
    for at in (0..len).step_by(cache::LINE) {
        for source in sources {
            cache::prefetch(source.wrapping_add(at), cache::LINE);
        }
    }
}

#[inline(always)]
unsafe fn run_job(parity: Parity, product: &Product, form: Form, job: &Rows) -> bool {
    // SAFETY: the caller's contract, and the kernel is for this form and this many rows.
    unsafe {
        match product.targets.len() {
            rows @ 1..=MAX_ROWS => parity.backend.products().rows[form as usize][rows - 1](job),
            _ => run_in_groups(parity, *product, job),
        }
    }
}

/// For each tile, the first group of rows fetches the sources, and the others find them cached.
#[inline(never)]
unsafe fn run_in_groups(parity: Parity, product: Product, job: &Rows) -> bool {
    let tile = (TILE_BYTES / product.sources.len().max(1))
        .next_multiple_of(SHORTEST_TILE)
        .max(SHORTEST_TILE);
    let (kernels, mut start) = (&parity.backend.products().rows, 0);
    let mut end = tile + product.targets[0].addr().wrapping_neg() % cache::LINE;
    while start < job.len {
        let mut first = 0;
        while first < product.targets.len() {
            let left = product.targets.len() - first;
            let rows = if left > MAX_ROWS { ROW_GROUP } else { left };
            let skip =
                |list: *const *const u8| list.wrapping_add(if list.is_null() { 0 } else { first });
            let group = Rows {
                start,
                end: end.min(job.len),
                matrix: job.matrix.skip(first, 0),
                seeds: skip(job.seeds),
                outputs: skip(job.outputs.cast()).cast(),
                steered: job.steered && (first == 0 || job.stream),
                lookahead: if first == 0 { job.lookahead } else { 0 },
                ..*job
            };
            // SAFETY: the group is a part of the job, and the kernel is for its form and its rows.
            if !unsafe { kernels[form(&product, first, rows) as usize][rows - 1](&group) } {
                return false;
            }
            first += rows;
        }
        (start, end) = (end, end + tile);
    }
    true
}
