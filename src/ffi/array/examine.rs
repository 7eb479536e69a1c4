//! The superblock of a device that need not be in a running array.

use std::ffi::c_char;
use std::mem::MaybeUninit;

use super::arena::{Arena, Owned};
use super::arguments::required;
use super::device::CDevice;
use super::failure::{free, reported};
use super::flags::{RAIDKIT_FORCE, unpack};
use super::info::{CReshapeInfo, or_none, reshape_info, seconds};
use super::members::RAIDKIT_NONE;
use super::names::CMemberState;
use super::range::CRange;
use crate::array::{Examination, zero_superblock};
use crate::ffi::status::Status;

/// What one member's superblock says. During a reshape, its own fields describe the old shape.
#[repr(C)]
pub struct CExamination {
    pub size: usize,
    /// Why an assembly would refuse the member, or NULL. With a defect, any field may be wrong.
    pub defect: *const c_char,
    /// Such as "1.2".
    pub metadata: *const c_char,
    pub uuid: *const c_char,
    pub name: *const c_char,
    /// As in `raidkit_array_info`.
    pub level: i32,
    pub layout: u32,
    pub raid_disks: u32,
    /// The slot that it works in, or `RAIDKIT_NONE`.
    pub slot: i32,
    pub chunk: u64,
    /// How much of each member is used. Linear and RAID0 use all of `data_size`.
    pub component_size: u64,
    /// In seconds since 1970.
    pub created: u64,
    /// When this superblock was written, and how often the array's had been by then.
    pub updated: u64,
    pub events: u64,
    /// Where a resync has to start; `RAIDKIT_NONE` if the array is clean.
    pub resync_offset: i64,
    /// NULL if none is under way.
    pub reshape: *const CReshapeInfo,
    /// How much of it has been rebuilt, while that goes on; else `RAIDKIT_NONE`.
    pub recovered: i64,
    /// Where its data starts, and its room for data.
    pub data_offset: u64,
    pub data_size: u64,
    /// Counted from the start of the device.
    pub bad_blocks: *const CRange,
    pub bad_block_count: usize,
    pub state: CMemberState,
    /// 1 if reads avoid it.
    pub write_mostly: i32,
}

/// Reads the superblock of `device`; of several, the one created last. It takes no lock. Free the
/// result with `raidkit_examination_free`.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_device_examine(
    device: Option<&CDevice>,
    examination: Option<&mut MaybeUninit<*mut CExamination>>,
) -> Status {
    reported(|| {
        let device = required(device, "device")?;
        let output = required(examination, "examination")?;
        let (sb, mut arena) = (Examination::of(&device.share())?, Arena::default());
        let bad_blocks = sb.bad_blocks.unwrap_or_default();
        let fields = CExamination {
            size: size_of::<CExamination>(),
            defect: arena.optional_text(sb.defect),
            metadata: arena.text(sb.metadata),
            uuid: arena.text(sb.uuid),
            name: arena.text(sb.name),
            level: sb.level.number(),
            layout: sb.layout.number(),
            raid_disks: sb.raid_disks as u32,
            slot: sb.slot.map_or(RAIDKIT_NONE, |slot| slot as i32),
            chunk: sb.chunk,
            component_size: sb.component_size,
            created: seconds(sb.created),
            updated: seconds(sb.updated),
            events: sb.events,
            resync_offset: or_none(sb.resync_offset),
            reshape: arena.list(sb.reshape.as_ref().map(reshape_info)),
            recovered: or_none(sb.recovered),
            data_offset: sb.data_offset,
            data_size: sb.data_size,
            bad_blocks: arena.list(bad_blocks.iter().map(CRange::from)),
            bad_block_count: bad_blocks.len(),
            state: sb.state.into(),
            write_mostly: sb.write_mostly.into(),
        };
        arena.give(output, fields, ());
        Ok(())
    })
}

/// Frees an examination and all that it points to. NULL is allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_examination_free(examination: *mut CExamination) {
    // SAFETY: by the header's contract it came from `raidkit_device_examine`.
    free(unsafe { Owned::<_>::take(examination) });
}

/// Erases every md superblock on `device`. The data stays. A member of a running array is refused.
/// Flags: `RAIDKIT_FORCE`, for a superblock that is too damaged to decode.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_device_zero_superblock(device: Option<&CDevice>, flags: u32) -> Status {
    reported(|| {
        let (device, [force]) = (required(device, "device")?, unpack(flags, [RAIDKIT_FORCE])?);
        Ok(zero_superblock(device.share(), force)?)
    })
}
