//! Making, loading, resizing and removing an array's write-intent bitmap.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::policy::Policy;
use super::running::resync_extent;
use super::{Array, Running};
use crate::device::{Device, FileDevice};
use crate::format::FormatError;
use crate::format::bitmap::{HEADER_BYTES, Header, MAX_WRITE_BEHIND};
use crate::layout::Level;
use crate::members::{Bitmap, BitmapHome, Error, ErrorKind, Members, Record, Result};

/// mdadm's defaults.
const INTERNAL_CHUNK: u64 = 64 << 20;
const FILE_CHUNK: u64 = 4 << 10;
const FILE_BITS: u64 = 1 << 21;
const MAX_CHUNK: u64 = 1 << 31;

/// Where a new write-intent bitmap goes, and how it behaves.
#[derive(Clone)]
#[must_use]
pub struct BitmapOptions {
    place: Place,
    chunk: Option<u64>,
    delay_seconds: Option<u32>,
    write_behind: u32,
}

#[derive(Clone)]
enum Place {
    Members,
    NewFile(PathBuf),
    Device(Arc<dyn Device>),
}

impl BitmapOptions {
    fn at(place: Place) -> Self {
        Self {
            place,
            chunk: None,
            delay_seconds: None,
            write_behind: 0,
        }
    }

    /// On every member, beside the superblock.
    pub fn internal() -> Self {
        Self::at(Place::Members)
    }

    /// In a new file, which must not exist, and must not lie on the array.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self::at(Place::NewFile(path.into()))
    }

    /// On a device of its own, in the format of a bitmap file. When an array is
    /// [built](Array::build), a bitmap that is there already is used.
    pub fn device(device: impl Device + 'static) -> Self {
        Self::at(Place::Device(Arc::new(device)))
    }

    /// The bytes that each bit stands for: a power of two from 4 KiB to 2 GiB. The default is
    /// 64 MiB on the members and 4 KiB in a file, or as much more as it takes to fit.
    pub fn chunk(mut self, bytes: u64) -> Self {
        self.chunk = Some(bytes);
        self
    }

    /// A bit is cleared between one and two of these delays after its last write. The default is 5.
    pub fn delay_seconds(mut self, seconds: u32) -> Self {
        self.delay_seconds = Some(seconds);
        self
    }

    /// Lets this many writes to a RAID1, at most 16383, return before its write-mostly members
    /// have them. A flush still waits for all.
    pub fn write_behind(mut self, writes: u32) -> Self {
        self.write_behind = writes;
        self
    }

    pub(super) fn is_internal(&self) -> bool {
        matches!(self.place, Place::Members)
    }

    pub(super) fn existing_device(&self) -> Option<&Arc<dyn Device>> {
        if let Place::Device(device) = &self.place {
            Some(device)
        } else {
            None
        }
    }

    /// `room` is what the members have for an internal bitmap.
    pub(super) fn header(&self, record: &Record, room: u64) -> Result<Header> {
        let invalid = |what: String| Err(ErrorKind::InvalidArgument.because(what));
        if !record.has_redundancy() {
            return invalid(format!("{} cannot have a bitmap", record.level));
        }
        if self.write_behind > MAX_WRITE_BEHIND
            || (self.write_behind > 0 && record.level != Level::Raid1)
        {
            return invalid(format!(
                "write-behind is for raid1, and at most {MAX_WRITE_BEHIND} writes"
            ));
        }
        if self.delay_seconds == Some(0) {
            return invalid("the bitmap's delay must be at least a second".to_owned());
        }
        let (least, room) = match &self.place {
            Place::Members => (INTERNAL_CHUNK, room),
            Place::NewFile(_) if self.chunk.is_none() => {
                (FILE_CHUNK, HEADER_BYTES as u64 + FILE_BITS / 8)
            }
            Place::NewFile(_) => (FILE_CHUNK, u64::MAX),
            Place::Device(device) => (FILE_CHUNK, size_of(device)?),
        };
        let chunk = self.chunk.unwrap_or(least);
        if !chunk.is_power_of_two() || !(FILE_CHUNK..=MAX_CHUNK).contains(&chunk) {
            return invalid(format!(
                "a bitmap chunk is a power of two from 4 KiB to 2 GiB, not {chunk} bytes"
            ));
        }
        let mut header = fitted(Header::new(chunk, resync_extent(record)?), room)?;
        if self.chunk.is_some_and(|chunk| chunk != header.chunk) {
            return invalid(format!(
                "the bitmap has room only with a chunk of {} bytes or more",
                header.chunk
            ));
        }
        header.delay_seconds = self.delay_seconds.unwrap_or(header.delay_seconds);
        header.write_behind = self.write_behind;
        header.forget_before(record.events.saturating_add(1));
        Ok(header)
    }

    /// Gives the members a bitmap, in memory so far. An internal one takes its place on each member.
    pub(super) fn install(&self, members: &mut Members) -> Result<()> {
        let record = members.record.lock().clone();
        let area = if self.is_internal() {
            Some(common_area(members, &record)?)
        } else {
            None
        };
        let mut header = self.header(&record, area.map_or(0, |(_, room)| room))?;
        let home = match &self.place {
            Place::Members => BitmapHome::Members,
            Place::Device(device) => BitmapHome::File(Arc::clone(device)),
            Place::NewFile(path) => {
                let file = FileDevice::create(path, header.image_bytes());
                let name = path.display().to_string();
                BitmapHome::File(Arc::new(
                    file.map_err(|cause| Error::io(&name, "create it", cause))?,
                ))
            }
        };
        if let Some((offset, room)) = area {
            header.room = room;
            for member in &members.attached {
                member.edit_superblock(|sb| sb.bitmap_offset = Some(offset));
            }
        }
        let bitmap = Bitmap::new(home, header, Vec::new());
        if let Some(offset) = members.resync_offset() {
            bitmap.require_resync(offset..u64::MAX);
        }
        members.bitmap = Some(bitmap);
        Ok(())
    }
}

impl fmt::Debug for BitmapOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("BitmapOptions");
        fields
            .field("internal", &self.is_internal())
            .field("chunk", &self.chunk)
            .finish_non_exhaustive()
    }
}

fn size_of(device: &Arc<dyn Device>) -> Result<u64> {
    device
        .size()
        .map_err(|cause| Error::io(&device.name(), "find its size", cause))
}

/// `header`, with its chunk doubled until it fits `room`.
fn fitted(mut header: Header, room: u64) -> Result<Header> {
    while header.image_bytes() > room || header.bits() > Bitmap::MAX_BITS {
        if header.chunk >= MAX_CHUNK {
            return Err(ErrorKind::TooSmall
                .because(format!("{room} bytes are too few for this array's bitmap")));
        }
        header.chunk *= 2;
    }
    Ok(header)
}

/// An offset from the superblock that suits all members, as Linux wants, and the least room there.
fn common_area(members: &Members, record: &Record) -> Result<(i64, u64)> {
    if record.metadata.is_none() {
        let reason = "an array without superblocks can keep its bitmap only in a file";
        return Err(ErrorKind::InvalidArgument.because(reason));
    }
    let working = || members.attached.iter().filter(|member| !member.is_faulty());
    let offsets = working().filter_map(|member| member.superblock.lock().bitmap_area());
    let offset = offsets
        .min_by_key(|(_, room)| *room)
        .map_or(0, |(offset, _)| offset);
    let rooms = working().map(|member| {
        let mut sb = member.superblock.lock().clone();
        sb.bitmap_offset = Some(offset);
        let room = sb
            .check_limits()
            .ok()
            .and(sb.bitmap_area())
            .map(|(_, room)| room);
        room.ok_or_else(|| {
            ErrorKind::TooSmall
                .because("has no room for a bitmap")
                .on(&member.name)
        })
    });
    Ok((
        offset,
        rooms
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .min()
            .unwrap_or(0),
    ))
}

fn room_in(members: &Members, home: &BitmapHome) -> Result<u64> {
    match home {
        BitmapHome::File(device) => size_of(device),
        BitmapHome::Members => members.active().try_fold(u64::MAX, |least, member| {
            Bitmap::area_on(member).map(|area| least.min(area.end - area.start))
        }),
    }
}

/// One copy of a bitmap: its header, and all its bytes.
pub(super) fn read_copy(
    device: &dyn Device,
    name: &str,
    start: u64,
    room: u64,
) -> Result<(Header, Vec<u8>)> {
    let read = |len: u64| {
        let mut bytes = vec![0; len.min(room) as usize];
        let outcome = device.read_at(&mut bytes, start).map(|()| bytes);
        outcome.map_err(|cause| Error::io(name, "read the bitmap", cause))
    };
    let header =
        Header::parse(&read(HEADER_BYTES as u64)?).map_err(|error| Error::from(error).on(name))?;
    if header.image_bytes() > room || header.bits() > Bitmap::MAX_BITS {
        let reason = format!(
            "the bitmap's {} bits are more than it has room for",
            header.bits()
        );
        return Err(Error::from(FormatError::Damaged(reason)).on(name));
    }
    read(header.image_bytes()).map(|bytes| (header, bytes))
}

/// Reads the bitmap in `home`. One that cannot be believed comes back with every bit set.
/// The flag tells whether what is stored differs from what is returned.
pub(super) fn load(members: &Members, record: &Record, home: BitmapHome) -> Result<(Bitmap, bool)> {
    let (room, extent) = (room_in(members, &home)?, resync_extent(record)?);
    let uuid = members
        .active()
        .next()
        .map(|member| member.superblock.lock().bitmap_uuid());
    let is_ours = |header: &Header| record.metadata.is_none() || Some(header.uuid) == uuid;
    let (mut copies, mut differs) = (Vec::new(), false);
    if let BitmapHome::File(file) = &home {
        copies.push(read_copy(&**file, &file.name(), 0, room)?);
        if !is_ours(&copies[0].0) {
            return Err(ErrorKind::Corrupt
                .because("is the bitmap of another array")
                .on(&file.name()));
        }
    }
    for member in members
        .active()
        .filter(|_| matches!(home, BitmapHome::Members))
    {
        match read_copy(
            &**member.device(),
            &member.name,
            Bitmap::area_on(member)?.start,
            room,
        ) {
            Ok(copy) if is_ours(&copy.0) && member.recovered() != Some(0) => copies.push(copy),
            Err(error) if error.kind() == ErrorKind::Unsupported => return Err(error),
            _ => differs = true,
        }
    }
    let newest = copies
        .iter()
        .map(|(header, _)| header)
        .max_by_key(|h| (h.events, h.stale, h.events_cleared));
    let stored = newest.cloned().unwrap_or(Header {
        stale: true,
        ..Header::new(INTERNAL_CHUNK, extent)
    });
    let mut header = fitted(
        Header {
            extent,
            stale: false,
            ..stored.clone()
        },
        room,
    )?;
    // A file that is further ahead than one save has been used by another half of the array.
    let is_ahead = matches!(home, BitmapHome::File(_))
        && record.metadata.is_some()
        && stored.events > record.events.saturating_add(1);
    let is_stale =
        stored.stale || stored.events < record.events || is_ahead || header.chunk != stored.chunk;
    let mut bytes: Vec<u8> = Vec::new();
    for (other, copy) in &copies {
        differs |= *other != stored || (!bytes.is_empty() && bytes != *copy);
        if other.chunk == stored.chunk {
            bytes.resize(bytes.len().max(copy.len()), 0);
            bytes
                .iter_mut()
                .zip(copy)
                .for_each(|(all, one)| *all |= one);
        }
    }
    if is_stale {
        log::warn!("the bitmap is damaged or out of date, so all of the array counts as changed");
        header.forget_before(record.events.saturating_add(1));
        header.uuid = uuid.unwrap_or_default();
    }
    let bitmap = Bitmap::new(home, header, bytes);
    bitmap.set(if is_stale { 0 } else { stored.extent }..extent);
    Ok((bitmap, differs || is_stale || stored.extent != extent))
}

/// The array's bitmap, made to cover `extent`.
pub(super) fn resized(members: &Members, old: &Bitmap, extent: u64) -> Result<Bitmap> {
    let header = fitted(
        Header {
            extent,
            ..old.header()
        },
        room_in(members, &old.home)?,
    )?;
    let new = Bitmap::new(old.home.clone(), header, Vec::new());
    old.changed().into_iter().for_each(|range| new.set(range));
    members
        .unsynced()
        .into_iter()
        .for_each(|range| new.require_resync(range));
    Ok(new)
}

impl Array {
    /// Gives a running array a write-intent bitmap.
    pub fn add_bitmap(&self, options: &BitmapOptions) -> Result<(), Error> {
        self.shared.change(|running, _| {
            running.check_policy_is(Policy::Resync, "add a bitmap")?;
            running.reconfigure(|Running { members, .. }| {
                options.install(members)?;
                let stored = members.store_bitmap();
                stored.inspect_err(|_| forget(members))
            })
        })
    }

    /// Stops using the bitmap. A bitmap file is left where it is.
    pub fn remove_bitmap(&self) -> Result<(), Error> {
        self.shared.change(|running, _| {
            running.check_policy_is(Policy::Bitmap, "remove the bitmap")?;
            if running.awaits_force() {
                return Err(ErrorKind::Busy.because(
                    "cannot remove the bitmap: after a crash, it alone tells which parity can stand \
                     in for the missing member; accept the risk first",
                ));
            }
            running.reconfigure(|running| {
                // Without the bitmap, the doubt would spread to parity that it has cleared.
                running.members.crashed &= running.members.has_unsynced();
                forget(&mut running.members);
                Ok(())
            })
        })
    }
}

fn forget(members: &mut Members) {
    members.bitmap = None;
    for member in &members.attached {
        member.rejoining.store(false, Relaxed);
        member.edit_superblock(|sb| sb.bitmap_offset = None);
    }
}
