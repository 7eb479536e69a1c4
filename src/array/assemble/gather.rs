//! Finding the devices that belong to the array.

use std::ops::Range;
use std::sync::Arc;

use super::{Assemble, Rejection, RejectionKind, Update};
use crate::array::probe::Offered;
use crate::device::{Access, Device, Overlay};
use crate::format::partition::{Table, owns_superblock};
use crate::format::{BadBlocks, FormatError, Metadata, Role, Superblock};
use crate::layout::Level;
use crate::members::{DeviceLock, Error, ErrorKind, Result};

pub(super) struct Candidate {
    pub offered: Offered,
    pub sb: Superblock,
    pub bad_blocks: BadBlocks,
    pub has_forgotten_bad_blocks: bool,
}

impl Candidate {
    pub fn describe(&self) -> String {
        let role = match self.sb.role() {
            Role::Slot(slot) if self.sb.recovery_offset.is_some() => {
                format!("slot {slot}, partly rebuilt")
            }
            Role::Slot(slot) => format!("slot {slot}"),
            Role::Spare => "spare".to_owned(),
            Role::Faulty => "faulty".to_owned(),
            Role::Journal => "journal".to_owned(),
        };
        let state = if self.sb.resync_offset.is_some() {
            "dirty"
        } else {
            "clean"
        };
        format!("{role}, {state}, event count {}", self.sb.events)
    }

    /// An array that is created again under the same UUID is another array.
    fn is_of_array(&self, sb: &Superblock) -> bool {
        (self.sb.uuid, self.sb.metadata, self.sb.created.as_secs())
            == (sb.uuid, sb.metadata, sb.created.as_secs())
    }
}

impl Assemble {
    /// `device`, behind a guard that keeps writes in memory if the assembly is read-only.
    pub(super) fn guarded(&self, device: &Arc<dyn Device>) -> Arc<dyn Device> {
        if self.read_only {
            Arc::new(Overlay::new(Arc::clone(device)))
        } else {
            Arc::clone(device)
        }
    }

    pub(super) fn read_superblock(&self, offered: &Offered) -> Result<Superblock> {
        let parse = |metadata, bytes: &[u8], offset| match metadata {
            _ if self.metadata.is_some_and(|only| only != metadata) => {
                Err(FormatError::NoSuperblock)
            }
            Metadata::V0_90 if self.updates.contains(&Update::Sparc22) => {
                Superblock::parse_sparc22(bytes, offset)
            }
            _ => Superblock::parse(metadata, bytes, offset),
        };
        let sb = offered.superblock(parse, |sb| Some(sb.uuid) == self.uuid)?;
        if sb.metadata != Metadata::V0_90 {
            return Ok(sb);
        }
        // Taken for the whole disk's, it would put the data at the wrong place.
        let is_owner =
            |range: &Range<u64>| owns_superblock(range, sb.super_offset, sb.component_size);
        let read = |offset, into: &mut [u8]| offered.device.read_at(into, offset).is_ok();
        let table = Table::read(&read, offered.size()?, &is_owner);
        match table.partitions.iter().find(|it| is_owner(&it.range)) {
            Some(partition) => Err(offered.error(ErrorKind::NoSuperblock.because(format!(
                "is not a member, but its partition {} is",
                partition.number
            )))),
            None => Ok(sb),
        }
    }

    /// The usable devices of one array, locked, the most recent first.
    pub(super) fn gather(&self, rejected: &mut Vec<Rejection>) -> Result<Vec<Candidate>> {
        let access = if self.read_only {
            Access::Shared
        } else {
            Access::Exclusive
        };
        let mut found: Vec<(Candidate, Option<Error>)> = Vec::new();
        let mut failure = ErrorKind::NoSuperblock;
        for (index, device) in self.devices.iter().enumerate() {
            let mut offered = Offered::new(self.guarded(device), index);
            let twin = found
                .iter()
                .find(|(other, _)| offered.is_same_as(&other.offered.device));
            // Locked before it is read, so that what is read stays true.
            let lock_error = match twin {
                Some((twin, _)) if twin.sb.level != Level::Multipath => {
                    let reason = format!("is the same device as {}", twin.offered.name);
                    rejected.push(RejectionKind::Duplicate.of(&offered.name, reason));
                    continue;
                }
                Some(_) => None,
                None => DeviceLock::take(&offered.device, &offered.name, access)
                    .map(|l| offered.device_lock = Some(l))
                    .err(),
            };
            match self.read_superblock(&offered) {
                Ok(sb) => found.push((
                    Candidate {
                        offered,
                        sb,
                        bad_blocks: BadBlocks::default(),
                        has_forgotten_bad_blocks: false,
                    },
                    lock_error,
                )),
                Err(error) => {
                    failure = if failure == ErrorKind::NoSuperblock {
                        error.kind()
                    } else {
                        failure
                    };
                    rejected.push(RejectionKind::Unusable.of(&offered.name, error.message()));
                }
            }
        }
        let array = self.choose_array(
            &found
                .iter()
                .map(|(candidate, _)| candidate)
                .collect::<Vec<_>>(),
            failure,
        )?;
        let mut candidates = Vec::new();
        for (mut candidate, lock_error) in found {
            if !candidate.is_of_array(&array) {
                let reason = format!("belongs to another array, {}", candidate.sb.uuid);
                rejected.push(RejectionKind::Foreign.of(&candidate.offered.name, reason));
                continue;
            }
            lock_error.map_or(Ok(()), Err)?;
            let Candidate {
                offered,
                sb,
                bad_blocks,
                has_forgotten_bad_blocks,
            } = &mut candidate;
            *has_forgotten_bad_blocks = self.update_on_reading(offered, sb)?;
            let (size, needed) = (offered.size()?, sb.device_size_needed());
            if size < needed {
                let reason =
                    format!("is truncated: it has {size} bytes, and its superblock needs {needed}");
                rejected.push(RejectionKind::Truncated.of(&offered.name, reason));
                continue;
            }
            offered.make_way_for_bitmap(sb);
            match offered.bad_blocks(sb) {
                Ok(list) => *bad_blocks = list,
                Err(error) => {
                    rejected.push(RejectionKind::Unusable.of(&offered.name, error.message()));
                    continue;
                }
            }
            candidates.push(candidate);
        }
        candidates.sort_by_key(|candidate| std::cmp::Reverse(candidate.sb.events));
        Ok(candidates)
    }

    /// A superblock of the array that is meant.
    fn choose_array(&self, found: &[&Candidate], failure: ErrorKind) -> Result<Superblock> {
        let eligible = || {
            found
                .iter()
                .filter(|c| self.uuid.is_none_or(|uuid| uuid == c.sb.uuid))
        };
        let votes = |sb: &Superblock| found.iter().filter(|other| other.is_of_array(sb)).count();
        let Some(winner) = eligible().max_by_key(|candidate| votes(&candidate.sb)) else {
            let error = match self.uuid {
                Some(uuid) => ErrorKind::NoSuperblock
                    .because(format!("no device belongs to the array {uuid}")),
                None => failure.because("no device has a usable md superblock"),
            };
            return Err(found.iter().fold(error, |e, c| {
                e.and(format_args!("  {}: array {}", c.offered.name, c.sb.uuid))
            }));
        };
        if eligible()
            .any(|other| !other.is_of_array(&winner.sb) && votes(&other.sb) == votes(&winner.sb))
        {
            let error = ErrorKind::InvalidArgument
                .because("the devices belong to different arrays; name the one that is meant");
            return Err(found.iter().fold(error, |e, c| {
                e.and(format_args!("  {}: array {}", c.offered.name, c.sb.uuid))
            }));
        }
        Ok(winner.sb.clone())
    }
}
