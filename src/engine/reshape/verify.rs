//! Judging, by what the members hold, a backup that does not say how recent it is: mdadm's, or
//! that of raidkit 0.1.
//!
//! While a step is under way, each sector of its stripes holds what the backup gives there in the
//! old shape, or in the new. Anything else was written later, and the backup would undo it.

use std::ops::Range;

use super::backup::Backups;
use super::plan::ReshapePlan;
use crate::engine::stripe::StripeEngine;
use crate::format::SECTOR;
use crate::members::{Members, PAGE, Side};

/// Whether `backups` account for all that the old stripes of `range` hold now.
pub(super) fn explains_members(
    members: &Members,
    plan: &ReshapePlan,
    backups: &Backups,
    range: &Range<u64>,
) -> bool {
    let old = StripeEngine::new(plan.old, plan.component_size, Side::Old);
    let new = StripeEngine::new(plan.new, plan.component_size, Side::New);
    let source = |into: &mut [u8], at: u64| range.contains(&at) && backups.read(into, at).is_ok();
    let (stripe, chunk) = (plan.old.stripe_data_len(), plan.old.chunk());
    let end = (range.end.div_ceil(stripe) * chunk).min(plan.component_size);
    let slots = &members.slots[..plan.old.members()];
    // Parity need not have been right, so it is asked only for data that nothing else shows.
    let with_parity = slots.iter().any(|slot| !slot.is_complete());
    let mut offsets = (range.start / stripe * chunk..end).step_by(PAGE);
    offsets.all(|offset| {
        slots.iter().enumerate().all(|(index, slot)| {
            let mut found = [0; PAGE];
            let Some(member) = slot.reader(Side::Old, &(offset..offset + PAGE as u64)) else {
                return true;
            };
            let on_device = member.data_offset(Side::Old) + offset;
            let Some(before) = old.page_from(&source, index, offset, with_parity) else {
                return true;
            };
            if members.read_one(member, on_device, &mut found).is_err() || *before == found {
                return true;
            }
            let moved = on_device.checked_sub(member.data_offset(Side::New));
            let after = moved.and_then(|offset| new.page_from(&source, index, offset, true));
            after.is_some_and(|after| {
                let sectors = |page| <[u8]>::chunks(page, SECTOR as usize);
                let mut each = sectors(&found).zip(sectors(&before).zip(sectors(&after)));
                each.all(|(found, (before, after))| found == before || found == after)
            })
        })
    })
}
