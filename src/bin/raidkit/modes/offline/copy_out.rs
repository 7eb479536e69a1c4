//! `--copy-out`.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::ops::ControlFlow;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use raidkit::array::{Error, ErrorKind, Remedy};
use raidkit::rescue::{Condition, CopyOut, CopyReport, Inference, RangeList, Volume};

use super::{bare, find, infer, signals};
use crate::args::{Arguments, Opt};
use crate::failure::{Context, FAILED, Failure, Result, SUCCESS};
use crate::maybe::Maybe;
use crate::modes::{search, start};
use crate::{console, progress};

fn standard_output(args: &Arguments, name: &Path) -> Result<File> {
    let reason = "does not go with a copy to standard output";
    args.refuse(&[Opt::Json, Opt::Resume], reason)?;
    let file = io::stdout().as_fd().try_clone_to_owned();
    let file = File::from(file.cannot("use", name)?);
    if file.is_terminal() {
        return Err(Failure::usage(
            "standard output is a terminal; redirect it, or name a file",
        ));
    }
    Ok(file)
}

/// The volume that is to be copied.
fn volume(args: &Arguments, inference: Option<&Inference>) -> Result<Volume> {
    if let Some(inference) = inference {
        return infer::volume(args, inference);
    }
    if bare::is_asked_for(args)? {
        let (plan, members) = bare::members(args)?;
        return Ok(Volume::build(plan, members)?);
    }
    let identity = search::identity(args, None)?;
    find::volume(args, &find::operands(args)?, &identity, false)
}

fn explain(error: Error, volume: &Volume) -> Failure {
    let is_refusal = volume.condition() == Condition::NeedsForce;
    let advice = match (error.kind(), error.remedy()) {
        (ErrorKind::WouldOverwrite, _) => {
            "If it is no longer needed, remove it, or erase it with --zero-superblock or wipefs."
        }
        (_, Some(Remedy::Resume)) => "The same command with --resume goes on from there.",
        (_, Some(Remedy::Force)) if is_refusal => {
            "--force copies all that can be read, and lists what is lost or at risk."
        }
        (_, Some(Remedy::Force)) => {
            "--force copies all that can be read, and lists what is lost or at risk. With \
             --resume too, it goes on from there."
        }
        (_, Some(Remedy::FindMembers)) if is_refusal => {
            "Find more of the members; --examine and --survey show what a device holds. Or add \
             --force, which copies what is left."
        }
        _ => return start::explain(error),
    };
    Failure::from(error).advise(advice)
}

fn list(what: &str, list: &RangeList) {
    let lines = start::range_lines(&list.ranges);
    let mut text = format!("{} bytes of the array {what}:{lines}", list.bytes);
    if start::total_bytes(&list.ranges) > list.bytes {
        text += "\nThe last range holds good bytes too; --map-out lists every range exactly.";
    }
    if list.bytes > 0 {
        console::warn(text);
    }
}

fn tell(report: &CopyReport, is_verified: bool) {
    for (member, bytes) in &report.wrong_members {
        console::warn(format!("{member} was wrong in {bytes} bytes"));
    }
    list(
        "were wrong on one member, and are right in the copy",
        &report.corrected,
    );
    list("mismatch, and may be wrong in the copy", &report.mismatched);
    list("are at risk, and may read wrong", &report.at_risk);
    list("could not be read, and are zeros in the copy", &report.lost);
    if let count @ 1.. = report.disagreeing_samples.bytes {
        console::warn(format!(
            "the members disagree in {count} sampled bytes, so the copy may be wrong; --verify \
             checks every byte"
        ));
    }
    let flawed = report.mismatched.bytes + report.at_risk.bytes + report.lost.bytes;
    if let unchecked @ 1.. = report.size.saturating_sub(report.verified_bytes + flawed)
        && is_verified
    {
        console::warn(format!(
            "{unchecked} bytes were not verified: they have no redundancy left, or were copied \
             earlier without --verify"
        ));
    }
}

pub fn copy_out(args: &Arguments) -> Result<u8> {
    let path = args.path(Opt::CopyOut).filter(|it| *it != Path::new("-"));
    let name = path.unwrap_or(Path::new("standard output"));
    let stream = path.is_none().then(|| standard_output(args, name));
    let stream = stream.transpose()?;
    let inference = args.has(Opt::Infer).then(|| infer::run(args)).transpose()?;
    let volume = volume(args, inference.as_ref())?;
    signals::note_signal(Duration::from_secs(if stream.is_some() { 1 } else { 20 }))?;
    let mut draw = progress::observer("copy");
    let copy = CopyOut::new(&volume)
        .force(args.has(Opt::Force))
        .verify(args.has(Opt::Verify))
        .resume(args.has(Opt::Resume))
        .maybe(args.path(Opt::MapOut), CopyOut::map_out)
        .progress(move |progress| match signals::exit_code() {
            Some(_) => ControlFlow::Break(()),
            None => draw(progress),
        });
    let report = match stream {
        Some(file) => copy.to_stream(file, &name.to_string_lossy()),
        None => copy.to_path(name),
    };
    let failed = |error| explain(error, &volume).maybe(signals::exit_code(), Failure::with_code);
    let report = report.map_err(failed)?;
    tell(&report, args.has(Opt::Verify));
    if args.has(Opt::Json) {
        let mut json = serde_json::json!(report);
        if let Some(inference) = &inference {
            json["inference"] = infer::to_json(args, inference);
        }
        console::json(&json)?;
    }
    if inference.as_ref().is_some_and(infer::warn_of_doubts) || !report.is_complete() {
        return Ok(FAILED);
    }
    let (size, name) = (report.size, name.display());
    console::inform(match report.resumed_at {
        0 => format!("copied {size} bytes to {name}"),
        at => format!("copied {size} bytes to {name}, resuming at byte {at}"),
    });
    Ok(SUCCESS)
}
