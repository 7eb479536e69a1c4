//! `--assemble --readonly` of what only a scan finds: members in partitions, images with gaps,
//! arrays on arrays, and logical volumes.

use std::path::PathBuf;

use raidkit::array::{Array, Presence, Runtime};
use raidkit::config::ArrayLine;
use raidkit::layout::Level;
use raidkit::rescue::{Condition, Volume, VolumeKind};

use super::find;
use crate::args::{Arguments, Opt};
use crate::console;
use crate::failure::Result;
use crate::modes::start::{explain, start_plan};

/// Whether an assembly of `paths` needs more than their files as they are.
pub fn needs_scan(args: &Arguments, paths: &[PathBuf], identity: &ArrayLine) -> Result<bool> {
    if !args.has(Opt::ReadOnly) || args.has(Opt::Update) || paths.is_empty() {
        let reason = "goes only with --readonly and a list of disks";
        return args
            .refuse(&[Opt::Volume, Opt::Mapfile], reason)
            .map(|()| false);
    }
    if args.has(Opt::Volume) || args.has(Opt::Mapfile) {
        return Ok(true);
    }
    let Ok(survey) = find::survey(args, paths, identity) else {
        return Ok(false);
    };
    let chosen = find::choose(args, &survey, identity);
    let candidates = match &chosen {
        Ok(volume) if volume.kind() == VolumeKind::Array => volume.parents(),
        _ => survey.volumes(),
    };
    let mut members = candidates.iter().filter(|it| it.membership().is_some());
    Ok(members.any(|it| it.kind() != VolumeKind::Disk || it.condition() == Condition::Damaged))
}

/// Starts `volume`, which must be an array, read-only.
pub fn start_array(
    args: &Arguments,
    volume: &Volume,
    presence: Presence,
    runtime: Runtime,
) -> Result<Array> {
    let plan = volume.assemble().map_err(explain)?;
    let plan = plan.require(presence).force(args.has(Opt::Force));
    start_plan(plan, runtime)
}

/// What `--assemble --readonly` serves. With `--volume`, that is an array of one member.
pub fn start(
    args: &Arguments,
    paths: &[PathBuf],
    identity: &ArrayLine,
    runtime: Runtime,
) -> Result<Array> {
    let (is_forced, is_array) = (args.has(Opt::Force), !args.has(Opt::Volume));
    let mut volume = find::volume(args, paths, identity, is_array)?;
    if is_array {
        let presence = match args.has(Opt::NoDegraded) {
            true => Presence::All,
            false => Presence::Enough,
        };
        return start_array(args, &volume, presence, runtime);
    }
    args.refuse(&[Opt::NoDegraded], "does not go with --volume")?;
    match volume.check() {
        Err(reason) if is_forced && volume.condition() == Condition::NeedsForce => {
            console::warn(format_args!(
                "{reason}\nWhat is lost gives errors, and what is at risk may read wrong."
            ));
        }
        outcome => outcome.map_err(explain)?,
    }
    if is_forced {
        volume = volume.forced();
    }
    let plan = Array::build(Level::Linear).member(volume).read_only(true);
    Ok(plan.runtime(runtime).start()?)
}
