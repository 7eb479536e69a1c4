//! 16-byte registers on x86-64.

use std::arch::x86_64::*;
use std::mem::transmute;

use super::Definition;
use crate::parity::gf;
use crate::parity::kernel::compile;
use crate::parity::product::table::compile_products;
use crate::parity::vector::{
    Register, Times4, Times8, Vector, load_short, primitives, store_short,
};

cpufeatures::new!(has_ssse3, "ssse3");

pub(super) static SSSE3: Definition = Definition {
    name: c"ssse3",
    is_supported: has_ssse3::get,
    kernels: compile!(Xmm, "ssse3"),
    products: compile_products!(
        Xmm, strips: [Twice<R>, Twice<R>, R], tuned: false, pairs: false, "ssse3"
    ),
};

#[derive(Clone, Copy)]
pub(super) struct Xmm(pub __m128i);

impl Xmm {
    /// The tables that multiply a low and a high nibble by `factor`.
    #[inline(always)]
    pub fn nibble_products(factor: u8) -> [__m128i; 2] {
        // SAFETY: any 16 bytes are a vector.
        unsafe { transmute(gf::NIBBLE_PRODUCTS[usize::from(factor)]) }
    }
}

impl Vector for Xmm {
    const BYTES: usize = 16;
    // A shuffle of the polynomial gives it where the top bit is clear, not where it is set.
    const DRIFT: u8 = gf::POLYNOMIAL;

    primitives! {
        fn splat(byte: u8) -> Self {
            Self(_mm_set1_epi8(byte as i8))
        }
        fn load(from: *const u8) -> Self {
            Self(_mm_loadu_si128(from.cast()))
        }
        fn store(self, to: *mut u8) {
            _mm_storeu_si128(to.cast(), self.0)
        }
        fn stream(self, to: *mut u8) {
            _mm_stream_si128(to.cast(), self.0)
        }
        fn xor(self, other: Self) -> Self {
            Self(_mm_xor_si128(self.0, other.0))
        }
        fn or(self, other: Self) -> Self {
            Self(_mm_or_si128(self.0, other.0))
        }
        fn is_zero(self) -> bool {
            _mm_movemask_epi8(_mm_cmpeq_epi8(self.0, _mm_setzero_si128())) == 0xffff
        }
        fn scale(self, factor: u8) -> Self {
            let ([low, high], nibble) = (Self::nibble_products(factor), Self::splat(0x0f).0);
            let low = _mm_shuffle_epi8(low, _mm_and_si128(self.0, nibble));
            let high = _mm_shuffle_epi8(high, _mm_and_si128(_mm_srli_epi16::<4>(self.0), nibble));
            Self(low).xor(Self(high))
        }
        fn horner(self, next: Self) -> Self {
            let reduction = _mm_shuffle_epi8(Self::splat(gf::POLYNOMIAL).0, self.0);
            next.xor3(Self(_mm_add_epi8(self.0, self.0)), Self(reduction))
        }
    }
}

impl Register for Xmm {
    type Strip = Times4<Self>;
    type XorStrip = Times8<Self>;
    type UnrolledXorStrip = Times8<Self>;
    type ColdStrip = Times4<Self>;

    primitives! {
        fn load_part(from: *const u8, len: usize) -> Self {
            Self(transmute::<u128, __m128i>(load_short(from, len)))
        }
        fn store_part(self, to: *mut u8, len: usize) {
            store_short(transmute::<__m128i, u128>(self.0), to, len)
        }
    }
}
