//! The arithmetic of one step, written once over [`Vector`].
//!
//! Every operation is one [`Sum`], which folds sources into a pair `(p, q)` held in registers,
//! followed by one [`Finish`], which stores or tests something made from the pair.
//!
//! The functions here are as unsafe as the methods of [`Window`], and for the same reasons.

use super::pass::Pass;
use super::vector::Vector;
use super::window::Window;

type Pair<W> = (<W as Window>::Vector, <W as Window>::Vector);

/// A way to fold the sources into `(p, q)`.
pub(super) trait Sum {
    const HAS_Q: bool = true;
    /// Whether `q` takes one step of [`Vector::horner`] for each source.
    const DRIFTS: bool = false;
    /// Whether to compile loops for each small number of sources.
    const UNROLL: bool = false;

    unsafe fn fold<W: Window>(pass: &Pass, window: W, at: usize, sums: Pair<W>) -> Pair<W>;
}

/// `p += source` and, with `HAS_Q`, `q = 2q + source`: Horner's rule.
pub(super) struct Horner<const HAS_Q: bool>;

impl<const HAS_Q: bool> Sum for Horner<HAS_Q> {
    const HAS_Q: bool = HAS_Q;
    const DRIFTS: bool = HAS_Q;
    const UNROLL: bool = true;

    #[inline(always)]
    unsafe fn fold<W: Window>(pass: &Pass, window: W, at: usize, mut sums: Pair<W>) -> Pair<W> {
        let (odd, mut pairs) = pass.sources.as_rchunks::<2>();
        // SAFETY: the caller's contract; absent blocks are skipped.
        unsafe {
            while let [ref rest @ .., [low, high]] = *pairs {
                if W::Vector::TWO_AT_ONCE && W::has(low) && W::has(high) {
                    let (a, b) = (window.load(high.add(at)), window.load(low.add(at)));
                    sums = (sums.0.xor3(a, b), sums.1.horner2(a, b));
                } else {
                    sums = horner_step(window, high, at, sums);
                    sums = horner_step(window, low, at, sums);
                }
                pairs = rest;
            }
            match *odd {
                [source] => horner_step(window, source, at, sums),
                _ => sums,
            }
        }
    }
}

#[inline(always)]
unsafe fn horner_step<W: Window>(
    window: W,
    source: *const u8,
    at: usize,
    (p, q): Pair<W>,
) -> Pair<W> {
    // SAFETY: the caller's contract; an absent block is skipped.
    unsafe {
        if W::has(source) {
            let bytes = window.load(source.add(at));
            (p.xor(bytes), q.horner(bytes))
        } else {
            (p, q.horner(W::Vector::splat(0)))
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
        (mut p, mut q): Pair<W>,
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
    /// Whether the pair is stored as it is.
    const IS_PLAIN: bool = false;

    unsafe fn finish<V: Vector>(p: V, q: V, factors: [u8; 2]) -> Outcome<V>;
}

/// Stores `p` and `q`.
pub(super) struct Store;

impl Finish for Store {
    const IS_PLAIN: bool = true;

    #[inline(always)]
    unsafe fn finish<V: Vector>(p: V, q: V, _: [u8; 2]) -> Outcome<V> {
        Outcome::Store(p, q)
    }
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
