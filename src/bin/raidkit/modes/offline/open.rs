//! Starting the array that a job is for.

use std::collections::BTreeMap;
use std::fs::{self, Metadata};
use std::path::{Path, PathBuf};
use std::process;
use std::sync::Arc;

use parking_lot::Mutex;
use raidkit::array::{Array, Examination, Runtime};
use raidkit::config::ArrayLine;
use raidkit::layout::{Layout, Level};

use crate::args::{Arguments, Opt};
use crate::failure::{Failure, Result};
use crate::files::{self, Need};
use crate::modes::create::{self, Listed};
use crate::modes::start::Assembly;
use crate::modes::{bitmap, search};
use crate::{console, sys};

/// Held by the thread that stops the array after a signal.
static INTERRUPTION: Mutex<()> = Mutex::new(());

/// A job fails when its array is stopped under it. The signal is then what is to be reported.
pub fn unless_interrupted<T>(outcome: T) -> T {
    drop(INTERRUPTION.lock());
    outcome
}

/// Starts the array that the operands are the members of.
pub fn array(args: &Arguments, need: Need) -> Result<Arc<Array>> {
    let (members, direct) = (args.operands(), args.has(Opt::Direct));
    if members.is_empty() {
        return Err(Failure::usage(format!(
            "{} needs the array's members",
            args.mode.option()
        )));
    }
    sys::raise_descriptor_limit();
    let array = if args.has(Opt::Level) {
        let of_superblocks = [
            Opt::Uuid,
            Opt::Name,
            Opt::SuperMinor,
            Opt::Metadata,
            Opt::Bitmap,
            Opt::BackupFile,
        ];
        args.refuse(
            &of_superblocks,
            "does not go with --level, which ignores superblocks",
        )?;
        check_superblocks_may_be_ignored(args, need, &members)?;
        let plan = create::geometry(args)?
            .0
            .assume_clean(true)
            .read_only(need != Need::Write);
        Listed::of(args, 0)?.join(plan, need, direct)?.start()?
    } else {
        args.refuse(
            &[Opt::RaidDevices, Opt::Chunk, Opt::Size, Opt::DataOffset],
            "goes only with --level",
        )?;
        let mut assembly = Assembly::of(args)?;
        let identity = search::identity(args, None)?;
        check_one_array_is_meant(&identity, &members)?;
        assembly.choose(&identity, &members)?;
        assembly.accepts_fewer |= need == Need::Read;
        assembly.start(need, direct, Runtime::new())?
    };
    let array = Arc::new(array);
    if need != Need::Read {
        // Not a strong reference: that would keep the array from stopping when it is dropped.
        let interrupted = Arc::downgrade(&array);
        sys::on_termination(move |signal| {
            let _until_the_exit = INTERRUPTION.lock();
            let stopped = interrupted.upgrade().map_or(Ok(()), |array| array.stop());
            console::warn(
                stopped.map_or_else(|error| error.to_string(), |()| "interrupted".to_owned()),
            );
            process::exit(128 + i32::from(signal));
        })?;
    }
    Ok(array)
}

fn check_superblocks_may_be_ignored(
    args: &Arguments,
    need: Need,
    members: &[PathBuf],
) -> Result<()> {
    let Some(found) = raidkit::config::find_members(members).into_iter().next() else {
        return Ok(());
    };
    if need != Need::Read && !args.has(Opt::Force) {
        return Err(
            Failure::new("has a superblock, which --level would ignore and may overwrite")
                .about(&found.path)
                .advise("Leave out --level, or if the superblock is wrong, add --force."),
        );
    }
    console::warn(format!(
        "{}: has a superblock, which --level ignores",
        found.path.display()
    ));
    Ok(())
}

/// A few strays are only left out. A second array that could start may be the one that is wanted.
fn check_one_array_is_meant(identity: &ArrayLine, members: &[PathBuf]) -> Result<()> {
    let mut arrays = BTreeMap::<_, Vec<_>>::new();
    for found in raidkit::config::find_members(members)
        .into_iter()
        .filter(|found| identity.matches(found))
    {
        arrays
            .entry(search::describe_array(&found))
            .or_default()
            .push(found);
    }
    arrays.retain(|_, members| {
        let Examination {
            level,
            layout,
            raid_disks,
            ..
        } = members[0].superblock;
        members.len() >= fewest_members(level, layout, raid_disks)
    });
    if arrays.len() < 2 {
        return Ok(());
    }
    let lines = arrays.iter().map(|(array, members)| {
        let paths: Vec<_> = members
            .iter()
            .map(|it| it.path.display().to_string())
            .collect();
        format!(
            "\n  {array}, {}: {}",
            members[0].superblock.level,
            paths.join(" ")
        )
    });
    let found = format!(
        "the devices belong to different arrays:{}",
        lines.collect::<String>()
    );
    Err(Failure::new(found).advise("Choose one with --uuid or --name."))
}

/// With so many, if they are the right ones, an array has all of its data.
fn fewest_members(level: Level, layout: Layout, raid_disks: usize) -> usize {
    match level {
        Level::Raid1 | Level::Multipath => 1,
        Level::Raid10 => {
            let copies = usize::from(layout.near_copies()) * usize::from(layout.far_copies());
            raid_disks.div_ceil(copies.max(1))
        }
        level => raid_disks.saturating_sub(level.parity_count()),
    }
}

/// Refuses to copy to or from a file that is part of the array.
pub fn check_is_outside(args: &Arguments, name: &Path, file: &Metadata) -> Result<()> {
    let mut parts = args.operands();
    parts.extend(
        bitmap::file(args)?
            .into_iter()
            .chain(args.path(Opt::BackupFile))
            .map(PathBuf::from),
    );
    match parts
        .iter()
        .find(|part| fs::metadata(part).is_ok_and(|part| files::is_same(&part, file)))
    {
        Some(part) => Err(Failure::new(format!(
            "is the same file as {}, a member or part of the array",
            part.display()
        ))
        .about(name)),
        None => Ok(()),
    }
}
