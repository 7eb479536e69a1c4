//! Writing the superblocks.
//!
//! A save is three steps with a flush after each: the data that the new state vouches for,
//! then the bad-block logs and the headers of the bitmap and of a reshape's backups, then the
//! superblocks. Every save raises the
//! event count by one and ends before the next begins, so after a crash the counts of current
//! members differ by one at most.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use super::{Batch, Counter, Error, Member, Members, Record, Result};
use crate::format::{Metadata, Role};
use crate::layout::Level;

/// What one save writes to one member.
struct Pending<'a> {
    member: &'a Member,
    superblock: (u64, Vec<u8>),
    bad_blocks: Option<(u64, Vec<u8>)>,
}

impl Members {
    /// Returns once the superblocks record every failure and bad block known so far.
    #[inline]
    pub fn settle(&self) -> Result<()> {
        let due = self.changes.load(SeqCst);
        if self.saved_changes.load(SeqCst) < due {
            return self.save_changes(due);
        }
        self.check_not_broken()
    }

    #[cold]
    fn save_changes(&self, due: u64) -> Result<()> {
        let mut record = self.record.lock();
        if self.saved_changes.load(SeqCst) < due {
            return self.save_record(&mut record);
        }
        self.check_not_broken()
    }

    pub fn save(&self) -> Result<()> {
        self.save_record(&mut self.record.lock())
    }

    pub fn is_dirty(&self) -> bool {
        self.dirty.load(Acquire)
    }

    /// Returns once the superblocks say that writes may be under way.
    #[inline]
    pub fn mark_dirty(&self) -> Result<()> {
        if self.is_dirty() {
            return Ok(());
        }
        self.save_as_dirty()
    }

    #[cold]
    fn save_as_dirty(&self) -> Result<()> {
        let mut record = self.record.lock();
        if !self.is_dirty() {
            record.dirty = true;
            if record.has_redundancy() {
                let saved = self.save_record(&mut record);
                saved.inspect_err(|_| record.dirty = false)?;
            }
            self.dirty.store(true, Release);
            self.env.alarm.ring();
        }
        Ok(())
    }

    /// Call while no write is under way or held back; [`mark_clean`](Self::mark_clean) follows.
    pub fn end_writes(&self) {
        self.dirty.store(false, Release);
    }

    /// Flushes, and has the superblocks say so, unless writes have begun again.
    pub fn mark_clean(&self) -> Result<()> {
        let mut record = self.record.lock();
        if !self.is_dirty() && std::mem::take(&mut record.dirty) && record.has_redundancy() {
            return self.save_record(&mut record);
        }
        drop(record);
        self.flush()
    }

    pub fn save_record(&self, record: &mut Record) -> Result<()> {
        loop {
            self.check_not_broken()?;
            let changes = {
                let _failing = self.failing.lock();
                self.changes.load(SeqCst)
            };
            let mut again = false;
            if !self.read_only {
                // Members that missed the last save catch up first, lest they fall two behind.
                let is_catching_up = record.counts_uneven;
                again = is_catching_up || record.absence_unrecorded;
                if !is_catching_up {
                    record.events = record.events.saturating_add(1);
                    record.updated = self.env.clock.now();
                }
                if let Err(error) = self.write_record(record) {
                    self.note_missed_save(record, &error);
                    return Err(error);
                }
                record.counts_uneven = false;
                // An absent member may be one save ahead. Two leave it behind for sure.
                record.absence_unrecorded &= is_catching_up;
                // In 0.90, a member that has just caught up may have had a successor, which has
                // its number and is absent now.
                record.absence_unrecorded |=
                    is_catching_up && record.metadata == Some(Metadata::V0_90);
            }
            if !again && self.changes.load(SeqCst) == changes {
                self.saved_changes.store(changes, SeqCst);
                return Ok(());
            }
        }
    }

    /// Some members may have missed a save, so there must not be another before they have it.
    fn note_missed_save(&self, record: &mut Record, error: &Error) {
        if !error.is_lack_of_space() {
            return self.mark_broken();
        }
        record.counts_uneven = true;
        self.attached.iter().for_each(|m| m.rewrite_bad_blocks());
        self.require_save();
    }

    /// Has the superblocks written before anything more is.
    pub fn require_save(&self) {
        self.changes.fetch_add(1, SeqCst);
    }

    fn write_record(&self, record: &Record) -> Result<()> {
        // State first, flush second: what the state vouches for is then durable.
        let failures = || {
            self.attached
                .iter()
                .filter(|member| member.is_faulty())
                .count()
        };
        let failed_before = failures();
        let pending = if record.metadata.is_some() {
            self.encode(record)
        } else {
            Vec::new()
        };
        self.flush_members()?;
        if failures() != failed_before {
            // A member may have lost data in that flush, and must not be called current.
            pending
                .iter()
                .for_each(|pending| pending.member.rewrite_bad_blocks());
            return self.write_record(record);
        }
        let mut logs = Batch::default();
        for Pending {
            member, bad_blocks, ..
        } in &pending
        {
            if let Some((offset, bytes)) = bad_blocks {
                logs.write(member, *offset, bytes);
            }
        }
        self.write_durably(&mut logs, "write the bad-block log")?;
        if let Some(bitmap) = &self.bitmap {
            bitmap.stamp(self, record)?;
        }
        self.stamp_backups(record);
        // A superblock of several sectors can tear, and must not do so on all members at once.
        let atomic = pending
            .iter()
            .all(|pending| pending.superblock.1.len() <= 512);
        for wave in pending.chunks(if atomic { pending.len().max(1) } else { 1 }) {
            self.check_not_broken()?;
            let mut batch = Batch::default();
            for Pending {
                member,
                superblock: (offset, bytes),
                ..
            } in wave
            {
                if !member.is_faulty() {
                    batch.write(member, *offset, bytes);
                }
            }
            self.write_durably(&mut batch, "write the superblock")?;
        }
        self.count(Counter::SuperblockUpdates, 1);
        Ok(())
    }

    fn encode(&self, record: &Record) -> Vec<Pending<'_>> {
        let (roles, vacant) = (
            self.roles(record),
            record.metadata.unwrap_or_default().vacant_role(),
        );
        // The journal makes up for a crash, so Linux calls such an array clean throughout.
        let in_flux = record.dirty && !self.has_working_journal();
        let resync_offset = match self.resync_offset() {
            Some(_) if record.dirty => Some(0),
            None if in_flux => Some(0),
            offset => offset,
        };
        // All paths of a multipath array lead to one superblock.
        let copies = if record.level == Level::Multipath {
            1
        } else {
            usize::MAX
        };
        let working = self.attached.iter().filter(|member| !member.is_faulty());
        let encode = |member| {
            let member: &Arc<Member> = member;
            let slot = self.slot_of(member).map(|slot| &self.slots[slot]);
            let (has_bad_blocks, bad_blocks) = member.snapshot_bad_blocks();
            let mut sb = member.superblock.lock();
            record.copy_into(&mut sb);
            let unused = sb.roles.len().saturating_sub(roles.len());
            sb.roles.clone_from(&roles);
            sb.roles.extend(std::iter::repeat_n(vacant, unused));
            sb.resync_offset = resync_offset;
            sb.recovery_offset = slot.and(member.recovered());
            sb.replacement = slot
                .and_then(|slot| slot.replacement.as_ref())
                .is_some_and(|replacement| replacement.id == member.id);
            if sb.replacement {
                // One that is whole, and stays beside the old member, is stored as just finished.
                sb.recovery_offset.get_or_insert(record.component_size);
            }
            sb.recovery_by_bitmap = sb.recovery_offset.is_some() && member.rejoining.load(Relaxed);
            sb.write_mostly = member.write_mostly.load(Relaxed);
            sb.corrected_reads = member.corrected_reads.load(Relaxed);
            sb.has_bad_blocks = has_bad_blocks;
            let at = sb.super_offset;
            let bad_blocks = bad_blocks.map(|(by, log)| (at.saturating_add_signed(by), log));
            Pending {
                member,
                superblock: (at, sb.encode()),
                bad_blocks,
            }
        };
        working.take(copies).map(encode).collect()
    }

    fn roles(&self, record: &Record) -> Vec<Role> {
        let metadata = record.metadata.unwrap_or_default();
        let count = self
            .attached
            .iter()
            .map(|member| member.id.0 + 1)
            .max()
            .unwrap_or(0);
        let mut roles = vec![metadata.vacant_role(); count];
        let data = record
            .raid_disks
            .saturating_sub(record.level.parity_count());
        let forward = record.reshape.filter(|reshape| !reshape.backwards);
        let reshaped = forward.and_then(|reshape| reshape.position.checked_div(data as u64));
        for member in &self.attached {
            // 0.90 cannot say how far a rebuild has come, so there the member is still a spare,
            // unless it keeps up with a reshape.
            let keeps_up = reshaped.is_some() && member.recovered() >= reshaped;
            let unfinished = !metadata.records_recovery() && !member.is_complete() && !keeps_up;
            roles[member.id.0] = match self.slot_of(member) {
                _ if member.is_faulty() => Role::Faulty,
                _ if self.is_journal(member) => Role::Journal,
                Some(slot) if !unfinished => Role::Slot(slot),
                _ => Role::Spare,
            };
        }
        roles
    }
}
