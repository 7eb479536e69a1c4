//! How the bytes of one step get into a vector and out of it.

use std::marker::PhantomData;

use super::cache;
use super::vector::{Register, Vector, primitives};

#[repr(align(64))]
struct Zeros([u8; 512]);

/// Stands in for any window of an absent block.
static ZEROS: Zeros = Zeros([0; _]);

/// How far the loop over the sources is unrolled.
pub(super) enum Unroll {
    None,
    Four,
    /// Up to 24 sources have load instructions of their own. A CPU's stride prefetcher follows
    /// instructions, so only then does it see each block as a stream.
    Full,
}

/// The bytes of each block that one step of a kernel covers.
///
/// # Safety
///
/// The CPU supports the vector, and pointers are valid for the bytes of the window.
pub(super) trait Window: Copy {
    type Vector: Vector;
    const UNROLL: Unroll;

    unsafe fn load(self, from: *const u8) -> Self::Vector;
    unsafe fn store(self, value: Self::Vector, to: *mut u8);

    /// Loads from a block that, unless `PRESENT`, may be absent.
    #[inline(always)]
    unsafe fn get<const PRESENT: bool>(self, block: *const u8, at: usize) -> Self::Vector {
        const { assert!(Self::Vector::BYTES <= size_of::<Zeros>()) };
        let present = PRESENT || !block.is_null();
        // SAFETY: the caller's contract, and there are enough zeros.
        unsafe {
            self.load(if present {
                block.wrapping_add(at)
            } else {
                ZEROS.0.as_ptr()
            })
        }
    }
}

/// A whole vector, for a compact loop. `COMMON` says that the loop is worth more code.
#[derive(Clone, Copy)]
pub(super) struct Whole<V, const COMMON: bool>(PhantomData<V>);

impl<V, const COMMON: bool> Whole<V, COMMON> {
    #[inline(always)]
    pub fn new() -> Self {
        Self(PhantomData)
    }
}

impl<V: Vector, const COMMON: bool> Window for Whole<V, COMMON> {
    type Vector = V;
    const UNROLL: Unroll = if COMMON { Unroll::Four } else { Unroll::None };

    primitives! {
        fn load(self, from: *const u8) -> V {
            V::load(from)
        }
        fn store(self, value: V, to: *mut u8) {
            value.store(to)
        }
    }
}

/// How a kernel steers the caches.
#[derive(Clone, Copy, Default)]
pub(super) struct Access {
    /// How far ahead to prefetch each block.
    pub lookahead: usize,
    /// Whether to store past the cache. The outputs are then aligned to a cache line.
    pub stream: bool,
}

/// A whole vector in long blocks. It may stream its stores, and with `PREFETCH` it looks ahead.
/// `COMMON` says that the operation is worth more code. Such loops prefetch into the first-level
/// cache, and the others, which also serve the far strategy, into the second.
#[derive(Clone, Copy)]
pub(super) struct Long<V, const PREFETCH: bool, const COMMON: bool>(Access, PhantomData<V>);

impl<V: Vector, const PREFETCH: bool, const COMMON: bool> Long<V, PREFETCH, COMMON> {
    #[inline(always)]
    pub fn new(access: Access) -> Self {
        Self(access, PhantomData)
    }

    #[inline(always)]
    fn prefetch(self, address: *const u8) {
        let ahead = address.wrapping_add(self.0.lookahead);
        if PREFETCH && COMMON {
            cache::prefetch_near(ahead, V::BYTES);
        } else if PREFETCH {
            cache::prefetch(ahead, V::BYTES);
        }
    }
}

impl<V: Vector, const PREFETCH: bool, const COMMON: bool> Window for Long<V, PREFETCH, COMMON> {
    type Vector = V;
    // With the checks of a debug build in every step, it would take minutes to compile.
    const UNROLL: Unroll = if COMMON && V::WORTH_UNROLLING && !cfg!(debug_assertions) {
        Unroll::Full
    } else {
        Unroll::Four
    };

    primitives! {
        fn load(self, from: *const u8) -> V {
            self.prefetch(from);
            V::load(from)
        }
        fn store(self, value: V, to: *mut u8) {
            if self.0.stream {
                return value.stream(to);
            }
            self.prefetch(to);
            value.store(to)
        }
    }
}

/// Fewer bytes than a register holds.
#[derive(Clone, Copy)]
pub(super) struct Part<R>(usize, PhantomData<R>);

impl<R> Part<R> {
    #[inline(always)]
    pub fn new(len: usize) -> Self {
        Self(len, PhantomData)
    }
}

impl<R: Register> Window for Part<R> {
    type Vector = R;
    const UNROLL: Unroll = Unroll::None;

    primitives! {
        fn load(self, from: *const u8) -> R {
            R::load_part(from, self.0)
        }
        fn store(self, value: R, to: *mut u8) {
            value.store_part(to, self.0)
        }
    }
}
