//! 64-byte registers on x86-64, with and without GFNI.

use std::arch::x86_64::*;

use super::Definition;
use super::ssse3::Xmm;
use crate::parity::gf;
use crate::parity::kernel::compile;
use crate::parity::vector::{Register, Times8, Twice, Vector, primitives};

cpufeatures::new!(has_avx512, "avx512f", "avx512bw");
cpufeatures::new!(has_avx512_gfni, "avx512f", "avx512bw", "gfni");

pub(super) static AVX512: Definition = Definition {
    name: c"avx512",
    is_supported: has_avx512::get,
    kernels: compile!(Zmm<false>, "avx512f,avx512bw"),
};

pub(super) static AVX512_GFNI: Definition = Definition {
    name: c"avx512-gfni",
    is_supported: has_avx512_gfni::get,
    kernels: compile!(Zmm<true>, "avx512f,avx512bw,gfni"),
};

/// The truth table of `a ^ b ^ c`.
const XOR3: i32 = 0x96;

#[derive(Clone, Copy)]
struct Zmm<const GFNI: bool>(__m512i);

impl<const GFNI: bool> Vector for Zmm<GFNI> {
    const BYTES: usize = 64;
    const TWO_AT_ONCE: bool = true;
    const DRIFT: u8 = if GFNI { 0 } else { Xmm::DRIFT };

    primitives! {
        fn splat(byte: u8) -> Self {
            Self(_mm512_set1_epi8(byte as i8))
        }
        fn load(from: *const u8) -> Self {
            Self(_mm512_loadu_si512(from.cast()))
        }
        fn store(self, to: *mut u8) {
            _mm512_storeu_si512(to.cast(), self.0)
        }
        fn stream(self, to: *mut u8) {
            _mm512_stream_si512(to.cast(), self.0)
        }
        fn xor(self, other: Self) -> Self {
            Self(_mm512_xor_si512(self.0, other.0))
        }
        fn xor3(self, a: Self, b: Self) -> Self {
            Self(_mm512_ternarylogic_epi64::<XOR3>(self.0, a.0, b.0))
        }
        fn or(self, other: Self) -> Self {
            Self(_mm512_or_si512(self.0, other.0))
        }
        fn is_zero(self) -> bool {
            _mm512_test_epi32_mask(self.0, self.0) == 0
        }
        fn scale(self, factor: u8) -> Self {
            if GFNI {
                let matrix = _mm512_set1_epi64(gf::BIT_MATRICES[usize::from(factor)]);
                return Self(_mm512_gf2p8affine_epi64_epi8::<0>(self.0, matrix));
            }
            let ([low, high], nibble) = (Xmm::nibble_products(factor), Self::splat(0x0f).0);
            let low_nibbles = _mm512_and_si512(self.0, nibble);
            let high_nibbles = _mm512_and_si512(_mm512_srli_epi16::<4>(self.0), nibble);
            let low = _mm512_shuffle_epi8(_mm512_broadcast_i32x4(low), low_nibbles);
            let high = _mm512_shuffle_epi8(_mm512_broadcast_i32x4(high), high_nibbles);
            Self(low).xor(Self(high))
        }
        fn horner(self, next: Self) -> Self {
            if GFNI {
                return self.scale(2).xor(next);
            }
            let reduction = _mm512_shuffle_epi8(Self::splat(gf::POLYNOMIAL).0, self.0);
            Self(_mm512_add_epi8(self.0, self.0)).xor3(Self(reduction), next)
        }
        fn horner2(self, first: Self, second: Self) -> Self {
            if GFNI {
                return self.scale(4).xor3(first.scale(2), second);
            }
            self.horner(first).horner(second)
        }
    }
}

impl<const GFNI: bool> Register for Zmm<GFNI> {
    type Strip = Times8<Self>;
    type XorStrip = Times8<Self>;
    type ColdStrip = Twice<Self>;

    primitives! {
        fn load_part(from: *const u8, len: usize) -> Self {
            Self(_mm512_maskz_loadu_epi8((1 << len) - 1, from.cast()))
        }
        fn store_part(self, to: *mut u8, len: usize) {
            _mm512_mask_storeu_epi8(to.cast(), (1 << len) - 1, self.0)
        }
    }
}
