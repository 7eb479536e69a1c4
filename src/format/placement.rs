//! Where the superblock, bitmap, logs and data go on a member. The defaults are mdadm's.
//!
//! ```text
//! 0.90      | data | superblock | bitmap |
//! 1.0       | data | bitmap or PPL | bad-block log | superblock |
//! 1.1, 1.2  | superblock | bitmap or PPL | bad-block log | room to reshape | data |
//! ```

use std::ops::Range;

use super::error::require;
use super::{
    BadBlockLog, FormatError, GIB, KIB, MAX_BYTES, MIB, Metadata, PAGE, PplArea, Role, SECTOR,
    Superblock, round_down, v0, v1,
};
use crate::layout::Level;

const BAD_BLOCK_LOG_BYTES: u64 = PAGE;
const PPL_BYTES: u64 = MIB;
/// A header, and the partial parity of one page.
pub(super) const MIN_PPL_BYTES: u64 = 2 * PAGE;
const MAX_HEADROOM: u64 = 128 * MIB;
/// The most that is set aside for a bitmap: eight billion bits.
const MAX_BITMAP_BYTES: u64 = GIB;

/// What a new member has to make room for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Placement {
    /// `None` for the default.
    pub(crate) data_offset: Option<u64>,
    /// The data that must fit, if known. The default reserves shrink to let it.
    pub(crate) component_size: Option<u64>,
    /// The size of the internal bitmap with its header; 0 leaves the default room for one.
    pub(crate) bitmap_bytes: u64,
    pub(crate) ppl: bool,
}

/// The room to leave for a bitmap that may be added later.
pub(super) fn bitmap_reserve(size: u64) -> u64 {
    if size >= 200 * GIB + 64 * KIB {
        128 * KIB
    } else if size > 8 * GIB + PAGE {
        64 * KIB
    } else if size >= 64 * KIB {
        PAGE
    } else {
        0
    }
}

/// The room that lets a reshape move the data down: about a thousandth of the device, but
/// not under two chunks.
fn headroom(device_size: u64, chunk: u64) -> u64 {
    let mut room = MAX_HEADROOM;
    while room * 1024 > device_size && room / 4 >= chunk && room >= SECTOR {
        room /= 2;
    }
    round_down(room, SECTOR)
}

pub(super) fn bad_block_log_at(offset: i64) -> BadBlockLog {
    BadBlockLog {
        offset,
        size: BAD_BLOCK_LOG_BYTES,
        shift: 0,
    }
}

fn ppl_at(offset: i64) -> PplArea {
    PplArea {
        offset,
        size: PPL_BYTES,
        multiple: false,
    }
}

/// A member's layout, before it is known to fit.
struct Plan {
    data_offset: u64,
    /// The room that follows the data, up to the superblock or the end of the device.
    trailer: u64,
    bad_block_log: Option<BadBlockLog>,
    ppl: Option<PplArea>,
}

impl Superblock {
    /// Lays out a new member: sets `super_offset`, `data_offset`, `data_size`, `bad_block_log`
    /// and `ppl`, and clears `has_bad_blocks` and `new_data_offset`. An existing
    /// `bitmap_offset` is respected; a new one comes from [`Self::bitmap_area`] afterwards.
    /// On an error nothing changes.
    pub(crate) fn place(&mut self, device_size: u64, wish: &Placement) -> Result<(), FormatError> {
        self.check_wish(wish).map_err(|reason| self.limit(reason))?;
        let device_size = round_down(device_size.min(MAX_BYTES), SECTOR);
        let plan = match self.metadata {
            Metadata::V0_90 => Plan {
                data_offset: 0,
                trailer: 0,
                bad_block_log: None,
                ppl: None,
            },
            Metadata::V1_0 => self.plan_at_end(device_size, wish),
            Metadata::V1_1 | Metadata::V1_2 => self.plan_at_start(device_size, wish)?,
        };
        let least = wish.component_size.unwrap_or(0);
        (self.super_offset, self.data_size) = self.fit(device_size, &plan, least)?;
        self.data_offset = plan.data_offset;
        self.new_data_offset = None;
        self.bad_block_log = plan.bad_block_log;
        self.has_bad_blocks = false;
        self.ppl = plan.ppl.map(|area| PplArea {
            multiple: self.ppl.is_some_and(|old| old.multiple),
            ..area
        });
        Ok(())
    }

    /// Ends a reshape's move of the data. The data area ends where it did.
    pub(crate) fn adopt_new_data_offset(&mut self) {
        if let Some(offset) = self.new_data_offset.take() {
            self.data_size = self.data_offset + self.data_size - offset;
            self.data_offset = offset;
        }
    }

    /// Has a reshape move the data back to where it came from.
    pub(crate) fn swap_data_offsets(&mut self) {
        let old = self.new_data_offset.map(|_| self.data_offset);
        self.adopt_new_data_offset();
        self.new_data_offset = old;
    }

    /// Follows a change in the device's size. Where `super_offset` changes, the caller moves
    /// the bitmap and the logs along, and erases the old superblock. On an error nothing changes.
    pub(crate) fn resize_device(&mut self, device_size: u64) -> Result<(), FormatError> {
        let device_size = round_down(device_size.min(MAX_BYTES), SECTOR);
        let mut plan = Plan {
            data_offset: self.data_offset,
            trailer: 0,
            bad_block_log: self.bad_block_log,
            ppl: self.ppl,
        };
        let in_use = self.data_in_use();
        if self.metadata == Metadata::V1_0 {
            let room = self.room_before_end_metadata();
            let occupied = self.super_offset.saturating_sub(self.data_offset + room);
            let default = bitmap_reserve(device_size) + BAD_BLOCK_LOG_BYTES;
            let spare = self.spare_room(device_size, self.data_offset + in_use);
            plan.trailer = occupied.max(default.min(round_down(spare, PAGE)));
        }
        let moved_up = self.new_data_offset.unwrap_or(0);
        let least = in_use + moved_up.saturating_sub(self.data_offset);
        (self.super_offset, self.data_size) = self.fit(device_size, &plan, least)?;
        Ok(())
    }

    /// Where the internal bitmap is or could be put: its offset from the superblock, and the
    /// room there. A partial parity log, which excludes a bitmap, does not count as in the way.
    pub(crate) fn bitmap_area(&self) -> Option<(i64, u64)> {
        if self.metadata == Metadata::V0_90 {
            return Some((v0::BITMAP_OFFSET, v0::RESERVED_BYTES - PAGE));
        }
        let Some(offset) = self.bitmap_offset else {
            let area = self.free_area(PAGE, MAX_BITMAP_BYTES);
            // With no other room, a 1.0 superblock shares its own page.
            let can_share = self.metadata == Metadata::V1_0 && self.encoded_length() <= KIB;
            return area.or(can_share.then_some((KIB as i64, PAGE - KIB)));
        };
        let start = self.super_offset.checked_add_signed(offset)?;
        let log = self.bad_block_extent().map(|log| log.start);
        let data = self.data_extent();
        let page_end = self.metadata.is_at_end().then(|| self.super_offset + PAGE);
        let obstacles = [log, Some(data.start), Some(self.super_offset), page_end];
        let end = obstacles
            .into_iter()
            .flatten()
            .filter(|&at| at > start)
            .min()?;
        Some((offset, end - start))
    }

    /// Where the partial parity log is or could be put: its offset from the superblock, and its
    /// size. A bitmap, which excludes such a log, does not count as in the way.
    pub(crate) fn ppl_area(&self) -> Option<(i64, u64)> {
        if self.metadata == Metadata::V0_90 {
            return None;
        }
        let fits_field = |(offset, _): &(i64, u64)| i16::try_from(offset / SECTOR as i64).is_ok();
        let existing = self.ppl.map(|ppl| (ppl.offset, ppl.size));
        existing.or_else(|| self.free_area(MIN_PPL_BYTES, PPL_BYTES).filter(fits_field))
    }

    /// Whether all members give the array `component_size`, and not each what it has.
    pub(super) fn uses_component_size(&self) -> bool {
        !matches!(self.level, Level::Linear | Level::Raid0) && self.role() != Role::Journal
    }

    /// How much of the data area holds data now.
    pub(super) fn data_in_use(&self) -> u64 {
        if self.uses_component_size() {
            self.component_size
        } else {
            self.data_size
        }
    }

    /// From `data_offset` to the first metadata, where that follows the data.
    pub(super) fn room_before_end_metadata(&self) -> u64 {
        let log = self.bad_block_log.map(|log| log.offset);
        let offsets = [self.bitmap_offset, self.ppl.map(|ppl| ppl.offset), log];
        let first = offsets.into_iter().flatten().fold(0, i64::min);
        let start = self.super_offset.saturating_add_signed(first);
        start.saturating_sub(self.data_offset)
    }

    pub(super) fn encoded_length(&self) -> u64 {
        match self.metadata {
            Metadata::V0_90 => PAGE,
            _ => v1::encoded_length(self) as u64,
        }
    }

    /// All that data may occupy, in the old shape or the new.
    pub(super) fn data_extent(&self) -> Range<u64> {
        let start = self.new_data_offset.unwrap_or(u64::MAX);
        start.min(self.data_offset)..self.data_offset + self.data_size
    }

    fn bad_block_extent(&self) -> Option<Range<u64>> {
        let log = self.bad_block_log?;
        let start = self.super_offset.checked_add_signed(log.offset)?;
        Some(start..start + log.size)
    }

    /// The first run of `least` to `most` bytes between the superblock and the data that the
    /// bad-block log leaves free, at the end nearer the superblock.
    fn free_area(&self, least: u64, most: u64) -> Option<(i64, u64)> {
        let (data, at_end) = (self.data_extent(), self.metadata.is_at_end());
        let between = if at_end {
            data.end..self.super_offset
        } else {
            self.super_offset + PAGE..data.start
        };
        let log = self.bad_block_extent().unwrap_or(0..0);
        let before_log = between.start..between.end.min(log.start);
        let after_log = between.start.max(log.end)..between.end;
        [before_log, after_log].into_iter().find_map(|gap| {
            let (start, end) = (gap.start.next_multiple_of(PAGE), round_down(gap.end, PAGE));
            let size = end.checked_sub(start)?.min(most);
            let start = if at_end { end - size } else { start };
            (size >= least).then_some((start.wrapping_sub(self.super_offset) as i64, size))
        })
    }

    fn check_wish(&self, wish: &Placement) -> Result<(), String> {
        let offset = wish.data_offset.unwrap_or(0);
        let size = wish.component_size.unwrap_or(0);
        require!(
            offset.is_multiple_of(SECTOR) && offset <= MAX_BYTES,
            "a data offset of {offset} bytes is not a whole number of sectors within a device"
        );
        require!(size <= MAX_BYTES, "no device holds {size} bytes");
        let has_bitmap = wish.bitmap_bytes > 0 || self.bitmap_offset.is_some();
        require!(
            !(wish.ppl && has_bitmap),
            "a bitmap and a partial parity log exclude each other"
        );
        let mut bitmap_room = MAX_BITMAP_BYTES;
        if self.metadata == Metadata::V0_90 {
            require!(offset == 0, "it has no data offset");
            require!(!wish.ppl, "it has no partial parity log");
            require!(
                size <= v0::MAX_COMPONENT_SIZE || !self.uses_component_size(),
                "a member must be under 4 TiB"
            );
            bitmap_room = v0::RESERVED_BYTES - PAGE;
        } else if let (Metadata::V1_0, Some(_)) = (self.metadata, self.bitmap_offset) {
            bitmap_room = self.bitmap_area().map_or(0, |(_, room)| room);
        }
        require!(
            wish.bitmap_bytes <= bitmap_room,
            "a bitmap of {} bytes exceeds the {bitmap_room} it has room for",
            wish.bitmap_bytes
        );
        Ok(())
    }

    /// The room that the bitmap or partial parity log must have; 0 with neither.
    fn log_bytes(&self, wish: &Placement) -> u64 {
        match (wish.ppl, wish.bitmap_bytes, self.bitmap_offset) {
            (true, ..) => PPL_BYTES,
            (_, 0, Some(_)) => self.bitmap_area().map_or(PAGE, |(_, room)| room),
            (_, bytes, _) => bytes.next_multiple_of(PAGE),
        }
    }

    /// The room that goes to the bitmap or partial parity log, if the device can spare it.
    fn log_room(&self, wish: &Placement, available: u64) -> u64 {
        match self.log_bytes(wish) {
            0 if self.uses_component_size() => {
                let default = round_down(available, self.chunk.max(PAGE));
                bitmap_reserve(wish.component_size.unwrap_or(default))
            }
            bytes => bytes,
        }
    }

    /// What is left of the device, up to a superblock at its end, after `taken` bytes.
    fn spare_room(&self, device_size: u64, taken: u64) -> u64 {
        let end = match self.metadata.is_at_end() {
            true => self.metadata.superblock_offset(device_size).unwrap_or(0),
            false => device_size,
        };
        end.saturating_sub(taken)
    }

    fn plan_at_end(&self, device_size: u64, wish: &Placement) -> Plan {
        let data_offset = wish.data_offset.unwrap_or(0);
        let with_log = |bytes: u64| bytes + BAD_BLOCK_LOG_BYTES;
        let (least, wanted) = match self.bitmap_offset {
            Some(offset) if offset < 0 => (offset.unsigned_abs(), offset.unsigned_abs()),
            Some(_) => (0, BAD_BLOCK_LOG_BYTES),
            None => {
                let default = data_offset + with_log(bitmap_reserve(device_size));
                let room = self.log_room(wish, self.spare_room(device_size, default));
                let least = Some(self.log_bytes(wish)).filter(|&bytes| bytes > 0);
                (least.map_or(0, with_log), with_log(room))
            }
        };
        let spare = self.spare_room(device_size, data_offset + wish.component_size.unwrap_or(0));
        let trailer = least.max(wanted.min(round_down(spare, PAGE)));
        // An existing bitmap may run right up to the superblock.
        let bitmap = match self.bitmap_offset {
            Some(offset) if offset < 0 => self.log_bytes(wish),
            _ => 0,
        };
        Plan {
            data_offset,
            trailer,
            bad_block_log: (trailer >= with_log(bitmap))
                .then(|| bad_block_log_at(-(BAD_BLOCK_LOG_BYTES as i64))),
            ppl: wish.ppl.then(|| ppl_at(-(with_log(PPL_BYTES) as i64))),
        }
    }

    fn plan_at_start(&self, device_size: u64, wish: &Placement) -> Result<Plan, FormatError> {
        let super_offset = self.metadata.superblock_offset(u64::MAX).unwrap_or(0);
        let log_start = super_offset + self.bitmap_offset.map_or(PAGE, i64::unsigned_abs);
        let least = (log_start + self.log_bytes(wish)).next_multiple_of(PAGE);
        let data_offset = match wish.data_offset {
            Some(offset) if offset < least => {
                return Err(self.limit(format!(
                    "a data offset of {offset} bytes lies within the {least} bytes of metadata"
                )));
            }
            Some(offset) => offset,
            None => self.default_data_offset(device_size, wish, least),
        };
        let room = self.log_room(wish, device_size.saturating_sub(data_offset));
        let latest = round_down(data_offset, PAGE) - BAD_BLOCK_LOG_BYTES;
        let start = (log_start + room).next_multiple_of(PAGE).min(latest);
        Ok(Plan {
            data_offset,
            trailer: 0,
            bad_block_log: (start >= least)
                .then(|| bad_block_log_at((start - super_offset) as i64)),
            ppl: wish.ppl.then(|| ppl_at(PAGE as i64)),
        })
    }

    /// A whole number of MiB, unless only a smaller offset leaves room for the data.
    fn default_data_offset(&self, device_size: u64, wish: &Placement, least: u64) -> u64 {
        let reserve = self.log_bytes(wish).max(bitmap_reserve(device_size));
        let metadata = (12 * KIB + reserve).max(least + BAD_BLOCK_LOG_BYTES);
        let wanted = (metadata + headroom(device_size, self.chunk)).next_multiple_of(MIB);
        let Some(size) = wish.component_size else {
            return wanted;
        };
        let most = wanted.min(device_size.saturating_sub(size));
        match round_down(most, MIB) {
            offset if offset >= metadata => offset,
            _ => round_down(most, PAGE).max(least),
        }
    }

    /// The superblock's offset and the data size under `plan`, if `least` bytes of data fit.
    fn fit(&self, device_size: u64, plan: &Plan, least: u64) -> Result<(u64, u64), FormatError> {
        let least = least.max(self.min_data_size());
        let overhead = plan.data_offset + plan.trailer;
        let room = self.spare_room(device_size, overhead);
        let (Some(super_offset), true) =
            (self.metadata.superblock_offset(device_size), room >= least)
        else {
            let end = overhead.saturating_add(least).min(MAX_BYTES);
            let needed = match self.metadata {
                Metadata::V0_90 => end.next_multiple_of(v0::RESERVED_BYTES) + v0::RESERVED_BYTES,
                Metadata::V1_0 => end.next_multiple_of(PAGE) + 2 * PAGE,
                Metadata::V1_1 | Metadata::V1_2 => end,
            };
            let size = device_size;
            return Err(FormatError::TooSmall { size, needed });
        };
        Ok(match self.metadata {
            Metadata::V0_90 => (super_offset, v0::data_size(self, room)),
            _ => (super_offset, room),
        })
    }
}
