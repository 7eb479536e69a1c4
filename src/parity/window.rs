//! How the bytes of one step get into a vector and out of it.

use std::marker::PhantomData;

use super::cache;
use super::vector::{Register, Vector, primitives};

/// The bytes of each block that one step of a kernel covers.
///
/// # Safety
///
/// The CPU supports the vector, and pointers are valid for the bytes of the window.
pub(super) trait Window: Copy {
    type Vector: Vector;

    /// Whether a block is present.
    #[inline(always)]
    fn has(block: *const u8) -> bool {
        !block.is_null()
    }

    unsafe fn load(self, from: *const u8) -> Self::Vector;
    unsafe fn store(self, value: Self::Vector, to: *mut u8);

    primitives! {
        fn load_or_zero(self, block: *const u8, at: usize) -> Self::Vector {
            if Self::has(block) { self.load(block.add(at)) } else { Self::Vector::splat(0) }
        }
        fn put(self, value: Self::Vector, block: *mut u8, at: usize) {
            if Self::has(block) {
                self.store(value, block.add(at));
            }
        }
    }
}

/// A whole vector. With `DENSE`, the pass is known to be [dense](super::pass::Pass::is_dense).
#[derive(Clone, Copy)]
pub(super) struct Whole<V, const DENSE: bool = false>(PhantomData<V>);

impl<V, const DENSE: bool> Whole<V, DENSE> {
    #[inline(always)]
    pub fn new() -> Self {
        Self(PhantomData)
    }
}

impl<V: Vector, const DENSE: bool> Window for Whole<V, DENSE> {
    type Vector = V;

    #[inline(always)]
    fn has(block: *const u8) -> bool {
        DENSE || !block.is_null()
    }

    primitives! {
        fn load(self, from: *const u8) -> V {
            V::load(from)
        }
        fn store(self, value: V, to: *mut u8) {
            value.store(to)
        }
    }
}

/// A whole vector, in blocks that come from memory: it prefetches, and may stream its stores.
#[derive(Clone, Copy)]
pub(super) struct Ahead<V> {
    distance: usize,
    stream: bool,
    vector: PhantomData<V>,
}

impl<V> Ahead<V> {
    #[inline(always)]
    pub fn new(distance: usize, stream: bool) -> Self {
        Self {
            distance,
            stream,
            vector: PhantomData,
        }
    }
}

impl<V: Vector> Window for Ahead<V> {
    type Vector = V;

    primitives! {
        fn load(self, from: *const u8) -> V {
            cache::prefetch(from.wrapping_add(self.distance), V::BYTES);
            V::load(from)
        }
        fn store(self, value: V, to: *mut u8) {
            if self.stream {
                return value.stream(to);
            }
            cache::prefetch(to.wrapping_add(self.distance), V::BYTES);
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

    primitives! {
        fn load(self, from: *const u8) -> R {
            R::load_part(from, self.0)
        }
        fn store(self, value: R, to: *mut u8) {
            value.store_part(to, self.0)
        }
    }
}
