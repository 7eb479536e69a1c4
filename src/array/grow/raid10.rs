//! Starting a reshape of a RAID10.

use super::Grow;
use super::restripe::{least_lead, room_of_members};
use crate::array::running::Running;
use crate::engine::reshape::Raid10Plan;
use crate::format::Reshape;
use crate::layout::Level;
use crate::members::{ErrorKind, Record, Result};

impl Grow<'_> {
    pub(super) fn reshape_raid10(&self, running: &mut Running) -> Result<()> {
        let invalid = |reason: &str| Err(ErrorKind::InvalidArgument.because(reason));
        let mut record = running.record();
        let raid_disks = self.raid_disks.unwrap_or(record.raid_disks);
        let (layout, chunk) = (
            self.layout.unwrap_or(record.layout),
            self.chunk.unwrap_or(record.chunk),
        );
        if (raid_disks, layout, chunk) == (record.raid_disks, record.layout, record.chunk) {
            return invalid("the array has that shape already");
        }
        running.check_storable(&Record {
            raid_disks,
            layout,
            chunk,
            ..record.clone()
        })?;
        if !record.metadata.is_some_and(|m| m.records_recovery()) {
            return invalid(
                "a raid10 is reshaped by moving its data offset, which takes 1.x metadata",
            );
        }
        let delta_disks = raid_disks as i32 - record.raid_disks as i32;
        record.raid_disks = raid_disks;
        record.reshape = Some(Reshape {
            position: 0,
            new_level: Level::Raid10,
            delta_disks,
            new_layout: layout,
            new_chunk: chunk,
            backwards: delta_disks < 0,
        });
        let lead = least_lead(&record)?;
        // As mdadm does, a shrink takes the room from what the user has given up.
        if delta_disks < 0 && room_of_members(&running.members, &record).1 < lead {
            record.component_size = record.component_size.saturating_sub(lead);
        }
        let size = Raid10Plan::of(&record)?.map_or(0, |plan| plan.size());
        running.check_nothing_is_cut_off(size.max(1))?;
        self.start_reshape(running, record, Level::Raid10)
    }
}
