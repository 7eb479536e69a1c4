//! The arithmetic of a reshape: how far each step may go without overwriting live stripes.

use std::ops::Range;

use crate::layout::{Geometry, Level};
use crate::members::{Error, ErrorKind, Members, Record, Result, Side};

/// About the most of the array that one step copies, and so keeps locked.
const STEP: u64 = 32 << 20;
/// The same where the step goes through a backup.
const BACKED_UP_STEP: u64 = 16 << 20;

#[derive(Clone, Copy)]
pub(crate) struct ReshapePlan {
    pub old: Geometry,
    pub new: Geometry,
    pub component_size: u64,
    pub backwards: bool,
    /// How far the data offset moves out of the way, on the member where it moves least.
    pub lead: u64,
}

fn damaged(what: &str) -> Error {
    ErrorKind::Corrupt.because(format!("the reshape's {what}"))
}

/// How far the data offset moves out of the reshape's way, on the member where it moves least.
pub(super) fn lead_of(members: &Members, record: &Record) -> Result<u64> {
    let backwards = record.reshape.is_some_and(|reshape| reshape.backwards);
    // A member that only the new shape uses has no old data to overwrite.
    let holders = members.slots[..record.old_raid_disks()]
        .iter()
        .flat_map(|slot| slot.occupants());
    let leads = holders.filter(|member| member.is_complete()).map(|member| {
        let (from, to) = (member.data_offset(Side::Old), member.data_offset(Side::New));
        if backwards {
            to.checked_sub(from)
        } else {
            from.checked_sub(to)
        }
    });
    let least = leads.min().unwrap_or(Some(0));
    least.ok_or_else(|| damaged("data offset moves the wrong way"))
}

impl ReshapePlan {
    /// The plan and position of the reshape that `record` describes, unless it is a RAID10's.
    pub fn of(members: &Members, record: &Record) -> Result<Option<(Self, u64)>> {
        let Some(reshape) = record.reshape.filter(|_| record.level != Level::Raid10) else {
            return Ok(None);
        };
        // A new level with no more parity is only a note of the change that is to follow.
        let parities = record.level.parity_count();
        if parities == 0
            || reshape.new_level.parity_count() > parities
            || reshape.new_level == Level::Raid10
        {
            let (from, to) = (record.level, reshape.new_level);
            return Err(ErrorKind::Unsupported.because(format!(
                "the array is being reshaped from {from} to {to}, which is not supported; let Linux finish it"
            )));
        }
        let old = Geometry::new(
            record.level,
            record.layout,
            record.old_raid_disks(),
            record.chunk,
        )?;
        let new = Geometry::new(
            record.level,
            reshape.new_layout,
            record.raid_disks,
            reshape.new_chunk,
        )?;
        let lead = lead_of(members, record)?;
        let component_size =
            record.component_size - record.component_size % old.chunk().max(new.chunk());
        let plan = Self {
            old,
            new,
            component_size,
            backwards: reshape.backwards,
            lead,
        };
        if reshape.position % plan.unit() != 0 || reshape.position > plan.new_size() {
            return Err(damaged("position is not the start of a stripe"));
        }
        Ok(Some((plan, reshape.position)))
    }

    /// The least of each member that a step moves.
    pub fn member_unit(&self) -> u64 {
        self.old.chunk().max(self.new.chunk())
    }

    /// The same, in bytes of the array. Every position is a multiple of it.
    pub fn unit(&self) -> u64 {
        self.member_unit() * self.new.data_members() as u64
    }

    pub fn new_size(&self) -> u64 {
        self.component_size * self.new.data_members() as u64
    }

    fn old_size(&self) -> u64 {
        self.component_size * self.old.data_members() as u64
    }

    pub fn start(&self) -> u64 {
        if self.backwards { self.new_size() } else { 0 }
    }

    fn units_left(&self, position: u64) -> u64 {
        (if self.backwards {
            position
        } else {
            self.new_size() - position
        }) / self.unit()
    }

    /// In bytes of each member.
    pub fn progress(&self, position: u64) -> u64 {
        self.component_size - self.units_left(position) * self.member_unit()
    }

    fn next_units(&self, position: u64, units: u64) -> Range<u64> {
        let bytes = units.min(self.units_left(position)) * self.unit();
        if self.backwards {
            position - bytes..position
        } else {
            position..position + bytes
        }
    }

    /// How many units can be written at `position` without touching an old stripe still in use.
    fn free_units(&self, position: u64) -> u64 {
        let (stripe, chunk) = (self.old.stripe_data_len(), self.old.chunk());
        let writing_at = position / self.new.data_members() as u64;
        let gap = match self.backwards {
            true => (writing_at + self.lead).saturating_sub(position.div_ceil(stripe) * chunk),
            false if position >= self.old_size() => return u64::MAX,
            false => (position / stripe * chunk + self.lead).saturating_sub(writing_at),
        };
        gap / self.member_unit()
    }

    pub fn needs_backup_at(&self, position: u64) -> bool {
        self.units_left(position) != 0 && self.free_units(position) == 0
    }

    fn units_for(&self, budget: u64, most: u64) -> u64 {
        (budget / self.member_unit()).min(most / self.unit()).max(1)
    }

    /// The next step, of about `budget` bytes of each member; `None` if it needs a backup.
    pub fn safe_step(&self, position: u64, budget: u64) -> Option<Range<u64>> {
        let is_copying = self.backwards || position < self.old_size();
        let units = self.units_for(budget, if is_copying { STEP } else { 32 * STEP });
        let units = Some(units.min(self.free_units(position))).filter(|&units| units != 0)?;
        Some(self.next_units(position, units))
    }

    /// The next step where a backup is needed, and has `room` bytes.
    pub fn backed_up_step(&self, position: u64, budget: u64, room: u64) -> Range<u64> {
        let units = match self.old.members() == self.new.members() {
            true => self.units_for(budget, BACKED_UP_STEP),
            false => {
                self.critical_units()
                    - if self.backwards {
                        0
                    } else {
                        position / self.unit()
                    }
            }
        };
        self.next_units(position, units.min(room / self.unit()).max(1))
    }

    /// What a step at `position` may have overwritten, whether it was ours or mdadm's. mdadm lets
    /// Linux run two sections ahead, and doubles a section up to 16 MiB or 1/32 of a member.
    pub fn at_risk_without_backup(&self, position: u64) -> Range<u64> {
        let ours = self.backed_up_step(position, u64::MAX, u64::MAX);
        if self.old.members() != self.new.members() {
            return ours;
        }
        let mut section = 1;
        while section * self.unit() < BACKED_UP_STEP.min(self.component_size / 32) {
            section *= 2;
        }
        let units = (ours.end - ours.start) / self.unit();
        self.next_units(position, units.max(2 * section))
    }

    /// With a change in the number of members, the stripes part ways: only so many units at the
    /// start of the array overlap their old place.
    fn critical_units(&self) -> u64 {
        let first = u64::from(self.backwards);
        let units = first..=self.new_size() / self.unit();
        units
            .take_while(|count| self.needs_backup_at(count * self.unit()))
            .count() as u64
    }

    /// The room that a backup wants; 0 if the reshape needs none.
    pub fn backup_bytes(&self) -> u64 {
        let units = match self.old.members() == self.new.members() {
            true if self.needs_backup_at(self.start()) => self.units_for(u64::MAX, BACKED_UP_STEP),
            true => 0,
            false => self.critical_units(),
        };
        (units * self.unit()).min(self.new_size())
    }

    /// How much of a member that only the new shape uses is written while a backup is needed.
    pub fn critical_member_bytes(&self) -> u64 {
        self.critical_units() * self.member_unit()
    }
}
