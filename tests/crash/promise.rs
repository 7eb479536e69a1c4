//! What docs/crash-safety.md promises for a crash in a given state.

use raidkit::array::{ArrayState, JournalMode, MemberState, MemberStatus, Policy, Status};
use raidkit::layout::Level;

use crate::disk::Disk;
use crate::machine::disk_named;
use crate::model::Model;
use crate::pages::PAGE;
use crate::scenario::copies;

/// A stripe's measures, in pages.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Stripe {
    chunk: usize,
    data_members: usize,
}

#[derive(Clone, Debug)]
pub struct Promise {
    /// The array is clean and synced.
    pub is_at_rest: bool,
    /// A journal or partial parity log covers every write.
    pub is_logged: bool,
    /// Flushed data may be in the journal alone.
    pub writes_back: bool,
    /// The disks that must still be active members afterwards, if they are there and well.
    pub active: Vec<usize>,
    pub is_degraded: bool,
    pub with_bad_blocks: Vec<usize>,
    /// How many members the array can lose, if all that are `in_slots` are well.
    pub margin: usize,
    pub in_slots: Vec<usize>,
    pub is_reshaping: bool,
    pub journal: Option<usize>,
    pub lacks_journal: bool,
    pub bitmap_file: Option<usize>,
    /// The members that may hold the backup of a reshape.
    pub backup_holders: Vec<usize>,
    /// The superblocks' event count is at least this.
    pub events: u64,
    stripes: Vec<Stripe>,
}

pub fn disk_of(member: &MemberStatus) -> usize {
    disk_named(&member.name)
}

pub fn members_in(status: &Status, state: MemberState) -> impl Iterator<Item = &MemberStatus> {
    status
        .members
        .iter()
        .filter(move |member| member.state == state)
}

pub fn lacks_journal(status: &Status) -> bool {
    status.policy == Policy::Journal && status.journal_mode.is_none()
}

/// Whether the member may fail to return what it was given.
pub fn is_sick(member: &MemberStatus, disks: &[Disk]) -> bool {
    !member.bad_blocks.is_empty() || disks[disk_of(member)].fault.is_some()
}

pub fn sick_members(status: &Status, disks: &[Disk]) -> usize {
    let in_slots = status.members.iter().filter(|member| member.slot.is_some());
    in_slots.filter(|member| is_sick(member, disks)).count()
}

/// How many more members the array is sure to survive the loss of.
pub fn tolerance(status: &Status, disks: &[Disk]) -> usize {
    margin(status).saturating_sub(sick_members(status, disks))
}

fn margin(status: &Status) -> usize {
    let last_level = status
        .reshape
        .as_ref()
        .map_or(status.level, |reshape| reshape.level);
    let redundancy = match (status.level, last_level) {
        (Level::Raid1, _) => status.raid_disks - 1,
        (Level::Raid10, _) => copies(status.layout) - 1,
        (_, Level::Raid1) => 1,
        (level, last_level) => level.parity_count().min(last_level.parity_count()),
    };
    redundancy.saturating_sub(status.degraded)
}

impl Promise {
    pub fn of(status: &Status) -> Self {
        let is_synced = status.resync_offset.is_none();
        let new_shape = status
            .reshape
            .as_ref()
            .map(|new| (new.chunk, new.raid_disks));
        let shapes = new_shape
            .into_iter()
            .chain([(status.chunk, status.raid_disks)]);
        let stripes = shapes
            .filter(|_| status.level.parity_count() > 0)
            .map(|(chunk, members)| Stripe {
                chunk: chunk as usize / PAGE,
                data_members: members - status.level.parity_count(),
            });
        let holds_backup = |member: &&MemberStatus| {
            let is_unused = member.slot.is_none_or(|slot| slot >= status.raid_disks);
            let is_working = member.state != MemberState::Faulty;
            status.reshape.is_some() && is_unused && is_working && member.new_data_offset.is_none()
        };
        // An assembly may complete the replacement or the reshape that retires a member.
        let stays = |member: &&MemberStatus| {
            let slots = status
                .reshape
                .as_ref()
                .map_or(usize::MAX, |new| new.raid_disks);
            let mut others = status.members.iter().filter(|other| other.id != member.id);
            member.slot < Some(slots) && others.all(|other| other.slot != member.slot)
        };
        let bitmap_file = status
            .bitmap
            .as_ref()
            .and_then(|bitmap| bitmap.file.as_deref());
        Self {
            is_at_rest: is_synced
                && !matches!(status.state, ArrayState::Active | ArrayState::Broken),
            is_logged: is_synced && (status.policy == Policy::Ppl || status.journal_mode.is_some()),
            writes_back: status.journal_mode == Some(JournalMode::WriteBack),
            active: members_in(status, MemberState::Active)
                .filter(stays)
                .map(disk_of)
                .collect(),
            is_degraded: status.degraded > 0,
            with_bad_blocks: status
                .members
                .iter()
                .filter(|m| !m.bad_blocks.is_empty())
                .map(disk_of)
                .collect(),
            margin: margin(status),
            in_slots: status
                .members
                .iter()
                .filter(|m| m.slot.is_some())
                .map(disk_of)
                .collect(),
            is_reshaping: status.reshape.is_some(),
            journal: members_in(status, MemberState::Journal).map(disk_of).next(),
            lacks_journal: lacks_journal(status),
            bitmap_file: bitmap_file.map(disk_named),
            backup_holders: status
                .members
                .iter()
                .filter(holds_backup)
                .map(disk_of)
                .collect(),
            events: status.events,
            stripes: stripes.collect(),
        }
    }

    /// What holds at any moment on the way from this state to the `next`.
    pub fn and(&self, next: &Self) -> Self {
        let mut stripes = [&self.stripes[..], &next.stripes].concat();
        stripes.dedup();
        let mut active = self.active.clone();
        active.retain(|disk| next.active.contains(disk));
        Self {
            is_at_rest: self.is_at_rest && next.is_at_rest,
            is_logged: self.is_logged && next.is_logged,
            writes_back: self.writes_back || next.writes_back,
            active,
            is_degraded: self.is_degraded || next.is_degraded,
            with_bad_blocks: [&self.with_bad_blocks[..], &next.with_bad_blocks].concat(),
            margin: self.margin.min(next.margin),
            in_slots: [&self.in_slots[..], &next.in_slots].concat(),
            is_reshaping: self.is_reshaping || next.is_reshaping,
            journal: self.journal.or(next.journal),
            lacks_journal: self.lacks_journal || next.lacks_journal,
            bitmap_file: self
                .bitmap_file
                .filter(|_| self.bitmap_file == next.bitmap_file),
            backup_holders: [&self.backup_holders[..], &next.backup_holders].concat(),
            events: self.events.min(next.events),
            stripes,
        }
    }

    pub fn has_write_hole(&self) -> bool {
        !(self.is_at_rest || self.is_logged || self.stripes.is_empty())
    }

    /// Whether `page` shares its parity with a page that was being written.
    pub fn is_in_write_hole(&self, model: &Model, page: usize) -> bool {
        self.stripes.iter().any(
            |&Stripe {
                 chunk,
                 data_members,
             }| {
                let first = page - page % (chunk * data_members) + page % chunk;
                (0..data_members).any(|block| model.is_in_flux(first + block * chunk))
            },
        )
    }
}
