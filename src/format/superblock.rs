//! One member's superblock, in the same terms for every version.

use std::fmt;
use std::time::Duration;

use super::metadata::V1_HEADER_BYTES;
use super::{FormatError, Metadata, PAGE, SECTOR, SUPERBLOCK_BYTES, Uuid};
use crate::layout::{Layout, Level};

/// The first word of a superblock of any version.
pub(super) const MAGIC: u32 = 0xa92b_4efc;

pub(super) type Block = [u8; SUPERBLOCK_BYTES];

/// What a device does in its array.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// It holds, or is being rebuilt to hold, this position's data.
    Slot(usize),
    Spare,
    Faulty,
    Journal,
}

impl Metadata {
    /// The role of a device number that no device has.
    pub(crate) fn vacant_role(self) -> Role {
        match self {
            Self::V0_90 => Role::Faulty,
            _ => Role::Spare,
        }
    }
}

/// A change of shape that is under way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Reshape {
    /// The array offset that divides the two shapes. The new one lies below it, or from it
    /// upwards if `backwards`.
    pub(crate) position: u64,
    pub(crate) new_level: Level,
    /// The new number of slots less the old.
    pub(crate) delta_disks: i32,
    pub(crate) new_layout: Layout,
    pub(crate) new_chunk: u64,
    /// Always set when slots are removed, and never when they are added.
    pub(crate) backwards: bool,
}

/// The space of a member's partial parity log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PplArea {
    /// From the superblock.
    pub(crate) offset: i64,
    pub(crate) size: u64,
    /// The space is a ring of logs, not a single one.
    pub(crate) multiple: bool,
}

/// The space of a member's bad-block log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BadBlockLog {
    /// From the superblock.
    pub(crate) offset: i64,
    pub(crate) size: u64,
    /// The log counts in units of `2^shift` sectors.
    pub(crate) shift: u8,
}

/// The checksum that a superblock was read with, and the one that its content gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Checksum {
    pub(crate) stored: u32,
    pub(crate) expected: u32,
    /// 0.90 accepts some unequal pairs, which old kernels wrote.
    pub(crate) valid: bool,
}

impl Checksum {
    /// Sums `bytes` as little-endian words, leaving out `stored`, which is one of them.
    pub(super) fn of(bytes: &[u8], stored: u32) -> Self {
        let (words, tail) = bytes.as_chunks();
        let mut last = [0; 4];
        last[..tail.len()].copy_from_slice(tail);
        let words = words.iter().chain([&last]);
        let total: u64 = words.map(|word| u64::from(u32::from_le_bytes(*word))).sum();
        let sum = total - u64::from(stored);
        let expected = (sum as u32).wrapping_add((sum >> 32) as u32);
        Self {
            stored,
            expected,
            valid: stored == expected,
        }
    }

    pub(super) fn verify(self) -> Result<(), FormatError> {
        if self.valid {
            return Ok(());
        }
        Err(FormatError::Checksum {
            stored: self.stored,
            expected: self.expected,
        })
    }
}

/// The bytes that a superblock was read from, in little-endian order. Encoding starts from
/// them, and so keeps whatever has no field.
#[derive(Clone)]
pub(super) struct Original(pub(super) Box<Block>);

impl fmt::Debug for Original {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

/// An array as one of its members records it.
#[derive(Clone, Debug)]
pub(crate) struct Superblock {
    pub(crate) metadata: Metadata,
    pub(crate) uuid: Uuid,
    /// `host:name` or just a name, in no particular encoding. 0.90 has none.
    pub(crate) name: Vec<u8>,
    /// Since the epoch. A new value is stored in whole seconds, as is `updated`.
    pub(crate) created: Duration,
    pub(crate) updated: Duration,
    /// During a reshape this, `layout` and `chunk` describe the old shape.
    pub(crate) level: Level,
    pub(crate) layout: Layout,
    pub(crate) chunk: u64,
    /// The number of slots. During a reshape it is the new number, larger or smaller.
    pub(crate) raid_disks: usize,
    /// How much of each member the array uses; not always a multiple of `chunk`.
    /// Linear and RAID0 ignore it and use each member's `data_size`.
    pub(crate) component_size: u64,
    pub(crate) events: u64,
    /// Where a resync has to start; `None` if the array is clean.
    pub(crate) resync_offset: Option<u64>,
    pub(crate) reshape: Option<Reshape>,
    /// Indexed by device number. A replacement has the same slot as the member it replaces.
    pub(crate) roles: Vec<Role>,
    pub(crate) has_journal: bool,
    /// Whether `layout` says how a RAID0 of unequal members is laid out. If not, it may be anything.
    pub(crate) raid0_layout_recorded: bool,
    /// From the superblock to the internal bitmap. Linux uses one value for all members.
    pub(crate) bitmap_offset: Option<i64>,
    pub(crate) ppl: Option<PplArea>,
    /// 0.90 only.
    pub(crate) preferred_minor: u32,
    /// 0.90 only: it is stored in the byte order of the machine that wrote it.
    pub(crate) big_endian: bool,

    /// This device's index in `roles`. 0.90 stores other numbers: a member takes its slot's
    /// number, and spares follow.
    pub(crate) number: usize,
    /// Zero in 0.90.
    pub(crate) device_uuid: Uuid,
    pub(crate) super_offset: u64,
    pub(crate) data_offset: u64,
    /// Where the new shape's data starts, if the reshape moves it.
    pub(crate) new_data_offset: Option<u64>,
    /// The room for data from `data_offset` on, which holds no metadata.
    pub(crate) data_size: u64,
    /// How much of the member has been rebuilt; `None` if it is whole.
    pub(crate) recovery_offset: Option<u64>,
    /// The rebuild needs to copy only what the bitmap marks.
    pub(crate) recovery_by_bitmap: bool,
    pub(crate) replacement: bool,
    /// On a journal device, where its log starts, from `data_offset`.
    pub(crate) journal_tail: u64,
    pub(crate) corrected_reads: u32,
    pub(crate) write_mostly: bool,
    pub(crate) fail_fast: bool,
    pub(crate) bad_block_log: Option<BadBlockLog>,
    /// Whether the log is to be read. If not, its space may hold anything.
    pub(crate) has_bad_blocks: bool,

    pub(super) original: Original,
}

impl Superblock {
    /// A superblock with no identity, size or members, which needs a resync.
    pub(crate) fn new(
        metadata: Metadata,
        level: Level,
        layout: Layout,
        chunk: u64,
        raid_disks: usize,
    ) -> Self {
        let role_count = match metadata {
            Metadata::V0_90 => metadata.max_members(),
            // As many roles as fill the sectors that `raid_disks` of them need.
            _ => {
                let bytes = V1_HEADER_BYTES + 2 * raid_disks.min(metadata.max_members());
                (bytes.next_multiple_of(SECTOR as usize) - V1_HEADER_BYTES) / 2
            }
        };
        Self {
            metadata,
            uuid: Uuid::default(),
            name: Vec::new(),
            created: Duration::ZERO,
            updated: Duration::ZERO,
            level,
            layout,
            chunk,
            raid_disks,
            component_size: 0,
            events: 0,
            resync_offset: Some(0),
            reshape: None,
            roles: vec![metadata.vacant_role(); role_count],
            has_journal: false,
            raid0_layout_recorded: false,
            bitmap_offset: None,
            ppl: None,
            preferred_minor: 0,
            big_endian: metadata == Metadata::V0_90 && cfg!(target_endian = "big"),
            number: 0,
            device_uuid: Uuid::default(),
            super_offset: 0,
            data_offset: 0,
            new_data_offset: None,
            data_size: 0,
            recovery_offset: None,
            recovery_by_bitmap: false,
            replacement: false,
            journal_tail: 0,
            corrected_reads: 0,
            write_mostly: false,
            fail_fast: false,
            bad_block_log: None,
            has_bad_blocks: false,
            original: Original(Box::new([0; SUPERBLOCK_BYTES])),
        }
    }

    /// This device's role.
    pub(crate) fn role(&self) -> Role {
        self.roles.get(self.number).copied().unwrap_or(Role::Spare)
    }

    /// The number of slots in use: during a reshape, the larger of the old and the new.
    pub(crate) fn slots(&self) -> usize {
        self.raid_disks.max(self.old_raid_disks())
    }

    /// The number of slots before the reshape, if there is one.
    pub(crate) fn old_raid_disks(&self) -> usize {
        let delta = self.reshape.map_or(0, |reshape| reshape.delta_disks);
        self.raid_disks
            .saturating_add_signed((delta as isize).saturating_neg())
    }

    /// The size below which the device has been truncated.
    pub(crate) fn device_size_needed(&self) -> u64 {
        if self.metadata.is_at_end() {
            self.super_offset + PAGE
        } else {
            self.data_offset + self.data_size
        }
    }

    /// The array's UUID as the header of its bitmap holds it.
    pub(crate) fn bitmap_uuid(&self) -> [u8; 16] {
        if self.metadata == Metadata::V0_90 && !self.big_endian {
            zerocopy::transmute!(self.uuid.words().map(u32::to_le_bytes))
        } else {
            *self.uuid.as_bytes()
        }
    }

    /// The bytes to start encoding from: the original, if it is of this major version.
    pub(super) fn template(&self, major_version: u32) -> Block {
        let [magic, major]: [[u8; 4]; 2] = [MAGIC, major_version].map(u32::to_le_bytes);
        if self.original.0[..4] == magic && self.original.0[4..8] == major {
            *self.original.0
        } else {
            [0; SUPERBLOCK_BYTES]
        }
    }

    /// Linux goes on listing a member in its slot for a while after a reshape has removed
    /// that slot, and then treats it as a spare.
    pub(super) fn role_in_slot(&self, slot: usize) -> Role {
        if slot < self.slots() {
            Role::Slot(slot)
        } else {
            Role::Spare
        }
    }
}

pub(super) fn decode_level(number: i32) -> Result<Level, FormatError> {
    Level::from_number(number)
        .ok_or_else(|| FormatError::Unsupported(format!("RAID level {number}")))
}
