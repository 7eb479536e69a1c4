//! `--detail`.

use std::path::Path;

use raidkit::array::{ArrayState, MemberState, MemberStatus, Metadata, SyncAction};
use raidkit::layout::Level;

use crate::daemon::detail::{Detail, device_number, layout_name};
use crate::progress::share;
use crate::text::{
    self, Report, config_word, human_size, local_time, name_at_host, printable, shell_word,
};

fn size(bytes: u64) -> String {
    format!("{}{}", bytes / 1024, human_size(bytes))
}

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
    report.field("Array Size", size(array.size));
    if array.component_size > 0 {
        report.field("Used Dev Size", size(array.component_size));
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
        if !is_version_0(array) {
            report.field("Name", name_at_host(&array.name, home_host));
        }
        report.field("UUID", uuid);
        let halves = format!("{}.{}", array.events >> 32, array.events as u32);
        report.field(
            "Events",
            if is_version_0(array) {
                halves
            } else {
                array.events.to_string()
            },
        );
        report.blank();
    }
    members(&mut report, array);
    report.to_string()
}

fn health(report: &mut Report, array: &Detail) {
    let activity = match (
        array.sync.as_ref().map(|sync| sync.action),
        array.pending_sync,
    ) {
        (Some(SyncAction::Recover), _) => ", recovering",
        (Some(SyncAction::Reshape), _) => ", reshaping",
        (Some(SyncAction::Check), _) => ", checking",
        (Some(_), _) => ", resyncing",
        (None, Some(SyncAction::Resync)) => ", resyncing (PENDING)",
        (None, _) => "",
    };
    let damage = if array.is_broken() {
        ", FAILED"
    } else if array.degraded > 0 {
        ", degraded"
    } else {
        ""
    };
    let state = if array.state == ArrayState::Active {
        "active"
    } else {
        "clean"
    };
    let failed = array.count(&[MemberState::Faulty]);
    report.field("State", format_args!("{state}{damage}{activity} "));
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
    for slot in 0..array.slots() {
        let mut occupants: Vec<_> = array
            .members
            .iter()
            .filter(|member| member.slot == Some(slot))
            .collect();
        occupants.sort_by_key(|member| member.state != MemberState::Active);
        if occupants.is_empty() {
            report.line(format_args!(
                "       -       0        0    {slot:5}      removed"
            ));
        }
        occupants
            .into_iter()
            .for_each(|member| report.line(row(array, member)));
    }
    let mut others = array
        .members
        .iter()
        .filter(|member| member.slot.is_none())
        .peekable();
    if others.peek().is_some() {
        report.blank();
    }
    others.for_each(|member| report.line(row(array, member)));
}

fn row(array: &Detail, member: &MemberStatus) -> String {
    let set = array
        .set_of(member)
        .map_or(String::new(), |letter| format!(" set-{letter}"));
    let flags = [
        (member.write_mostly, " writemostly"),
        (member.fail_fast, " failfast"),
    ];
    let flags: String = flags
        .iter()
        .filter(|flag| flag.0)
        .map(|flag| flag.1)
        .collect();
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
    format!(
        "   {:5}   {:5}    {:5}    {slot:>5}     {state}   {}",
        member.id.number(),
        major,
        minor,
        member.name
    )
}

/// A line for mdadm.conf.
pub fn brief(array: &Detail, verbose: bool) -> String {
    let mut line = format!("ARRAY {}", config_word(&array.array));
    if verbose {
        line += &format!(
            " level={} num-devices={}",
            array.level,
            array.raid_devices()
        );
    }
    line.extend(
        array
            .metadata
            .iter()
            .map(|version| format!(" metadata={version}")),
    );
    line.extend(
        array
            .bitmap
            .iter()
            .flat_map(|bitmap| &bitmap.file)
            .map(|file| format!(" bitmap={}", config_word(file))),
    );
    if array.spares() > 0 {
        line += &format!(" spares={}", array.spares());
    }
    // An escaped name would match nothing.
    if !array.name.is_empty() && printable(&array.name) == array.name {
        line += &format!(" name={}", config_word(&array.name));
    }
    line.extend(
        array
            .stored_uuid()
            .iter()
            .map(|uuid| format!(" UUID={uuid}")),
    );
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
    let mut text = format!(
        "MD_LEVEL={}\nMD_DEVICES={}\n",
        array.level,
        array.raid_devices()
    );
    text.extend(
        array
            .metadata
            .iter()
            .map(|version| format!("MD_METADATA={version}\n")),
    );
    text.extend(
        array
            .stored_uuid()
            .iter()
            .map(|uuid| format!("MD_UUID={uuid}\n")),
    );
    if let Some(name) = array.array.strip_prefix("/dev/md/") {
        text += &format!("MD_DEVNAME={}\n", shell_word(name));
    }
    if !array.name.is_empty() {
        text += &format!("MD_NAME={}\n", shell_word(&array.name));
    }
    let mut keys = Vec::new();
    for member in &array.members {
        let mut key = member
            .name
            .rsplit('/')
            .take(1)
            .collect::<String>()
            .replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        while keys.contains(&key) {
            key += &format!("_{}", member.id);
        }
        let role = member
            .slot
            .map_or("spare".to_owned(), |slot| slot.to_string());
        text += &format!(
            "MD_DEVICE_dev_{key}_ROLE={role}\nMD_DEVICE_dev_{key}_DEV={}\n",
            shell_word(&member.name)
        );
        keys.push(key);
    }
    text
}
