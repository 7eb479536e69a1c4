//! Members joining, leaving and changing places. C knows a member by its device number.

use std::ffi::c_char;
use std::fmt::Display;
use std::mem::MaybeUninit;

use super::arguments::{required, text};
use super::device::CDevice;
use super::failure::{Failure, Result};
use super::flags::{RAIDKIT_AS_JOURNAL, RAIDKIT_AS_SPARE, RAIDKIT_RE_ADD, exclusive, unpack};
use super::{CArray, on};
use crate::array::MemberId;
use crate::ffi::status::Status;

/// No member, slot, offset or time limit.
pub const RAIDKIT_NONE: i32 = -1;

fn no_member(which: impl Display) -> Failure {
    Status::ERR_NO_SUCH_MEMBER.because(format_args!("the array has no member {which}"))
}

fn id(member: i32) -> Result<MemberId> {
    let number = member.try_into().map_err(|_| no_member(member))?;
    Ok(MemberId::from_number(number))
}

fn give_number(output: &mut MaybeUninit<i32>, found: Option<MemberId>, which: &str) -> Result<()> {
    output.write(found.ok_or_else(|| no_member(which))?.number() as i32);
    Ok(())
}

/// Finds the number of the member that fills `slot`, working or not.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_member_in_slot(
    array: Option<&CArray>,
    slot: i32,
    member: Option<&mut MaybeUninit<i32>>,
) -> Status {
    on(array, |array| {
        let found = slot.try_into().ok().and_then(|it| array.member_in_slot(it));
        give_number(
            required(member, "member")?,
            found,
            &format!("in slot {slot}"),
        )
    })
}

/// Finds the number of the member whose device has this path or name.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_array_member_named(
    array: Option<&CArray>,
    name: *const c_char,
    member: Option<&mut MaybeUninit<i32>>,
) -> Status {
    on(array, |array| {
        // SAFETY: the header's contract.
        let (member, name) = (required(member, "member")?, unsafe { text(name, "name") }?);
        give_number(member, array.member_named(name), &format!("'{name}'"))
    })
}

/// Adds a device. With no flags it returns to its former slot if it can, and is else overwritten to
/// become a spare. A rebuild starts if one is needed. `member`, unless NULL, receives its number.
///
/// Flags: one of `RAIDKIT_AS_SPARE`, `RAIDKIT_RE_ADD` and `RAIDKIT_AS_JOURNAL`.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_add(
    array: Option<&CArray>,
    device: Option<&CDevice>,
    flags: u32,
    member: Option<&mut MaybeUninit<i32>>,
) -> Status {
    on(array, |array| {
        let device = required(device, "device")?.share();
        let known = [RAIDKIT_AS_SPARE, RAIDKIT_RE_ADD, RAIDKIT_AS_JOURNAL];
        let added = match unpack(flags, known)? {
            [false, false, false] => array.add(device),
            [true, false, false] => array.add_spare(device),
            [false, true, false] => array.re_add(device),
            [false, false, true] => array.add_journal(device),
            _ => return exclusive("RAIDKIT_AS_SPARE, RAIDKIT_RE_ADD", "RAIDKIT_AS_JOURNAL"),
        }?;
        if let Some(member) = member {
            member.write(added.number() as i32);
        }
        Ok(())
    })
}

/// Stops using a member. Returns `RAIDKIT_ERR_BUSY` if the array would lose data without it.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_fail(array: Option<&CArray>, member: i32) -> Status {
    on(array, |array| Ok(array.fail(id(member)?)?))
}

/// Releases a faulty member or a spare.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_remove(array: Option<&CArray>, member: i32) -> Status {
    on(array, |array| Ok(array.remove(id(member)?).map(drop)?))
}

/// Copies a working member to `spare`, and only then fails it, so that no redundancy is lost on the
/// way. With `RAIDKIT_NONE`, the next spare to be available is used.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_replace(array: Option<&CArray>, member: i32, spare: i32) -> Status {
    on(array, |array| {
        let spare = (spare != RAIDKIT_NONE).then(|| id(spare)).transpose()?;
        Ok(array.replace(id(member)?, spare)?)
    })
}

/// Unless `write_mostly` is 0, a RAID1 reads from `member` only when no other can serve.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_set_write_mostly(
    array: Option<&CArray>,
    member: i32,
    write_mostly: i32,
) -> Status {
    on(array, |array| {
        Ok(array.set_write_mostly(id(member)?, write_mostly != 0)?)
    })
}

/// Writes each of a member's bad blocks anew from the other members. Those that take the write are
/// good again; the member's info lists the rest.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_retest_bad_blocks(array: Option<&CArray>, member: i32) -> Status {
    on(array, |array| {
        Ok(array.retest_bad_blocks(id(member)?).map(drop)?)
    })
}

/// Empties a member's bad-block log. What those blocks hold is then returned as data, right or
/// wrong, until a repair or a write replaces it.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_clear_bad_blocks(array: Option<&CArray>, member: i32) -> Status {
    on(array, |array| Ok(array.clear_bad_blocks(id(member)?)?))
}
