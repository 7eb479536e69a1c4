//! `--scrub`.

use raidkit::array::{Array, Error, Presence, Remedy, Runtime};
use raidkit::rescue::{Finding, Scrub, ScrubReport};
use serde_json::{Value, json};

use super::{bare, find, serve, signals};
use crate::args::{Arguments, Opt};
use crate::failure::{FAILED, Failure, Result, SUCCESS};
use crate::modes::{search, start};
use crate::text::printable;
use crate::{console, progress};

fn to_json(report: &ScrubReport) -> Value {
    let finding = |finding: &Finding| {
        json!({
            "start": finding.range.start,
            "end": finding.range.end,
            "member": finding.member,
            "unreadable": finding.unreadable,
            "repaired": finding.repaired,
        })
    };
    json!({
        "mismatch_sectors": report.mismatch_sectors,
        "unrepaired_sectors": report.unrepaired_sectors,
        "degraded": report.degraded,
        "wrong_members": report.wrong_members,
        "findings": report.findings.iter().map(finding).collect::<Value>(),
        "findings_are_complete": report.findings_are_complete,
    })
}

fn to_text(report: &ScrubReport, repair: bool) -> String {
    let mut lines: Vec<_> = report.findings.iter().map(Finding::to_string).collect();
    if !report.findings_are_complete {
        lines.push("not every finding is listed".to_owned());
    }
    for (member, bytes) in &report.wrong_members {
        lines.push(format!("{member} was wrong in {bytes} bytes"));
    }
    lines.push(match (report.mismatch_sectors, report.unrepaired_sectors) {
        (0, 0) => "no mismatches: the array is consistent".to_owned(),
        (0, left) => format!("no mismatches, but {left} sectors cannot be read"),
        (found, _) if !repair => format!("{found} sectors mismatch; --repair mends them"),
        (found, 0) => format!("{found} sectors mismatched, and have been repaired"),
        (found, left) => format!("{found} sectors mismatched, and {left} could not be repaired"),
    });
    lines.iter().map(|line| printable(line) + "\n").collect()
}

fn explain(error: Error) -> Failure {
    match error.remedy() {
        Some(Remedy::Force) => Failure::from(error).advise(
            "--force takes the data as it is, and makes parity anew. To distrust a member \
             instead, assemble without it, with --force, and add it again.",
        ),
        _ => error.into(),
    }
}

/// Starts the array, read-only for now.
fn start(args: &Arguments) -> Result<Array> {
    if bare::is_asked_for(args)? {
        let (plan, members) = bare::members(args)?;
        let plan = members.into_iter().fold(plan, |plan, member| match member {
            Some(member) => plan.member(member),
            None => plan.missing(),
        });
        let plan = plan.assume_clean(true).read_only(true);
        return plan.start().map_err(start::explain);
    }
    let identity = search::identity(args, None)?;
    let volume = find::volume(args, &find::operands(args)?, &identity, true)?;
    // A repair would drop from the array whichever member was forgotten.
    let presence = match args.has(Opt::Repair) && !args.has(Opt::Run) && !args.has(Opt::Force) {
        true => Presence::AsBefore,
        false => Presence::Enough,
    };
    serve::start_array(args, &volume, presence, Runtime::new())
}

pub fn scrub(args: &Arguments) -> Result<u8> {
    let repair = args.has(Opt::Repair);
    let array = signals::stop_on_signal(start(args)?)?;
    let scrub = Scrub::new(&array)
        .repair(repair)
        .force(args.has(Opt::Force))
        .progress(progress::observer("scrub"));
    let report = scrub.run().map_err(explain)?;
    array.stop()?;
    if report.degraded > 0 {
        console::warn(format!(
            "the array lacks {} of its members, so less could be checked",
            report.degraded
        ));
    }
    if !repair && report.needs_resync {
        console::inform("the array has not finished a resync, so mismatches are to be expected");
    }
    let remains = report.unrepaired_sectors > 0 || (!repair && report.mismatch_sectors > 0);
    if args.has(Opt::Json) {
        console::json(&to_json(&report))?;
    } else if remains || !args.has(Opt::Quiet) {
        console::print(&to_text(&report, repair))?;
    }
    Ok(if remains { FAILED } else { SUCCESS })
}
