//! Making a code, and the operations on whole stripes. The contract that they share is at the top
//! of the header, and comes from `cbindgen.toml`.

use std::ffi::{c_int, c_void};

use super::stripe::Length;
use crate::erasure::code::check_size;
use crate::erasure::{Change, Code, Diagnosis, MAX_BLOCKS, Matrix};
use crate::ffi::pointers::{array, needed, require};
use crate::ffi::status::{Status, boundary};
use crate::parity::raw;

/// The most blocks that a code can have, data and parity together.
pub const RAIDKIT_CODE_MAX_BLOCKS: usize = 256;
const _: () = assert!(RAIDKIT_CODE_MAX_BLOCKS == MAX_BLOCKS);

/// The default matrix: RAID6's P and Q, and then Cauchy rows. Up to six rows, it is SnapRAID's.
pub const RAIDKIT_MATRIX_EXTENDED_CAUCHY: u32 = 0;
/// ISA-L's `gf_gen_rs_matrix`. It recovers every loss only with up to 3 data or parity blocks, and
/// up to 21+4, 5+5 and 4+21. Other sizes need `RAIDKIT_CODE_ALLOW_WEAK`.
pub const RAIDKIT_MATRIX_ISAL_RS: u32 = 1;
/// ISA-L's `gf_gen_cauchy1_matrix`.
pub const RAIDKIT_MATRIX_ISAL_CAUCHY1: u32 = 2;
/// That of the Rust crate `reed-solomon-erasure`.
pub const RAIDKIT_MATRIX_REED_SOLOMON_ERASURE: u32 = 3;

/// A flag that accepts a matrix which is not known to recover every loss of `parity_count` blocks.
/// Without it, such a matrix gives `RAIDKIT_ERR_WEAK_MATRIX`.
pub const RAIDKIT_CODE_ALLOW_WEAK: u32 = 1;

/// An erasure code. It never changes, so threads can share one.
pub struct CCode(pub(super) Code);

/// Makes a code with one of the `RAIDKIT_MATRIX_*` matrices, and stores it in `*code`. Each count
/// is at least 1. `flags` is 0 or `RAIDKIT_CODE_ALLOW_WEAK`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_code_new(
    data_count: usize,
    parity_count: usize,
    matrix: u32,
    flags: u32,
    code: *mut *mut CCode,
) -> Status {
    boundary(|| {
        let matrix = match matrix {
            RAIDKIT_MATRIX_EXTENDED_CAUCHY => Matrix::ExtendedCauchy,
            RAIDKIT_MATRIX_ISAL_RS => Matrix::IsalRs,
            RAIDKIT_MATRIX_ISAL_CAUCHY1 => Matrix::IsalCauchy1,
            RAIDKIT_MATRIX_REED_SOLOMON_ERASURE => Matrix::ReedSolomonErasure,
            _ => return Err(Status::ERR_INVALID_ARGUMENT),
        };
        // SAFETY: the caller's contract.
        unsafe { make(data_count, parity_count, matrix, flags, code) }
    })
}

/// Like `raidkit_code_new`, with a matrix of your own: `parity_count` rows of `data_count`
/// coefficients over GF(2^8) with the polynomial 0x11d. They are copied.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_code_new_custom(
    data_count: usize,
    parity_count: usize,
    coefficients: *const u8,
    flags: u32,
    code: *mut *mut CCode,
) -> Status {
    // SAFETY: the caller's contract, and the checks made here.
    boundary(|| unsafe {
        check_size(data_count, parity_count)?;
        let matrix = Matrix::Custom(array(coefficients, data_count * parity_count)?);
        make(data_count, parity_count, matrix, flags, code)
    })
}

/// # Safety
///
/// `out` is null or valid to write.
unsafe fn make(
    k: usize,
    m: usize,
    matrix: Matrix,
    flags: u32,
    out: *mut *mut CCode,
) -> Result<(), Status> {
    let unknown_flags = flags & !RAIDKIT_CODE_ALLOW_WEAK;
    require(unknown_flags == 0, Status::ERR_INVALID_ARGUMENT)?;
    let out = needed(out)?;
    let code = Code::builder(k, m)
        .matrix(matrix)
        .allow_weak(flags != 0)
        .build()?;
    // SAFETY: the caller's contract.
    unsafe { out.write(Box::into_raw(Box::new(CCode(code)))) };
    Ok(())
}

/// Frees a code, or does nothing for NULL. Recoveries that were planned from it stay usable.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_code_free(code: *mut CCode) {
    if !code.is_null() {
        // SAFETY: `make` boxed it, and the caller gives it up.
        drop(unsafe { Box::from_raw(code) });
    }
}

/// Returns 1 if the code is proved to recover any `parity_count` lost blocks, and otherwise 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_code_recovers_every_loss(code: *const CCode) -> c_int {
    // SAFETY: the caller's contract.
    unsafe { borrow(code) }
        .is_ok_and(Code::recovers_every_loss)
        .into()
}

/// Sets the parity blocks from the data blocks.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_code_encode(
    code: *const CCode,
    len: usize,
    blocks: *const *mut c_void,
) -> Status {
    // SAFETY: the caller's contract, and the checks made here.
    boundary(|| unsafe {
        let (code, len) = (borrow(code)?, Length::new(len)?);
        let (data, parity) = split(code, blocks)?;
        len.check_outputs(parity.iter().copied(), data.iter().copied())?;
        let data = data.iter().map(|&block| len.input(block));
        Ok(code.encode_each(data, parity.iter().map(|&block| len.output(block)))?)
    })
}

/// Brings the `parity_count` blocks of `parity` up to date after `count` changes, at most 255: data
/// block `indices[i]` changed from `old_data[i]` to `new_data[i]`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_code_update(
    code: *const CCode,
    count: usize,
    indices: *const usize,
    len: usize,
    old_data: *const *const c_void,
    new_data: *const *const c_void,
    parity: *const *mut c_void,
) -> Status {
    // SAFETY: the caller's contract, and the checks made here.
    boundary(|| unsafe {
        let (code, len) = (borrow(code)?, Length::new(len)?);
        raw::check_change_count(count)?;
        let (indices, parity) = (array(indices, count)?, array(parity, code.parity_count())?);
        let (old, new) = (array(old_data, count)?, array(new_data, count)?);
        let inputs = old.iter().chain(new).map(|block| block.cast_mut());
        len.check_outputs(parity.iter().copied(), inputs)?;
        let changes =
            (0..count).map(|i| Change::between(indices[i], len.input(old[i]), len.input(new[i])));
        Ok(code.update_each(changes, parity.iter().map(|&block| len.output(block)))?)
    })
}

/// Returns `RAIDKIT_OK` if the parity blocks match the data blocks, and `RAIDKIT_MISMATCH` if they
/// do not.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_code_check(
    code: *const CCode,
    len: usize,
    blocks: *const *mut c_void,
) -> Status {
    // SAFETY: the caller's contract, and the checks made here.
    boundary(|| unsafe {
        let (code, len) = (borrow(code)?, Length::new(len)?);
        let (data, parity) = split(code, blocks)?;
        len.check_present(parity.iter().copied())?;
        let data = data.iter().map(|&block| len.input(block));
        let parity = parity
            .iter()
            .map(|&block| len.input(block).unwrap_or_default());
        require(code.check_each(data, parity)?, Status::MISMATCH)
    })
}

/// Finds up to `parity_count / 2` corrupt blocks that explain every mismatch, stores their indices
/// in rising order in `indices`, which has room for that many, stores their number in `*count`, and
/// returns `RAIDKIT_OK`. Otherwise leaves both alone and returns `RAIDKIT_CONSISTENT` if nothing is
/// wrong, or `RAIDKIT_UNEXPLAINED` if more blocks are.
///
/// The answer is right unless more than `parity_count - *count` blocks are corrupt. A weak code has
/// no such bound, and gives `RAIDKIT_ERR_WEAK_MATRIX`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_code_locate(
    code: *const CCode,
    len: usize,
    blocks: *const *mut c_void,
    indices: *mut usize,
    count: *mut usize,
) -> Status {
    // SAFETY: the caller's contract, and the checks made here.
    boundary(|| unsafe {
        let (code, len) = (borrow(code)?, Length::new(len)?);
        let (data, parity) = split(code, blocks)?;
        len.check_present(parity.iter().copied())?;
        let (indices, count) = (needed(indices)?, needed(count)?);
        let data: Vec<_> = data.iter().map(|&block| len.input(block)).collect();
        let parity: Vec<_> = parity
            .iter()
            .filter_map(|&block| len.input(block))
            .collect();
        let corrupt = match code.locate(&data, &parity)? {
            Diagnosis::Consistent => return Err(Status::CONSISTENT),
            Diagnosis::Unexplained => return Err(Status::UNEXPLAINED),
            Diagnosis::Corrupt(corrupt) => corrupt,
        };
        indices.copy_from(corrupt.as_ptr(), corrupt.len());
        count.write(corrupt.len());
        Ok(())
    })
}

/// # Safety
///
/// `code` is null, or a code that outlives the result.
#[inline]
pub(super) unsafe fn borrow<'a>(code: *const CCode) -> Result<&'a Code, Status> {
    // SAFETY: the caller's contract.
    unsafe { code.as_ref() }
        .map(|code| &code.0)
        .ok_or(Status::ERR_NULL)
}

type Pointers<'a> = &'a [*mut c_void];

/// The data blocks and the parity blocks.
///
/// # Safety
///
/// `blocks` is null or has a pointer for each block of the code.
#[inline]
unsafe fn split<'a>(
    code: &Code,
    blocks: *const *mut c_void,
) -> Result<(Pointers<'a>, Pointers<'a>), Status> {
    // SAFETY: the caller's contract.
    let blocks = unsafe { array(blocks, code.data_count() + code.parity_count())? };
    Ok(blocks.split_at(code.data_count()))
}
