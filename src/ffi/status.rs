//! The status that C functions return, and the boundary that no panic crosses.

use std::ffi::{CStr, c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};

/// The result of a call: zero for success, positive for a finding that is no error, and negative
/// for an error. The numbers never change, but later versions may add more.
#[repr(C)]
// Spelled as in C, where cbindgen puts RAIDKIT_ in front.
#[allow(non_camel_case_types, clippy::upper_case_acronyms)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// Success.
    OK = 0,
    /// The parity does not match the data.
    MISMATCH = 1,
    /// There is no corrupt block to locate: the parity matches the data.
    CONSISTENT = 2,
    /// No single block explains the mismatches, or with an erasure code, no few enough blocks.
    UNEXPLAINED = 3,
    /// The time passed first.
    TIMEOUT = 4,
    /// The copy was made, and some of it is lost or failed verification.
    INCOMPLETE = 5,
    /// A bug in raidkit stopped the call. Its outputs may be partly written.
    ERR_INTERNAL = -1,
    /// An argument is invalid in a way that has no status of its own.
    ERR_INVALID_ARGUMENT = -2,
    /// A pointer that is needed is NULL.
    ERR_NULL = -3,
    /// There are no data blocks.
    ERR_NO_DATA = -4,
    /// There are more than `RAIDKIT_MAX_DATA_BLOCKS` data blocks or changes, or a code has more
    /// than `RAIDKIT_CODE_MAX_BLOCKS` blocks.
    ERR_TOO_MANY_BLOCKS = -5,
    /// A length is more than any buffer can have.
    ERR_LENGTH = -6,
    /// An index is out of range.
    ERR_INDEX = -7,
    /// A block is listed as lost twice.
    ERR_REPEATED_INDEX = -8,
    /// More blocks are lost than the parity can recover.
    ERR_TOO_MANY_LOST = -9,
    /// An output overlaps another block.
    ERR_OVERLAP = -10,
    /// The RAID level is unknown, or does not suit this call.
    ERR_LEVEL = -11,
    /// The level has no such layout.
    ERR_LAYOUT = -12,
    /// The member count or the chunk size is out of range.
    ERR_GEOMETRY = -13,
    /// That place holds no data of the array.
    ERR_NOT_DATA = -14,
    /// A struct's size field is too small, or it sets fields that this version does not know.
    ERR_STRUCT_SIZE = -15,
    /// An output buffer is too small.
    ERR_BUFFER_TOO_SMALL = -16,
    /// The request reaches past the end of the array.
    ERR_OUT_OF_RANGE = -17,
    /// The array, or a device, cannot be written.
    ERR_READ_ONLY = -18,
    /// The array has been stopped.
    ERR_STOPPED = -19,
    /// The array's present state does not allow this.
    ERR_BUSY = -20,
    /// Another array or program holds the device.
    ERR_IN_USE = -21,
    /// The device holds data that would be overwritten.
    ERR_WOULD_OVERWRITE = -22,
    /// The device is too small.
    ERR_TOO_SMALL = -23,
    /// A device failed to open, read, write or flush.
    ERR_IO = -24,
    /// Too little redundancy is left to know the data.
    ERR_DATA_LOST = -25,
    /// Too many members have failed.
    ERR_ARRAY_FAILED = -26,
    /// The device holds no md superblock.
    ERR_NO_SUPERBLOCK = -27,
    /// Metadata is damaged, or is of another array.
    ERR_CORRUPT = -28,
    /// The feature is not supported.
    ERR_UNSUPPORTED = -29,
    /// Too few usable members were given.
    ERR_NOT_ENOUGH_MEMBERS = -30,
    /// Going on risks wrong data, and has to be forced.
    ERR_NEEDS_FORCE = -31,
    /// The array has no such member.
    ERR_NO_SUCH_MEMBER = -32,
    /// The array has no such attribute.
    ERR_NO_SUCH_ATTRIBUTE = -33,
    /// The matrix of an erasure code is not known to recover every loss.
    ERR_WEAK_MATRIX = -34,
    /// The progress callback cancelled the job.
    ERR_INTERRUPTED = -35,
}

#[rustfmt::skip]
const TEXTS: &[(Status, &CStr)] = &[
    (Status::OK, c"success"),
    (Status::MISMATCH, c"the parity does not match the data"),
    (Status::CONSISTENT, c"no block is corrupt"),
    (Status::UNEXPLAINED, c"no single block is to blame"),
    (Status::TIMEOUT, c"the time has passed"),
    (Status::INCOMPLETE, c"some of the copy is lost or failed verification"),
    (Status::ERR_INTERNAL, c"internal error in raidkit"),
    (Status::ERR_INVALID_ARGUMENT, c"invalid argument"),
    (Status::ERR_NULL, c"a pointer that is needed is NULL"),
    (Status::ERR_NO_DATA, c"there are no data blocks"),
    (Status::ERR_TOO_MANY_BLOCKS, c"more than 255 data blocks, or 256 blocks in a code"),
    (Status::ERR_LENGTH, c"the length is too great"),
    (Status::ERR_INDEX, c"an index is out of range"),
    (Status::ERR_REPEATED_INDEX, c"a block is listed as lost twice"),
    (Status::ERR_TOO_MANY_LOST, c"too many blocks are lost"),
    (Status::ERR_OVERLAP, c"an output overlaps another block"),
    (Status::ERR_LEVEL, c"unknown or unsuitable RAID level"),
    (Status::ERR_LAYOUT, c"the level has no such layout"),
    (Status::ERR_GEOMETRY, c"bad member count or chunk size"),
    (Status::ERR_NOT_DATA, c"that place holds no array data"),
    (Status::ERR_STRUCT_SIZE, c"bad struct size or unknown fields"),
    (Status::ERR_BUFFER_TOO_SMALL, c"the buffer is too small"),
    (Status::ERR_OUT_OF_RANGE, c"the request reaches past the end of the array"),
    (Status::ERR_READ_ONLY, c"the array, or a device, cannot be written"),
    (Status::ERR_STOPPED, c"the array has been stopped"),
    (Status::ERR_BUSY, c"the array's present state does not allow this"),
    (Status::ERR_IN_USE, c"another array or program holds the device"),
    (Status::ERR_WOULD_OVERWRITE, c"the device holds data that would be overwritten"),
    (Status::ERR_TOO_SMALL, c"the device is too small"),
    (Status::ERR_IO, c"a device failed to open, read, write or flush"),
    (Status::ERR_DATA_LOST, c"too little redundancy is left to know the data"),
    (Status::ERR_ARRAY_FAILED, c"too many members have failed"),
    (Status::ERR_NO_SUPERBLOCK, c"the device holds no md superblock"),
    (Status::ERR_CORRUPT, c"metadata is damaged, or is of another array"),
    (Status::ERR_UNSUPPORTED, c"the feature is not supported"),
    (Status::ERR_NOT_ENOUGH_MEMBERS, c"too few usable members were given"),
    (Status::ERR_NEEDS_FORCE, c"going on risks wrong data, and has to be forced"),
    (Status::ERR_NO_SUCH_MEMBER, c"the array has no such member"),
    (Status::ERR_NO_SUCH_ATTRIBUTE, c"the array has no such attribute"),
    (Status::ERR_WEAK_MATRIX, c"the matrix may not recover every loss"),
    (Status::ERR_INTERRUPTED, c"the job was cancelled"),
];

/// A static English description of a `raidkit_status`. Never NULL, even for an unknown number.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_status_text(status: c_int) -> *const c_char {
    let known = TEXTS.iter().find(|(known, _)| *known as c_int == status);
    known.map_or(c"unknown status", |(_, text)| text).as_ptr()
}

/// Runs the body of a C function. A panic becomes [`Status::ERR_INTERNAL`].
#[inline]
pub(super) fn boundary(body: impl FnOnce() -> Result<(), Status>) -> Status {
    match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => Status::OK,
        Ok(Err(status)) => status,
        Err(_) => Status::ERR_INTERNAL,
    }
}
