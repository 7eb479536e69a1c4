//! Holding what an earlier run copied against the volume, so that old and new bytes are not joined.

use std::ops::Range;

use super::record::{Entry, Record};
use super::report::Flaw;
use crate::array::{Error, ErrorKind, Remedy};
use crate::device::{Device, FileDevice};
use crate::members::Result;
use crate::rescue::files::cannot;
use crate::rescue::progress::Observer;
use crate::rescue::read::{Buffer, Effort, Grade, Reading, SECTOR};
use crate::rescue::volume::Volume;

/// How much is compared at a time, where all is.
const WINDOW: u64 = 1 << 20;
const SAMPLES: u64 = 251;
const SAMPLE_BYTES: u64 = 4 << 10;

/// What follows every refusal to resume.
pub(super) const ADVICE: &str = "Give the disks and the target of the earlier copy, or copy again \
                                 without resuming, which starts at the beginning.";

/// Fails unless `copy` still agrees with `volume`, outside the ranges that `record` lists as
/// flawed. Where the volume is known not to have been written to, samples are enough: they show
/// whether this is the copy that the record is of.
pub(super) fn recheck(
    volume: &Volume,
    copy: &FileDevice,
    record: &Record,
    observer: &mut Observer<'_>,
) -> Result<()> {
    let is_unchanged = record.stamp.is_some() && record.stamp == volume.stamp();
    let (len, stride) = if is_unchanged {
        let apart = (record.copied / SAMPLES).next_multiple_of(SAMPLE_BYTES);
        (SAMPLE_BYTES, apart.max(SAMPLE_BYTES))
    } else {
        log::warn!(
            "the volume may have been written to since the earlier copy, so its first {} bytes \
             are read again and compared",
            record.copied
        );
        (WINDOW, WINDOW)
    };
    let mut comparison = Comparison {
        volume,
        copy,
        len,
        stride,
        observer: (!is_unchanged).then_some(observer),
        buffers: Default::default(),
        unread: 0,
    };
    let mut reached = 0;
    for entry in record.entries().map_err(cannot("read it", &record.path))? {
        if let Entry::Flaw(range, flaw) = entry {
            comparison.compare(reached..range.start, false)?;
            reached = range.end;
            if flaw == Flaw::Corrected {
                comparison.compare(range, true)?;
            }
        }
    }
    comparison.compare(reached..record.copied, false)?;
    if let (false, unread @ 1..) = (is_unchanged, comparison.unread) {
        log::warn!(
            "{unread} bytes of the earlier copy cannot be read again; they are kept, and are out \
             of date if the volume has been written to there"
        );
    }
    Ok(())
}

struct Comparison<'a, 'job> {
    volume: &'a Volume,
    copy: &'a FileDevice,
    /// The first `len` bytes of each `stride` are compared.
    len: u64,
    stride: u64,
    /// Samples are too quick to tell of.
    observer: Option<&'a mut Observer<'job>>,
    buffers: [Buffer; 2],
    /// The bytes for which the volume has no sound source any more.
    unread: u64,
}

impl Comparison<'_, '_> {
    fn compare(&mut self, mut rest: Range<u64>, verify: bool) -> Result<()> {
        let mut reading = Reading::new(Effort::Gentle, verify);
        while !rest.is_empty() {
            if let Some(observer) = &mut self.observer {
                let told = observer.tell(rest.start, self.volume.0.view.size, None);
                told.map_err(|error| error.unless(Remedy::Resume))?;
            }
            rest.start = self.past_shared_hole(&rest);
            let first = rest.start / self.stride * self.stride;
            let part = rest.start..rest.end.min(first + self.len);
            if !part.is_empty() {
                self.compare_part(part, &mut reading)?;
            }
            rest.start = first + self.stride;
        }
        Ok(())
    }

    /// How far into `range` both have zeros that need no reading.
    fn past_shared_hole(&self, range: &Range<u64>) -> u64 {
        let mut len = self.volume.zeros_until(range.start).min(range.end) - range.start;
        while len > 0 && !self.copy.is_hole(&(range.start..range.start + len)) {
            len = len / 2 / WINDOW * WINDOW;
        }
        range.start + len
    }

    fn compare_part(&mut self, part: Range<u64>, reading: &mut Reading) -> Result<()> {
        let (name, len) = (self.copy.name(), (part.end - part.start) as usize);
        let [mut now, before] = self.buffers.each_mut().map(|it| it.sectors(len));
        reading.salvage(&*self.volume.0.view.source, now.all(), part.start);
        let read = self.copy.read_at(before.bytes, part.start);
        read.map_err(|cause| Error::io(&name, "read it", cause))?;
        let pairs = now.chunks(SECTOR).zip(before.chunks(SECTOR));
        for (at, (now, before)) in part.step_by(SECTOR).zip(pairs) {
            if now.worst() >= Grade::MISMATCH {
                self.unread += SECTOR as u64;
            } else if now.bytes != before.bytes {
                let reason = format!(
                    "cannot be resumed: it differs from the volume in the sector at byte {at}, so \
                     one of them has changed since"
                );
                let refusal = ErrorKind::InvalidArgument.because(reason);
                return Err(refusal.on(&name).and(ADVICE));
            }
        }
        Ok(())
    }
}
