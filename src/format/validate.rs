//! The rules that a superblock must keep before an array is run from it, or it is written.
//!
//! Each check returns the reason as text; the caller says whether that means damage on the
//! disk or a request that cannot be met.

use std::ops::Range;

use super::error::require;
use super::placement::MIN_PPL_BYTES;
use super::{
    BadBlockLog, FormatError, GIB, KIB, MAX_BYTES, Metadata, PAGE, Reshape, Role, SECTOR,
    Superblock, v0, v1,
};
use crate::layout::{Geometry, Layout, Level};

/// Linux and mdadm keep a chunk's size in a signed 32-bit number of bytes.
const MAX_CHUNK: u64 = 2 * GIB - SECTOR;
/// Linux refuses a member with less room.
const MIN_DATA_SIZE: u64 = 10 * SECTOR;

/// A part of the device that holds metadata.
struct Area {
    name: &'static str,
    extent: Range<u64>,
}

impl Superblock {
    /// Checks that this version can store the fields, and that they would be accepted when
    /// read back. Before [`Self::place`], offsets and sizes are left out.
    pub(crate) fn check_limits(&self) -> Result<(), FormatError> {
        let check = || {
            match self.metadata {
                Metadata::V0_90 => self.check_v0_limits()?,
                _ => self.check_v1_limits()?,
            }
            if self.data_size == 0 {
                self.check_array()
            } else {
                self.validate()
            }
        };
        check().map_err(|reason| self.limit(reason))
    }

    pub(super) fn limit(&self, reason: String) -> FormatError {
        let metadata = self.metadata;
        FormatError::Limit { metadata, reason }
    }

    pub(super) fn validate(&self) -> Result<(), String> {
        self.check_array()?;
        self.check_sizes()?;
        self.check_areas()
    }

    /// Linux runs a member whose bad-block log has no place of its own, as long as the log is
    /// empty. Such a log is given up. One with entries has overwritten the bitmap under it.
    pub(super) fn give_up_overlaps(&mut self) {
        if self
            .check_array()
            .and_then(|()| self.check_sizes())
            .is_err()
            || self.check_areas().is_ok()
        {
            return;
        }
        let mut mended = self.clone();
        if self.has_bad_blocks {
            mended.bitmap_offset = None;
        } else {
            mended.bad_block_log = None;
        }
        if mended.check_areas().is_ok() {
            *self = mended;
        }
    }

    /// Gives up an empty bad-block log that lies within a bitmap of `bytes`.
    pub(crate) fn make_way_for_bitmap(&mut self, bytes: u64) {
        if let (Some(log), Some(start)) = (self.bad_block_log, self.bitmap_offset)
            && !self.has_bad_blocks
            && (start..start.saturating_add_unsigned(bytes)).contains(&log.offset)
        {
            self.bad_block_log = None;
        }
    }

    /// The smallest data area that a member can have.
    pub(super) fn min_data_size(&self) -> u64 {
        let new_chunk = self.reshape.map_or(0, |reshape| reshape.new_chunk);
        if is_striped(self.level) && self.role() != Role::Journal {
            MIN_DATA_SIZE.max(self.chunk).max(new_chunk)
        } else {
            MIN_DATA_SIZE
        }
    }

    fn check_array(&self) -> Result<(), String> {
        self.check_shape(self.level, self.layout, self.chunk, self.old_raid_disks())?;
        if let Some(reshape) = self.reshape {
            self.check_reshape(&reshape)?;
        }
        self.check_roles()?;
        self.check_features()
    }

    fn check_shape(
        &self,
        level: Level,
        layout: Layout,
        chunk: u64,
        disks: usize,
    ) -> Result<(), String> {
        let most = self.metadata.max_members();
        require!(
            (1..=most).contains(&disks),
            "an array has 1 to {most} members, not {disks}"
        );
        require!(
            chunk.is_multiple_of(SECTOR) && chunk <= MAX_CHUNK,
            "a chunk must be whole sectors and under 2 GiB, not {chunk} bytes"
        );
        require!(
            !can_reshape(level) || (chunk.is_power_of_two() && chunk >= PAGE),
            "a {level} chunk must be a power of two from 4 KiB, not {chunk} bytes"
        );
        match level {
            Level::Raid0 => {
                let number = layout.number();
                require!(chunk > 0, "raid0 needs a chunk size");
                require!(
                    !self.raid0_layout_recorded || number <= Layout::RAID0_ALTERNATE.number(),
                    "raid0 has no layout {number}"
                );
            }
            Level::Raid4 | Level::Raid5 | Level::Raid6 => {
                Geometry::new(level, layout, disks, chunk).map_err(|error| error.to_string())?;
            }
            Level::Raid10 => check_raid10_layout(layout, disks)?,
            _ => {}
        }
        Ok(())
    }

    fn check_reshape(&self, reshape: &Reshape) -> Result<(), String> {
        let Reshape {
            new_level,
            delta_disks,
            ..
        } = *reshape;
        // mdadm notes there the level that is to follow; the data moves within the present one.
        let is_note = self.level.parity_count() > new_level.parity_count()
            && matches!(
                new_level,
                Level::Raid0 | Level::Raid1 | Level::Raid4 | Level::Raid5
            )
            || (self.level, new_level) == (Level::Raid5, Level::Raid4);
        require!(
            is_note || [self.level, new_level].into_iter().all(can_reshape),
            "there is no reshape from {} to {new_level}",
            self.level
        );
        require!(
            delta_disks == 0 || reshape.backwards == (delta_disks < 0),
            "a reshape runs backwards to remove members, and forwards to add them"
        );
        self.check_shape(
            if is_note { self.level } else { new_level },
            reshape.new_layout,
            reshape.new_chunk,
            self.raid_disks,
        )
    }

    fn check_roles(&self) -> Result<(), String> {
        let most = self.metadata.max_members();
        require!(
            self.number < most && self.roles.len() <= most,
            "it numbers {} devices, and the limit is {most}",
            self.roles.len().max(self.number.saturating_add(1))
        );
        for role in &self.roles {
            if let Role::Slot(slot) = *role {
                let slots = self.slots();
                require!(slot < slots, "a device has slot {slot} of only {slots}");
            }
        }
        require!(
            self.role() != Role::Journal || self.has_journal,
            "the device is the journal of an array without one"
        );
        Ok(())
    }

    fn check_features(&self) -> Result<(), String> {
        let level = self.level;
        let (bitmap, ppl) = (self.bitmap_offset.is_some(), self.ppl.is_some());
        require!(
            u8::from(bitmap) + u8::from(ppl) + u8::from(self.has_journal) <= 1,
            "a bitmap, a journal and a partial parity log exclude each other"
        );
        require!(
            !bitmap || level == Level::Raid1 || can_reshape(level),
            "{level} cannot have a bitmap"
        );
        require!(
            !self.has_journal || level.parity_count() > 0,
            "{level} cannot have a journal"
        );
        require!(
            !ppl || level == Level::Raid5,
            "{level} cannot have a partial parity log"
        );
        require!(
            !self.raid0_layout_recorded || level == Level::Raid0,
            "{level} cannot have a RAID0 layout"
        );
        Ok(())
    }

    fn check_sizes(&self) -> Result<(), String> {
        let (room, used, least) = (self.data_size, self.data_in_use(), self.min_data_size());
        let slots = self.slots() as u64;
        let fits_file = |offset: u64| offset.checked_add(room).is_some_and(|end| end <= MAX_BYTES);
        require!(
            [self.data_offset, self.super_offset]
                .into_iter()
                .all(|at| at <= MAX_BYTES)
                && fits_file(self.data_offset)
                && room.max(self.component_size) <= MAX_BYTES / slots,
            "{slots} members of {} bytes at offset {} are beyond any device",
            room.max(self.component_size),
            self.data_offset
        );
        require!(
            used <= room,
            "the array uses {used} bytes of each member, but this one has room for {room}"
        );
        require!(
            room >= least && (used >= least || (used > 0 && !is_striped(self.level))),
            "a member of {used} bytes is too small: it needs {least}"
        );
        if let Some(offset) = self.new_data_offset {
            require!(
                offset.saturating_add(used) <= self.data_offset + room,
                "the new data offset {offset} leaves no room for the data"
            );
        }
        let position = self.reshape.map_or(0, |reshape| reshape.position);
        require!(
            position <= self.component_size * slots,
            "the reshape position {position} is past the end of the array"
        );
        require!(
            self.role() != Role::Journal
                || (self.journal_tail < room && self.journal_tail.is_multiple_of(PAGE)),
            "the journal's tail at {} is not a block of the journal",
            self.journal_tail
        );
        Ok(())
    }

    /// The bitmap's length is in its own header, so only its first sector is known here.
    fn metadata_areas(&self) -> Result<Vec<Area>, String> {
        let log = self.bad_block_log.map(|log| (log.offset, log.size));
        let areas = [
            ("superblock", Some((0, self.encoded_length()))),
            ("bitmap", self.bitmap_offset.map(|offset| (offset, SECTOR))),
            (
                "partial parity log",
                self.ppl.map(|ppl| (ppl.offset, ppl.size)),
            ),
            ("bad-block log", log),
        ];
        let locate = |(name, area): (&'static str, Option<(i64, u64)>)| {
            let (offset, size) = area?;
            Some(match self.super_offset.checked_add_signed(offset) {
                Some(start) => Ok(Area {
                    name,
                    extent: start..start.saturating_add(size),
                }),
                None => Err(format!("the {name} starts before the device does")),
            })
        };
        areas.into_iter().filter_map(locate).collect()
    }

    fn check_areas(&self) -> Result<(), String> {
        require!(
            !self.has_bad_blocks || self.bad_block_log.is_some(),
            "it has bad blocks but no bad-block log"
        );
        if let Some(BadBlockLog { size, shift, .. }) = self.bad_block_log {
            require!(
                size <= PAGE && shift <= BadBlockLog::MAX_SHIFT,
                "a bad-block log of {size} bytes in units of 2^{shift} sectors is too large"
            );
        }
        require!(
            self.ppl.is_none_or(|ppl| ppl.size >= MIN_PPL_BYTES),
            "the partial parity log is under {MIN_PPL_BYTES} bytes"
        );
        let data = self.data_extent();
        let allowed = match self.metadata {
            Metadata::V0_90 => data.end..self.super_offset + v0::RESERVED_BYTES,
            Metadata::V1_0 => data.end..self.super_offset + 2 * PAGE,
            Metadata::V1_1 | Metadata::V1_2 => self.super_offset..data.start,
        };
        let areas = self.metadata_areas()?;
        for (index, Area { name, extent }) in areas.iter().enumerate() {
            require!(
                allowed.start <= extent.start && extent.end <= allowed.end,
                "the {name} at byte {} overlaps the data, or lies outside the room for metadata",
                extent.start
            );
            for other in &areas[..index] {
                require!(
                    extent.end <= other.extent.start || other.extent.end <= extent.start,
                    "the {name} overlaps the {}",
                    other.name
                );
            }
        }
        Ok(())
    }

    fn check_v0_limits(&self) -> Result<(), String> {
        let size = self.component_size;
        require!(
            size <= v0::MAX_COMPONENT_SIZE || !self.uses_component_size(),
            "a member must be under 4 TiB"
        );
        require!(
            size.is_multiple_of(KIB),
            "a member must be a whole number of KiB"
        );
        let runs_backwards = |reshape: Reshape| reshape.backwards && reshape.delta_disks == 0;
        let moves_bitmap = |offset| offset != v0::BITMAP_OFFSET;
        for (feature, used) in [
            ("array name", !self.name.is_empty()),
            ("data offset", self.data_offset != 0),
            (
                "data offset",
                self.new_data_offset.is_some_and(|at| at != 0),
            ),
            ("journal", self.has_journal),
            ("partial parity log", self.ppl.is_some()),
            ("bad-block log", self.bad_block_log.is_some()),
            ("RAID0 layout", self.raid0_layout_recorded),
            (
                "bitmap offset",
                self.bitmap_offset.is_some_and(moves_bitmap),
            ),
            (
                "reshape direction",
                self.reshape.is_some_and(runs_backwards),
            ),
        ] {
            require!(!used, "it has no {feature}");
        }
        Ok(())
    }

    fn check_v1_limits(&self) -> Result<(), String> {
        require!(
            self.name.len() <= v1::NAME_BYTES && !self.name.contains(&0),
            "a name has at most {} bytes, none of them NUL",
            v1::NAME_BYTES
        );
        require!(!self.big_endian, "it is always little-endian");
        let sizes = [self.component_size, self.data_offset, self.data_size];
        require!(
            sizes.iter().all(|size| size.is_multiple_of(SECTOR)),
            "sizes and offsets must be whole sectors"
        );
        let change = self
            .new_data_offset
            .map(|new| new.wrapping_sub(self.data_offset) as i64);
        let log_offset = self.bad_block_log.map(|log| log.offset);
        let ppl_size = self.ppl.map(|ppl| ppl.size as i64);
        let wide = i64::from(i32::MAX);
        for (field, bytes, most) in [
            ("change of data offset", change, wide),
            ("bitmap offset", self.bitmap_offset, wide),
            ("bad-block log offset", log_offset, wide),
            (
                "partial parity log offset",
                self.ppl.map(|ppl| ppl.offset),
                i16::MAX.into(),
            ),
            ("partial parity log size", ppl_size, u16::MAX.into()),
        ] {
            let (bytes, sector) = (bytes.unwrap_or(0), SECTOR as i64);
            require!(
                bytes % sector == 0 && (-most - 1..=most).contains(&(bytes / sector)),
                "the {field} must be at most {most} whole sectors, not {bytes} bytes"
            );
        }
        Ok(())
    }
}

fn can_reshape(level: Level) -> bool {
    level.parity_count() > 0 || level == Level::Raid10
}

fn is_striped(level: Level) -> bool {
    level == Level::Raid0 || can_reshape(level)
}

fn check_raid10_layout(layout: Layout, disks: usize) -> Result<(), String> {
    /// Above the two counts: offset copies, or one of two ways to group far copies in sets.
    const KNOWN_BITS: u32 = 19;
    let number = layout.number();
    let copies = usize::from(layout.near_copies()) * usize::from(layout.far_copies());
    require!(
        number >> KNOWN_BITS == 0 && number >> (KNOWN_BITS - 2) != 0b11 && copies >= 2,
        "raid10 has no layout {number:#x}"
    );
    require!(
        copies <= disks,
        "{copies} copies need as many members, not {disks}"
    );
    Ok(())
}
