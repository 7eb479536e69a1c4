//! Making an assembled array consistent: its bitmap, its logs, and a reshape that was cut off.

use std::ops::Range;

use super::Assemble;
use super::slots::Assembled;
use crate::array::grow::noted_level;
use crate::array::history::own_changes;
use crate::array::running::{engine_for, geometry_of, merged, relies_on_parity, resync_extent};
use crate::array::{Running, bitmap};
use crate::device::Op;
use crate::engine::reshape::{ReshapeEngine, ReshapePlan};
use crate::engine::stripe::StripeEngine;
use crate::format::{Metadata, Role, Superblock};
use crate::members::{
    Batch, BitmapHome, Engine, Error, ErrorKind, Members, PAGE, Record, Result, Side, SyncAction,
};

/// All of an address space.
const EVERYTHING: Range<u64> = 0..u64::MAX;

/// Has a resync visit what may have been written from `offset` on.
pub(super) fn distrust(members: &Members, offset: u64) {
    members.require_resync(offset..offset);
    for range in members
        .bitmap
        .iter()
        .flat_map(|bitmap| bitmap.changed())
        .filter(|range| range.end > offset)
    {
        members.require_resync(range.start.max(offset)..range.end);
    }
}

/// Has the replacements start again, as a write may have reached just one of a slot's two members,
/// and Linux's resync compares only one of them with the rest. Returns whether any had begun.
///
/// One that is whole is there because it has blocks that the old member lacks. So it stays, and
/// the resync makes the two alike, unless a partial parity log is to take the resync's place.
///
/// A save must follow before anything is declared in sync: a replacement that missed just that
/// last save would come back with its old progress.
fn restart_replacements(members: &Members, record: &Record) -> bool {
    let replacements = members
        .slots
        .iter()
        .filter_map(|slot| slot.replacement.as_ref())
        .filter(|member| record.has_ppl || member.recovered() < Some(record.component_size));
    let had_begun = replacements
        .clone()
        .any(|member| member.recovered() != Some(0));
    replacements.for_each(|member| member.set_recovered(Some(0)));
    had_begun
}

/// The superblocks may by now vouch for what force has accepted, so this may be the only report.
fn warn_of(error: Error, risk: Range<u64>) -> Error {
    let which = match risk == EVERYTHING {
        true => "all of the array".to_owned(),
        false => format!("bytes {risk:?} of the array"),
    };
    error.at(risk).and(format_args!(
        "the force may have taken effect all the same, and no later assembly would tell: take \
         {which} to be at risk"
    ))
}

impl Assemble {
    pub(super) fn recover(&self, assembled: Assembled) -> Result<Running> {
        let (members, has_forced) = (&assembled.members, !assembled.forced.is_empty());
        let record = members.record.lock().clone();
        // Refuses what is not supported, before anything is written.
        ReshapePlan::of(members, &record)?;
        self.check_options(members, &record, &assembled.authority)?;

        let may_store_force = self.force && !self.read_only;
        let takes_stale = may_store_force && (has_forced || assembled.is_one_half);
        let mut running = self.replay(assembled).map_err(|error| match takes_stale {
            true => warn_of(error, EVERYTHING),
            false => error,
        })?;
        let stores_layout = self.raid0_layout.is_some() && record.metadata != Some(Metadata::V0_90);
        let saved =
            self.apply_updates(&mut running)
                .and_then(|()| match has_forced || stores_layout {
                    true => running.members.save(),
                    false => running.members.settle(),
                });
        saved.map_err(
            |error| match (running.at_risk.first(), running.at_risk.last()) {
                (Some(first), Some(last)) if may_store_force => {
                    warn_of(error, first.start..last.end)
                }
                _ => error,
            },
        )?;
        running.members.read_only = self.read_only;
        Ok(running)
    }

    fn replay(
        &self,
        Assembled {
            mut members,
            authority,
            forced,
            is_one_half,
            stale_spares,
        }: Assembled,
    ) -> Result<Running> {
        let record = members.record.get_mut().clone();
        let plan = ReshapePlan::of(&members, &record)?;
        self.flush_what_was_read(&members)?;
        let bitmap_differs = self.load_bitmap(&mut members, &record, &authority)?;

        let extent = if record.has_redundancy() {
            resync_extent(&record)?
        } else {
            0
        };
        let everywhere = || Vec::from_iter(Some(0..extent));
        let dirty_from = authority.resync_offset.filter(|&offset| offset < extent);
        let restarted = dirty_from.is_some() && restart_replacements(&members, &record);
        if let Some(offset) = dirty_from {
            distrust(&members, offset - offset % PAGE as u64);
            members.crashed = true;
        }
        // In the address space of resync, and of the array.
        let (mut doubtful, mut undefined) = (Vec::new(), Vec::new());
        for (device, sb) in &forced {
            let own = own_changes(&members, &**device, sb).filter(|_| record.reshape.is_none());
            doubtful.extend(match (own, &members.bitmap) {
                (Some(own), Some(bitmap)) => [own, bitmap.changed()].concat(),
                _ => everywhere(),
            });
        }
        if is_one_half || (!forced.is_empty() && !record.has_redundancy()) {
            undefined.push(EVERYTHING);
        }
        if record.has_ppl && dirty_from == Some(0) && forced.is_empty() {
            undefined.append(&mut replay_ppl(&mut members, &record, restarted)?);
        }
        let mut accepted = Vec::new();
        if members.crashed && members.has_unsynced() && relies_on_parity(&members, &record) {
            self.check_forced(format!(
                "the array was not stopped cleanly, or not resynced, and is degraded ({}), so data \
                 that only parity has may be wrong; add the missing members, or force it",
                members.describe_losses()
            ))?;
            // Now, because the replay of a write-back journal has to use that parity.
            (accepted, members.crashed) = (members.unsynced(), false);
        }
        // A journal that had failed is missed only if the crash came before the cache was empty.
        let was_needed = authority.roles.contains(&Role::Journal) || dirty_from == Some(0);
        if members.lacks_journal() && was_needed {
            self.check_forced("the array's journal is missing, and may hold writes that the members lack; add it, or force it")?;
            doubtful = everywhere();
        }
        for range in doubtful.iter().filter(|range| !range.is_empty()) {
            members.require_resync(range.clone());
        }
        if let Some(bitmap) = members
            .bitmap
            .as_ref()
            .filter(|_| bitmap_differs || !doubtful.is_empty())
        {
            bitmap.store_all(&members)?;
        }
        let backup_file = self.backup_device.as_ref().map(|file| self.guarded(file));
        if let Some((plan, position)) = plan
            && let Some(range) = ReshapeEngine::new(plan, position, backup_file.clone())
                .recover(&members, &stale_spares)?
        {
            let is_accepted = |error: Error| {
                if self.without_backup {
                    Ok(())
                } else {
                    Err(error)
                }
            };
            self.check_forced(
                "the array is in a part of its reshape that overwrites data in place, and no backup \
                 is provably of this step; give the backup file or the spare that holds the \
                 backup, or force it",
            )
            .or_else(|error| is_accepted(error.at(range.clone())))?;
            // Parity may be torn there too, and must not be built on.
            let data = plan.new.data_members() as u64;
            members.require_resync(range.start / data..range.end / data);
            members.store_bitmap()?;
            undefined.push(range);
        }
        // Should the journal fail during its replay, the superblocks must say that writes are
        // under way. As long as it works, they say clean all the same.
        let replays = members.has_working_journal();
        members.record.get_mut().dirty = replays;
        // The replay makes parity from a stale member's data, which no later assembly may trust.
        if replays && !forced.is_empty() {
            members.save()?;
        }
        let engine = match engine_for(&members, backup_file.as_ref()) {
            Err(error) if replays && !members.is_broken() && !error.is_lack_of_space() => {
                self.check_forced(format!("{error}; force it to go on without the journal"))?;
                doubtful = everywhere();
                without_journal(&members, extent, error.message())?
            }
            engine => engine?,
        };

        members.record.get_mut().dirty = false;
        let is_in_doubt = !doubtful.is_empty() || (replays && members.lacks_journal());
        if is_in_doubt {
            restart_replacements(&members, &record);
        }
        // Members that missed the last save catch up before the record changes under them.
        if members.record.get_mut().counts_uneven || is_in_doubt || restarted {
            members.save()?;
        }

        let mut running = Running::new(members, engine);
        running.backup_file = backup_file;
        running.final_level = noted_level(&record);
        running.release_unfit_spares();
        running.at_risk = merged(undefined, running.engine.size());
        running.note_at_risk([doubtful, accepted].concat());
        // Force that was not needed accepts nothing.
        if self.force && running.awaits_force() {
            running.accept_risk();
        }
        Ok(running)
    }

    /// If only the last writer died, and not the machine, what it left may be in a cache still.
    /// Recovery must not build on anything that a power cut could take back.
    fn flush_what_was_read(&self, members: &Members) -> Result<()> {
        if self.read_only {
            return Ok(());
        }
        for file in self.bitmap_device.iter().chain(&self.backup_device) {
            file.flush()
                .map_err(|cause| Error::io(&file.name(), "flush", cause))?;
        }
        let mut batch = Batch::default();
        members
            .attached
            .iter()
            .for_each(|member| batch.push(member, 0, Op::Flush));
        members.run_or_fail(&mut batch, "flush")
    }

    fn check_forced(&self, reason: impl Into<String>) -> Result<()> {
        if self.force {
            Ok(())
        } else {
            Err(ErrorKind::NeedsForce.because(reason))
        }
    }

    fn check_options(
        &self,
        members: &Members,
        record: &Record,
        authority: &Superblock,
    ) -> Result<()> {
        let invalid = |reason: String| Err(ErrorKind::InvalidArgument.because(reason));
        let has_own = authority.bitmap_offset.is_some() || record.has_journal || record.has_ppl;
        if self.bitmap_device.is_some() && (has_own || !record.has_redundancy()) {
            return invalid("the array cannot use a bitmap file: it has no redundancy, or a bitmap or log of its own".into());
        }
        if record.reshape.is_some() && (record.has_journal || record.has_ppl) {
            return Err(ErrorKind::Unsupported
                .because("a reshape of an array with a journal or log is not supported"));
        }
        self.check_updates(members, record, authority)
    }

    /// Returns whether the bitmap has to be stored anew.
    fn load_bitmap(
        &self,
        members: &mut Members,
        record: &Record,
        authority: &Superblock,
    ) -> Result<bool> {
        let home = match &self.bitmap_device {
            Some(file) => BitmapHome::File(self.guarded(file)),
            None if authority.bitmap_offset.is_some() => BitmapHome::Members,
            None => return Ok(false),
        };
        let (bitmap, differs) = bitmap::load(members, record, home)?;
        members.bitmap = Some(bitmap);
        Ok(differs)
    }
}

/// Returns the ranges of the array that the log cannot vouch for.
fn replay_ppl(members: &mut Members, record: &Record, restarted: bool) -> Result<Vec<Range<u64>>> {
    let engine = StripeEngine::new(geometry_of(record)?, record.component_size, Side::Only);
    let recovery = engine.replay_ppl(members)?;
    if recovery.is_complete {
        if restarted {
            members.save()?;
        }
        members.crashed = false;
        for range in recovery.unreadable {
            engine.sync_step(members, SyncAction::Resync, range)?;
        }
        members.set_resync_offset(None);
        members.save()?;
    }
    Ok(recovery.undefined)
}

fn without_journal(members: &Members, extent: u64, reason: &str) -> Result<Box<dyn Engine>> {
    members.require_resync(0..extent);
    members
        .journal
        .iter()
        .try_for_each(|journal| members.fail(journal, reason))?;
    engine_for(members, None)
}
