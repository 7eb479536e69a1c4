//! The primitives that a back end supplies, and that the kernels are written over.
//!
//! Every method is `#[inline(always)]`, so that it is compiled inside a back end's
//! `#[target_feature]` entry point. A closure would not be, so none holds a primitive.
//! Offsets wrap, because a debug build would check each one, and take twice as long to compile.

use super::overlap::Reach;

/// Bytes that are worked on side by side, each an element of GF(2^8).
///
/// # Safety
///
/// Every method needs the CPU features of the implementing type. Those that take a pointer need
/// it to be valid for `BYTES` bytes.
pub(super) trait Vector: Copy {
    const BYTES: usize;

    /// A constant that each step of [`horner`](Self::horner) adds to every byte, where that
    /// saves an instruction. The kernel cancels the drift of all the steps beforehand.
    const DRIFT: u8 = 0;

    /// How many sources to take in one step of Horner's rule: 1, 2 or 4.
    const AT_ONCE: usize = 1;

    /// Whether to spend code on [`Unroll::Full`](super::window::Unroll::Full).
    const WORTH_UNROLLING: bool = false;

    unsafe fn splat(byte: u8) -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    unsafe fn xor(self, other: Self) -> Self;
    unsafe fn or(self, other: Self) -> Self;
    unsafe fn is_zero(self) -> bool;

    /// `factor * self`.
    unsafe fn scale(self, factor: u8) -> Self;

    /// `2 * self + next + DRIFT`.
    unsafe fn horner(self, next: Self) -> Self;

    /// Two steps of [`horner`](Self::horner).
    #[inline(always)]
    unsafe fn horner2(self, first: Self, second: Self) -> Self {
        // SAFETY: the caller's contract.
        unsafe { self.horner(first).horner(second) }
    }

    /// Four steps of [`horner`](Self::horner).
    #[inline(always)]
    unsafe fn horner4(self, a: Self, b: Self, c: Self, d: Self) -> Self {
        // SAFETY: the caller's contract.
        unsafe { self.horner2(a, b).horner2(c, d) }
    }

    #[inline(always)]
    unsafe fn xor3(self, a: Self, b: Self) -> Self {
        // SAFETY: the caller's contract.
        unsafe { self.xor(a).xor(b) }
    }

    /// Stores past the cache. `to` is aligned to the register, and the thread must call
    /// [`cache::finish_streaming`](super::cache::finish_streaming) before the bytes are used.
    #[inline(always)]
    unsafe fn stream(self, to: *mut u8) {
        // SAFETY: the caller's contract.
        unsafe { self.store(to) }
    }

    /// Streams two vectors, side by side.
    #[inline(always)]
    unsafe fn stream_pair(self, next: Self, to: *mut u8) {
        // SAFETY: the caller's contract, with `to` valid for both.
        unsafe {
            self.stream(to);
            next.stream(to.wrapping_add(Self::BYTES));
        }
    }
}

/// A vector that is one machine register.
///
/// # Safety
///
/// As for [`Vector`], but pointers are valid for `len` bytes, with `0 < len < BYTES`.
pub(super) trait Register: Vector {
    /// As many registers as can be worked on at once with two sums.
    type Strip: Vector;
    /// The same with one sum.
    type XorStrip: Vector;
    /// The same for the unrolled loop, which is fastest on at most 256 bytes.
    type UnrolledXorStrip: Vector;
    /// A cache line or two: blocks that come from memory are best taken in small turns.
    type ColdStrip: Vector;

    /// Puts each of `len` bytes in at least one lane, and zero in the other lanes. All arithmetic
    /// is bytewise, so the order matters only to [`store_part`](Self::store_part).
    unsafe fn load_part(from: *const u8, len: usize) -> Self;

    /// The inverse of [`load_part`](Self::load_part).
    unsafe fn store_part(self, to: *mut u8, len: usize);

    /// Whether no block is null, and none is within reach of an output. There is at least one.
    #[inline(always)]
    unsafe fn are_apart(blocks: &[*const u8], outputs: &[Reach]) -> bool {
        let is_apart = |&block: &*const u8| {
            !block.is_null() && !outputs.iter().any(|output| output.contains(block))
        };
        blocks.iter().all(is_apart)
    }
}

/// Defines trait methods whose bodies are single unsafe expressions, always inlined.
macro_rules! primitives {
    ($(fn $name:ident($($parameters:tt)*) $(-> $result:ty)? $body:block)*) => {$(
        #[inline(always)]
        #[allow(unused_unsafe)]
        unsafe fn $name($($parameters)*) $(-> $result)? {
            // SAFETY: the trait's contract gives the CPU features and the bytes behind pointers.
            unsafe { $body }
        }
    )*};
}
pub(super) use primitives;

/// Several vectors that act as one wider one: this is how loops are unrolled.
#[derive(Clone, Copy)]
pub(super) struct Twice<V>(V, V);
#[derive(Clone, Copy)]
#[cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]
pub(super) struct Thrice<V>(V, V, V);

pub(super) type Times4<V> = Twice<Twice<V>>;
pub(super) type Times8<V> = Twice<Times4<V>>;

/// Applies each method to the first part and to the others, whose numbers are given.
macro_rules! part_by_part {
    ($wide:ident: $count:literal, $($part:tt),*) => {
        impl<V: Vector> Vector for $wide<V> {
            const BYTES: usize = $count * V::BYTES;
            const DRIFT: u8 = V::DRIFT;
            const AT_ONCE: usize = V::AT_ONCE;
            const WORTH_UNROLLING: bool = V::WORTH_UNROLLING;

            primitives! {
                fn splat(byte: u8) -> Self {
                    let part = V::splat(byte);
                    Self { 0: part, $($part: part),* }
                }
                fn load(from: *const u8) -> Self {
                    Self(V::load(from), $(V::load(from.wrapping_add($part * V::BYTES))),*)
                }
                fn store(self, to: *mut u8) {
                    self.0.store(to);
                    $(self.$part.store(to.wrapping_add($part * V::BYTES));)*
                }
                fn stream(self, to: *mut u8) {
                    self.0.stream_pair(self.1, to);
                    $(if $part > 1 {
                        self.$part.stream(to.wrapping_add($part * V::BYTES));
                    })*
                }
                fn xor(self, other: Self) -> Self {
                    Self(self.0.xor(other.0), $(self.$part.xor(other.$part)),*)
                }
                fn xor3(self, a: Self, b: Self) -> Self {
                    Self(self.0.xor3(a.0, b.0), $(self.$part.xor3(a.$part, b.$part)),*)
                }
                fn or(self, other: Self) -> Self {
                    Self(self.0.or(other.0), $(self.$part.or(other.$part)),*)
                }
                fn is_zero(self) -> bool {
                    self.0$(.or(self.$part))*.is_zero()
                }
                fn scale(self, factor: u8) -> Self {
                    Self(self.0.scale(factor), $(self.$part.scale(factor)),*)
                }
                fn horner(self, next: Self) -> Self {
                    Self(self.0.horner(next.0), $(self.$part.horner(next.$part)),*)
                }
                fn horner2(self, a: Self, b: Self) -> Self {
                    Self(self.0.horner2(a.0, b.0), $(self.$part.horner2(a.$part, b.$part)),*)
                }
                fn horner4(self, a: Self, b: Self, c: Self, d: Self) -> Self {
                    Self(
                        self.0.horner4(a.0, b.0, c.0, d.0),
                        $(self.$part.horner4(a.$part, b.$part, c.$part, d.$part)),*
                    )
                }
            }
        }
    };
}

part_by_part!(Twice: 2, 1);
part_by_part!(Thrice: 3, 1, 2);

/// Gathers 1 to 15 bytes with loads that overlap each other but not the end. Fewer than 8 bytes
/// use only the low half of the result.
///
/// # Safety
///
/// `from` is valid for `len` bytes.
#[inline]
pub(super) unsafe fn load_short(from: *const u8, len: usize) -> u128 {
    // SAFETY: each branch reads from the start and up to the end, and no more than `len` bytes.
    unsafe {
        let end = from.add(len);
        if len >= 8 {
            u128::from(from.cast::<u64>().read_unaligned())
                | u128::from(end.cast::<u64>().sub(1).read_unaligned()) << 64
        } else if len >= 4 {
            u128::from(from.cast::<u32>().read_unaligned())
                | u128::from(end.cast::<u32>().sub(1).read_unaligned()) << 32
        } else {
            u32::from_le_bytes([*from, *from.add(len / 2), *end.sub(1), 0]).into()
        }
    }
}

/// The inverse of [`load_short`].
///
/// # Safety
///
/// `to` is valid for `len` bytes.
#[inline]
pub(super) unsafe fn store_short(bytes: u128, to: *mut u8, len: usize) {
    // SAFETY: each branch writes from the start and up to the end, and no more than `len` bytes.
    unsafe {
        let end = to.add(len);
        if len >= 8 {
            let (first, last) = (to.cast::<u64>(), end.cast::<u64>().sub(1));
            first.write_unaligned(bytes as u64);
            last.write_unaligned((bytes >> 64) as u64);
        } else if len >= 4 {
            let (first, last) = (to.cast::<u32>(), end.cast::<u32>().sub(1));
            first.write_unaligned(bytes as u32);
            last.write_unaligned((bytes >> 32) as u32);
        } else {
            [*to, *to.add(len / 2), *end.sub(1), _] = (bytes as u32).to_le_bytes();
        }
    }
}
