//! The options for a new write-intent bitmap, which Create, Build and Grow share.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use raidkit::array::contents_of;
use raidkit::device::{Access, Device};

use crate::args::{Arguments, Opt};
use crate::daemon::protocol::NewBitmap;
use crate::failure::{Context, Failure, Result};
use crate::files::{self, FullPath, Need};

const DEFAULT_WRITE_BEHIND: u32 = 256;

/// The file that `--bitmap` names, if it names one.
pub fn file(args: &Arguments) -> Result<Option<&Path>> {
    match args.value(Opt::Bitmap) {
        Some(path) if path.as_bytes().contains(&b'/') => Ok(Some(Path::new(path))),
        Some(word) if word == "clustered" || word == "lockless" => Err(Failure::usage(format!(
            "{} bitmaps are not supported",
            word.display()
        ))),
        Some(word) if word != "internal" && word != "none" => Err(Failure::usage(format!(
            "--bitmap takes internal, none or a path with a slash in it, such as ./{}",
            word.display()
        ))),
        _ => Ok(None),
    }
}

/// The bitmap that is asked for, by `--bitmap` or by the consistency policy.
pub fn wanted(args: &Arguments) -> Result<Option<NewBitmap>> {
    let by_policy = args.is(Opt::ConsistencyPolicy, "bitmap");
    if args.is(Opt::Bitmap, "none") || !(args.has(Opt::Bitmap) || by_policy) {
        args.refuse(&[Opt::WriteBehind], "needs a bitmap; add --bitmap=internal")?;
        args.size(Opt::BitmapChunk).and(args.number(Opt::Delay))?;
        args.note_idle(&[Opt::BitmapChunk, Opt::Delay], "without --bitmap");
        return Ok(None);
    }
    let default_write_behind = if args.has(Opt::WriteBehind) {
        DEFAULT_WRITE_BEHIND
    } else {
        0
    };
    Ok(Some(NewBitmap {
        file: file(args)?.map(FullPath::of),
        chunk: args.size(Opt::BitmapChunk)?,
        delay: args.number(Opt::Delay)?,
        write_behind: args
            .number(Opt::WriteBehind)?
            .unwrap_or(default_write_behind),
    }))
}

/// Makes way for a new bitmap file. Only `--force` removes an old one, and never a member.
pub fn clear_way(bitmap: &NewBitmap, force: bool) -> Result<()> {
    let Some(path) = bitmap.file.as_deref().filter(|path| path.exists()) else {
        return Ok(());
    };
    if !force {
        return Err(Failure::new("exists already")
            .about(path)
            .advise("--force replaces it."));
    }
    let old = files::open(path, Need::Write, None)?;
    old.lock(Access::Exclusive)?;
    if let Some(contents) =
        contents_of(&old)?.or_else(|| (!path.is_file()).then(|| "a block device".to_owned()))
    {
        return Err(
            Failure::new(format!("cannot be replaced by a bitmap: it is {contents}")).about(path),
        );
    }
    fs::remove_file(path).cannot("remove", path)
}
