//! `--copy-in`.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use raidkit::array::{Remedy, Runtime};
use raidkit::rescue::CopyIn;

use super::{find, signals};
use crate::args::{Arguments, Opt};
use crate::failure::{Context, Failure, Result, SUCCESS};
use crate::files::{self, Need};
use crate::modes::start::Assembly;
use crate::modes::{bitmap, search};
use crate::{console, progress};

/// Refuses to copy from a file that is part of the array.
fn check_is_outside(args: &Arguments, name: &Path, file: &Metadata) -> Result<()> {
    let others = bitmap::file(args)?
        .into_iter()
        .chain(args.path(Opt::BackupFile));
    let mut parts = args.operands().into_iter().chain(others.map(PathBuf::from));
    match parts.find(|part| fs::metadata(part).is_ok_and(|part| files::is_same(&part, file))) {
        Some(part) => Err(Failure::new(format!(
            "is the same file as {}, a member or part of the array",
            part.display()
        ))
        .about(name)),
        None => Ok(()),
    }
}

pub fn copy_in(args: &Arguments) -> Result<u8> {
    let (name, source) = match args.path(Opt::CopyIn) {
        Some(path) if path != Path::new("-") => (path, File::open(path)),
        _ => (
            Path::new("standard input"),
            io::stdin().as_fd().try_clone_to_owned().map(File::from),
        ),
    };
    let source = source.cannot("open", name)?;
    check_is_outside(args, name, &source.metadata().cannot("read", name)?)?;
    let (members, identity) = (find::operands(args)?, search::identity(args, None)?);
    // Assembly would take the array that has the most members, which may not be the one meant.
    if let Ok(survey) = find::survey(args, &members, &identity)
        && survey
            .choose()
            .is_err_and(|it| it.remedy() == Some(Remedy::ChooseVolume))
    {
        find::choose(args, &survey, &identity)?;
    }
    let mut assembly = Assembly::of(args)?;
    assembly.choose(&identity, &members)?;
    let array = assembly.start(Need::Write, args.direct()?, Runtime::new())?;
    let array = signals::stop_on_signal(array)?;
    let copy = CopyIn::new(&array).progress(progress::observer("copy"));
    let copied = copy.run(&source, &name.to_string_lossy())?;
    array.stop()?;
    console::inform(format!("copied {copied} bytes to the array"));
    Ok(SUCCESS)
}
