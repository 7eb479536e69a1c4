//! Syncs and growth.

use std::ffi::c_char;

use super::arguments::{Maybe, chosen, optional_text, parsed, path, sized, timeout};
use super::device::CDevice;
use super::flags::{RAIDKIT_ASSUME_CLEAN, RAIDKIT_FORCE, RAIDKIT_MAX_SIZE, exclusive, unpack};
use super::names::CSyncAction;
use super::{CArray, on};
use crate::array::Grow;
use crate::ffi::status::Status;
use crate::layout::Layout;

/// Starts `RAIDKIT_SYNC_CHECK`, `RAIDKIT_SYNC_REPAIR` or `RAIDKIT_SYNC_RESYNC`. Returns
/// `RAIDKIT_ERR_BUSY` if a sync is running or pending.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_start_sync(array: Option<&CArray>, action: u32) -> Status {
    on(array, |array| {
        Ok(array.start_sync(CSyncAction::read(action)?)?)
    })
}

/// Stops the running sync. A check or repair is dropped. A resync, rebuild or reshape keeps its
/// progress, and nothing starts until `raidkit_array_resume_sync`.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_cancel_sync(array: Option<&CArray>) -> Status {
    on(array, |array| Ok(array.cancel_sync()?))
}

/// Carries on with a sync that was cancelled, or that an error stopped.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_resume_sync(array: Option<&CArray>) -> Status {
    on(array, |array| Ok(array.resume_sync()?))
}

/// Waits until no sync is running or pending, or returns `RAIDKIT_TIMEOUT`. A negative time has no
/// end. A sync that cannot go on is an error.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_wait(array: Option<&CArray>, milliseconds: i64) -> Status {
    on(array, |array| {
        match array.wait_timeout(timeout(milliseconds))? {
            true => Ok(()),
            false => Err(Status::TIMEOUT.because("")),
        }
    })
}

/// Goes on with parity that a crash has left in doubt, in an array that lost a member before its
/// resync was done. `at_risk` in its info then has the ranges that may read wrong.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_accept_risk(array: Option<&CArray>) -> Status {
    on(array, |array| Ok(array.accept_risk()?))
}

/// A change of size, shape or level. What is zero stays as it is.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct CGrowOptions {
    /// `sizeof(raidkit_grow_options)`.
    pub size: usize,
    /// As mdadm spells it. By default the array keeps its capacity.
    pub level: *const c_char,
    /// As mdadm spells it, for the new level.
    pub layout: *const c_char,
    /// A file to create, not on the array, if the members have no room to move their data. After a
    /// crash, assembly needs it.
    pub backup_path: *const c_char,
    /// In place of `backup_path`, a device to overwrite.
    pub backup_device: *const CDevice,
    pub chunk: u64,
    /// How much of each member to use. This cannot be combined with another change.
    pub component_size: u64,
    /// The number of slots. Spares fill new ones, and members left over become spares.
    pub raid_disks: u32,
    /// `RAIDKIT_MAX_SIZE`, `RAIDKIT_ASSUME_CLEAN`, and `RAIDKIT_FORCE`, which reshapes although
    /// there are too few spares.
    pub flags: u32,
}

/// Makes the change, or if data has to move, starts the reshape: see `raidkit_array_wait`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_array_grow(
    array: Option<&CArray>,
    options: *const CGrowOptions,
) -> Status {
    // SAFETY: the header's contract.
    on(array, |array| unsafe {
        let given = sized(options, "options")?;
        let known = [RAIDKIT_MAX_SIZE, RAIDKIT_ASSUME_CLEAN, RAIDKIT_FORCE];
        let [max_size, assume_clean, force] = unpack(given.flags, known)?;
        let level = parsed(given.level, "level")?;
        let mut grow = array.grow().assume_clean(assume_clean).force(force);
        grow = grow
            .maybe(level, Grow::level)
            .maybe(chosen(given.chunk), Grow::chunk)
            .maybe(chosen(given.raid_disks as usize), Grow::raid_disks);
        if let Some(layout) = optional_text(given.layout, "layout")? {
            let level = level.unwrap_or(array.status()?.level);
            grow = grow.layout(Layout::parse(level, layout)?);
        }
        grow = match (chosen(given.component_size), max_size) {
            (None, false) => grow,
            (None, true) => grow.max_component_size(),
            (Some(bytes), false) => grow.component_size(bytes),
            (Some(_), true) => return exclusive("component_size", "RAIDKIT_MAX_SIZE"),
        };
        grow = match (path(given.backup_path), given.backup_device.as_ref()) {
            (None, None) => grow,
            (Some(path), None) => grow.backup_file(path),
            (None, Some(device)) => grow.backup_device(device.share()),
            (Some(_), Some(_)) => return exclusive("backup_path", "backup_device"),
        };
        Ok(grow.start()?)
    })
}

/// Hides all past `size` bytes until the array stops; 0 shows all of it again. A change that would
/// cut data off is refused until this has hidden it.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_set_size(array: Option<&CArray>, size: u64) -> Status {
    on(array, |array| Ok(array.set_size(chosen(size))?))
}
