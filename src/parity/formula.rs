//! The arithmetic of one step, written once over [`Vector`].
//!
//! Every operation is one [`Sum`], which folds sources into a pair `(p, q)` held in registers,
//! followed by one [`Finish`], which stores or tests something made from the pair.
//!
//! The functions here are as unsafe as the methods of [`Window`], and for the same reasons.

use super::pass::Pass;
use super::vector::Vector;
use super::window::{Unroll, Window};

type Pair<W> = (<W as Window>::Vector, <W as Window>::Vector);

/// A way to fold the sources into `(p, q)`.
pub(super) trait Sum {
    const HAS_Q: bool = true;
    /// Whether `q` takes one step of [`Vector::horner`] for each source.
    const DRIFTS: bool = false;
    /// Whether the pass is known to be [dense](super::dense).
    const DENSE: bool = false;

    unsafe fn fold<W: Window>(pass: &Pass, window: W, at: usize, sums: Pair<W>) -> Pair<W>;
}

/// `p += source` and, with `HAS_Q`, `q = 2q + source`: Horner's rule.
pub(super) struct Horner<const HAS_Q: bool, const DENSE: bool = false>;

impl<const HAS_Q: bool, const DENSE: bool> Sum for Horner<HAS_Q, DENSE> {
    const HAS_Q: bool = HAS_Q;
    const DRIFTS: bool = HAS_Q;
    const DENSE: bool = DENSE;

    #[inline(always)]
    unsafe fn fold<W: Window>(pass: &Pass, window: W, at: usize, mut sums: Pair<W>) -> Pair<W> {
        let mut rest = pass.sources;
        // SAFETY: the caller's contract.
        unsafe {
            macro_rules! take_four_or_break {
                () => {
                    let [ref lower @ .., d, c, b, a] = *rest else {
                        break;
                    };
                    (rest, sums) = (lower, Self::four(window, [a, b, c, d], at, sums));
                };
            }
            if const { matches!(W::UNROLL, Unroll::None) } {
                while let [ref lower @ .., a] = *rest {
                    (rest, sums) = (lower, Self::one(window, a, at, sums));
                }
                return sums;
            }
            #[allow(clippy::while_let_loop)]
            loop {
                take_four_or_break!();
                if const { matches!(W::UNROLL, Unroll::Full) } {
                    take_four_or_break!();
                    take_four_or_break!();
                    take_four_or_break!();
                    take_four_or_break!();
                    take_four_or_break!();
                }
            }
            if let [ref lower @ .., b, a] = *rest {
                (rest, sums) = (lower, Self::two(window, [a, b], at, sums));
            }
            match *rest {
                [a] => Self::one(window, a, at, sums),
                _ => sums,
            }
        }
    }
}

/// Each method takes in that many sources, the highest first.
impl<const HAS_Q: bool, const DENSE: bool> Horner<HAS_Q, DENSE> {
    #[inline(always)]
    unsafe fn one<W: Window>(window: W, source: *const u8, at: usize, (p, q): Pair<W>) -> Pair<W> {
        // SAFETY: the caller's contract; an absent block is skipped.
        unsafe {
            if !DENSE && source.is_null() {
                std::hint::cold_path();
                return (
                    p,
                    if HAS_Q {
                        q.horner(W::Vector::splat(0))
                    } else {
                        q
                    },
                );
            }
            let bytes = window.load(source.wrapping_add(at));
            (p.xor(bytes), if HAS_Q { q.horner(bytes) } else { q })
        }
    }

    #[inline(always)]
    unsafe fn two<W: Window>(
        window: W,
        [a, b]: [*const u8; 2],
        at: usize,
        sums: Pair<W>,
    ) -> Pair<W> {
        // SAFETY: the caller's contract.
        unsafe {
            if const { (HAS_Q || DENSE) && W::Vector::AT_ONCE >= 2 } {
                let (a, b) = (window.get::<DENSE>(a, at), window.get::<DENSE>(b, at));
                (
                    sums.0.xor3(a, b),
                    if HAS_Q { sums.1.horner2(a, b) } else { sums.1 },
                )
            } else {
                Self::one(window, b, at, Self::one(window, a, at, sums))
            }
        }
    }

    #[inline(always)]
    unsafe fn four<W: Window>(
        window: W,
        [a, b, c, d]: [*const u8; 4],
        at: usize,
        sums: Pair<W>,
    ) -> Pair<W> {
        // SAFETY: the caller's contract.
        unsafe {
            if const { HAS_Q && W::Vector::AT_ONCE >= 4 } {
                let (a, b) = (window.get::<DENSE>(a, at), window.get::<DENSE>(b, at));
                let (c, d) = (window.get::<DENSE>(c, at), window.get::<DENSE>(d, at));
                (sums.0.xor3(a, b).xor3(c, d), sums.1.horner4(a, b, c, d))
            } else {
                Self::two(window, [c, d], at, Self::two(window, [a, b], at, sums))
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
        (mut p, mut q): Pair<W>,
    ) -> Pair<W> {
        let (mut sources, mut weights) = (pass.sources, pass.weights);
        while let ([rest @ .., old, new], [other_weights @ .., weight]) = (sources, weights) {
            // SAFETY: the caller's contract.
            unsafe {
                let delta = window.get::<false>(*old, at);
                let delta = delta.xor(window.get::<false>(*new, at));
                (p, q) = (p.xor(delta), q.xor(delta.scale(*weight)));
            }
            (sources, weights) = (rest, other_weights);
        }
        (p, q)
    }
}

/// What becomes of `(p, q)`. The formulas are derived in [`super::raw`].
pub(super) trait Finish {
    /// Whether the pair that comes out must be zero. Otherwise it is stored.
    const TESTS: bool;
    /// Whether the stored Q stands in for the lost blocks, and so is added to what comes out.
    const STAND_IN: bool = false;

    unsafe fn finish<V: Vector>(p: V, q: V, factors: [u8; 2]) -> (V, V);
}

macro_rules! finishes {
    (tests: $tests:literal; $($(#[$doc:meta])* $name:ident($p:pat, $q:pat, $factors:pat) $body:block)*) => {$(
        $(#[$doc])*
        pub(super) struct $name;

        impl Finish for $name {
            const TESTS: bool = $tests;

            #[inline(always)]
            #[allow(unused_unsafe)]
            unsafe fn finish<V: Vector>($p: V, $q: V, $factors: [u8; 2]) -> (V, V) {
                // SAFETY: the caller knows that the CPU supports `V`.
                unsafe { $body }
            }
        }
    )*};
}

finishes! {
    tests: false;
    /// Stores `p` and `q`.
    Store(p, q, _) {
        (p, q)
    }
    /// Stores `p` and `q + cp`.
    Eliminate(p, q, [c, _]) {
        (p, q.xor(p.scale(c)))
    }
}

finishes! {
    tests: true;
    /// Tests that `p` and `q` are zero.
    Test(p, q, _) {
        (p, q)
    }
    /// Tests that `q = cp`.
    TestRatio(p, q, [c, _]) {
        (q.xor(p.scale(c)), V::splat(0))
    }
}

/// Stores `x = k(q + cp)` and `p + x`, each with the stand-in added.
pub(super) struct Solve;

impl Finish for Solve {
    const TESTS: bool = false;
    const STAND_IN: bool = true;

    #[inline(always)]
    unsafe fn finish<V: Vector>(p: V, q: V, [c, k]: [u8; 2]) -> (V, V) {
        // SAFETY: the caller knows that the CPU supports `V`.
        unsafe {
            let x = q.xor(p.scale(c)).scale(k);
            (x, p.xor(x))
        }
    }
}
