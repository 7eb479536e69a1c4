//! What the parity functions ask of their pointers and lengths.

use std::ffi::c_void;

use crate::ffi::pointers::{array, check_len, require};
use crate::ffi::status::Status;
use crate::parity::overlap::Reach;
use crate::parity::raw;

/// Splits `blocks` into the data blocks and the `N` parity blocks, which must be there.
///
/// # Safety
///
/// `blocks` is null or points to `data_count + N` pointers that outlive the result.
#[inline]
pub unsafe fn stripe<'a, const N: usize>(
    data_count: usize,
    len: usize,
    blocks: *const *mut c_void,
) -> Result<(&'a [*const u8], [*const u8; N]), Status> {
    check_list(data_count, len, blocks)?;
    // SAFETY: the caller's contract.
    let blocks = unsafe { array(blocks.cast::<*const u8>(), data_count + N)? };
    let (data, &parity) = blocks.split_last_chunk().ok_or(Status::ERR_INTERNAL)?;
    for block in parity {
        check_present(block, len)?;
    }
    Ok((data, parity))
}

#[inline(always)]
pub fn check_list(data_count: usize, len: usize, blocks: *const *mut c_void) -> Result<(), Status> {
    raw::check_data_count(data_count)?;
    check_len(len)?;
    require(!blocks.is_null(), Status::ERR_NULL)
}

#[inline]
pub fn check_present(block: *const u8, len: usize) -> Result<(), Status> {
    require(!block.is_null() || len == 0, Status::ERR_NULL)
}

/// Whether a block is there, and shares a byte with an output.
#[inline]
fn clashes(output: *const u8, other: *const u8, len: usize) -> bool {
    len != 0 && !other.is_null() && Reach::of(output, len).contains(other)
}

#[inline]
pub fn check_xor_output(output: *const u8, inputs: &[*const u8], len: usize) -> Result<(), Status> {
    check_present(output, len)?;
    let is_hit = |&input: &*const u8| clashes(output, input, len) && input != output;
    require(!inputs.iter().any(is_hit), Status::ERR_OVERLAP)
}

/// Checks that each output is there, and overlaps neither an input nor another output.
#[inline]
pub fn check_outputs<const N: usize>(
    outputs: [*mut u8; N],
    inputs: &[*const u8],
    len: usize,
) -> Result<(), Status> {
    for output in outputs {
        check_present(output, len)?;
    }
    let is_hit = |&input: &*const u8| outputs.iter().any(|&output| clashes(output, input, len));
    let each_other = N == 2 && clashes(outputs[0], outputs[N - 1], len);
    require(
        !each_other && !inputs.iter().any(is_hit),
        Status::ERR_OVERLAP,
    )
}
