//! P and Q straight from their definition, a byte at a time.

/// Shift and add, modulo x^8 + x^4 + x^3 + x^2 + 1.
pub fn multiply(a: u8, b: u8) -> u8 {
    let mut product = 0u16;
    for bit in (0..8).rev() {
        product <<= 1;
        if product & 0x100 != 0 {
            product ^= 0x11d;
        }
        if b >> bit & 1 != 0 {
            product ^= u16::from(a);
        }
    }
    product as u8
}

/// `[P, Q]`, where P is the sum of `data[i]`, and Q that of `2^i * data[i]`.
pub fn parity(data: &[Option<&[u8]>], len: usize) -> [Vec<u8>; 2] {
    let (mut p, mut q, mut weight) = (vec![0; len], vec![0; len], 1);
    for block in data {
        let products: [u8; 256] = std::array::from_fn(|byte| multiply(weight, byte as u8));
        for (i, &byte) in block.unwrap_or_default().iter().enumerate() {
            p[i] ^= byte;
            q[i] ^= products[usize::from(byte)];
        }
        weight = multiply(weight, 2);
    }
    [p, q]
}
