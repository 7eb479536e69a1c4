//! Arithmetic in GF(2^8) with Linux's polynomial 0x11d and generator 2.

/// What x^8 reduces to.
pub(super) const POLYNOMIAL: u8 = 0x1d;

const ORDER: usize = 255;

/// It goes round twice, so that the sum of two logarithms needs no division.
static POWERS: [u8; 512] = {
    let mut powers = [1; 512];
    let mut i = 1;
    while i < powers.len() {
        powers[i] = double(powers[i - 1]);
        i += 1;
    }
    powers
};

static LOGARITHMS: [u8; 256] = {
    let mut logarithms = [0; 256];
    let mut i = 0;
    while i < ORDER {
        logarithms[POWERS[i] as usize] = i as u8;
        i += 1;
    }
    logarithms
};

pub(super) const fn double(a: u8) -> u8 {
    (a << 1) ^ ((a >> 7) * POLYNOMIAL)
}

/// 2 to the power of `exponent`.
pub(crate) const fn power(exponent: usize) -> u8 {
    POWERS[if exponent < POWERS.len() {
        exponent
    } else {
        exponent % ORDER
    }]
}

/// The exponent `e` in `0..255` for which `a = 2^e * b`. Neither may be zero.
pub(super) const fn log_ratio(a: u8, b: u8) -> usize {
    (ORDER + log(a) - log(b)) % ORDER
}

/// `1 / a`, for a non-zero `a`.
pub(crate) const fn inverse(a: u8) -> u8 {
    power(ORDER - log(a))
}

pub(crate) const fn multiply(a: u8, b: u8) -> u8 {
    if a == 0 || b == 0 {
        return 0;
    }
    power(log(a) + log(b))
}

const fn log(a: u8) -> usize {
    LOGARITHMS[a as usize] as usize
}

/// For each factor, its products with every low nibble and with every high nibble.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64", feature = "capi"))]
pub(crate) static NIBBLE_PRODUCTS: [[[u8; 16]; 2]; 256] = {
    let mut products = [[[0; 16]; 2]; 256];
    let mut i = 0;
    while i < 256 * 16 {
        let (factor, nibble) = (i / 16, i % 16);
        products[factor][0][nibble] = multiply(factor as u8, nibble as u8);
        products[factor][1][nibble] = multiply(factor as u8, (nibble as u8) << 4);
        i += 1;
    }
    products
};

/// For each factor, multiplication by it as GFNI's bit matrix: byte `7 - i` selects the input
/// bits that make output bit `i`.
#[cfg(target_arch = "x86_64")]
pub(super) static BIT_MATRICES: [i64; 256] = {
    let mut matrices = [0; 256];
    let mut i = 0;
    while i < 256 * 64 {
        let (factor, input, output) = (i / 64, i / 8 % 8, i % 8);
        let bit = (multiply(factor as u8, 1 << input) >> output) & 1;
        matrices[factor] |= (bit as i64) << (8 * (7 - output) + input);
        i += 1;
    }
    matrices
};
