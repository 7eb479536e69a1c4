//! Finding the volumes on stopped disks.

// Spelled as in C, where cbindgen puts RAIDKIT_ in front.
#![allow(non_camel_case_types)]

use std::ffi::c_char;
use std::mem::MaybeUninit;

use super::arena::{Arena, Owned};
use super::arguments::{Maybe, hand_over, list, optional_text, parsed, path, required, sized};
use super::device::CDevice;
use super::failure::{Result, free, reported};
use super::flags::{
    RAIDKIT_BUFFERED, RAIDKIT_DIRECT, RAIDKIT_FORCE, RAIDKIT_REPAIR, direct_io, unpack,
};
use crate::device::Device;
use crate::ffi::status::Status;
use crate::layout::{Layout, Level};
use crate::rescue::{Condition, Scan, Survey, Volume, VolumeKind};

/// The disks to survey. Only `paths` or `devices` are needed.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct CSurveyOptions {
    /// `sizeof(raidkit_survey_options)`.
    pub size: usize,
    /// Images or block devices, in any order.
    pub paths: *const *const c_char,
    pub path_count: usize,
    /// NULL, or a ddrescue mapfile for each path. Where there is none, PATH.map and PATH.mapfile
    /// are used if they exist.
    pub mapfiles: *const *const c_char,
    /// Disks that are open already.
    pub devices: *const *mut CDevice,
    pub device_count: usize,
    /// The array to believe where a device has the superblocks of several.
    pub prefer_uuid: *const c_char,
    /// The path of an external bitmap.
    pub bitmap_file: *const c_char,
    /// The path of the backup of a reshape that was cut off.
    pub backup_file: *const c_char,
    /// "original" or "alternate", for a RAID0 of unequal members that does not record it.
    pub raid0_layout: *const c_char,
    /// `RAIDKIT_DIRECT` or `RAIDKIT_BUFFERED`, and `RAIDKIT_REPAIR`, which opens the disks for
    /// writing too.
    pub flags: u64,
}

/// What a volume is.
#[repr(C)]
pub enum CVolumeKind {
    VOLUME_DISK = 1,
    VOLUME_PARTITION = 2,
    VOLUME_ARRAY = 3,
    /// An LVM2 logical volume.
    VOLUME_LOGICAL = 4,
}

/// How a volume stands by its metadata. Only a copy reads every byte, and may find more.
#[repr(C)]
pub enum CCondition {
    CONDITION_WHOLE = 1,
    /// It, or something under it, lacks a member or has gaps.
    CONDITION_DAMAGED = 2,
    /// Some of it is lost or at risk.
    CONDITION_NEEDS_FORCE = 3,
    CONDITION_UNREADABLE = 4,
}

/// A disk, a partition, an array or a logical volume.
#[repr(C)]
pub struct CVolumeInfo {
    pub size: usize,
    /// What `raidkit_survey_choose` knows it by.
    pub name: *const c_char,
    pub kind: CVolumeKind,
    pub condition: CCondition,
    pub volume_size: u64,
    /// Why it needs force or is unreadable; else NULL.
    pub reason: *const c_char,
    /// Such as "raid5, metadata 1.2, 3 of 4 members". It may be empty.
    pub description: *const c_char,
    /// Such as "an XFS file system"; NULL if it is not recognised.
    pub content: *const c_char,
    /// NULL unless it is an array.
    pub uuid: *const c_char,
    /// The names of the volumes that it is made of.
    pub parents: *const *const c_char,
    pub parent_count: usize,
    /// What its owner should know.
    pub notes: *const *const c_char,
    pub note_count: usize,
}

/// What some disks hold. They stay locked against writers until this, and every volume and device
/// that came from it, has been freed.
#[repr(C)]
pub struct CSurvey {
    /// In this and the structs that it points to: how much of each the running library knows.
    pub size: usize,
    /// Each comes after its parents.
    pub volumes: *const *const CVolumeInfo,
    pub volume_count: usize,
    /// What could not be opened, or was not looked at.
    pub problems: *const *const c_char,
    pub problem_count: usize,
}

type Surveyed = Owned<CSurvey, Survey>;

/// A volume to copy, scrub or read. It outlives its survey.
pub struct CVolume(pub(super) Volume);

/// Finds the partitions, arrays and logical volumes on some disks, and writes nothing. What is
/// damaged or cannot be opened is reported in the survey, and the rest is still found.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_survey_new(
    options: *const CSurveyOptions,
    survey: Option<&mut MaybeUninit<*mut CSurvey>>,
) -> Status {
    reported(|| {
        let (output, mut arena) = (required(survey, "survey")?, Arena::default());
        // SAFETY: the header's contract.
        let survey = unsafe { scan(options) }?.run()?;
        let listed = CSurvey {
            size: size_of::<CSurvey>(),
            volumes: arena.each(survey.volumes(), volume_info),
            volume_count: survey.volumes().len(),
            problems: arena.texts(survey.problems()),
            problem_count: survey.problems().len(),
        };
        arena.give(output, listed, survey);
        Ok(())
    })
}

/// Frees a survey and all that it points to. NULL is allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_survey_free(survey: *mut CSurvey) {
    // SAFETY: by the header's contract it came from `raidkit_survey_new`.
    free(unsafe { Surveyed::take(survey) });
}

/// The volume of this name, or the array of this UUID. With NULL, the one array that the disks
/// are for; if there are several, the status is `RAIDKIT_ERR_INVALID_ARGUMENT`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_survey_choose(
    survey: *const CSurvey,
    name: *const c_char,
    volume: Option<&mut MaybeUninit<*mut CVolume>>,
) -> Status {
    reported(|| {
        // SAFETY: the header's contract.
        let name = unsafe { optional_text(name, "name") }?;
        // SAFETY: by the header's contract it came from `raidkit_survey_new`.
        let survey = unsafe { survey.cast::<Surveyed>().as_ref() };
        let survey = &required(survey, "survey")?.2;
        let chosen = || name.map_or_else(|| survey.choose(), |name| survey.find(name));
        hand_over(volume, "volume", || Ok(CVolume(chosen()?)))
    })
}

/// The volume as a device, which gives right bytes or an error. With `RAIDKIT_FORCE` it also gives
/// those at risk. To read it, build a read-only linear array with this as its one member.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_volume_device(
    volume: Option<&CVolume>,
    flags: u32,
    device: Option<&mut MaybeUninit<*mut CDevice>>,
) -> Status {
    reported(|| {
        let CVolume(volume) = required(volume, "volume")?;
        let volume = match unpack(flags, [RAIDKIT_FORCE])? {
            [true] => volume.forced(),
            [false] => volume.clone(),
        };
        hand_over(device, "device", || Ok(CDevice::new(volume)))
    })
}

/// Gives up the handle. NULL is allowed.
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_volume_free(volume: Option<Box<CVolume>>) {
    free(volume);
}

/// Flags that fill the last field of a struct, so that it has no padding for C to leave unset.
pub(super) fn wide_flags<const N: usize>(flags: u64, known: [u32; N]) -> Result<[bool; N]> {
    unpack(flags.try_into().unwrap_or(u32::MAX), known)
}

/// # Safety
///
/// The header's contract.
pub(super) unsafe fn scan(options: *const CSurveyOptions) -> Result<Scan> {
    // SAFETY: the caller's.
    unsafe {
        let given = sized(options, "options")?;
        let known = [RAIDKIT_DIRECT, RAIDKIT_BUFFERED, RAIDKIT_REPAIR];
        let [direct, buffered, repair] = wide_flags(given.flags, known)?;
        let mut scan = Scan::new().maybe(direct_io(direct, buffered)?, Scan::direct);
        let paths = list(given.paths, given.path_count as u64, "paths")?;
        let mapfile_count = if given.mapfiles.is_null() {
            0
        } else {
            paths.len()
        };
        let mapfiles = list(given.mapfiles, mapfile_count as u64, "mapfiles")?;
        for (index, &image) in paths.iter().enumerate() {
            let image = required(path(image), "a path")?;
            scan = scan.paths([image]);
            if let Some(mapfile) = mapfiles.get(index).and_then(|&it| path(it)) {
                scan = scan.mapfile(image, mapfile);
            }
        }
        for device in list(given.devices, given.device_count as u64, "devices")? {
            scan = scan.device(required(device.as_ref(), "a device")?.share());
        }
        scan = scan.maybe(parsed(given.prefer_uuid, "prefer_uuid")?, Scan::prefer_uuid);
        if let Some(name) = optional_text(given.raid0_layout, "raid0_layout")? {
            scan = scan.raid0_layout(Layout::parse(Level::Raid0, name)?);
        }
        Ok(scan
            .writable(repair)
            .maybe(path(given.bitmap_file), Scan::bitmap_file)
            .maybe(path(given.backup_file), Scan::backup_file))
    }
}

fn volume_info(arena: &mut Arena, volume: &Volume) -> CVolumeInfo {
    let parents: Vec<_> = volume.parents().iter().map(Device::name).collect();
    CVolumeInfo {
        size: size_of::<CVolumeInfo>(),
        name: arena.text(volume.name()),
        kind: match volume.kind() {
            VolumeKind::Disk => CVolumeKind::VOLUME_DISK,
            VolumeKind::Partition => CVolumeKind::VOLUME_PARTITION,
            VolumeKind::Array => CVolumeKind::VOLUME_ARRAY,
            VolumeKind::Logical => CVolumeKind::VOLUME_LOGICAL,
        },
        condition: match volume.condition() {
            Condition::Whole => CCondition::CONDITION_WHOLE,
            Condition::Damaged => CCondition::CONDITION_DAMAGED,
            Condition::NeedsForce => CCondition::CONDITION_NEEDS_FORCE,
            Condition::Unreadable => CCondition::CONDITION_UNREADABLE,
        },
        volume_size: volume.size().unwrap_or(0),
        reason: arena.optional_text(volume.check().err()),
        description: arena.text(volume.description()),
        content: arena.optional_text(volume.content()),
        uuid: arena.optional_text(volume.superblock().map(|sb| sb.uuid)),
        parents: arena.texts(&parents),
        parent_count: parents.len(),
        notes: arena.texts(volume.notes()),
        note_count: volume.notes().len(),
    }
}
