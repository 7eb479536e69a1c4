//! Reading the names of levels and layouts.

use std::str::FromStr;

use super::{Error, Layout, Level, names};

impl FromStr for Level {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        Self::ALL
            .into_iter()
            .find(|level| level.names().contains(&name))
            .ok_or_else(|| Error::UnknownLevel(name.to_owned()))
    }
}

impl Layout {
    /// Reads a layout of `level` as mdadm's `--layout` does: `left-symmetric` or `ls`, `n2`,
    /// `original`, `read-transient100` or `rt100`.
    ///
    /// # Errors
    ///
    /// [`Error::UnknownLayout`], whose text lists what the level accepts.
    pub fn parse(level: Level, name: &str) -> Result<Self, Error> {
        names::find(level, name).ok_or_else(|| Error::UnknownLayout {
            level,
            name: name.to_owned(),
        })
    }
}
