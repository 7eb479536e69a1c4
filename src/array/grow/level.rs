//! Changes of level that move no data.
//!
//! A two-member RAID5 is a RAID1. RAID4 is RAID5 with parity last, and RAID0 is that without the
//! parity member. RAID5 is a RAID6 of a `-6` layout without the Q member.

use std::sync::Arc;

use crate::array::Running;
use crate::array::running::zones_of;
use crate::format::Metadata;
use crate::layout::{Layout, Level};
use crate::members::{ErrorKind, Member, Record, Result, Slot};

/// What a RAID5 layout's number gains when Q is put on a last member.
const WITH_Q_LAST: u32 = 16;
/// The chunk that a RAID1 gets, if it divides its size.
const MIRROR_CHUNK: u64 = 64 << 10;

/// The parity level in which an array can be both a `from` and a `to`.
pub(super) fn working_level(from: Level, to: Level) -> Level {
    match [from, to] {
        levels if levels.contains(&Level::Raid6) => Level::Raid6,
        [Level::Raid0 | Level::Raid4, Level::Raid0 | Level::Raid4] => Level::Raid4,
        _ => Level::Raid5,
    }
}

/// The layout of `working` that puts data where `level` with `layout` has it.
pub(super) fn layout_in(working: Level, level: Level, layout: Layout) -> Layout {
    let as_raid5 = match level {
        _ if level == working => return layout,
        Level::Raid1 => Layout::LEFT_SYMMETRIC,
        Level::Raid5 => layout,
        _ => Layout::PARITY_LAST,
    };
    match working {
        Level::Raid6 if as_raid5 != Layout::PARITY_LAST => {
            Layout::from_number(as_raid5.number() + WITH_Q_LAST)
        }
        _ => as_raid5,
    }
}

/// The layout that a `from` with `layout` gets as a `to`, unless the user chooses one.
pub(super) fn default_layout(from: Level, layout: Layout, to: Level) -> Layout {
    match (from, to) {
        _ if from == to => layout,
        (Level::Raid5, Level::Raid6) => layout,
        (Level::Raid6, Level::Raid5) if !layout.is_ddf() => {
            Layout::from_number(layout.number() % WITH_Q_LAST)
        }
        (Level::Raid0 | Level::Raid4, Level::Raid5) => Layout::PARITY_LAST,
        _ => Layout::default_for(to),
    }
}

/// The level that mdadm has noted to follow the reshape, if the new shape is one of that level.
pub(in crate::array) fn noted_level(record: &Record) -> Option<Level> {
    let reshape = record.reshape?;
    let (level, layout) = (reshape.new_level, reshape.new_layout);
    let as_noted = Layout::from_number(layout.number() % WITH_Q_LAST);
    let fits = match level {
        Level::Raid1 => record.level == Level::Raid5 && record.raid_disks == 2,
        Level::Raid5 => !as_noted.is_ddf() && layout_in(record.level, level, as_noted) == layout,
        _ => record.level == Level::Raid4 || layout == Layout::PARITY_LAST,
    };
    (fits && level != record.level).then_some(level)
}

pub(super) fn data_members(level: Level, raid_disks: usize) -> usize {
    if level == Level::Raid1 {
        1
    } else {
        raid_disks.saturating_sub(level.parity_count())
    }
}

impl Running {
    /// The array's record as it would be at the `working` level. A RAID1 takes on `chunk`.
    pub(super) fn record_as(&self, working: Level, chunk: Option<u64>) -> Result<Record> {
        let unsupported = |reason: &str| Err(ErrorKind::Unsupported.because(reason));
        let (mut record, level) = (self.record(), self.record().level);
        let data = data_members(level, record.raid_disks);
        match level {
            Level::Raid0 => {
                let zones = zones_of(&self.members, &record)?;
                if zones.count() != 1 {
                    return unsupported("a raid0 of unequal members cannot change its level");
                }
                record.component_size = zones.size() / data as u64;
            }
            Level::Raid1 => {
                let largest = MIRROR_CHUNK.min(1 << record.component_size.trailing_zeros().min(62));
                record.chunk = chunk.unwrap_or(largest);
                if record.raid_disks != 2
                    || record.component_size.checked_rem(record.chunk) != Some(0)
                {
                    return unsupported(
                        "only a raid1 of two members, and a size of whole chunks, can change its level",
                    );
                }
            }
            _ => record.component_size -= record.component_size % record.chunk,
        }
        record.layout = layout_in(working, level, record.layout);
        (record.level, record.raid_disks) = (working, data + working.parity_count());
        record.raid0_layout_recorded = false;
        Ok(record)
    }

    /// Whether the first `data` members can do without parity.
    pub(super) fn check_can_be_raid0(&self, data: usize, component_size: u64) -> Result<()> {
        let refuse = |reason: String| {
            Err(ErrorKind::InvalidArgument
                .because(format!("the array cannot become a raid0: {reason}")))
        };
        let record = self.record();
        if self.members.bitmap.is_some() {
            return refuse("remove its bitmap first".to_owned());
        }
        for (index, slot) in self.members.slots.iter().enumerate().take(data) {
            let Some(member) = slot
                .member
                .as_ref()
                .filter(|m| m.is_complete() && !m.has_bad_blocks())
            else {
                return refuse(format!(
                    "{} does not hold all of its data",
                    self.members.name_slot(index)
                ));
            };
            // 0.90 cannot say that a RAID0 uses only part of a member.
            let is_longer = member.superblock.lock().data_size - component_size >= record.chunk;
            if is_longer && record.metadata == Some(Metadata::V0_90) {
                return refuse(format!("{} is larger than the array uses", member.name));
            }
        }
        Ok(())
    }

    /// Whether the members that a `level` keeps can do without the others.
    pub(super) fn check_can_become(&self, level: Level) -> Result<()> {
        let record = self.record();
        if level == Level::Raid0 {
            let data = data_members(record.level, record.raid_disks);
            return self.check_can_be_raid0(data, record.component_size);
        }
        if record.level != Level::Raid6 || level.parity_count() != 1 {
            return Ok(());
        }
        let members = &self.members;
        let holds_q = |member: &Member| members.slot_of(member) == Some(members.slots.len() - 1);
        if members.need_of(holds_q).is_some() {
            return Err(ErrorKind::Busy.because(format!(
                "the array stays a raid6, as a {level} would lose data: two members are missing \
                 or have bad blocks; mend that, and change the level again"
            )));
        }
        Ok(())
    }

    /// Goes from the working level to `level`, whose layout the data has by now.
    pub(super) fn become_level(&mut self, level: Level) -> Result<()> {
        self.check_can_become(level)?;
        let mut record = self.record();
        let (data, size) = (
            data_members(record.level, record.raid_disks),
            record.component_size,
        );
        let slots = if level == Level::Raid1 {
            2
        } else {
            data + level.parity_count()
        };
        if level == Level::Raid0 {
            // A RAID0 uses all the room that its members say they have.
            for member in self
                .members
                .active()
                .filter(|_| record.metadata != Some(Metadata::V0_90))
            {
                member.edit_superblock(|sb| sb.data_size = size);
            }
            self.members.save()?;
        }
        record.layout = match level {
            Level::Raid5 => Layout::from_number(record.layout.number() % WITH_Q_LAST),
            _ => Layout::default_for(level),
        };
        self.reconfigure(|running| {
            let present = running.members.record.get_mut();
            (present.level, present.layout, present.raid_disks) = (level, record.layout, slots);
            present.chunk = if level == Level::Raid1 {
                0
            } else {
                present.chunk
            };
            running.members.slots.resize(slots, Slot::default());
            if level == Level::Raid0 {
                running.members.set_resync_offset(None);
                let idle: Vec<_> = running.members.spares().map(Arc::clone).collect();
                idle.iter().for_each(|spare| running.detach(spare));
            }
            Ok(())
        })
    }
}
