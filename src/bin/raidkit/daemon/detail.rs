//! A running array and its process. `--json` prints this, so its keys are kept for good.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Deref;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use raidkit::array::{ArrayState, MemberState, MemberStatus, Status, Uuid};
use raidkit::layout::{Layout, Level};
use serde::{Deserialize, Serialize, Serializer};
use serde_json::json;

#[derive(Clone, Debug, Deserialize)]
pub struct Detail {
    pub array: String,
    #[serde(flatten)]
    pub service: Service,
    #[serde(flatten)]
    pub status: Status,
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

impl Deref for Detail {
    type Target = Status;

    fn deref(&self) -> &Status {
        &self.status
    }
}

/// The keys of both parts, and those that follow from them.
impl Serialize for Detail {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let mut all = json!(self.status);
        for (key, value) in json!(self.service).as_object().into_iter().flatten() {
            all[key] = value.clone();
        }
        all["array"] = json!(self.array);
        all["uuid"] = json!(self.stored_uuid());
        all["layout"] = json!(layout_name(self.level, self.layout));
        if let Some(new) = &self.reshape {
            all["reshape"]["layout"] = json!(layout_name(new.level, new.layout));
        }
        for (index, (major, minor)) in self.members.iter().map(device_number).enumerate() {
            all["members"][index]["major"] = json!(major);
            all["members"][index]["minor"] = json!(minor);
        }
        all.serialize(to)
    }
}

pub fn layout_name(level: Level, layout: Layout) -> Option<String> {
    let is_plain_raid0 = level == Level::Raid0 && layout.number() == 0;
    layout.name(level).filter(|_| !is_plain_raid0)
}

/// Major and minor, which are 0 for a file.
pub fn device_number(member: &MemberStatus) -> (u32, u32) {
    let node = fs::metadata(&member.name)
        .ok()
        .filter(|node| node.file_type().is_block_device());
    let device = node.map_or(0, |node| node.rdev()) as libc::dev_t;
    (libc::major(device) as _, libc::minor(device) as _)
}

impl Detail {
    /// `None` without superblocks.
    pub fn stored_uuid(&self) -> Option<Uuid> {
        self.metadata.map(|_| self.uuid)
    }

    /// Whether it can lose a member.
    pub fn has_redundancy(&self) -> bool {
        !matches!(self.level, Level::Linear | Level::Raid0 | Level::Faulty)
    }

    pub fn count(&self, states: &[MemberState]) -> usize {
        self.members
            .iter()
            .filter(|member| states.contains(&member.state))
            .count()
    }

    /// As mdadm counts them: with those that are being rebuilt.
    pub fn spares(&self) -> usize {
        self.count(&[
            MemberState::Spare,
            MemberState::Rebuilding,
            MemberState::Replacement,
        ])
    }

    /// During a reshape, the new number.
    pub fn raid_devices(&self) -> usize {
        self.reshape
            .as_ref()
            .map_or(self.raid_disks, |new| new.raid_disks)
    }

    /// The slots of both shapes, during a reshape.
    pub fn slots(&self) -> usize {
        self.raid_disks.max(self.raid_devices())
    }

    pub fn is_broken(&self) -> bool {
        self.state == ArrayState::Broken
    }

    /// The letter of the complete copy that `member` is part of, in a RAID10 that has such sets.
    pub fn set_of(&self, member: &MemberStatus) -> Option<char> {
        let (slot, copies) = (member.slot?, usize::from(self.layout.near_copies()));
        let has_sets = self.level == Level::Raid10
            && self.layout.far_copies() == 1
            && (2..=26).contains(&copies)
            && self.raid_disks.is_multiple_of(copies);
        has_sets.then(|| char::from(b'A' + (slot % copies) as u8))
    }
}
