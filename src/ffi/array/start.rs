//! Starting and stopping arrays.

use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::sync::Arc;

use super::arguments::{
    Maybe, chosen, hand_over, list, optional_text, parsed, required, sized, text,
};
use super::device::CDevice;
use super::failure::{Result, free, reported};
use super::flags::*;
use super::settings::{CBitmapOptions, bitmap_options};
use super::{CArray, on};
use crate::array::{Array, Assemble, Create, Presence, Runtime, Update};
use crate::device::Device;
use crate::ffi::status::Status;
use crate::layout::{Layout, Level};

/// A new array. Only `level` and `members` are needed; the defaults are mdadm's.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct CCreateOptions {
    /// `sizeof(raidkit_create_options)`.
    pub size: usize,
    /// As mdadm spells it: "raid6" or "6", "mirror", "linear" and so on.
    pub level: *const c_char,
    /// As mdadm spells it: "left-symmetric", "f2" and so on.
    pub layout: *const c_char,
    /// The superblock version: "0.90", "1.0", "1.1", or the default, "1.2".
    pub metadata: *const c_char,
    /// At most 32 bytes.
    pub name: *const c_char,
    /// 32 hexadecimal digits, among any punctuation. Random by default.
    pub uuid: *const c_char,
    /// One for each slot. NULL leaves a slot empty.
    pub members: *const *mut CDevice,
    pub member_count: usize,
    /// RAID1: reads avoid this many of the last slots.
    pub write_mostly_count: usize,
    /// Hot spares.
    pub spares: *const *mut CDevice,
    pub spare_count: usize,
    /// RAID4, 5 and 6: the journal.
    pub journal: *const CDevice,
    /// The write-intent bitmap. By default, members of over 100 GiB get an internal one.
    pub bitmap: *const CBitmapOptions,
    /// Texts of the form "name=value", which are set before any sync starts.
    pub attributes: *const *const c_char,
    pub attribute_count: usize,
    /// 512 KiB by default. For linear, the unit to round members down to.
    pub chunk: u64,
    /// How much of each member to use. By default, all of the smallest.
    pub component_size: u64,
    /// Where the data starts on each member.
    pub data_offset: u64,
    /// The md device number that 0.90 metadata records.
    pub preferred_minor: u32,
    /// `RAIDKIT_READ_ONLY`, `RAIDKIT_ASSUME_CLEAN`, `RAIDKIT_OVERWRITE`, `RAIDKIT_NO_BITMAP`,
    /// `RAIDKIT_PPL`.
    pub flags: u32,
}

/// An existing array. Only `members` are needed.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct CAssembleOptions {
    /// `sizeof(raidkit_assemble_options)`.
    pub size: usize,
    /// Members, spares and the journal, in any order.
    pub members: *const *mut CDevice,
    pub member_count: usize,
    /// Which array is meant. By default, the one that most of the devices belong to.
    pub uuid: *const c_char,
    /// Looks only for superblocks of this version.
    pub metadata: *const c_char,
    /// "original" or "alternate", for a RAID0 of unequal members that does not record it.
    pub raid0_layout: *const c_char,
    /// The array's external bitmap.
    pub bitmap_device: *const CDevice,
    /// The backup of the reshape that is under way.
    pub backup_device: *const CDevice,
    /// Texts of the form "name=value", which are set before any sync starts.
    pub attributes: *const *const c_char,
    pub attribute_count: usize,
    /// Gives the array a new identity.
    pub new_uuid: *const c_char,
    /// Gives the array a new name.
    pub new_name: *const c_char,
    /// For `RAIDKIT_UPDATE_SUPER_MINOR`.
    pub new_minor: u32,
    /// `RAIDKIT_READ_ONLY`, `RAIDKIT_REQUIRE_*`, `RAIDKIT_UPDATE_*`, and `RAIDKIT_FORCE`, which
    /// starts an array that may hold wrong data: `at_risk` in its info then tells where.
    pub flags: u32,
}

/// Writes superblocks to the members, and starts the array. It can be used at once, during its
/// first resync. Everything but the attributes is checked before anything is written.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_array_create(
    options: *const CCreateOptions,
    array: Option<&mut MaybeUninit<*mut CArray>>,
) -> Status {
    reported(|| {
        // SAFETY: the header's contract.
        let plan = unsafe { creation(options, Array::create) }?;
        hand_over(array, "array", || Ok(CArray(plan.start()?)))
    })
}

/// Starts an array without superblocks, over whatever the members hold. With `RAIDKIT_READ_ONLY`,
/// this reads an array whose superblocks are gone. A wrong order or geometry cannot be noticed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_array_build(
    options: *const CCreateOptions,
    array: Option<&mut MaybeUninit<*mut CArray>>,
) -> Status {
    reported(|| {
        // SAFETY: the header's contract.
        let plan = unsafe { creation(options, Array::build) }?;
        hand_over(array, "array", || Ok(CArray(plan.start()?)))
    })
}

/// Starts an array from the superblocks on its members. Its info lists the devices that were not
/// used. After a refusal, `raidkit_last_error` says what was found on each.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_array_assemble(
    options: *const CAssembleOptions,
    array: Option<&mut MaybeUninit<*mut CArray>>,
) -> Status {
    reported(|| {
        // SAFETY: the header's contract.
        let plan = unsafe { assembly(options) }?;
        hand_over(array, "array", || Ok(CArray(plan.start()?)))
    })
}

/// Writes out what is cached, marks the members clean, and releases them, even if it fails. A sync
/// resumes at the next assembly. Other calls, on any thread, then return `RAIDKIT_ERR_STOPPED`.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_stop(array: Option<&CArray>) -> Status {
    on(array, |array| Ok(array.stop()?))
}

/// Frees the handle, which no thread may still be using. NULL is allowed. This stops the array
/// too, but only `raidkit_array_stop` tells whether all data became durable.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_array_free(array: Option<Box<CArray>>) {
    free(array);
}

/// # Safety
///
/// The header's contract.
unsafe fn creation(options: *const CCreateOptions, begin: fn(Level) -> Create) -> Result<Create> {
    // SAFETY: the caller's.
    unsafe {
        let given = sized(options, "options")?;
        let known = [
            RAIDKIT_READ_ONLY,
            RAIDKIT_ASSUME_CLEAN,
            RAIDKIT_OVERWRITE,
            RAIDKIT_NO_BITMAP,
            RAIDKIT_PPL,
        ];
        let [read_only, assume_clean, overwrite, no_bitmap, ppl] = unpack(given.flags, known)?;
        let level = text(given.level, "level")?.parse()?;
        let mut create = begin(level)
            .read_only(read_only)
            .assume_clean(assume_clean)
            .overwrite(overwrite)
            .ppl(ppl)
            .preferred_minor(given.preferred_minor)
            .name(optional_text(given.name, "name")?.unwrap_or_default())
            .runtime(runtime(given.attributes, given.attribute_count)?);
        let members = list(given.members, given.member_count as u64, "members")?;
        let Some(first_slow) = members.len().checked_sub(given.write_mostly_count) else {
            return Err(Status::ERR_INVALID_ARGUMENT
                .because("write_mostly_count is more than member_count"));
        };
        for (slot, member) in members.iter().enumerate() {
            create = match member.as_ref() {
                None => create.missing(),
                Some(member) if slot < first_slow => create.member(member.share()),
                Some(member) => create.write_mostly_member(member.share()),
            };
        }
        for spare in devices(given.spares, given.spare_count, "spares")? {
            create = create.spare(spare);
        }
        create = match (given.bitmap.is_null(), no_bitmap) {
            (true, false) => create,
            (true, true) => create.bitmap(None),
            (false, false) => create.bitmap(Some(bitmap_options(given.bitmap)?)),
            (false, true) => return exclusive("bitmap", "RAIDKIT_NO_BITMAP"),
        };
        if let Some(layout) = optional_text(given.layout, "layout")? {
            create = create.layout(Layout::parse(level, layout)?);
        }
        Ok(create
            .maybe(given.journal.as_ref().map(CDevice::share), Create::journal)
            .maybe(parsed(given.metadata, "metadata")?, Create::metadata)
            .maybe(parsed(given.uuid, "uuid")?, Create::uuid)
            .maybe(chosen(given.chunk), Create::chunk)
            .maybe(chosen(given.component_size), Create::component_size)
            .maybe(chosen(given.data_offset), Create::data_offset))
    }
}

/// # Safety
///
/// The header's contract.
unsafe fn assembly(options: *const CAssembleOptions) -> Result<Assemble> {
    // SAFETY: the caller's.
    unsafe {
        let given = sized(options, "options")?;
        let mut assemble = with_flags(given.flags, given.new_minor)?
            .members(devices(given.members, given.member_count, "members")?)
            .runtime(runtime(given.attributes, given.attribute_count)?)
            .maybe(parsed(given.uuid, "uuid")?, Assemble::uuid)
            .maybe(parsed(given.metadata, "metadata")?, Assemble::metadata);
        if let Some(layout) = optional_text(given.raid0_layout, "raid0_layout")? {
            assemble = assemble.raid0_layout(Layout::parse(Level::Raid0, layout)?);
        }
        let shared = |device: *const CDevice| device.as_ref().map(CDevice::share);
        let new_uuid = parsed(given.new_uuid, "new_uuid")?;
        let new_name = optional_text(given.new_name, "new_name")?.map(String::from);
        Ok(assemble
            .maybe(shared(given.bitmap_device), Assemble::bitmap_device)
            .maybe(shared(given.backup_device), Assemble::backup_device)
            .maybe(new_uuid.map(Update::Uuid), Assemble::update)
            .maybe(new_name.map(Update::Name), Assemble::update))
    }
}

fn with_flags(mut flags: u32, new_minor: u32) -> Result<Assemble> {
    if new_minor != 0 && flags & RAIDKIT_UPDATE_SUPER_MINOR == 0 {
        return Err(
            Status::ERR_INVALID_ARGUMENT.because("new_minor needs RAIDKIT_UPDATE_SUPER_MINOR")
        );
    }
    let mut assemble = Array::assemble();
    for (flag, update) in [
        (RAIDKIT_UPDATE_RESYNC, Update::Resync),
        (RAIDKIT_UPDATE_SUPER_MINOR, Update::SuperMinor(new_minor)),
        (RAIDKIT_UPDATE_SUMMARIES, Update::Summaries),
        (RAIDKIT_UPDATE_BYTE_ORDER, Update::ByteOrder),
        (RAIDKIT_UPDATE_SPARC22, Update::Sparc22),
    ] {
        if flags & flag != 0 {
            (assemble, flags) = (assemble.update(update), flags & !flag);
        }
    }
    let known = [
        RAIDKIT_READ_ONLY,
        RAIDKIT_FORCE,
        RAIDKIT_REQUIRE_ALL,
        RAIDKIT_REQUIRE_AS_BEFORE,
    ];
    let [read_only, force, all, as_before] = unpack(flags, known)?;
    let presence = match (all, as_before) {
        (true, _) => Presence::All,
        (_, true) => Presence::AsBefore,
        _ => Presence::Enough,
    };
    Ok(assemble.read_only(read_only).force(force).require(presence))
}

/// # Safety
///
/// The header's contract.
unsafe fn devices(
    start: *const *mut CDevice,
    count: usize,
    what: &str,
) -> Result<Vec<Arc<dyn Device>>> {
    // SAFETY: the caller's.
    unsafe {
        let handles = list(start, count as u64, what)?.iter().enumerate();
        handles
            .map(|(index, handle)| {
                required(handle.as_ref(), &format!("{what}[{index}]")).map(CDevice::share)
            })
            .collect()
    }
}

/// # Safety
///
/// The header's contract.
unsafe fn runtime(attributes: *const *const c_char, count: usize) -> Result<Runtime> {
    let mut runtime = Runtime::new();
    // SAFETY: the caller's.
    for &setting in unsafe { list(attributes, count as u64, "attributes") }? {
        // SAFETY: the caller's.
        let setting = unsafe { text(setting, "an attribute") }?;
        let Some((name, value)) = setting.split_once('=') else {
            let reason = format!("'{setting}' is not name=value");
            return Err(Status::ERR_INVALID_ARGUMENT.because(reason));
        };
        runtime = runtime.attribute(name, value);
    }
    Ok(runtime)
}
