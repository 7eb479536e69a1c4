//! 16-byte registers on AArch64, with and without SHA3's three-way xor.

use std::arch::aarch64::*;
use std::arch::asm;
use std::mem::transmute;

use super::Definition;
use crate::parity::gf;
use crate::parity::kernel::compile;
use crate::parity::product::table::compile_products;
use crate::parity::vector::{
    Register, Times4, Times8, Vector, load_short, primitives, store_short,
};

cpufeatures::new!(has_sha3, "sha3");

pub(super) static NEON: Definition = Definition {
    name: c"neon",
    is_supported: || true,
    kernels: compile!(Neon<false>),
    products: compile_products!(
        Neon<false>, strips: [Times4<R>, Times4<R>, Twice<R>], tuned: true, pairs: false
    ),
};

pub(super) static NEON_SHA3: Definition = Definition {
    name: c"neon-sha3",
    is_supported: has_sha3::get,
    kernels: compile!(Neon<true>, "sha3"),
    products: compile_products!(
        Neon<true>, strips: [Times4<R>, Times4<R>, Twice<R>], tuned: true, pairs: false, "sha3"
    ),
};

/// What `steps` doublings must add back, indexed by the bits that they shift out, with the first
/// doubling's as bit 0.
const fn reductions(steps: usize) -> [u8; 16] {
    let (mut table, mut index) = ([0; 16], 0);
    while index < 1 << steps {
        let mut step = 0;
        while step < steps {
            table[index] = gf::double(table[index]) ^ ((index >> step & 1) as u8 * gf::POLYNOMIAL);
            step += 1;
        }
        index += 1;
    }
    table
}

#[derive(Clone, Copy)]
struct Neon<const SHA3: bool>(uint8x16_t);

impl<const SHA3: bool> Neon<SHA3> {
    primitives! {
        // Doubles each byte, and drops its top bit.
        fn shifted(self) -> Self {
            Self(vaddq_u8(self.0, self.0))
        }
    }
}

impl<const SHA3: bool> Vector for Neon<SHA3> {
    const BYTES: usize = 16;
    const AT_ONCE: usize = 4;
    const WORTH_UNROLLING: bool = true;

    primitives! {
        fn splat(byte: u8) -> Self {
            Self(vdupq_n_u8(byte))
        }
        fn load(from: *const u8) -> Self {
            Self(vld1q_u8(from))
        }
        fn store(self, to: *mut u8) {
            vst1q_u8(to, self.0)
        }
        fn stream_pair(self, next: Self, to: *mut u8) {
            asm!(
                "stnp {:q}, {:q}, [{}]",
                in(vreg) self.0,
                in(vreg) next.0,
                in(reg) to,
                options(nostack, preserves_flags),
            )
        }
        fn xor(self, other: Self) -> Self {
            Self(veorq_u8(self.0, other.0))
        }
        fn xor3(self, a: Self, b: Self) -> Self {
            if SHA3 { Self(eor3(self.0, a.0, b.0)) } else { self.xor(a).xor(b) }
        }
        fn or(self, other: Self) -> Self {
            Self(vorrq_u8(self.0, other.0))
        }
        fn is_zero(self) -> bool {
            vmaxvq_u32(vreinterpretq_u32_u8(self.0)) == 0
        }
        fn scale(self, factor: u8) -> Self {
            let [low, high] = &gf::NIBBLE_PRODUCTS[usize::from(factor)];
            let low = vqtbl1q_u8(vld1q_u8(low.as_ptr()), vandq_u8(self.0, vdupq_n_u8(0x0f)));
            let high = vqtbl1q_u8(vld1q_u8(high.as_ptr()), vshrq_n_u8::<4>(self.0));
            Self(low).xor(Self(high))
        }
        fn horner(self, next: Self) -> Self {
            let carries = vcltzq_s8(vreinterpretq_s8_u8(self.0));
            let reduction = vandq_u8(carries, vdupq_n_u8(gf::POLYNOMIAL));
            next.xor3(self.shifted(), Self(reduction))
        }
        // The polynomial is too short to reach the top bit before the fourth step is done, so the
        // reductions of up to four steps can wait for one table look-up.
        fn horner2(self, a: Self, b: Self) -> Self {
            let first = self.shifted().xor(a);
            let carries = vshrq_n_u8::<6>(top_bit_then(first.0, self.0));
            let reduction = vqtbl1q_u8(vld1q_u8(const { &reductions(2) }.as_ptr()), carries);
            b.xor3(first.shifted(), Self(reduction))
        }
        fn horner4(self, a: Self, b: Self, c: Self, d: Self) -> Self {
            let first = self.shifted().xor(a);
            let second = first.shifted().xor(b);
            let carries = top_bit_then(first.0, self.0);
            let third = second.shifted().xor(c);
            let carries = top_bit_then(second.0, carries);
            let last = third.shifted();
            let carries = vshrq_n_u8::<4>(top_bit_then(third.0, carries));
            let reduction = vqtbl1q_u8(vld1q_u8(const { &reductions(4) }.as_ptr()), carries);
            d.xor3(last, Self(reduction))
        }
    }
}

impl<const SHA3: bool> Register for Neon<SHA3> {
    type Strip = Times4<Self>;
    type XorStrip = Times8<Self>;
    type UnrolledXorStrip = Times8<Self>;
    type ColdStrip = Times4<Self>;

    primitives! {
        fn load_part(from: *const u8, len: usize) -> Self {
            Self(transmute::<u128, uint8x16_t>(load_short(from, len)))
        }
        fn store_part(self, to: *mut u8, len: usize) {
            store_short(transmute::<uint8x16_t, u128>(self.0), to, len)
        }
    }
}

/// The intrinsic may be called only from a function that has the feature itself.
#[target_feature(enable = "sha3")]
#[inline]
fn eor3(a: uint8x16_t, b: uint8x16_t, c: uint8x16_t) -> uint8x16_t {
    veor3q_u8(a, b, c)
}

/// In each byte, the top bit of `first` and then the top seven of `rest`. The compiler makes two
/// instructions of `vsriq_n_u8`.
#[inline(always)]
fn top_bit_then(mut first: uint8x16_t, rest: uint8x16_t) -> uint8x16_t {
    // SAFETY: this is a NEON instruction, and touches only its two registers.
    unsafe {
        asm!(
            "sri {:v}.16b, {:v}.16b, #1",
            inout(vreg) first,
            in(vreg) rest,
            options(pure, nomem, nostack, preserves_flags),
        );
    }
    first
}
