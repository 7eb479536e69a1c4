//! The loops, each written once over [`Vector`].
//!
//! Every operation is one [`Sum`], which folds sources into a pair `(p, q)` held in registers,
//! followed by one [`Finish`], which stores or tests something made from the pair.

use std::marker::PhantomData;
use std::ptr;

use super::gf;
use super::vector::{Register, Twice, Vector};
use super::window::{Ahead, Part, Whole, Window};

/// From this length on, aligned accesses repay the extra steps at both ends.
const WORTH_ALIGNING: usize = 2048;

/// One run of a kernel over `len` bytes.
///
/// Every pointer is null, for a block that is absent, or valid for those bytes. An output is
/// exactly an input or overlaps none.
#[derive(Clone, Copy)]
pub(super) struct Pass<'a> {
    pub len: usize,
    /// Where the bytes start in each of `sources`. The other pointers point at them directly.
    pub offset: usize,
    /// Folded from the last to the first.
    pub sources: &'a [*const u8],
    /// For [`Deltas`], the coefficient of each pair of sources.
    pub weights: &'a [u8],
    /// What `p` and `q` start from. Without a second seed, `q` starts as `p` does.
    pub seeds: [*const u8; 2],
    /// Added to `p` and `q` after the sources.
    pub addends: [*const u8; 2],
    pub outputs: [*mut u8; 2],
    /// `c` and `k` in the formulas of the finishes.
    pub factors: [u8; 2],
    /// How far ahead to prefetch each block. With 0, the blocks are taken to be in the cache.
    pub lookahead: usize,
    /// Whether to store past the cache. The outputs are then aligned to a cache line.
    pub stream: bool,
}

impl<'a> Pass<'a> {
    /// A pass that folds `sources` and has no other operand yet.
    #[inline]
    pub fn over(sources: &'a [*const u8], len: usize) -> Self {
        Self {
            len,
            offset: 0,
            sources,
            weights: &[],
            seeds: [ptr::null(); 2],
            addends: [ptr::null(); 2],
            outputs: [ptr::null_mut(); 2],
            factors: [0; 2],
            lookahead: 0,
            stream: false,
        }
    }

    /// How many bytes come before the first output, or else the first seed, reaches `alignment`.
    #[inline(always)]
    pub fn misalignment(&self, alignment: usize) -> usize {
        let output = self.outputs[0].addr();
        let address = if output != 0 {
            output
        } else {
            self.seeds[0].addr()
        };
        address.wrapping_neg() % alignment
    }

    /// The same work for only `len` of the bytes, from `start` on.
    #[inline]
    pub fn slice(&self, start: usize, len: usize) -> Self {
        let advance =
            |block: *const u8| block.wrapping_add(if block.is_null() { 0 } else { start });
        let advance_both = |[p, q]: [*const u8; 2]| [advance(p), advance(q)];
        let [first, second] = advance_both([self.outputs[0], self.outputs[1]]);
        Self {
            len,
            offset: self.offset + start,
            seeds: advance_both(self.seeds),
            addends: advance_both(self.addends),
            outputs: [first.cast_mut(), second.cast_mut()],
            ..*self
        }
    }
}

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
        each_step => gf::multiply(each_step, geometric_sum(pass.sources.len())),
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
            && match (pass.lookahead, S::HAS_Q) {
                (0, true) => cursor.sweep(Whole::<R::Strip>::new()),
                (0, false) => cursor.sweep(Whole::<R::XorStrip>::new()),
                (distance, _) => cursor.sweep(Ahead::<R::ColdStrip>::new(distance, pass.stream)),
            }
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
    /// What [`Vector::DRIFT`] adds up to over all the sources.
    drift: u8,
    at: usize,
    kind: PhantomData<(S, F)>,
}

impl<S: Sum, F: Finish> Cursor<'_, S, F> {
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

/// `1 + 2 + ... + 2^(terms - 1)`, which is `(2^terms + 1) / 3`.
#[inline(always)]
fn geometric_sum(terms: usize) -> u8 {
    gf::multiply(gf::power(terms) ^ 1, const { gf::inverse(3) })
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
        (p, q) = S::fold(pass, window, pass.offset + at, p, q);
        if S::DRIFTS && W::Vector::DRIFT != 0 {
            q = q.xor(W::Vector::splat(drift));
        }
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

type Pair<W> = (<W as Window>::Vector, <W as Window>::Vector);

/// A way to fold the sources into `(p, q)`.
pub(super) trait Sum {
    const HAS_Q: bool = true;
    /// Whether `q` takes one step of [`Vector::horner`] for each source.
    const DRIFTS: bool = false;

    unsafe fn fold<W: Window>(
        pass: &Pass,
        window: W,
        at: usize,
        p: W::Vector,
        q: W::Vector,
    ) -> Pair<W>;
}

/// `p += source`.
pub(super) struct Xor;

impl Sum for Xor {
    const HAS_Q: bool = false;

    #[inline(always)]
    unsafe fn fold<W: Window>(
        pass: &Pass,
        window: W,
        at: usize,
        mut p: W::Vector,
        q: W::Vector,
    ) -> Pair<W> {
        let mut sources = pass.sources;
        // SAFETY: the caller's contract; null pointers are skipped.
        unsafe {
            while let [ref rest @ .., last] = *sources {
                sources = rest;
                if last.is_null() {
                    continue;
                }
                let a = window.load(last.add(at));
                match *rest {
                    [ref rest @ .., next] if !next.is_null() => {
                        p = p.xor3(a, window.load(next.add(at)));
                        sources = rest;
                    }
                    _ => p = p.xor(a),
                }
            }
        }
        (p, q)
    }
}

/// `p += source` and `q = 2q + source`: Horner's rule, two sources a step where it can.
pub(super) struct Syndromes;

impl Sum for Syndromes {
    const DRIFTS: bool = true;

    #[inline(always)]
    unsafe fn fold<W: Window>(
        pass: &Pass,
        window: W,
        at: usize,
        mut p: W::Vector,
        mut q: W::Vector,
    ) -> Pair<W> {
        let mut sources = pass.sources;
        // SAFETY: the caller's contract; null pointers are skipped.
        unsafe {
            loop {
                while let [ref rest @ .., low, high] = *sources
                    && !low.is_null()
                    && !high.is_null()
                {
                    let (a, b) = (window.load(high.add(at)), window.load(low.add(at)));
                    (p, q) = (p.xor3(a, b), q.horner2(a, b));
                    sources = rest;
                }
                let [ref rest @ .., last] = *sources else {
                    return (p, q);
                };
                if last.is_null() {
                    q = q.horner(W::Vector::splat(0));
                } else {
                    let a = window.load(last.add(at));
                    (p, q) = (p.xor(a), q.horner(a));
                }
                sources = rest;
            }
        }
    }
}

/// For each pair of sources, `p += old + new` and `q += weight * (old + new)`.
pub(super) struct Deltas;

impl Sum for Deltas {
    #[inline(always)]
    unsafe fn fold<W: Window>(
        pass: &Pass,
        window: W,
        at: usize,
        mut p: W::Vector,
        mut q: W::Vector,
    ) -> Pair<W> {
        let (mut sources, mut weights) = (pass.sources, pass.weights);
        while let ([rest @ .., old, new], [other_weights @ .., weight]) = (sources, weights) {
            // SAFETY: the caller's contract.
            unsafe {
                let delta = window.load_or_zero(*old, at);
                let delta = delta.xor(window.load_or_zero(*new, at));
                (p, q) = (p.xor(delta), q.xor(delta.scale(*weight)));
            }
            (sources, weights) = (rest, other_weights);
        }
        (p, q)
    }
}

pub(super) enum Outcome<V> {
    Store(V, V),
    /// The test passes if this is zero.
    Test(V),
}

/// What becomes of `(p, q)`. The formulas are derived in [`super::raw`].
pub(super) trait Finish {
    unsafe fn finish<V: Vector>(p: V, q: V, factors: [u8; 2]) -> Outcome<V>;
}

macro_rules! finishes {
    ($($(#[$doc:meta])* $name:ident($p:pat, $q:pat, $factors:pat) $body:block)*) => {$(
        $(#[$doc])*
        pub(super) struct $name;

        impl Finish for $name {
            #[inline(always)]
            #[allow(unused_unsafe)]
            unsafe fn finish<V: Vector>($p: V, $q: V, $factors: [u8; 2]) -> Outcome<V> {
                // SAFETY: the caller knows that the CPU supports `V`.
                unsafe { $body }
            }
        }
    )*};
}

finishes! {
    /// Stores `p` and `q`.
    Store(p, q, _) {
        Outcome::Store(p, q)
    }
    /// Stores `p` and `q + cp`.
    Eliminate(p, q, [c, _]) {
        Outcome::Store(p, q.xor(p.scale(c)))
    }
    /// Stores `x = k(q + cp)` and `p + x`.
    Solve(p, q, [c, k]) {
        let x = q.xor(p.scale(c)).scale(k);
        Outcome::Store(x, p.xor(x))
    }
    /// Tests that `p` is zero.
    TestP(p, _, _) {
        Outcome::Test(p)
    }
    /// Tests that `p` and `q` are zero.
    TestBoth(p, q, _) {
        Outcome::Test(p.or(q))
    }
    /// Tests that `q = cp`.
    TestRatio(p, q, [c, _]) {
        Outcome::Test(q.xor(p.scale(c)))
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
        use $crate::parity::kernel::*;

        $(#[target_feature(enable = $features)])?
        unsafe fn entry<S: Sum, F: Finish>(pass: &Pass) -> Option<usize> {
            // SAFETY: the caller's contract.
            unsafe { run::<$register, S, F>(pass) }
        }
        [
            entry::<Xor, Store>,
            entry::<Xor, TestP>,
            entry::<Syndromes, Store>,
            entry::<Syndromes, Eliminate>,
            entry::<Syndromes, Solve>,
            entry::<Syndromes, TestBoth>,
            entry::<Syndromes, TestRatio>,
            entry::<Deltas, Store>,
        ]
    }};
}
pub(super) use compile;
