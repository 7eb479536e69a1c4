//! Xor and P+Q parity for C. The contract that all these functions share is at the top of the
//! header, and comes from `cbindgen.toml`.

mod checks;

use std::ffi::{c_char, c_int, c_void};
use std::{ptr, slice};

use self::checks::{check_list, check_outputs, check_present, check_xor_output, stripe};
use super::pointers::{array, check_len, require};
use super::status::{Status, boundary};
use crate::parity::overlap::Reach;
use crate::parity::raw::{self, Blocks, Changes, List};
use crate::parity::{Backend, Diagnosis, Error, MAX_DATA_BLOCKS, Parity, dense, tuner};

/// The most data blocks that a stripe can have, and the most changes in one update.
pub const RAIDKIT_MAX_DATA_BLOCKS: usize = 255;
const _: () = assert!(RAIDKIT_MAX_DATA_BLOCKS == MAX_DATA_BLOCKS);

/// The name of the back end in use, as a static string: the one that the environment variable
/// `RAIDKIT_BACKEND` names if this CPU supports it, and otherwise the fastest.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_backend() -> *const c_char {
    Backend::default().c_name().as_ptr()
}

/// Sets P to the xor of the data blocks. P may be exactly one of them.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_xor_gen(
    data_count: usize,
    len: usize,
    blocks: *const *mut c_void,
) -> Status {
    // SAFETY: the caller's contract.
    unsafe { generate_or_check::<1, false>(data_count, len, blocks) }
}

/// Returns `RAIDKIT_OK` if P is the xor of the data blocks, and `RAIDKIT_MISMATCH` if it is not.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_xor_check(
    data_count: usize,
    len: usize,
    blocks: *const *mut c_void,
) -> Status {
    // SAFETY: the caller's contract.
    unsafe { generate_or_check::<1, true>(data_count, len, blocks) }
}

/// Rewrites `blocks[lost]`, a data block or P, from the others. It may be exactly one of them.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_xor_recover(
    data_count: usize,
    len: usize,
    blocks: *const *mut c_void,
    lost: usize,
) -> Status {
    // SAFETY: the caller's contract, and the checks made here.
    boundary(|| unsafe {
        let (data, [p]) = stripe(data_count, len, blocks)?;
        raw::check_index(lost, data_count + 1)?;
        let (out, mut survivors) = (blocks.add(lost).read().cast(), Blocks::new());
        for (index, &block) in data.iter().enumerate() {
            survivors.push(if index == lost { p } else { block });
        }
        check_xor_output(out, survivors.as_slice(), len)?;
        raw::xor(Parity::new(), survivors.as_slice(), out, len);
        Ok(())
    })
}

/// Brings `p` up to date after a data block changed from `old_data` to `new_data`. `p` may be
/// exactly one of them.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_xor_update(
    len: usize,
    old_data: *const c_void,
    new_data: *const c_void,
    p: *mut c_void,
) -> Status {
    boundary(|| {
        let p = p.cast::<u8>();
        let sources = [old_data.cast(), new_data.cast(), p.cast_const()];
        check_len(len)?;
        check_xor_output(p, &sources, len)?;
        // SAFETY: the caller's contract, and the checks above.
        unsafe { raw::xor(Parity::new(), &sources, p, len) };
        Ok(())
    })
}

/// Sets P and Q to the RAID6 parity of the data blocks.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_pq_gen(
    data_count: usize,
    len: usize,
    blocks: *const *mut c_void,
) -> Status {
    // SAFETY: the caller's contract.
    unsafe { generate_or_check::<2, false>(data_count, len, blocks) }
}

/// Returns `RAIDKIT_OK` if P and Q are the RAID6 parity of the data blocks, and
/// `RAIDKIT_MISMATCH` if they are not.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_pq_check(
    data_count: usize,
    len: usize,
    blocks: *const *mut c_void,
) -> Status {
    // SAFETY: the caller's contract.
    unsafe { generate_or_check::<2, true>(data_count, len, blocks) }
}

/// Rewrites the `lost_count` blocks (none, one or two) whose indices are in `lost`, in any order,
/// from the others. P has index `data_count`, and Q the next.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_pq_recover(
    data_count: usize,
    len: usize,
    blocks: *const *mut c_void,
    lost: *const usize,
    lost_count: usize,
) -> Status {
    // SAFETY: the caller's contract, and the checks made here.
    boundary(|| unsafe {
        check_list(data_count, len, blocks)?;
        if lost_count == 2 && !lost.is_null() {
            let list = slice::from_raw_parts(blocks.cast(), data_count + 2);
            if dense::try_recover(Parity::new(), list, [*lost, *lost.add(1)], len) {
                return Ok(());
            }
        }
        recover_any(data_count, len, blocks, lost, lost_count)
    })
}

/// The rest of [`raidkit_pq_recover`], for any stripe and any loss.
#[inline(never)]
unsafe fn recover_any(
    data_count: usize,
    len: usize,
    blocks: *const *mut c_void,
    lost: *const usize,
    lost_count: usize,
) -> Result<(), Status> {
    // SAFETY: the caller's contract, and the checks made here.
    unsafe {
        stripe::<2>(data_count, len, blocks)?;
        require(lost_count <= 2, Status::ERR_TOO_MANY_LOST)?;
        let (blocks, lost) = (array(blocks, data_count + 2)?, array(lost, lost_count)?);
        raw::check_lost(lost.iter().copied(), blocks.len())?;
        let (Some(&first), Some(&last), 1..) = (lost.first(), lost.last(), len) else {
            return Ok(());
        };
        let outputs = [(first, blocks[first].cast()), (last, blocks[last].cast())];
        let (a, b) = (Reach::of(outputs[0].1, len), Reach::of(outputs[1].1, len));
        require(
            !blocks[first].is_null() && !blocks[last].is_null(),
            Status::ERR_NULL,
        )?;
        let mut survivors = List::<*const u8, { MAX_DATA_BLOCKS + 2 }>::new();
        for (index, &block) in blocks.iter().enumerate() {
            let block = block.cast_const().cast::<u8>();
            // A lost block is found as one that overlaps an output: itself.
            if a.contains(block) || b.contains(block) {
                let is_lost = index == first || index == last;
                require(is_lost || block.is_null(), Status::ERR_OVERLAP)?;
                survivors.push(ptr::null());
            } else {
                survivors.push(block);
            }
        }
        require(
            lost_count == 1 || !a.contains(outputs[1].1),
            Status::ERR_OVERLAP,
        )?;
        let (data, stored) = survivors.as_mut_slice().split_at_mut(data_count);
        let (stored, outputs) = ([stored[0], stored[1]], &outputs[..lost_count]);
        Ok(raw::pq_recover(Parity::new(), data, stored, outputs, len)?)
    }
}

/// Brings `p` and `q` up to date after data block `index` changed from `old_data` to `new_data`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_pq_update(
    index: usize,
    len: usize,
    old_data: *const c_void,
    new_data: *const c_void,
    p: *mut c_void,
    q: *mut c_void,
) -> Status {
    // SAFETY: the caller's contract; each array has its one element.
    unsafe { raidkit_pq_update_many(1, &index, len, &old_data, &new_data, p, q) }
}

/// Brings `p` and `q` up to date, in one pass, after `count` changes: data block `indices[i]`
/// changed from `old_data[i]` to `new_data[i]`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_pq_update_many(
    count: usize,
    indices: *const usize,
    len: usize,
    old_data: *const *const c_void,
    new_data: *const *const c_void,
    p: *mut c_void,
    q: *mut c_void,
) -> Status {
    // SAFETY: the caller's contract, and the checks made here.
    boundary(|| unsafe {
        raw::check_change_count(count)?;
        check_len(len)?;
        let (old, new) = (array(old_data, count)?, array(new_data, count)?);
        let mut changes = Changes::new();
        for (i, &index) in array(indices, count)?.iter().enumerate() {
            changes.push(index, old[i].cast(), new[i].cast())?;
        }
        let outputs = [p.cast(), q.cast()];
        check_outputs(outputs, changes.blocks(), len)?;
        raw::pq_update(Parity::new(), &changes, outputs, len);
        Ok(())
    })
}

/// Finds the one block whose corruption explains every mismatch of P and Q, stores its index in
/// `*index`, and returns `RAIDKIT_OK`. Otherwise leaves `*index` alone and returns
/// `RAIDKIT_CONSISTENT` if nothing is wrong, or `RAIDKIT_UNEXPLAINED` if no single block is.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_pq_locate(
    data_count: usize,
    len: usize,
    blocks: *const *mut c_void,
    index: *mut usize,
) -> Status {
    // SAFETY: the caller's contract, and the checks made here.
    boundary(|| unsafe {
        let (data, stored) = stripe(data_count, len, blocks)?;
        require(!index.is_null(), Status::ERR_NULL)?;
        match raw::pq_locate(Parity::new(), data, stored, len) {
            Diagnosis::Consistent => return Err(Status::CONSISTENT),
            Diagnosis::Unexplained => return Err(Status::UNEXPLAINED),
            Diagnosis::Corrupt(corrupt) => index.write(corrupt),
        }
        Ok(())
    })
}

/// Writes `N` parity blocks, or with `CHECK` compares them.
///
/// Short blocks take only a few nanoseconds, so this keeps nothing on the stack, and ends in a jump.
#[inline(always)]
unsafe fn generate_or_check<const N: usize, const CHECK: bool>(
    data_count: usize,
    len: usize,
    blocks: *const *mut c_void,
) -> Status {
    const { assert!(Status::OK as c_int == 0 && Status::MISMATCH as c_int == 1) };
    if let Err(status) = check_list(data_count, len, blocks) {
        std::hint::cold_path();
        return status;
    }
    // SAFETY: the caller's contract, and the checks above. Each result is the number of a status.
    unsafe {
        let (list, stored) = (blocks.cast(), blocks.add(data_count).cast::<*mut u8>());
        let (p, q) = (
            *stored,
            if N == 2 {
                *stored.add(1)
            } else {
                ptr::null_mut()
            },
        );
        let any = generate_or_check_any::<N, CHECK>;
        std::mem::transmute::<c_int, Status>(match Backend::chosen() {
            Some(backend) if tuner::is_short(Parity::with_backend(backend), data_count, len) => {
                let data = slice::from_raw_parts(list, data_count);
                dense::run_short::<N, CHECK>(backend, data, [p, q], len, any)
            }
            _ => any(list, data_count, len, p, q),
        })
    }
}

/// The rest of [`generate_or_check`], for any stripe whose list has passed [`check_list`].
#[inline(never)]
unsafe extern "C" fn generate_or_check_any<const N: usize, const CHECK: bool>(
    list: *const *const u8,
    data_count: usize,
    len: usize,
    p: *mut u8,
    q: *mut u8,
) -> c_int {
    // SAFETY: the caller's contract, and the checks made here.
    let status = boundary(|| unsafe {
        let (parity, data) = (Parity::new(), slice::from_raw_parts(list, data_count));
        let matches = match dense::try_run::<N, CHECK>(parity, data, [p, q], len) {
            Some(matches) => matches,
            None => {
                std::hint::cold_path();
                match (N, CHECK) {
                    (1, false) => check_xor_output(p, data, len)?,
                    (_, false) => check_outputs([p, q], data, len)?,
                    (_, true) => [p, q][..N]
                        .iter()
                        .try_for_each(|&it| check_present(it, len))?,
                }
                raw::general::<N, CHECK>(parity, data, [p, q], len)
            }
        };
        require(matches, Status::MISMATCH)
    });
    status as c_int
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        match error {
            Error::NoData => Self::ERR_NO_DATA,
            Error::TooManyBlocks { .. } => Self::ERR_TOO_MANY_BLOCKS,
            Error::LengthMismatch { .. } => Self::ERR_LENGTH,
            Error::IndexOutOfRange { .. } => Self::ERR_INDEX,
            Error::RepeatedIndex { .. } => Self::ERR_REPEATED_INDEX,
            Error::TooManyLost { .. } => Self::ERR_TOO_MANY_LOST,
            Error::MissingParity { .. } => Self::ERR_NULL,
            Error::NoParity | Error::CountMismatch { .. } => Self::ERR_INVALID_ARGUMENT,
            Error::WeakMatrix => Self::ERR_WEAK_MATRIX,
            Error::Unrecoverable { .. } => Self::ERR_DATA_LOST,
        }
    }
}
