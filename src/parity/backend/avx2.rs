//! 32-byte registers on x86-64, with and without GFNI.

use std::arch::asm;
use std::arch::x86_64::*;

use super::Definition;
use super::ssse3::Xmm;
use crate::parity::gf;
use crate::parity::kernel::compile;
use crate::parity::product::table::compile_products;
use crate::parity::vector::{Register, Thrice, Times4, Times8, Twice, Vector, primitives};

cpufeatures::new!(has_avx2, "avx2");

pub(super) static AVX2: Definition = Definition {
    name: c"avx2",
    is_supported: has_avx2::get,
    kernels: compile!(Ymm<false>, "avx2"),
    products: compile_products!(
        Ymm<false>, strips: [Times4<R>, Twice<R>, R], tuned: true, pairs: false, "avx2"
    ),
};

pub(super) static AVX2_GFNI: Definition = Definition {
    name: c"avx2-gfni",
    // `cpufeatures` reports GFNI only together with AVX-512, which the CPUs that need this lack.
    is_supported: || has_avx2::get() && is_x86_feature_detected!("gfni"),
    kernels: compile!(Ymm<true>, "avx2,gfni"),
    products: compile_products!(
        Ymm<true>, strips: [Times4<R>, Twice<R>, Twice<R>], tuned: true, pairs: false, "avx2,gfni"
    ),
};

#[derive(Clone, Copy)]
struct Ymm<const GFNI: bool>(__m256i);

impl<const GFNI: bool> Vector for Ymm<GFNI> {
    const BYTES: usize = 32;
    const WORTH_UNROLLING: bool = true;
    const DRIFT: u8 = if GFNI { 0 } else { Xmm::DRIFT };

    primitives! {
        fn splat(byte: u8) -> Self {
            Self(_mm256_set1_epi8(byte as i8))
        }
        fn load(from: *const u8) -> Self {
            Self(_mm256_loadu_si256(from.cast()))
        }
        fn store(self, to: *mut u8) {
            _mm256_storeu_si256(to.cast(), self.0)
        }
        fn stream(self, to: *mut u8) {
            _mm256_stream_si256(to.cast(), self.0)
        }
        fn xor(self, other: Self) -> Self {
            Self(_mm256_xor_si256(self.0, other.0))
        }
        fn or(self, other: Self) -> Self {
            Self(_mm256_or_si256(self.0, other.0))
        }
        fn is_zero(self) -> bool {
            _mm256_testz_si256(self.0, self.0) != 0
        }
        fn scale(self, factor: u8) -> Self {
            if GFNI {
                let matrix = _mm256_set1_epi64x(gf::BIT_MATRICES[usize::from(factor)]);
                return Self(_mm256_gf2p8affine_epi64_epi8::<0>(self.0, matrix));
            }
            let ([low, high], nibble) = (Xmm::nibble_products(factor), Self::splat(0x0f).0);
            let low_nibbles = _mm256_and_si256(self.0, nibble);
            let high_nibbles = _mm256_and_si256(_mm256_srli_epi16::<4>(self.0), nibble);
            let low = _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(low), low_nibbles);
            let high = _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(high), high_nibbles);
            Self(low).xor(Self(high))
        }
        fn horner(self, next: Self) -> Self {
            if GFNI {
                return self.scale(2).xor(next);
            }
            let reduction = _mm256_shuffle_epi8(Self::splat(gf::POLYNOMIAL).0, self.0);
            let sum = Self(_mm256_add_epi8(self.0, self.0)).xor(next);
            Self(opaque(sum.0)).xor(Self(reduction))
        }
    }
}

impl<const GFNI: bool> Register for Ymm<GFNI> {
    type Strip = Thrice<Twice<Self>>;
    type XorStrip = Times8<Self>;
    type UnrolledXorStrip = Times8<Self>;
    type ColdStrip = Times4<Self>;

    primitives! {
        fn load_part(from: *const u8, len: usize) -> Self {
            Self(match len.checked_sub(Xmm::BYTES) {
                Some(last) => _mm256_loadu2_m128i(from.add(last).cast(), from.cast()),
                None => _mm256_zextsi128_si256(Xmm::load_part(from, len).0),
            })
        }
        fn store_part(self, to: *mut u8, len: usize) {
            match len.checked_sub(Xmm::BYTES) {
                Some(last) => _mm256_storeu2_m128i(to.add(last).cast(), to.cast(), self.0),
                None => Xmm(_mm256_castsi256_si128(self.0)).store_part(to, len),
            }
        }
    }
}

/// Hides a value from the compiler, which would otherwise reorder the xors that use it into a
/// longer chain of dependent instructions.
#[target_feature(enable = "avx2")]
#[inline]
fn opaque(mut value: __m256i) -> __m256i {
    // SAFETY: the assembly is empty.
    unsafe {
        asm!("/* {} */", inout(ymm_reg) value, options(pure, nomem, nostack, preserves_flags))
    };
    value
}
