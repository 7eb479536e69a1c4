//! Logarithms and powers. The standard library's are libm's, which a C program that links raidkit
//! statically has never had to name.

use std::f64::consts::{LN_2, LOG2_E, SQRT_2};

const MANTISSA_BITS: u32 = 52;
const BIAS: i64 = 1023;

fn power_of_two(exponent: i64) -> f64 {
    f64::from_bits(((exponent + BIAS) as u64) << MANTISSA_BITS)
}

pub(super) fn ln(x: f32) -> f32 {
    if x == 0.0 {
        return f32::NEG_INFINITY;
    } else if x < 0.0 {
        return f32::NAN;
    } else if !x.is_finite() {
        return x;
    }
    let x = f64::from(x);
    // Leaves a factor so near 1 that a short series will do.
    let exponent = ((x * SQRT_2).to_bits() >> MANTISSA_BITS) as i64 - BIAS;
    let factor = x * power_of_two(-exponent);
    let ratio = (factor - 1.0) / (factor + 1.0);
    let terms = [11.0, 9.0, 7.0, 5.0, 3.0, 1.0].map(|n| 2.0 / n);
    let series = terms
        .iter()
        .fold(0.0, |sum, term| sum * ratio * ratio + term);
    (exponent as f64 * LN_2 + ratio * series) as f32
}

pub(super) fn exp(x: f32) -> f32 {
    // Beyond these, the result is zero or infinite.
    let x = f64::from(x).clamp(-200.0, 200.0);
    let exponent = (x * LOG2_E) as i64;
    let rest = x - exponent as f64 * LN_2;
    let terms = [10.0, 9.0, 8.0, 7.0, 6.0, 5.0, 4.0, 3.0, 2.0, 1.0].map(|n| 1.0 / n);
    let series = terms.iter().fold(1.0, |sum, term| 1.0 + sum * rest * term);
    (series * power_of_two(exponent)) as f32
}

#[cfg(test)]
mod tests {
    #[test]
    fn both_agree_with_the_standard_library() {
        let is_near = |ours: f32, right: f32| {
            let ulps = ours.to_bits().abs_diff(right.to_bits());
            ulps <= 1 || (ours.is_nan() && right.is_nan())
        };
        let all = (0..=u32::MAX).step_by(40_009).map(f32::from_bits);
        for x in all.chain([1.0, -0.0, f32::INFINITY, f32::NEG_INFINITY]) {
            assert!(is_near(super::ln(x), x.ln()), "ln {x}");
            assert!(is_near(super::exp(x), x.exp()), "exp {x}");
        }
    }
}
