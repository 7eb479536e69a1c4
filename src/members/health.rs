//! Members and blocks going bad.

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::redundancy::Need;
use super::{Error, ErrorKind, Event, Member, Members, Remedy, Result};

impl Members {
    /// Fails `member` by choice, unless the array needs it for anything.
    pub fn fail(&self, member: &Member, reason: &str) -> Result<()> {
        let unwritten = self.unwritten();
        let _failing = self.failing.lock();
        let refusal = "cannot be failed: the array would lose data without it";
        let refusal = match self.need_given(&|other| other.id == member.id, &unwritten) {
            Some(Need::Everywhere) => refusal.to_owned(),
            Some(Need::For(other, range)) => format!(
                "{refusal}, as {} lacks its bytes {range:?}; replace one of the two, or retest \
                 the bad blocks",
                other.name
            ),
            None => {
                self.mark_faulty(member, reason);
                return Ok(());
            }
        };
        Err(ErrorKind::Busy.because(refusal).on(&member.name))
    }

    /// Fails `member` if `other`, which shares its slot, has all that it has. No I/O may be under
    /// way, and there must be no backlog.
    pub fn fail_in_favour_of(&self, other: &Member, member: &Member, reason: &str) -> bool {
        let is_needless = other.has_all_of(member);
        if is_needless {
            self.mark_faulty(member, reason);
        }
        is_needless
    }

    /// Keeps reads away from a block that gives only errors. Where that cannot be logged, the
    /// member goes, unless it is the only one that has some other block.
    pub fn note_unreadable_block(
        &self,
        member: &Member,
        range: Range<u64>,
        error: Error,
    ) -> Result<()> {
        if self.record_bad_blocks(member, range) {
            return Ok(());
        }
        self.fail(member, error.message()).map_err(|_| error)
    }

    /// A flush has failed, so writes that `member` had accepted may be gone. If no other member
    /// has them, no later flush may succeed.
    ///
    /// Lack of space is no fault of the member's, and the others may be next. Then too the array
    /// ends as at a power cut, with the member still in the superblocks.
    pub(super) fn fail_on_lost_cache(&self, member: &Member, error: Error) -> Result<()> {
        let holds_data = self.slot_of(member).is_some() || self.is_journal(member);
        let error = match holds_data && error.is_lack_of_space() {
            true => error,
            false => match self.fail_on(member, error) {
                Ok(()) => return Ok(()),
                Err(error) => error,
            },
        };
        // Even the last copy goes, or reads would get the data from before those writes.
        let _failing = self.failing.lock();
        self.mark_broken();
        self.mark_faulty(member, error.message());
        Err(error)
    }

    /// Fails `member` after `error`, which is returned if the array cannot do without it.
    pub fn fail_on(&self, member: &Member, error: Error) -> Result<()> {
        let _failing = self.failing.lock();
        let survives = self.survives_without(|other| other.id == member.id);
        if !survives && !self.redundancy.parity {
            // The last copy is still worth reading, and holds nothing that contradicts it.
            return Err(error);
        }
        if !survives {
            self.mark_broken();
        }
        self.mark_faulty(member, error.message());
        if survives { Ok(()) } else { Err(error) }
    }

    fn mark_faulty(&self, member: &Member, reason: &str) {
        if member.is_faulty() {
            return;
        }
        let spare = member.recovered().is_some()
            || (self.slot_of(member).is_none() && !self.is_journal(member));
        // In this order, whoever passes the member by also sees that a save is due.
        self.changes.fetch_add(1, SeqCst);
        member.faulty.store(true, SeqCst);
        let (member, reason) = (member.name.clone(), reason.to_owned());
        self.emit(Event::MemberFailed {
            member,
            spare,
            reason,
        });
        self.env.alarm.ring();
    }

    pub fn mark_broken(&self) {
        if !self.broken.swap(true, Relaxed) {
            self.emit(Event::ArrayFailed);
            self.env.alarm.ring();
        }
    }

    /// Work that unwinds may have reached some members and not others.
    #[inline(always)]
    pub fn break_on_panic<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Guard<'a>(&'a Members);

        impl Drop for Guard<'_> {
            fn drop(&mut self) {
                self.0.mark_broken();
            }
        }

        let guard = Guard(self);
        let outcome = work();
        std::mem::forget(guard);
        outcome
    }

    #[inline]
    pub fn check_not_broken(&self) -> Result<()> {
        if self.is_broken() {
            return Err(self.has_failed());
        }
        Ok(())
    }

    #[cold]
    fn has_failed(&self) -> Error {
        ErrorKind::ArrayFailed.because(format!(
            "the array has failed ({}); stop it, and assemble it again when its members are back",
            self.describe_losses()
        ))
    }

    /// Why nothing is computed from parity that a crash has left in doubt.
    pub fn needs_force(&self) -> Error {
        ErrorKind::NeedsForce.because(format!(
            "after a crash, and before the resync ended, the array lost a member ({}); a rebuild \
             would trust parity that may be wrong, and has to be forced",
            self.describe_losses()
        )).unless(Remedy::AcceptRisk)
    }

    /// Names the slots that are not complete, for an error message.
    pub fn describe_losses(&self) -> String {
        let incomplete = self
            .slots
            .iter()
            .enumerate()
            .filter(|(_, slot)| !slot.is_complete());
        let losses: Vec<_> = incomplete
            .map(|(index, slot)| match &slot.member {
                Some(member) if member.is_faulty() => format!("{} has failed", member.name),
                Some(member) => format!("{} is not rebuilt yet", member.name),
                None => format!("slot {index} is empty"),
            })
            .collect();
        if losses.is_empty() {
            "no member is missing".to_owned()
        } else {
            losses.join(", ")
        }
    }

    /// `range` is on the device. `false` if there is no log, or no room in it.
    pub fn record_bad_blocks(&self, member: &Member, range: Range<u64>) -> bool {
        // A choice to fail another member must not miss it.
        let _failing = self.failing.lock();
        let recorded = member.edit_bad_blocks(|list, log| list.insert(range.clone(), log));
        if recorded {
            self.changes.fetch_add(1, SeqCst);
            self.emit(Event::BadBlocks {
                member: member.name.clone(),
                range,
            });
        }
        recorded
    }

    pub fn forget_bad_blocks(&self, member: &Member, range: Range<u64>) {
        if member.edit_bad_blocks(|list, log| list.remove(range, log)) {
            self.changes.fetch_add(1, SeqCst);
        }
    }

    pub fn name_slot(&self, slot: usize) -> String {
        match &self.slots[slot].member {
            Some(member) => member.name.clone(),
            None => format!("the missing member of slot {slot}"),
        }
    }

    /// Makes sure that `ranges` of devices are never read, as the data at `lost` cannot be known.
    pub fn record_unknown<'a>(
        &self,
        lost: Range<u64>,
        ranges: impl IntoIterator<Item = (&'a Member, Range<u64>)>,
        why: Error,
    ) -> Result<()> {
        // A member that has stopped answering fails here, and its share is not written off.
        self.save()?;
        self.note_unreadable(lost);
        for (member, range) in ranges {
            if !self.record_bad_blocks(member, range) {
                let name = &member.name;
                return Err(why.and(format_args!(
                    "{name} has no room to log that as a bad block"
                )));
            }
        }
        self.settle()
    }

    pub fn note_unreadable(&self, range: Range<u64>) {
        self.env
            .unrepaired
            .fetch_add((range.end - range.start).div_ceil(512), Relaxed);
        self.emit(Event::Unreadable { range });
    }

    /// Counts a disagreement, and reports it.
    pub fn note_mismatch(&self, range: Range<u64>, culprit: Option<&Member>, repaired: bool) {
        let sectors = (range.end - range.start).div_ceil(512);
        self.env.mismatches.fetch_add(sectors, Relaxed);
        if !repaired {
            self.env.unrepaired.fetch_add(sectors, Relaxed);
        }
        self.emit(Event::Mismatch {
            range,
            member: culprit.map(|m| m.name.clone()),
            repaired,
        });
    }
}
