//! The 0.90 superblock: 1024 words in the writer's byte order, with a descriptor per device.

use std::mem::offset_of;
use std::time::Duration;

use zerocopy::little_endian::{I32, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, transmute, transmute_ref};

use super::superblock::{Block, Checksum, MAGIC, Original, decode_level};
use super::{
    FormatError, KIB, Metadata, PAGE, Reshape, Role, SECTOR, SUPERBLOCK_BYTES, Superblock, Uuid,
    bytes_of,
};
use crate::layout::Layout;

pub(super) const MAX_MEMBERS: usize = Metadata::V0_90.max_members();
/// The space at the end of a device for the superblock and the bitmap, and its alignment.
pub(super) const RESERVED_BYTES: u64 = super::metadata::V0_RESERVED_BYTES;
pub(super) const BITMAP_OFFSET: i64 = PAGE as i64;
pub(super) const MAX_COMPONENT_SIZE: u64 = u32::MAX as u64 * KIB;

const MINOR_STABLE: u32 = 90;
const MINOR_RESHAPING: u32 = 91;
/// The last resync checkpoint that fits its field, on a boundary that suits any common chunk.
const MAX_CHECKPOINT: u64 = 0xffe0_0000;

const ARRAY_CLEAN: u32 = 1 << 0;
const ARRAY_CLUSTERED: u32 = 1 << 5;
const ARRAY_HAS_BITMAP: u32 = 1 << 8;

const FAULTY: u32 = 1 << 0;
const ACTIVE: u32 = 1 << 1;
const IN_SYNC: u32 = 1 << 2;
const REMOVED: u32 = 1 << 3;
const WRITE_MOSTLY: u32 = 1 << 9;
const FAIL_FAST: u32 = 1 << 10;
const ROLE_BITS: u32 = FAULTY | ACTIVE | IN_SYNC | REMOVED;

/// The superblock as a little-endian machine writes it.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Disk {
    magic: U32,
    major_version: U32,
    minor_version: U32,
    patch_version: U32,
    valid_words: U32,
    uuid_head: U32,
    created: U32,
    level: I32,
    component_kib: U32,
    total_devices: U32,
    raid_disks: U32,
    preferred_minor: U32,
    not_persistent: U32,
    uuid_tail: [U32; 3],
    reserved_constants: [U32; 16],

    updated: U32,
    state: U32,
    active_devices: U32,
    working_devices: U32,
    failed_devices: U32,
    spare_devices: U32,
    checksum: U32,
    events: U64,
    /// The checkpoint counts only while this equals `events`.
    checkpoint_events: U64,
    checkpoint_sector: U32,
    reshape_sector: U64,
    new_level: I32,
    delta_disks: I32,
    new_layout: U32,
    new_chunk_bytes: U32,
    reserved_state: [U32; 14],

    layout: U32,
    chunk_bytes: U32,
    reserved_personality: [U32; 62],

    devices: [Descriptor; MAX_MEMBERS],
    this_device: Descriptor,
}

/// One device's entry in a 0.90 superblock.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Descriptor {
    number: U32,
    /// With `minor`, the Linux device that this last was; zero if it was a file.
    major: U32,
    minor: U32,
    slot: U32,
    state: U32,
    reserved: [U32; 27],
}

/// The totals and the list of devices in a 0.90 superblock, as stored.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DeviceTable {
    /// The third part of the superblock's version.
    pub patch_version: u32,
    /// How many devices the array has.
    pub total: u32,
    /// How many of them fill a slot.
    pub active: u32,
    /// How many are active or spare.
    pub working: u32,
    /// How many have failed or are missing.
    pub failed: u32,
    /// How many are spare.
    pub spare: u32,
    /// The examined device.
    pub own: DeviceEntry,
    /// Every entry, used or not.
    pub entries: Vec<DeviceEntry>,
}

/// One line of a [`DeviceTable`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct DeviceEntry {
    /// The device's number in the array.
    pub number: u32,
    /// With `minor`, the Linux device that it last was.
    pub major: u32,
    /// See `major`.
    pub minor: u32,
    /// The slot that it works in; for a spare, its number.
    pub slot: u32,
    /// Linux's `MD_DISK_*` bits.
    pub state: u32,
}

impl Descriptor {
    fn has(&self, bits: u32) -> bool {
        self.state.get() & bits != 0
    }

    /// Whether no device has the entry at index `number`.
    fn is_vacant(&self, number: usize) -> bool {
        self.has(REMOVED) || (self.state == 0 && self.number != number as u32)
    }
}

impl Disk {
    fn checksum(&self) -> Checksum {
        // Old kernels summed differently on each CPU, but alike once folded to 16 bits.
        let fold = |sum: u32| (sum & 0xffff) + (sum >> 16);
        let sum = Checksum::of(self.as_bytes(), self.checksum.get());
        Checksum {
            valid: fold(fold(sum.stored)) == fold(fold(sum.expected)),
            ..sum
        }
    }

    fn resync_offset(&self) -> Option<u64> {
        if self.state.get() & ARRAY_CLEAN != 0 {
            None
        } else if self.checkpoint_events == self.events {
            Some(u64::from(self.checkpoint_sector.get()) * SECTOR)
        } else {
            Some(0)
        }
    }

    fn reshape(&self) -> Result<Option<Reshape>, FormatError> {
        if self.minor_version != MINOR_RESHAPING || self.reshape_sector == u64::MAX {
            return Ok(None);
        }
        Ok(Some(Reshape {
            position: bytes_of(self.reshape_sector.get(), "reshape position")?,
            new_level: decode_level(self.new_level.get())?,
            delta_disks: self.delta_disks.get(),
            new_layout: Layout::from_number(self.new_layout.get()),
            new_chunk: self.new_chunk_bytes.get().into(),
            backwards: self.delta_disks < 0,
        }))
    }

    fn roles(&self, superblock: &Superblock) -> Vec<Role> {
        let in_slot = match rebuilt_by_reshape(superblock) {
            Some(_) => IN_SYNC | ACTIVE,
            None => IN_SYNC,
        };
        let role = |(number, device): (usize, &Descriptor)| {
            if device.has(FAULTY) || device.is_vacant(number) {
                Role::Faulty
            } else if device.has(in_slot) {
                superblock.role_in_slot(device.slot.get() as usize)
            } else {
                Role::Spare
            }
        };
        self.devices.iter().enumerate().map(role).collect()
    }

    /// Whether the device in slot `number` is filled only as far as the reshape has come.
    fn is_partial(&self, number: usize) -> bool {
        let device = self.devices.get(number);
        device.is_some_and(|device| device.state.get() & ROLE_BITS == ACTIVE)
    }

    fn count_devices(&mut self) {
        let [mut active, mut spare, mut faulty, mut missing] = [0; 4];
        for (number, device) in self.devices.iter().enumerate() {
            if device.is_vacant(number) {
                missing += u32::from(self.raid_disks > number as u32);
            } else if device.has(FAULTY) {
                faulty += 1;
            } else if device.has(ACTIVE | IN_SYNC) {
                active += 1;
            } else {
                spare += 1;
            }
        }
        self.total_devices.set(active + spare + faulty);
        self.active_devices.set(active);
        self.working_devices.set(active + spare);
        self.failed_devices.set(missing);
        self.spare_devices.set(spare);
    }
}

impl Superblock {
    /// The table that a 0.90 superblock was read with.
    pub(crate) fn device_table(&self) -> Option<DeviceTable> {
        let disk: Disk = transmute!(self.template(0));
        let entry = |stored: Descriptor| DeviceEntry {
            number: stored.number.get(),
            major: stored.major.get(),
            minor: stored.minor.get(),
            slot: stored.slot.get(),
            state: stored.state.get(),
        };
        (disk.magic == MAGIC).then(|| DeviceTable {
            patch_version: disk.patch_version.get(),
            total: disk.total_devices.get(),
            active: disk.active_devices.get(),
            working: disk.working_devices.get(),
            failed: disk.failed_devices.get(),
            spare: disk.spare_devices.get(),
            own: entry(disk.this_device),
            entries: disk.devices.map(entry).into(),
        })
    }

    /// Recounts 0.90's totals of devices, which otherwise stay until a role changes.
    /// Version 1 stores none.
    pub(crate) fn update_summaries(&mut self) {
        let mut disk: Disk = transmute!(self.template(0));
        if disk.magic == MAGIC {
            disk.count_devices();
            *self.original.0 = transmute!(disk);
        }
    }
}

/// The only recovery offset that 0.90 can express: a member that is active but not in sync
/// has been filled as far as a forward reshape has come.
fn rebuilt_by_reshape(superblock: &Superblock) -> Option<u64> {
    let reshape = superblock.reshape.filter(|reshape| !reshape.backwards)?;
    let parity_disks = Some(superblock.level.parity_count()).filter(|&count| count > 0)?;
    let data_disks = superblock.raid_disks.checked_sub(parity_disks)?;
    let rebuilt = reshape.position.checked_div(data_disks as u64)?;
    Some(rebuilt.min(superblock.component_size))
}

/// The room for data before a superblock at `super_offset`.
pub(super) fn data_size(superblock: &Superblock, super_offset: u64) -> u64 {
    if superblock.uses_component_size() {
        super_offset.min(MAX_COMPONENT_SIZE)
    } else {
        super_offset
    }
}

/// Converts between the two byte orders, in either direction.
fn swap_byte_order(block: &mut Block) {
    for word in block.as_chunks_mut::<4>().0 {
        word.reverse();
    }
    for wide_field in [
        offset_of!(Disk, events),
        offset_of!(Disk, checkpoint_events),
        offset_of!(Disk, reshape_sector),
    ] {
        block[wide_field..wide_field + 8].rotate_left(4);
    }
}

/// The superblock in little-endian order, and whether it was in the other.
fn normalise(block: &Block) -> Result<(Disk, bool), FormatError> {
    let big_endian = block.starts_with(&MAGIC.to_be_bytes());
    let mut block = *block;
    if big_endian {
        swap_byte_order(&mut block);
    }
    let disk: Disk = transmute!(block);
    if disk.magic != MAGIC || disk.major_version == 1 {
        return Err(FormatError::NoSuperblock);
    }
    Ok((disk, big_endian))
}

/// Sets the checksum, and gives the bytes in the order asked for.
fn seal(mut disk: Disk, big_endian: bool) -> Block {
    disk.checksum.set(disk.checksum().expected);
    let mut block = transmute!(disk);
    if big_endian {
        swap_byte_order(&mut block);
    }
    block
}

pub(super) fn checksum(block: &Block) -> Checksum {
    let disk: &Disk = transmute_ref!(block);
    disk.checksum()
}

/// Closes the one-word gap that SPARC's alignment left before the event count.
pub(super) fn realign_sparc22(block: &Block) -> Result<Block, FormatError> {
    normalise(block)?.0.checksum().verify()?;
    let gap = offset_of!(Disk, events);
    let mut block = *block;
    block.copy_within(gap + 4..SUPERBLOCK_BYTES, gap);
    let (disk, big_endian) = normalise(&block)?;
    Ok(seal(disk, big_endian))
}

pub(super) fn decode(block: &Block, offset: u64) -> Result<Superblock, FormatError> {
    let (disk, big_endian) = normalise(block)?;
    // A wrong checksum explains any nonsense better than the nonsense itself does.
    decode_fields(&disk, big_endian, offset)
        .map_err(|error| disk.checksum().verify().err().unwrap_or(error))
}

fn decode_fields(disk: &Disk, big_endian: bool, offset: u64) -> Result<Superblock, FormatError> {
    let version = (disk.major_version.get(), disk.minor_version.get());
    if !matches!(version, (0, MINOR_STABLE | MINOR_RESHAPING)) {
        let version = format!("superblock version {}.{}", version.0, version.1);
        return Err(FormatError::Unsupported(version));
    }
    if disk.state.get() & ARRAY_CLUSTERED != 0 {
        return Err(FormatError::Unsupported("a clustered array".into()));
    }
    let level = decode_level(disk.level.get())?;
    let layout = Layout::from_number(disk.layout.get());
    let (chunk, raid_disks) = (disk.chunk_bytes.get(), disk.raid_disks.get() as usize);
    let [second, third, fourth] = disk.uuid_tail;
    let number = disk.this_device.number.get() as usize;
    let own = disk.devices.get(number).unwrap_or(&disk.this_device);
    let mut superblock = Superblock {
        uuid: Uuid::from_words([disk.uuid_head, second, third, fourth].map(U32::get)),
        created: Duration::from_secs(disk.created.get().into()),
        updated: Duration::from_secs(disk.updated.get().into()),
        component_size: u64::from(disk.component_kib.get()) * KIB,
        events: disk.events.get(),
        resync_offset: disk.resync_offset(),
        reshape: disk.reshape()?,
        bitmap_offset: (disk.state.get() & ARRAY_HAS_BITMAP != 0).then_some(BITMAP_OFFSET),
        preferred_minor: disk.preferred_minor.get(),
        big_endian,
        number,
        super_offset: offset,
        write_mostly: own.has(WRITE_MOSTLY),
        fail_fast: own.has(FAIL_FAST),
        original: Original(Box::new(*transmute_ref!(disk))),
        ..Superblock::new(Metadata::V0_90, level, layout, chunk.into(), raid_disks)
    };
    superblock.roles = disk.roles(&superblock);
    superblock.data_size = data_size(&superblock, offset);
    if matches!(superblock.role(), Role::Slot(_)) && disk.is_partial(number) {
        superblock.recovery_offset = rebuilt_by_reshape(&superblock);
    }
    Ok(superblock)
}

pub(super) fn encode(superblock: &Superblock) -> Vec<u8> {
    let mut disk: Disk = transmute!(superblock.template(0));
    let table_is_current = table_is_current(&disk, superblock);
    encode_array(&mut disk, superblock);
    encode_state(&mut disk, superblock);
    if !table_is_current {
        encode_table(&mut disk, superblock);
    }
    seal(disk, superblock.big_endian).to_vec()
}

fn encode_time(time: Duration) -> U32 {
    u32::try_from(time.as_secs()).unwrap_or(u32::MAX).into()
}

fn encode_array(disk: &mut Disk, sb: &Superblock) {
    disk.magic.set(MAGIC);
    [
        disk.uuid_head,
        disk.uuid_tail[0],
        disk.uuid_tail[1],
        disk.uuid_tail[2],
    ] = sb.uuid.words().map(U32::new);
    disk.created = encode_time(sb.created);
    disk.level.set(sb.level.number());
    disk.component_kib.set((sb.component_size / KIB) as u32);
    disk.raid_disks.set(sb.raid_disks as u32);
    disk.preferred_minor.set(sb.preferred_minor);
    disk.layout.set(sb.layout.number());
    disk.chunk_bytes.set(sb.chunk as u32);
}

fn encode_state(disk: &mut Disk, sb: &Superblock) {
    disk.updated = encode_time(sb.updated);
    disk.events.set(sb.events);
    disk.state &= !(ARRAY_CLEAN | ARRAY_HAS_BITMAP);
    disk.state |= u32::from(sb.resync_offset.is_none()) * ARRAY_CLEAN;
    disk.state |= u32::from(sb.bitmap_offset.is_some()) * ARRAY_HAS_BITMAP;
    if let Some(offset) = sb.resync_offset
        && disk.resync_offset() != Some(offset)
    {
        disk.checkpoint_events = disk.events;
        let sector = (offset / SECTOR).min(MAX_CHECKPOINT);
        disk.checkpoint_sector.set(sector as u32);
    }
    let Some(reshape) = sb.reshape else {
        disk.minor_version.set(MINOR_STABLE);
        return;
    };
    disk.minor_version.set(MINOR_RESHAPING);
    disk.reshape_sector.set(reshape.position / SECTOR);
    disk.new_level.set(reshape.new_level.number());
    disk.delta_disks.set(reshape.delta_disks);
    disk.new_layout.set(reshape.new_layout.number());
    disk.new_chunk_bytes.set(reshape.new_chunk as u32);
}

/// Whether the stored table already says what `sb` does.
fn table_is_current(disk: &Disk, sb: &Superblock) -> bool {
    let Some(own) = disk.devices.get(sb.number) else {
        return false;
    };
    let partial = matches!(sb.role(), Role::Slot(_)) && disk.is_partial(sb.number);
    disk.raid_disks == sb.raid_disks as u32
        && disk.this_device.number == sb.number as u32
        && disk.roles(sb) == sb.roles
        && sb.recovery_offset == rebuilt_by_reshape(sb).filter(|_| partial)
        && (own.has(WRITE_MOSTLY), own.has(FAIL_FAST)) == (sb.write_mostly, sb.fail_fast)
}

/// This device's slot and state bits, where it can be listed in its slot.
fn own_slot(sb: &Superblock) -> Option<(usize, u32)> {
    let Role::Slot(slot) = sb.role() else {
        return None;
    };
    let state = match sb.recovery_offset {
        None => ACTIVE | IN_SYNC,
        Some(rebuilt) if rebuilt >= rebuilt_by_reshape(sb)? => ACTIVE,
        Some(_) => return None,
    };
    (slot < MAX_MEMBERS).then_some((slot, state))
}

/// mdadm takes an entry's index for its slot, so members are listed by slot and spares
/// after them. Of the faulty devices, only this one is listed.
fn encode_table(disk: &mut Disk, sb: &Superblock) {
    let old = disk.devices;
    let slots = sb.slots().min(MAX_MEMBERS);
    let entry = |number: usize, index: usize, state: u32| {
        let mut device = old
            .get(number)
            .copied()
            .unwrap_or_else(Descriptor::new_zeroed);
        device.number.set(index as u32);
        device.slot.set(index as u32);
        device.state = (device.state & !ROLE_BITS) | state;
        device
    };
    let mut table = [None; MAX_MEMBERS];
    let mut spares = Vec::new();
    let others = sb.roles.iter().enumerate().filter(|(n, _)| *n != sb.number);
    for (number, role) in others {
        match *role {
            Role::Slot(slot) if slot < slots => {
                let partial = rebuilt_by_reshape(sb).is_some() && disk.is_partial(number);
                let state = if partial { ACTIVE } else { ACTIVE | IN_SYNC };
                table[slot].get_or_insert(entry(number, slot, state));
            }
            Role::Spare => spares.push(number),
            _ => {}
        }
    }

    let vacant_slots = (0..slots).filter(|&slot| table[slot].is_none());
    let free: Vec<usize> = (slots..MAX_MEMBERS).chain(vacant_slots).collect();
    for (&number, position) in spares.iter().zip(0..) {
        let after_own = sb.role() == Role::Spare && number > sb.number;
        if let Some(&index) = free.get(position + usize::from(after_own)) {
            table[index] = Some(entry(number, index, 0));
        }
    }
    let (own_index, own_state) = own_slot(sb).unwrap_or_else(|| {
        let position = match sb.role() {
            Role::Spare => spares.partition_point(|&number| number < sb.number),
            _ => spares.len(),
        };
        let index = free.get(position).or(free.last()).unwrap_or(&0);
        (*index, u32::from(sb.role() == Role::Faulty) * FAULTY)
    });
    let mut own = entry(sb.number, own_index, own_state);
    own.state &= !(WRITE_MOSTLY | FAIL_FAST);
    own.state |= u32::from(sb.write_mostly) * WRITE_MOSTLY;
    own.state |= u32::from(sb.fail_fast) * FAIL_FAST;
    table[own_index] = Some(own);

    disk.this_device = own;
    disk.devices = std::array::from_fn(|index| match table[index] {
        Some(device) => device,
        None if index < slots => entry(MAX_MEMBERS, index, REMOVED | FAULTY),
        None => Descriptor::new_zeroed(),
    });
    disk.count_devices();
}
