//! Judging, by what the members hold, a backup that does not say how recent it is: mdadm's, or
//! that of raidkit 0.1.
//!
//! While a step is under way, each sector of its stripes holds what the backup gives there in the
//! old shape, or in the new. Anything else is damage, which the backup mends, or a later write,
//! which it would undo. A write leaves the old shape's parity right, and damage does not.

use std::ops::Range;

use super::backup::Backups;
use super::plan::ReshapePlan;
use crate::engine::stripe::StripeEngine;
use crate::format::SECTOR;
use crate::members::{Members, PAGE, Side};

/// Whether the old stripes of `range` show a write that `backups` lack.
pub(super) fn has_later_write(
    members: &Members,
    plan: &ReshapePlan,
    backups: &Backups,
    range: &Range<u64>,
) -> bool {
    let old = StripeEngine::new(plan.old, plan.component_size, Side::Old);
    let new = StripeEngine::new(plan.new, plan.component_size, Side::New);
    let source = |into: &mut [u8], at: u64| range.contains(&at) && backups.read(into, at).is_ok();
    let slots = &members.slots[..plan.old.members()];
    // Parity need not have been right, so it is asked only for data that nothing else shows.
    let with_parity = slots.iter().any(|slot| !slot.is_complete());
    let is_unexplained = |slot: usize, offset: u64| {
        let member = slots[slot].reader(Side::Old, &(offset..offset + PAGE as u64))?;
        let (on_device, mut found) = (member.data_offset(Side::Old) + offset, [0; PAGE]);
        let before = old.page_from(&source, slot, offset, with_parity)?;
        members.read_one(member, on_device, &mut found).ok()?;
        let moved = on_device.checked_sub(member.data_offset(Side::New));
        let moved = moved.filter(|_| *before != found);
        let after = moved.and_then(|offset| new.page_from(&source, slot, offset, true));
        let sectors = |page| <[u8]>::chunks(page, SECTOR as usize);
        let after = sectors(after.as_ref().unwrap_or(&before));
        let mut each = sectors(&found).zip(sectors(&before).zip(after));
        Some(each.any(|(found, (before, after))| found != before && found != after))
    };
    // Without a member to spare, parity cannot tell. But an array that raidkit has been forced to
    // start without its backup is due for a resync from here.
    let was_forced = members.resync_offset() == Some(range.start / plan.new.data_members() as u64);
    let (stripe, chunk) = (plan.old.stripe_data_len(), plan.old.chunk());
    let end = (range.end.div_ceil(stripe) * chunk).min(plan.component_size);
    let mut offsets = (range.start / stripe * chunk..end).step_by(PAGE);
    offsets.any(|offset| {
        (0..slots.len()).any(|slot| is_unexplained(slot, offset) == Some(true))
            && old.parity_agrees(members, offset).unwrap_or(was_forced)
    })
}
