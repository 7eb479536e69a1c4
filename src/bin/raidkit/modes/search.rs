//! Finding arrays in the configuration.

use std::path::{Path, PathBuf};

use raidkit::array::Status;
use raidkit::config::{ArrayLine, Config, FoundMember};

use crate::args::{Arguments, Opt};
use crate::console;
use crate::daemon::ArrayPath;
use crate::failure::{Failure, Result};
use crate::text::printable;

/// The array's name without its host.
pub fn bare_name(found: &FoundMember) -> &str {
    let name = &found.superblock.name;
    name.split_once(':').map_or(name, |(_, bare)| bare)
}

pub fn describe_array(found: &FoundMember) -> String {
    match found.superblock.name.as_str() {
        "" => found.superblock.uuid.to_string(),
        name => format!("{} ({})", found.superblock.uuid, printable(name)),
    }
}

/// Where its array could be served, the best first. No name leads out of the run directory.
pub fn paths_for_array(found: &FoundMember) -> impl Iterator<Item = PathBuf> + use<> {
    let tame = |c: char| {
        if c.is_ascii_alphanumeric() || "-_".contains(c) {
            c
        } else {
            '-'
        }
    };
    let name = found.superblock.preferred_minor.map_or_else(
        || bare_name(found).chars().map(tame).collect(),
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

fn read_config(args: &Arguments) -> Result<Config> {
    Ok(match args.value(Opt::Config) {
        // Without a DEVICE line, the partitions are the candidates.
        Some(word) if word == "partitions" || word == "none" => Config::default(),
        Some(path) => Config::read(path)?,
        None => Config::system()?,
    })
}

pub fn load_config(args: &Arguments) -> Result<Config> {
    let config = read_config(args)?;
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
    match read_config(args) {
        Err(error) if args.has(Opt::Config) => Err(error),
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
        .filter(|host| !is_ignore(host))
        .map(String::from)
        .or(config.homehost);
    Ok(config.home_host())
}

fn is_ignore(host: &str) -> bool {
    host.eq_ignore_ascii_case("<ignore>")
}

/// Whether an array of another host may have its name here, unless that is taken.
pub fn ignores_hosts(args: &Arguments, config: &Config) -> Result<bool> {
    let hosts = [args.text(Opt::Homehost)?, config.homehost.as_deref()];
    Ok(hosts.into_iter().flatten().any(is_ignore))
}

pub fn line_for<'a>(config: &'a Config, location: &ArrayPath) -> Option<&'a ArrayLine> {
    let is_there =
        |path: PathBuf| ArrayPath::of(&path).is_ok_and(|other| other.socket == location.socket);
    config
        .arrays
        .iter()
        .find(|line| line.path().is_some_and(is_there))
}

/// Whether `device` has domains, and `array`'s members between them are in all of those.
pub fn is_in_domains(config: &Config, device: &Path, array: &Status) -> bool {
    let domains_of = |path: &Path| {
        config
            .policy_for(path, array.metadata.unwrap_or_default())
            .domains
    };
    let of_array: Vec<_> = array
        .members
        .iter()
        .flat_map(|member| domains_of(member.name.as_ref()))
        .collect();
    let own = domains_of(device);
    !own.is_empty() && own.iter().all(|domain| of_array.contains(domain))
}

pub fn minor_of(location: &ArrayPath) -> Result<u32> {
    location
        .minor()
        .ok_or_else(|| Failure::usage("has no minor number, as md0 would").about(&location.name))
}

/// What the command line says of the array that is meant. A value for `--update` is not that.
pub fn identity(args: &Arguments, location: Option<&ArrayPath>) -> Result<ArrayLine> {
    let is_kept = |what| args.values(Opt::Update).all(|update| update != what);
    let super_minor = match location {
        Some(location) if args.is(Opt::SuperMinor, "dev") => Some(minor_of(location)?),
        _ => args.number(Opt::SuperMinor)?,
    };
    let mut line = ArrayLine::default();
    line.uuid = args.parsed(Opt::Uuid)?.filter(|_| is_kept("uuid"));
    line.name = args
        .text(Opt::Name)?
        .filter(|_| is_kept("name"))
        .map(String::from);
    line.metadata = args
        .parsed(Opt::Metadata)?
        .filter(|_| !args.is(Opt::Metadata, "1"));
    line.super_minor = super_minor;
    Ok(line)
}
