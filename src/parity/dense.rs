//! The quickest way to generate or check parity, for the usual stripe.
//!
//! A stripe is dense if it has a data block, no block is absent, and no output overlaps another
//! block. Its kernels test no pointer for null, which would be a third of their instructions.

use std::ffi::c_int;

use super::kernel::{Op, Otherwise};
use super::pass::Pass;
use super::{Backend, Parity, schedule, tuner};

/// Writes `COUNT` parity blocks, or with `CHECK` says whether they match. If the stripe is not
/// dense, it does nothing and returns `None`.
///
/// # Safety
///
/// Each block is null or valid for `len` bytes, and `q` is null unless `COUNT` is 2.
#[inline(always)]
pub(crate) unsafe fn try_run<const COUNT: usize, const CHECK: bool>(
    parity: Parity,
    data: &[*const u8],
    [p, q]: [*mut u8; 2],
    len: usize,
) -> Option<bool> {
    const DECLINED: c_int = -1;
    extern "C" fn decline(
        _: *const *const u8,
        _: usize,
        _: usize,
        _: *mut u8,
        _: *mut u8,
    ) -> c_int {
        DECLINED
    }

    let op = op(COUNT, CHECK);
    let dense = &parity.backend.kernels().dense[op as usize];
    // SAFETY: the caller's contract, and the test that the stripe is dense.
    unsafe {
        if tuner::is_short(parity, data.len(), len) {
            let result = run_short::<COUNT, CHECK>(parity.backend, data, [p, q], len, decline);
            return (result != DECLINED).then_some(result == 0);
        }
        if !(dense.applies)(data, len, [p, q]) {
            return None;
        }
        std::hint::assert_unchecked(!data.is_empty() && !p.is_null());
        let job = Pass::with_parity(data, [p, q], CHECK, len);
        Some(schedule::run_tuned(parity, op, &dense.loops, &job).is_none())
    }
}

/// The same for [short](tuner::is_short) blocks. It returns 1 for a mismatch and else 0, or, if
/// the stripe is not dense, what `otherwise` does.
///
/// # Safety
///
/// As for [`try_run`], and `otherwise` may be called with the same arguments.
#[inline(always)]
pub(crate) unsafe fn run_short<const COUNT: usize, const CHECK: bool>(
    backend: Backend,
    data: &[*const u8],
    [p, q]: [*mut u8; 2],
    len: usize,
    otherwise: Otherwise,
) -> c_int {
    let short = backend.kernels().dense[op(COUNT, CHECK) as usize].short;
    // SAFETY: the caller's contract.
    unsafe { short(data.as_ptr(), data.len(), len, p, q, otherwise) }
}

pub(super) const fn op(count: usize, check: bool) -> Op {
    match (count, check) {
        (1, false) => Op::Xor,
        (1, true) => Op::XorTest,
        (_, false) => Op::Syndromes,
        (_, true) => Op::TestBoth,
    }
}
