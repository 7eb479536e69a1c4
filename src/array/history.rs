//! Telling a member that has only missed writes from one that has taken writes of its own.
//!
//! Event counts cannot: a half that runs alone counts up too. Nor can slots and member numbers,
//! which each half gives to its new devices.

use std::ops::Range;

use super::bitmap::read_copy;
use crate::device::Device;
use crate::format::{Role, Superblock};
use crate::layout::Level;
use crate::members::{Bitmap, BitmapHome, Members};

/// Where a former member may differ from the array, beyond what the array's bitmap shows. `None`
/// if that cannot be proved, and so may be anywhere.
///
/// Bits are cleared only under a new generation. So if both bitmaps have the same, then between
/// them they show every write since a time when the member was in the array.
pub(super) fn own_changes(
    members: &Members,
    device: &dyn Device,
    sb: &Superblock,
) -> Option<Vec<Range<u64>>> {
    let bitmap = members.bitmap.as_ref()?;
    let (ours, can_split) = (bitmap.header(), members.redundancy.can_split());
    if sb.events < ours.events_cleared {
        return None;
    }
    if let BitmapHome::File(_) = bitmap.home {
        return (!can_split).then(Vec::new);
    }
    let (offset, room) = sb.bitmap_offset.and(sb.bitmap_area())?;
    let start = sb.super_offset.checked_add_signed(offset)?;
    let (theirs, bytes) = read_copy(device, "", start, room).ok()?;
    // Linux keeps the generation as it finds it, and stores its count late.
    let is_related = (theirs.uuid, theirs.generation) == (ours.uuid, ours.generation)
        && (theirs.events_cleared == ours.events_cleared
            || (!can_split && theirs.events_cleared < ours.events_cleared));
    let is_current = !theirs.stale && theirs.events >= sb.events;
    (is_related && is_current).then(|| Bitmap::new(BitmapHome::Members, theirs, bytes).changed())
}

/// Whether the superblock `sb` shows that its device has run without that of `other`, whose event
/// count is the same or one higher. A member that missed only the last save shows no such thing.
pub(super) fn has_run_without(sb: &Superblock, other: &Superblock) -> bool {
    let Role::Slot(own) = sb.role() else {
        return false;
    };
    // Members change slots only with the level, or when a RAID1 of a new width closes its gaps.
    // Otherwise a number is another device's.
    let closes_gaps = sb.level == Level::Raid1 && sb.raid_disks != other.raid_disks;
    let has_moved = |number: usize| match (sb.roles.get(number), other.roles.get(number)) {
        (Some(Role::Slot(from)), Some(Role::Slot(to))) => {
            sb.level == other.level && from != to && !(closes_gaps && to < from)
        }
        _ => false,
    };
    if has_moved(sb.number) {
        return true;
    }
    let Role::Slot(slot) = other.role() else {
        return false;
    };
    // A device may enter a slot in one save, but is whole there at once only in these cases.
    if other.metadata.records_recovery() {
        let may_be_new = other.recovery_offset.is_some() || slot >= sb.raid_disks;
        let is_known = matches!(sb.roles.get(other.number), Some(Role::Slot(_)));
        has_moved(other.number) || !(is_known || may_be_new)
    } else {
        let may_be_new = sb.roles.contains(&Role::Spare);
        let is_known = sb.roles.contains(&Role::Slot(slot)) || sb.raid_disks != other.raid_disks;
        own != slot && !is_known && !may_be_new
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Metadata;
    use crate::layout::Layout;

    /// The superblock of mirror `number`, which gives the numbers from 0 up these `slots`.
    fn mirror(raid_disks: usize, number: usize, slots: [usize; 2]) -> Superblock {
        let layout = Layout::default_for(Level::Raid1);
        let mut sb = Superblock::new(Metadata::V1_2, Level::Raid1, layout, 0, raid_disks);
        (sb.number, sb.roles) = (number, slots.map(Role::Slot).into());
        sb
    }

    #[test]
    fn a_new_number_of_mirrors_explains_only_a_move_to_a_lower_slot() {
        let old = mirror(4, 1, [0, 2]);
        assert!(!has_run_without(&old, &mirror(3, 0, [0, 1])));
        assert!(has_run_without(&old, &mirror(4, 0, [0, 1])));
        assert!(has_run_without(&old, &mirror(5, 0, [0, 3])));
        assert!(has_run_without(&old, &mirror(3, 0, [1, 2])));
    }
}
