//! Each named matrix gives the bytes of the library that it is named after.

#[path = "../../benches/harness/isal.rs"]
#[allow(dead_code)]
mod isal;
#[path = "../../benches/harness/library.rs"]
#[allow(dead_code)]
mod library;

use std::ffi::c_int;

use raidkit::erasure::{Code, Matrix};
use raidkit::parity::Parity;

use self::library::{Library, peer_folder};
use crate::guarded::{Guarded, Place};
use crate::reference::{any_code, bytes, rng, stripe};

const LEN: usize = 640;
const SIZES: [(usize, usize); 10] = [
    (1, 1),
    (1, 5),
    (4, 2),
    (5, 3),
    (10, 4),
    (17, 3),
    (20, 6),
    (31, 33),
    (250, 6),
    (100, 156),
];

/// Gives `encode` the addresses of a stripe whose parity is wrong, and compares what it makes of it.
#[track_caller]
fn agrees(code: &Code, encode: impl FnOnce(&[*mut u8])) {
    let (k, m, mut rng) = (code.data_count(), code.parity_count(), rng());
    let mut ours: Vec<_> = (0..k + m).map(|_| bytes(&mut rng, LEN)).collect();
    let mut theirs: Vec<_> = ours
        .iter()
        .map(|it| Guarded::new(it, Place::Start(0)))
        .collect();
    let (data, parity) = ours.split_at_mut(k);
    code.encode(data, parity).unwrap();
    encode(
        &theirs
            .iter_mut()
            .map(|it| it.as_mut_ptr())
            .collect::<Vec<_>>(),
    );
    assert!(theirs.iter().map(|it| &it[..]).eq(&ours), "{k}+{m}");
}

/// Stored parity depends on these. The tests below show that they are their owners'.
#[test]
fn the_coefficients_never_change() {
    let rows = |matrix| any_code(4, 3, matrix).coefficients().to_vec();
    assert_eq!(
        rows(Matrix::default()),
        [1, 1, 1, 1, 1, 2, 4, 8, 1, 245, 210, 196]
    );
    assert_eq!(rows(Matrix::IsalRs), [1, 1, 1, 1, 1, 2, 4, 8, 1, 4, 16, 64]);
    assert_eq!(
        rows(Matrix::IsalCauchy1),
        [71, 167, 122, 186, 167, 71, 186, 122, 122, 186, 71, 167]
    );
    assert_eq!(
        rows(Matrix::ReedSolomonErasure),
        [27, 28, 18, 20, 28, 27, 20, 18, 18, 20, 27, 28]
    );
}

#[test]
fn the_default_starts_with_p_and_q() {
    for (k, m) in [(1, 2), (7, 3), (254, 2), (100, 100)] {
        let stripe = stripe(&mut rng(), &Code::new(k, m).unwrap(), 33);
        assert_eq!(
            Parity::new().pq_check(&stripe[..k], &stripe[k], &stripe[k + 1]),
            Ok(true)
        );
    }
}

#[test]
#[ignore = "needs ISA-L"]
fn isal() {
    type Generate = unsafe extern "C" fn(*mut u8, c_int, c_int);
    type InitTables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
    type Encode =
        unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *mut u8, *const *mut u8);

    for (matrix, name) in [
        (Matrix::IsalRs, c"gf_gen_rs_matrix"),
        (Matrix::IsalCauchy1, c"gf_gen_cauchy1_matrix"),
    ] {
        for (k, m) in SIZES {
            let (mut rows, mut tables) = (vec![0; (k + m) * k], vec![0; 32 * k * m]);
            let (columns, count) = (k as c_int, m as c_int);
            // SAFETY: these are the functions' types, and the sizes that they need.
            agrees(&any_code(k, m, matrix), |blocks| unsafe {
                isal::function::<Generate>(name)(rows.as_mut_ptr(), columns + count, columns);
                isal::function::<InitTables>(c"ec_init_tables")(
                    columns,
                    count,
                    rows[k * k..].as_ptr(),
                    tables.as_mut_ptr(),
                );
                let encode = isal::function::<Encode>(c"ec_encode_data");
                encode(
                    LEN as c_int,
                    columns,
                    count,
                    tables.as_ptr(),
                    blocks.as_ptr(),
                    blocks[k..].as_ptr(),
                );
            });
        }
    }
}

#[test]
#[ignore = "needs SnapRAID's source"]
fn snapraid() {
    type Generate = unsafe extern "C" fn(c_int, c_int, usize, *const *mut u8);

    let folder = peer_folder("snapraid").join("raid");
    let sources = [
        "raid.c", "module.c", "tables.c", "int.c", "intz.c", "x86.c", "x86z.c", "memory.c",
        "check.c",
    ];
    let library = Library::build(|cc| {
        cc.args(["-O1", "-fPIC"])
            .args(sources.map(|it| folder.join(it)))
    });
    // SAFETY: these are the functions' types.
    let generate: Generate = unsafe {
        library.function::<unsafe extern "C" fn()>(c"raid_init")();
        library.function(c"raid_gen")
    };
    for k in (1..=12).chain([32, 100, 250]) {
        for m in 1..=6 {
            // SAFETY: the blocks are aligned, and their length is a multiple of 64.
            agrees(&Code::new(k, m).unwrap(), |blocks| unsafe {
                generate(k as c_int, m as c_int, LEN, blocks.as_ptr())
            });
        }
    }
}

#[test]
#[cfg(target_arch = "x86_64")]
#[ignore = "the crate needs AVX2"]
fn reed_solomon_erasure() {
    for (k, m) in SIZES {
        let theirs = reed_solomon_erasure::galois_8::ReedSolomon::new(k, m).unwrap();
        agrees(&any_code(k, m, Matrix::ReedSolomonErasure), |blocks| {
            // SAFETY: the blocks are separate, and have that length.
            let block = |&block| unsafe { std::slice::from_raw_parts_mut(block, LEN) };
            theirs
                .encode(blocks.iter().map(block).collect::<Vec<_>>())
                .unwrap();
        });
    }
}
