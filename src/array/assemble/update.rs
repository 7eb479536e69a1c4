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
        for update in &self.updates {
            if let Update::Name(name) = update {
                let mut sb = authority.clone();
                sb.name = name.clone().into_bytes();
                sb.check_limits()?;
            }
            if let Some(obstacle) = self.obstacle_to(update, members, record, authority) {
                let (metadata, level) = (authority.metadata, record.level);
                return Err(ErrorKind::InvalidArgument.because(format!(
                    "that update does not apply to this {level} with {metadata} metadata: \
                     {obstacle}"
                )));
            }
        }
        Ok(())
    }

    /// Why `update` cannot be made, if it cannot.
    fn obstacle_to(
        &self,
        update: &Update,
        members: &Members,
        record: &Record,
        authority: &Superblock,
    ) -> Option<&'static str> {
        use Update::*;
        let is_old = !authority.metadata.records_recovery();
        let (is_redundant, is_degraded) = (record.has_redundancy(), members.degraded() > 0);
        let has_bitmap = authority.bitmap_offset.is_some() || self.bitmap_device.is_some();
        Some(match update {
            Metadata | SuperMinor(_) | Summaries | ByteOrder | Sparc22 if !is_old => {
                "it is only for 0.90"
            }
            BadBlockLog | NoBadBlockLog | ForceNoBadBlockLog | Ppl if is_old => {
                "it is only for 1.x"
            }
            DeviceSize if authority.metadata.is_at_end() => "it is only for 1.1 and 1.2",
            Resync | DeviceSize if !is_redundant => "it is only for levels with redundancy",
            Uuid(_) | Metadata if record.reshape.is_some() => "the reshape has to end first",
            RevertReshape if record.reshape.is_none() => "no reshape is under way",
            Resync if is_degraded && members.redundancy.parity && !self.force => {
                "the array is degraded, and needs its parity; only force can put that in doubt"
            }
            Metadata if record.level == Level::Multipath => "it is not for this level",
            Metadata if is_degraded => "the array needs all of its members first",
            Metadata if has_bitmap => "the bitmap has to be removed first",
            Metadata if is_redundant && authority.resync_offset.is_some() => {
                "the resync has to end first"
            }
            UnspecifiedLayout if record.level != Level::Raid0 => "it is only for raid0",
            UnspecifiedLayout if self.raid0_layout.is_some() => "a layout is given too",
            _ => return None,
        })
    }

    /// Comes after the logs are replayed, as their checksums depend on the old UUID.
    pub(super) fn apply_updates(&self, running: &mut Running) -> Result<()> {
        for update in &self.updates {
            match update {
                Update::Resync => {
                    running.request_resync(Some(0..resync_extent(&running.record())?))
                }
                Update::RevertReshape => running.revert_reshape(self.force),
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
