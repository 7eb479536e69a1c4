//! `--scrub`.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Instant;

use raidkit::array::{Array, Event, Events, Status, SyncAction};
use raidkit::layout::Level;
use serde::Serialize;

use crate::args::{Arguments, Opt};
use crate::console;
use crate::failure::{FAILED, Failure, Result, SUCCESS};
use crate::files::Need;
use crate::modes::search;
use crate::progress::{Progress, REDRAW_INTERVAL};
use crate::text::printable;

const MAX_LISTED: usize = 100;

#[derive(Default, Serialize)]
struct Report {
    mismatch_sectors: u64,
    unrepaired_sectors: u64,
    degraded: usize,
    /// The bytes that each member was seen to have wrong.
    wrong_members: BTreeMap<String, u64>,
    /// The first ones.
    findings: Vec<Finding>,
    findings_are_complete: bool,
}

#[derive(Serialize)]
struct Finding {
    #[serde(flatten)]
    range: Range<u64>,
    member: Option<String>,
    unreadable: bool,
    repaired: bool,
    #[serde(skip)]
    text: String,
}

impl Report {
    fn note(&mut self, event: Event) {
        let text = event.to_string();
        let finding = match event {
            Event::Mismatch {
                range,
                member,
                repaired,
                ..
            } => Finding {
                range,
                member,
                unreadable: false,
                repaired,
                text,
            },
            Event::Unreadable { range, .. } => Finding {
                range,
                member: None,
                unreadable: true,
                repaired: false,
                text,
            },
            Event::Missed { .. } => return self.findings_are_complete = false,
            _ => return,
        };
        if let Some(member) = &finding.member {
            *self.wrong_members.entry(member.clone()).or_default() +=
                finding.range.end - finding.range.start;
        }
        if self.findings.len() < MAX_LISTED {
            self.findings.push(finding);
        } else {
            self.findings_are_complete = false;
        }
    }

    /// Waits until the array is idle, noting what it finds.
    fn follow(&mut self, array: &Array, events: &mut Events) -> Result<()> {
        let (mut progress, mut drawn) = (Progress::new(), Instant::now());
        // The array keeps only so many events, so they are collected more often than drawn.
        while !array.wait_timeout(REDRAW_INTERVAL / 40)? {
            events.by_ref().for_each(|event| self.note(event));
            if drawn.elapsed() >= REDRAW_INTERVAL
                && let Some(sync) = array.status()?.sync
            {
                progress.show(
                    &sync.action.to_string(),
                    sync.completed,
                    sync.total,
                    sync.speed,
                );
                drawn = Instant::now();
            }
        }
        events.for_each(|event| self.note(event));
        Ok(())
    }

    fn text(&self, repair: bool) -> String {
        let mut lines: Vec<_> = self
            .findings
            .iter()
            .map(|finding| finding.text.clone())
            .collect();
        if !self.findings_are_complete {
            lines.push("not every finding is listed".to_owned());
        }
        lines.extend(
            self.wrong_members
                .iter()
                .map(|(member, bytes)| format!("{member} was wrong in {bytes} bytes")),
        );
        lines.push(match (self.mismatch_sectors, self.unrepaired_sectors) {
            (0, 0) => "no mismatches: the array is consistent".to_owned(),
            (0, left) => format!("no mismatches, but {left} sectors cannot be read"),
            (found, _) if !repair => format!("{found} sectors mismatch; --repair mends them"),
            (found, 0) => format!("{found} sectors mismatched, and have been repaired"),
            (found, left) => {
                format!("{found} sectors mismatched, and {left} could not be repaired")
            }
        });
        lines
            .iter()
            .map(|line| format!("{}\n", printable(line)))
            .collect()
    }
}

fn check_has_redundancy(array: &Array) -> Result<()> {
    let status = array.status()?;
    let fewest = super::fewest_members(status.level, status.layout, status.raid_disks);
    if status.raid_disks <= status.degraded + fewest {
        let lacking = if status.degraded > 0 {
            format!(" that lacks {} of its members", status.degraded)
        } else {
            String::new()
        };
        return Err(Failure::new(format!(
            "a {}{lacking} has no redundancy to check",
            status.level
        )));
    }
    Ok(())
}

/// Runs what is pending, and then a check or a repair.
fn run(args: &Arguments, repair: bool) -> Result<(Report, Status)> {
    let array = super::open(args, if repair { Need::Write } else { Need::Read })?;
    check_has_redundancy(&array)?;
    // There is no other I/O to leave room for.
    array.set_attribute("sync_speed_max", &u32::MAX.to_string())?;
    let (mut report, mut events) = (
        Report {
            findings_are_complete: true,
            ..Report::default()
        },
        array.events(),
    );
    report.follow(&array, &mut events)?;
    let resynced = array.status()?.mismatch_sectors;
    array.start_sync(if repair {
        SyncAction::Repair
    } else {
        SyncAction::Check
    })?;
    report.follow(&array, &mut events)?;
    let status = array.status()?;
    array.stop()?;

    report.mismatch_sectors = resynced + status.mismatch_sectors;
    (report.unrepaired_sectors, report.degraded) = (status.unrepaired_sectors, status.degraded);
    Ok((report, status))
}

/// The resync that comes first makes P and Q anew, and so destroys what could mend a member. But
/// until then, parity that a crash has left behind can accuse a member that is right.
fn check_resync_loses_nothing(args: &Arguments) -> Result<()> {
    let is_dirty_raid6 = |found: &search::Found| {
        found.superblock.level == Level::Raid6 && found.superblock.resync_offset.is_some()
    };
    if !search::survey(&args.operands()).iter().any(is_dirty_raid6) {
        return Ok(());
    }
    let (report, status) = run(args, false)?;
    if status.resync_offset.is_none() || report.wrong_members.is_empty() {
        return Ok(());
    }
    let members: Vec<_> = report.wrong_members.into_keys().collect();
    Err(Failure::new(format!(
        "the array has not finished a resync, so either a write was cut off, or this is damaged: \
         {}; nothing was written",
        members.join(", ")
    ))
    .advise(
        "--force takes the data as it is, and makes parity anew. To distrust a member instead, \
         assemble without it, with --force, and add it again.",
    ))
}

pub fn scrub(args: &Arguments) -> Result<u8> {
    let repair = args.has(Opt::Repair);
    if repair && !args.has(Opt::Force) {
        check_resync_loses_nothing(args)?;
    }
    let (report, status) = run(args, repair)?;
    if status.degraded > 0 {
        console::warn(format!(
            "the array lacks {} of its members, so less could be checked",
            status.degraded
        ));
    }
    if !repair && status.resync_offset.is_some() {
        console::inform("the array has not finished a resync, so mismatches are to be expected");
    }
    let remains = report.unrepaired_sectors > 0 || (!repair && report.mismatch_sectors > 0);
    if args.has(Opt::Json) {
        console::json(&report)?;
    } else if remains || !args.has(Opt::Quiet) {
        console::print(&report.text(repair))?;
    }
    Ok(if remains { FAILED } else { SUCCESS })
}
