//! Checking the redundancy of a few places, for a copy that checks none.

use super::report::RangeList;
use crate::rescue::read::{Buffer, Effort, Grade, Reading};
use crate::rescue::volume::Volume;

/// A prime, so that the samples fall on every member and column.
const SAMPLES: u64 = 251;
const SAMPLE_BYTES: u64 = 16 << 10;

/// The samples before `end` that parity or another copy contradicts. It warns if there are any.
pub(super) fn disagreements(volume: &Volume, end: u64) -> RangeList {
    let (view, mut found) = (&volume.0.view, RangeList::default());
    let (mut buffer, mut reading) = (Buffer::default(), Reading::new(Effort::Gentle, true));
    let mut offset = 0;
    for left in (1..=SAMPLES).rev() {
        // Holes agree with each other, so the samples go where the data is.
        offset = volume.zeros_until(offset);
        let range = offset..end.min(offset + SAMPLE_BYTES);
        if range.is_empty() {
            break;
        }
        let mut sectors = buffer.sectors((range.end - offset) as usize);
        view.source.read(sectors.all(), offset, &mut reading);
        let blames_member = !std::mem::take(&mut reading.wrong_members).is_empty();
        let stride = (end - offset) / left / SAMPLE_BYTES * SAMPLE_BYTES;
        offset = end.min(offset + stride.max(SAMPLE_BYTES));
        if blames_member || sectors.grades.contains(&Grade::MISMATCH) {
            found.push(range);
        }
    }
    if let Some(first) = found.ranges.first() {
        log::warn!(
            "the members disagree with each other in some samples, the first at byte {}: one may \
             have an unlisted hole, or the geometry may be wrong",
            first.start
        );
    }
    found
}
