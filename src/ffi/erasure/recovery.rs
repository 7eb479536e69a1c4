//! Planning a recovery, and running it.

use std::ffi::c_void;
use std::ptr;

use super::code::{CCode, borrow};
use super::stripe::Length;
use crate::erasure::Recovery;
use crate::ffi::pointers::{array, needed, require};
use crate::ffi::status::{Status, boundary};

/// How to compute some lost blocks from the others. It never changes, so threads can share one.
pub struct CRecovery(Recovery);

/// Plans how to recover the `wanted` blocks without reading any that is `lost`, and stores the plan
/// in `*recovery`. To recover them all, pass one list twice. The indices may be in any order, and a
/// wanted block counts as lost whether it is listed there or not.
///
/// A weak code gives `RAIDKIT_ERR_DATA_LOST` for a block that it cannot recover from this loss.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_code_plan(
    code: *const CCode,
    lost: *const usize,
    lost_count: usize,
    wanted: *const usize,
    wanted_count: usize,
    recovery: *mut *mut CRecovery,
) -> Status {
    // SAFETY: the caller's contract, and the checks made here.
    boundary(|| unsafe {
        let code = borrow(code)?;
        let most = lost_count.max(wanted_count);
        require(most <= code.parity_count(), Status::ERR_TOO_MANY_LOST)?;
        let recovery = needed(recovery)?;
        let plan = code.plan_only(array(lost, lost_count)?, array(wanted, wanted_count)?)?;
        recovery.write(Box::into_raw(Box::new(CRecovery(plan))));
        Ok(())
    })
}

/// The indices of the blocks that a recovery reads, in rising order, with their number in `*count`.
/// The list lives as long as the recovery. Returns NULL if an argument is NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_code_recovery_sources(
    recovery: *const CRecovery,
    count: *mut usize,
) -> *const usize {
    // SAFETY: the caller's contract, and the checks for null.
    unsafe {
        let (Some(CRecovery(recovery)), false) = (recovery.as_ref(), count.is_null()) else {
            return ptr::null();
        };
        count.write(recovery.sources().len());
        recovery.sources().as_ptr()
    }
}

/// Rewrites the wanted blocks of a stripe. A block that is neither wanted nor a source is ignored,
/// and may be NULL. A NULL data block that is a source counts as zeros, so a block that is missing
/// must be planned as lost.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_code_recover(
    recovery: *const CRecovery,
    len: usize,
    blocks: *const *mut c_void,
) -> Status {
    // SAFETY: the caller's contract, and the checks made here.
    boundary(|| unsafe {
        let CRecovery(recovery) = recovery.as_ref().ok_or(Status::ERR_NULL)?;
        let (len, blocks) = (Length::new(len)?, array(blocks, recovery.block_count())?);
        let outputs = recovery.wanted().iter().map(|&index| blocks[index]);
        len.check_outputs(
            outputs.clone(),
            recovery.sources().iter().map(|&index| blocks[index]),
        )?;
        let outputs = outputs.map(|block| len.output(block));
        Ok(recovery.run_each(|index| len.input(blocks[index]), outputs)?)
    })
}

/// Frees a recovery, or does nothing for NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_code_recovery_free(recovery: *mut CRecovery) {
    if !recovery.is_null() {
        // SAFETY: `raidkit_code_plan` boxed it, and the caller gives it up.
        drop(unsafe { Box::from_raw(recovery) });
    }
}
