//! Eight bytes at a time in an ordinary integer.

use super::Definition;
use crate::parity::gf;
use crate::parity::kernel::compile;
use crate::parity::product::table::compile_products;
use crate::parity::vector::{
    Register, Times4, Times8, Vector, load_short, primitives, store_short,
};

pub(super) static PORTABLE: Definition = Definition {
    name: c"portable",
    is_supported: || true,
    kernels: compile!(u64),
    products: compile_products!(
        u64, strips: [R, R, R], tuned: false, pairs: false
    ),
};

const LOW_BITS: u64 = u64::from_ne_bytes([1; 8]);

impl Vector for u64 {
    const BYTES: usize = 8;

    primitives! {
        fn splat(byte: u8) -> Self {
            LOW_BITS * u64::from(byte)
        }
        fn load(from: *const u8) -> Self {
            from.cast::<u64>().read_unaligned()
        }
        fn store(self, to: *mut u8) {
            to.cast::<u64>().write_unaligned(self)
        }
        fn xor(self, other: Self) -> Self {
            self ^ other
        }
        fn or(self, other: Self) -> Self {
            self | other
        }
        fn is_zero(self) -> bool {
            self == 0
        }
        fn scale(self, factor: u8) -> Self {
            let (mut product, mut multiple, mut bit) = (0, factor, 0);
            while bit < 8 {
                product ^= (self >> bit & LOW_BITS).wrapping_mul(multiple.into());
                (multiple, bit) = (gf::double(multiple), bit + 1);
            }
            product
        }
        fn horner(self, next: Self) -> Self {
            let carries = (self >> 7 & LOW_BITS).wrapping_mul(gf::POLYNOMIAL.into());
            (self << 1 & !LOW_BITS) ^ carries ^ next
        }
    }
}

impl Register for u64 {
    type Strip = Times4<Self>;
    type XorStrip = Times8<Self>;
    type UnrolledXorStrip = Times8<Self>;
    type ColdStrip = Times4<Self>;

    primitives! {
        fn load_part(from: *const u8, len: usize) -> Self {
            load_short(from, len) as u64
        }
        fn store_part(self, to: *mut u8, len: usize) {
            store_short(self.into(), to, len)
        }
    }
}
