//! Every loss of the small codes, a sample of those of the large ones, and weak matrices.

use raidkit::erasure::{Code, Error, Matrix};
use rand::Rng;

use crate::reference::{NAMED, any_code, bytes, choices, rng, sample, stripe};

/// Recovers `wanted` from a stripe in which all but the planned sources are wrecked.
#[track_caller]
fn recover(code: &Code, whole: &[Vec<u8>], lost: &[usize], wanted: &[usize]) -> Result<(), Error> {
    let recovery = code.plan_only(lost, wanted)?;
    assert!(recovery.sources().len() <= code.data_count() && recovery.sources().is_sorted());
    assert!(
        recovery
            .sources()
            .iter()
            .all(|index| !lost.contains(index) && !wanted.contains(index))
    );
    let mut stripe = vec![vec![0xee; whole[0].len()]; whole.len()];
    recovery
        .sources()
        .iter()
        .for_each(|&index| stripe[index].clone_from(&whole[index]));
    let mut expected = stripe.clone();
    wanted
        .iter()
        .for_each(|&index| expected[index].clone_from(&whole[index]));
    recovery.run_in_place(&mut stripe).unwrap();
    assert!(stripe == expected, "{wanted:?} of {lost:?} of {code:?}");
    Ok(())
}

#[test]
fn every_loss_of_the_small_codes() {
    let mut rng = rng();
    let sizes = (1..=6).flat_map(|k| (1..=5).map(move |m| (k, m)));
    for (k, m) in sizes.chain([(10, 4), (8, 6)]) {
        for matrix in NAMED {
            let code = any_code(k, m, matrix);
            let whole = stripe(&mut rng, &code, 9);
            let losses = (0..=m).flat_map(|count| choices(k + m, count));
            let failures = losses.filter(|lost| recover(&code, &whole, lost, lost).is_err());
            assert_eq!(
                failures.count() == 0,
                code.recovers_every_loss(),
                "{k}+{m} {matrix:?}"
            );
            assert!(code.recovers_every_loss() || matrix == Matrix::IsalRs);
        }
    }
}

#[test]
fn a_sample_of_the_losses_of_large_codes() {
    let mut rng = rng();
    for (k, m) in [
        (20, 4),
        (32, 32),
        (251, 5),
        (200, 56),
        (128, 128),
        (3, 253),
        (255, 1),
        (1, 255),
    ] {
        for matrix in NAMED.into_iter().filter(|&matrix| matrix != Matrix::IsalRs) {
            let code = Code::builder(k, m).matrix(matrix).build().unwrap();
            let whole = stripe(&mut rng, &code, 5);
            for count in [m, m, rng.random_range(1..=m)] {
                let lost = sample(&mut rng, k + m, count);
                recover(&code, &whole, &lost, &lost).unwrap();
                recover(&code, &whole, &lost[1..], &lost[..count.div_ceil(2)]).unwrap();
            }
        }
    }
}

#[test]
fn a_recovery_reads_no_more_than_it_needs() {
    let code = Code::new(4, 3).unwrap();
    assert_eq!(code.plan(&[1]).unwrap().sources(), [0, 2, 3, 4]);
    assert_eq!(
        code.plan_only(&[4, 1], &[1]).unwrap().sources(),
        [0, 2, 3, 5]
    );
    assert_eq!(code.plan(&[6, 5]).unwrap().wanted(), [6, 5]);

    // Two local parities, and a global one.
    let local = any_code(4, 3, Matrix::Custom(&[1, 1, 0, 0, 0, 0, 1, 1, 1, 2, 4, 8]));
    assert_eq!(local.plan(&[2]).unwrap().sources(), [3, 5]);
    let (whole, lost) = (stripe(&mut rng(), &local, 9), [0, 1, 6]);
    assert_eq!(
        recover(&local, &whole, &lost, &lost),
        Err(Error::Unrecoverable { index: 0 })
    );
    assert_eq!(recover(&local, &whole, &[0, 4, 2], &[2]), Ok(()));
}

/// The limits are those of ISA-L's manual.
#[test]
fn isals_rs_matrix_is_refused_exactly_where_it_is_weak() {
    let sizes = (1..=24).flat_map(|k| (1..=24).map(move |m| (k, m)));
    for (k, m) in sizes.chain([(253, 3), (3, 253), (252, 4), (128, 128)]) {
        let (fewer, more) = (usize::min(k, m), usize::max(k, m));
        let is_sound = fewer <= 3 || (fewer == 4 && more <= 21) || more == 5;
        let error = Code::builder(k, m).matrix(Matrix::IsalRs).build().err();
        assert_eq!(error, (!is_sound).then_some(Error::WeakMatrix), "{k}+{m}");
    }
}

/// Small coefficients make zeros, and rows that depend on each other, common.
#[test]
fn any_matrix_gives_the_right_bytes_or_an_error() {
    let mut rng = rng();
    for _ in 0..300 {
        let (k, m, mask) = (
            rng.random_range(1..=5),
            rng.random_range(1..=4),
            [1, 3, 15, 255][rng.random_range(0..4)],
        );
        let coefficients: Vec<_> = bytes(&mut rng, k * m).iter().map(|it| it & mask).collect();
        let code = any_code(k, m, Matrix::Custom(&coefficients));
        let (whole, mut recovers_all) = (stripe(&mut rng, &code, 9), true);
        for lost in choices(k + m, m) {
            let singly = lost
                .iter()
                .filter(|&&index| recover(&code, &whole, &lost, &[index]).is_ok())
                .count();
            assert_eq!(recover(&code, &whole, &lost, &lost).is_ok(), singly == m);
            recovers_all &= singly == m;
        }
        assert_eq!(code.recovers_every_loss(), recovers_all, "{code:?}");
    }
}

#[test]
fn a_large_matrix_with_one_flaw_is_not_called_sound() {
    let sound = any_code(40, 20, Matrix::IsalCauchy1)
        .coefficients()
        .to_vec();
    assert!(any_code(40, 20, Matrix::Custom(&sound)).recovers_every_loss());
    let (mut repeated_row, mut repeated_column, mut changed) =
        (sound.clone(), sound.clone(), sound);
    repeated_row.copy_within(7 * 40..8 * 40, 19 * 40);
    repeated_column
        .chunks_mut(40)
        .for_each(|row| row[39] = row[5]);
    changed[799] ^= 1;
    for flawed in [repeated_row, repeated_column, changed] {
        assert!(!any_code(40, 20, Matrix::Custom(&flawed)).recovers_every_loss());
    }
}
