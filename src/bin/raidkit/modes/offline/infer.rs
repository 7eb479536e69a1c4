//! `--infer`, alone and with `--copy-out`.

use raidkit::device::Device;
use raidkit::layout::{Layout, Level};
use raidkit::rescue::{Candidate, Infer, Inference, Verdict, Volume};
use serde_json::{Value, json};

use super::{bare, find};
use crate::args::{Arguments, Opt};
use crate::failure::{FAILED, Failure, Result, SUCCESS};
use crate::maybe::Maybe;
use crate::modes::start::range_lines;
use crate::text::{printable, shell_word};
use crate::{console, files, progress};

/// Without a level, a layout's name tells which levels are meant.
fn layout(args: &Arguments, level: Option<Level>) -> Result<Option<Layout>> {
    let parse = |name| match level {
        Some(level) => Layout::parse(level, name),
        None => Layout::parse(Level::Raid10, name).or_else(|_| Layout::parse(Level::Raid6, name)),
    };
    Ok(args.text(Opt::Layout)?.map(parse).transpose()?)
}

/// The disks with their partitions, or for an operand like `DISK#2`, that partition alone.
fn volumes(args: &Arguments) -> Result<Vec<Volume>> {
    let operands = find::operands(args)?;
    let mut disks: Vec<_> = operands.iter().map(|it| bare::disk_of(it)).collect();
    disks.sort();
    disks.dedup();
    let survey = find::scan(args, &disks)?.disks()?;
    survey.problems().iter().for_each(console::warn);
    let mut volumes = Vec::new();
    for operand in &operands {
        match survey.find(&files::absolute(operand).to_string_lossy()) {
            Ok(volume) if volumes.contains(&volume) => {}
            Ok(volume) => {
                find::warn_of_notes(&volume);
                let all = survey.volumes().iter();
                volumes.extend(all.filter(|it| it.parents().contains(&volume)).cloned());
                volumes.push(volume);
            }
            Err(error) if bare::disk_of(operand) != *operand => return Err(error.into()),
            // A mapfile, or one of the problems.
            Err(_) => {}
        }
    }
    Ok(volumes)
}

pub fn run(args: &Arguments) -> Result<Inference> {
    let of_others = [bare::OF_SUPERBLOCKS, &[Opt::Size]].concat();
    args.refuse(&of_others, "does not go with --infer")?;
    let level = args.parsed(Opt::Level)?;
    let (layout, chunk) = (layout(args, level)?, args.size(Opt::Chunk)?);
    let (offset, count) = (args.size(Opt::DataOffset)?, args.number(Opt::RaidDevices)?);
    let volumes = volumes(args)?;
    let infer = Infer::new(&volumes)
        .progress(progress::observer("infer"))
        .maybe(level, Infer::level)
        .maybe(layout, Infer::layout)
        .maybe(chunk, Infer::chunk)
        .maybe(offset, Infer::data_offset)
        .maybe(count.map(|it| it as usize), Infer::raid_devices);
    Ok(infer.run()?)
}

fn size_word(bytes: u64) -> String {
    match bytes {
        0 => "0".to_owned(),
        _ if bytes.is_multiple_of(1 << 20) => format!("{}M", bytes >> 20),
        _ if bytes.is_multiple_of(1 << 10) => format!("{}K", bytes >> 10),
        _ => format!("{}s", bytes / 512),
    }
}

fn layout_name(candidate: &Candidate) -> Option<String> {
    candidate.layout?.name(candidate.level)
}

/// `None` for a gap.
fn names(candidate: &Candidate) -> Vec<Option<String>> {
    let members = candidate.members.iter();
    members.map(|it| it.as_ref().map(Device::name)).collect()
}

/// The command that copies a candidate's array, to a file that does not exist yet.
fn command_for(args: &Arguments, candidate: &Candidate) -> String {
    let options = [
        (Opt::CopyOut, Some(find::new_target("volume"))),
        (Opt::Level, Some(candidate.level.to_string())),
        (Opt::RaidDevices, Some(candidate.members.len().to_string())),
        (Opt::Chunk, candidate.chunk.map(size_word)),
        (Opt::Layout, layout_name(candidate)),
        (Opt::DataOffset, Some(size_word(candidate.data_offset))),
        (Opt::Size, candidate.component_size.map(size_word)),
    ];
    let mut words = vec!["raidkit".to_owned()];
    for (option, value) in options {
        words.extend(value.map(|value| format!("{option}={value}")));
    }
    let names = names(candidate);
    for word in args.values(Opt::Mapfile) {
        let mut disks = names.iter().flatten().map(|it| bare::disk_of(it.as_ref()));
        if let Ok((member, _)) = find::split_mapfile(word, &args.operands())
            && disks.any(|disk| disk == files::absolute(&member))
        {
            words.push(format!("--mapfile={}", shell_word(&word.to_string_lossy())));
        }
    }
    for name in names {
        words.push(shell_word(name.as_deref().unwrap_or("missing")));
    }
    words.join(" ")
}

fn summary(candidate: &Candidate) -> String {
    let mut parts = vec![
        candidate.level.to_string(),
        format!("{} members", candidate.members.len()),
    ];
    parts.extend(candidate.chunk.map(|it| format!("chunk {}", size_word(it))));
    parts.extend(layout_name(candidate));
    parts.push(format!("data offset {}", size_word(candidate.data_offset)));
    parts.join(", ")
}

fn to_text(args: &Arguments, inference: &Inference) -> String {
    let mut lines = vec![inference.verdict.to_string()];
    if let (Verdict::Found, [found]) = (inference.verdict, &inference.candidates[..]) {
        lines[0] += &format!(": {}", summary(found));
        for (slot, name) in names(found).into_iter().enumerate() {
            let name = name.as_deref().unwrap_or("missing");
            lines.push(format!("  slot {slot}: {name}"));
        }
    }
    let mut section = |title: &str, items: Vec<String>| {
        lines.extend((!items.is_empty()).then(|| format!("{title}:")));
        lines.extend(items.into_iter().map(|item| format!("  {item}")));
    };
    let left_out = inference.left_out.iter();
    let left_out = left_out.map(|(disk, reason)| format!("{}: {reason}", disk.name()));
    section("left out", left_out.collect());
    section("evidence", inference.evidence.clone());
    section("not known", inference.unknown.clone());
    let doubts = inference.doubtful.iter();
    let doubts = doubts.map(|it| format!("bytes {}-{}", it.start, it.end - 1));
    section("overwritten or in dispute", doubts.collect());
    let commands = inference.candidates.iter().map(|it| command_for(args, it));
    match inference.verdict {
        Verdict::Found => section("copy", commands.collect()),
        _ => section("candidates", commands.collect()),
    }
    lines.iter().map(|line| printable(line) + "\n").collect()
}

pub fn to_json(args: &Arguments, inference: &Inference) -> Value {
    let candidate = |candidate: &Candidate| {
        json!({
            "level": candidate.level.to_string(),
            "raid_devices": candidate.members.len(),
            "chunk": candidate.chunk,
            "layout": layout_name(candidate),
            "data_offset": candidate.data_offset,
            "component_size": candidate.component_size,
            "members": names(candidate),
            "command": command_for(args, candidate),
        })
    };
    let left_out =
        |(disk, reason): &(Volume, String)| json!({ "name": disk.name(), "reason": reason });
    json!({
        "verdict": inference.verdict.to_string(),
        "candidates": inference.candidates.iter().map(candidate).collect::<Value>(),
        "left_out": inference.left_out.iter().map(left_out).collect::<Value>(),
        "evidence": inference.evidence,
        "unknown": inference.unknown,
        "doubtful": inference.doubtful,
    })
}

/// The array to copy, of which the user is told. Standard output may be the copy.
pub fn volume(args: &Arguments, inference: &Inference) -> Result<Volume> {
    if let (Verdict::Found, [found]) = (inference.verdict, &inference.candidates[..]) {
        console::inform(format!("found {}", summary(found)));
        for (disk, reason) in &inference.left_out {
            console::warn(format_args!("{}: is left out; it {reason}", disk.name()));
        }
        return Ok(found.volume()?);
    }
    if args.has(Opt::Json) {
        console::json(&json!({ "inference": to_json(args, inference) }))?;
    }
    let refusal = Failure::new(to_text(args, inference).trim_end());
    Err(refusal.advise(match inference.verdict {
        Verdict::Undecided => {
            "Nothing was copied. Give what you know with --level, --raid-devices, --chunk, \
             --layout or --data-offset, or copy a candidate and check it."
        }
        _ => "Nothing was copied.",
    }))
}

/// Lists what may be wrong in a copy, and returns whether there is any.
pub fn warn_of_doubts(inference: &Inference) -> bool {
    let ranges = range_lines(&inference.doubtful);
    if !ranges.is_empty() {
        console::warn(format!(
            "md metadata has overwritten part of the array, or its members or its file system \
             disagree there, so these may be wrong in the copy:{ranges}"
        ));
    }
    !ranges.is_empty()
}

pub fn infer(args: &Arguments) -> Result<u8> {
    let inference = run(args)?;
    if args.has(Opt::Json) {
        console::json(&to_json(args, &inference))?;
    } else {
        console::print(&to_text(args, &inference))?;
    }
    Ok(if inference.verdict == Verdict::Found {
        SUCCESS
    } else {
        FAILED
    })
}
