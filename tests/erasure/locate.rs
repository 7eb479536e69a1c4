//! Corrupt blocks that nobody named are found, and too many are not guessed at.

use raidkit::erasure::{Code, Diagnosis, Error, Matrix};
use rand::Rng;
use rand::rngs::SmallRng;

use crate::reference::{NAMED, any_code, bytes, choices, rng, sample, stripe};

/// Locates after spoiling, in each of `corrupt`, one byte: the same one, or each its own.
fn locate(
    rng: &mut SmallRng,
    code: &Code,
    whole: &[Vec<u8>],
    corrupt: &[usize],
    together: bool,
) -> Diagnosis {
    let (mut stripe, len) = (whole.to_vec(), whole[0].len());
    let shared = rng.random_range(0..len);
    for &index in corrupt {
        let at = if together {
            shared
        } else {
            rng.random_range(0..len)
        };
        stripe[index][at] ^= rng.random_range(1..=255);
    }
    let (data, parity) = stripe.split_at(code.data_count());
    code.locate(data, parity).unwrap()
}

/// Checks that up to `m / 2` blocks are named, and that one more is not mistaken for others.
#[track_caller]
fn try_corrupting(rng: &mut SmallRng, code: &Code, whole: &[Vec<u8>], mut corrupt: Vec<usize>) {
    corrupt.sort_unstable();
    let expected = match corrupt.len() {
        0 => Diagnosis::Consistent,
        count if count <= code.parity_count() / 2 => Diagnosis::Corrupt(corrupt.clone()),
        _ => Diagnosis::Unexplained,
    };
    for together in [true, false] {
        assert_eq!(
            locate(rng, code, whole, &corrupt, together),
            expected,
            "{corrupt:?} of {code:?}"
        );
    }
}

/// How many corrupt blocks have an answer that is certain.
fn most(code: &Code) -> usize {
    code.parity_count().div_ceil(2)
}

#[test]
fn every_set_in_the_small_codes() {
    let mut rng = rng();
    for (k, m) in [
        (1, 1),
        (4, 1),
        (1, 4),
        (4, 2),
        (6, 3),
        (10, 4),
        (5, 5),
        (3, 7),
        (4, 8),
    ] {
        for matrix in NAMED {
            let code = any_code(k, m, matrix);
            let whole = stripe(&mut rng, &code, 20);
            for corrupt in (0..=most(&code)).flat_map(|count| choices(k + m, count)) {
                try_corrupting(&mut rng, &code, &whole, corrupt);
            }
        }
    }
}

#[test]
fn a_sample_in_large_codes() {
    let mut rng = rng();
    for (k, m) in [(254, 2), (251, 5), (200, 56), (31, 33), (2, 100)] {
        for matrix in NAMED.into_iter().filter(|&matrix| matrix != Matrix::IsalRs) {
            let code = any_code(k, m, matrix);
            let whole = stripe(&mut rng, &code, 8);
            for count in [1, m / 2, most(&code)] {
                let corrupt = sample(&mut rng, k + m, count);
                try_corrupting(&mut rng, &code, &whole, corrupt);
            }
        }
    }
}

#[test]
fn every_block_of_the_widest_code() {
    let (mut rng, code) = (rng(), Code::new(254, 2).unwrap());
    let whole = stripe(&mut rng, &code, 3);
    (0..256).for_each(|index| try_corrupting(&mut rng, &code, &whole, vec![index]));
}

#[test]
fn errors_far_apart_in_long_blocks() {
    let (mut rng, code) = (rng(), Code::new(5, 7).unwrap());
    let whole = stripe(&mut rng, &code, 3 * 4096 + 5);
    for count in [1, 2, 3, 3, 3, 4, 4] {
        let corrupt = sample(&mut rng, 12, count);
        try_corrupting(&mut rng, &code, &whole, corrupt);
    }
}

#[test]
fn whole_blocks_of_noise() {
    let mut rng = rng();
    for matrix in NAMED {
        let code = any_code(10, 4, matrix);
        let mut stripe = stripe(&mut rng, &code, 5000);
        let answers = [
            Diagnosis::Corrupt(vec![12]),
            Diagnosis::Corrupt(vec![3, 12]),
            Diagnosis::Unexplained,
            Diagnosis::Unexplained,
        ];
        for (index, answer) in [12, 3, 0, 9].into_iter().zip(answers) {
            stripe[index] = bytes(&mut rng, 5000);
            assert_eq!(code.locate(&stripe[..10], &stripe[10..]), Ok(answer));
        }
    }
}

#[test]
fn an_absent_block_that_was_not_zeros_is_named() {
    let code = Code::new(2, 2).unwrap();
    let stripe = stripe(&mut rng(), &code, 9);
    let diagnosis = code.locate(&[Some(&stripe[0]), None], &stripe[2..]);
    assert_eq!(diagnosis, Ok(Diagnosis::Corrupt(vec![1])));
}

#[test]
fn a_weak_code_does_not_guess() {
    let code = any_code(10, 5, Matrix::IsalRs);
    let stripe = stripe(&mut rng(), &code, 9);
    assert_eq!(
        code.locate(&stripe[..10], &stripe[10..]),
        Err(Error::WeakMatrix)
    );
}
