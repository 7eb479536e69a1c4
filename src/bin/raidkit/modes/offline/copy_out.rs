//! `--copy-out`.

use std::fs::{self, File};
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::Path;

use raidkit::array::{Error, ErrorKind, Remedy};
use raidkit::rescue::CopyOut;

use super::open;
use crate::args::{Arguments, Opt};
use crate::failure::{Context, FAILED, Failure, Result, SUCCESS};
use crate::files::Need;
use crate::modes::start::list_ranges;
use crate::{console, progress};

fn standard_output(args: &Arguments, name: &Path) -> Result<File> {
    let file = io::stdout().as_fd().try_clone_to_owned();
    let file = File::from(file.cannot("use", name)?);
    open::check_is_outside(args, name, &file.metadata().cannot("use", name)?)?;
    if file.is_terminal() {
        return Err(Failure::usage(
            "standard output is a terminal; redirect it, or name a file",
        ));
    }
    Ok(file)
}

fn explain(error: Error) -> Failure {
    let advice = match (error.kind(), error.remedy()) {
        (ErrorKind::WouldOverwrite, _) => {
            "If it is no longer needed, remove it, or erase it with --zero-superblock or wipefs."
        }
        (_, Some(Remedy::Force)) => "--force copies all that can be read.",
        _ => return error.into(),
    };
    Failure::from(error).advise(advice)
}

pub fn copy_out(args: &Arguments) -> Result<u8> {
    let path = args.path(Opt::CopyOut).filter(|it| *it != Path::new("-"));
    let name = path.unwrap_or(Path::new("standard output"));
    let stream = path.is_none().then(|| standard_output(args, name));
    if let Some(Ok(existing)) = path.map(fs::metadata) {
        open::check_is_outside(args, name, &existing)?;
    }
    let (stream, array) = (stream.transpose()?, open::array(args, Need::Read)?);
    let copy = CopyOut::new(&array)
        .force(args.has(Opt::Force))
        .progress(progress::observer());
    let report = match stream {
        Some(file) => copy.to_stream(file, &name.to_string_lossy()),
        None => copy.to_path(name),
    };
    let lost = report.map_err(explain)?.lost;
    if !lost.is_empty() {
        let what = "could not be read, and are zeros in the copy";
        console::warn(list_ranges(what, &lost));
        return Ok(FAILED);
    }
    let (size, name) = (array.size(), name.display());
    console::inform(format!("copied {size} bytes to {name}"));
    Ok(SUCCESS)
}
