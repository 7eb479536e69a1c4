//! The reports as JSON. Sizes and offsets are in bytes, and times in seconds since 1970.

use std::ops::Range;
use std::path::Path;

use raidkit::array::BitmapExamination;
use serde_json::{Value, json};

use super::{Member, array_size};
use crate::text::epoch_seconds;

pub fn member(member: &Member<'_>) -> Value {
    let sb = &member.sb;
    let reshape = sb.reshape.as_ref().map(|new| {
        json!({
            "position": new.position,
            "backwards": new.backwards,
            "level": new.level.to_string(),
            "layout": new.layout.name(sb.level),
            "chunk": new.chunk,
            "raid_disks": new.raid_disks,
        })
    });
    json!({
        "device": member.path.to_string_lossy(),
        "metadata": sb.metadata.to_string(),
        "defect": sb.defect,
        "checksum_correct": sb.checksum == sb.expected_checksum,
        "uuid": sb.uuid.to_string(),
        "name": sb.name,
        "preferred_minor": sb.preferred_minor,
        "created": epoch_seconds(sb.created),
        "updated": epoch_seconds(sb.updated),
        "events": sb.events,
        "level": sb.level.to_string(),
        "layout": sb.layout.name(sb.level),
        "chunk": sb.chunk,
        "raid_disks": sb.raid_disks,
        "size": array_size(sb),
        "component_size": sb.component_size,
        "clean": sb.resync_offset.is_none(),
        "reshape": reshape,
        "filled_slots": sb.filled_slots,
        "device_uuid": sb.device_table.is_none().then(|| sb.device_uuid.to_string()),
        "state": sb.state,
        "slot": sb.slot,
        "recovered": sb.recovered,
        "write_mostly": sb.write_mostly,
        "fail_fast": sb.fail_fast,
        "super_offset": sb.super_offset,
        "data_offset": sb.data_offset,
        "new_data_offset": sb.new_data_offset,
        "data_size": sb.data_size,
        "bitmap_offset": sb.bitmap_offset,
        "ppl": sb.ppl.as_ref().map(extent),
        "bad_blocks": bad_blocks(member),
    })
}

fn extent(range: &Range<u64>) -> Value {
    json!({ "offset": range.start, "length": range.end - range.start })
}

fn bad_blocks(member: &Member<'_>) -> Option<Value> {
    Some(member.sb.bad_blocks.as_ref()?.iter().map(extent).collect())
}

pub fn bad_block_log(member: &Member<'_>) -> Value {
    json!({
        "device": member.path.to_string_lossy(),
        "log": member.sb.bad_block_log.as_ref().map(extent),
        "bad_blocks": bad_blocks(member),
    })
}

pub fn bitmap(path: &Path, bitmap: &BitmapExamination) -> Value {
    json!({
        "device": path.to_string_lossy(),
        "version": bitmap.version,
        "uuid": bitmap.uuid.to_string(),
        "events": bitmap.events,
        "events_cleared": bitmap.events_cleared,
        "stale": bitmap.stale,
        "chunk": bitmap.chunk,
        "delay": bitmap.delay.as_secs(),
        "write_behind": bitmap.write_behind,
        "sync_size": bitmap.extent,
        "bits": bitmap.bits,
        "dirty_bits": bitmap.dirty_bits,
    })
}
