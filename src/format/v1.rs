//! The version 1 superblock: a little-endian header, then a 16-bit role for each device.

use std::time::Duration;

use zerocopy::little_endian::{I16, I32, U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, transmute, transmute_ref};

use super::metadata::V1_HEADER_BYTES as HEADER_BYTES;
use super::superblock::{Block, Checksum, MAGIC, Original, decode_level};
use super::{
    BadBlockLog, FormatError, KIB, Metadata, PplArea, Reshape, Role, SECTOR, Superblock, Uuid,
    bytes_of,
};
use crate::layout::Layout;

pub(super) const MAX_MEMBERS: usize = Metadata::V1_2.max_members();
pub(super) const NAME_BYTES: usize = 32;

const SIGNED_SECTOR: i64 = SECTOR as i64;
/// In a sector field: past the end, so there is nothing left to do.
const FINISHED: u64 = u64::MAX;
/// A time is this many bits of seconds, with microseconds above them.
const SECONDS_BITS: u32 = 40;
const MAX_SECONDS: u64 = (1 << SECONDS_BITS) - 1;

const ROLE_SPARE: u16 = 0xffff;
const ROLE_FAULTY: u16 = 0xfffe;
const ROLE_JOURNAL: u16 = 0xfffd;
/// Synology sets this in the role of a member that has had an error, and is still in use.
const HAD_ERROR: u16 = 0x8000;

const WRITE_MOSTLY: u8 = 1 << 0;
const FAIL_FAST: u8 = 1 << 1;

mod feature {
    pub const BITMAP: u32 = 1 << 0;
    pub const RECOVERY: u32 = 1 << 1;
    pub const RESHAPE: u32 = 1 << 2;
    pub const BAD_BLOCKS: u32 = 1 << 3;
    pub const REPLACEMENT: u32 = 1 << 4;
    pub const BACKWARDS: u32 = 1 << 5;
    pub const NEW_OFFSET: u32 = 1 << 6;
    pub const RECOVERY_BY_BITMAP: u32 = 1 << 7;
    pub const CLUSTERED: u32 = 1 << 8;
    pub const JOURNAL: u32 = 1 << 9;
    pub const PPL: u32 = 1 << 10;
    pub const MULTIPLE_PPLS: u32 = 1 << 11;
    pub const RAID0_LAYOUT: u32 = 1 << 12;
    pub const SUPPORTED: u32 = ((1 << 13) - 1) & !CLUSTERED;
}

/// Sizes and offsets are in sectors.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Disk {
    magic: U32,
    major_version: U32,
    features: U32,
    padding: U32,
    uuid: [u8; 16],
    name: [u8; NAME_BYTES],
    created: U64,
    level: I32,
    layout: U32,
    component_size: U64,
    chunk: U32,
    raid_disks: U32,
    /// The bitmap's offset, or a [`PplField`].
    bitmap_or_ppl: I32,
    new_level: I32,
    reshape_position: U64,
    delta_disks: I32,
    new_layout: U32,
    new_chunk: U32,
    data_offset_change: I32,

    data_offset: U64,
    data_size: U64,
    super_offset: U64,
    recovery_offset_or_journal_tail: U64,
    number: U32,
    corrected_reads: U32,
    device_uuid: [u8; 16],
    device_flags: u8,
    bad_block_shift: u8,
    bad_block_size: U16,
    bad_block_offset: I32,

    updated: U64,
    events: U64,
    resync_offset: U64,
    checksum: U32,
    role_count: U32,
    /// What recent kernels advertise for the array, or 0. It does not move any data.
    logical_block_size: U32,
    more_padding: [u8; 28],

    roles: [U16; MAX_MEMBERS],
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct PplField {
    offset: I16,
    size: U16,
}

impl Disk {
    fn has(&self, features: u32) -> bool {
        self.features.get() & features != 0
    }

    fn role_count(&self) -> usize {
        MAX_MEMBERS.min(self.role_count.get() as usize)
    }

    fn checksum(&self) -> Checksum {
        let covered = HEADER_BYTES + 2 * self.role_count();
        Checksum::of(&self.as_bytes()[..covered], self.checksum.get())
    }

    fn name(&self) -> &[u8] {
        let end = self.name.iter().position(|&byte| byte == 0);
        &self.name[..end.unwrap_or(NAME_BYTES)]
    }

    fn reshape(&self) -> Result<Option<Reshape>, FormatError> {
        if !self.has(feature::RESHAPE) || self.reshape_position == FINISHED {
            return Ok(None);
        }
        let delta_disks = self.delta_disks.get();
        Ok(Some(Reshape {
            position: bytes_of(self.reshape_position.get(), "reshape position")?,
            new_level: decode_level(self.new_level.get())?,
            delta_disks,
            new_layout: Layout::from_number(self.new_layout.get()),
            new_chunk: u64::from(self.new_chunk.get()) * SECTOR,
            backwards: delta_disks < 0 || (delta_disks == 0 && self.has(feature::BACKWARDS)),
        }))
    }

    fn ppl(&self) -> Option<PplArea> {
        let field: PplField = transmute!(self.bitmap_or_ppl);
        self.has(feature::PPL | feature::MULTIPLE_PPLS)
            .then(|| PplArea {
                offset: i64::from(field.offset.get()) * SIGNED_SECTOR,
                size: u64::from(field.size.get()) * SECTOR,
                multiple: self.has(feature::MULTIPLE_PPLS),
            })
    }

    fn bad_block_log(&self) -> Option<BadBlockLog> {
        (self.bad_block_offset != 0 && self.bad_block_size != 0).then(|| BadBlockLog {
            offset: i64::from(self.bad_block_offset.get()) * SIGNED_SECTOR,
            size: u64::from(self.bad_block_size.get()) * SECTOR,
            shift: self.bad_block_shift,
        })
    }

    /// mdadm can let this reach into the metadata at the end of a 1.0 member.
    fn data_size(&self, superblock: &Superblock) -> Result<u64, FormatError> {
        let stored = bytes_of(self.data_size.get(), "data size")?;
        if superblock.metadata.is_at_end() && superblock.uses_component_size() {
            return Ok(stored.min(superblock.room_before_end_metadata()));
        }
        Ok(stored)
    }

    fn recovery_offset(&self, superblock: &Superblock) -> Result<u64, FormatError> {
        let rebuilt = match self.recovery_offset_or_journal_tail.get() {
            FINISHED => u64::MAX,
            sectors => bytes_of(sectors, "recovery offset")?,
        };
        Ok(rebuilt.min(superblock.component_size))
    }
}

fn length_with(role_count: usize) -> usize {
    (HEADER_BYTES + 2 * role_count.min(MAX_MEMBERS)).next_multiple_of(SECTOR as usize)
}

/// The table never shrinks, and always lists this device.
fn role_count(superblock: &Superblock) -> usize {
    let template: Disk = transmute!(superblock.template(1));
    let own = superblock.number.saturating_add(1);
    let needed = superblock.roles.len().max(own);
    needed.clamp(template.role_count(), MAX_MEMBERS)
}

pub(super) fn encoded_length(superblock: &Superblock) -> usize {
    length_with(role_count(superblock))
}

pub(super) fn checksum(block: &Block) -> Checksum {
    let disk: &Disk = transmute_ref!(block);
    disk.checksum()
}

impl Superblock {
    /// The feature bits that a version 1 superblock was read with.
    pub(crate) fn feature_map(&self) -> u32 {
        let disk: Disk = transmute!(self.template(1));
        disk.features.get()
    }

    /// The data size that a version 1 superblock was read with, which may overlap its metadata.
    pub(crate) fn stored_data_size(&self) -> u64 {
        let disk: Disk = transmute!(self.template(1));
        disk.data_size.get().saturating_mul(SECTOR)
    }
}

/// Refuses what decoding leaves out, and so would be ignored.
pub(super) fn check_features(block: &Block) -> Result<(), FormatError> {
    let disk: &Disk = transmute_ref!(block);
    let unsupported = |what| Err(FormatError::Unsupported(what));
    if disk.has(feature::CLUSTERED) {
        return unsupported("a clustered array".into());
    }
    let unknown = disk.features.get() & !feature::SUPPORTED;
    if unknown != 0 {
        return unsupported(format!("unknown superblock feature {unknown:#x}"));
    }
    let block_size = u64::from(disk.logical_block_size.get());
    let is_block_size = block_size.is_power_of_two() && (SECTOR..=64 * KIB).contains(&block_size);
    if disk.padding != 0 || disk.more_padding != [0; 28] || !(block_size == 0 || is_block_size) {
        return unsupported("an unknown feature in the superblock's reserved bytes".into());
    }
    if disk.has(feature::PPL) && disk.has(feature::MULTIPLE_PPLS) {
        let reason = "it has both kinds of partial parity log";
        return Err(FormatError::Damaged(reason.into()));
    }
    Ok(())
}

pub(super) fn decode(
    metadata: Metadata,
    block: &Block,
    offset: u64,
) -> Result<Superblock, FormatError> {
    let disk: &Disk = transmute_ref!(block);
    // Either may be the superblock of another array, stored in or around this device.
    let is_here = bytes_of(disk.super_offset.get(), "superblock offset") == Ok(offset);
    if disk.magic != MAGIC || disk.major_version == 0 || !is_here {
        return Err(FormatError::NoSuperblock);
    }
    // A wrong checksum explains any nonsense better than the nonsense itself does.
    decode_fields(metadata, block, offset)
        .map_err(|error| disk.checksum().verify().err().unwrap_or(error))
}

fn decode_fields(
    metadata: Metadata,
    block: &Block,
    offset: u64,
) -> Result<Superblock, FormatError> {
    let disk: &Disk = transmute_ref!(block);
    if disk.major_version != 1 {
        let version = format!("superblock version {}", disk.major_version);
        return Err(FormatError::Unsupported(version));
    }
    if disk.role_count.get() as usize > MAX_MEMBERS {
        return Err(FormatError::Damaged(format!(
            "it lists {} devices, but has room for {MAX_MEMBERS}",
            disk.role_count
        )));
    }
    let level = decode_level(disk.level.get())?;
    let layout = Layout::from_number(disk.layout.get());
    let chunk = u64::from(disk.chunk.get()) * SECTOR;
    let raid_disks = disk.raid_disks.get() as usize;
    let mut superblock = Superblock {
        uuid: Uuid::from_bytes(disk.uuid),
        name: disk.name().to_vec(),
        created: decode_time(disk.created),
        updated: decode_time(disk.updated),
        component_size: bytes_of(disk.component_size.get(), "component size")?,
        events: disk.events.get(),
        resync_offset: match disk.resync_offset.get() {
            FINISHED => None,
            sectors => Some(bytes_of(sectors, "resync offset")?),
        },
        reshape: disk.reshape()?,
        has_journal: disk.has(feature::JOURNAL),
        raid0_layout_recorded: disk.has(feature::RAID0_LAYOUT),
        bitmap_offset: disk
            .has(feature::BITMAP)
            .then(|| i64::from(disk.bitmap_or_ppl.get()) * SIGNED_SECTOR),
        ppl: disk.ppl(),
        number: disk.number.get() as usize,
        device_uuid: Uuid::from_bytes(disk.device_uuid),
        super_offset: offset,
        data_offset: bytes_of(disk.data_offset.get(), "data offset")?,
        recovery_by_bitmap: disk.has(feature::RECOVERY_BY_BITMAP),
        replacement: disk.has(feature::REPLACEMENT),
        corrected_reads: disk.corrected_reads.get(),
        write_mostly: disk.device_flags & WRITE_MOSTLY != 0,
        fail_fast: disk.device_flags & FAIL_FAST != 0,
        bad_block_log: disk.bad_block_log(),
        has_bad_blocks: disk.has(feature::BAD_BLOCKS),
        original: Original(Box::new(*block)),
        ..Superblock::new(metadata, level, layout, chunk, raid_disks)
    };
    decode_dependent_fields(disk, &mut superblock)?;
    Ok(superblock)
}

/// The fields whose meaning depends on others.
fn decode_dependent_fields(disk: &Disk, superblock: &mut Superblock) -> Result<(), FormatError> {
    superblock.roles = disk.roles[..disk.role_count()]
        .iter()
        .map(|role| decode_role(role.get(), superblock))
        .collect::<Result<_, _>>()?;
    superblock.data_size = disk.data_size(superblock)?;
    if superblock.reshape.is_some() && disk.has(feature::NEW_OFFSET) {
        let change = disk.data_offset_change.get().into();
        let sectors = disk.data_offset.get().wrapping_add_signed(change);
        superblock.new_data_offset = Some(bytes_of(sectors, "new data offset")?);
    }
    if superblock.role() == Role::Journal {
        let tail = disk.recovery_offset_or_journal_tail.get();
        superblock.journal_tail = bytes_of(tail, "journal tail")?;
    } else if disk.has(feature::RECOVERY) {
        superblock.recovery_offset = Some(disk.recovery_offset(superblock)?);
    }
    Ok(())
}

fn decode_role(role: u16, superblock: &Superblock) -> Result<Role, FormatError> {
    match role {
        ROLE_SPARE => Ok(Role::Spare),
        ROLE_FAULTY => Ok(Role::Faulty),
        ROLE_JOURNAL => Ok(Role::Journal),
        slot if usize::from(slot) < MAX_MEMBERS => Ok(superblock.role_in_slot(slot.into())),
        slot if usize::from(slot ^ HAD_ERROR) < superblock.slots() => {
            Ok(Role::Slot((slot ^ HAD_ERROR).into()))
        }
        _ => Err(FormatError::Unsupported(format!("device role {role:#x}"))),
    }
}

fn decode_time(time: U64) -> Duration {
    Duration::from_secs(time.get() & MAX_SECONDS)
        + Duration::from_micros(time.get() >> SECONDS_BITS)
}

/// Linux reads the whole field as seconds, so a new time gets no microseconds.
fn encode_time(field: &mut U64, time: Duration) {
    if decode_time(*field) != time {
        field.set(time.as_secs().min(MAX_SECONDS));
    }
}

/// Where several stored values have one meaning, the stored one stays if it is among them.
pub(super) fn encode(superblock: &Superblock) -> Vec<u8> {
    let mut disk: Disk = transmute!(superblock.template(1));
    disk.magic.set(MAGIC);
    disk.major_version.set(1);
    let unknown_features = disk.features.get() & !feature::SUPPORTED;
    disk.features.set(features(superblock) | unknown_features);
    encode_array(&mut disk, superblock);
    encode_reshape(&mut disk, superblock);
    encode_device(&mut disk, superblock);
    encode_areas(&mut disk, superblock);
    encode_roles(&mut disk, superblock);
    disk.checksum.set(disk.checksum().expected);
    disk.as_bytes()[..length_with(disk.role_count())].to_vec()
}

fn features(sb: &Superblock) -> u32 {
    let backwards = |reshape: Reshape| reshape.backwards && reshape.delta_disks == 0;
    let moves_data = sb.reshape.is_some() && sb.new_data_offset.is_some();
    let recovering = sb.recovery_offset.is_some() && sb.role() != Role::Journal;
    let multiple_ppls = sb.ppl.map(|ppl| ppl.multiple);
    [
        (feature::BITMAP, sb.bitmap_offset.is_some()),
        (feature::RECOVERY, recovering),
        (feature::RESHAPE, sb.reshape.is_some()),
        (feature::BAD_BLOCKS, sb.has_bad_blocks),
        (feature::REPLACEMENT, sb.replacement),
        (feature::BACKWARDS, sb.reshape.is_some_and(backwards)),
        (feature::NEW_OFFSET, moves_data),
        (feature::RECOVERY_BY_BITMAP, sb.recovery_by_bitmap),
        (feature::JOURNAL, sb.has_journal),
        (feature::PPL, multiple_ppls == Some(false)),
        (feature::MULTIPLE_PPLS, multiple_ppls == Some(true)),
        (feature::RAID0_LAYOUT, sb.raid0_layout_recorded),
    ]
    .into_iter()
    .filter_map(|(bit, present)| present.then_some(bit))
    .sum()
}

fn encode_array(disk: &mut Disk, sb: &Superblock) {
    disk.uuid = *sb.uuid.as_bytes();
    if disk.name() != sb.name {
        disk.name = std::array::from_fn(|index| sb.name.get(index).copied().unwrap_or(0));
    }
    encode_time(&mut disk.created, sb.created);
    encode_time(&mut disk.updated, sb.updated);
    disk.level.set(sb.level.number());
    disk.layout.set(sb.layout.number());
    disk.component_size.set(sb.component_size / SECTOR);
    disk.chunk.set((sb.chunk / SECTOR) as u32);
    disk.raid_disks.set(sb.raid_disks as u32);
    disk.events.set(sb.events);
    let resync_offset = sb.resync_offset.map_or(FINISHED, |bytes| bytes / SECTOR);
    disk.resync_offset.set(resync_offset);
}

fn encode_reshape(disk: &mut Disk, sb: &Superblock) {
    let Some(reshape) = sb.reshape else { return };
    disk.reshape_position.set(reshape.position / SECTOR);
    disk.new_level.set(reshape.new_level.number());
    disk.delta_disks.set(reshape.delta_disks);
    disk.new_layout.set(reshape.new_layout.number());
    disk.new_chunk.set((reshape.new_chunk / SECTOR) as u32);
    if let Some(new_offset) = sb.new_data_offset {
        let change = new_offset.wrapping_sub(sb.data_offset) as i64;
        disk.data_offset_change.set((change / SIGNED_SECTOR) as i32);
    }
}

fn encode_device(disk: &mut Disk, sb: &Superblock) {
    let moved = disk.super_offset != sb.super_offset / SECTOR
        || disk.data_offset != sb.data_offset / SECTOR;
    if moved || disk.data_size(sb) != Ok(sb.data_size) {
        disk.data_size.set(sb.data_size / SECTOR);
    }
    disk.data_offset.set(sb.data_offset / SECTOR);
    disk.super_offset.set(sb.super_offset / SECTOR);
    let progress = match sb.role() {
        Role::Journal => Some(sb.journal_tail),
        _ => sb
            .recovery_offset
            .filter(|&offset| disk.recovery_offset(sb) != Ok(offset)),
    };
    if let Some(bytes) = progress {
        disk.recovery_offset_or_journal_tail.set(bytes / SECTOR);
    }
    disk.number.set(sb.number as u32);
    disk.corrected_reads.set(sb.corrected_reads);
    disk.device_uuid = *sb.device_uuid.as_bytes();
    disk.device_flags &= !(WRITE_MOSTLY | FAIL_FAST);
    disk.device_flags |= u8::from(sb.write_mostly) * WRITE_MOSTLY;
    disk.device_flags |= u8::from(sb.fail_fast) * FAIL_FAST;
}

fn encode_areas(disk: &mut Disk, sb: &Superblock) {
    if let Some(offset) = sb.bitmap_offset {
        disk.bitmap_or_ppl.set((offset / SIGNED_SECTOR) as i32);
    } else if let Some(ppl) = sb.ppl {
        disk.bitmap_or_ppl = transmute!(PplField {
            offset: I16::new((ppl.offset / SIGNED_SECTOR) as i16),
            size: U16::new((ppl.size / SECTOR) as u16),
        });
    }
    if disk.bad_block_log() != sb.bad_block_log {
        let (offset, size, shift) = sb
            .bad_block_log
            .map_or((0, 0, 0), |log| (log.offset, log.size, log.shift));
        disk.bad_block_offset.set((offset / SIGNED_SECTOR) as i32);
        disk.bad_block_size.set((size / SECTOR) as u16);
        disk.bad_block_shift = shift;
    }
}

fn encode_roles(disk: &mut Disk, sb: &Superblock) {
    let count = role_count(sb);
    disk.role_count.set(count as u32);
    for (number, stored) in disk.roles[..count].iter_mut().enumerate() {
        let role = sb.roles.get(number).copied().unwrap_or(Role::Spare);
        if decode_role(stored.get(), sb) != Ok(role) {
            stored.set(match role {
                Role::Slot(slot) => slot as u16,
                Role::Spare => ROLE_SPARE,
                Role::Faulty => ROLE_FAULTY,
                Role::Journal => ROLE_JOURNAL,
            });
        }
    }
}
