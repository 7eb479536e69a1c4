//! What `raidkit/isal/erasure_code.h` and `libisal.so.2` are made of.
//!
//! ISA-L's functions return nothing, so they cannot refuse an argument. These do nothing for a
//! negative size, and trust their pointers.
//!
//! A table is 32 bytes for each coefficient: its products with the low nibbles and then with the
//! high ones, as ISA-L's are without GFNI. Byte 1 is therefore the coefficient, and only that is
//! read. So tables can be copied, cut and joined anywhere between two coefficients.

use std::ffi::c_int;
use std::{ptr, slice};

use crate::erasure::linear;
use crate::parity::product::coefficients::Coefficients;
use crate::parity::product::schedule::{self, Action, Product};
use crate::parity::product::update::add_column;
use crate::parity::{Parity, gf};

const TABLE_BYTES: usize = 32;

/// ISA-L's `gf_mul`. Use the `raidkit_isal_*` functions through `raidkit/isal/erasure_code.h`,
/// which documents them.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_isal_mul(a: u8, b: u8) -> u8 {
    gf::multiply(a, b)
}

/// ISA-L's `gf_inv`.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_isal_inv(a: u8) -> u8 {
    if a == 0 { 0 } else { gf::inverse(a) }
}

/// ISA-L's `gf_invert_matrix`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_isal_invert_matrix(
    matrix: *mut u8,
    inverse: *mut u8,
    n: c_int,
) -> c_int {
    let Ok(n @ 1..) = usize::try_from(n) else {
        return n.signum();
    };
    // SAFETY: the caller gives two separate matrices of that size.
    let [matrix, inverse] =
        [matrix, inverse].map(|it| unsafe { slice::from_raw_parts_mut(it, n * n) });
    if linear::invert(matrix, inverse, n) {
        0
    } else {
        -1
    }
}

/// ISA-L's `ec_init_tables`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_isal_init_tables(
    k: c_int,
    rows: c_int,
    matrix: *const u8,
    tables: *mut u8,
) {
    let (Ok(k), Ok(rows)) = (usize::try_from(k), usize::try_from(rows)) else {
        return;
    };
    for i in 0..k * rows {
        // SAFETY: the caller gives that many coefficients, and room for a table for each.
        unsafe {
            let table = gf::NIBBLE_PRODUCTS[usize::from(matrix.add(i).read())];
            tables
                .add(i * TABLE_BYTES)
                .cast::<[[u8; 16]; 2]>()
                .write(table);
        }
    }
}

/// ISA-L's `ec_encode_data`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_isal_encode(
    len: c_int,
    k: c_int,
    rows: c_int,
    tables: *const u8,
    data: *const *mut u8,
    coding: *const *mut u8,
) {
    let (Ok(len @ 1..), Ok(k), Ok(rows @ 1..)) = (len.try_into(), k.try_into(), rows.try_into())
    else {
        return;
    };
    // SAFETY: the caller gives that many blocks of `len` bytes, and a table for each pair.
    unsafe {
        let product = Product {
            matrix: coefficients(tables, k, 0),
            sources: if k == 0 {
                &[]
            } else {
                slice::from_raw_parts(data.cast(), k)
            },
            changes: false,
            targets: slice::from_raw_parts(coding, rows),
            action: Action::Store,
            len,
        };
        schedule::run(Parity::new(), &product);
    }
}

/// ISA-L's `ec_encode_data_update`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_isal_update(
    len: c_int,
    k: c_int,
    rows: c_int,
    index: c_int,
    tables: *const u8,
    data: *const u8,
    coding: *const *mut u8,
) {
    let (Ok(len @ 1..), Ok(k), Ok(rows @ 1..), Ok(index)) = (
        len.try_into(),
        k.try_into(),
        rows.try_into(),
        index.try_into(),
    ) else {
        return;
    };
    // SAFETY: the caller gives that many blocks of `len` bytes, and tables that reach `index`.
    unsafe {
        let (matrix, targets) = (
            coefficients(tables, k, index),
            slice::from_raw_parts(coding, rows),
        );
        add_column(Parity::new(), matrix, data, ptr::null(), targets, len);
    }
}

/// The coefficients in tables of `k` columns, from column `first` on.
#[inline(always)]
fn coefficients<'a>(tables: *const u8, k: usize, first: usize) -> Coefficients<'a> {
    let first = tables.wrapping_add(first * TABLE_BYTES + 1);
    Coefficients::new(first, k * TABLE_BYTES, TABLE_BYTES)
}
