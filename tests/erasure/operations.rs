//! Every back end and strategy agrees with the reference, between guard pages.

use raidkit::erasure::{Change, Code, Matrix};
use raidkit::parity::{Backend, Parity};
use rand::Rng;
use rand::rngs::SmallRng;

use crate::guarded::{Guarded, Place};
use crate::reference::{NAMED, any_code, bytes, encode, rng, sample};

/// Each back end, with each strategy if the blocks are long enough for there to be a choice.
fn all_kernels(len: usize) -> Vec<Parity> {
    let backends = Backend::available().map(Parity::with_backend);
    match len {
        ..2048 => backends.collect(),
        _ => backends.flat_map(Parity::with_each_strategy).collect(),
    }
}

/// One stripe, and what the reference makes of it.
struct Case {
    code: Code,
    /// A block of zeros is sometimes absent.
    data: Vec<Option<Guarded>>,
    parity: Vec<Vec<u8>>,
    place: Option<Place>,
}

impl Case {
    /// With no `place`, each block gets one of its own.
    fn new(
        rng: &mut SmallRng,
        code: Code,
        len: usize,
        place: Option<Place>,
        absent: usize,
    ) -> Self {
        let k = code.data_count();
        let mut data: Vec<_> = (0..k).map(|_| bytes(rng, len)).collect();
        let absent = sample(rng, k, absent);
        absent.iter().for_each(|&index| data[index].fill(0));
        let parity = encode(code.coefficients(), &data);
        let mut guarded =
            |index: usize| (!absent.contains(&index)).then(|| guard(rng, &data[index], place));
        Self {
            data: (0..k).map(&mut guarded).collect(),
            code,
            parity,
            place,
        }
    }

    fn try_everywhere(&self, rng: &mut SmallRng) {
        let (k, m, len) = (
            self.code.data_count(),
            self.code.parity_count(),
            self.parity[0].len(),
        );
        let mut buffers: Vec<_> = self
            .parity
            .iter()
            .map(|it| guard(rng, it, self.place))
            .collect();
        let mut outputs: Vec<_> = buffers.iter_mut().map(|it| &mut it[..]).collect();
        let data: Vec<_> = self.data.iter().map(|it| it.as_deref()).collect();
        let other = guard(rng, &bytes(&mut rng.clone(), len), self.place);
        for kernels in all_kernels(len) {
            let what = format!("{k}+{m} x {len} at {:?} with {kernels:?}", self.place);
            let matrix = Matrix::Custom(self.code.coefficients());
            let code = Code::builder(k, m)
                .matrix(matrix)
                .allow_weak(true)
                .kernels(kernels)
                .build()
                .unwrap();

            outputs.iter_mut().for_each(|block| block.fill(0xee));
            code.encode(&data, &mut outputs).unwrap();
            assert!(outputs == self.parity, "encode {what}");
            assert!(code.check(&data, &outputs).unwrap(), "check {what}");
            for at in [0, rng.random_range(0..len.max(1)), len.max(1) - 1]
                .into_iter()
                .take(len)
            {
                let row = rng.random_range(0..m);
                outputs[row][at] ^= 0x10;
                assert!(
                    !code.check(&data, &outputs).unwrap(),
                    "mismatch at {at} of {what}"
                );
                outputs[row][at] ^= 0x10;
            }

            for count in [1, k.min(5)] {
                let new = Some(&other[..]).filter(|_| rng.random_ratio(2, 3));
                let (indices, mut changed) = (sample(rng, k, count), data.clone());
                indices.iter().for_each(|&index| changed[index] = new);
                let there: Vec<_> = indices
                    .iter()
                    .map(|&i| Change::new(i, &data[i], &new))
                    .collect();
                let back: Vec<_> = indices
                    .iter()
                    .map(|&i| Change::new(i, &new, &data[i]))
                    .collect();
                code.update(&there, &mut outputs).unwrap();
                assert!(
                    code.check(&changed, &outputs).unwrap(),
                    "update {count} of {what}"
                );
                code.update(&back, &mut outputs).unwrap();
                assert!(outputs == self.parity, "update {count} back of {what}");
            }
            self.try_a_recovery(rng, &code, &mut outputs, &what);
        }
    }

    fn try_a_recovery(
        &self,
        rng: &mut SmallRng,
        code: &Code,
        outputs: &mut [&mut [u8]],
        what: &str,
    ) {
        let data = self.data.iter().map(|it| it.as_deref());
        let whole: Vec<_> = data
            .chain(self.parity.iter().map(|it| Some(&it[..])))
            .collect();
        let (lost, mut left) = (sample(rng, whole.len(), outputs.len()), whole.clone());
        lost.iter().for_each(|&index| left[index] = None);
        let Ok(recovery) = code.plan(&lost) else {
            return assert!(!code.recovers_every_loss(), "plan {lost:?} of {what}");
        };
        recovery.run(&left, outputs).unwrap();
        for (&index, output) in lost.iter().zip(outputs) {
            let is_right =
                whole[index].map_or_else(|| output.iter().all(|&it| it == 0), |it| it == *output);
            assert!(is_right, "recover {index} of {lost:?} of {what}");
        }
    }
}

fn guard(rng: &mut SmallRng, content: &[u8], place: Option<Place>) -> Guarded {
    let own = [
        Place::End,
        Place::Start(0),
        Place::Start(rng.random_range(0..64)),
    ];
    Guarded::new(content, place.unwrap_or(own[rng.random_range(0..3)]))
}

#[test]
fn every_short_length() {
    let mut rng = rng();
    for len in (0..=130).chain([191, 192, 255, 256, 257, 383, 511, 512, 513, 1023]) {
        for m in 1..=7 {
            let code = any_code(rng.random_range(1..=6), m, NAMED[(len + m) % 4]);
            Case::new(&mut rng, code, len, None, 0).try_everywhere(&mut rng);
        }
    }
}

#[test]
fn every_small_width() {
    let mut rng = rng();
    for k in (1..=27).chain([48, 49]) {
        let code = any_code(k, 1 + k % 6, NAMED[k / 6 % 4]);
        Case::new(&mut rng, code, 2048 + k, Some(Place::End), 0).try_everywhere(&mut rng);
    }
}

#[test]
fn every_kernel_with_every_strategy() {
    let mut rng = rng();
    for m in 1..=9 {
        for matrix in NAMED {
            let place = [
                Some(Place::End),
                Some(Place::Start(0)),
                Some(Place::Start(17)),
                None,
            ][rng.random_range(0..4)];
            let (code, len) = (any_code(6, m, matrix), rng.random_range(2048..3000));
            Case::new(&mut rng, code, len, place, 0).try_everywhere(&mut rng);
        }
    }
}

#[test]
fn many_rows_over_several_tiles() {
    let mut rng = rng();
    let code = any_code(64, 7, Matrix::IsalCauchy1);
    Case::new(&mut rng, code, 6500, Some(Place::End), 0).try_everywhere(&mut rng);
}

#[test]
fn sizes_up_to_the_limit() {
    let mut rng = rng();
    for (k, m) in [(255, 1), (254, 2), (250, 6), (128, 128), (2, 254), (1, 255)] {
        let code = Code::new(k, m).unwrap();
        Case::new(&mut rng, code, 67, None, 0).try_everywhere(&mut rng);
    }
}

#[test]
fn absent_blocks_are_zeros() {
    let mut rng = rng();
    for (k, m, absent) in [
        (1, 1, 1),
        (4, 2, 1),
        (4, 2, 4),
        (10, 4, 3),
        (9, 8, 9),
        (9, 13, 2),
    ] {
        let code = Code::new(k, m).unwrap();
        Case::new(&mut rng, code, 300, None, absent).try_everywhere(&mut rng);
    }
}

#[test]
fn a_pattern_that_breaks_anywhere_is_not_relied_on() {
    let mut rng = rng();
    for (k, m, matrix) in [
        (5, 1, Matrix::IsalRs),
        (5, 2, Matrix::IsalRs),
        (4, 3, Matrix::IsalRs),
        (6, 4, Matrix::IsalCauchy1),
    ] {
        for cell in 0..k * m {
            let mut coefficients = any_code(k, m, matrix).coefficients().to_vec();
            coefficients[cell] ^= 0x40;
            let code = any_code(k, m, Matrix::Custom(&coefficients));
            Case::new(&mut rng, code, 600, None, 0).try_everywhere(&mut rng);
        }
    }
}

#[test]
fn threads_share_a_code_and_a_recovery() {
    let code = Code::new(6, 3).unwrap();
    let (whole, recovery) = (
        crate::reference::stripe(&mut rng(), &code, 4096),
        code.plan(&[0, 4, 7]).unwrap(),
    );
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                for _ in 0..200 {
                    let mut stripe = whole.clone();
                    recovery
                        .wanted()
                        .iter()
                        .for_each(|&index| stripe[index].fill(0));
                    recovery.run_in_place(&mut stripe).unwrap();
                    assert!(stripe == whole && code.check(&stripe[..6], &stripe[6..]).unwrap());
                }
            });
        }
    });
}
