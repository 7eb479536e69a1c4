//! An array's attributes, under the names and in the text that md has in sysfs.

mod get;
mod member;
mod set;

use super::Array;
use crate::members::{Error, ErrorKind, Result};

/// Every attribute of an array. Those that a level lacks, or that are only written, cannot be read.
const NAMES: &[&str] = &[
    "array_size",
    "array_state",
    "bitmap/backlog",
    "bitmap/chunksize",
    "bitmap/location",
    "bitmap/time_base",
    "bitmap_set_bits",
    "chunk_size",
    "component_size",
    "consistency_policy",
    "degraded",
    "group_thread_cnt",
    "journal_mode",
    "last_sync_action",
    "layout",
    "level",
    "metadata_version",
    "mismatch_cnt",
    "new_dev",
    "plug_delay",
    "preread_bypass_threshold",
    "raid_disks",
    "reshape_direction",
    "reshape_position",
    "resync_start",
    "rmw_level",
    "safe_mode_delay",
    "skip_copy",
    "stripe_cache_active",
    "stripe_cache_size",
    "stripe_size",
    "suspend_hi",
    "suspend_lo",
    "sync_action",
    "sync_completed",
    "sync_max",
    "sync_min",
    "sync_speed",
    "sync_speed_max",
    "sync_speed_min",
    "uuid",
];

fn unknown(name: &str) -> Error {
    ErrorKind::NoSuchAttribute.because(format!("the array has no attribute '{name}'"))
}

/// Refuses a name that no array has.
pub(super) fn check_name(name: &str) -> Result<()> {
    let is_of_member = name
        .rsplit_once('/')
        .is_some_and(|(_, field)| member::FIELDS.contains(&field));
    if is_of_member || NAMES.contains(&name) {
        Ok(())
    } else {
        Err(unknown(name))
    }
}

fn invalid(name: &str, value: &str, expected: &str) -> Error {
    ErrorKind::InvalidArgument.because(format!("{name} takes {expected}, not '{value}'"))
}

/// `value` times `unit`.
fn number(name: &str, value: &str, unit: u64) -> Result<u64> {
    let parsed = value
        .parse::<u64>()
        .ok()
        .and_then(|count| count.checked_mul(unit));
    parsed.ok_or_else(|| invalid(name, value, "a whole number"))
}

impl Array {
    /// The value of an attribute, such as `sync_action`, `rd0/state` or `dev-sda/errors`, as md
    /// would show it. A member is `rd` and its slot, or `dev-` and its file name or device number.
    pub fn attribute(&self, name: &str) -> Result<String, Error> {
        let status = self.status()?;
        match member::find(&status, name)? {
            Some((member, field)) => member::get(member, field).ok_or_else(|| unknown(name)),
            None => self.get(&status, name)?.ok_or_else(|| match name {
                "bitmap_set_bits" | "new_dev" => {
                    ErrorKind::InvalidArgument.because(format!("{name} can only be set"))
                }
                _ => unknown(name),
            }),
        }
    }

    /// Sets an attribute, where md allows that on a running array.
    pub fn set_attribute(&self, name: &str, value: &str) -> Result<(), Error> {
        let (status, value) = (self.status()?, value.trim());
        match member::find(&status, name)? {
            Some((member, field)) => self.set_on_member(member, field, value),
            None => self.set(&status, name, value),
        }
    }

    /// Every attribute that can be read, with its value.
    pub fn attributes(&self) -> Result<Vec<(String, String)>, Error> {
        let (status, mut all) = (self.status()?, Vec::new());
        for name in NAMES {
            all.extend(
                self.get(&status, name)?
                    .map(|value| (name.to_string(), value)),
            );
        }
        for member in &status.members {
            let folder = member::folder(&status, member);
            let fields = member::FIELDS.iter().filter_map(|field| {
                Some((format!("{folder}/{field}"), member::get(member, field)?))
            });
            all.extend(fields);
        }
        Ok(all)
    }
}
