//! Policies, attributes and counters.

use std::ffi::c_char;
use std::mem::MaybeUninit;

use super::arena::c_string;
use super::arguments::{Maybe, chosen, path, required, sized, text};
use super::device::CDevice;
use super::failure::Result;
use super::flags::exclusive;
use super::names::{CJournalMode, CPolicy};
use super::{CArray, on};
use crate::array::{BitmapOptions, Counter};
use crate::ffi::status::Status;

/// A new write-intent bitmap. By default it lies on every member.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct CBitmapOptions {
    /// `sizeof(raidkit_bitmap_options)`.
    pub size: usize,
    /// A file to create for it, not on the array.
    pub path: *const c_char,
    /// In place of `path`, a device for it. A built array uses a bitmap that is there already.
    pub device: *const CDevice,
    /// The bytes that each bit stands for: a power of two from 4 KiB to 2 GiB.
    pub chunk: u64,
    /// A bit is cleared between one and two of these delays after its last write. The default is 5.
    pub delay_seconds: u32,
    /// RAID1: how many writes, at most 16383, may return before write-mostly members have them.
    pub write_behind: u32,
}

/// # Safety
///
/// The header's contract.
pub(super) unsafe fn bitmap_options(options: *const CBitmapOptions) -> Result<BitmapOptions> {
    // SAFETY: the caller's.
    unsafe {
        let given = sized(options, "the bitmap options")?;
        let bitmap = match (path(given.path), given.device.as_ref()) {
            (None, None) => BitmapOptions::internal(),
            (Some(path), None) => BitmapOptions::file(path),
            (None, Some(device)) => BitmapOptions::device(device.share()),
            (Some(_), Some(_)) => return exclusive("the bitmap's path", "its device"),
        };
        Ok(bitmap
            .maybe(chosen(given.chunk), BitmapOptions::chunk)
            .maybe(chosen(given.delay_seconds), BitmapOptions::delay_seconds)
            .write_behind(given.write_behind))
    }
}

/// Gives a running array a write-intent bitmap.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_array_add_bitmap(
    array: Option<&CArray>,
    options: *const CBitmapOptions,
) -> Status {
    on(array, |array| {
        // SAFETY: the header's contract.
        let bitmap = unsafe { bitmap_options(options) }?;
        Ok(array.add_bitmap(&bitmap)?)
    })
}

/// Changes to `RAIDKIT_POLICY_PPL`, or to `RAIDKIT_POLICY_RESYNC`, which gives up a bitmap, a log
/// or a journal. The journal's device is then faulty, and can be removed.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_set_policy(array: Option<&CArray>, policy: u32) -> Status {
    on(array, |array| Ok(array.set_policy(CPolicy::read(policy)?)?))
}

/// Sets a `raidkit_journal_mode`, until the array stops.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_set_journal_mode(array: Option<&CArray>, mode: u32) -> Status {
    on(array, |array| {
        Ok(array.set_journal_mode(CJournalMode::read(mode)?)?)
    })
}

/// Makes the array read-only, which marks it clean and pauses any sync, or with 0, writable.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_set_read_only(array: Option<&CArray>, read_only: i32) -> Status {
    on(array, |array| Ok(array.set_read_only(read_only != 0)?))
}

/// Sets an attribute by md's name in sysfs, such as "sync_speed_max" or "rd0/state".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_array_set_attribute(
    array: Option<&CArray>,
    name: *const c_char,
    value: *const c_char,
) -> Status {
    // SAFETY: the header's contract.
    on(array, |array| unsafe {
        Ok(array.set_attribute(text(name, "name")?, text(value, "value")?)?)
    })
}

/// Reads an attribute as md would show it. Free the value with `raidkit_text_free`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_array_attribute(
    array: Option<&CArray>,
    name: *const c_char,
    value: Option<&mut MaybeUninit<*mut c_char>>,
) -> Status {
    on(array, |array| {
        // SAFETY: the header's contract.
        let (value, name) = (required(value, "value")?, unsafe { text(name, "name") }?);
        give_text(value, &array.attribute(name)?)
    })
}

/// Lists the attributes that can be read, one on each line. Free it with `raidkit_text_free`.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_attribute_names(
    array: Option<&CArray>,
    names: Option<&mut MaybeUninit<*mut c_char>>,
) -> Status {
    on(array, |array| {
        let names = required(names, "names")?;
        let lines: String = array
            .attributes()?
            .into_iter()
            .map(|(name, _)| name + "\n")
            .collect();
        give_text(names, &lines)
    })
}

/// Frees a text from an array, which the program may have changed in any way. NULL is allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_text_free(text: *mut c_char) {
    // SAFETY: it is NULL or came from `strdup`.
    unsafe { libc::free(text.cast()) }
}

/// Reads a counter, such as "reads" or "member_written_bytes". For a name that is unknown,
/// `raidkit_last_error` lists them all.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_array_counter(
    array: Option<&CArray>,
    name: *const c_char,
    value: Option<&mut MaybeUninit<u64>>,
) -> Status {
    on(array, |array| {
        // SAFETY: the header's contract.
        let (value, name) = (required(value, "value")?, unsafe { text(name, "name") }?);
        let Some(&counter) = Counter::ALL.iter().find(|counter| counter.name() == name) else {
            let all = Vec::from_iter(Counter::ALL.iter().map(|counter| counter.name())).join(", ");
            return Err(Status::ERR_INVALID_ARGUMENT
                .because(format_args!("'{name}' is none of the counters: {all}")));
        };
        value.write(array.counter(counter));
        Ok(())
    })
}

/// A copy in C's own heap, as `CString` could not free one that `strtok` has cut short.
fn give_text(output: &mut MaybeUninit<*mut c_char>, text: &str) -> Result<()> {
    // SAFETY: the argument ends in NUL, and outlives the call.
    let copy = unsafe { libc::strdup(c_string(text).as_ptr()) };
    if copy.is_null() {
        return Err(std::io::Error::last_os_error().into());
    }
    output.write(copy);
    Ok(())
}
