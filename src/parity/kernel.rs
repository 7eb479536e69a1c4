//! The loops that take a [`Sum`] and a [`Finish`] over the bytes of a [`Pass`].

use std::marker::PhantomData;
use std::ptr;

use super::formula::{Finish, Outcome, Sum};
use super::gf;
use super::pass::Pass;
use super::vector::{Register, Times4, Twice, Vector};
use super::window::{Ahead, Part, Whole, Window};

/// From this length on, aligned accesses repay the extra steps at both ends.
const WORTH_ALIGNING: usize = 2048;

/// Runs a pass. If a test fails, returns a position in the pass that is at most one strip before
/// the first byte that fails.
pub(super) type Kernel = unsafe fn(&Pass) -> Option<usize>;

/// The body of every [`Kernel`].
///
/// # Safety
///
/// The CPU supports `R`, and `pass` is as [`Pass`] describes.
#[inline(always)]
pub(super) unsafe fn run<R: Register, S: Sum, F: Finish>(pass: &Pass) -> Option<usize> {
    let drift = match R::DRIFT {
        0 => 0,
        each_step => cancelling_seed(each_step, pass.sources.len()),
    };
    let mut cursor = Cursor::<S, F> {
        pass,
        drift,
        at: 0,
        kind: PhantomData,
    };
    // SAFETY: the caller's contract. Each part is shorter than a register and within the pass.
    let passed = unsafe {
        (pass.len < WORTH_ALIGNING || cursor.part::<R>(pass.misalignment(R::BYTES)))
            && cursor.bulk::<R>()
            && (cursor.at == pass.len
                || cursor.sweep(Whole::<Twice<R>>::new())
                    && cursor.sweep(Whole::<R>::new())
                    && cursor.part::<R>(pass.len - cursor.at))
    };
    (!passed).then_some(cursor.at)
}

/// A position in a pass. Its methods move it on; if a test fails, they stop and return false.
struct Cursor<'a, S, F> {
    pass: &'a Pass<'a>,
    /// What cancels the [`Vector::DRIFT`] of all the sources.
    drift: u8,
    at: usize,
    kind: PhantomData<(S, F)>,
}

impl<S: Sum, F: Finish> Cursor<'_, S, F> {
    /// Steps over most of the pass, with the loop that suits it.
    #[inline(always)]
    unsafe fn bulk<R: Register>(&mut self) -> bool {
        let pass = self.pass;
        // SAFETY: the caller's contract.
        unsafe {
            if pass.lookahead != 0 {
                return self.sweep(Ahead::<R::ColdStrip>::new(pass.lookahead, pass.stream));
            }
            let unrolled = match pass.sources.len() {
                _ if !(S::UNROLL && F::IS_PLAIN) => None,
                1 => self.unrolled::<R, 1>(),
                2 => self.unrolled::<R, 2>(),
                3 => self.unrolled::<R, 3>(),
                4 => self.unrolled::<R, 4>(),
                5 => self.unrolled::<R, 5>(),
                6 => self.unrolled::<R, 6>(),
                7 => self.unrolled::<R, 7>(),
                _ => None,
            };
            match unrolled {
                Some(passed) => passed,
                None if S::HAS_Q => self.sweep(Whole::<R::Strip>::new()),
                None => self.sweep(Whole::<R::XorStrip>::new()),
            }
        }
    }

    /// A sweep compiled for a seed and exactly `N` sources, if all are present. Their addresses
    /// then stay in registers, and the loop over them disappears.
    #[inline(always)]
    unsafe fn unrolled<R: Register, const N: usize>(&mut self) -> Option<bool> {
        let sources = *self.pass.sources.first_chunk::<N>()?;
        let mut pass = Pass {
            sources: &sources,
            ..*self.pass
        };
        if !pass.is_dense(1 + usize::from(S::HAS_Q)) {
            return None;
        }
        // They are null already, but now the compiler knows.
        (pass.seeds[1], pass.addends) = (ptr::null(), [ptr::null(); 2]);
        let mut cursor = Cursor {
            pass: &pass,
            ..*self
        };
        // SAFETY: the caller's contract, and the check that the blocks are there.
        let passed = unsafe { cursor.sweep(Whole::<Times4<R>, true>::new()) };
        self.at = cursor.at;
        Some(passed)
    }

    /// Steps on while a whole window fits.
    #[inline(always)]
    unsafe fn sweep<W: Window>(&mut self, window: W) -> bool {
        let end = self.pass.len - (self.pass.len - self.at) % W::Vector::BYTES;
        while self.at != end {
            // SAFETY: the caller's contract, and the window ends at or before `end`.
            if !unsafe { step::<W, S, F>(self.pass, window, self.at, self.drift) } {
                return false;
            }
            self.at += W::Vector::BYTES;
        }
        true
    }

    /// Steps over `len` bytes of the pass, fewer than a register holds.
    #[inline(always)]
    unsafe fn part<R: Register>(&mut self, len: usize) -> bool {
        let window = Part::<R>::new(len);
        // SAFETY: the caller's contract.
        if len != 0 && !unsafe { step::<_, S, F>(self.pass, window, self.at, self.drift) } {
            return false;
        }
        self.at += len;
        true
    }
}

/// What to add to `q` beforehand so that `steps` steps of `q = 2q + drift` come to zero.
///
/// `drift / 3` is a fixed point of the step, and any distance from it doubles each time.
#[inline(always)]
fn cancelling_seed(drift: u8, steps: usize) -> u8 {
    let fixed_point = gf::multiply(drift, const { gf::inverse(3) });
    fixed_point ^ gf::multiply(fixed_point, gf::inverse(gf::power(steps)))
}

/// Does all the work for one window. Returns false if a test fails.
#[inline(always)]
unsafe fn step<W: Window, S: Sum, F: Finish>(pass: &Pass, window: W, at: usize, drift: u8) -> bool {
    // SAFETY: the caller's contract; null pointers are skipped.
    unsafe {
        let mut p = window.load_or_zero(pass.seeds[0], at);
        let mut q = p;
        if S::HAS_Q && !pass.seeds[1].is_null() {
            q = window.load(pass.seeds[1].add(at));
        }
        if S::DRIFTS && W::Vector::DRIFT != 0 {
            q = q.xor(W::Vector::splat(drift));
        }
        (p, q) = S::fold(pass, window, pass.offset + at, (p, q));
        if !pass.addends[0].is_null() {
            p = p.xor(window.load(pass.addends[0].add(at)));
        }
        if S::HAS_Q && !pass.addends[1].is_null() {
            q = q.xor(window.load(pass.addends[1].add(at)));
        }
        match F::finish(p, q, pass.factors) {
            Outcome::Test(residue) => residue.is_zero(),
            Outcome::Store(first, second) => {
                window.put(first, pass.outputs[0], at);
                if S::HAS_Q {
                    window.put(second, pass.outputs[1], at);
                }
                true
            }
        }
    }
}

/// The combinations of a [`Sum`] and a [`Finish`] that are in use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Op {
    Xor,
    XorTest,
    Syndromes,
    Eliminate,
    Solve,
    TestBoth,
    TestRatio,
    Update,
}

impl Op {
    pub const COUNT: usize = Self::Update as usize + 1;

    /// The operation with the same sum that only stores the pair.
    pub fn partial(self) -> Self {
        match self {
            Self::Xor | Self::XorTest => Self::Xor,
            Self::Update => Self::Update,
            _ => Self::Syndromes,
        }
    }
}

/// Compiles every [`Op`] for one [`Register`] with the given CPU features, in `Op`'s order.
macro_rules! compile {
    ($register:ty $(, $features:literal)?) => {{
        use $crate::parity::formula::*;
        use $crate::parity::kernel::run;
        use $crate::parity::pass::Pass;

        $(#[target_feature(enable = $features)])?
        unsafe fn entry<S: Sum, F: Finish>(pass: &Pass) -> Option<usize> {
            // SAFETY: the caller's contract.
            unsafe { run::<$register, S, F>(pass) }
        }
        [
            entry::<Horner<false>, Store>,
            entry::<Horner<false>, TestP>,
            entry::<Horner<true>, Store>,
            entry::<Horner<true>, Eliminate>,
            entry::<Horner<true>, Solve>,
            entry::<Horner<true>, TestBoth>,
            entry::<Horner<true>, TestRatio>,
            entry::<Deltas, Store>,
        ]
    }};
}
pub(super) use compile;
