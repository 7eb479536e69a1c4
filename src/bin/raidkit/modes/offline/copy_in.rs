//! `--copy-in`.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use raidkit::rescue::CopyIn;

use super::open;
use crate::args::{Arguments, Opt};
use crate::failure::{Context, Result, SUCCESS};
use crate::files::Need;
use crate::{console, progress};

pub fn copy_in(args: &Arguments) -> Result<u8> {
    let (name, source) = match args.path(Opt::CopyIn) {
        Some(path) if path != Path::new("-") => (path, File::open(path)),
        _ => (
            Path::new("standard input"),
            io::stdin().as_fd().try_clone_to_owned().map(File::from),
        ),
    };
    let source = source.cannot("open", name)?;
    open::check_is_outside(args, name, &source.metadata().cannot("read", name)?)?;
    let array = open::array(args, Need::Write)?;
    let copy = CopyIn::new(&array).progress(progress::observer());
    let copied = copy.run(&source, &name.to_string_lossy())?;
    array.stop()?;
    console::inform(format!("copied {copied} bytes to the array"));
    Ok(SUCCESS)
}
