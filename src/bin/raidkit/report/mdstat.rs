//! `--mdstat`.

use std::path::Path;

use raidkit::array::{
    ArrayState, MemberState, MemberStatus, Metadata, Policy, SyncAction, SyncStatus,
};
use raidkit::layout::Level;

use crate::daemon::detail::Detail;
use crate::files::FullPath;
use crate::progress::{bar, share};
use crate::text::{printable, words_if};

const PERSONALITIES: &str =
    "[linear] [raid0] [raid1] [raid10] [raid6] [raid5] [raid4] [multipath] [faulty]";
const BITS_PER_PAGE: u64 = 2048;

fn file_name(path: impl AsRef<Path>) -> String {
    let name = path.as_ref().file_name().unwrap_or_default();
    printable(&name.to_string_lossy()).into_owned()
}

/// `inactive` has the path and the members of each array that waits for `--run`.
pub fn text(arrays: &[Detail], inactive: &[(FullPath, Vec<FullPath>)]) -> String {
    let waiting = inactive.iter().map(|(array, members)| {
        let spare =
            |(number, path): (_, &FullPath)| format!(" {}[{number}](S)", file_name(&**path));
        let members: String = members.iter().enumerate().rev().map(spare).collect();
        format!("{} : inactive{members}\n\n", file_name(&**array))
    });
    let entries: String = arrays.iter().map(entry).chain(waiting).collect();
    format!("Personalities : {PERSONALITIES} \n{entries}unused devices: <none>\n")
}

fn entry(array: &Detail) -> String {
    let state = match array.state {
        ArrayState::Broken => "broken",
        ArrayState::ReadOnly => "active (read-only)",
        // It takes no writes without its journal.
        _ if array.policy == Policy::Journal && array.journal_mode.is_none() => {
            "active (read-only)"
        }
        ArrayState::ReadAuto => "active (auto-read-only)",
        _ => "active",
    };
    let members: String = array.members.iter().rev().map(member).collect();
    let version = match array.metadata {
        None => " super non-persistent".to_owned(),
        Some(Metadata::V0_90) => String::new(),
        Some(version) => format!(" super {version}"),
    };
    let mut text = format!(
        "{} : {state} {}{members}\n      {} blocks{version}{}{}\n      ",
        file_name(&array.array),
        array.level,
        array.size / 1024,
        geometry(array),
        slots(array)
    );
    match (&array.sync, array.pending_sync) {
        (Some(sync), _) => text += &format!("{}\n      ", progress(sync)),
        (None, Some(action)) => text += &format!("\t{}=PENDING\n      ", action_name(action)),
        (None, None) => {}
    }
    if let Some(bitmap) = &array.bitmap {
        let [used, pages] = [bitmap.dirty_bits, bitmap.bits].map(|it| it.div_ceil(BITS_PER_PAGE));
        let file = bitmap
            .file
            .as_ref()
            .map_or(String::new(), |file| format!(", file: {}", printable(file)));
        text += &format!(
            "bitmap: {used}/{pages} pages [{}KB], {}KB chunk{file}\n",
            used * 4,
            bitmap.chunk / 1024
        );
    }
    text + "\n"
}

fn member(member: &MemberStatus) -> String {
    let state = match member.state {
        MemberState::Faulty => "(F)",
        MemberState::Spare => "(S)",
        MemberState::Replacement => "(R)",
        MemberState::Journal => "(J)",
        _ => "",
    };
    format!(
        " {}[{}]{}{state}",
        file_name(&member.name),
        member.id,
        if member.write_mostly { "(W)" } else { "" }
    )
}

fn geometry(array: &Detail) -> String {
    let new = array.reshape.as_ref();
    let (chunk, layout) = new.map_or((array.chunk, array.layout), |new| (new.chunk, new.layout));
    let (level, kib) = (array.level, chunk / 1024);
    match level {
        Level::Linear => format!(" {kib}k rounding"),
        Level::Raid0 => format!(" {kib}k chunks"),
        Level::Raid10 => {
            let (near, far) = (layout.near_copies(), layout.far_copies());
            let apart = if layout.is_offset() { "offset" } else { "far" };
            let has_chunks = usize::from(near) < array.raid_devices();
            words_if(&[
                (has_chunks, &format!("{kib}K chunks")),
                (near > 1, &format!("{near} near-copies")),
                (far > 1, &format!("{far} {apart}-copies")),
            ])
        }
        Level::Raid4 | Level::Raid5 | Level::Raid6 => {
            format!(
                " level {}, {kib}k chunk, algorithm {}",
                level.number(),
                array.layout.number()
            )
        }
        _ => String::new(),
    }
}

fn slots(array: &Detail) -> String {
    if !array.has_redundancy() {
        return String::new();
    }
    let is_up = |slot| {
        array
            .members
            .iter()
            .any(|member| member.slot == Some(slot) && member.state == MemberState::Active)
    };
    let marks: String = (0..array.slots())
        .map(|slot| if is_up(slot) { 'U' } else { '_' })
        .collect();
    format!(
        " [{}/{}] [{marks}]",
        marks.len(),
        marks.matches('U').count()
    )
}

fn action_name(action: SyncAction) -> String {
    match action {
        SyncAction::Recover => "recovery".to_owned(),
        SyncAction::Repair => "resync".to_owned(),
        _ => action.to_string(),
    }
}

fn progress(sync: &SyncStatus) -> String {
    let tenths = share(sync.completed, sync.total, 1000);
    let minutes =
        sync.total.saturating_sub(sync.completed) as f64 / sync.speed.max(1024) as f64 / 60.0;
    format!(
        "{}  {} ={:3}.{}% ({}/{}) finish={minutes:.1}min speed={}K/sec",
        bar(sync.completed, sync.total),
        action_name(sync.action),
        tenths / 10,
        tenths % 10,
        sync.completed / 1024,
        sync.total / 1024,
        sync.speed / 1024
    )
}
