//! Finding arrays in the configuration, and their members among devices.

use std::path::{Path, PathBuf};

use raidkit::array::{Examination, Metadata};

use crate::args::{Arguments, Opt};
use crate::config::{ArrayLine, Config};
use crate::console;
use crate::daemon::Place;
use crate::failure::{Failure, Result};
use crate::files::{self, Need};
use crate::text::printable;

/// A device that has a superblock.
pub struct Found {
    pub path: PathBuf,
    pub superblock: Examination,
}

/// Those of `devices` that have a superblock which can be read.
pub fn survey(devices: &[PathBuf]) -> Vec<Found> {
    let examine = |path: &PathBuf| {
        let superblock = Examination::of(&files::open(path, Need::Read, false).ok()?).ok()?;
        Some(Found {
            path: path.clone(),
            superblock,
        })
    };
    devices.iter().filter_map(examine).collect()
}

impl Found {
    pub fn fits(&self, identity: &ArrayLine) -> bool {
        identity.matches(&self.superblock, &self.path)
    }

    /// The array's name without its host.
    pub fn bare_name(&self) -> &str {
        let name = &self.superblock.name;
        name.split_once(':').map_or(name, |(_, bare)| bare)
    }

    pub fn describe_array(&self) -> String {
        match self.superblock.name.as_str() {
            "" => self.superblock.uuid.to_string(),
            name => format!("{} ({})", self.superblock.uuid, printable(name)),
        }
    }

    /// Where its array could be served, the best first. No name leads out of the run directory.
    pub fn paths_for_array(&self) -> impl Iterator<Item = PathBuf> {
        let tame = |c: char| {
            if c.is_ascii_alphanumeric() || "-_".contains(c) {
                c
            } else {
                '-'
            }
        };
        let name = self.superblock.preferred_minor.map_or_else(
            || self.bare_name().chars().map(tame).collect(),
            |minor| minor.to_string(),
        );
        let best = if name.parse::<u32>().is_ok() {
            format!("/dev/md{name}")
        } else {
            format!("/dev/md/{name}")
        };
        let others = (0..).map({
            let name = name.clone();
            move |number| format!("/dev/md/{name}_{number}")
        });
        (!name.is_empty())
            .then_some(best)
            .into_iter()
            .chain(others)
            .map(PathBuf::from)
    }
}

pub fn load_config(args: &Arguments) -> Result<Config> {
    let config = Config::load(args.value(Opt::Config)).map_err(Failure::new)?;
    config.warnings.iter().for_each(console::inform);
    Ok(config)
}

/// It is not refused, because scripts give it to every command alike.
pub fn note_config_is_unused(args: &Arguments) {
    if args.has(Opt::Config) {
        console::inform("--config changes nothing here, and is not read");
    }
}

/// For what needs no more than the host: a broken file is an error only if it was asked for.
pub fn config_if_sound(args: &Arguments) -> Result<Config> {
    match Config::load(args.value(Opt::Config)) {
        Err(error) if args.has(Opt::Config) => Err(Failure::new(error)),
        config => Ok(config.unwrap_or_default()),
    }
}

/// As [`home_host`], for a command that has no other use for the configuration.
pub fn configured_host(args: &Arguments) -> Result<Option<String>> {
    home_host(args, &config_if_sound(args)?)
}

/// The host that new names get, and that reports call local.
pub fn home_host(args: &Arguments, config: &Config) -> Result<Option<String>> {
    let mut config = config.clone();
    config.homehost = args
        .text(Opt::Homehost)?
        .map(String::from)
        .or(config.homehost);
    Ok(config.home_host())
}

/// Where a line has its array served. As in mdadm, a bare name is under /dev/md.
pub fn path_of(line: &ArrayLine) -> Option<PathBuf> {
    let device = line.device.as_ref().filter(|_| !line.ignored)?;
    Some(if device.parent() == Some(Path::new("")) {
        Path::new("/dev/md").join(device)
    } else {
        device.clone()
    })
}

pub fn line_for<'a>(config: &'a Config, place: &Place) -> Option<&'a ArrayLine> {
    let is_there = |path: PathBuf| Place::of(&path).is_ok_and(|other| other.socket == place.socket);
    config
        .arrays
        .iter()
        .find(|line| path_of(line).is_some_and(is_there))
}

/// Whether `line` tells one array from others.
pub fn identifies(line: &ArrayLine) -> bool {
    line.uuid.is_some()
        || line.name.is_some()
        || line.super_minor.is_some()
        || !line.devices.is_empty()
}

pub fn minor_of(place: &Place) -> Result<u32> {
    place
        .minor()
        .ok_or_else(|| Failure::usage("has no minor number, as md0 would").about(&place.name))
}

/// What the command line says of the array that is meant. A value for `--update` is not that.
pub fn identity(args: &Arguments, place: Option<&Place>) -> Result<ArrayLine> {
    let is_kept = |what| args.values(Opt::Update).all(|update| update != what);
    let super_minor = match place {
        Some(place) if args.is(Opt::SuperMinor, "dev") => Some(minor_of(place)?),
        _ => args.number(Opt::SuperMinor)?,
    };
    Ok(ArrayLine {
        uuid: args.parsed(Opt::Uuid)?.filter(|_| is_kept("uuid")),
        name: args
            .text(Opt::Name)?
            .filter(|_| is_kept("name"))
            .map(String::from),
        metadata: args
            .parsed::<Metadata>(Opt::Metadata)?
            .filter(|_| !args.is(Opt::Metadata, "1")),
        super_minor,
        ..ArrayLine::default()
    })
}
