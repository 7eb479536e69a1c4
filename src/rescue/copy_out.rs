//! Copying an array to a file.

use std::fs::{self, File};
use std::ops::{ControlFlow, Range};
use std::path::Path;
use std::sync::mpsc;
use std::thread;

use super::copy_in::buffer_bytes;
use super::progress::{Observer, Progress};
use super::target::Target;
use crate::array::{Array, Error, Remedy};
use crate::members::Result;

const SECTOR: usize = 512;

/// The plan for a copy of an array.
#[derive(Debug)]
#[must_use]
pub struct CopyOut<'a> {
    array: &'a Array,
    force: bool,
    observer: Observer<'a>,
}

/// What became of a copy.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CopyReport {
    /// The bytes that could not be read, and are zeros in the copy.
    pub lost: Vec<Range<u64>>,
}

impl<'a> CopyOut<'a> {
    /// Plans a copy of `array`.
    pub fn new(array: &'a Array) -> Self {
        Self {
            array,
            force: false,
            observer: Observer::default(),
        }
    }

    /// Goes on past what cannot be read, and lists it in the report.
    pub fn force(mut self, force: bool) -> Self {
        self.force = force;
        self
    }

    /// Calls `observe` after every few MiB. If it breaks, the copy fails as
    /// [`Interrupted`](crate::array::ErrorKind::Interrupted).
    pub fn progress(mut self, observe: impl FnMut(Progress) -> ControlFlow<()> + 'a) -> Self {
        self.observer = Observer::new(observe);
        self
    }

    /// Copies to the file or block device at `path`, unless that may be part of an array.
    pub fn to_path(self, path: impl AsRef<Path>) -> Result<CopyReport, Error> {
        let members = self.array.status()?;
        let names = members.members.iter().map(|member| &member.name);
        let names = names.chain(members.rejected.iter().map(|rejected| &rejected.name));
        let sizes: Vec<_> = names.flat_map(fs::metadata).map(|it| it.len()).collect();
        let target = Target::create(path.as_ref(), self.array.size(), &sizes)?;
        self.run(target)
    }

    /// Copies to a file that is open already, such as a pipe. Errors call it `name`.
    pub fn to_stream(self, file: File, name: &str) -> Result<CopyReport, Error> {
        self.run(Target::stream(file, name))
    }

    /// Reads on this thread while another writes.
    fn run(mut self, mut target: Target) -> Result<CopyReport> {
        let (size, step) = (self.array.size(), buffer_bytes(self.array)?);
        let ((filled, to_write), (emptied, to_fill)) =
            (mpsc::channel::<Vec<u8>>(), mpsc::channel());
        let buffers = [Vec::new(), Vec::new()].into_iter().chain(to_fill);
        let (mut lost, name) = (Vec::new(), target.name.clone());
        let writer = thread::spawn(move || {
            for buffer in to_write {
                target.write(&buffer)?;
                let _ = emptied.send(buffer);
            }
            target.finish()
        });
        let mut pieces = (0..size).step_by(step as usize).zip(buffers);
        let read = pieces.try_for_each(|(offset, mut buffer)| {
            buffer.resize((size - offset).min(step) as usize, 0);
            if self.force {
                salvage(self.array, &mut buffer, offset, &mut lost);
            } else if let Err(error) = self.array.read(&mut buffer, offset) {
                let error = error.and(format!("Only the first {offset} bytes were copied."));
                return Err(error.unless(Remedy::Force));
            }
            // If the writer has failed, it says why below.
            let _ = filled.send(buffer);
            self.observer.tell(offset, size, None)
        });
        drop(filled);
        let written = writer.join();
        let written = written.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        written.map_err(|cause| Error::io(&name, "write to it", cause))?;
        read.map(|()| CopyReport { lost })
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
