//! Runs the [column kernels](super::column), with as few stores of its own as it can.

use super::coefficients::Coefficients;
use super::column::Factors;
use super::formula::MAX_ROWS;
use crate::parity::Parity;
use crate::parity::tuner::{self, Call};

/// The tuner's number for these kernels.
pub(super) const KERNEL: u16 = 16;
/// A lone source has the memory to itself, so it looks this many times as far ahead as others.
const LOOKAHEAD: usize = 3;

/// Adds to each target its coefficient in the first column of `matrix`, times the sum of two
/// blocks. The second may be null.
///
/// # Safety
///
/// There is a target, and a row for each. The blocks are as those of a
/// [`Product`](super::schedule::Product).
#[inline(always)]
pub(crate) unsafe fn add_column(
    parity: Parity,
    matrix: Coefficients,
    first: *const u8,
    second: *const u8,
    targets: &[*mut u8],
    len: usize,
) {
    // SAFETY: the caller's contract.
    unsafe {
        if targets.len() <= MAX_ROWS {
            return add_to_few(parity, matrix, first, second, targets, len);
        }
        // A closure's copies are stored only on this path, where arguments would be on both.
        out_of_line(move || {
            for (group, targets) in targets.chunks(MAX_ROWS).enumerate() {
                let matrix = matrix.skip(group * MAX_ROWS, 0);
                add_to_few(parity, matrix, first, second, targets, len);
            }
        })
    }
}

#[inline(never)]
fn out_of_line(work: impl FnOnce()) {
    work()
}

#[inline(always)]
unsafe fn add_to_few(
    parity: Parity,
    matrix: Coefficients,
    first: *const u8,
    second: *const u8,
    targets: &[*mut u8],
    len: usize,
) {
    let (kernel, outputs) = (
        parity.backend.products().columns[targets.len() - 1],
        targets.as_ptr(),
    );
    let call = Call {
        kernel: KERNEL,
        blocks: 1 + usize::from(!second.is_null()) + targets.len(),
        len,
        colliding: false,
        can_stream: false,
    };
    // SAFETY: the caller's contract, and the kernel is for this many rows.
    unsafe {
        let factors = Factors::of(matrix, targets.len());
        let run = move |lookahead| kernel(first, second, outputs, factors, len, lookahead);
        if tuner::is_short(parity, 1, len) {
            return run(0);
        }
        tuner::run(parity, call, move |strategy| {
            run(LOOKAHEAD * strategy.lookahead)
        })
    }
}
