//! A snapshot of an array, as one tree of structs that is freed at once.

use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::time::SystemTime;

use super::arena::{Arena, Owned};
use super::arguments::required;
use super::failure::free;
use super::members::RAIDKIT_NONE;
use super::names::{CArrayState, CJournalMode, CMemberState, CPolicy, CRejectionKind, CSyncAction};
use super::range::CRange;
use super::{CArray, on};
use crate::array::{self, BitmapStatus, MemberStatus, Rejection, ReshapeStatus, SyncStatus};
use crate::ffi::status::Status;

/// One member at one moment.
#[repr(C)]
pub struct CMemberInfo {
    pub size: usize,
    /// Its device's path or name.
    pub name: *const c_char,
    /// What other calls know it by.
    pub number: i32,
    /// The slot that it works in, or `RAIDKIT_NONE`.
    pub slot: i32,
    pub state: CMemberState,
    /// 1 if reads avoid it.
    pub write_mostly: i32,
    /// 1 if the next spare is to take over from it.
    pub wants_replacement: i32,
    /// The read errors mended over its life.
    pub corrected_reads: u32,
    /// How much of it has been rebuilt, while that goes on; else `RAIDKIT_NONE`.
    pub recovered: i64,
    /// Where its data starts.
    pub data_offset: u64,
    /// Where it will start after the reshape that is under way.
    pub new_data_offset: u64,
    /// Its room for data.
    pub data_size: u64,
    /// Counted from the start of the device.
    pub bad_blocks: *const CRange,
    pub bad_block_count: usize,
}

/// A device that an assembly did not use.
#[repr(C)]
pub struct CRejection {
    pub size: usize,
    pub name: *const c_char,
    pub reason: *const c_char,
    pub kind: CRejectionKind,
}

/// A running sync. Positions count bytes of each member, or for a RAID10 scrub, of the array.
#[repr(C)]
pub struct CSyncInfo {
    pub size: usize,
    pub completed: u64,
    pub total: u64,
    /// Bytes a second, over the last half minute.
    pub speed: u64,
    pub action: CSyncAction,
}

/// The shape that an array is changing to.
#[repr(C)]
pub struct CReshapeInfo {
    pub size: usize,
    /// The array offset that divides the shapes.
    pub position: u64,
    pub chunk: u64,
    pub level: i32,
    pub layout: u32,
    pub raid_disks: u32,
    /// 1 if the new shape lies above `position`, and not below.
    pub backwards: i32,
}

/// A write-intent bitmap.
#[repr(C)]
pub struct CBitmapInfo {
    pub size: usize,
    /// NULL if it is on the members.
    pub file: *const c_char,
    /// The bytes that each bit stands for.
    pub chunk: u64,
    pub bits: u64,
    pub dirty_bits: u64,
    pub delay_seconds: u32,
    pub write_behind: u32,
}

/// An array at one moment. During a reshape, its own fields describe the old shape.
#[repr(C)]
pub struct CArrayInfo {
    /// In this and the structs that it points to: how much of each the running library knows.
    pub size: usize,
    pub state: CArrayState,
    /// md's number: 0, 1, 4, 5, 6 or 10; -1 for linear, -4 for multipath, -5 for faulty.
    pub level: i32,
    /// md's number, which `raidkit_layout_name` spells.
    pub layout: u32,
    /// The number of slots.
    pub raid_disks: u32,
    /// The slots without a complete, working member.
    pub degraded: u32,
    pub preferred_minor: u32,
    pub policy: CPolicy,
    pub journal_mode: CJournalMode,
    /// 0 where the level has no chunks.
    pub chunk: u64,
    /// What can be read and written.
    pub array_size: u64,
    /// How much of each member is used; 0 for linear and RAID0, which use all.
    pub component_size: u64,
    /// Such as "1.2"; NULL for an array without superblocks.
    pub metadata: *const c_char,
    pub uuid: *const c_char,
    pub name: *const c_char,
    /// In seconds since 1970.
    pub created: u64,
    /// When the superblocks were last written, and how often they have been.
    pub updated: u64,
    pub events: u64,
    /// Each of these three is NULL if there is none.
    pub bitmap: *const CBitmapInfo,
    pub sync: *const CSyncInfo,
    pub reshape: *const CReshapeInfo,
    /// The error that stopped the last sync, or NULL.
    pub sync_error: *const c_char,
    /// Where a resync has still to start from, or `RAIDKIT_NONE`.
    pub resync_offset: i64,
    /// The 512-byte sectors that the last resync, check or repair found wrong.
    pub mismatch_sectors: u64,
    /// The sectors that it left wrong, or could not read from any member.
    pub unrepaired_sectors: u64,
    /// In the order of their numbers.
    pub members: *const *const CMemberInfo,
    pub member_count: usize,
    pub rejected: *const *const CRejection,
    pub rejected_count: usize,
    /// Ranges of the array that may have read wrong since it was forced.
    pub at_risk: *const CRange,
    pub at_risk_count: usize,
    /// The sync that the array needs, and that cannot run now.
    pub pending_sync: CSyncAction,
}

/// Describes the array as it is now. Free the result with `raidkit_array_info_free`.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_get_info(
    array: Option<&CArray>,
    info: Option<&mut MaybeUninit<*mut CArrayInfo>>,
) -> Status {
    on(array, |array| {
        let (info, mut arena) = (required(info, "info")?, Arena::default());
        let snapshot = array_info(&mut arena, &array.status()?);
        arena.give(info, snapshot, ());
        Ok(())
    })
}

/// Frees an info and all that it points to. NULL is allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_array_info_free(info: *mut CArrayInfo) {
    // SAFETY: by the header's contract it came from `raidkit_array_get_info`.
    free(unsafe { Owned::<_>::take(info) });
}

pub(super) fn or_none(offset: Option<u64>) -> i64 {
    offset.map_or(RAIDKIT_NONE.into(), |offset| offset as i64)
}

pub(super) fn seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH)
        .map_or(0, |since| since.as_secs())
}

fn array_info(arena: &mut Arena, status: &array::Status) -> CArrayInfo {
    let bitmap = status.bitmap.as_ref().map(|it| bitmap_info(arena, it));
    CArrayInfo {
        size: size_of::<CArrayInfo>(),
        state: status.state.into(),
        level: status.level.number(),
        layout: status.layout.number(),
        raid_disks: status.raid_disks as u32,
        degraded: status.degraded as u32,
        preferred_minor: status.preferred_minor,
        policy: status.policy.into(),
        journal_mode: status
            .journal_mode
            .map_or(CJournalMode::JOURNAL_NONE, Into::into),
        chunk: status.chunk,
        array_size: status.size,
        component_size: status.component_size,
        metadata: arena.optional_text(status.metadata),
        uuid: arena.text(status.uuid),
        name: arena.text(&status.name),
        created: seconds(status.created),
        updated: seconds(status.updated),
        events: status.events,
        bitmap: arena.list(bitmap),
        sync: arena.list(status.sync.as_ref().map(sync_info)),
        reshape: arena.list(status.reshape.as_ref().map(reshape_info)),
        sync_error: arena.optional_text(status.sync_error.as_ref()),
        resync_offset: or_none(status.resync_offset),
        mismatch_sectors: status.mismatch_sectors,
        unrepaired_sectors: status.unrepaired_sectors,
        members: arena.each(&status.members, member_info),
        member_count: status.members.len(),
        rejected: arena.each(&status.rejected, rejection),
        rejected_count: status.rejected.len(),
        at_risk: arena.list(status.at_risk.iter().map(CRange::from)),
        at_risk_count: status.at_risk.len(),
        pending_sync: status
            .pending_sync
            .map_or(CSyncAction::SYNC_NONE, Into::into),
    }
}

fn member_info(arena: &mut Arena, member: &MemberStatus) -> CMemberInfo {
    CMemberInfo {
        size: size_of::<CMemberInfo>(),
        name: arena.text(&member.name),
        number: member.id.number() as i32,
        slot: member.slot.map_or(RAIDKIT_NONE, |slot| slot as i32),
        state: member.state.into(),
        write_mostly: member.write_mostly.into(),
        wants_replacement: member.wants_replacement.into(),
        corrected_reads: member.corrected_reads,
        recovered: or_none(member.recovered),
        data_offset: member.data_offset,
        new_data_offset: member.new_data_offset.unwrap_or(member.data_offset),
        data_size: member.data_size,
        bad_blocks: arena.list(member.bad_blocks.iter().map(CRange::from)),
        bad_block_count: member.bad_blocks.len(),
    }
}

fn rejection(arena: &mut Arena, rejection: &Rejection) -> CRejection {
    CRejection {
        size: size_of::<CRejection>(),
        name: arena.text(&rejection.name),
        reason: arena.text(&rejection.reason),
        kind: rejection.kind.into(),
    }
}

fn sync_info(sync: &SyncStatus) -> CSyncInfo {
    CSyncInfo {
        size: size_of::<CSyncInfo>(),
        completed: sync.completed,
        total: sync.total,
        speed: sync.speed,
        action: sync.action.into(),
    }
}

pub(super) fn reshape_info(reshape: &ReshapeStatus) -> CReshapeInfo {
    CReshapeInfo {
        size: size_of::<CReshapeInfo>(),
        position: reshape.position,
        chunk: reshape.chunk,
        level: reshape.level.number(),
        layout: reshape.layout.number(),
        raid_disks: reshape.raid_disks as u32,
        backwards: reshape.backwards.into(),
    }
}

fn bitmap_info(arena: &mut Arena, bitmap: &BitmapStatus) -> CBitmapInfo {
    CBitmapInfo {
        size: size_of::<CBitmapInfo>(),
        file: arena.optional_text(bitmap.file.as_ref()),
        chunk: bitmap.chunk,
        bits: bitmap.bits,
        dirty_bits: bitmap.dirty_bits,
        delay_seconds: bitmap.delay.as_secs() as u32,
        write_behind: bitmap.write_behind,
    }
}
