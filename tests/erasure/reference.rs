//! Erasure coding a byte at a time, with no tables, and stripes to try it on.

use raidkit::erasure::{Code, Matrix};
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};

pub const NAMED: [Matrix; 4] = [
    Matrix::ExtendedCauchy,
    Matrix::IsalRs,
    Matrix::IsalCauchy1,
    Matrix::ReedSolomonErasure,
];

pub fn multiply(mut a: u8, b: u8) -> u8 {
    let mut product = 0;
    for bit in 0..8 {
        product ^= a * (b >> bit & 1);
        a = (a << 1) ^ ((a >> 7) * 0x1d);
    }
    product
}

/// The parity blocks of `data`, whose blocks all have one length.
pub fn encode(coefficients: &[u8], data: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let parity = coefficients.chunks(data.len()).map(|row| {
        let mut sum = vec![0; data[0].len()];
        for (&factor, block) in row.iter().zip(data) {
            for (sum, &byte) in sum.iter_mut().zip(block) {
                *sum ^= multiply(factor, byte);
            }
        }
        sum
    });
    parity.collect()
}

/// `RAIDKIT_SEED` tries other cases. A test that fails shows the seed in its output.
pub fn rng() -> SmallRng {
    let seed = std::env::var("RAIDKIT_SEED").map_or(0, |seed| seed.parse().unwrap());
    println!("RAIDKIT_SEED={seed}");
    SmallRng::seed_from_u64(seed)
}

pub fn bytes(rng: &mut SmallRng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill_bytes(&mut bytes);
    bytes
}

/// Random data blocks, and then their parity.
pub fn stripe(rng: &mut SmallRng, code: &Code, len: usize) -> Vec<Vec<u8>> {
    let mut stripe: Vec<_> = (0..code.data_count()).map(|_| bytes(rng, len)).collect();
    stripe.extend(encode(code.coefficients(), &stripe));
    stripe
}

pub fn any_code(k: usize, m: usize, matrix: Matrix) -> Code {
    Code::builder(k, m)
        .matrix(matrix)
        .allow_weak(true)
        .build()
        .unwrap()
}

/// Every way to choose `count` of `total` indices.
pub fn choices(total: usize, count: usize) -> Vec<Vec<usize>> {
    if count == 0 {
        return vec![Vec::new()];
    }
    let ending_with = |last| {
        choices(last, count - 1)
            .into_iter()
            .map(move |rest| [rest, vec![last]].concat())
    };
    (count - 1..total).flat_map(ending_with).collect()
}

/// Some of `total` indices, in no order.
pub fn sample(rng: &mut SmallRng, total: usize, count: usize) -> Vec<usize> {
    rand::seq::index::sample(rng, total, count).into_vec()
}
