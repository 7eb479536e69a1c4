//! Layouts and their address arithmetic for C.

use std::ffi::{CStr, c_char};
use std::slice;

use super::pointers::{needed, require};
use super::status::{Status, boundary};
use crate::layout::{Error, Geometry, Layout, Level, Location};

/// RAID5 and 6: parity moves down a member with each stripe; data starts at the first member.
pub const RAIDKIT_LAYOUT_LEFT_ASYMMETRIC: u32 = 0;
/// RAID5 and 6: parity moves up a member with each stripe; data starts at the first member.
pub const RAIDKIT_LAYOUT_RIGHT_ASYMMETRIC: u32 = 1;
/// RAID5 and 6, the default: parity moves down a member with each stripe; data starts after it.
pub const RAIDKIT_LAYOUT_LEFT_SYMMETRIC: u32 = 2;
/// RAID5 and 6: parity moves up a member with each stripe; data starts after it.
pub const RAIDKIT_LAYOUT_RIGHT_SYMMETRIC: u32 = 3;
/// RAID5 and 6: parity stays on the first members.
pub const RAIDKIT_LAYOUT_PARITY_FIRST: u32 = 4;
/// RAID5 and 6: parity stays on the last members.
pub const RAIDKIT_LAYOUT_PARITY_LAST: u32 = 5;
/// RAID6: DDF's "rotating parity 0 with data restart".
pub const RAIDKIT_LAYOUT_DDF_ZERO_RESTART: u32 = 8;
/// RAID6: DDF's "rotating parity N with data restart".
pub const RAIDKIT_LAYOUT_DDF_N_RESTART: u32 = 9;
/// RAID6: DDF's "rotating parity N with data continuation".
pub const RAIDKIT_LAYOUT_DDF_N_CONTINUE: u32 = 10;
/// RAID6: a left-asymmetric RAID5, and a last member for Q.
pub const RAIDKIT_LAYOUT_LEFT_ASYMMETRIC_6: u32 = 16;
/// RAID6: a right-asymmetric RAID5, and a last member for Q.
pub const RAIDKIT_LAYOUT_RIGHT_ASYMMETRIC_6: u32 = 17;
/// RAID6: a left-symmetric RAID5, and a last member for Q.
pub const RAIDKIT_LAYOUT_LEFT_SYMMETRIC_6: u32 = 18;
/// RAID6: a right-symmetric RAID5, and a last member for Q.
pub const RAIDKIT_LAYOUT_RIGHT_SYMMETRIC_6: u32 = 19;
/// RAID6: P stays on the first member, and Q on the last.
pub const RAIDKIT_LAYOUT_PARITY_FIRST_6: u32 = 20;

// cbindgen needs literals, so the compiler checks them.
const _: () = {
    assert!(RAIDKIT_LAYOUT_LEFT_ASYMMETRIC == Layout::LEFT_ASYMMETRIC.number());
    assert!(RAIDKIT_LAYOUT_RIGHT_ASYMMETRIC == Layout::RIGHT_ASYMMETRIC.number());
    assert!(RAIDKIT_LAYOUT_LEFT_SYMMETRIC == Layout::LEFT_SYMMETRIC.number());
    assert!(RAIDKIT_LAYOUT_RIGHT_SYMMETRIC == Layout::RIGHT_SYMMETRIC.number());
    assert!(RAIDKIT_LAYOUT_PARITY_FIRST == Layout::PARITY_FIRST.number());
    assert!(RAIDKIT_LAYOUT_PARITY_LAST == Layout::PARITY_LAST.number());
    assert!(RAIDKIT_LAYOUT_DDF_ZERO_RESTART == Layout::DDF_ZERO_RESTART.number());
    assert!(RAIDKIT_LAYOUT_DDF_N_RESTART == Layout::DDF_N_RESTART.number());
    assert!(RAIDKIT_LAYOUT_DDF_N_CONTINUE == Layout::DDF_N_CONTINUE.number());
    assert!(RAIDKIT_LAYOUT_LEFT_ASYMMETRIC_6 == Layout::LEFT_ASYMMETRIC_6.number());
    assert!(RAIDKIT_LAYOUT_RIGHT_ASYMMETRIC_6 == Layout::RIGHT_ASYMMETRIC_6.number());
    assert!(RAIDKIT_LAYOUT_LEFT_SYMMETRIC_6 == Layout::LEFT_SYMMETRIC_6.number());
    assert!(RAIDKIT_LAYOUT_RIGHT_SYMMETRIC_6 == Layout::RIGHT_SYMMETRIC_6.number());
    assert!(RAIDKIT_LAYOUT_PARITY_FIRST_6 == Layout::PARITY_FIRST_6.number());
};

/// Room for any layout's name, with its NUL.
pub const RAIDKIT_LAYOUT_NAME_MAX: usize = 32;

/// The shape of a RAID4, 5 or 6 array, or of a RAID0 whose members are equal in size.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct CGeometry {
    /// `sizeof(raidkit_geometry)`.
    pub size: usize,
    /// 0, 4, 5 or 6.
    pub level: i32,
    /// A `RAIDKIT_LAYOUT_*` number. As in Linux, RAID0 and RAID4 ignore it.
    pub layout: u32,
    /// The members, parity included: 1 to 65280 for RAID0, 2 to 256 for RAID4 and 5, and 4 to
    /// 256 for RAID6 (255 with a DDF layout).
    pub members: usize,
    /// The chunk size in bytes: not zero, but not necessarily a power of two.
    pub chunk: u64,
}

/// Finds the member that holds byte `array_offset` of the array, and the byte's offset from the
/// start of that member's data area.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_layout_locate(
    geometry: *const CGeometry,
    array_offset: u64,
    member: *mut usize,
    member_offset: *mut u64,
) -> Status {
    // SAFETY: by the caller's contract, each pointer is NULL or valid.
    boundary(|| unsafe {
        let location = read_geometry(geometry)?.locate(array_offset);
        let (member, member_offset) = (needed(member)?, needed(member_offset)?);
        member.write(location.member);
        member_offset.write(location.offset);
        Ok(())
    })
}

/// The inverse of `raidkit_layout_locate`. Returns `RAIDKIT_ERR_NOT_DATA` if the byte is parity,
/// or would lie 2^64 bytes or more into the array.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_layout_array_offset(
    geometry: *const CGeometry,
    member: usize,
    member_offset: u64,
    array_offset: *mut u64,
) -> Status {
    // SAFETY: by the caller's contract, each pointer is NULL or valid.
    boundary(|| unsafe {
        let (geometry, array_offset) = (read_geometry(geometry)?, needed(array_offset)?);
        require(member < geometry.members(), Status::ERR_INDEX)?;
        let offset = member_offset;
        let found = geometry.array_offset(Location { member, offset });
        array_offset.write(found.ok_or(Status::ERR_NOT_DATA)?);
        Ok(())
    })
}

/// Places one block of the stripe that starts `stripe` chunks into each member. `block` counts
/// the stripe's data in array order, then P, then Q.
///
/// `member` receives the member that holds the block, and `position` its index in the `blocks`
/// of the parity functions. Either may be NULL. P's position is those functions' `data_count`.
/// A DDF layout leaves two positions before it unused, and they must be passed as NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_layout_block(
    geometry: *const CGeometry,
    stripe: u64,
    block: usize,
    member: *mut usize,
    position: *mut usize,
) -> Status {
    // SAFETY: by the caller's contract, each pointer is NULL or valid.
    boundary(|| unsafe {
        let geometry = read_geometry(geometry)?;
        let stripe = geometry.stripe(stripe);
        let width = stripe.syndrome_width();
        let (holder, index) = match block.checked_sub(geometry.data_members()) {
            None => (
                Some(stripe.data_member(block)),
                stripe.syndrome_index(block),
            ),
            Some(0) => (stripe.p_member(), width),
            Some(1) => (stripe.q_member(), width + 1),
            Some(_) => return Err(Status::ERR_INDEX),
        };
        let holder = holder.ok_or(Status::ERR_INDEX)?;
        for (output, value) in [(member, holder), (position, index)] {
            if !output.is_null() {
                output.write(value);
            }
        }
        Ok(())
    })
}

/// Reads a layout's name as mdadm's `--layout` does, for any of md's levels: "left-symmetric" or
/// "ls" for 5 and 6, "n2" for 10, and so on.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_layout_parse(
    level: i32,
    name: *const c_char,
    layout: *mut u32,
) -> Status {
    // SAFETY: by the caller's contract, each pointer is NULL or valid, and `name` ends in NUL.
    boundary(|| unsafe {
        let name = CStr::from_ptr(needed(name.cast_mut())?).to_string_lossy();
        needed(layout)?.write(Layout::parse(level_of(level)?, &name)?.number());
        Ok(())
    })
}

/// Writes mdadm's name for a layout, and a NUL, to the `capacity` bytes at `name`. Returns
/// `RAIDKIT_ERR_LAYOUT` if it has no name.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_layout_name(
    level: i32,
    layout: u32,
    name: *mut c_char,
    capacity: usize,
) -> Status {
    boundary(|| {
        let (name, level) = (needed(name)?, level_of(level)?);
        let text = Layout::from_number(layout).name(level);
        let text = text.ok_or(Status::ERR_LAYOUT)? + "\0";
        debug_assert!(text.len() <= RAIDKIT_LAYOUT_NAME_MAX);
        require(text.len() <= capacity, Status::ERR_BUFFER_TOO_SMALL)?;
        // SAFETY: by the caller's contract `name` has `capacity` bytes, and the text fits.
        unsafe { name.copy_from_nonoverlapping(text.as_ptr().cast(), text.len()) };
        Ok(())
    })
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        match error {
            Error::UnknownLevel(_) | Error::NotStriped(_) => Self::ERR_LEVEL,
            Error::UnknownLayout { .. } | Error::InvalidLayout { .. } => Self::ERR_LAYOUT,
            Error::MemberCount { .. } | Error::ChunkSize(_) => Self::ERR_GEOMETRY,
        }
    }
}

fn level_of(number: i32) -> Result<Level, Status> {
    Level::from_number(number).ok_or(Status::ERR_LEVEL)
}

/// # Safety
///
/// As for [`read_sized`].
unsafe fn read_geometry(geometry: *const CGeometry) -> Result<Geometry, Status> {
    // SAFETY: the caller's.
    let given = unsafe { read_sized(geometry)? };
    let (level, layout) = (level_of(given.level)?, Layout::from_number(given.layout));
    Ok(Geometry::new(level, layout, given.members, given.chunk)?)
}

/// Reads a struct that begins with its own size. One from a later header is accepted if all that
/// this version does not know of it is zero.
///
/// # Safety
///
/// `given` is NULL, or points to as many bytes as the `usize` at its start says.
pub(super) unsafe fn read_sized<T: Copy>(given: *const T) -> Result<T, Status> {
    /// A size beyond this was never set.
    const MAX_SIZE: usize = 4096;

    let given = needed(given.cast_mut())?;
    // SAFETY: the size comes first, and only the bytes that it vouches for are read.
    unsafe {
        let size = given.cast::<usize>().read();
        let is_plausible = (size_of::<T>()..=MAX_SIZE).contains(&size);
        require(is_plausible, Status::ERR_STRUCT_SIZE)?;
        let unknown = slice::from_raw_parts(given.add(1).cast::<u8>(), size - size_of::<T>());
        require(unknown.iter().all(|&it| it == 0), Status::ERR_STRUCT_SIZE)?;
        Ok(given.read())
    }
}
