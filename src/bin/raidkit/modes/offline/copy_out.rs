//! `--copy-out`.

use std::fs::{self, File};
use std::io::{self, IsTerminal, Seek, SeekFrom, Write};
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::thread;

use raidkit::array::{Array, ErrorKind, Examination, contents_of};
use raidkit::device::{Access, Device, FileDevice};

use crate::args::{Arguments, Opt};
use crate::console;
use crate::failure::{Context, FAILED, Failure, Result, SUCCESS};
use crate::files::{self, Need};
use crate::progress::Progress;

const SECTOR: usize = 512;
/// Runs of zeros this long become holes in a file.
const HOLE_BYTES: usize = 64 << 10;

struct Target<'a> {
    name: &'a Path,
    file: File,
    /// It began empty, so what is skipped reads as zeros.
    is_sparse: bool,
    /// Keeps arrays and mounts off it.
    _lock: Option<FileDevice>,
}

/// Refuses a member of any array: with a glob, it is easy to name one by mistake.
fn check_is_no_member(name: &Path, device: &FileDevice) -> Result<()> {
    match Examination::of(device) {
        Err(error) if error.kind() == ErrorKind::NoSuperblock => Ok(()),
        Err(error) if error.kind() == ErrorKind::Io => Err(error.into()),
        _ => Err(
            Failure::new("is a member of an array, and will not be overwritten")
                .about(name)
                .advise("If it is no longer needed, remove it, or use --zero-superblock on it."),
        ),
    }
}

/// Refuses a file that may be part of an array, although it has no superblock. An earlier copy
/// has the array's size, and is replaced.
fn check_is_no_part(
    args: &Arguments,
    name: &Path,
    file: &FileDevice,
    array_size: u64,
) -> Result<()> {
    let (size, mut start) = (file.size()?, [0; 14]);
    if size == array_size || !name.is_file() || file.read_at(&mut start, 0).is_err() {
        return Ok(());
    }
    let is_as_large = |member: &PathBuf| fs::metadata(member).is_ok_and(|it| it.len() == size);
    let reason = match &start {
        [b'b', b'i', b't', b'm', ..] => "is a bitmap file",
        b"md_backup_data" => "is the backup of a reshape",
        _ if args.operands().iter().any(is_as_large) => "has the size of a member, and may be one",
        _ => return Ok(()),
    };
    Err(
        Failure::new(format!("{reason}, so it will not be overwritten"))
            .about(name)
            .advise("If it is no longer needed, remove it first."),
    )
}

impl<'a> Target<'a> {
    fn standard_output(args: &Arguments) -> Result<Self> {
        let name = Path::new("standard output");
        let file = File::from(
            io::stdout()
                .as_fd()
                .try_clone_to_owned()
                .cannot("use", name)?,
        );
        super::check_is_outside(args, name, &file.metadata().cannot("use", name)?)?;
        if file.is_terminal() {
            return Err(Failure::usage(
                "standard output is a terminal; redirect it, or name a file",
            ));
        }
        Ok(Self {
            name,
            file,
            is_sparse: false,
            _lock: None,
        })
    }

    /// Checks and locks what is at `name`, if that can hold data.
    fn reserve(args: &Arguments, name: &Path) -> Result<Option<FileDevice>> {
        let Ok(existing) = fs::metadata(name) else {
            return Ok(None);
        };
        super::check_is_outside(args, name, &existing)?;
        if !existing.is_file() && !existing.file_type().is_block_device() {
            return Ok(None);
        }
        let device = files::open(name, Need::Write, false)?;
        check_is_no_member(name, &device)?;
        device.lock(Access::Exclusive)?;
        // It could be the very disk that a member is a partition of.
        if !existing.is_file()
            && let Some(contents) = contents_of(&device)?
        {
            return Err(Failure::new(format!("holds {contents}"))
                .about(name)
                .advise("If that is no longer needed, erase it first, as wipefs does."));
        }
        Ok(Some(device))
    }

    fn create(name: &'a Path, lock: Option<FileDevice>, size: u64) -> Result<Self> {
        if let Some(device) = lock.as_ref().filter(|_| !name.is_file())
            && device.size()? < size
        {
            return Err(
                Failure::new(format!("is too small for the array's {size} bytes")).about(name),
            );
        }
        // The array's content is as private as its socket.
        let file = File::options()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(name)
            .cannot("create", name)?;
        Ok(Self {
            name,
            is_sparse: file.metadata().cannot("create", name)?.is_file(),
            file,
            _lock: lock,
        })
    }

    fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let is_hole = |piece: &[u8]| self.is_sparse && *piece == [0; HOLE_BYTES][..piece.len()];
        while let Some(starts_with_hole) = bytes.chunks(HOLE_BYTES).next().map(is_hole) {
            let alike = bytes
                .chunks(HOLE_BYTES)
                .take_while(|piece| is_hole(piece) == starts_with_hole);
            let (run, rest) = bytes.split_at(alike.map(<[u8]>::len).sum());
            if starts_with_hole {
                self.file.seek(SeekFrom::Current(run.len() as i64))?;
            } else {
                self.file.write_all(run)?;
            }
            bytes = rest;
        }
        Ok(())
    }

    fn finish(&mut self) -> io::Result<()> {
        if self.is_sparse {
            let end = self.file.stream_position()?;
            self.file.set_len(end)?;
        }
        let kind = self.file.metadata()?.file_type();
        if kind.is_file() || kind.is_block_device() {
            self.file.sync_all()
        } else {
            Ok(())
        }
    }
}

/// Reads what can be read, down to single sectors. The rest is zeroed, and listed in `lost`.
fn salvage(array: &Array, into: &mut [u8], offset: u64, lost: &mut Vec<Range<u64>>) {
    if array.read(into, offset).is_ok() {
        return;
    }
    if into.len() > SECTOR {
        let (first, second) = into.split_at_mut((into.len() / 2).next_multiple_of(SECTOR));
        salvage(array, first, offset, lost);
        return salvage(array, second, offset + first.len() as u64, lost);
    }
    into.fill(0);
    let end = offset + into.len() as u64;
    match lost.last_mut() {
        Some(last) if last.end == offset => last.end = end,
        _ => lost.push(offset..end),
    }
}

/// Reads on this thread while another writes. Returns the ranges that `force` had to skip.
fn copy(array: &Array, target: &mut Target, force: bool) -> Result<Vec<Range<u64>>> {
    let (size, step, name) = (array.size(), super::buffer_bytes(array)?, target.name);
    let ((filled, to_write), (emptied, to_fill)) = (mpsc::channel::<Vec<u8>>(), mpsc::channel());
    let buffers = [Vec::new(), Vec::new()].into_iter().chain(to_fill);
    let (mut lost, mut progress) = (Vec::new(), Progress::new());
    thread::scope(|scope| {
        let writer = thread::Builder::new().spawn_scoped(scope, move || {
            for buffer in to_write {
                target.write(&buffer)?;
                let _ = emptied.send(buffer);
            }
            target.finish()
        })?;
        let read = (0..size)
            .step_by(step)
            .zip(buffers)
            .try_for_each(|(offset, mut buffer)| {
                buffer.resize((size - offset).min(step as u64) as usize, 0);
                if force {
                    salvage(array, &mut buffer, offset, &mut lost);
                } else {
                    array.read(&mut buffer, offset).map_err(|error| {
                        Failure::new(error).advise(format!(
                            "Only the first {offset} bytes were \
                     copied. --force copies all that can be read."
                        ))
                    })?;
                }
                progress.advance("copy", offset, size);
                // If the writer has failed, it says why below.
                let _ = filled.send(buffer);
                Ok(())
            });
        drop(filled);
        writer
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            .cannot("write to", name)
            .and(read)
    })?;
    Ok(lost)
}

pub fn copy_out(args: &Arguments) -> Result<u8> {
    let (array, mut target) = match args
        .path(Opt::CopyOut)
        .filter(|path| *path != Path::new("-"))
    {
        Some(name) => {
            let (lock, array) = (Target::reserve(args, name)?, super::open(args, Need::Read)?);
            if let Some(file) = &lock {
                check_is_no_part(args, name, file, array.size())?;
            }
            let target = Target::create(name, lock, array.size())?;
            (array, target)
        }
        None => {
            let target = Target::standard_output(args)?;
            (super::open(args, Need::Read)?, target)
        }
    };
    let lost = copy(&array, &mut target, args.has(Opt::Force))?;
    if !lost.is_empty() {
        console::warn(super::assembly::list_ranges(
            "could not be read, and are zeros in the copy",
            &lost,
        ));
        return Ok(FAILED);
    }
    console::inform(format!(
        "copied {} bytes to {}",
        array.size(),
        target.name.display()
    ));
    Ok(SUCCESS)
}
