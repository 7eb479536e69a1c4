//! 64-byte registers on x86-64, with and without GFNI.

use std::arch::asm;
use std::arch::x86_64::*;

use super::Definition;
use super::ssse3::Xmm;
use crate::parity::gf;
use crate::parity::kernel::compile;
use crate::parity::overlap::Reach;
use crate::parity::product::table::compile_products;
use crate::parity::vector::{Register, Times4, Times8, Twice, Vector, primitives};

cpufeatures::new!(has_avx512, "avx512f", "avx512bw");
cpufeatures::new!(has_avx512_gfni, "avx512f", "avx512bw", "gfni");

pub(super) static AVX512: Definition = Definition {
    name: c"avx512",
    is_supported: has_avx512::get,
    kernels: compile!(Zmm<false>, "avx512f,avx512bw"),
    products: compile_products!(
        Zmm<false>, strips: [Times4<R>, Twice<R>, Twice<R>], tuned: true, pairs: false, "avx512f,avx512bw"
    ),
};

pub(super) static AVX512_GFNI: Definition = Definition {
    name: c"avx512-gfni",
    is_supported: has_avx512_gfni::get,
    kernels: compile!(Zmm<true>, "avx512f,avx512bw,gfni"),
    products: compile_products!(
        Zmm<true>, strips: [Times4<R>, Times4<R>, Twice<R>], tuned: true, pairs: true, "avx512f,avx512bw,gfni"
    ),
};

/// The truth table of `a ^ b ^ c`.
const XOR3: i32 = 0x96;

#[derive(Clone, Copy)]
struct Zmm<const GFNI: bool>(__m512i);

impl<const GFNI: bool> Vector for Zmm<GFNI> {
    const BYTES: usize = 64;
    const AT_ONCE: usize = 2;
    const WORTH_UNROLLING: bool = true;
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
            let bits = opaque(self.0);
            _mm512_test_epi32_mask(bits, bits) == 0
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
    type UnrolledXorStrip = Times4<Self>;
    type ColdStrip = Twice<Self>;

    primitives! {
        fn load_part(from: *const u8, len: usize) -> Self {
            Self(_mm512_maskz_loadu_epi8((1 << len) - 1, from.cast()))
        }
        fn store_part(self, to: *mut u8, len: usize) {
            _mm512_mask_storeu_epi8(to.cast(), (1 << len) - 1, self.0)
        }
        // Eight addresses at a time, under a mask that keeps the load inside the list.
        fn are_apart(blocks: &[*const u8], outputs: &[Reach]) -> bool {
            let mut rest = blocks;
            while let Some((eight, others @ [_, ..])) = rest.split_first_chunk::<8>() {
                if apart(_mm512_loadu_epi64(eight.as_ptr().cast()), outputs) != 0xff {
                    return false;
                }
                rest = others;
            }
            let listed = const { &[0, 1, 3, 7, 15, 31, 63, 127, 255] }[rest.len()];
            apart(_mm512_maskz_loadu_epi64(listed, rest.as_ptr().cast()), outputs) == listed
        }
    }
}

/// Hides a value from the compiler, which would otherwise test each register that went into it
/// by itself, through the slow mask registers.
#[target_feature(enable = "avx512f")]
#[inline]
fn opaque(mut value: __m512i) -> __m512i {
    // SAFETY: the assembly is empty.
    unsafe {
        asm!("/* {} */", inout(zmm_reg) value, options(pure, nomem, nostack, preserves_flags))
    };
    value
}

/// Which of eight addresses are not null, and out of the reach of every output.
///
/// # Safety
///
/// The CPU has AVX-512F.
#[inline(always)]
unsafe fn apart(addresses: __m512i, outputs: &[Reach]) -> __mmask8 {
    // SAFETY: the caller's contract.
    unsafe {
        let mut apart = _mm512_test_epi64_mask(addresses, addresses);
        for output in outputs {
            let distance = _mm512_sub_epi64(addresses, _mm512_set1_epi64(output.lowest as i64));
            let count = _mm512_set1_epi64(output.count as i64);
            apart = _mm512_mask_cmpge_epu64_mask(apart, distance, count);
        }
        apart
    }
}
