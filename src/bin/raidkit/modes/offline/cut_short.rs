//! Advice on an image that has lost the 0.90 or 1.0 superblock at its end.
//!
//! Nothing else on it says which slot it had, or that it was current, so its owner has to.

use raidkit::array::{Examination, MemberState};
use raidkit::device::Device;
use raidkit::layout::Level;
use raidkit::rescue::{Condition, Survey, Volume, VolumeKind};

use crate::text::shell_word;

/// Whether `volume` is no member, and lacks the place where that of `sb` has its superblock.
fn may_have_lost(survey: &Survey, volume: &Volume, sb: &Examination) -> bool {
    let is_short = volume.size().is_ok_and(|size| size <= sb.super_offset);
    let is_damaged = volume.condition() == Condition::Damaged;
    let all = survey.volumes().iter();
    let mut parts = all.filter(|it| *it == volume || it.parents().contains(volume));
    let lacks_end = match volume.kind() {
        VolumeKind::Disk => is_short || is_damaged,
        // It has the size that its table states.
        VolumeKind::Partition => !is_short && is_damaged,
        _ => false,
    };
    lacks_end && parts.all(|it| it.membership().is_none())
}

/// The member that is current in `slot` of `array`, whose newest superblock is `sb`.
fn member_in(array: &Volume, sb: &Examination, slot: usize) -> Option<String> {
    let is_current = |own: &Examination| {
        (own.state, own.slot) == (MemberState::Active, Some(slot)) && own.events == sb.events
    };
    let mut members = array.parents().iter();
    let member = members.find(|it| it.membership().is_some_and(is_current))?;
    Some(shell_word(&member.name()))
}

/// The arguments that describe the array of `sb` with these members, unless they would leave out
/// something that bears on its bytes.
fn arguments(array: &Volume, sb: &Examination, slots: Vec<Option<String>>) -> Option<String> {
    let layout = match sb.level {
        Level::Raid1 | Level::Raid4 => None,
        Level::Raid5 | Level::Raid6 | Level::Raid10 => Some(sb.layout.name(sb.level)?),
        // A linear array and a RAID0 do not record the size of a member that is missing.
        _ => return None,
    };
    let mut members = array.parents().iter().flat_map(Volume::membership);
    let is_plain = |it: &Examination| {
        it.bad_blocks.as_ref().is_some_and(Vec::is_empty) && it.data_offset == sb.data_offset
    };
    if sb.resync_offset.is_some() || sb.reshape.is_some() || !members.all(is_plain) {
        return None;
    }
    let mut words = vec![format!("--level={}", sb.level)];
    words.extend((sb.level != Level::Raid1).then(|| format!("--chunk={}K", sb.chunk >> 10)));
    words.extend(layout.map(|name| format!("--layout={name}")));
    let (offset, size) = (sb.data_offset / 512, sb.component_size / 512);
    words.push(format!("--data-offset={offset}s --size={size}s"));
    words.extend(
        slots
            .into_iter()
            .map(|it| it.unwrap_or("missing".to_owned())),
    );
    Some(words.join(" "))
}

/// How to make use of the images in `survey` that may be what `array` lacks.
pub fn advice(survey: &Survey, array: &Volume) -> Option<String> {
    let is_at_end = |sb: &&Examination| sb.super_offset > sb.data_offset && sb.defect.is_none();
    let sb = array.superblock().filter(is_at_end)?;
    let slots = Vec::from_iter((0..sb.raid_disks).map(|slot| member_in(array, sb, slot)));
    let suspects = survey.volumes().iter();
    let suspects = suspects.filter(|it| may_have_lost(survey, it, sb));
    let suspects = Vec::from_iter(suspects.map(Device::name));
    if suspects.is_empty() || !slots.contains(&None) {
        return None;
    }
    let how = match arguments(array, sb, slots) {
        Some(arguments) => format!("put it in place of its 'missing' in: {arguments}"),
        None => "give the members in order, with --level, --chunk, --layout and --size".to_owned(),
    };
    Some(format!(
        "{} may have lost the superblock that {} metadata keeps at the end. To use such an image \
         as far as it goes, in a copy that you then check with --verify or fsck, {how}",
        suspects.join(" or "),
        sb.metadata
    ))
}
