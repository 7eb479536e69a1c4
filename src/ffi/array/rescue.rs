//! Copying and scrubbing a volume of a survey.

use std::collections::BTreeMap;
use std::ffi::{c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::ops::ControlFlow;

use super::arena::{Arena, Owned};
use super::arguments::{Maybe, path, required, sized};
use super::failure::{free, reported};
use super::flags::{RAIDKIT_FORCE, RAIDKIT_REPAIR, RAIDKIT_RESUME, RAIDKIT_VERIFY};
use super::range::CRange;
use super::survey::{CVolume, wide_flags};
use crate::array::Presence;
use crate::ffi::status::Status;
use crate::rescue::{CopyOut, Progress, RangeList, Scrub};

/// Hears how far a job has come, on the thread that called it. Anything but 0 cancels the job, with
/// `RAIDKIT_ERR_INTERRUPTED`.
pub type CProgress =
    Option<unsafe extern "C" fn(context: *mut c_void, done: u64, total: u64) -> c_int>;

/// A copy. Only `path` is needed.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct CCopyOptions {
    /// `sizeof(raidkit_copy_options)`.
    pub size: usize,
    /// The file or block device to write. Until the copy is whole, PATH.resume stands beside a file.
    pub path: *const c_char,
    /// Where to write a ddrescue mapfile of what is lost or at risk.
    pub map_out: *const c_char,
    pub progress: CProgress,
    pub context: *mut c_void,
    /// `RAIDKIT_VERIFY`, `RAIDKIT_RESUME`, and `RAIDKIT_FORCE`, which goes on past what is lost or
    /// at risk.
    pub flags: u64,
}

/// A scrub.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct CScrubOptions {
    /// `sizeof(raidkit_scrub_options)`.
    pub size: usize,
    pub progress: CProgress,
    pub context: *mut c_void,
    /// `RAIDKIT_FORCE`, and `RAIDKIT_REPAIR`, which the survey must have been given too.
    pub flags: u64,
}

/// Some bytes of a volume.
#[repr(C)]
pub struct CRangeList {
    pub size: usize,
    /// How many there are.
    pub bytes: u64,
    /// At most 10,000: the last then reaches over all the rest, good bytes included.
    pub ranges: *const CRange,
    pub range_count: usize,
}

/// A member that parity showed to be wrong.
#[repr(C)]
pub struct CWrongMember {
    pub size: usize,
    pub name: *const c_char,
    pub bytes: u64,
}

/// What became of a copy. None of its lists is NULL.
#[repr(C)]
pub struct CCopyReport {
    pub size: usize,
    pub copy_size: u64,
    /// Where a resumed copy went on from.
    pub resumed_at: u64,
    /// How many bytes parity or another copy has confirmed.
    pub verified_bytes: u64,
    /// What could not be read, and is zeros in the copy.
    pub lost: *const CRangeList,
    /// What comes from a stale member, or from parity that is in doubt.
    pub at_risk: *const CRangeList,
    /// What failed verification, with no telling which member is right.
    pub mismatched: *const CRangeList,
    /// What one member of a RAID6 had wrong, and is right in the copy.
    pub corrected: *const CRangeList,
    /// Without `RAIDKIT_VERIFY`: the samples whose redundancy disagrees with them.
    pub disagreeing_samples: *const CRangeList,
    pub wrong_members: *const *const CWrongMember,
    pub wrong_member_count: usize,
}

/// What a scrub found. A sector is 512 bytes.
#[repr(C)]
pub struct CScrubReport {
    pub size: usize,
    pub mismatch_sectors: u64,
    /// The sectors that were left wrong, or could not be read from any member.
    pub unrepaired_sectors: u64,
    /// How many members the array lacks, so that less could be checked.
    pub degraded: u32,
    /// 1 if the array has not finished a resync, so that mismatches are to be expected.
    pub needs_resync: i32,
    pub wrong_members: *const *const CWrongMember,
    pub wrong_member_count: usize,
}

/// # Safety
///
/// `callback` may be called with `context` for as long as the result lives.
pub(super) unsafe fn observer(
    callback: CProgress,
    context: *mut c_void,
) -> impl FnMut(Progress) -> ControlFlow<()> {
    // SAFETY: the caller's.
    move |progress| match callback
        .map(|call| unsafe { call(context, progress.done, progress.total) })
    {
        None | Some(0) => ControlFlow::Continue(()),
        Some(_) => ControlFlow::Break(()),
    }
}

fn range_list(arena: &mut Arena, list: &RangeList) -> *const CRangeList {
    let list = CRangeList {
        size: size_of::<CRangeList>(),
        bytes: list.bytes,
        ranges: arena.list(list.ranges.iter().map(CRange::from)),
        range_count: list.ranges.len(),
    };
    arena.list([list])
}

fn wrong_members(arena: &mut Arena, members: &BTreeMap<String, u64>) -> *const *const CWrongMember {
    arena.each(&Vec::from_iter(members), |arena, &(name, &bytes)| {
        CWrongMember {
            size: size_of::<CWrongMember>(),
            name: arena.text(name),
            bytes,
        }
    })
}

/// Copies a volume, every sector from its best source. If some is lost or fails verification, the
/// copy and the report are made, and the status is `RAIDKIT_INCOMPLETE`. What is only at risk is
/// in the report. Without `RAIDKIT_FORCE`, the first byte that is lost or at risk is an error.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_volume_copy_out(
    volume: Option<&CVolume>,
    options: *const CCopyOptions,
    report: Option<&mut MaybeUninit<*mut CCopyReport>>,
) -> Status {
    reported(|| {
        let (volume, output) = (required(volume, "volume")?, required(report, "report")?);
        // SAFETY: the header's contract.
        let report = unsafe {
            let given = sized(options, "options")?;
            let known = [RAIDKIT_FORCE, RAIDKIT_VERIFY, RAIDKIT_RESUME];
            let [force, verify, resume] = wide_flags(given.flags, known)?;
            CopyOut::new(&volume.0)
                .force(force)
                .verify(verify)
                .resume(resume)
                .maybe(path(given.map_out), CopyOut::map_out)
                .progress(observer(given.progress, given.context))
                .to_path(required(path(given.path), "path")?)?
        };
        let mut arena = Arena::default();
        let listed = CCopyReport {
            size: size_of::<CCopyReport>(),
            copy_size: report.size,
            resumed_at: report.resumed_at,
            verified_bytes: report.verified_bytes,
            lost: range_list(&mut arena, &report.lost),
            at_risk: range_list(&mut arena, &report.at_risk),
            mismatched: range_list(&mut arena, &report.mismatched),
            corrected: range_list(&mut arena, &report.corrected),
            disagreeing_samples: range_list(&mut arena, &report.disagreeing_samples),
            wrong_members: wrong_members(&mut arena, &report.wrong_members),
            wrong_member_count: report.wrong_members.len(),
        };
        arena.give(output, listed, ());
        match report.is_complete() {
            true => Ok(()),
            false => Err(Status::INCOMPLETE.because("")),
        }
    })
}

/// Frees a report and all that it points to. NULL is allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_copy_report_free(report: *mut CCopyReport) {
    // SAFETY: by the header's contract it came from `raidkit_volume_copy_out`.
    free(unsafe { Owned::<_>::take(report) });
}

/// Checks the parity or copies of a volume that is an array. Without `RAIDKIT_REPAIR` it writes
/// nothing. If sectors are left wrong, the report is made, and the status is `RAIDKIT_MISMATCH`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_volume_scrub(
    volume: Option<&CVolume>,
    options: *const CScrubOptions,
    report: Option<&mut MaybeUninit<*mut CScrubReport>>,
) -> Status {
    reported(|| {
        let (volume, output) = (required(volume, "volume")?, required(report, "report")?);
        // SAFETY: the header's contract.
        let given = unsafe { sized(options, "options") }?;
        let [force, repair] = wide_flags(given.flags, [RAIDKIT_FORCE, RAIDKIT_REPAIR])?;
        let presence = if repair && !force {
            Presence::AsBefore
        } else {
            Presence::Enough
        };
        let plan = volume.0.assemble()?;
        let array = plan.force(force).require(presence).start()?;
        let scrub = Scrub::new(&array).force(force).repair(repair);
        // SAFETY: the header's contract.
        let report = scrub
            .progress(unsafe { observer(given.progress, given.context) })
            .run()?;
        array.stop()?;
        let mut arena = Arena::default();
        let listed = CScrubReport {
            size: size_of::<CScrubReport>(),
            mismatch_sectors: report.mismatch_sectors,
            unrepaired_sectors: report.unrepaired_sectors,
            degraded: report.degraded as u32,
            needs_resync: report.needs_resync.into(),
            wrong_members: wrong_members(&mut arena, &report.wrong_members),
            wrong_member_count: report.wrong_members.len(),
        };
        arena.give(output, listed, ());
        match report.unrepaired_sectors {
            0 => Ok(()),
            _ => Err(Status::MISMATCH.because("")),
        }
    })
}

/// Frees a report and all that it points to. NULL is allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_scrub_report_free(report: *mut CScrubReport) {
    // SAFETY: by the header's contract it came from `raidkit_volume_scrub`.
    free(unsafe { Owned::<_>::take(report) });
}
