//! Changes to where a member's metadata lies.

use super::placement::{bad_block_log_at, bitmap_reserve};
use super::{FormatError, Metadata, PAGE, Role, Superblock, Uuid, round_down};

impl Superblock {
    /// This with an empty bad-block log, beyond an internal bitmap of `bitmap_bytes`; `None` if
    /// there is no room.
    pub(crate) fn with_bad_block_log(&self, bitmap_bytes: u64) -> Option<Self> {
        let at = |offset| self.super_offset.saturating_add_signed(offset);
        let areas = [
            self.bitmap_offset.map(|offset| (offset, bitmap_bytes)),
            self.ppl.map(|ppl| (ppl.offset, ppl.size)),
        ];
        let areas = areas
            .into_iter()
            .flatten()
            .map(|(offset, size)| at(offset)..at(offset) + size);
        let mut sb = self.clone();
        let start = if self.metadata.is_at_end() {
            let end = areas.fold(self.super_offset, |end, area| end.min(area.start));
            let start = round_down(end, PAGE).checked_sub(PAGE)?;
            sb.data_size = sb.data_size.min(start.checked_sub(sb.data_offset)?);
            (sb.data_size >= self.data_in_use()).then_some(start)?
        } else {
            let reserved = self.super_offset + PAGE + bitmap_reserve(self.data_size);
            let start = areas
                .fold(reserved, |start, area| start.max(area.end))
                .next_multiple_of(PAGE);
            (start + PAGE <= self.data_extent().start).then_some(start)?
        };
        sb.bad_block_log = Some(bad_block_log_at(
            start.wrapping_sub(self.super_offset) as i64
        ));
        sb.has_bad_blocks = false;
        sb.check_limits().ok().map(|()| sb)
    }

    /// This 0.90 superblock as version 1.0, which lies in the room that 0.90 leaves free at the end.
    pub(crate) fn as_v1_0(&self, device_size: u64) -> Result<Self, FormatError> {
        let (metadata, mut sb) = (Metadata::V1_0, self.clone());
        sb.super_offset = metadata.superblock_offset(device_size).unwrap_or(0);
        (sb.metadata, sb.big_endian, sb.device_uuid) = (metadata, false, Uuid::random());
        sb.name = std::mem::take(&mut sb.preferred_minor)
            .to_string()
            .into_bytes();
        // There it means a number that no device has, and here it would mean a failed one.
        sb.roles
            .iter_mut()
            .filter(|role| **role == Role::Faulty)
            .for_each(|role| *role = Role::Spare);
        sb.check_limits().map(|()| sb)
    }
}
