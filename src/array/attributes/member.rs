//! The attributes of each member.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{invalid, number, unknown};
use crate::array::{Array, MemberState, MemberStatus, Running, Status};
use crate::format::SECTOR;
use crate::layout::Level;
use crate::members::{Error, ErrorKind, Member, Result};

pub(super) const FIELDS: &[&str] = &[
    "bad_blocks",
    "block",
    "errors",
    "new_offset",
    "offset",
    "recovery_start",
    "size",
    "slot",
    "state",
];

fn file_name(member: &MemberStatus) -> &str {
    member.name.rsplit('/').next().unwrap_or_default()
}

/// The name that `member`'s attributes are listed under.
pub(super) fn folder(status: &Status, member: &MemberStatus) -> String {
    let is_unique = status
        .members
        .iter()
        .filter(|other| file_name(other) == file_name(member))
        .count()
        == 1;
    if is_unique {
        format!("dev-{}", file_name(member))
    } else {
        format!("dev-{}", member.id)
    }
}

/// The member and field that `name` means; `None` if it is not a member's.
pub(super) fn find<'s, 'n>(
    status: &'s Status,
    name: &'n str,
) -> Result<Option<(&'s MemberStatus, &'n str)>> {
    let Some((place, field)) = name
        .rsplit_once('/')
        .filter(|(place, _)| *place != "bitmap")
    else {
        return Ok(None);
    };
    let members = || status.members.iter();
    let by_slot = |member: &&MemberStatus| {
        member.state != MemberState::Replacement
            && member.slot.is_some_and(|slot| place == format!("rd{slot}"))
    };
    let by_name = |member: &&MemberStatus| {
        place == folder(status, member) || place.strip_prefix("dev-") == Some(&member.name)
    };
    let by_number = |member: &&MemberStatus| place == format!("dev-{}", member.id);
    match members()
        .find(by_slot)
        .or_else(|| members().find(by_name))
        .or_else(|| members().find(by_number))
    {
        Some(member) => Ok(Some((member, field))),
        None => Err(ErrorKind::NoSuchMember.because(format!("the array has no member '{place}'"))),
    }
}

pub(super) fn get(member: &MemberStatus, field: &str) -> Option<String> {
    let or_none = |value: Option<u64>| value.map_or("none".to_owned(), |value| value.to_string());
    Some(match field {
        "bad_blocks" => {
            let lines = member
                .bad_blocks
                .iter()
                .map(|bad| format!("{} {}", bad.start / SECTOR, (bad.end - bad.start) / SECTOR));
            lines.collect::<Vec<_>>().join("\n")
        }
        "block" => member.name.clone(),
        "errors" => member.corrected_reads.to_string(),
        "new_offset" => (member.new_data_offset.unwrap_or(member.data_offset) / SECTOR).to_string(),
        "offset" => (member.data_offset / SECTOR).to_string(),
        "recovery_start" => or_none(member.recovered.map(|offset| offset / SECTOR)),
        "size" => (member.data_size / 1024).to_string(),
        "slot" if member.state == MemberState::Journal => "journal".to_owned(),
        "slot" => or_none(member.slot.map(|slot| slot as u64)),
        "state" => {
            let role = match member.state {
                MemberState::Active => "in_sync",
                MemberState::Faulty => "faulty",
                MemberState::Journal => "journal",
                MemberState::Replacement => "spare,replacement",
                MemberState::Rebuilding | MemberState::Spare => "spare",
            };
            let flags = [
                (member.write_mostly, ",write_mostly"),
                (member.wants_replacement, ",want_replacement"),
                (member.fail_fast, ",failfast"),
            ];
            flags
                .into_iter()
                .filter(|(is_set, _)| *is_set)
                .fold(role.to_owned(), |state, (_, flag)| state + flag)
        }
        _ => return None,
    })
}

impl Array {
    pub(super) fn set_on_member(
        &self,
        status: &MemberStatus,
        field: &str,
        value: &str,
    ) -> Result<()> {
        let id = status.id;
        let edit = |edit: &dyn Fn(&mut Running, &Arc<Member>) -> Result<()>| {
            self.shared.change(|running, _| {
                running.check_changeable()?;
                let member = Arc::clone(running.members.member(id)?);
                edit(running, &member).and_then(|()| running.members.save())
            })
        };
        match (field, value) {
            ("state", "faulty") => self.fail(id),
            ("state", "remove") => self.remove(id).map(drop),
            ("state", "re-add") if status.state == MemberState::Faulty => {
                self.add(self.remove(id)?).map(drop)
            }
            ("state", "writemostly" | "-writemostly") => {
                self.set_write_mostly(id, value == "writemostly")
            }
            ("state", "failfast" | "-failfast") => edit(&|_, member| {
                member.edit_superblock(|sb| sb.fail_fast = value == "failfast");
                Ok(())
            }),
            ("state", "want_replacement") => self.replace(id, None),
            ("state", "-want_replacement") => edit(&|_, member| {
                member.wants_replacement.store(false, Relaxed);
                Ok(())
            }),
            ("state", _) => Err(invalid(
                field,
                value,
                "faulty, remove, re-add (when faulty), [-]writemostly, [-]failfast or [-]want_replacement",
            )),
            ("errors", _) => {
                let count = value
                    .parse()
                    .map_err(|_| invalid(field, value, "a whole number"))?;
                edit(&|_, member| {
                    member.corrected_reads.store(count, Relaxed);
                    Ok(())
                })
            }
            ("slot", "none") if status.slot.is_none() => Ok(()),
            ("slot", "none") => Err(ErrorKind::Busy
                .because("is in use; fail it first")
                .on(&status.name)),
            ("slot", _) => {
                let slot = number(field, value, 1)? as usize;
                edit(&|running, member| running.rebuild_onto(member, slot))
            }
            ("size", _) => {
                let size = number(field, value, 1024)?;
                edit(&|running, member| set_data_size(running, member, size))
            }
            ("bad_blocks", _) => {
                let (start, len) = value
                    .split_once(' ')
                    .ok_or_else(|| invalid(field, value, "a sector and a length"))?;
                let (start, len) = (
                    number(field, start, SECTOR)?,
                    number(field, len.trim(), SECTOR)?,
                );
                edit(&|running, member| {
                    let is_inside = start
                        .checked_add(len)
                        .is_some_and(|end| end <= status.data_offset + status.data_size);
                    if len == 0
                        || !is_inside
                        || !running
                            .members
                            .record_bad_blocks(member, start..start + len)
                    {
                        let reason = "cannot log those bad blocks: they are not on it, or its log has no room";
                        return Err(ErrorKind::InvalidArgument.because(reason).on(&member.name));
                    }
                    Ok(())
                })
            }
            _ if FIELDS.contains(&field) => Err(ErrorKind::InvalidArgument
                .because(format!("{field} cannot be set on a running array"))),
            _ => Err(unknown(field)),
        }
    }
}

impl Running {
    fn rebuild_onto(&mut self, spare: &Arc<Member>, slot: usize) -> Result<()> {
        self.check_is_spare(spare)?;
        let is_vacant = self
            .members
            .slots
            .get(slot)
            .is_some_and(|slot| slot.occupants().all(|m| m.is_faulty()));
        if !is_vacant || self.engine.reshape_progress().is_some() {
            return Err(ErrorKind::Busy.because(format!("slot {slot} cannot take a spare now")));
        }
        self.activate(spare, slot)
    }
}

/// A size of 0 asks for all the room that the device has.
fn set_data_size(running: &Running, member: &Member, size: u64) -> Result<()> {
    let named = |error: Error| error.on(&member.name);
    let (record, mut sb) = (running.record(), member.superblock.lock().clone());
    if matches!(record.level, Level::Linear | Level::Raid0) || running.members.is_journal(member) {
        return Err(named(
            ErrorKind::Busy.because("is used in full, so its size is fixed"),
        ));
    }
    if !sb.metadata.is_at_end() {
        let device_size = member
            .device()
            .size()
            .map_err(|cause| Error::io(&member.name, "find its size", cause))?;
        sb.resize_device(device_size)
            .map_err(|error| named(error.into()))?;
    }
    let size = if size == 0 { sb.data_size } else { size };
    if !(record.component_size..=sb.data_size).contains(&size) {
        let reason = format!(
            "can have a size from {} to {} KiB",
            record.component_size / 1024,
            sb.data_size / 1024
        );
        return Err(named(ErrorKind::InvalidArgument.because(reason)));
    }
    sb.data_size = size;
    sb.check_limits().map_err(|error| named(error.into()))?;
    member.edit_superblock(|sb| sb.data_size = size);
    Ok(())
}
