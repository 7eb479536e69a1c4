//! Bad arguments get a specific error and leave the outputs alone; good ones allocate nothing.

use raidkit::parity::{Change, Diagnosis, Error, Parity};

use crate::allocations;

const BLOCK: &[u8] = &[1; 8];
const SHORT: &[u8] = &[1; 7];

#[track_caller]
fn refuses<T>(error: Error, call: impl FnOnce(Parity, &mut [u8], &mut [u8]) -> Result<T, Error>) {
    let (mut p, mut q) = ([0xee; 8], [0xee; 8]);
    assert_eq!(call(Parity::new(), &mut p, &mut q).err(), Some(error));
    assert_eq!([p, q], [[0xee; 8]; 2]);
}

#[track_caller]
fn all_refuse(error: Error, data: &[&[u8]]) {
    let stored = Some(BLOCK);
    refuses(error, |it, p, _| it.xor_gen(data, p));
    refuses(error, |it, p, _| it.xor_check(data, p));
    refuses(error, |it, p, _| it.xor_recover(data, stored, 0, p));
    refuses(error, |it, p, q| it.pq_gen(data, p, q));
    refuses(error, |it, p, q| it.pq_check(data, p, q));
    refuses(error, |it, p, q| it.pq_locate(data, p, q));
    refuses(error, |it, p, _| {
        it.pq_recover(data, stored, stored, &mut [(0, p)])
    });
}

#[test]
fn too_few_or_too_many_blocks() {
    let too_many = Error::TooManyBlocks { count: 256 };
    all_refuse(Error::NoData, &[]);
    all_refuse(too_many, &[BLOCK; 256]);
    let changes = [Change::new(0, BLOCK, &[2; 8]); 256];
    refuses(too_many, |it, p, _| it.xor_update(&changes, p));
    refuses(too_many, |it, p, q| it.pq_update(&changes, p, q));
}

#[test]
fn the_most_changes_and_none() {
    let changes = [Change::new(1, &[1], &[2]); 255];
    let (mut xor, mut p, mut q) = ([0], [0], [0]);
    for changes in [&changes[..], &[]] {
        Parity::new().xor_update(changes, &mut xor).unwrap();
        Parity::new().pq_update(changes, &mut p, &mut q).unwrap();
        assert_eq!([xor, p, q], [[3], [3], [6]]);
    }
}

#[test]
fn unequal_lengths() {
    let (expected, found) = (8, 7);
    let error = Error::LengthMismatch { expected, found };
    let (data, whole, short) = ([BLOCK; 2], Some(BLOCK), Some(SHORT));
    all_refuse(error, &[BLOCK, BLOCK, SHORT]);
    refuses(error, |it, p, q| it.pq_gen(&data, p, &mut q[..7]));
    refuses(error, |it, p, _| it.pq_check(&data, p, SHORT));
    refuses(error, |it, p, _| it.pq_locate(&data, p, SHORT));
    refuses(error, |it, p, _| it.xor_recover(&data, short, 0, p));
    refuses(error, |it, p, q| {
        it.pq_recover(&data, whole, short, &mut [(0, p), (1, q)])
    });
    refuses(error, |it, p, q| {
        it.pq_recover(&data, whole, whole, &mut [(0, p), (1, &mut q[..7])])
    });
    let good = Change::new(0, BLOCK, &[2; 8]);
    refuses(error, |it, p, q| it.pq_update(&[good], p, &mut q[..7]));
    for bad in [Change::new(1, SHORT, BLOCK), Change::new(1, BLOCK, SHORT)] {
        refuses(error, |it, p, _| it.xor_update(&[good, bad], p));
        refuses(error, |it, p, q| it.pq_update(&[good, bad], p, q));
    }
}

#[test]
fn bad_indices() {
    let (data, stored) = ([BLOCK; 3], Some(BLOCK));
    let range = |index, limit| Error::IndexOutOfRange { index, limit };
    refuses(range(4, 4), |it, p, _| it.xor_recover(&data, stored, 4, p));
    refuses(range(255, 255), |it, p, q| {
        it.pq_update(&[Change::new(255, BLOCK, BLOCK)], p, q)
    });
    for (error, [a, b]) in [
        (range(5, 5), [0, 5]),
        (range(usize::MAX, 5), [usize::MAX, 0]),
        (Error::RepeatedIndex { index: 2 }, [2, 2]),
    ] {
        refuses(error, |it, p, q| {
            it.pq_recover(&data, stored, stored, &mut [(a, p), (b, q)])
        });
    }
    refuses(Error::TooManyLost { count: 3 }, |it, p, q| {
        it.pq_recover(
            &data,
            stored,
            stored,
            &mut [(0, p), (1, q), (2, &mut [0; 8])],
        )
    });
}

#[test]
fn missing_parity() {
    let (data, stored) = ([BLOCK; 3], Some(BLOCK));
    let [no_p, no_q] = [3, 4].map(|index| Error::MissingParity { index });
    refuses(no_p, |it, p, _| it.xor_recover(&data, None, 0, p));
    refuses(no_q, |it, p, _| {
        it.pq_recover(&data, None, None, &mut [(0, p)])
    });
    refuses(no_p, |it, p, q| {
        it.pq_recover(&data, None, stored, &mut [(0, p), (1, q)])
    });
    refuses(no_q, |it, p, q| {
        it.pq_recover(&data, stored, None, &mut [(0, p), (1, q)])
    });
    refuses(no_q, |it, p, q| {
        it.pq_recover(&data, stored, None, &mut [(0, p), (3, q)])
    });
    refuses(no_p, |it, p, q| {
        it.pq_recover(&data, None, stored, &mut [(0, p), (4, q)])
    });
}

#[test]
fn nothing_is_allocated() -> Result<(), Error> {
    let data: Vec<_> = (0..20).map(|i| vec![i; 20_000]).collect();
    let [mut p, mut q, mut a, mut b] = [(); 4].map(|()| vec![0; 20_000]);
    let before = allocations::count();
    for parity in [Parity::new(), Parity::new().cold_inputs(true)] {
        let change = [Change::new(3, &data[3], &data[4])];
        parity.xor_gen(&data, &mut p)?;
        parity.xor_update(&change, &mut a)?;
        parity.pq_gen(&data, &mut p, &mut q)?;
        assert!(parity.xor_check(&data, &p)? && parity.pq_check(&data, &p, &q)?);
        parity.pq_recover(&data, Some(&p), Some(&q), &mut [(0, &mut a), (7, &mut b)])?;
        parity.pq_update(&change, &mut p, &mut q)?;
        assert_eq!(parity.pq_locate(&data, &p, &q)?, Diagnosis::Corrupt(3));
    }
    assert_eq!(allocations::count(), before);
    Ok(())
}
