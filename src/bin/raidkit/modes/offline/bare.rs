//! Members that `--level` takes in the order given, whatever superblocks they have.

use std::path::{Path, PathBuf};

use raidkit::array::{Create, Examination};
use raidkit::device::Device;
use raidkit::rescue::Volume;

use super::find;
use crate::args::{Arguments, Opt};
use crate::failure::{Failure, Result};
use crate::modes::create::{self, Listed, is_missing};
use crate::{console, files};

/// The options that mean nothing where superblocks are ignored.
pub const OF_SUPERBLOCKS: &[Opt] = &[
    Opt::Uuid,
    Opt::Name,
    Opt::SuperMinor,
    Opt::Metadata,
    Opt::Bitmap,
    Opt::BackupFile,
    Opt::Volume,
];

/// Whether `args` give a geometry. Refuses the options that belong to the other way.
pub fn is_asked_for(args: &Arguments) -> Result<bool> {
    if args.has(Opt::Level) {
        let reason = "does not go with --level, which ignores superblocks";
        args.refuse(OF_SUPERBLOCKS, reason).map(|()| true)
    } else {
        let of_geometry = [Opt::RaidDevices, Opt::Chunk, Opt::Size, Opt::DataOffset];
        args.refuse(&of_geometry, "goes only with --level")
            .map(|()| false)
    }
}

/// The disk of an operand, which is `DISK#NUMBER` for a partition.
pub fn disk_of(operand: &Path) -> PathBuf {
    let split = operand.to_str().and_then(|text| text.rsplit_once('#'));
    match split {
        Some((disk, number)) if !operand.exists() && number.parse::<u16>().is_ok() => disk.into(),
        _ => operand.to_owned(),
    }
}

/// The plan for the geometry, and what fills each of its slots.
pub fn members(args: &Arguments) -> Result<(Create, Vec<Option<Volume>>)> {
    let operands = find::operands(args)?;
    let plan = create::geometry(args)?.0;
    // For its check of their number.
    Listed::of(args, 0)?;
    let mut disks = Vec::new();
    for operand in operands.iter().filter(|it| !is_missing(it)) {
        let disk = disk_of(operand);
        if disk == *operand || !disks.contains(&disk) {
            disks.push(disk);
        }
    }
    let survey = find::scan(args, &disks)?.disks()?;
    if let Some(problem) = survey.problems().first() {
        return Err(Failure::new(problem));
    }
    let mut members = Vec::new();
    for operand in &operands {
        let found = || {
            let as_path = survey.find(&files::absolute(operand).to_string_lossy());
            as_path.or_else(|error| survey.find(&operand.to_string_lossy()).or(Err(error)))
        };
        let member = (!is_missing(operand)).then(found).transpose()?;
        member.iter().try_for_each(|it| check(args, it))?;
        members.push(member);
    }
    Ok((plan, members))
}

fn check(args: &Arguments, member: &Volume) -> Result<()> {
    member.check()?;
    // Only a partition has one here.
    member.parents().iter().for_each(find::warn_of_notes);
    find::warn_of_notes(member);
    let name = member.name();
    if Examination::of(member).is_err() {
        return Ok(());
    }
    if args.has(Opt::Repair) && !args.has(Opt::Force) {
        let refusal = "has a superblock, which --level would ignore and may overwrite";
        return Err(Failure::new(format!("{name}: {refusal}"))
            .advise("Leave out --level, or if the superblock is wrong, add --force."));
    }
    console::warn(format!("{name}: has a superblock, which --level ignores"));
    Ok(())
}
