//! Where a new array's data goes on each device, and how much of it there is.

use super::Create;
use crate::array::join::prepare;
use crate::array::probe::Offered;
use crate::format::{Placement, Role, SECTOR, Superblock};
use crate::layout::Level;
use crate::members::{ErrorKind, Record, Result};

/// What mdadm rounds a RAID1 down to.
const MIRROR_ROUNDING: u64 = 64 << 10;

impl Create {
    /// Settles `model`'s component size, and returns each device's superblock.
    pub(super) fn lay_out(
        &self,
        model: &mut Superblock,
        devices: &[(Offered, Role)],
    ) -> Result<Vec<Superblock>> {
        let mut superblocks = self.place_all(model, devices, 0)?;
        if let Some(bitmap) = self
            .bitmap
            .iter()
            .flatten()
            .find(|bitmap| bitmap.is_internal())
        {
            let rooms = superblocks
                .iter()
                .map(|sb| sb.bitmap_area().map_or(0, |(_, room)| room));
            let record = Record::of(model);
            if bitmap.header(&record, rooms.min().unwrap_or(0)).is_err() {
                let needed = bitmap.header(&record, u64::MAX)?.image_bytes();
                superblocks = self.place_all(model, devices, needed)?;
            }
        }
        let unit = self.size_unit(model);
        let is_uneven = superblocks
            .iter()
            .any(|sb| sb.data_size / unit != superblocks[0].data_size / unit);
        model.raid0_layout_recorded =
            self.level == Level::Raid0 && (is_uneven || self.layout.is_some());
        for (sb, (offered, role)) in superblocks.iter_mut().zip(devices) {
            Record::of(model).copy_into(sb);
            if let Some(size) = self.component_size.filter(|_| self.uses_whole_members()) {
                sb.data_size = size - size % SECTOR;
            }
            if *role != Role::Journal && sb.data_size < unit.max(model.component_size) {
                let reason = format!("has room for only {} bytes of data", sb.data_size);
                return Err(offered.error(ErrorKind::TooSmall.because(reason)));
            }
            if self.has_superblocks {
                sb.check_limits().map_err(|error| offered.error(error))?;
                offered.check_sectors(sb)?;
            }
        }
        Ok(superblocks)
    }

    fn uses_whole_members(&self) -> bool {
        matches!(self.level, Level::Linear | Level::Raid0)
    }

    /// What the size of each member's data is a multiple of.
    fn size_unit(&self, model: &Superblock) -> u64 {
        let is_default = self.component_size.is_none() && self.has_superblocks;
        match (self.level, model.chunk) {
            (Level::Raid10, chunk) => chunk * u64::from(model.layout.far_copies().max(1)),
            (_, chunk @ 1..) => chunk,
            (Level::Raid1, _) if is_default => MIRROR_ROUNDING,
            (Level::Linear, _) => SECTOR,
            _ if is_default || !model.metadata.records_recovery() => 2 * SECTOR,
            _ => SECTOR,
        }
    }

    fn place_all(
        &self,
        model: &mut Superblock,
        devices: &[(Offered, Role)],
        bitmap_bytes: u64,
    ) -> Result<Vec<Superblock>> {
        let wish = Placement {
            data_offset: self.data_offset,
            component_size: self.component_size,
            bitmap_bytes,
            ppl: self.ppl,
        };
        // Spares and the journal are numbered after the slots, empty ones included.
        let missing = self.slots.iter().filter(|slot| slot.is_none()).count();
        let placed = devices.iter().enumerate().map(|(index, (offered, role))| {
            let number = if let Role::Slot(slot) = role {
                *slot
            } else {
                index + missing
            };
            self.place(model, offered, number, *role, &wish)
                .map_err(|error| offered.error(error))
        });
        let superblocks = placed.collect::<Result<Vec<_>>>()?;
        if !self.uses_whole_members() {
            let rooms = superblocks
                .iter()
                .filter(|sb| sb.role() != Role::Journal)
                .map(|sb| sb.data_size);
            let size = self.component_size.or(rooms.min()).unwrap_or(0);
            let sectors = devices
                .iter()
                .map(|(offered, _)| offered.device.block_size().into());
            model.component_size = size - size % sectors.fold(self.size_unit(model), u64::max);
        }
        Ok(superblocks)
    }

    fn place(
        &self,
        model: &Superblock,
        offered: &Offered,
        number: usize,
        role: Role,
        wish: &Placement,
    ) -> Result<Superblock> {
        let (mut sb, size) = (model.clone(), offered.size()?);
        if self.has_superblocks {
            let wish = if role == Role::Journal {
                Placement::default()
            } else {
                *wish
            };
            prepare(&mut sb, number, role, size, &wish)?;
        } else {
            let room = size
                .saturating_sub(self.data_offset.unwrap_or(0))
                .min(i64::MAX as u64 / self.slots.len() as u64);
            (sb.number, sb.data_offset, sb.data_size) =
                (number, self.data_offset.unwrap_or(0), room - room % SECTOR);
            if self
                .component_size
                .is_some_and(|needed| needed > sb.data_size)
            {
                return Err(
                    ErrorKind::TooSmall.because(format!("has room for only {room} bytes of data"))
                );
            }
        }
        sb.write_mostly = matches!(role, Role::Slot(slot) if self.write_mostly.contains(&slot));
        Ok(sb)
    }
}
