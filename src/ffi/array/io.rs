//! Reading and writing.

use std::ffi::c_void;
use std::mem::MaybeUninit;

use super::arguments::{list, required, room, sized};
use super::failure::{Failure, Result};
use super::flags::{RAIDKIT_DEALLOCATE, RAIDKIT_FUA, unpack};
use super::{CArray, on};
use crate::array::Request;
use crate::ffi::status::Status;

/// The array's size in bytes; 0 once it is stopped.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_size(
    array: Option<&CArray>,
    size: Option<&mut MaybeUninit<u64>>,
) -> Status {
    on(array, |array| {
        required(size, "size")?.write(array.size());
        Ok(())
    })
}

/// Reads `len` bytes at any `offset`. Data that cannot be known is `RAIDKIT_ERR_DATA_LOST`, never
/// a guess. If the members fail the read, the buffer's content is unspecified.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_array_read(
    array: Option<&CArray>,
    buffer: *mut c_void,
    len: usize,
    offset: u64,
) -> Status {
    on(array, |array| {
        // SAFETY: the header's contract.
        let into = unsafe { room(buffer.cast(), len as u64) }?;
        Ok(array.read(into, offset)?)
    })
}

/// Writes `len` bytes at any `offset`. Later reads see them. They are durable after the next flush,
/// or on return with the flag `RAIDKIT_FUA`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_array_write(
    array: Option<&CArray>,
    buffer: *const c_void,
    len: usize,
    offset: u64,
    flags: u32,
) -> Status {
    on(array, |array| {
        // SAFETY: the header's contract.
        let bytes = unsafe { list(buffer.cast(), len as u64, "buffer") }?;
        match unpack(flags, [RAIDKIT_FUA])? {
            [true] => Ok(array.write_fua(bytes, offset)?),
            [false] => Ok(array.write(bytes, offset)?),
        }
    })
}

/// Makes `len` bytes at `offset` read as zeros. Flags: `RAIDKIT_DEALLOCATE`.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_write_zeroes(
    array: Option<&CArray>,
    offset: u64,
    len: u64,
    flags: u32,
) -> Status {
    on(array, |array| {
        let [deallocate] = unpack(flags, [RAIDKIT_DEALLOCATE])?;
        Ok(array.write_zeroes(offset, len, deallocate)?)
    })
}

/// Lets the members free the space of `len` bytes at `offset`. Each of them then reads as before or
/// as zero; without redundancy, as the member decides.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_discard(array: Option<&CArray>, offset: u64, len: u64) -> Status {
    on(array, |array| Ok(array.discard(offset, len)?))
}

/// Makes durable every write that has returned.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_flush(array: Option<&CArray>) -> Status {
    on(array, |array| Ok(array.flush()?))
}

/// As `raidkit_array_read`.
pub const RAIDKIT_OP_READ: u32 = 1;
/// As `raidkit_array_write`, with no flags.
pub const RAIDKIT_OP_WRITE: u32 = 2;
/// As `raidkit_array_write_zeroes`.
pub const RAIDKIT_OP_WRITE_ZEROES: u32 = 3;
/// As `raidkit_array_discard`.
pub const RAIDKIT_OP_DISCARD: u32 = 4;
/// As `raidkit_array_flush`; it covers the requests before it.
pub const RAIDKIT_OP_FLUSH: u32 = 5;

/// One I/O of a batch. Its operation reads the fields that the function of that name takes.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct CRequest {
    /// `sizeof(raidkit_request)`.
    pub size: usize,
    /// A `RAIDKIT_OP_*` number.
    pub operation: u32,
    pub flags: u32,
    pub buffer: *mut c_void,
    pub len: u64,
    pub offset: u64,
}

/// Runs `count` requests, with the same outcome as one after the other. Neighbouring reads go to
/// the members together, and writes to one stripe are gathered in whatever order they come.
///
/// Returns the first failure. `results`, unless NULL, receives each request's status. If a request
/// is malformed, or a read's buffer overlaps another buffer, none runs and `results` is untouched.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_array_submit(
    array: Option<&CArray>,
    requests: *const CRequest,
    count: usize,
    results: *mut Status,
) -> Status {
    // SAFETY: the header's contract, and the check that no buffer is borrowed against the rules.
    on(array, |array| unsafe {
        let given = read_requests(requests, count)?;
        check_overlap(&given)?;
        let mut batch = given
            .iter()
            .map(|given| request(given))
            .collect::<Result<Vec<_>>>()?;
        // Each result is looked at below.
        let _ = array.submit(&mut batch);
        let mut first = None;
        for (index, request) in batch.iter().enumerate() {
            let failure = request.result().and_then(|it| it.err()).map(Failure::from);
            if !results.is_null() {
                let status = failure.as_ref().map_or(Status::OK, |it| it.status);
                results.add(index).write(status);
            }
            first = first.or(failure);
        }
        first.map_or(Ok(()), Err)
    })
}

/// Each is as long as it says, which in a later header may be longer than here.
///
/// # Safety
///
/// The header's contract.
unsafe fn read_requests(mut next: *const CRequest, count: usize) -> Result<Vec<CRequest>> {
    // SAFETY: the caller's.
    unsafe {
        list(next, count as u64, "requests")?;
        let requests = (0..count).map(|_| {
            let request = sized(next, "a request")?;
            if request.size % align_of::<CRequest>() != 0 {
                return Err(Status::ERR_STRUCT_SIZE.because("the size field of a request is wrong"));
            }
            next = next.byte_add(request.size);
            Ok(request)
        });
        requests.collect()
    }
}

fn check_overlap(requests: &[CRequest]) -> Result<()> {
    let has_buffer = |r: &&CRequest| {
        matches!(r.operation, RAIDKIT_OP_READ | RAIDKIT_OP_WRITE)
            && r.len > 0
            && !r.buffer.is_null()
    };
    let mut buffers: Vec<_> = requests.iter().filter(has_buffer).collect();
    buffers.sort_unstable_by_key(|request| request.buffer);
    let (mut end_of_any, mut end_of_reads) = (0, 0);
    for request in buffers {
        let start = request.buffer.addr() as u64;
        let is_read = request.operation == RAIDKIT_OP_READ;
        if start < if is_read { end_of_any } else { end_of_reads } {
            return Err(
                Status::ERR_OVERLAP.because("a read's buffer overlaps another buffer of the batch")
            );
        }
        end_of_any = end_of_any.max(start.saturating_add(request.len));
        if is_read {
            end_of_reads = end_of_any;
        }
    }
    Ok(())
}

/// # Safety
///
/// The header's contract, and a read has its buffer to itself.
unsafe fn request(given: &CRequest) -> Result<Request<'_>> {
    let (operation, buffer, len, offset) = (given.operation, given.buffer, given.len, given.offset);
    let allowed = if operation == RAIDKIT_OP_WRITE_ZEROES {
        RAIDKIT_DEALLOCATE
    } else {
        0
    };
    let [deallocate] = unpack(given.flags, [allowed])?;
    Ok(match operation {
        // SAFETY: the caller's.
        RAIDKIT_OP_READ => Request::read(unsafe { room(buffer.cast(), len) }?, offset),
        // SAFETY: the caller's.
        RAIDKIT_OP_WRITE => Request::write(unsafe { list(buffer.cast(), len, "buffer") }?, offset),
        RAIDKIT_OP_WRITE_ZEROES => Request::write_zeroes(offset, len, deallocate),
        RAIDKIT_OP_DISCARD => Request::discard(offset, len),
        RAIDKIT_OP_FLUSH => Request::flush(),
        _ => {
            return Err(Status::ERR_INVALID_ARGUMENT
                .because(format_args!("there is no operation {operation}")));
        }
    })
}
