//! How an array guards against a crash, and changing that while it runs.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::running::geometry_of;
use super::{Array, Running};
use crate::device::Device;
use crate::engine::stripe::{check_journal, format_journal};
use crate::format::{PplArea, Superblock};
use crate::layout::Level;
use crate::members::{Batch, Error, ErrorKind, MemberId, PAGE, Record, Result};

/// Linux keeps a bit for each member whose cache it has to flush.
const MAX_PPL_MEMBERS: usize = 64;

/// md's `consistency_policy`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Policy {
    /// The level has no redundancy to keep consistent.
    None,
    /// After a crash, all of the array is resynced.
    Resync,
    /// After a crash, only what the write-intent bitmap marks is resynced.
    Bitmap,
    /// Data and parity go to a journal device first.
    Journal,
    /// RAID5 logs the parity of the data that a write leaves alone.
    Ppl,
}

/// md's name for the policy.
impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::None => "none",
            Self::Resync => "resync",
            Self::Bitmap => "bitmap",
            Self::Journal => "journal",
            Self::Ppl => "ppl",
        })
    }
}

/// What a flush waits for in an array with a journal. As in Linux, it is not stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum JournalMode {
    /// The members have the data. Losing the journal loses nothing.
    #[default]
    WriteThrough,
    /// The journal has the data, and partial stripes wait to become full ones. Losing the
    /// journal in a crash loses that data.
    WriteBack,
}

/// md's name for the mode.
impl fmt::Display for JournalMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::WriteBack {
            "write-back"
        } else {
            "write-through"
        })
    }
}

pub(super) fn check_ppl(record: &Record) -> Result<()> {
    if record.level != Level::Raid5 || record.raid_disks > MAX_PPL_MEMBERS {
        let limit =
            format!("a partial parity log is for raid5 of at most {MAX_PPL_MEMBERS} members");
        return Err(ErrorKind::InvalidArgument.because(limit));
    }
    Ok(())
}

/// Where `sb`'s member has, or could have, a partial parity log.
pub(super) fn ppl_area(sb: &Superblock) -> Option<PplArea> {
    sb.ppl.or(sb.ppl_area().map(|(offset, size)| PplArea {
        offset,
        size,
        multiple: false,
    }))
}

/// That log's offset on the device.
pub(super) fn ppl_start(sb: &Superblock) -> Option<u64> {
    ppl_area(sb).map(|area| sb.super_offset.saturating_add_signed(area.offset))
}

impl Running {
    pub(super) fn policy(&self) -> Policy {
        let record = self.record();
        match () {
            () if record.has_journal => Policy::Journal,
            () if record.has_ppl => Policy::Ppl,
            () if self.members.bitmap.is_some() => Policy::Bitmap,
            () if record.has_redundancy() => Policy::Resync,
            () => Policy::None,
        }
    }

    pub(super) fn check_policy_is(&self, needed: Policy, doing: &str) -> Result<()> {
        let policy = self.policy();
        if policy != needed {
            let reason =
                format!("cannot {doing}: the array's consistency policy is {policy}, not {needed}");
            return Err(ErrorKind::InvalidArgument.because(reason));
        }
        Ok(())
    }

    fn check_may_log(&self, doing: &str) -> Result<()> {
        self.check_policy_is(Policy::Resync, doing)?;
        let record = self.record();
        if record.reshape.is_some() {
            return Err(ErrorKind::Busy.because(format!("cannot {doing} during a reshape")));
        }
        if record.metadata.is_none() {
            return Err(
                ErrorKind::InvalidArgument.because(format!("cannot {doing} without superblocks"))
            );
        }
        Ok(())
    }

    pub(super) fn start_ppl(&mut self) -> Result<()> {
        self.check_may_log("start a partial parity log")?;
        check_ppl(&self.record())?;
        self.check_changeable()?;
        let mut headers = Batch::default();
        for member in self.members.attached.iter().filter(|m| !m.is_faulty()) {
            let start = ppl_start(&member.superblock.lock()).ok_or_else(|| {
                ErrorKind::TooSmall
                    .because("has no room for a partial parity log")
                    .on(&member.name)
            })?;
            headers.write(member, start, &[0; PAGE]);
        }
        // Takes the space now, while the lack of it still refuses only this change.
        self.members
            .write_durably(&mut headers, "write the partial parity log")?;
        drop(headers);
        self.set_ppl(true)
    }

    fn set_ppl(&mut self, has_ppl: bool) -> Result<()> {
        self.reconfigure(|Running { members, .. }| {
            members.record.get_mut().has_ppl = has_ppl;
            for member in &members.attached {
                member.edit_superblock(|sb| sb.ppl = ppl_area(sb).filter(|_| has_ppl));
            }
            Ok(())
        })
    }

    /// Fails the journal, once the members have all that only it had.
    pub(super) fn retire_journal(&mut self, reason: &str) -> Result<()> {
        self.come_to_rest(false)?;
        let members = &self.members;
        members
            .journal
            .iter()
            .try_for_each(|journal| members.fail(journal, reason))?;
        members.settle()
    }

    fn drop_journal(&mut self) -> Result<()> {
        self.check_changeable()?;
        self.come_to_rest(false)?;
        // In one save, so that no crash finds the members asking for a journal that has failed.
        self.reconfigure(|Running { members, .. }| {
            if let Some(journal) = &members.journal {
                members.fail(journal, "the array no longer has a journal")?;
            }
            members.journal = None;
            members.expect_journal(false);
            members.env.settings.write_back.store(false, Relaxed);
            Ok(())
        })
    }
}

impl Array {
    /// Changes to [`Ppl`](Policy::Ppl), or from any policy to [`Resync`](Policy::Resync). A journal
    /// device is emptied and marked faulty, and can then be removed.
    ///
    /// [`add_bitmap`](Self::add_bitmap) and [`add_journal`](Self::add_journal) lead to the others.
    pub fn set_policy(&self, policy: Policy) -> Result<(), Error> {
        let present = self.shared.beside_io(|running| Ok(running.policy()))?;
        match (present, policy) {
            _ if present == policy => Ok(()),
            (Policy::Bitmap, Policy::Resync) => self.remove_bitmap(),
            (Policy::Ppl, Policy::Resync) => self.shared.change(|running, _| running.set_ppl(false)),
            (Policy::Journal, Policy::Resync) => self.shared.change(|running, _| running.drop_journal()),
            (_, Policy::Ppl) => self.shared.change(|running, _| running.start_ppl()),
            _ => Err(ErrorKind::InvalidArgument.because(format!(
                "the policy cannot be set from {present} to {policy}; a bitmap or journal is added instead"
            ))),
        }
    }

    /// Makes `device` the journal of a RAID4/5/6 that has none, or whose own is missing or has
    /// failed. Whatever is on the device is overwritten.
    pub fn add_journal(&self, device: impl Device + 'static) -> Result<MemberId, Error> {
        let device: Arc<dyn Device> = Arc::new(device);
        self.shared.change(|running, _| {
            if !running.members.lacks_journal() {
                running.check_may_log("add a journal")?;
            }
            let offered = running.admit(device)?;
            let sb = running.superblock_for(&offered, true)?;
            check_journal(geometry_of(&running.record())?, sb.data_size)
                .map_err(|e| offered.error(e))?;
            running.reconfigure(|running| {
                offered.erase_superblocks()?;
                let member = offered.into_member(sb, Default::default());
                format_journal(&running.members, &member)?;
                // First, or a crash could leave the members asking for a journal that is none yet.
                let (at, superblock) = member.edit_superblock(|sb| {
                    running.record().copy_into(sb);
                    sb.has_journal = true;
                    (sb.super_offset, sb.encode())
                });
                let mut batch = Batch::default();
                batch.write(&member, at, &superblock);
                running
                    .members
                    .write_durably(&mut batch, "write the superblock")?;
                running.attach(&member);
                running.members.journal = Some(Arc::clone(&member));
                running.members.expect_journal(true);
                Ok(member.id)
            })
        })
    }

    /// Chooses between write-through and write-back, for an array with a working journal.
    pub fn set_journal_mode(&self, mode: JournalMode) -> Result<(), Error> {
        self.shared.change(|running, _| {
            running.check_policy_is(Policy::Journal, "set the journal's mode")?;
            running.check_writable()?;
            running.engine.quiesce(&running.members)?;
            running
                .members
                .env
                .settings
                .write_back
                .store(mode == JournalMode::WriteBack, Relaxed);
            Ok(())
        })
    }
}
