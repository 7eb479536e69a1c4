//! Adding a member to the end of a linear array.

use std::sync::Arc;

use crate::array::Array;
use crate::array::join::prepare;
use crate::array::probe::Offered;
use crate::array::running::Running;
use crate::device::Device;
use crate::format::{BadBlocks, Placement, Role, SECTOR, Superblock};
use crate::layout::Level;
use crate::members::{Error, ErrorKind, MemberId, Result, Slot};

impl Array {
    /// Makes a linear array longer by `device`, overwriting whatever superblock that has.
    pub fn append(&self, device: impl Device + 'static) -> Result<MemberId, Error> {
        let device: Arc<dyn Device> = Arc::new(device);
        self.shared.change(|running, _| running.append(device))
    }
}

impl Running {
    fn append(&mut self, device: Arc<dyn Device>) -> Result<MemberId> {
        self.check_changeable()?;
        let record = self.record();
        if record.level != Level::Linear {
            let reason = format!(
                "only a linear array can be appended to, not a {}",
                record.level
            );
            return Err(ErrorKind::Unsupported.because(reason));
        }
        let offered = self.lock_newcomer(device)?;
        let sb = self
            .superblock_of_last(&offered)
            .map_err(|error| offered.error(error))?;
        self.reconfigure(|running| {
            let (at, bytes) = (sb.super_offset, sb.encode());
            if record.metadata.is_some() {
                offered.erase_superblocks()?;
            }
            let member = offered.into_member(sb, BadBlocks::default());
            if record.metadata.is_some() {
                // First, or a crash could leave the others asking for a member that is none yet.
                let written = member
                    .device()
                    .write_at(&bytes, at)
                    .and_then(|()| member.device().flush());
                written.map_err(|cause| Error::io(&member.name, "write the superblock", cause))?;
            }
            running.attach(&member);
            running.members.record.get_mut().raid_disks += 1;
            running.members.slots.push(Slot {
                member: Some(Arc::clone(&member)),
                ..Slot::default()
            });
            Ok(member.id)
        })
    }

    fn superblock_of_last(&self, offered: &Offered) -> Result<Superblock> {
        let (record, size) = (self.record(), offered.size()?);
        let model = self
            .members
            .active()
            .next()
            .map(|member| member.superblock.lock().clone());
        let mut sb =
            model.ok_or_else(|| ErrorKind::ArrayFailed.because("the array has no member"))?;
        record.copy_into(&mut sb);
        sb.raid_disks += 1;
        if record.metadata.is_some() {
            prepare(
                &mut sb,
                self.free_number(),
                Role::Slot(record.raid_disks),
                size,
                &Placement::default(),
            )?;
            sb.check_limits()?;
            offered.check_sectors(&sb)?;
        } else {
            (sb.number, sb.data_size) = (self.free_number(), size.saturating_sub(sb.data_offset));
        }
        if sb.data_size < record.chunk.max(SECTOR) {
            return Err(ErrorKind::TooSmall.because("has no room for data"));
        }
        Ok(sb)
    }
}
