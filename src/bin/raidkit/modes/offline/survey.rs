//! `--survey`.

use std::path::Path;

use raidkit::config::ArrayLine;
use raidkit::device::Device;
use raidkit::rescue::{Condition, Survey, Volume, VolumeKind};
use serde_json::{Value, json};

use super::{cut_short, find};
use crate::args::{Arguments, Item, Opt};
use crate::console;
use crate::failure::{FAILED, Result, SUCCESS};
use crate::text::{Report, shell_word};

/// The command that copies `volume`, if it is worth copying and can be copied.
fn command_for(args: &Arguments, volume: &Volume) -> Option<String> {
    if !find::is_offered(volume) || volume.condition() == Condition::Unreadable {
        return None;
    }
    let tame = |c: char| if c.is_ascii_alphanumeric() { c } else { '_' };
    let stem: String = volume.name().chars().take(64).map(tame).collect();
    let (target, option) = (find::new_target(&stem), find::option_for(volume));
    let mut words = vec![format!("raidkit --copy-out={target} {option}")];
    words.extend((volume.condition() == Condition::NeedsForce).then(|| "--force".to_owned()));
    words.extend(args.items.iter().filter_map(|item| match item {
        Item::Operand(path) if path.to_string_lossy().starts_with('-') => {
            Some(shell_word(&Path::new(".").join(path).to_string_lossy()))
        }
        Item::Operand(path) => Some(shell_word(&path.to_string_lossy())),
        Item::Option(option, value) => {
            let value = shell_word(&value.as_ref()?.to_string_lossy());
            Some(format!("{option}={value}"))
        }
    }));
    Some(words.join(" "))
}

fn names(volumes: &[Volume]) -> Vec<String> {
    volumes.iter().map(Device::name).collect()
}

/// The volume that `volume` is shown under. Arrays stand beside the disks.
fn shown_under(volume: &Volume) -> Option<&Volume> {
    volume
        .parents()
        .first()
        .filter(|_| volume.kind() != VolumeKind::Array)
}

fn add_branch(text: &mut Report, args: &Arguments, survey: &Survey, volume: &Volume, depth: usize) {
    let mut lines = Vec::new();
    if matches!(volume.kind(), VolumeKind::Array | VolumeKind::Logical) {
        lines.extend(volume.superblock().map(|sb| format!("UUID: {}", sb.uuid)));
        lines.push(format!("on: {}", names(volume.parents()).join(" ")));
    }
    lines.extend(volume.notes().iter().map(|note| format!("note: {note}")));
    lines.extend(cut_short::advice(survey, volume).map(|advice| format!("note: {advice}")));
    if let Err(reason) = volume.check() {
        let reason = format!("{}: {reason}", volume.condition());
        lines.extend(reason.lines().map(String::from));
    }
    lines.extend(command_for(args, volume).map(|command| format!("copy: {command}")));
    let (indent, name) = ("    ".repeat(depth), volume.name());
    text.line(format_args!("{indent}{name}: {}", find::summary(volume)));
    for line in lines {
        text.line(format_args!("{indent}  {line}"));
    }
    let is_child = |it: &&Volume| shown_under(it) == Some(volume);
    for child in survey.volumes().iter().filter(is_child) {
        add_branch(text, args, survey, child, depth + 1);
    }
}

fn to_json(args: &Arguments, volume: &Volume) -> Value {
    json!({
        "name": volume.name(),
        "kind": volume.kind().to_string(),
        "size": volume.size().unwrap_or(0),
        "condition": volume.condition().to_string(),
        "reason": volume.check().err().map(|reason| reason.to_string()),
        "description": volume.description(),
        "content": volume.content(),
        "uuid": volume.superblock().map(|sb| sb.uuid.to_string()),
        "member_of": volume.membership().map(|sb| sb.uuid.to_string()),
        "parents": names(volume.parents()),
        "notes": volume.notes(),
        "command": command_for(args, volume),
    })
}

pub fn survey(args: &Arguments) -> Result<u8> {
    let survey = find::survey(args, &find::operands(args)?, &ArrayLine::default())?;
    let (volumes, problems) = (survey.volumes(), survey.problems());
    if args.has(Opt::Json) {
        console::json(&json!({
            "volumes": volumes.iter().map(|it| to_json(args, it)).collect::<Value>(),
            "problems": problems.iter().map(|it| it.to_string()).collect::<Value>(),
        }))?;
    } else {
        let mut text = Report::default();
        for root in volumes.iter().filter(|it| shown_under(it).is_none()) {
            add_branch(&mut text, args, &survey, root, 0);
        }
        console::print(&text.to_string())?;
    }
    problems.iter().for_each(console::warn);
    let is_empty = !volumes.iter().any(find::is_offered);
    if is_empty {
        console::warn("no array or logical volume was found");
    }
    Ok(if is_empty || !problems.is_empty() {
        FAILED
    } else {
        SUCCESS
    })
}
