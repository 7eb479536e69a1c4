//! The changes that an assembly can make to the superblocks.

use super::{Assemble, Update};
use crate::array::BitmapExamination;
use crate::array::probe::Offered;
use crate::array::running::{Running, resync_extent};
use crate::engine::stripe::format_journal;
use crate::format::{Metadata, Role, SUPERBLOCK_BYTES, Superblock, bitmap};
use crate::layout::{Layout, Level};
use crate::members::{Batch, ErrorKind, Members, Record, Result};

impl Assemble {
    /// Makes, in memory, the changes that must come before a member is used. Returns whether bad
    /// blocks were forgotten.
    pub(super) fn update_on_reading(&self, offered: &Offered, sb: &mut Superblock) -> Result<bool> {
        let mut has_forgotten = false;
        for update in &self.updates {
            match update {
                Update::NoBitmap => (sb.bitmap_offset, sb.recovery_by_bitmap) = (None, false),
                Update::NoPpl => sb.ppl = None,
                Update::DeviceSize
                    if !sb.metadata.is_at_end()
                        && Record::of(sb).has_redundancy()
                        && sb.role() != Role::Journal =>
                {
                    sb.resize_device(offered.size()?)
                        .map_err(|error| offered.error(error))?;
                }
                Update::BadBlockLog
                    if sb.bad_block_log.is_none() && sb.metadata != Metadata::V0_90 =>
                {
                    let bitmap = sb
                        .bitmap_offset
                        .map(|_| BitmapExamination::of(&offered.device));
                    let bits = bitmap.transpose()?.map_or(0, |bitmap| bitmap.bits);
                    let no_room = || {
                        offered
                            .error(ErrorKind::TooSmall.because("has no room for a bad-block log"))
                    };
                    *sb = sb
                        .with_bad_block_log(bitmap::HEADER_BYTES as u64 + bits.div_ceil(8))
                        .ok_or_else(no_room)?;
                }
                Update::NoBadBlockLog | Update::ForceNoBadBlockLog => {
                    let has_entries = !offered.bad_blocks(sb).is_ok_and(|list| list.is_empty());
                    if has_entries && *update == Update::NoBadBlockLog {
                        log::warn!(
                            "{}: keeps its bad-block log, which is not empty",
                            offered.name
                        );
                        continue;
                    }
                    has_forgotten |= has_entries;
                    (sb.bad_block_log, sb.has_bad_blocks) = (None, false);
                }
                _ => {}
            }
        }
        Ok(has_forgotten)
    }

    pub(super) fn check_updates(
        &self,
        members: &Members,
        record: &Record,
        authority: &Superblock,
    ) -> Result<()> {
        let invalid = |reason: String| Err(ErrorKind::InvalidArgument.because(reason));
        let is_old = authority.metadata == Metadata::V0_90;
        for update in &self.updates {
            let applies = match update {
                Update::Uuid(_) => record.reshape.is_none(),
                Update::Name(name) => {
                    let mut sb = authority.clone();
                    sb.name = name.clone().into_bytes();
                    sb.check_limits().map(|()| true)?
                }
                Update::Resync => {
                    record.has_redundancy()
                        && !(members.degraded() > 0 && members.redundancy.parity && !self.force)
                }
                Update::Metadata => {
                    is_old
                        && authority
                            .resync_offset
                            .is_none_or(|_| !record.has_redundancy())
                        && record.reshape.is_none()
                        && authority.bitmap_offset.is_none()
                        && self.bitmap_device.is_none()
                        && members.degraded() == 0
                        && record.level != Level::Multipath
                }
                Update::DeviceSize => !authority.metadata.is_at_end() && record.has_redundancy(),
                Update::RevertReshape => record.reshape.is_some(),
                Update::NoBitmap | Update::NoPpl => true,
                Update::BadBlockLog
                | Update::NoBadBlockLog
                | Update::ForceNoBadBlockLog
                | Update::Ppl => !is_old,
                Update::UnspecifiedLayout => {
                    record.level == Level::Raid0 && self.raid0_layout.is_none()
                }
                Update::SuperMinor(_) | Update::Summaries | Update::ByteOrder | Update::Sparc22 => {
                    is_old
                }
            };
            if !applies {
                let (metadata, level) = (authority.metadata, record.level);
                return invalid(format!(
                    "that update does not apply to this {level} with {metadata} metadata in its \
                     present state"
                ));
            }
        }
        Ok(())
    }

    /// Comes after the logs are replayed, as their checksums depend on the old UUID.
    pub(super) fn apply_updates(&self, running: &mut Running) -> Result<()> {
        for update in &self.updates {
            match update {
                Update::Resync => {
                    running.request_resync(Some(0..resync_extent(&running.record())?))
                }
                Update::RevertReshape => running.revert_reshape(),
                Update::Metadata => convert_to_v1_0(running),
                Update::Ppl if !running.record().has_ppl => running.start_ppl(),
                Update::UnspecifiedLayout => {
                    // The engine keeps the layout that it has started with.
                    let record = running.members.record.get_mut();
                    (record.layout, record.raid0_layout_recorded) = (Layout::from_number(0), false);
                    running.members.save()
                }
                _ => running.reconfigure(|Running { members, .. }| {
                    let record = members.record.get_mut();
                    match update {
                        Update::Uuid(uuid) => record.uuid = *uuid,
                        Update::Name(name) => record.name = name.clone().into_bytes(),
                        Update::SuperMinor(minor) => record.preferred_minor = *minor,
                        _ => {}
                    }
                    for member in &members.attached {
                        member.edit_superblock(|sb| match update {
                            Update::Summaries => sb.update_summaries(),
                            Update::ByteOrder => sb.big_endian = cfg!(target_endian = "big"),
                            _ => {}
                        });
                    }
                    members
                        .journal
                        .iter()
                        .try_for_each(|journal| format_journal(members, journal))
                }),
            }?;
        }
        Ok(())
    }
}

/// Every member has the new superblock before any loses the old.
fn convert_to_v1_0(running: &mut Running) -> Result<()> {
    let mut changes = Vec::new();
    for member in &running.members.attached {
        let (size, old) = (
            Offered::new(member.device().clone(), 0).size()?,
            member.superblock.lock(),
        );
        changes.push((member.clone(), old.super_offset, old.as_v1_0(size)?));
    }
    running.reconfigure(|Running { members, .. }| {
        let record = members.record.get_mut();
        record.metadata = Some(Metadata::V1_0);
        record.name = std::mem::take(&mut record.preferred_minor)
            .to_string()
            .into_bytes();
        changes
            .iter()
            .for_each(|(member, _, new)| member.edit_superblock(|sb| *sb = new.clone()));
        Ok(())
    })?;
    let mut batch = Batch::default();
    for (member, old_offset, _) in changes.iter().filter(|(member, ..)| !member.is_faulty()) {
        batch.write(member, *old_offset, &[0; SUPERBLOCK_BYTES]);
    }
    running
        .members
        .write_durably(&mut batch, "erase the old superblock")
}
