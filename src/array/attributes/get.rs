//! Reading an array's attributes.

use std::fmt::Display;

use crate::array::sync::job::speed_limits;
use crate::array::{Array, JournalMode, Policy, Status};
use crate::format::SECTOR;
use crate::members::{PAGE, Result};

/// `new (old)` while a reshape changes it.
fn changing<T: Display + PartialEq>(old: T, new: Option<T>) -> String {
    new.filter(|new| *new != old)
        .map_or_else(|| old.to_string(), |new| format!("{new} ({old})"))
}

fn or_word(value: Option<impl Display>, word: &str) -> String {
    value.map_or_else(|| word.to_owned(), |value| value.to_string())
}

fn seconds(millis: u64) -> String {
    format!("{}.{:03}", millis / 1000, millis % 1000)
}

impl Array {
    /// `None` if this array has no such attribute to read.
    pub(super) fn get(&self, status: &Status, name: &str) -> Result<Option<String>> {
        let (settings, reshape) = (&self.shared.env.settings, status.reshape.as_ref());
        let value = match name {
            "array_size" => or_word(
                self.shared
                    .beside_io(|r| Ok(r.size_limit))?
                    .map(|size| size / 1024),
                "default",
            ),
            "array_state" => status.state.to_string(),
            "chunk_size" => changing(status.chunk, reshape.map(|new| new.chunk)),
            "component_size" => (status.component_size / 1024).to_string(),
            "consistency_policy" => status.policy.to_string(),
            "layout" => changing(
                status.layout.number() as i32,
                reshape.map(|new| new.layout.number() as i32),
            ),
            "level" => status.level.to_string(),
            "metadata_version" => or_word(status.metadata, "none"),
            "raid_disks" => changing(status.raid_disks, reshape.map(|new| new.raid_disks)),
            "reshape_direction" => if reshape.is_some_and(|r| r.backwards) {
                "backwards"
            } else {
                "forwards"
            }
            .to_owned(),
            "reshape_position" => or_word(reshape.map(|reshape| reshape.position / SECTOR), "none"),
            "resync_start" => or_word(status.resync_offset.map(|offset| offset / SECTOR), "none"),
            "safe_mode_delay" => seconds(settings.safe_mode_delay.get()),
            "suspend_hi" => (settings.suspend_hi.get() / SECTOR).to_string(),
            "suspend_lo" => (settings.suspend_lo.get() / SECTOR).to_string(),
            "uuid" => uuid::Uuid::from_bytes(*status.uuid.as_bytes()).to_string(),
            _ if status.policy == Policy::None && name != "degraded" => return Ok(None),
            _ => {
                return Ok(self
                    .get_for_sync(status, name)
                    .or(self.get_for_parity(status, name)?));
            }
        };
        Ok(Some(value))
    }

    fn get_for_sync(&self, status: &Status, name: &str) -> Option<String> {
        let (settings, sync, bitmap) = (
            &self.shared.env.settings,
            status.sync.as_ref(),
            status.bitmap.as_ref(),
        );
        let limit = |effective: u64, chosen: u64| {
            format!(
                "{effective} ({})",
                if chosen == 0 { "system" } else { "local" }
            )
        };
        let (least, most) = speed_limits(&self.shared.env);
        Some(match name {
            "bitmap/backlog" => bitmap?.write_behind.to_string(),
            "bitmap/chunksize" => bitmap?.chunk.to_string(),
            "bitmap/location" => or_word(
                bitmap.map(|b| if b.file.is_some() { "file" } else { "internal" }),
                "none",
            ),
            "bitmap/time_base" => bitmap?.delay.as_secs().to_string(),
            "degraded" => status.degraded.to_string(),
            "last_sync_action" => or_word(self.shared.control.lock().last_action, "none"),
            "mismatch_cnt" => status.mismatch_sectors.to_string(),
            "sync_action" if self.shared.control.lock().is_frozen => "frozen".to_owned(),
            "sync_action" => or_word(sync.map(|sync| sync.action), "idle"),
            "sync_completed" => or_word(
                sync.map(|s| format!("{} / {}", s.completed / SECTOR, s.total / SECTOR)),
                "none",
            ),
            "sync_max" => or_word(
                Some(settings.sync_max.get())
                    .filter(|&at| at != u64::MAX)
                    .map(|at| at / SECTOR),
                "max",
            ),
            "sync_min" => (settings.sync_min.get() / SECTOR).to_string(),
            "sync_speed" => or_word(sync.map(|sync| sync.speed / 1024), "none"),
            "sync_speed_max" => limit(most, settings.sync_speed_max.get()),
            "sync_speed_min" => limit(least, settings.sync_speed_min.get()),
            _ => return None,
        })
    }

    fn get_for_parity(&self, status: &Status, name: &str) -> Result<Option<String>> {
        let settings = &self.shared.env.settings;
        let Some((limit, active)) = self
            .shared
            .beside_io(|r| Ok(r.engine.cache_pages(&r.members)))?
        else {
            return Ok(None);
        };
        Ok(Some(match (name, status.journal_mode) {
            // Each request is served on its caller's thread.
            ("group_thread_cnt", _) => "0".to_owned(),
            ("journal_mode", Some(JournalMode::WriteBack)) => {
                "write-through [write-back]".to_owned()
            }
            ("journal_mode", Some(_)) => "[write-through] write-back".to_owned(),
            ("plug_delay", _) => seconds(settings.plug_delay.get()),
            ("preread_bypass_threshold", _) => settings.preread_bypass_threshold.get().to_string(),
            ("rmw_level", _) => settings.rmw_level.get().to_string(),
            ("skip_copy", _) => settings.skip_copy.get().to_string(),
            ("stripe_cache_active", _) => active.to_string(),
            ("stripe_cache_size", _) => limit.to_string(),
            ("stripe_size", _) => PAGE.to_string(),
            _ => return Ok(None),
        }))
    }
}
