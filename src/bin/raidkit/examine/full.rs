//! The long reports, with mdadm's labels, units and order.

use std::path::Path;

use raidkit::array::{BitmapExamination, DeviceEntry, DeviceTable, Examination, MemberState};
use raidkit::layout::Level;

use super::{KIB, Member, SECTOR, array_size, raid_devices};
use crate::text::{self, Report, human_size, kibibytes, local_time, words_if};

const MAGIC: &str = "a92b4efc";
const BITMAP_MAGIC: &str = "6d746962";
const FEATURE_BAD_BLOCKS: u32 = 1 << 3;
const FEATURE_RAID0_LAYOUT: u32 = 1 << 12;
/// No superblock can list more members, whatever number of slots it claims.
const MAX_SLOTS: usize = 1920;

pub fn member(report: &mut Report, member: &Member<'_>, homehost: Option<&str>) {
    let sb = &member.sb;
    report.line(format_args!("{}:", member.path.display()));
    report.field("Magic", MAGIC);
    if let Some(table) = &sb.device_table {
        return version_0(report, sb, table);
    }
    report.field("Version", sb.metadata);
    report.field("Feature Map", format_args!("{:#x}", sb.feature_map));
    report.field("Array UUID", sb.uuid);
    report.field("Name", text::name_at_host(&sb.name, homehost));
    report.field("Creation Time", local_time(sb.created));
    report.field("Raid Level", sb.level);
    report.field("Raid Devices", raid_devices(sb));
    report.blank();
    space(report, member);
    report.field("State", state(sb));
    report.field("Device UUID", sb.device_uuid);
    report.blank();
    progress(report, sb);
    checksum_and_shape(report, sb);
    roles(report, sb);
}

fn state(sb: &Examination) -> &'static str {
    sb.resync_offset.map_or("clean", |_| "active")
}

fn sectors(bytes: u64) -> String {
    format!("{} sectors", bytes / SECTOR)
}

/// How many members' worth of slots there are: during a reshape, the larger number.
fn slots(sb: &Examination) -> usize {
    sb.raid_disks.max(raid_devices(sb)).min(MAX_SLOTS)
}

fn uses_component_size(sb: &Examination) -> bool {
    sb.level.number() > 0
}

fn space(report: &mut Report, member: &Member<'_>) {
    let sb = &member.sb;
    let size = |bytes| sectors(bytes) + &human_size(bytes);
    report.field("Avail Dev Size", size(sb.data_size));
    if let Some(bytes) = array_size(sb) {
        let size = format!("{} KiB{}", bytes / KIB, human_size(bytes));
        report.field("Array Size", size);
    }
    if sb.level != Level::Raid0 && sb.component_size != sb.data_size {
        report.field("Used Dev Size", size(sb.component_size));
    }
    let offsets = [
        ("Data Offset", Some(sb.data_offset).filter(|&at| at > 0)),
        (
            "New Offset",
            sb.new_data_offset.filter(|&at| at != sb.data_offset),
        ),
        ("Super Offset", Some(sb.super_offset)),
        ("Recovery Offset", sb.recovered),
    ];
    for (label, offset) in offsets {
        if let Some(offset) = offset {
            report.field(label, sectors(offset));
        }
    }
    let unused = unused_space(member);
    if unused != [0, 0] && sb.new_data_offset.is_none() {
        let [before, after] = unused.map(sectors);
        report.field("Unused Space", format!("before={before}, after={after}"));
    }
}

/// The bytes before and after the data that a reshape could move it into.
fn unused_space(member: &Member<'_>) -> [u64; 2] {
    /// What Linux keeps free after a superblock's start, for it and a bitmap.
    const RESERVED: u64 = 36 * KIB;
    const BITMAP_HEADER: u64 = 256;
    let sb = &member.sb;
    let used = if uses_component_size(sb) {
        sb.component_size
    } else {
        sb.data_size
    };
    let data_end = sb.data_offset.saturating_add(used);
    let bitmap_bytes = BITMAP_HEADER + member.bitmap_bits.unwrap_or(0).div_ceil(8);
    let bitmap = sb
        .bitmap_offset
        .map(|at| at..at + bitmap_bytes.next_multiple_of(4 * KIB));
    let (own, log) = (bitmap.or(sb.ppl.clone()), sb.bad_block_log.clone());
    if sb.data_offset < sb.super_offset {
        let starts = own.into_iter().chain(log).map(|area| area.start);
        let first = starts.fold(sb.super_offset, u64::min);
        return [sb.data_offset, first.saturating_sub(data_end)];
    }
    // mdadm takes the end of a bitmap or PPL from the superblock, and not from the device's start.
    let own_end = own.map(|area| area.end.saturating_sub(sb.super_offset));
    let ends = own_end.into_iter().chain(log.map(|area| area.end));
    let last = ends.fold(sb.super_offset + RESERVED, u64::max);
    let after = member.device_size.saturating_sub(data_end);
    [sb.data_offset.saturating_sub(last), after]
}

/// The part of a version 1 report that changes as the array runs.
fn progress(report: &mut Report, sb: &Examination) {
    let relative = |offset: u64| (offset / SECTOR) as i64 - (sb.super_offset / SECTOR) as i64;
    if let Some(offset) = sb.bitmap_offset {
        let place = format!("{} sectors from superblock", relative(offset));
        report.field("Internal Bitmap", place);
    } else if let Some(ppl) = &sb.ppl {
        let (size, offset) = (sectors(ppl.end - ppl.start), relative(ppl.start));
        report.field(
            "PPL",
            format!("{size} at offset {offset} sectors from superblock"),
        );
    }
    reshape(report, sb);
    let flags = words_if(&[
        (sb.write_mostly, "write-mostly"),
        (sb.fail_fast, "failfast"),
    ]);
    if !flags.is_empty() {
        report.field("Flags", flags.trim_start());
    }
    report.field("Update Time", local_time(sb.updated));
    if let Some(log) = &sb.bad_block_log {
        let (entries, offset) = ((log.end - log.start) / 8, relative(log.start));
        let remark = match sb.feature_map & FEATURE_BAD_BLOCKS {
            0 => "",
            _ => " - bad blocks present.",
        };
        let place = format!("{entries} entries available at offset {offset} sectors{remark}");
        report.field("Bad Block Log", place);
    }
}

fn has_named_layouts(level: Level) -> bool {
    matches!(level, Level::Raid5 | Level::Raid6 | Level::Raid10)
}

fn reshape(report: &mut Report, sb: &Examination) {
    let Some(new) = &sb.reshape else { return };
    report.field("Reshape pos'n", kibibytes(new.position));
    let (from, to) = (sb.raid_disks as i64, new.raid_disks as i64);
    if from != to {
        report.field("Delta Devices", format!("{} ({from}->{to})", to - from));
    }
    if new.level != sb.level {
        report.field("New Level", new.level);
    }
    if new.layout != sb.layout && has_named_layouts(sb.level) {
        report.field("New Layout", text::layout(sb.level, new.layout));
    }
    match sb.device_table {
        _ if new.chunk == sb.chunk => {}
        Some(_) => report.field("New Chunksize", new.chunk),
        None => report.field("New Chunksize", format!("{}K", new.chunk / KIB)),
    }
    report.blank();
}

fn checksum_and_shape(report: &mut Report, sb: &Examination) {
    let verdict = match sb.expected_checksum {
        expected if expected == sb.checksum => "correct".to_owned(),
        expected => format!("expected {expected:x}"),
    };
    report.field("Checksum", format!("{:x} - {verdict}", sb.checksum));
    report.field("Events", sb.events);
    report.blank();
    let records_layout = sb.level == Level::Raid0 && sb.feature_map & FEATURE_RAID0_LAYOUT != 0;
    if records_layout || has_named_layouts(sb.level) {
        report.field("Layout", text::layout(sb.level, sb.layout));
    }
    let chunk = format!("{}K", sb.chunk / KIB);
    match sb.level {
        Level::Raid1 | Level::Multipath | Level::Faulty => {}
        Level::Linear => report.field("Rounding", chunk),
        _ => report.field("Chunk Size", chunk),
    }
    report.blank();
}

fn roles(report: &mut Report, sb: &Examination) {
    let role = match (sb.state, sb.slot) {
        (MemberState::Replacement, Some(slot)) => format!("Replacement device {slot}"),
        (_, Some(slot)) => format!("Active device {slot}"),
        (MemberState::Journal, _) => "Journal".to_owned(),
        _ => "spare".to_owned(),
    };
    // mdadm indents these two labels by one less.
    report.line(format_args!("   Device Role : {role}"));
    let letter = |slot| match sb.filled_slots.iter().filter(|&&s| s == slot).count() {
        0 => '.',
        1 => 'A',
        2 if sb.level != Level::Raid0 => 'R',
        _ => '?',
    };
    let letters: String = (0..slots(sb)).map(letter).collect();
    let key = "('A' == active, '.' == missing, 'R' == replacing)";
    report.line(format_args!("   Array State : {letters} {key}"));
}

fn version_0(report: &mut Report, sb: &Examination, table: &DeviceTable) {
    let minor = sb.reshape.as_ref().map_or(90, |_| 91);
    report.field("Version", format!("0.{minor}.{:02}", table.patch_version));
    report.field("UUID", sb.uuid);
    report.field("Creation Time", local_time(sb.created));
    report.field("Raid Level", sb.level);
    if uses_component_size(sb) {
        report.field("Used Dev Size", kibibytes(sb.component_size));
    }
    if let Some(bytes) = array_size(sb) {
        report.field("Array Size", kibibytes(bytes));
    }
    report.field("Raid Devices", raid_devices(sb));
    report.field("Total Devices", table.total);
    report.field("Preferred Minor", sb.preferred_minor.unwrap_or(0));
    report.blank();
    reshape(report, sb);
    report.field("Update Time", local_time(sb.updated));
    report.field("State", state(sb));
    if sb.bitmap_offset.is_some() {
        report.field("Internal Bitmap", "present");
    }
    report.field("Active Devices", table.active);
    report.field("Working Devices", table.working);
    report.field("Failed Devices", table.failed);
    report.field("Spare Devices", table.spare);
    checksum_and_shape(report, sb);
    report.line("      Number   Major   Minor   RaidDevice State");
    device_line(report, "this", &table.own);
    report.blank();
    let listed = slots(sb).saturating_add(table.spare as usize);
    for (index, entry) in table.entries.iter().take(listed).enumerate() {
        device_line(report, &index.to_string(), entry);
    }
}

fn device_line(report: &mut Report, label: &str, entry: &DeviceEntry) {
    const HINTS: u32 = 1 << 9 | 1 << 10;
    let (number, major, minor, slot) = (entry.number, entry.major, entry.minor, entry.slot);
    let has = |bit: u32| entry.state & 1 << bit != 0;
    let state = words_if(&[
        (has(0), "faulty"),
        (has(1), "active"),
        (has(2), "sync"),
        (has(3), "removed"),
        (has(9), "write-mostly"),
        (has(10), "failfast"),
        (entry.state & !HINTS == 0, "spare"),
    ]);
    report.line(format_args!(
        "{label:>4} {number:5}   {major:5}    {minor:5}    {slot:5}     {state}"
    ));
}

pub fn bitmap(report: &mut Report, path: &Path, bitmap: &BitmapExamination) {
    report.field("Filename", path.display());
    report.field("Magic", BITMAP_MAGIC);
    report.field("Version", bitmap.version);
    report.field("UUID", bitmap.uuid);
    report.field("Events", bitmap.events);
    report.field("Events Cleared", bitmap.events_cleared);
    report.field("State", if bitmap.stale { "Out of date" } else { "OK" });
    let power = bitmap.chunk.ilog(KIB);
    let unit = ["B", "KB", "MB", "GB"][power as usize];
    report.field(
        "Chunksize",
        format!("{} {unit}", bitmap.chunk / KIB.pow(power)),
    );
    report.field(
        "Daemon",
        format!("{}s flush period", bitmap.delay.as_secs()),
    );
    match bitmap.write_behind {
        0 => report.field("Write Mode", "Normal"),
        most => report.field("Write Mode", format!("Allow write behind, max {most}")),
    }
    report.field("Sync Size", kibibytes(bitmap.extent));
    let (bits, dirty) = (bitmap.bits, bitmap.dirty_bits);
    let percent = 100.0 * dirty as f64 / bits.max(1) as f64;
    report.field(
        "Bitmap",
        format!("{bits} bits (chunks), {dirty} dirty ({percent:.1}%)"),
    );
}

pub fn bad_blocks(report: &mut Report, member: &Member<'_>) {
    let path = member.path.display();
    let ranges = member.sb.bad_blocks.as_deref().unwrap_or_default();
    report.line(match ranges {
        _ if member.sb.bad_block_log.is_none() => {
            format!("No bad-blocks list configured on {path}")
        }
        [] => format!("Bad-blocks list is empty in {path}"),
        _ => format!("Bad-blocks on {path}:"),
    });
    for range in ranges {
        let (start, len) = (range.start / SECTOR, sectors(range.end - range.start));
        report.line(format_args!("{start:20} for {len}"));
    }
}
