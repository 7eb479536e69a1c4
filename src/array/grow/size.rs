//! Changes that move no data: the size of the members, and the number of mirrors.

use std::sync::Arc;

use crate::array::running::{geometry_of, resync_extent};
use crate::array::{Running, bitmap};
use crate::format::{SUPERBLOCK_BYTES, Superblock};
use crate::layout::Level;
use crate::members::{Batch, Error, ErrorKind, Member, Members, Record, Result, Slot};

/// Every version can store a size that is a multiple of this.
const SIZE_UNIT: u64 = 1024;

fn capacity(record: &Record) -> Result<u64> {
    let data = if record.level.parity_count() > 0 {
        geometry_of(record)?.data_members()
    } else {
        1
    };
    Ok(resync_extent(record)? * data as u64)
}

/// `member`'s superblock, following any growth of its device.
fn stretched(member: &Member, record: &Record) -> Result<Superblock> {
    let mut sb = member.superblock.lock().clone();
    let size = member
        .device()
        .size()
        .map_err(|cause| Error::io(&member.name, "find its size", cause))?;
    if record.metadata.is_none() {
        sb.data_size = size.saturating_sub(sb.data_offset);
    } else {
        sb.resize_device(size)
            .map_err(|error| Error::from(error).on(&member.name))?;
    }
    Ok(sb)
}

/// The superblocks must not be saved with a size or place that the bitmap lacks.
pub(super) fn store_bitmap(members: &Members) -> Result<()> {
    members
        .store_bitmap()
        // The save that follows tries again.
        .or_else(|error| {
            if error.is_lack_of_space() {
                Ok(())
            } else {
                Err(error)
            }
        })
        .inspect_err(|_| members.mark_broken())
}

impl Running {
    /// `None` asks for all that the members have.
    pub(super) fn resize(&mut self, wanted: Option<u64>, assume_clean: bool) -> Result<()> {
        let old = self.record();
        let is_far =
            old.level == Level::Raid10 && old.layout.far_copies() > 1 && !old.layout.is_offset();
        if !old.has_redundancy() || is_far {
            let what = if is_far {
                "raid10 with far copies".to_owned()
            } else {
                old.level.to_string()
            };
            return Err(ErrorKind::Unsupported
                .because(format!("the members of a {what} cannot be resized")));
        }
        let working = self.members.active().chain(self.members.spares());
        let working = working.map(|member| Ok((Arc::clone(member), stretched(member, &old)?)));
        let mut resized = working.collect::<Result<Vec<_>>>()?;
        let size = wanted
            .or(resized.iter().map(|(_, sb)| sb.data_size).min())
            .unwrap_or(0);
        let new = Record {
            component_size: size - size % old.chunk.max(SIZE_UNIT),
            ..old.clone()
        };
        for (member, sb) in &mut resized {
            if sb.data_size < new.component_size {
                let reason = format!(
                    "has room for {} bytes of data, not {}",
                    sb.data_size, new.component_size
                );
                return Err(ErrorKind::TooSmall.because(reason).on(&member.name));
            }
            sb.component_size = new.component_size;
            if old.metadata.is_some() {
                sb.check_limits()
                    .map_err(|error| Error::from(error).on(&member.name))?;
            }
        }
        let (from, to) = (resync_extent(&old)?, resync_extent(&new)?);
        if to == 0 {
            return Err(ErrorKind::TooSmall.because("that size does not hold one stripe"));
        }
        self.check_nothing_is_cut_off(capacity(&new)?)?;

        self.move_superblocks(resized)?;
        self.reconfigure(|Running { members, .. }| {
            let resized = members
                .bitmap
                .as_ref()
                .map(|old| bitmap::resized(members, old, to));
            members.bitmap = resized.transpose()?;
            members.record.get_mut().component_size = new.component_size;
            if to > from && !assume_clean {
                members.require_resync(from..to);
            }
            store_bitmap(members)
        })?;
        self.size_limit
            .take_if(|limit| *limit >= self.engine.size());
        Ok(())
    }

    /// Gives each member its new room, and erases superblocks that the end of a device has left
    /// behind. It is a save of its own, so that a member that misses the next has room already.
    fn move_superblocks(&mut self, resized: Vec<(Arc<Member>, Superblock)>) -> Result<()> {
        let mut left_behind = Vec::new();
        self.reconfigure(|Running { members, .. }| {
            for (member, new) in &resized {
                let old = member.edit_superblock(|sb| {
                    sb.data_size = new.data_size;
                    std::mem::replace(&mut sb.super_offset, new.super_offset)
                });
                member.rewrite_bad_blocks();
                // Close to the new one, it may be under the new bitmap or log by now.
                left_behind.extend(
                    (old + SUPERBLOCK_BYTES as u64 <= new.data_offset + new.data_size
                        && old != new.super_offset)
                        .then_some((member, old)),
                );
            }
            store_bitmap(members)
        })?;
        let mut batch = Batch::default();
        for (member, offset) in left_behind {
            batch.zero(member, offset..offset + SUPERBLOCK_BYTES as u64, false);
        }
        self.members
            .write_durably(&mut batch, "erase the old superblock")
    }

    pub(super) fn set_mirror_count(&mut self, count: usize) -> Result<()> {
        let is_used = |slot: &Slot| slot.occupants().any(|member| !member.is_faulty());
        let used = self
            .members
            .slots
            .iter()
            .filter(|slot| is_used(slot))
            .count();
        if count < used {
            let reason =
                format!("{used} mirrors are in use; fail and remove those beyond {count} first");
            return Err(ErrorKind::Busy.because(reason));
        }
        self.check_storable(&Record {
            raid_disks: count,
            ..self.record()
        })?;
        self.reconfigure(|Running { members, .. }| {
            if members.slots.iter().skip(count).any(is_used) {
                members.slots.retain(is_used);
            }
            members.slots.resize(count, Slot::default());
            members.record.get_mut().raid_disks = count;
            Ok(())
        })
    }

    /// Whether the array's superblocks can describe `record`.
    pub(super) fn check_storable(&self, record: &Record) -> Result<()> {
        let metadata = record.metadata.unwrap_or_default();
        let mut sb = Superblock::new(
            metadata,
            record.level,
            record.layout,
            record.chunk,
            record.raid_disks,
        );
        sb.reshape = record.reshape;
        Ok(sb.check_limits()?)
    }
}
