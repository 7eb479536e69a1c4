//! Finding out what a device holds.

use std::ops::Deref;
use std::sync::Arc;

use crate::device::Device;
use crate::format::{
    BadBlocks, FormatError, Metadata, SUPERBLOCK_BYTES, Superblock, bitmap, signature,
};
use crate::members::{DeviceLock, Error, ErrorKind, Member, Result};

/// A device that has been offered to an array, or lent to be looked at.
pub(super) struct Offered<D = Arc<dyn Device>> {
    pub device: D,
    pub name: String,
    pub device_lock: Option<DeviceLock>,
}

impl<'a, D: Deref<Target = dyn Device + 'a>> Offered<D> {
    /// A device without a name of its own goes by `number`.
    pub fn new(device: D, number: usize) -> Self {
        let name = Some(device.name()).filter(|name| !name.is_empty());
        Self {
            name: name.unwrap_or_else(|| format!("device{number}")),
            device,
            device_lock: None,
        }
    }

    pub fn error(&self, error: impl Into<Error>) -> Error {
        error.into().on(&self.name)
    }

    /// Linux cannot use a member whose data starts in the middle of a sector.
    pub fn check_sectors(&self, sb: &Superblock) -> Result<()> {
        let sector = self.device.block_size();
        if sector != 0 && !sb.data_offset.is_multiple_of(sector.into()) {
            return Err(self.error(ErrorKind::InvalidArgument.because(format!(
                "has sectors of {sector} bytes, so its data cannot start at byte {}",
                sb.data_offset
            ))));
        }
        Ok(())
    }

    pub fn size(&self) -> Result<u64> {
        self.device
            .size()
            .map_err(|cause| Error::io(&self.name, "find its size", cause))
    }

    pub fn read(&self, into: &mut [u8], offset: u64, doing: &str) -> Result<()> {
        let outcome = self.device.read_at(into, offset);
        outcome.map_err(|cause| Error::io(&self.name, doing, cause))
    }

    /// What `parse` makes of the place of each version's superblock, where it finds a magic number.
    pub fn superblocks(
        &self,
        parse: impl Fn(Metadata, &[u8], u64) -> Result<Superblock, FormatError>,
    ) -> Result<Vec<(u64, Result<Superblock>)>> {
        let size = self.size()?;
        let found = Metadata::ALL.into_iter().filter_map(|metadata| {
            let (offset, mut bytes) = (metadata.superblock_offset(size)?, [0; SUPERBLOCK_BYTES]);
            if let Err(error) = self.read(&mut bytes, offset, "read the superblock") {
                return Some((offset, Err(error)));
            }
            match parse(metadata, &bytes, offset) {
                Err(FormatError::NoSuperblock) => None,
                parsed => Some((offset, parsed.map_err(|error| self.error(error)))),
            }
        });
        Ok(found.collect())
    }

    /// Of several superblocks, the one that is `wanted` and was created last.
    pub fn superblock(
        &self,
        parse: impl Fn(Metadata, &[u8], u64) -> Result<Superblock, FormatError>,
        wanted: impl Fn(&Superblock) -> bool,
    ) -> Result<Superblock> {
        let found = self
            .superblocks(parse)?
            .into_iter()
            .map(|(_, outcome)| outcome);
        let best =
            found.max_by_key(|outcome| outcome.as_ref().ok().map(|sb| (wanted(sb), sb.created)));
        best.unwrap_or_else(|| {
            Err(self.error(match self.signature() {
                Some(found) if found.is_container() => {
                    ErrorKind::Unsupported.because(format!("holds {found}, which is not supported"))
                }
                Some(found) => ErrorKind::NoSuperblock
                    .because(format!("has no md superblock, but holds {found}")),
                None => ErrorKind::NoSuperblock.because("has no md superblock"),
            }))
        })
    }

    fn signature(&self) -> Option<signature::Signature> {
        signature::identify(
            &mut |offset, into| self.device.read_at(into, offset).is_ok(),
            self.size().ok()?,
        )
    }

    /// What making this a member would destroy, in words.
    pub fn contents(&self) -> Result<Option<String>> {
        let describe = |(_, outcome): (u64, Result<Superblock>)| match outcome {
            Ok(sb) => Some(format!(
                "a member of the {} array {}, of {} devices",
                sb.level, sb.uuid, sb.raid_disks
            )),
            Err(error) => {
                (error.kind() != ErrorKind::Io).then(|| "a damaged md superblock".to_owned())
            }
        };
        let member = self
            .superblocks(Superblock::examine)?
            .into_iter()
            .find_map(describe);
        Ok(member.or_else(|| Some(self.signature()?.to_string())))
    }

    /// Erases every superblock, so that none can be mistaken for the one to come.
    pub fn erase_superblocks(&self) -> Result<()> {
        let mut found = self.superblocks(Superblock::examine)?;
        found.retain(|(_, outcome)| {
            !outcome
                .as_ref()
                .is_err_and(|error| error.kind() == ErrorKind::Io)
        });
        for (offset, _) in found {
            let erased = self
                .device
                .write_at(&[0; SUPERBLOCK_BYTES], offset)
                .and_then(|()| self.device.flush());
            erased.map_err(|cause| Error::io(&self.name, "erase the old superblock", cause))?;
        }
        Ok(())
    }

    /// Only the bitmap's own header tells how far it reaches.
    pub fn make_way_for_bitmap(&self, sb: &mut Superblock) {
        let mut bytes = [0; bitmap::HEADER_BYTES];
        if let Some(offset) = sb.bitmap_offset.filter(|_| sb.bad_block_log.is_some())
            && let start = sb.super_offset.saturating_add_signed(offset)
            && self.device.read_at(&mut bytes, start).is_ok()
            && let Ok(header) = bitmap::Header::parse(&bytes)
        {
            sb.make_way_for_bitmap(header.image_bytes());
        }
    }

    pub fn bad_blocks(&self, sb: &Superblock) -> Result<BadBlocks> {
        let Some(log) = sb.bad_block_log.filter(|_| sb.has_bad_blocks) else {
            return Ok(BadBlocks::default());
        };
        let mut bytes = vec![0; log.size as usize];
        let start = sb.super_offset.saturating_add_signed(log.offset);
        self.read(&mut bytes, start, "read the bad-block log")?;
        BadBlocks::parse(&bytes, &log).map_err(|error| self.error(error))
    }
}

impl Offered {
    pub fn is_same_as(&self, other: &Arc<dyn Device>) -> bool {
        Arc::ptr_eq(&self.device, other)
            || self
                .device
                .identity()
                .is_some_and(|id| Some(id) == other.identity())
    }

    pub fn into_member(self, sb: Superblock, bad_blocks: BadBlocks) -> Arc<Member> {
        let member = Member::new(self.device, self.name, sb, bad_blocks);
        *member.device_lock.lock() = self.device_lock;
        Arc::new(member)
    }
}
