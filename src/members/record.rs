//! The facts about an array that all of its superblocks share.

use std::time::Duration;

use crate::format::{Metadata, Reshape, Superblock, Uuid};
use crate::layout::{Layout, Level};

#[derive(Clone)]
pub(crate) struct Record {
    /// `None` for an array without superblocks.
    pub metadata: Option<Metadata>,
    pub uuid: Uuid,
    pub name: Vec<u8>,
    pub created: Duration,
    pub updated: Duration,
    pub preferred_minor: u32,
    pub level: Level,
    pub layout: Layout,
    pub raid0_layout_recorded: bool,
    pub chunk: u64,
    /// During a reshape, the number that the array will end with.
    pub raid_disks: usize,
    pub component_size: u64,
    pub reshape: Option<Reshape>,
    pub has_journal: bool,
    pub has_ppl: bool,
    pub events: u64,
    /// Whether the next save says that writes may be under way.
    pub dirty: bool,
    /// A member or a backup that is gone may still pass for current, and only a higher event count
    /// can disown it.
    pub absence_unrecorded: bool,
    /// Some members' event counts are lower than `events`.
    pub counts_uneven: bool,
}

impl Record {
    pub fn of(sb: &Superblock) -> Self {
        Self {
            metadata: Some(sb.metadata),
            uuid: sb.uuid,
            name: sb.name.clone(),
            created: sb.created,
            updated: sb.updated,
            preferred_minor: sb.preferred_minor,
            level: sb.level,
            layout: sb.layout,
            raid0_layout_recorded: sb.raid0_layout_recorded,
            chunk: sb.chunk,
            raid_disks: sb.raid_disks,
            component_size: sb.component_size,
            reshape: sb.reshape,
            has_journal: sb.has_journal,
            has_ppl: sb.ppl.is_some(),
            events: sb.events,
            dirty: false,
            absence_unrecorded: false,
            counts_uneven: false,
        }
    }

    pub fn copy_into(&self, sb: &mut Superblock) {
        sb.uuid = self.uuid;
        sb.name.clone_from(&self.name);
        sb.created = self.created;
        sb.updated = self.updated;
        sb.preferred_minor = self.preferred_minor;
        sb.level = self.level;
        sb.layout = self.layout;
        sb.raid0_layout_recorded = self.raid0_layout_recorded;
        sb.chunk = self.chunk;
        sb.raid_disks = self.raid_disks;
        sb.component_size = self.component_size;
        sb.reshape = self.reshape;
        sb.has_journal = self.has_journal;
        sb.events = self.events;
    }

    /// Whether a crash can leave the members at odds with each other.
    pub fn has_redundancy(&self) -> bool {
        self.level.parity_count() > 0 || matches!(self.level, Level::Raid1 | Level::Raid10)
    }

    /// The number of members before the reshape, if there is one.
    pub fn old_raid_disks(&self) -> usize {
        let delta = self.reshape.map_or(0, |reshape| reshape.delta_disks);
        self.raid_disks.saturating_add_signed(-(delta as isize))
    }

    /// Has the two shapes of the reshape under way trade places.
    pub fn turn_round(&mut self) {
        self.raid_disks = self.old_raid_disks();
        if let Some(reshape) = &mut self.reshape {
            std::mem::swap(&mut self.layout, &mut reshape.new_layout);
            std::mem::swap(&mut self.chunk, &mut reshape.new_chunk);
            (reshape.new_level, reshape.delta_disks) = (self.level, -reshape.delta_disks);
            reshape.backwards = !reshape.backwards;
        }
    }

    /// Tells the reshape under way from others, and from those of an earlier array of this UUID.
    pub fn reshape_id(&self) -> u32 {
        let Some(reshape) = self.reshape else {
            return 0;
        };
        let facts = [
            self.created.as_secs(),
            self.old_raid_disks() as u64,
            self.raid_disks as u64,
            self.chunk,
            reshape.new_chunk,
            self.layout.number().into(),
            reshape.new_layout.number().into(),
        ];
        crc32c::crc32c(facts.map(u64::to_le_bytes).as_flattened())
    }

    pub fn slot_count(&self) -> usize {
        self.raid_disks.max(self.old_raid_disks())
    }
}
