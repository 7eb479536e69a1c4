//! Each operation as a job for the kernels, over raw pointers. The safe API and the C interface
//! both check their buffers and come here.
//!
//! # The mathematics
//!
//! In GF(2^8), where addition is xor, the parity of data blocks `D(i)` is
//!
//! ```text
//! P = sum of D(i)          Q = sum of 2^i D(i)
//! ```
//!
//! Take the same sums over the blocks at hand, with zeros for those that are lost, and add the
//! stored P and Q where they survive. Call the results `p` and `q`. Then:
//!
//! - With nothing lost, `p = q = 0`.
//! - With `D(x)` and `D(y)` lost, `p = D(x) + D(y)` and `q = 2^x D(x) + 2^y D(y)`. So
//!   `D(x) = (q + 2^y p) / (2^x + 2^y)` and `D(y) = p + D(x)`.
//! - With `D(x)` and P lost, `D(x) = q / 2^x` and `P = p + D(x)`: the same, with 0 for `2^y`.
//! - In those two cases the stored Q stands in for each lost block, in place of zeros, so that no
//!   block is absent. The formulas then give each lost block plus Q, and Q is added once more.
//! - With `D(x)` and Q lost, `D(x) = p` and `Q = q + 2^x p`.
//! - With an error `E` in `D(z)` alone, `p = E` and `q = 2^z E`, so `q = 2^z p` in every byte.
//!   An error in P alone leaves `q = 0`, and one in Q alone leaves `p = 0`.
//!
//! # Safety
//!
//! In every function, each pointer is null, for an absent block, or valid for `len` bytes. No
//! output overlaps another block, except that xor's output may be exactly one of its inputs.

use std::mem::MaybeUninit;
use std::ptr;

use super::kernel::Op;
use super::pass::Pass;
use super::{Diagnosis, Error, MAX_DATA_BLOCKS, Parity, dense, gf, schedule};

/// A list on the stack that costs nothing to make.
pub(crate) struct List<T, const N: usize> {
    len: usize,
    items: [MaybeUninit<T>; N],
}

/// The data blocks of a stripe.
pub(crate) type Blocks = List<*const u8, MAX_DATA_BLOCKS>;

impl<T: Copy, const N: usize> List<T, N> {
    #[inline]
    pub fn new() -> Self {
        Self {
            len: 0,
            items: [const { MaybeUninit::uninit() }; N],
        }
    }

    /// Panics if the list is full.
    #[inline]
    pub fn push(&mut self, item: T) {
        self.items[self.len].write(item);
        self.len += 1;
    }

    /// Replaces an item, if the list is that long.
    #[inline]
    pub fn replace(&mut self, index: usize, item: T) {
        if index < self.len {
            self.items[index].write(item);
        }
    }

    #[inline]
    pub fn as_slice(&self) -> &[T] {
        // SAFETY: `push` has written the first `len` items.
        unsafe { std::slice::from_raw_parts(self.items.as_ptr().cast(), self.len) }
    }

    #[inline]
    pub fn as_mut_slice(&mut self) -> &mut [T] {
        // SAFETY: `push` has written the first `len` items.
        unsafe { std::slice::from_raw_parts_mut(self.items.as_mut_ptr().cast(), self.len) }
    }
}

/// The changes of an update, with room for [`xor_update`] to add P.
pub(crate) struct Changes {
    old_and_new: List<*const u8, { 2 * MAX_DATA_BLOCKS + 1 }>,
    weights: List<u8, MAX_DATA_BLOCKS>,
}

impl Changes {
    #[inline]
    pub fn new() -> Self {
        Self {
            old_and_new: List::new(),
            weights: List::new(),
        }
    }

    /// Panics after [`MAX_DATA_BLOCKS`] changes: see [`check_change_count`].
    #[inline]
    pub fn push(&mut self, index: usize, old: *const u8, new: *const u8) -> Result<(), Error> {
        check_index(index, MAX_DATA_BLOCKS)?;
        self.old_and_new.push(old);
        self.old_and_new.push(new);
        self.weights.push(gf::power(index));
        Ok(())
    }

    #[inline]
    pub fn blocks(&self) -> &[*const u8] {
        self.old_and_new.as_slice()
    }
}

#[inline]
pub(crate) fn check_data_count(count: usize) -> Result<(), Error> {
    if count == 0 {
        return Err(Error::NoData);
    }
    check_change_count(count)
}

#[inline]
pub(crate) fn check_change_count(count: usize) -> Result<(), Error> {
    if count > MAX_DATA_BLOCKS {
        return Err(Error::TooManyBlocks { count });
    }
    Ok(())
}

#[inline]
pub(crate) fn check_index(index: usize, limit: usize) -> Result<(), Error> {
    if index >= limit {
        return Err(Error::IndexOutOfRange { index, limit });
    }
    Ok(())
}

/// Writes `COUNT` parity blocks, or with `CHECK` says whether they match.
#[inline]
unsafe fn stripe<const COUNT: usize, const CHECK: bool>(
    parity: Parity,
    data: &[*const u8],
    blocks: [*mut u8; 2],
    len: usize,
) -> bool {
    // SAFETY: the module's contract.
    unsafe {
        dense::try_run::<COUNT, CHECK>(parity, data, blocks, len)
            .unwrap_or_else(|| general::<COUNT, CHECK>(parity, data, blocks, len))
    }
}

/// The same, without trying the kernels for [`dense`] stripes.
#[inline]
pub(crate) unsafe fn general<const COUNT: usize, const CHECK: bool>(
    parity: Parity,
    data: &[*const u8],
    blocks: [*mut u8; 2],
    len: usize,
) -> bool {
    let job = Pass::with_parity(data, blocks, CHECK, len);
    // SAFETY: the module's contract.
    unsafe { schedule::run(parity, dense::op(COUNT, CHECK), &job) }.is_none()
}

/// `out = sum of sources`.
#[inline]
pub(crate) unsafe fn xor(parity: Parity, sources: &[*const u8], out: *mut u8, len: usize) {
    // SAFETY: the module's contract.
    unsafe { stripe::<1, false>(parity, sources, [out, ptr::null_mut()], len) };
}

#[inline]
pub(super) unsafe fn xor_update(parity: Parity, changes: &mut Changes, p: *mut u8, len: usize) {
    changes.old_and_new.push(p);
    // SAFETY: the module's contract.
    unsafe { xor(parity, changes.blocks(), p, len) }
}

#[inline]
pub(crate) unsafe fn xor_check(
    parity: Parity,
    data: &[*const u8],
    p: *const u8,
    len: usize,
) -> bool {
    // SAFETY: the module's contract; a check writes nothing.
    unsafe { stripe::<1, true>(parity, data, [p.cast_mut(), ptr::null_mut()], len) }
}

#[inline]
pub(crate) unsafe fn pq_gen(parity: Parity, data: &[*const u8], outputs: [*mut u8; 2], len: usize) {
    // SAFETY: the module's contract.
    unsafe { stripe::<2, false>(parity, data, outputs, len) };
}

#[inline]
pub(crate) unsafe fn pq_check(
    parity: Parity,
    data: &[*const u8],
    [p, q]: [*const u8; 2],
    len: usize,
) -> bool {
    // SAFETY: the module's contract; a check writes nothing.
    unsafe { stripe::<2, true>(parity, data, [p.cast_mut(), q.cast_mut()], len) }
}

#[inline]
pub(crate) unsafe fn pq_update(
    parity: Parity,
    changes: &Changes,
    [p, q]: [*mut u8; 2],
    len: usize,
) {
    let job = Pass {
        weights: changes.weights.as_slice(),
        seeds: [p, q],
        outputs: [p, q],
        ..Pass::over(changes.blocks(), len)
    };
    // SAFETY: the module's contract.
    unsafe { schedule::run(parity, Op::Update, &job) };
}

/// Checks the indices of the lost blocks of a stripe of `block_count` blocks, parity included.
#[inline]
pub(crate) fn check_lost(
    lost: impl ExactSizeIterator<Item = usize>,
    block_count: usize,
) -> Result<(), Error> {
    if lost.len() > 2 {
        return Err(Error::TooManyLost { count: lost.len() });
    }
    let mut previous = None;
    for index in lost {
        check_index(index, block_count)?;
        if previous.replace(index) == Some(index) {
            return Err(Error::RepeatedIndex { index });
        }
    }
    Ok(())
}

/// Recovers the blocks in `lost`, which have passed [`check_lost`] and are null in `data` and
/// `stored`. Fails if a null P or Q leaves too little to recover from. It may change `data`.
#[inline(always)]
pub(crate) unsafe fn pq_recover(
    parity: Parity,
    data: &mut [*const u8],
    mut stored: [*const u8; 2],
    lost: &[(usize, *mut u8)],
    len: usize,
) -> Result<(), Error> {
    let (p_index, q_index) = (data.len(), data.len() + 1);
    let none = ptr::null_mut();
    let ((x, x_out), (y, y_out)) = match *lost {
        [a, b] if a.0 < b.0 => (a, b),
        [a, b] => (b, a),
        // One lost block is recovered as if an unwanted parity block were lost too.
        [a] if a.0 == q_index || (a.0 < p_index && stored[0].is_null()) => {
            let p = (p_index, none);
            if a.0 < p_index { (a, p) } else { (p, a) }
        }
        [a] => (a, (q_index, none)),
        _ => return Ok(()),
    };
    let require = |index, block: *const u8| match block.is_null() && index != x && index != y {
        true => Err(Error::MissingParity { index }),
        false => Ok(()),
    };
    require(p_index, stored[0])?;
    require(q_index, stored[1])?;
    let (weight, outputs) = (gf::power(x), [x_out, y_out]);
    // SAFETY: the module's contract. The dense loops get a pass with no null pointer.
    unsafe {
        if x == p_index && y_out.is_null() {
            xor(parity, data, x_out, len);
        } else if x == p_index {
            pq_gen(parity, data, outputs, len);
        } else if y == q_index && y_out.is_null() {
            data[x] = stored[0];
            xor(parity, data, x_out, len);
        } else if y == q_index {
            let job = Pass {
                addends: stored,
                outputs,
                factors: [weight, 0],
                ..Pass::stripe(data, len)
            };
            schedule::run(parity, Op::Eliminate, &job);
        } else {
            let other = if y == p_index { 0 } else { gf::power(y) };
            let stand_in = stored[1];
            data[x] = stand_in;
            *data.get_mut(y).unwrap_or(&mut stored[0]) = stand_in;
            let job = Pass {
                addends: stored,
                outputs,
                factors: [other, gf::inverse(weight ^ other)],
                ..Pass::stripe(data, len)
            };
            let kernels = parity.backend.kernels();
            let loops = match y_out.is_null() || data.iter().any(|block| block.is_null()) {
                true => &kernels.general[Op::Solve as usize],
                false => &kernels.dense_solve,
            };
            schedule::run_with(parity, Op::Solve, loops, &job);
        }
    }
    Ok(())
}

/// Finds the first byte that is wrong, takes the suspect from it, and then tests that the suspect
/// explains all the rest.
pub(crate) unsafe fn pq_locate(
    parity: Parity,
    data: &[*const u8],
    addends: [*const u8; 2],
    len: usize,
) -> Diagnosis {
    let job = Pass {
        addends,
        ..Pass::stripe(data, len)
    };
    // SAFETY: the module's contract.
    let Some(start) = (unsafe { schedule::run(parity, Op::TestBoth, &job) }) else {
        return Diagnosis::Consistent;
    };
    let rest = job.slice(start, len - start);
    // SAFETY: `rest` is a part of `job`.
    let (suspect, op, ratio) = match unsafe { first_error(parity, &rest) } {
        (0, _) => (data.len() + 1, Op::XorTest, 0),
        (_, 0) => (data.len(), Op::TestRatio, 0),
        (p, q) => match gf::log_ratio(q, p) {
            index if index < data.len() => (index, Op::TestRatio, gf::power(index)),
            _ => return Diagnosis::Unexplained,
        },
    };
    let test = Pass {
        factors: [ratio, 0],
        ..rest
    };
    // SAFETY: `test` is a part of `job`.
    match unsafe { schedule::run(parity, op, &test) } {
        None => Diagnosis::Corrupt(suspect),
        Some(_) => Diagnosis::Unexplained,
    }
}

/// The first `(p, q)` of `job` that is not zero.
unsafe fn first_error(parity: Parity, job: &Pass) -> (u8, u8) {
    const STEP: usize = 256;
    for start in (0..job.len).step_by(STEP) {
        let (mut p, mut q) = ([0; STEP], [0; STEP]);
        let part = Pass {
            outputs: [p.as_mut_ptr(), q.as_mut_ptr()],
            ..job.slice(start, STEP.min(job.len - start))
        };
        // SAFETY: the inputs are a part of `job`, and the outputs hold `STEP` bytes.
        unsafe { schedule::run(parity, Op::Syndromes, &part) };
        if let Some(error) = p.into_iter().zip(q).find(|&pair| pair != (0, 0)) {
            return error;
        }
    }
    (0, 0)
}
