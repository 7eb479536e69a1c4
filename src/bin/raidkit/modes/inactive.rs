//! An array that was assembled with too few members to start unasked, and waits for `--run`.
//!
//! It is only a note in the run directory: it has no process, and holds no member.

use std::fs;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::start::Assembly;
use crate::daemon::{ArrayPath, Serving, control_files};
use crate::failure::{Context, Failure, Result};
use crate::files::FullPath;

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
}
