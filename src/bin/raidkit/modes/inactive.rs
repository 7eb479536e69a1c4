//! An array that has too few members to start unasked, and waits for more or for `--run`.
//!
//! It is only a note in the run directory: it has no process, and holds no member.

use std::fs;
use std::path::Path;

use raidkit::array::{MemberState, Remedy, Status};
use serde::{Deserialize, Serialize};

use super::start::Assembly;
use crate::console;
use crate::daemon::{ArrayPath, Serving, control_files};
use crate::failure::{Context, Failure, Result, SUCCESS};
use crate::files::{FullPath, Need};
use crate::text::counted;

#[derive(Serialize, Deserialize)]
pub struct Inactive {
    pub array: FullPath,
    pub assembly: Assembly,
    pub serving: Serving,
    pub read_only: bool,
}

impl Inactive {
    fn read(note: &Path) -> Option<Self> {
        serde_json::from_slice(&fs::read(note).ok()?).ok()
    }

    pub fn at(location: &ArrayPath) -> Option<Self> {
        Self::read(&location.inactive_note())
    }

    pub fn all() -> Result<Vec<Self>> {
        let mut all: Vec<_> = control_files(ArrayPath::INACTIVE)?
            .iter()
            .filter_map(|note| Self::read(note))
            .collect();
        all.sort_by(|one, other| one.array.cmp(&other.array));
        Ok(all)
    }

    pub fn save(&self, location: &ArrayPath) -> Result<()> {
        let note = location.inactive_note();
        fs::write(&note, serde_json::to_vec(self).map_err(Failure::new)?).cannot("write", &note)
    }

    /// Returns whether there was one.
    pub fn forget(location: &ArrayPath) -> bool {
        fs::remove_file(location.inactive_note()).is_ok()
    }

    /// Starts the array. If only `--run` is lacking, it is left to wait for that.
    pub fn start(&self, path: &Path) -> Result<u8> {
        self.launch(path, |refusal, location| {
            let may_wait = self.assembly.updates.is_empty() && !self.serving.foreground;
            if may_wait && self.lacks_only_run(&refusal) {
                self.save(location)?;
            }
            Ok(refusal.about(path))
        })
    }

    /// Starts the array. If more members could mend what it lacks, it waits, and that is no failure.
    /// `on_waiting` then learns whether `--run` would start it.
    pub fn start_if_ready(&self, on_waiting: impl FnOnce(bool) -> Result<()>) -> Result<u8> {
        self.launch(&self.array, |refusal, location| {
            if !matches!(
                refusal.remedy,
                Some(Remedy::FindMembers | Remedy::RunDegraded | Remedy::Force)
            ) {
                return Ok(refusal.about(&self.array));
            }
            self.save(location)?;
            let reason = refusal.message.lines().next().unwrap_or_default();
            console::inform(format!(
                "{} is not started yet: {reason}",
                self.array.display()
            ));
            on_waiting(self.lacks_only_run(&refusal))?;
            Ok(Failure::new("").with_code(SUCCESS))
        })
    }

    fn lacks_only_run(&self, refusal: &Failure) -> bool {
        refusal.remedy == Some(Remedy::RunDegraded)
            || (refusal.remedy == Some(Remedy::Force) && self.lacks_journal())
    }

    /// Whether the array has a journal, and that is not among the members.
    pub fn lacks_journal(&self) -> bool {
        const HAS_JOURNAL: u32 = 1 << 9;
        let members = self.assembly.examine();
        let superblocks = || members.iter().map(|it| &it.superblock);
        superblocks().any(|it| it.feature_map & HAS_JOURNAL != 0)
            && superblocks().all(|it| it.state != MemberState::Journal)
    }

    fn launch(
        &self,
        path: &Path,
        on_refusal: impl FnOnce(Failure, &ArrayPath) -> Result<Failure>,
    ) -> Result<u8> {
        let (location, need) = (ArrayPath::of(&self.array)?, Need::of_array(self.read_only));
        let start = |runtime| {
            let started = self.assembly.start(need, self.serving.direct, runtime);
            started.or_else(|refusal| Err(on_refusal(refusal, &location)?))
        };
        self.serving
            .launch(&location, start, |status| describe(path, status))
            .map(|()| SUCCESS)
    }
}

pub fn describe(path: &Path, status: &Status) -> String {
    let count = |role| status.members.iter().filter(|it| it.state == role).count();
    let mut text = format!(
        "{} has been started with {}",
        path.display(),
        counted(count(MemberState::Active), "drive")
    );
    if status.degraded > 0 {
        text += &format!(" (out of {})", status.raid_disks);
    }
    if count(MemberState::Rebuilding) > 0 {
        text += &format!(" and {} rebuilding", count(MemberState::Rebuilding));
    }
    if count(MemberState::Spare) > 0 {
        text += &format!(" and {}", counted(count(MemberState::Spare), "spare"));
    }
    text + "."
}
