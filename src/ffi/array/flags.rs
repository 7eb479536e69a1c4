//! Flags. Each has a bit of its own, so that one in the wrong place is noticed.

use super::failure::Result;
use crate::ffi::status::Status;

/// Write nothing.
pub const RAIDKIT_READ_ONLY: u32 = 1 << 0;
/// Bypass the page cache.
pub const RAIDKIT_DIRECT: u32 = 1 << 1;
/// Return only once the write is durable.
pub const RAIDKIT_FUA: u32 = 1 << 2;
/// Members may free the space of what is zeroed.
pub const RAIDKIT_DEALLOCATE: u32 = 1 << 3;
/// Go on in spite of a risk.
pub const RAIDKIT_FORCE: u32 = 1 << 4;
/// Skip the resync of new space. That is right only if the members agree, as zeroed ones do.
pub const RAIDKIT_ASSUME_CLEAN: u32 = 1 << 5;
/// Accept members that hold a superblock, a file system or a partition table.
pub const RAIDKIT_OVERWRITE: u32 = 1 << 6;
/// Make no bitmap, even on members of over 100 GiB.
pub const RAIDKIT_NO_BITMAP: u32 = 1 << 7;
/// Give a RAID5 a partial parity log.
pub const RAIDKIT_PPL: u32 = 1 << 8;
/// Insist on as many members as were active when the array last ran.
pub const RAIDKIT_REQUIRE_AS_BEFORE: u32 = 1 << 9;
/// Insist on a member for every slot.
pub const RAIDKIT_REQUIRE_ALL: u32 = 1 << 10;
/// Mark the array as needing a full resync.
pub const RAIDKIT_UPDATE_RESYNC: u32 = 1 << 11;
/// 0.90 metadata: record `new_minor` as the preferred md device number.
pub const RAIDKIT_UPDATE_SUPER_MINOR: u32 = 1 << 12;
/// 0.90 metadata: count the devices anew.
pub const RAIDKIT_UPDATE_SUMMARIES: u32 = 1 << 13;
/// 0.90 metadata: rewrite it in this machine's byte order.
pub const RAIDKIT_UPDATE_BYTE_ORDER: u32 = 1 << 14;
/// 0.90 metadata: mend what Linux 2.2 wrote on SPARC.
pub const RAIDKIT_UPDATE_SPARC22: u32 = 1 << 15;
/// Use all of the smallest member, including what its device has grown by.
pub const RAIDKIT_MAX_SIZE: u32 = 1 << 16;
/// Add the device as a spare, even if it has been a member.
pub const RAIDKIT_AS_SPARE: u32 = 1 << 17;
/// Return the device to its former slot, or leave it untouched.
pub const RAIDKIT_RE_ADD: u32 = 1 << 18;
/// Add the device as the journal.
pub const RAIDKIT_AS_JOURNAL: u32 = 1 << 19;
/// Use the page cache, even for a block device.
pub const RAIDKIT_BUFFERED: u32 = 1 << 20;
/// Check parity and copies while copying.
pub const RAIDKIT_VERIFY: u32 = 1 << 21;
/// Go on with a copy that was cut off.
pub const RAIDKIT_RESUME: u32 = 1 << 22;
/// Mend what a scrub finds.
pub const RAIDKIT_REPAIR: u32 = 1 << 23;

/// Which of `known` are set in `flags`. Any other bit is an error.
pub(super) fn unpack<const N: usize>(flags: u32, known: [u32; N]) -> Result<[bool; N]> {
    match known.iter().fold(flags, |rest, flag| rest & !flag) {
        0 => Ok(known.map(|flag| flags & flag != 0)),
        rest => Err(Status::ERR_INVALID_ARGUMENT
            .because(format_args!("the flags {rest:#x} do not apply here"))),
    }
}

/// Whether to bypass the page cache, if `RAIDKIT_DIRECT` or `RAIDKIT_BUFFERED` says.
pub(super) fn direct_io(direct: bool, buffered: bool) -> Result<Option<bool>> {
    if direct && buffered {
        return exclusive("RAIDKIT_DIRECT", "RAIDKIT_BUFFERED");
    }
    Ok((direct || buffered).then_some(direct))
}

pub(super) fn exclusive<T>(first: &str, second: &str) -> Result<T> {
    Err(Status::ERR_INVALID_ARGUMENT
        .because(format_args!("{first} and {second} exclude each other")))
}
