//! The quickest way to generate, check or recover, for the usual stripe.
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

/// Recovers data blocks `x` and `y` of `blocks`, which ends with P and Q. If those are not two
/// data blocks of a dense stripe, it does nothing and returns false. The formulas are derived in
/// [`raw`](super::raw).
///
/// # Safety
///
/// Each block is null or valid for `len` bytes, and there are 3 to 257.
#[cfg(feature = "capi")]
#[inline(always)]
pub(crate) unsafe fn try_recover(
    parity: Parity,
    blocks: &[*mut u8],
    [x, y]: [usize; 2],
    len: usize,
) -> bool {
    use std::mem::MaybeUninit;

    use super::{MAX_DATA_BLOCKS, gf};

    let (count, kernels) = (blocks.len() - 2, parity.backend.kernels());
    if x >= count || y >= count {
        return false;
    }
    let mut list = MaybeUninit::<[*const u8; MAX_DATA_BLOCKS + 2]>::uninit();
    let list = list.as_mut_ptr().cast::<*const u8>();
    // SAFETY: the caller's contract, and the test that the pass is dense. The list has room.
    unsafe {
        std::hint::assert_unchecked(count <= MAX_DATA_BLOCKS);
        let (outputs, stored) = ([blocks[x], blocks[y]], [blocks[count], blocks[count + 1]]);
        list.copy_from_nonoverlapping(blocks.as_ptr().cast(), blocks.len());
        list.add(x).write(stored[1]);
        list.add(y).write(stored[1]);
        let inputs = std::slice::from_raw_parts(list, blocks.len());
        if x == y || !(kernels.dense[Op::Syndromes as usize].applies)(inputs, len, outputs) {
            return false;
        }
        let job = Pass {
            addends: [stored[0], stored[1]],
            outputs,
            factors: [gf::power(y), gf::inverse(gf::power(x) ^ gf::power(y))],
            ..Pass::stripe(&inputs[..count], len)
        };
        schedule::run_with(parity, Op::Solve, &kernels.dense_solve, &job);
    }
    true
}

pub(super) const fn op(count: usize, check: bool) -> Op {
    match (count, check) {
        (1, false) => Op::Xor,
        (1, true) => Op::XorTest,
        (_, false) => Op::Syndromes,
        (_, true) => Op::TestBoth,
    }
}
