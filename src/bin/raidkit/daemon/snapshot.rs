//! A running array at one moment. `--json` prints this, so its keys are kept for good.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use raidkit::array::{MemberState, MemberStatus, Status};
use raidkit::layout::{Layout, Level};
use serde::{Deserialize, Serialize};

use crate::text::epoch_seconds;

/// Sizes are in bytes, and times in seconds since 1970.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Snapshot {
    pub array: String,
    #[serde(flatten)]
    pub service: Service,
    pub state: String,
    #[serde(flatten)]
    pub shape: Shape,
    pub degraded: usize,
    pub size: u64,
    pub component_size: u64,
    pub metadata: Option<String>,
    pub uuid: Option<String>,
    pub name: String,
    pub preferred_minor: u32,
    pub created: u64,
    pub updated: u64,
    pub events: u64,
    pub consistency_policy: String,
    pub journal_mode: Option<String>,
    pub bitmap: Option<Bitmap>,
    pub sync: Option<Sync>,
    pub pending_sync: Option<String>,
    pub sync_error: Option<String>,
    pub reshape: Option<Shape>,
    pub mismatch_sectors: u64,
    pub at_risk: Vec<Range<u64>>,
    pub members: Vec<Member>,
}

/// The process that serves an array.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Service {
    pub socket: String,
    pub tcp: Option<String>,
    pub pid: u32,
    pub log: Option<String>,
    pub clients: usize,
    pub counters: BTreeMap<String, u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Shape {
    #[serde(with = "level_by_name")]
    pub level: Level,
    pub layout: Option<String>,
    pub layout_number: u32,
    pub chunk: u64,
    pub raid_devices: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Bitmap {
    pub file: Option<String>,
    pub chunk: u64,
    pub bits: u64,
    pub dirty_bits: u64,
    pub write_behind: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sync {
    pub action: String,
    pub completed: u64,
    pub total: u64,
    pub speed: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Member {
    pub number: usize,
    pub path: String,
    /// 0 for a file.
    pub major: u32,
    pub minor: u32,
    pub state: Role,
    pub slot: Option<usize>,
    pub write_mostly: bool,
    pub data_offset: u64,
    pub corrected_reads: u32,
    pub bad_blocks: Vec<Range<u64>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Active,
    Rebuilding,
    Replacement,
    Spare,
    Faulty,
    Journal,
}

mod level_by_name {
    use raidkit::layout::Level;
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(level: &Level, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(level)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<Level, D::Error> {
        String::deserialize(from)?.parse().map_err(Error::custom)
    }
}

impl Shape {
    fn new(level: Level, layout: Layout, chunk: u64, raid_devices: usize) -> Self {
        let is_plain_raid0 = level == Level::Raid0 && layout.number() == 0;
        let name = layout.name(level).filter(|_| !is_plain_raid0);
        Self {
            level,
            layout: name,
            layout_number: layout.number(),
            chunk,
            raid_devices,
        }
    }

    pub fn layout(&self) -> Layout {
        Layout::from_number(self.layout_number)
    }

    /// Whether it can lose a member.
    pub fn has_redundancy(&self) -> bool {
        !matches!(self.level, Level::Linear | Level::Raid0 | Level::Faulty)
    }
}

impl Role {
    pub fn of(state: MemberState) -> Self {
        match state {
            MemberState::Active => Self::Active,
            MemberState::Rebuilding => Self::Rebuilding,
            MemberState::Replacement => Self::Replacement,
            MemberState::Faulty => Self::Faulty,
            MemberState::Journal => Self::Journal,
            _ => Self::Spare,
        }
    }
}

impl Member {
    fn of(member: MemberStatus) -> Self {
        let node = fs::metadata(&member.name)
            .ok()
            .filter(|node| node.file_type().is_block_device());
        let device = node.map_or(0, |node| node.rdev()) as libc::dev_t;
        Self {
            number: member.id.number(),
            path: member.name,
            major: libc::major(device) as _,
            minor: libc::minor(device) as _,
            state: Role::of(member.state),
            slot: member.slot,
            write_mostly: member.write_mostly,
            data_offset: member.data_offset,
            corrected_reads: member.corrected_reads,
            bad_blocks: member.bad_blocks,
        }
    }
}

impl Snapshot {
    pub fn new(array: String, service: Service, status: Status) -> Self {
        Self {
            array,
            service,
            state: status.state.to_string(),
            shape: Shape::new(status.level, status.layout, status.chunk, status.raid_disks),
            degraded: status.degraded,
            size: status.size,
            component_size: status.component_size,
            metadata: status.metadata.map(|metadata| metadata.to_string()),
            uuid: status.metadata.map(|_| status.uuid.to_string()),
            name: status.name,
            preferred_minor: status.preferred_minor,
            created: epoch_seconds(status.created),
            updated: epoch_seconds(status.updated),
            events: status.events,
            consistency_policy: status.policy.to_string(),
            journal_mode: status.journal_mode.map(|mode| mode.to_string()),
            bitmap: status.bitmap.map(|bitmap| Bitmap {
                file: bitmap.file,
                chunk: bitmap.chunk,
                bits: bitmap.bits,
                dirty_bits: bitmap.dirty_bits,
                write_behind: bitmap.write_behind,
            }),
            sync: status.sync.map(|sync| Sync {
                action: sync.action.to_string(),
                completed: sync.completed,
                total: sync.total,
                speed: sync.speed,
            }),
            pending_sync: status.pending_sync.map(|action| action.to_string()),
            sync_error: status.sync_error,
            reshape: status
                .reshape
                .map(|new| Shape::new(new.level, new.layout, new.chunk, new.raid_disks)),
            mismatch_sectors: status.mismatch_sectors,
            at_risk: status.at_risk,
            members: status.members.into_iter().map(Member::of).collect(),
        }
    }

    pub fn count(&self, roles: &[Role]) -> usize {
        self.members
            .iter()
            .filter(|member| roles.contains(&member.state))
            .count()
    }

    /// As mdadm counts them: with those that are being rebuilt.
    pub fn spares(&self) -> usize {
        self.count(&[Role::Spare, Role::Rebuilding, Role::Replacement])
    }

    /// The slots of both shapes, during a reshape.
    pub fn slots(&self) -> usize {
        self.reshape
            .iter()
            .fold(self.shape.raid_devices, |old, new| {
                old.max(new.raid_devices)
            })
    }

    pub fn is_broken(&self) -> bool {
        self.state == "broken"
    }

    /// The letter of the complete copy that `member` is part of, in a RAID10 that has such sets.
    pub fn set_of(&self, member: &Member) -> Option<char> {
        let (layout, slot) = (self.shape.layout(), member.slot?);
        let copies = usize::from(layout.near_copies());
        let has_sets = self.shape.level == Level::Raid10
            && layout.far_copies() == 1
            && (2..=26).contains(&copies)
            && self.shape.raid_devices.is_multiple_of(copies);
        has_sets.then(|| char::from(b'A' + (slot % copies) as u8))
    }
}
