//! Looking at the metadata of a device that is not, or need not be, in a running array.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::probe::Offered;
use super::{MemberState, ReshapeStatus};
use crate::device::{Access, Device};
use crate::format::{
    DeviceTable, FormatError, Metadata, Role, SUPERBLOCK_BYTES, Superblock, Uuid, bitmap,
};
use crate::layout::{Layout, Level};
use crate::members::{DeviceLock, Error, ErrorKind, Result};

type Lent<'a> = Offered<&'a dyn Device>;

/// What one member's superblock says, whether or not it can be believed.
///
/// Sizes are in bytes, and offsets in bytes from the start of the device.
///
/// ```
/// use raidkit::array::{Array, Examination};
/// use raidkit::device::MemoryDevice;
/// use raidkit::layout::Level;
///
/// let disks = [MemoryDevice::new(8 << 20), MemoryDevice::new(8 << 20)];
/// Array::create(Level::Raid1).members(disks.clone()).start()?.stop()?;
///
/// let member = Examination::of(&disks[1])?;
/// assert_eq!((member.level, member.slot), (Level::Raid1, Some(1)));
/// assert_eq!(member.defect, None);
/// # Ok::<(), raidkit::array::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Examination {
    /// The superblock's version.
    pub metadata: Metadata,
    /// Why assembly would refuse this member, whatever the others hold.
    pub defect: Option<String>,
    /// The checksum that is stored.
    pub checksum: u32,
    /// The checksum that the content gives.
    pub expected_checksum: u32,
    /// Version 1's feature bits.
    pub feature_map: u32,
    /// The array's identity.
    pub uuid: Uuid,
    /// Usually `host:name`; empty in 0.90.
    pub name: String,
    /// The md device number that 0.90 asks for.
    pub preferred_minor: Option<u32>,
    /// When the array was created.
    pub created: SystemTime,
    /// When this superblock was written.
    pub updated: SystemTime,
    /// How often the array's superblocks had been written by then.
    pub events: u64,
    /// During a reshape this, `layout`, `chunk` and `raid_disks` describe the old shape.
    pub level: Level,
    /// The layout, for the levels that have one.
    pub layout: Layout,
    /// The chunk size, for the levels that have one.
    pub chunk: u64,
    /// The number of slots.
    pub raid_disks: usize,
    /// How much of each member the array uses. Linear and RAID0 use all of `data_size`.
    pub component_size: u64,
    /// Where in the data a resync has to start; `None` if the array is clean.
    pub resync_offset: Option<u64>,
    /// The change of shape that is under way.
    pub reshape: Option<ReshapeStatus>,
    /// The slot of each member that has one, in ascending order. A replacement repeats a slot.
    pub filled_slots: Vec<usize>,
    /// What 0.90 records about the other members.
    pub device_table: Option<DeviceTable>,

    /// The member's own identity; zero in 0.90.
    pub device_uuid: Uuid,
    /// What the member does.
    pub state: MemberState,
    /// The slot that it works in.
    pub slot: Option<usize>,
    /// How much of it has been rebuilt, while that goes on.
    pub recovered: Option<u64>,
    /// Whether reads avoid it.
    pub write_mostly: bool,
    /// Whether Linux is to give up on its errors without retrying.
    pub fail_fast: bool,
    /// Where the superblock is.
    pub super_offset: u64,
    /// Where the data starts.
    pub data_offset: u64,
    /// Where it will start after the reshape, if that moves it.
    pub new_data_offset: Option<u64>,
    /// The room for data.
    pub data_size: u64,
    /// Where the internal bitmap is; see [`BitmapExamination`].
    pub bitmap_offset: Option<u64>,
    /// The space of the partial parity log.
    pub ppl: Option<Range<u64>>,
    /// The space of the bad-block log.
    pub bad_block_log: Option<Range<u64>>,
    /// What that log lists; `None` if it is in use and cannot be read, as `defect` explains.
    pub bad_blocks: Option<Vec<Range<u64>>>,
}

impl Examination {
    /// Reads the superblock of `device`; of several, the one created last. It takes no lock, so
    /// it also works on a member of a running array.
    ///
    /// # Errors
    ///
    /// [`NoSuperblock`](ErrorKind::NoSuperblock) if there is none. A damaged one is an error only
    /// if its fields cannot be decoded at all; otherwise see [`defect`](Self::defect).
    pub fn of(device: &dyn Device) -> Result<Self, Error> {
        Self::read(device, Superblock::examine)
    }

    /// Like [`of`](Self::of), but looks for one version only.
    pub fn of_version(device: &dyn Device, version: Metadata) -> Result<Self, Error> {
        Self::read(device, |metadata, bytes, offset| match metadata {
            _ if metadata == version => Superblock::examine(metadata, bytes, offset),
            _ => Err(FormatError::NoSuperblock),
        })
    }

    /// Reads a 0.90 superblock as Linux 2.2 on SPARC misaligned it.
    pub fn of_sparc22(device: &dyn Device) -> Result<Self, Error> {
        Self::read(device, |metadata, bytes, offset| match metadata {
            Metadata::V0_90 => Superblock::parse_sparc22(bytes, offset),
            _ => Err(FormatError::NoSuperblock),
        })
    }

    fn read(
        device: &dyn Device,
        decode: impl Fn(Metadata, &[u8], u64) -> Result<Superblock, FormatError>,
    ) -> Result<Self> {
        let device = Lent::new(device, 0);
        let sb = device.superblock(decode, |_| true)?;
        let bad_blocks = device.bad_blocks(&sb);
        let usable = check_usable(&device, &sb);
        let defect = usable.as_ref().err().or(bad_blocks.as_ref().err());
        let is_v0 = sb.metadata == Metadata::V0_90;
        let place = |offset| sb.super_offset.saturating_add_signed(offset);
        let area = |offset, size| place(offset)..place(offset) + size;
        let mut filled_slots: Vec<_> = sb.roles.iter().copied().filter_map(slot_of).collect();
        filled_slots.sort_unstable();
        Ok(Self {
            metadata: sb.metadata,
            defect: defect.map(|error| error.message().to_owned()),
            checksum: sb.checksum().stored,
            expected_checksum: sb.checksum().expected,
            feature_map: sb.feature_map(),
            uuid: sb.uuid,
            name: String::from_utf8_lossy(&sb.name).into_owned(),
            preferred_minor: is_v0.then_some(sb.preferred_minor),
            created: SystemTime::UNIX_EPOCH + sb.created,
            updated: SystemTime::UNIX_EPOCH + sb.updated,
            events: sb.events,
            level: sb.level,
            layout: sb.layout,
            chunk: sb.chunk,
            raid_disks: sb.old_raid_disks(),
            component_size: sb.component_size,
            resync_offset: sb.resync_offset,
            reshape: sb.reshape.map(|reshape| ReshapeStatus {
                position: reshape.position,
                backwards: reshape.backwards,
                level: reshape.new_level,
                layout: reshape.new_layout,
                chunk: reshape.new_chunk,
                raid_disks: sb.raid_disks,
            }),
            filled_slots,
            device_table: sb.device_table(),
            device_uuid: sb.device_uuid,
            state: state_of(&sb),
            slot: slot_of(sb.role()),
            recovered: sb.recovery_offset,
            write_mostly: sb.write_mostly,
            fail_fast: sb.fail_fast,
            super_offset: sb.super_offset,
            data_offset: sb.data_offset,
            new_data_offset: sb.new_data_offset,
            data_size: match sb.metadata {
                Metadata::V0_90 => sb.data_size,
                _ => sb.stored_data_size(),
            },
            bitmap_offset: sb.bitmap_offset.map(place),
            ppl: sb.ppl.map(|ppl| area(ppl.offset, ppl.size)),
            bad_block_log: sb.bad_block_log.map(|log| area(log.offset, log.size)),
            bad_blocks: bad_blocks.ok().map(|blocks| blocks.iter().collect()),
        })
    }
}

/// Reads the superblock again, as strictly as assembly does.
fn check_usable(device: &Lent<'_>, sb: &Superblock) -> Result<()> {
    let mut bytes = [0; SUPERBLOCK_BYTES];
    device.read(&mut bytes, sb.super_offset, "read the superblock")?;
    let needed = Superblock::parse(sb.metadata, &bytes, sb.super_offset)?.device_size_needed();
    match device.size()? {
        size if size < needed => Err(FormatError::TooSmall { size, needed }.into()),
        _ => Ok(()),
    }
}

fn slot_of(role: Role) -> Option<usize> {
    match role {
        Role::Slot(slot) => Some(slot),
        _ => None,
    }
}

fn state_of(sb: &Superblock) -> MemberState {
    match sb.role() {
        Role::Slot(_) if sb.replacement => MemberState::Replacement,
        Role::Slot(_) if sb.recovery_offset.is_some() => MemberState::Rebuilding,
        Role::Slot(_) => MemberState::Active,
        Role::Spare => MemberState::Spare,
        Role::Faulty => MemberState::Faulty,
        Role::Journal => MemberState::Journal,
    }
}

/// What a write-intent bitmap says.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BitmapExamination {
    /// The version of its format.
    pub version: u32,
    /// The array that it belongs to.
    pub uuid: Uuid,
    /// The array's event count when the bitmap was last current.
    pub events: u64,
    /// A member that left before this count has missed writes that the bits no longer show.
    pub events_cleared: u64,
    /// Whether the bits are not to be believed.
    pub stale: bool,
    /// The bytes that one bit covers.
    pub chunk: u64,
    /// How long a chunk is idle before its bit is cleared.
    pub delay: Duration,
    /// How many writes may be outstanding to write-mostly members.
    pub write_behind: u32,
    /// The bytes that all the bits cover.
    pub extent: u64,
    /// The number of bits.
    pub bits: u64,
    /// How many of them are set.
    pub dirty_bits: u64,
}

impl BitmapExamination {
    /// More than Linux can use, and few enough to count in a moment.
    const MAX_BITS: u64 = 1 << 32;

    /// Reads the internal bitmap of a member, or an external bitmap file.
    ///
    /// # Errors
    ///
    /// [`InvalidArgument`](ErrorKind::InvalidArgument) for a member without an internal bitmap,
    /// and [`Corrupt`](ErrorKind::Corrupt) for a damaged bitmap or a device that is neither.
    pub fn of(device: &dyn Device) -> Result<Self, Error> {
        let device = Lent::new(device, 0);
        let sb = match device.superblock(Superblock::examine, |_| true) {
            Err(error) if error.kind() == ErrorKind::NoSuperblock => None,
            outcome => Some(outcome?),
        };
        let start = sb.as_ref().map_or(Ok(0), |sb| {
            let absent = || ErrorKind::InvalidArgument.because("has no internal bitmap");
            let offset = sb.bitmap_offset.ok_or_else(|| device.error(absent()))?;
            Ok::<_, Error>(sb.super_offset.saturating_add_signed(offset))
        })?;
        let room = device.size()?.saturating_sub(start);
        let mut bytes = vec![0; room.min(bitmap::HEADER_BYTES as u64) as usize];
        device.read(&mut bytes, start, "read the bitmap")?;
        let header = bitmap::Header::parse(&bytes).map_err(|error| device.error(error))?;
        let bits = header.bits();
        if header.image_bytes() > room || bits > Self::MAX_BITS {
            let reason = format!("there is no room for the bitmap's {bits} bits");
            return Err(device.error(FormatError::Damaged(reason)));
        }
        let owner = sb.filter(|sb| sb.bitmap_uuid() == header.uuid);
        Ok(Self {
            version: header.version,
            uuid: owner.map_or(Uuid::from_bytes(header.uuid), |sb| sb.uuid),
            events: header.events,
            events_cleared: header.events_cleared,
            stale: header.stale,
            chunk: header.chunk,
            delay: Duration::from_secs(header.delay_seconds.into()),
            write_behind: header.write_behind,
            extent: header.extent,
            bits,
            dirty_bits: count_ones(&device, start + bitmap::HEADER_BYTES as u64, bits)?,
        })
    }
}

/// How many of the `bits` bits at `offset` are set.
fn count_ones(device: &Lent<'_>, offset: u64, bits: u64) -> Result<u64> {
    const STEP_BITS: u64 = 1 << 19;
    let mut ones = 0;
    for first in (0..bits).step_by(STEP_BITS as usize) {
        let count = STEP_BITS.min(bits - first);
        let mut bytes = vec![0u8; count.div_ceil(8) as usize];
        device.read(&mut bytes, offset + first / 8, "read the bitmap")?;
        if let Some(partial) = bytes.get_mut(count as usize / 8) {
            *partial &= (1 << (count % 8)) - 1;
        }
        let set = bytes.iter().map(|byte| u64::from(byte.count_ones()));
        ones += set.sum::<u64>();
    }
    Ok(ones)
}

/// What making `device` a member would destroy, such as "an XFS file system"; `None` if it holds
/// nothing that is recognised.
pub fn contents_of(device: &dyn Device) -> Result<Option<String>, Error> {
    Lent::new(device, 0).contents()
}

/// Erases every md superblock on `device`, so that it is no longer a member. The data stays.
///
/// # Errors
///
/// [`InUse`](ErrorKind::InUse) for a member of a running array and
/// [`NoSuperblock`](ErrorKind::NoSuperblock) if there is none, with or without `force`.
/// [`NeedsForce`](ErrorKind::NeedsForce) if all there is cannot be decoded.
pub fn zero_superblock(device: impl Device + 'static, force: bool) -> Result<(), Error> {
    let device: Offered = Offered::new(Arc::new(device), 0);
    let _lease = DeviceLock::take(&device.device, &device.name, Access::Exclusive)?;
    if let Err(error) = device.superblock(Superblock::examine, |_| true) {
        if error.kind() == ErrorKind::Io || device.superblocks(Superblock::examine)?.is_empty() {
            return Err(error);
        }
        if !force {
            let reason = format!("{}; erasing it has to be forced", error.message());
            return Err(device.error(ErrorKind::NeedsForce.because(reason)));
        }
    }
    device.erase_superblocks()
}
