//! Working out the geometry of an array that has lost its superblocks.

// Spelled as in C, where cbindgen puts RAIDKIT_ in front.
#![allow(non_camel_case_types)]

use std::ffi::{c_char, c_void};
use std::mem::MaybeUninit;

use super::arena::{Arena, Owned};
use super::arguments::{Maybe, chosen, hand_over, optional_text, parsed, required, sized};
use super::failure::{Result, free, reported};
use super::range::CRange;
use super::rescue::{CProgress, observer};
use super::survey::{CSurveyOptions, CVolume, scan};
use crate::device::Device;
use crate::ffi::status::Status;
use crate::layout::Layout;
use crate::rescue::{Candidate, Infer, Inference, Verdict, Volume};

/// What is known of the geometry already. Nothing is needed.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct CInferOptions {
    /// `sizeof(raidkit_infer_options)`.
    pub size: usize,
    pub level: *const c_char,
    /// It needs `level`.
    pub layout: *const c_char,
    pub chunk: u64,
    /// A pointer, since 0 is a data offset too.
    pub data_offset: *const u64,
    /// Missing members included.
    pub raid_devices: usize,
    pub progress: CProgress,
    pub context: *mut c_void,
}

/// How an inference ended.
#[repr(C)]
pub enum CVerdict {
    /// One geometry fits, and no other comes close.
    VERDICT_FOUND = 1,
    /// The disks belong together, but the evidence does not settle how.
    VERDICT_UNDECIDED = 2,
    VERDICT_NO_ARRAY = 3,
}

/// A geometry, in the terms that `raidkit_array_build` takes.
#[repr(C)]
pub struct CCandidate {
    pub size: usize,
    pub level: *const c_char,
    /// NULL where the level has none.
    pub layout: *const c_char,
    /// 0 where the level has none.
    pub chunk: u64,
    pub data_offset: u64,
    /// 0 for all that follows the data offset.
    pub component_size: u64,
    /// A name for each slot, and NULL for a gap.
    pub members: *const *const c_char,
    pub member_count: usize,
}

/// What was worked out. The disks stay locked against writers until this, and every volume that
/// came from it, has been freed.
#[repr(C)]
pub struct CInference {
    /// In this and the structs that it points to: how much of each the running library knows.
    pub size: usize,
    pub verdict: CVerdict,
    /// The geometry if it was found, and else up to twelve that may be right, the best first.
    pub candidates: *const *const CCandidate,
    pub candidate_count: usize,
    /// For people: what is known, and how.
    pub evidence: *const *const c_char,
    pub evidence_count: usize,
    /// For people: what stands in the way of an answer.
    pub unknown: *const *const c_char,
    pub unknown_count: usize,
    /// The names of the disks that the first candidate does not use, and the reason for each.
    pub left_out: *const *const c_char,
    pub left_out_reasons: *const *const c_char,
    pub left_out_count: usize,
    /// Bytes of the array that are overwritten, or that its members or file system contradict.
    pub doubtful: *const CRange,
    pub doubtful_count: usize,
    /// What could not be opened, or was not looked at.
    pub problems: *const *const c_char,
    pub problem_count: usize,
}

type Inferred = Owned<CInference, Inference>;

/// # Safety
///
/// The header's contract.
unsafe fn apply(mut infer: Infer<'_>, options: *const CInferOptions) -> Result<Infer<'_>> {
    if options.is_null() {
        return Ok(infer);
    }
    // SAFETY: the caller's.
    unsafe {
        let given = sized(options, "options")?;
        let level = parsed(given.level, "level")?;
        if let Some(name) = optional_text(given.layout, "layout")? {
            infer = infer.layout(Layout::parse(required(level, "level")?, name)?);
        }
        Ok(infer
            .maybe(level, Infer::level)
            .maybe(chosen(given.chunk), Infer::chunk)
            .maybe(chosen(given.raid_devices), Infer::raid_devices)
            .maybe(given.data_offset.as_ref().copied(), Infer::data_offset)
            .progress(observer(given.progress, given.context)))
    }
}

fn candidate(arena: &mut Arena, candidate: &Candidate) -> CCandidate {
    let name = |member: &Option<Volume>| arena.optional_text(member.as_ref().map(Device::name));
    let names: Vec<_> = candidate.members.iter().map(name).collect();
    CCandidate {
        size: size_of::<CCandidate>(),
        level: arena.text(candidate.level),
        layout: arena.optional_text(candidate.layout.and_then(|it| it.name(candidate.level))),
        chunk: candidate.chunk.unwrap_or(0),
        data_offset: candidate.data_offset,
        component_size: candidate.component_size.unwrap_or(0),
        members: arena.list(names),
        member_count: candidate.members.len(),
    }
}

/// Works out the level, order, chunk size, layout and data offset from at most 1 GiB of each disk.
/// It ignores superblocks, and writes nothing. `options` may be NULL. Every verdict is a success.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_inference_new(
    disks: *const CSurveyOptions,
    options: *const CInferOptions,
    inference: Option<&mut MaybeUninit<*mut CInference>>,
) -> Status {
    reported(|| {
        let (output, mut arena) = (required(inference, "inference")?, Arena::default());
        // SAFETY: the header's contract.
        let survey = unsafe { scan(disks) }?.disks()?;
        // SAFETY: the header's contract.
        let found = unsafe { apply(Infer::new(survey.volumes()), options) }?.run()?;
        let left_out = found.left_out.iter().map(|(disk, why)| (disk.name(), why));
        let (names, reasons): (Vec<_>, Vec<_>) = left_out.unzip();
        let listed = CInference {
            size: size_of::<CInference>(),
            verdict: match found.verdict {
                Verdict::Found => CVerdict::VERDICT_FOUND,
                Verdict::Undecided => CVerdict::VERDICT_UNDECIDED,
                Verdict::NoArray => CVerdict::VERDICT_NO_ARRAY,
            },
            candidates: arena.each(&found.candidates, candidate),
            candidate_count: found.candidates.len(),
            evidence: arena.texts(&found.evidence),
            evidence_count: found.evidence.len(),
            unknown: arena.texts(&found.unknown),
            unknown_count: found.unknown.len(),
            left_out: arena.texts(&names),
            left_out_reasons: arena.texts(&reasons),
            left_out_count: names.len(),
            doubtful: arena.list(found.doubtful.iter().map(CRange::from)),
            doubtful_count: found.doubtful.len(),
            problems: arena.texts(survey.problems()),
            problem_count: survey.problems().len(),
        };
        arena.give(output, listed, found);
        Ok(())
    })
}

/// The array that was found, to copy or read. With any other verdict, this fails.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_inference_volume(
    inference: *const CInference,
    volume: Option<&mut MaybeUninit<*mut CVolume>>,
) -> Status {
    reported(|| {
        // SAFETY: by the header's contract it came from `raidkit_inference_new`.
        let inferred = unsafe { inference.cast::<Inferred>().as_ref() };
        let found = &required(inferred, "inference")?.2;
        hand_over(volume, "volume", || Ok(CVolume(found.volume()?)))
    })
}

/// Frees an inference and all that it points to. NULL is allowed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn raidkit_inference_free(inference: *mut CInference) {
    // SAFETY: by the header's contract it came from `raidkit_inference_new`.
    free(unsafe { Inferred::take(inference) });
}
