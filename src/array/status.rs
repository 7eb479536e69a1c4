//! A snapshot of an array.

use std::fmt;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use super::{Array, JournalMode, Policy, Rejection, Running};
use crate::array::sync::choose::Control;
use crate::format::{Metadata, Uuid};
use crate::layout::{Layout, Level};
use crate::members::{Bitmap, BitmapHome, Error, Member, MemberId, Members, SyncAction};

/// An array at one moment. Sizes and offsets are in bytes.
///
/// With the feature `serde` it has the keys of `raidkit --detail --json`, and leaves out `rejected`.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Status {
    /// md's `array_state`.
    pub state: ArrayState,
    /// During a reshape this, `layout`, `chunk` and `raid_disks` describe the old shape.
    pub level: Level,
    /// The layout, for the levels that have one.
    #[cfg_attr(feature = "serde", serde(rename = "layout_number"))]
    pub layout: Layout,
    /// 0 where the level has no chunks.
    pub chunk: u64,
    /// The number of slots.
    #[cfg_attr(feature = "serde", serde(rename = "raid_devices"))]
    pub raid_disks: usize,
    /// The slots without a complete, working member.
    pub degraded: usize,
    /// What can be read and written.
    pub size: u64,
    /// How much of each member is used; 0 for linear and RAID0, which use all.
    pub component_size: u64,
    /// `None` for an array without superblocks.
    pub metadata: Option<Metadata>,
    /// The array's identity.
    #[cfg_attr(
        feature = "serde",
        serde(deserialize_with = "super::serialize::or_default")
    )]
    pub uuid: Uuid,
    /// Usually `host:name`.
    pub name: String,
    /// The md device number that 0.90 metadata asks for.
    pub preferred_minor: u32,
    /// When the array was created.
    #[cfg_attr(feature = "serde", serde(with = "super::serialize::time"))]
    pub created: SystemTime,
    /// When its superblocks were last written.
    #[cfg_attr(feature = "serde", serde(with = "super::serialize::time"))]
    pub updated: SystemTime,
    /// How often they have been.
    pub events: u64,
    /// How the array guards against a crash.
    #[cfg_attr(feature = "serde", serde(rename = "consistency_policy"))]
    pub policy: Policy,
    /// For an array whose journal works.
    pub journal_mode: Option<JournalMode>,
    /// The write-intent bitmap.
    pub bitmap: Option<BitmapStatus>,
    /// The sync that is running.
    pub sync: Option<SyncStatus>,
    /// The sync that the array needs, and that cannot run now.
    pub pending_sync: Option<SyncAction>,
    /// The error that stopped the last sync.
    pub sync_error: Option<String>,
    /// Where a resync has still to start from.
    pub resync_offset: Option<u64>,
    /// The change of shape that is under way.
    pub reshape: Option<ReshapeStatus>,
    /// md's `mismatch_cnt`: the 512-byte sectors that the last resync, check or repair found wrong.
    pub mismatch_sectors: u64,
    /// The sectors that it left wrong, or could not read from any member.
    #[cfg_attr(feature = "serde", serde(default))]
    pub unrepaired_sectors: u64,
    /// By device number.
    pub members: Vec<MemberStatus>,
    /// The devices that assembly was given and did not use.
    #[cfg_attr(feature = "serde", serde(skip))]
    pub rejected: Vec<Rejection>,
    /// Ranges of the array that may have read wrong since it was forced, or since it lost a
    /// member that was being written under a partial parity log.
    pub at_risk: Vec<Range<u64>>,
}

/// md's `array_state`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ArrayState {
    /// Nothing is written.
    ReadOnly,
    /// Nothing is written, and no sync runs, until the first write.
    ReadAuto,
    /// Every write is on the members, and the superblocks say so.
    Clean,
    /// Writes may be under way.
    Active,
    /// Too many members have failed.
    Broken,
}

/// md's name for the state.
impl fmt::Display for ArrayState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::ReadOnly => "readonly",
            Self::ReadAuto => "read-auto",
            Self::Clean => "clean",
            Self::Active => "active",
            Self::Broken => "broken",
        })
    }
}

/// A running sync. Positions count bytes of each member, or for a RAID10 scrub, of the array.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct SyncStatus {
    /// What it does.
    pub action: SyncAction,
    /// How far it has come.
    pub completed: u64,
    /// Where it ends.
    pub total: u64,
    /// Bytes a second, over the last half minute.
    pub speed: u64,
}

/// The shape that an array is changing to.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct ReshapeStatus {
    /// The array offset that divides the shapes.
    #[cfg_attr(feature = "serde", serde(default))]
    pub position: u64,
    /// Whether the new shape lies above `position`, and not below.
    #[cfg_attr(feature = "serde", serde(default))]
    pub backwards: bool,
    /// The level that the array takes on at the end.
    pub level: Level,
    /// The new layout.
    #[cfg_attr(feature = "serde", serde(rename = "layout_number"))]
    pub layout: Layout,
    /// The new chunk size.
    pub chunk: u64,
    /// The new number of slots.
    #[cfg_attr(feature = "serde", serde(rename = "raid_devices"))]
    pub raid_disks: usize,
}

/// A write-intent bitmap.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct BitmapStatus {
    /// The name of its file; `None` if it is on the members.
    pub file: Option<String>,
    /// The bytes that each bit stands for.
    pub chunk: u64,
    /// The number of bits.
    pub bits: u64,
    /// How many are set.
    pub dirty_bits: u64,
    /// The time between the sweeps that clear them.
    #[cfg_attr(feature = "serde", serde(default, with = "super::serialize::seconds"))]
    pub delay: Duration,
    /// How many writes may lag on write-mostly members.
    pub write_behind: u32,
}

/// What a member does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MemberState {
    /// It holds all of its slot's data.
    Active,
    /// Its slot is being rebuilt onto it.
    Rebuilding,
    /// It is being filled to take over from the active member of its slot.
    Replacement,
    /// It waits to be needed.
    Spare,
    /// It is no longer used.
    Faulty,
    /// It is the array's journal.
    Journal,
}

impl fmt::Display for MemberState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Active => "active",
            Self::Rebuilding => "rebuilding",
            Self::Replacement => "replacement",
            Self::Spare => "spare",
            Self::Faulty => "faulty",
            Self::Journal => "journal",
        })
    }
}

/// One member at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct MemberStatus {
    /// Its device number.
    #[cfg_attr(feature = "serde", serde(rename = "number"))]
    pub id: MemberId,
    /// Its device's name.
    #[cfg_attr(feature = "serde", serde(rename = "path"))]
    pub name: String,
    /// What it does.
    pub state: MemberState,
    /// The slot that it works in.
    pub slot: Option<usize>,
    /// How much of it has been rebuilt, while that goes on.
    pub recovered: Option<u64>,
    /// Whether reads avoid it.
    pub write_mostly: bool,
    /// Whether Linux is to give up on its errors without retrying. It is only stored.
    #[cfg_attr(feature = "serde", serde(default))]
    pub fail_fast: bool,
    /// Whether the next spare is to take over from it.
    #[cfg_attr(feature = "serde", serde(default))]
    pub wants_replacement: bool,
    /// Where its data starts.
    pub data_offset: u64,
    /// Where it will start after the reshape, if that moves it.
    pub new_data_offset: Option<u64>,
    /// Its room for data.
    #[cfg_attr(feature = "serde", serde(default))]
    pub data_size: u64,
    /// The read errors mended over its life.
    pub corrected_reads: u32,
    /// Counted from the start of the device.
    pub bad_blocks: Vec<Range<u64>>,
}

impl MemberStatus {
    pub(super) fn of(members: &Members, member: &Member) -> Self {
        let slot = members.slot_of(member).filter(|_| !member.is_faulty());
        let state = match slot {
            _ if member.is_faulty() => MemberState::Faulty,
            None if members.is_journal(member) => MemberState::Journal,
            None => MemberState::Spare,
            Some(_) if member.is_complete() => MemberState::Active,
            Some(slot) if members.slots[slot].is_complete() => MemberState::Replacement,
            Some(_) => MemberState::Rebuilding,
        };
        let bad_blocks = member.bad_blocks();
        let sb = member.superblock.lock();
        Self {
            id: member.id,
            name: member.name.clone(),
            state,
            slot,
            recovered: slot.and(member.recovered()),
            write_mostly: member.is_write_mostly(),
            fail_fast: sb.fail_fast,
            wants_replacement: slot.is_some() && member.wants_replacement.load(Relaxed),
            data_offset: sb.data_offset,
            new_data_offset: sb.new_data_offset,
            data_size: sb.data_size,
            corrected_reads: member.corrected_reads.load(Relaxed),
            bad_blocks,
        }
    }
}

impl BitmapStatus {
    fn of(bitmap: &Bitmap) -> Self {
        let header = bitmap.header();
        Self {
            file: if let BitmapHome::File(file) = &bitmap.home {
                Some(file.name())
            } else {
                None
            },
            chunk: header.chunk,
            bits: header.bits(),
            dirty_bits: bitmap.set_count(),
            delay: Duration::from_secs(header.delay_seconds.into()),
            write_behind: header.write_behind,
        }
    }
}

impl Status {
    fn of(running: &Running, control: &Control) -> Self {
        let (members, env, record) = (&running.members, &running.members.env, running.record());
        let state = match () {
            () if members.is_broken() => ArrayState::Broken,
            () if members.read_only => ArrayState::ReadOnly,
            () if record.dirty => ArrayState::Active,
            () if control.awaits_first_write => ArrayState::ReadAuto,
            () => ArrayState::Clean,
        };
        let mut listed: Vec<_> = members
            .attached
            .iter()
            .map(|m| MemberStatus::of(members, m))
            .collect();
        listed.sort_by_key(|member| member.id);
        let time = |since_epoch| {
            SystemTime::UNIX_EPOCH
                .checked_add(since_epoch)
                .unwrap_or(SystemTime::UNIX_EPOCH)
        };
        let write_back = env.settings.write_back.load(Relaxed);
        Self {
            state,
            level: record.level,
            layout: record.layout,
            chunk: record.chunk,
            raid_disks: record.old_raid_disks(),
            degraded: members.degraded(),
            size: running.size(),
            component_size: if matches!(record.level, Level::Linear | Level::Raid0) {
                0
            } else {
                record.component_size
            },
            metadata: record.metadata,
            uuid: record.uuid,
            name: String::from_utf8_lossy(&record.name).into_owned(),
            preferred_minor: record.preferred_minor,
            created: time(record.created),
            updated: time(record.updated),
            events: record.events,
            policy: running.policy(),
            journal_mode: members.has_working_journal().then_some(if write_back {
                JournalMode::WriteBack
            } else {
                JournalMode::WriteThrough
            }),
            bitmap: members.bitmap.as_ref().map(BitmapStatus::of),
            sync: control.job.as_ref().map(|job| SyncStatus {
                action: job.action,
                completed: job.position.min(job.end),
                total: job.end,
                speed: job.speed(env.clock.now()),
            }),
            pending_sync: running
                .needed_sync()
                .filter(|&needed| control.job.as_ref().is_none_or(|job| job.action != needed)),
            sync_error: control.error(),
            resync_offset: members.resync_offset(),
            reshape: record.reshape.map(|reshape| ReshapeStatus {
                position: reshape.position,
                backwards: reshape.backwards,
                level: running.final_level.unwrap_or(reshape.new_level),
                layout: reshape.new_layout,
                chunk: reshape.new_chunk,
                raid_disks: record.raid_disks,
            }),
            mismatch_sectors: env.mismatches.load(Relaxed),
            unrepaired_sectors: env.unrepaired.load(Relaxed),
            members: listed,
            rejected: running.rejected.clone(),
            at_risk: running.at_risk.clone(),
        }
    }
}

impl Array {
    /// The array as it is now. It fails only once the array is stopped.
    pub fn status(&self) -> Result<Status, Error> {
        let control = self.shared.control.lock();
        self.shared
            .beside_io(|running| Ok(Status::of(running, &control)))
    }
}
