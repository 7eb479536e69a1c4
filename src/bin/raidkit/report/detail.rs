//! `--detail`.

use std::path::Path;

use raidkit::array::{ArrayState, MemberState, MemberStatus, Metadata, SyncAction};
use raidkit::layout::Level;

use crate::daemon::detail::{Detail, device_number, layout_name};
use crate::progress::share;
use crate::text::{
    self, Report, config_word, kibibytes, local_time, name_at_host, printable, words_if,
};

fn is_version_0(array: &Detail) -> bool {
    array.metadata == Some(Metadata::V0_90)
}

pub fn full(array: &Detail, name: &Path, home_host: Option<&str>) -> String {
    let (mut report, is_persistent) = (Report::with_label_width(18), array.metadata.is_some());
    report.line(format_args!("{}:", name.display()));
    report.field(
        "Version",
        array.metadata.map_or(String::new(), |it| it.to_string()),
    );
    report.field("Creation Time", local_time(array.created));
    report.field("Raid Level", array.level);
    report.field("Array Size", kibibytes(array.size));
    if array.component_size > 0 {
        report.field("Used Dev Size", kibibytes(array.component_size));
    }
    report.field("Raid Devices", array.raid_devices());
    report.field("Total Devices", array.members.len());
    if is_version_0(array) {
        report.field("Preferred Minor", array.preferred_minor);
    }
    if is_persistent {
        report.field("Persistence", "Superblock is persistent");
    }
    report.blank();
    if let Some(bitmap) = &array.bitmap {
        report.field(
            "Intent Bitmap",
            bitmap.file.as_deref().unwrap_or("Internal"),
        );
        report.blank();
    }
    if is_persistent {
        report.field("Update Time", local_time(array.updated));
    }
    health(&mut report, array);
    geometry(&mut report, array);
    report.field("Consistency Policy", array.policy);
    report.blank();
    progress(&mut report, array);
    if let Some(uuid) = array.stored_uuid() {
        if is_version_0(array) {
            report.field("UUID", uuid);
            let (high, low) = (array.events >> 32, array.events as u32);
            report.field("Events", format_args!("{high}.{low}"));
        } else {
            report.field("Name", name_at_host(&array.name, home_host));
            report.field("UUID", uuid);
            report.field("Events", array.events);
        }
        report.blank();
    }
    members(&mut report, array);
    report.to_string()
}

fn health(report: &mut Report, array: &Detail) {
    let running = array.sync.as_ref().map(|sync| sync.action);
    let activity = match (running, array.pending_sync) {
        (Some(SyncAction::Recover), _) => ", recovering",
        (Some(SyncAction::Reshape), _) => ", reshaping",
        (Some(SyncAction::Check), _) => ", checking",
        (Some(_), _) => ", resyncing",
        (None, Some(SyncAction::Resync)) => ", resyncing (PENDING)",
        (None, _) => "",
    };
    let state = match (array.state, array.degraded) {
        (ArrayState::Broken, _) => "clean, FAILED",
        (ArrayState::Active, 0) => "active",
        (ArrayState::Active, _) => "active, degraded",
        (_, 0) => "clean",
        _ => "clean, degraded",
    };
    let failed = array.count(&[MemberState::Faulty]);
    report.field("State", format_args!("{state}{activity} "));
    report.field("Active Devices", array.count(&[MemberState::Active]));
    report.field("Working Devices", array.members.len() - failed);
    report.field("Failed Devices", failed);
    report.field("Spare Devices", array.spares());
    report.blank();
}

fn geometry(report: &mut Report, shape: &Detail) {
    if matches!(shape.level, Level::Raid5 | Level::Raid6 | Level::Raid10)
        || (shape.level != Level::Faulty && layout_name(shape.level, shape.layout).is_some())
    {
        report.field("Layout", text::layout(shape.level, shape.layout));
    } else if shape.level == Level::Raid0 {
        report.field("Layout", "-unknown-");
    }
    let label = match shape.level {
        Level::Raid1 | Level::Multipath | Level::Faulty => return,
        Level::Linear => "Rounding",
        _ => "Chunk Size",
    };
    report.field(label, format_args!("{}K", shape.chunk / 1024));
    report.blank();
}

fn progress(report: &mut Report, array: &Detail) {
    if let Some(sync) = &array.sync {
        let label = match sync.action {
            SyncAction::Recover => "Rebuild Status",
            SyncAction::Reshape => "Reshape Status",
            SyncAction::Check => "Check Status",
            _ => "Resync Status",
        };
        report.field(
            label,
            format_args!("{}% complete", share(sync.completed, sync.total, 100)),
        );
    }
    if let Some(error) = &array.sync_error {
        report.field("Sync Error", error);
    }
    if let (old, Some(new)) = (array, &array.reshape) {
        let (from, to) = (old.raid_disks as i64, new.raid_disks as i64);
        if from != to {
            report.field(
                "Delta Devices",
                format_args!("{}, ({from}->{to})", to - from),
            );
        }
        if new.level != old.level {
            report.field("New Level", new.level);
        }
        if new.layout != old.layout {
            report.field("New Layout", text::layout(old.level, new.layout));
        }
        if new.chunk != old.chunk {
            report.field("New Chunksize", format_args!("{}K", new.chunk / 1024));
        }
    }
    if array.sync.is_some() || array.sync_error.is_some() || array.reshape.is_some() {
        report.blank();
    }
}

fn members(report: &mut Report, array: &Detail) {
    report.line("    Number   Major   Minor   RaidDevice State");
    let members_in = |slot| Vec::from_iter(array.members.iter().filter(|it| it.slot == slot));
    for slot in 0..array.slots() {
        let mut occupants = members_in(Some(slot));
        occupants.sort_by_key(|member| member.state != MemberState::Active);
        if occupants.is_empty() {
            report.line(format_args!(
                "       -       0        0    {slot:5}      removed"
            ));
        }
        occupants.iter().for_each(|it| report.line(row(array, it)));
    }
    let others = members_in(None);
    if !others.is_empty() {
        report.blank();
    }
    others.iter().for_each(|it| report.line(row(array, it)));
}

fn row(array: &Detail, member: &MemberStatus) -> String {
    let set = array
        .set_of(member)
        .map_or(String::new(), |letter| format!(" set-{letter}"));
    let flags = words_if(&[
        (member.write_mostly, "writemostly"),
        (member.fail_fast, "failfast"),
    ]);
    let state = match member.state {
        MemberState::Active => format!(" active sync{set}{flags}"),
        MemberState::Rebuilding | MemberState::Replacement => {
            format!("{flags} spare rebuilding")
        }
        MemberState::Faulty => format!(" faulty{flags}"),
        MemberState::Journal => " journal".to_owned(),
        _ => format!("{flags} spare"),
    };
    let (major, minor) = device_number(member);
    let slot = member.slot.map_or("-".to_owned(), |slot| slot.to_string());
    let (number, name) = (member.id.number(), &member.name);
    format!("   {number:5}   {major:5}    {minor:5}    {slot:>5}     {state}   {name}")
}

/// A line for mdadm.conf.
pub fn brief(array: &Detail, verbose: bool) -> String {
    let bitmap = array.bitmap.as_ref().and_then(|it| it.file.clone());
    // An escaped name would match nothing.
    let has_name = !array.name.is_empty() && printable(&array.name) == array.name;
    let tags = [
        ("level", verbose.then(|| array.level.to_string())),
        (
            "num-devices",
            verbose.then(|| array.raid_devices().to_string()),
        ),
        ("metadata", array.metadata.map(|it| it.to_string())),
        ("bitmap", bitmap),
        (
            "spares",
            (array.spares() > 0).then(|| array.spares().to_string()),
        ),
        ("name", has_name.then(|| array.name.clone())),
        ("UUID", array.stored_uuid().map(|it| it.to_string())),
    ];
    let mut line = format!("ARRAY {}", config_word(&array.array));
    for (tag, value) in tags {
        line.extend(value.map(|value| format!(" {tag}={}", config_word(&value))));
    }
    // Without superblocks, only its members tell an array from others.
    if verbose || array.metadata.is_none() {
        let mut paths: Vec<_> = array
            .members
            .iter()
            .map(|member| glob::Pattern::escape(&member.name))
            .collect();
        paths.sort();
        line += &format!("\n   devices={}", config_word(&paths.join(",")));
    }
    line + "\n"
}

/// Assignments for a shell.
pub fn export(array: &Detail) -> String {
    let (mut report, mut keys) = (Report::default(), Vec::new());
    report.variable("LEVEL", Some(array.level));
    report.variable("DEVICES", Some(array.raid_devices()));
    report.variable("METADATA", array.metadata);
    report.variable("UUID", array.stored_uuid());
    report.variable("DEVNAME", array.array.strip_prefix("/dev/md/"));
    report.variable("NAME", Some(&array.name).filter(|name| !name.is_empty()));
    for member in &array.members {
        let file_name = member.name.rsplit('/').next().unwrap_or_default();
        let mut key = file_name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        while keys.contains(&key) {
            key += &format!("_{}", member.id);
        }
        let role = member.slot.map_or("spare".to_owned(), |it| it.to_string());
        report.variable(&format!("DEVICE_dev_{key}_ROLE"), Some(role));
        report.variable(&format!("DEVICE_dev_{key}_DEV"), Some(&member.name));
        keys.push(key);
    }
    report.to_string()
}
