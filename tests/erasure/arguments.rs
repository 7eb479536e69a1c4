//! Bad arguments get a specific error and leave the outputs alone; good ones allocate nothing.

use raidkit::erasure::{Change, Code, Error, Matrix};

use crate::allocations;

const BLOCK: &[u8] = &[1; 8];
const SHORT: &[u8] = &[1; 7];
const MISMATCH: Error = Error::LengthMismatch {
    expected: 8,
    found: 7,
};

fn count(expected: usize, found: usize) -> Error {
    Error::CountMismatch { expected, found }
}

/// Gives `call` a 3+2 code and outputs of these lengths.
#[track_caller]
fn refuses<T>(
    error: Error,
    lengths: &[usize],
    call: impl FnOnce(&Code, &mut [Vec<u8>]) -> Result<T, Error>,
) {
    let mut outputs: Vec<_> = lengths.iter().map(|&len| vec![0xee; len]).collect();
    assert_eq!(
        call(&Code::new(3, 2).unwrap(), &mut outputs).err(),
        Some(error)
    );
    assert!(outputs.iter().flatten().all(|&byte| byte == 0xee));
}

#[test]
fn sizes_of_a_code() {
    let error = |k, m| Code::new(k, m).err();
    assert_eq!(error(0, 2), Some(Error::NoData));
    assert_eq!(error(2, 0), Some(Error::NoParity));
    assert_eq!(error(200, 57), Some(Error::TooManyBlocks { count: 257 }));
    assert_eq!(
        error(usize::MAX, 2),
        Some(Error::TooManyBlocks { count: usize::MAX })
    );
    let custom = Code::builder(3, 2).matrix(Matrix::Custom(&[1; 15]));
    assert_eq!(custom.build().err(), Some(count(6, 15)));
}

#[test]
fn blocks_of_a_stripe() {
    let cases: [(_, &[_], &[_]); 8] = [
        (Error::NoData, &[], &[8, 8]),
        (Error::TooManyBlocks { count: 300 }, &[BLOCK; 300], &[8, 8]),
        (count(3, 4), &[BLOCK; 4], &[8, 8]),
        (count(2, 0), &[BLOCK; 3], &[]),
        (count(2, 300), &[BLOCK; 3], &[8; 300]),
        (MISMATCH, &[BLOCK, BLOCK, SHORT], &[8, 8]),
        (MISMATCH, &[SHORT; 3], &[8, 8]),
        (MISMATCH, &[BLOCK; 3], &[8, 7]),
    ];
    for (error, data, lengths) in cases {
        refuses(error, lengths, |code, parity| code.encode(data, parity));
        refuses(error, lengths, |code, parity| code.check(data, parity));
        refuses(error, lengths, |code, parity| code.locate(data, parity));
    }
}

#[test]
fn changes() {
    let good = Change::new(0, BLOCK, &[2; 8]);
    let cases: [(_, &[_], &[_]); 6] = [
        (
            Error::IndexOutOfRange { index: 3, limit: 3 },
            &[good, Change::new(3, BLOCK, BLOCK)],
            &[8, 8],
        ),
        (MISMATCH, &[good, Change::new(1, SHORT, BLOCK)], &[8, 8]),
        (
            MISMATCH,
            &[good, Change::new(1, &None::<&[u8]>, SHORT)],
            &[8, 8],
        ),
        (MISMATCH, &[good], &[8, 7]),
        (count(2, 1), &[good], &[8]),
        (Error::TooManyBlocks { count: 256 }, &[good; 256], &[8, 8]),
    ];
    for (error, changes, lengths) in cases {
        refuses(error, lengths, |code, parity| code.update(changes, parity));
    }
}

#[test]
fn the_most_changes_to_the_most_rows() -> Result<(), Error> {
    let (code, mut parity) = (Code::new(1, 255)?, [[0; 8]; 255]);
    code.update(&[Change::new(0, &[0; 8], BLOCK); 255], &mut parity)?;
    assert!(code.check(&[BLOCK], &parity)?);
    Ok(())
}

#[test]
fn plans() {
    let code = Code::new(3, 2).unwrap();
    let cases: [(_, &[_]); 3] = [
        (Error::TooManyLost { count: 3 }, &[0, 1, 2]),
        (Error::IndexOutOfRange { index: 5, limit: 5 }, &[0, 5]),
        (Error::RepeatedIndex { index: 1 }, &[1, 1]),
    ];
    for (error, list) in cases {
        assert_eq!(code.plan_only(list, &[]).err(), Some(error));
        assert_eq!(code.plan_only(&[], list).err(), Some(error));
    }
    assert_eq!(
        code.plan_only(&[0, 1], &[2]).err(),
        Some(Error::TooManyLost { count: 3 })
    );
}

#[test]
fn recoveries() {
    let recovery = Code::new(3, 2).unwrap().plan(&[0, 1]).unwrap();
    let (block, short) = (Some(BLOCK), Some(SHORT));
    let cases: [(_, &[_], &[_]); 5] = [
        (count(5, 4), &[block; 4], &[8, 8]),
        (count(2, 1), &[block; 5], &[8]),
        (MISMATCH, &[None, None, short, block, block], &[8, 8]),
        (MISMATCH, &[block; 5], &[8, 7]),
        (
            Error::MissingParity { index: 4 },
            &[None, None, block, block, None],
            &[8, 8],
        ),
    ];
    for (error, stripe, lengths) in cases {
        refuses(error, lengths, |_, outputs| recovery.run(stripe, outputs));
    }
    refuses(count(5, 6), &[8; 6], |_, stripe| {
        recovery.run_in_place(stripe)
    });
    refuses(MISMATCH, &[8, 8, 8, 8, 7], |_, stripe| {
        recovery.run_in_place(stripe)
    });
}

#[test]
fn nothing_is_allocated() -> Result<(), Error> {
    for (k, m) in [(4, 2), (10, 4), (20, 9)] {
        let code = Code::new(k, m)?;
        let recovery = code.plan(&[0, k])?;
        let mut stripe: Vec<_> = (0..k + m).map(|i| vec![i as u8; 20_000]).collect();
        let mut outputs = vec![vec![0; 20_000]; 2];
        let before = allocations::count();
        let (data, parity) = stripe.split_at_mut(k);
        code.encode(data, parity)?;
        assert!(code.check(data, parity)?);
        code.update(&[Change::new(3, &data[3], &data[2])], parity)?;
        recovery.run(&stripe, &mut outputs)?;
        recovery.run_in_place(&mut stripe)?;
        assert_eq!(allocations::count(), before);
    }
    Ok(())
}
