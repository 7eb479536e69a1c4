//! The loops that take a [`Sum`] and a [`Finish`] over the bytes of a [`Pass`].
//!
//! # Safety
//!
//! In every function, the CPU supports `R`, the pass is as [`Pass`] describes, and the span is
//! within it.

use std::ffi::c_int;
use std::ops::Range;

use super::formula::{Finish, Sum};
use super::gf;
use super::overlap::Reach;
use super::pass::Pass;
use super::vector::{Register, Times4, Twice, Vector};
use super::window::{Access, Long, Part, Whole, Window};

/// Runs a span of a pass. If a test fails, returns a position in the pass that is at most one
/// strip before the first byte that fails.
pub(super) type Kernel = unsafe fn(&Pass, Range<usize>, Access) -> Option<usize>;

/// Takes the data blocks, their number, their length, P and Q.
pub(crate) type Otherwise =
    unsafe extern "C" fn(*const *const u8, usize, usize, *mut u8, *mut u8) -> c_int;

/// If a stripe is [dense](super::dense), does the work, and returns 1 for a mismatch and else 0.
/// If not, passes the call on. A call on short blocks has only nanoseconds to lose, so this is
/// made for a C function to jump to: its arguments fit in registers, and it cannot panic.
pub(super) type Short =
    unsafe extern "C" fn(*const *const u8, usize, usize, *mut u8, *mut u8, Otherwise) -> c_int;

/// Whether data blocks of some length, P and Q make a [dense](super::dense) stripe.
pub(super) type IsDense = unsafe fn(&[*const u8], usize, [*mut u8; 2]) -> bool;

/// What the span of a loop that is not compact is a multiple of.
pub(super) const GRAIN: usize = 256;

/// The kernels of one operation.
pub(super) struct Loops {
    /// Wide strips, over a span of any length. It ignores the [`Access`].
    pub compact: Kernel,
    /// Strips of a few cache lines. It may stream.
    pub unrolled: Kernel,
    /// Strips of a line or two. It prefetches, and may stream.
    pub prefetching: Kernel,
}

/// The combinations of a [`Sum`] and a [`Finish`] that are in use. The first four are also
/// compiled for [dense](super::dense) passes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Op {
    Xor,
    XorTest,
    Syndromes,
    TestBoth,
    Eliminate,
    Solve,
    TestRatio,
    Update,
}

impl Op {
    /// The operation with the same sum that only stores the pair.
    pub fn partial(self) -> Self {
        match self {
            Self::Xor | Self::XorTest => Self::Xor,
            Self::Update => Self::Update,
            _ => Self::Syndromes,
        }
    }
}

/// All that is compiled for one back end.
pub(super) struct Kernels {
    /// Each list is in the order of [`Op`].
    pub general: [Loops; Op::Update as usize + 1],
    pub dense: [Dense; 4],
    /// [`Op::Solve`] for a pass that has every operand but a second seed.
    pub dense_solve: Loops,
}

pub(super) struct Dense {
    pub applies: IsDense,
    pub short: Short,
    pub loops: Loops,
}

#[inline(always)]
pub(super) unsafe fn is_dense<R: Register, S: Sum, F: Finish>(
    data: &[*const u8],
    len: usize,
    [p, q]: [*mut u8; 2],
) -> bool {
    let outputs = [Reach::of(p, len), Reach::of(q, len)];
    let outputs = &outputs[..if F::TESTS {
        0
    } else {
        1 + usize::from(S::HAS_Q)
    }];
    if data.is_empty() || p.is_null() {
        return false;
    }
    if S::HAS_Q && (q.is_null() || (!F::TESTS && outputs[0].contains(q))) {
        return false;
    }
    // SAFETY: the CPU supports `R`.
    unsafe { R::are_apart(data, outputs) }
}

#[inline(always)]
pub(super) unsafe fn compact<R: Register, S: Sum, F: Finish, const COMMON: bool>(
    pass: &Pass,
    span: Range<usize>,
) -> Option<usize> {
    let mut cursor = Cursor::new::<R>(pass, span);
    // SAFETY: the module's contract. The sweeps leave less than a register for the part.
    let passed = unsafe {
        let bulk = if S::HAS_Q {
            cursor.sweep::<_, S, F>(Whole::<R::Strip, COMMON>::new())
        } else {
            cursor.sweep::<_, S, F>(Whole::<R::XorStrip, COMMON>::new())
        };
        bulk && (cursor.left() == 0
            || cursor.sweep::<_, S, F>(Whole::<Twice<R>, false>::new())
                && cursor.sweep::<_, S, F>(Whole::<R, false>::new())
                && (cursor.left() == 0 || cursor.step::<_, S, F>(Part::<R>::new(cursor.left()))))
    };
    (!passed).then_some(cursor.at)
}

#[inline(always)]
pub(super) unsafe fn long<
    R: Register,
    S: Sum,
    F: Finish,
    const PREFETCH: bool,
    const COMMON: bool,
>(
    pass: &Pass,
    span: Range<usize>,
    access: Access,
) -> Option<usize> {
    let mut cursor = Cursor::new::<R>(pass, span);
    // SAFETY: the module's contract.
    let passed = unsafe {
        if PREFETCH {
            cursor.sweep::<_, S, F>(Long::<R::ColdStrip, true, COMMON>::new(access))
        } else if S::HAS_Q {
            cursor.sweep::<_, S, F>(Long::<Times4<R>, false, COMMON>::new(access))
        } else {
            cursor.sweep::<_, S, F>(Long::<R::UnrolledXorStrip, false, COMMON>::new(access))
        }
    };
    debug_assert!(!passed || cursor.left() == 0);
    (!passed).then_some(cursor.at)
}

/// A position in a span. If a test fails, its methods stop there and return false.
struct Cursor<'a> {
    pass: &'a Pass<'a>,
    /// What cancels the [`Vector::DRIFT`] of all the sources.
    drift: u8,
    at: usize,
    end: usize,
}

impl<'a> Cursor<'a> {
    #[inline(always)]
    fn new<R: Register>(pass: &'a Pass<'a>, span: Range<usize>) -> Self {
        let seeds = const { &cancelling_seeds(R::DRIFT) };
        Self {
            pass,
            // Only xor and updates, which do not drift, can have more sources.
            drift: seeds[pass.sources.len() % seeds.len()],
            at: span.start,
            end: span.end,
        }
    }

    #[inline(always)]
    fn left(&self) -> usize {
        self.end - self.at
    }

    /// Steps on while a whole window fits.
    #[inline(always)]
    unsafe fn sweep<W: Window, S: Sum, F: Finish>(&mut self, window: W) -> bool {
        while self.at + W::Vector::BYTES <= self.end {
            // SAFETY: the module's contract, and the window is within the span.
            if !unsafe { self.step::<W, S, F>(window) } {
                return false;
            }
            self.at += W::Vector::BYTES;
        }
        true
    }

    /// Does all the work for one window.
    #[inline(always)]
    unsafe fn step<W: Window, S: Sum, F: Finish>(&self, window: W) -> bool {
        let Self { pass, at, .. } = *self;
        let ([p_seed, q_seed], [p_addend, q_addend]) = (pass.seeds, pass.addends);
        // Where the pass is dense, the compiler knows which operands there are.
        let has = |block: *const u8, if_dense| if S::DENSE { if_dense } else { !block.is_null() };
        // SAFETY: the module's contract; null pointers are skipped.
        unsafe {
            let mut p = if S::DENSE {
                window.get::<true>(p_seed, at)
            } else {
                window.get::<false>(p_seed, at)
            };
            let mut q = p;
            if S::HAS_Q && has(q_seed, false) {
                std::hint::cold_path();
                q = window.load(q_seed.wrapping_add(at));
            }
            if S::DRIFTS && W::Vector::DRIFT != 0 {
                q = q.xor(W::Vector::splat(self.drift));
            }
            let offset = if S::DENSE { 0 } else { pass.offset };
            (p, q) = S::fold(pass, window, offset + at, (p, q));
            if has(p_addend, F::TESTS || F::STAND_IN) {
                p = p.xor(window.load(p_addend.wrapping_add(at)));
            }
            if S::HAS_Q && has(q_addend, F::TESTS || F::STAND_IN) {
                q = q.xor(window.load(q_addend.wrapping_add(at)));
            }
            let (mut first, mut second) = F::finish(p, q, pass.factors);
            if F::STAND_IN {
                let stand_in = window.load(q_addend.wrapping_add(at));
                (first, second) = (first.xor(stand_in), second.xor(stand_in));
            }
            if F::TESTS {
                return if S::HAS_Q { first.or(second) } else { first }.is_zero();
            }
            if has(pass.outputs[0], true) {
                window.store(first, pass.outputs[0].wrapping_add(at));
            }
            if S::HAS_Q && has(pass.outputs[1], true) {
                window.store(second, pass.outputs[1].wrapping_add(at));
            }
            true
        }
    }
}

/// For each number of steps of `q = 2q + drift`, what to add to `q` first so that they come to 0.
///
/// `drift / 3` is a fixed point of the step, and any distance from it doubles each time.
const fn cancelling_seeds(drift: u8) -> [u8; 256] {
    let fixed_point = gf::multiply(drift, gf::inverse(3));
    let (mut seeds, mut steps) = ([0; 256], 0);
    while steps < seeds.len() {
        seeds[steps] = fixed_point ^ gf::multiply(fixed_point, gf::inverse(gf::power(steps)));
        steps += 1;
    }
    seeds
}

/// Compiles the [`Kernels`] for one [`Register`] with the given CPU features.
macro_rules! compile {
    ($register:ty $(, $features:literal)?) => {{
        use std::ffi::c_int;
        use std::ops::Range;

        use $crate::parity::formula::*;
        use $crate::parity::kernel::{self, Dense, Kernels, Loops, Otherwise};
        use $crate::parity::pass::Pass;
        use $crate::parity::window::Access;

        $(#[target_feature(enable = $features)])?
        unsafe fn compact<S: Sum, F: Finish, const COMMON: bool>(
            pass: &Pass,
            span: Range<usize>,
            _: Access,
        ) -> Option<usize> {
            // SAFETY: the caller's contract.
            unsafe { kernel::compact::<$register, S, F, COMMON>(pass, span) }
        }

        $(#[target_feature(enable = $features)])?
        unsafe fn long<S: Sum, F: Finish, const PREFETCH: bool, const COMMON: bool>(
            pass: &Pass,
            span: Range<usize>,
            access: Access,
        ) -> Option<usize> {
            // SAFETY: the caller's contract.
            unsafe { kernel::long::<$register, S, F, PREFETCH, COMMON>(pass, span, access) }
        }

        $(#[target_feature(enable = $features)])?
        unsafe fn applies<S: Sum, F: Finish>(
            data: &[*const u8],
            len: usize,
            parity: [*mut u8; 2],
        ) -> bool {
            // SAFETY: the caller's contract.
            unsafe { kernel::is_dense::<$register, S, F>(data, len, parity) }
        }

        $(#[target_feature(enable = $features)])?
        unsafe extern "C" fn short<S: Sum, F: Finish>(
            list: *const *const u8,
            count: usize,
            len: usize,
            p: *mut u8,
            q: *mut u8,
            otherwise: Otherwise,
        ) -> c_int {
            // SAFETY: the caller's contract, and the test that the stripe is dense.
            unsafe {
                let data = std::slice::from_raw_parts(list, count);
                if !kernel::is_dense::<$register, S, F>(data, len, [p, q]) {
                    std::hint::cold_path();
                    return otherwise(list, count, len, p, q);
                }
                let pass = Pass::with_parity(data, [p, q], F::TESTS, len);
                kernel::compact::<$register, S, F, true>(&pass, 0..len).is_some().into()
            }
        }

        const fn dense<S: Sum, F: Finish>() -> Dense {
            Dense {
                applies: applies::<S, F>,
                short: short::<S, F>,
                loops: loops::<S, F, true>(),
            }
        }

        const fn loops<S: Sum, F: Finish, const COMMON: bool>() -> Loops {
            Loops {
                compact: compact::<S, F, COMMON>,
                unrolled: long::<S, F, false, COMMON>,
                prefetching: long::<S, F, true, COMMON>,
            }
        }

        Kernels {
            general: [
                loops::<Horner<false>, Store, false>(),
                loops::<Horner<false>, Test, false>(),
                loops::<Horner<true>, Store, false>(),
                loops::<Horner<true>, Test, false>(),
                loops::<Horner<true>, Eliminate, true>(),
                loops::<Horner<true>, Solve, false>(),
                loops::<Horner<true>, TestRatio, false>(),
                loops::<Deltas, Store, false>(),
            ],
            dense: [
                dense::<Horner<false, true>, Store>(),
                dense::<Horner<false, true>, Test>(),
                dense::<Horner<true, true>, Store>(),
                dense::<Horner<true, true>, Test>(),
            ],
            dense_solve: loops::<Horner<true, true>, Solve, true>(),
        }
    }};
}
pub(super) use compile;
