//! `--copy-in`.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use crate::args::{Arguments, Opt};
use crate::console;
use crate::failure::{Context, Failure, Result, SUCCESS};
use crate::files::Need;
use crate::progress::Progress;

/// What is left of a file or a block device; `None` for a stream.
fn remaining(mut source: &File) -> io::Result<Option<u64>> {
    let kind = source.metadata()?.file_type();
    if !kind.is_file() && !kind.is_block_device() {
        return Ok(None);
    }
    let (start, end) = (source.stream_position()?, source.seek(SeekFrom::End(0))?);
    source
        .seek(SeekFrom::Start(start))
        .map(|_| Some(end.saturating_sub(start)))
}

pub fn copy_in(args: &Arguments) -> Result<u8> {
    let (name, source) = match args
        .path(Opt::CopyIn)
        .filter(|path| *path != Path::new("-"))
    {
        Some(path) => (path, File::open(path)),
        None => (
            Path::new("standard input"),
            io::stdin().as_fd().try_clone_to_owned().map(File::from),
        ),
    };
    let source = source.cannot("open", name)?;
    super::check_is_outside(args, name, &source.metadata().cannot("read", name)?)?;
    let length = remaining(&source).cannot("read", name)?;
    let array = super::open(args, Need::Write)?;
    let (size, step) = (array.size(), super::buffer_bytes(&array)?);
    if let Some(length) = length.filter(|&length| length > size) {
        let refusal =
            format!("has {length} bytes, and the array holds only {size}; nothing was copied");
        return Err(Failure::new(refusal).about(name));
    }

    let (mut buffer, mut copied, mut progress) = (Vec::with_capacity(step), 0, Progress::new());
    loop {
        buffer.clear();
        if (&source)
            .take(step as u64)
            .read_to_end(&mut buffer)
            .cannot("read", name)?
            == 0
        {
            break;
        }
        let fitting = (size - copied).min(buffer.len() as u64);
        array.write(&buffer[..fitting as usize], copied)?;
        copied += fitting;
        if fitting < buffer.len() as u64 {
            return Err(Failure::new(format!(
                "is longer than the array; only its first {size} bytes were copied"
            ))
            .about(name));
        }
        progress.advance("copy", copied, length.unwrap_or(0));
    }
    array.stop()?;
    console::inform(format!("copied {copied} bytes to the array"));
    Ok(SUCCESS)
}
