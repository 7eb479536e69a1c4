//! Setting an array's attributes.

use std::ops::{Range, RangeInclusive};

use super::{invalid, number, unknown};
use crate::array::{Array, JournalMode, Policy, Status};
use crate::device::FileDevice;
use crate::format::SECTOR;
use crate::layout::{Layout, Level};
use crate::members::{Error, ErrorKind, PAGE, Result, Setting, SyncAction};

/// md's limits, in pages for each member.
const CACHE_PAGES: RangeInclusive<u64> = 17..=32768;
const MAX_DELAY_SECONDS: f64 = 86400.0;

fn within(name: &str, value: &str, allowed: RangeInclusive<u64>) -> Result<u64> {
    let parsed = value.parse().ok().filter(|number| allowed.contains(number));
    parsed.ok_or_else(|| {
        invalid(
            name,
            value,
            &format!("a number from {} to {}", allowed.start(), allowed.end()),
        )
    })
}

fn millis(name: &str, value: &str) -> Result<u64> {
    let seconds = value
        .parse::<f64>()
        .ok()
        .filter(|seconds| (0.0..=MAX_DELAY_SECONDS).contains(seconds));
    // A delay that is asked for must not round to 0, which means none.
    let millis =
        seconds.map(|seconds| ((seconds * 1000.0).round() as u64).max(u64::from(seconds > 0.0)));
    millis.ok_or_else(|| invalid(name, value, "seconds, from 0 to a day's"))
}

/// A position of a sync, given in sectors.
fn position(name: &str, value: &str) -> Result<u64> {
    number(name, value, SECTOR).map(|bytes| bytes - bytes % PAGE as u64)
}

impl Array {
    pub(super) fn set(&self, status: &Status, name: &str, value: &str) -> Result<()> {
        let settings = &self.shared.env.settings;
        // The limits are kept by a level that has no syncs, for the level that it may become.
        let is_limit = matches!(name, "sync_speed_max" | "sync_speed_min");
        if !is_limit
            && !matches!(name, "bitmap_set_bits" | "new_dev")
            && self.get(status, name)?.is_none()
        {
            return Err(unknown(name));
        }
        // Through the gate, so that on return no I/O is left that began under the old value.
        let store = |setting: &Setting, value: u64| {
            self.shared.change(|running, _| {
                setting.set(value);
                running.engine.tick(&running.members);
                Ok(())
            })
        };
        let speed = || {
            if value == "system" {
                Ok(0)
            } else {
                within(name, value, 1..=u32::MAX.into())
            }
        };
        match name {
            "array_size" if value == "default" => self.set_size(None),
            "array_size" => self.set_size(Some(number(name, value, 1024)?)),
            "array_state" => self.set_state(value),
            "bitmap_set_bits" => self.set_bits(status, value),
            "chunk_size" => self.grow().chunk(number(name, value, 1)?).start(),
            "component_size" if value == "0" || value == "max" => {
                self.grow().max_component_size().start()
            }
            "component_size" => self
                .grow()
                .component_size(number(name, value, 1024)?)
                .start(),
            "consistency_policy" => {
                let policies = [
                    Policy::None,
                    Policy::Resync,
                    Policy::Bitmap,
                    Policy::Journal,
                    Policy::Ppl,
                ];
                let policy = policies
                    .into_iter()
                    .find(|policy| policy.to_string() == value);
                self.set_policy(policy.ok_or_else(|| invalid(name, value, "resync or ppl"))?)
            }
            "group_thread_cnt" if value == "0" => Ok(()),
            "group_thread_cnt" => Err(invalid(
                name,
                value,
                "only 0, as each request runs on its caller's thread",
            )),
            "journal_mode" if value == "write-back" => {
                self.set_journal_mode(JournalMode::WriteBack)
            }
            "journal_mode" if value == "write-through" => {
                self.set_journal_mode(JournalMode::WriteThrough)
            }
            "journal_mode" => Err(invalid(name, value, "write-through or write-back")),
            "layout" => {
                let layout = value
                    .parse()
                    .map(Layout::from_number)
                    .or_else(|_| Layout::parse(status.level, value))?;
                self.grow().layout(layout).start()
            }
            "level" => self.grow().level(value.parse::<Level>()?).start(),
            "new_dev" => {
                let device =
                    FileDevice::open(value).map_err(|cause| Error::io(value, "open it", cause))?;
                self.add(device).map(drop)
            }
            "plug_delay" => store(&settings.plug_delay, millis(name, value)?),
            "preread_bypass_threshold" => store(
                &settings.preread_bypass_threshold,
                within(name, value, 0..=*CACHE_PAGES.end())?,
            ),
            "raid_disks" => self
                .grow()
                .raid_disks(within(name, value, 1..=u16::MAX.into())? as usize)
                .start(),
            "resync_start" => self.set_resync_start(
                (value != "none")
                    .then(|| position(name, value))
                    .transpose()?,
            ),
            "rmw_level" => store(&settings.rmw_level, within(name, value, 0..=2)?),
            "safe_mode_delay" => store(&settings.safe_mode_delay, millis(name, value)?),
            "skip_copy" => store(&settings.skip_copy, within(name, value, 0..=1)?),
            "stripe_cache_size" => store(
                &settings.stripe_cache_size,
                within(name, value, CACHE_PAGES)?,
            ),
            "suspend_hi" => self.suspend(&settings.suspend_hi, number(name, value, SECTOR)?),
            "suspend_lo" => self.suspend(&settings.suspend_lo, number(name, value, SECTOR)?),
            "sync_action" => self.set_action(value),
            "sync_max" if value == "max" => store(&settings.sync_max, u64::MAX),
            "sync_max" => store(&settings.sync_max, position(name, value)?),
            "sync_min" => store(&settings.sync_min, position(name, value)?),
            "sync_speed_max" => store(&settings.sync_speed_max, speed()?),
            "sync_speed_min" => store(&settings.sync_speed_min, speed()?),
            _ => Err(ErrorKind::InvalidArgument
                .because(format!("{name} cannot be set on a running array"))),
        }
    }

    fn suspend(&self, bound: &Setting, offset: u64) -> Result<()> {
        self.shared.change(|running, _| {
            running.engine.drain(&running.members)?;
            bound.set(offset);
            Ok(())
        })
    }

    fn set_state(&self, value: &str) -> Result<()> {
        match value {
            "clear" | "inactive" => self.stop(),
            "readonly" => self.set_read_only(true),
            "active" => self.set_read_only(false),
            "clean" => self
                .shared
                .beside_io(|running| running.check_changeable())
                .and_then(|()| self.shared.mark_clean()),
            "read-auto" => self.shared.change(|running, control| {
                let was_syncing =
                    control.end_job(&running.members, Some("the array became read-auto"));
                running.come_to_rest(was_syncing)?;
                control.awaits_first_write = true;
                running.make_writable()
            }),
            _ => Err(invalid(
                "array_state",
                value,
                "clear, inactive, readonly, read-auto, clean or active",
            )),
        }
    }

    fn set_action(&self, value: &str) -> Result<()> {
        match value {
            "check" => self.start_sync(SyncAction::Check),
            "repair" => self.start_sync(SyncAction::Repair),
            // As in md, these only let the array do what it needs to.
            "resync" | "recover" | "reshape" => self.resume_sync(),
            "idle" | "frozen" => self.shared.change(|running, control| {
                control.is_frozen = value == "frozen";
                control.interrupt(running, &format!("sync_action was set to {value}"))
            }),
            _ => Err(invalid(
                "sync_action",
                value,
                "idle, frozen, check, repair, resync, recover or reshape",
            )),
        }
    }

    fn set_resync_start(&self, offset: Option<u64>) -> Result<()> {
        self.shared.change(|running, control| {
            if !control.is_frozen {
                return Err(ErrorKind::Busy
                    .because("resync_start can be set only while sync_action is frozen"));
            }
            if running.awaits_force() {
                running.accept_risk();
            }
            running.forget_resync()?;
            let end = running.engine.sync_extent(SyncAction::Resync);
            offset
                .filter(|&offset| offset < end)
                .map_or(Ok(()), |offset| running.request_resync(Some(offset..end)))
        })
    }

    fn set_bits(&self, status: &Status, value: &str) -> Result<()> {
        let name = "bitmap_set_bits";
        let bitmap = status.bitmap.as_ref().ok_or_else(|| unknown(name))?;
        let parse = |item: &str| -> Result<Range<u64>> {
            let (first, last) = item.split_once('-').unwrap_or((item, item));
            let first = within(name, first, 0..=bitmap.bits.saturating_sub(1))?;
            let last = within(name, last, first..=bitmap.bits.saturating_sub(1))?;
            Ok(first * bitmap.chunk..(last + 1) * bitmap.chunk)
        };
        let ranges = value
            .split_whitespace()
            .map(parse)
            .collect::<Result<Vec<_>>>()?;
        self.shared
            .change(|running, _| running.request_resync(ranges))
    }
}
