//! Checking an array's parity or copies to the end, and mending them.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::{ControlFlow, Range};
use std::time::Duration;

use super::progress::{Observer, Progress};
use crate::array::{Array, ArrayState, Error, ErrorKind, Event, Events, Status, SyncAction};
use crate::layout::{Layout, Level};
use crate::members::Result;

const MAX_FINDINGS: usize = 100;
/// An array keeps only so many events, so they are collected this often.
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// The plan for checking an array that nothing else is using.
///
/// Give it an array that was started read-only, even to repair it: a writable one has begun its
/// pending resync already, which may destroy what could mend a member.
#[derive(Debug)]
#[must_use]
pub struct Scrub<'a> {
    array: &'a Array,
    repair: bool,
    force: bool,
    observer: Observer<'a>,
}

/// What a scrub found. A sector is 512 bytes.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ScrubReport {
    /// The sectors whose parity or copies disagreed.
    pub mismatch_sectors: u64,
    /// The sectors that were left wrong, or could not be read from any member.
    pub unrepaired_sectors: u64,
    /// How many members the array lacks, so that less could be checked.
    pub degraded: usize,
    /// The array has not finished a resync, so mismatches are to be expected.
    pub needs_resync: bool,
    /// The bytes that each member was seen to have wrong.
    pub wrong_members: BTreeMap<String, u64>,
    /// The first 100 findings.
    pub findings: Vec<Finding>,
    /// Whether there were no more.
    pub findings_are_complete: bool,
}

/// A stretch that mismatches, or cannot be read.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Finding {
    /// Bytes of each member's data, or for a RAID10, of the array.
    pub range: Range<u64>,
    /// The member that is wrong, where that can be told.
    pub member: Option<String>,
    /// No member can supply it.
    pub unreadable: bool,
    /// It has been mended.
    pub repaired: bool,
    text: String,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

impl ScrubReport {
    fn note(&mut self, event: Event) {
        let text = event.to_string();
        let (range, member, unreadable, repaired) = match event {
            Event::Mismatch {
                range,
                member,
                repaired,
                ..
            } => (range, member, false, repaired),
            Event::Unreadable { range, .. } => (range, None, true, false),
            Event::Missed { .. } => return self.findings_are_complete = false,
            _ => return,
        };
        if let Some(member) = &member {
            *self.wrong_members.entry(member.clone()).or_default() += range.end - range.start;
        }
        if self.findings.len() == MAX_FINDINGS {
            return self.findings_are_complete = false;
        }
        self.findings.push(Finding {
            range,
            member,
            unreadable,
            repaired,
            text,
        });
    }
}

impl<'a> Scrub<'a> {
    /// Plans a check of `array`, which writes nothing to an array that is read-only.
    pub fn new(array: &'a Array) -> Self {
        Self {
            array,
            repair: false,
            force: false,
            observer: Observer::default(),
        }
    }

    /// Makes the array writable, finishes its pending sync, and mends what is found.
    pub fn repair(mut self, repair: bool) -> Self {
        self.repair = repair;
        self
    }

    /// Repairs a dirty RAID6 even if its parity accuses a member, by making the parity anew.
    pub fn force(mut self, force: bool) -> Self {
        self.force = force;
        self
    }

    /// Calls `observe` many times a second. If it breaks, the scrub fails as
    /// [`Interrupted`](ErrorKind::Interrupted); stopping the array then ends its sync.
    pub fn progress(mut self, observe: impl FnMut(Progress) -> ControlFlow<()> + 'a) -> Self {
        self.observer = Observer::new(observe);
        self
    }

    /// Scrubs the whole array, at full speed.
    pub fn run(mut self) -> Result<ScrubReport, Error> {
        let status = self.array.status()?;
        check_has_redundancy(&status)?;
        let no_limit = u32::MAX.to_string();
        self.array.set_attribute("sync_speed_max", &no_limit)?;
        if !self.repair {
            return self.pass(SyncAction::Check);
        }
        if status.level == Level::Raid6 && status.resync_offset.is_some() && !self.force {
            self.check_resync_loses_nothing()?;
        }
        self.pass(SyncAction::Repair)
    }

    /// A resync makes P and Q anew, and so destroys what could mend a member. But until then,
    /// parity that a crash has left behind can accuse a member that is right.
    fn check_resync_loses_nothing(&mut self) -> Result<()> {
        let report = self.pass(SyncAction::Check)?;
        if !report.needs_resync || report.wrong_members.is_empty() {
            return Ok(());
        }
        let members: Vec<_> = report.wrong_members.into_keys().collect();
        Err(ErrorKind::NeedsForce.because(format!(
            "the array has not finished a resync, so either a write was cut off, or this is \
             damaged: {}; nothing was written",
            members.join(", ")
        )))
    }

    /// Runs the sync that is pending, and then `action`.
    fn pass(&mut self, action: SyncAction) -> Result<ScrubReport> {
        let (array, mut events) = (self.array, self.array.events());
        let mut report = ScrubReport {
            findings_are_complete: true,
            ..ScrubReport::default()
        };
        let status = array.status()?;
        if action == SyncAction::Repair && status.state == ArrayState::ReadOnly {
            array.set_read_only(false)?;
        }
        self.follow(&mut events, &mut report)?;
        // Without a resync, the count is still that of an earlier pass.
        let resynced = match (action, status.resync_offset) {
            (SyncAction::Repair, Some(_)) => array.status()?.mismatch_sectors,
            _ => 0,
        };
        array.start_sync(action)?;
        self.follow(&mut events, &mut report)?;
        let status = array.status()?;
        Ok(ScrubReport {
            mismatch_sectors: resynced + status.mismatch_sectors,
            unrepaired_sectors: status.unrepaired_sectors,
            degraded: status.degraded,
            needs_resync: status.resync_offset.is_some(),
            ..report
        })
    }

    /// Waits until the array is idle, noting what it finds.
    fn follow(&mut self, events: &mut Events, report: &mut ScrubReport) -> Result<()> {
        while !self.array.wait_timeout(POLL_INTERVAL)? {
            events.by_ref().for_each(|event| report.note(event));
            if let Some(sync) = self.array.status()?.sync {
                let action = Some(sync.action);
                self.observer.tell(sync.completed, sync.total, action)?;
            }
        }
        events.for_each(|event| report.note(event));
        Ok(())
    }
}

fn check_has_redundancy(status: &Status) -> Result<()> {
    let (level, degraded) = (status.level, status.degraded);
    if status.raid_disks > degraded + fewest_members(level, status.layout, status.raid_disks) {
        return Ok(());
    }
    Err(ErrorKind::InvalidArgument.because(match degraded {
        0 => format!("a {level} has no redundancy to check"),
        _ => format!("a {level} that lacks {degraded} of its members has no redundancy to check"),
    }))
}

/// With so many, if they are the right ones, an array has all of its data.
pub(super) fn fewest_members(level: Level, layout: Layout, raid_disks: usize) -> usize {
    match level {
        Level::Raid1 | Level::Multipath => 1,
        Level::Raid10 => {
            let copies = usize::from(layout.near_copies()) * usize::from(layout.far_copies());
            raid_disks.div_ceil(copies.max(1))
        }
        level => raid_disks.saturating_sub(level.parity_count()),
    }
}
