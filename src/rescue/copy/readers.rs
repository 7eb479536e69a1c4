//! Reading a volume ahead of its copy, on threads of its own, and handing it over in order.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::os::unix::fs::FileTypeExt;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{Builder, Scope};
use std::{fs, io};

use crate::device::AlignedBuf;
use crate::rescue::read::{Buffer, Effort, Reading};
use crate::rescue::volume::Volume;

/// For files, the kernel reads ahead. Block devices get direct I/O, so there it takes more threads
/// to keep every member busy.
const THREADS_FOR_FILES: usize = 2;
const THREADS_FOR_DEVICES: usize = 8;
/// The least that is read at a time. Whole stripes are, so that no member is read twice.
const WINDOW: u64 = 1 << 20;
/// A direct write waits for the disk, so after the first few windows they are this long.
const DIRECT_WINDOW: u64 = 4 << 20;
const SHORT_WINDOWS: usize = 16;
const MAX_WINDOW: u64 = 32 << 20;
/// No window is begun while so many bytes are being read, or wait to be written.
const MAX_AHEAD: u64 = 64 << 20;

/// A range of the volume, and what reading it gave.
pub(super) struct Window {
    pub range: Range<u64>,
    pub buffer: Buffer,
    pub wrong_members: BTreeMap<String, u64>,
}

pub(super) enum Piece {
    /// Zeros, up to this offset.
    Hole(u64),
    Data(Window),
}

enum Pending {
    Hole(u64),
    /// With the thread of this number.
    Data(usize),
}

pub(super) struct Readers<'a> {
    volume: &'a Volume,
    threads: Vec<(Sender<Window>, Receiver<Window>)>,
    pending: VecDeque<Pending>,
    /// Where the next window starts, and how many came before it.
    planned: (u64, usize),
    ahead: u64,
    is_for_direct_writes: bool,
    spare_buffers: Vec<Buffer>,
}

impl<'a> Readers<'a> {
    pub fn start<'scope>(
        scope: &'scope Scope<'scope, 'a>,
        volume: &'a Volume,
        offset: u64,
        verify: bool,
        is_for_direct_writes: bool,
    ) -> io::Result<Self> {
        let is_device = |path| fs::metadata(path).is_ok_and(|it| it.file_type().is_block_device());
        let threads = match volume.0.inputs.iter().any(is_device) {
            true => THREADS_FOR_DEVICES,
            false => THREADS_FOR_FILES,
        };
        let spawn = |_| {
            let ((ask, asked), (answer, answers)) = (channel::<Window>(), channel());
            Builder::new().spawn_scoped(scope, move || {
                let mut reading = Reading::new(Effort::Gentle, verify);
                for mut window in asked {
                    let Range { start, end } = window.range;
                    let into = window.buffer.sectors((end - start) as usize);
                    reading.salvage(&*volume.0.view.source, into, start);
                    window.wrong_members = std::mem::take(&mut reading.wrong_members);
                    if answer.send(window).is_err() {
                        break;
                    }
                }
            })?;
            Ok((ask, answers))
        };
        Ok(Self {
            volume,
            threads: (0..threads).map(spawn).collect::<io::Result<_>>()?,
            pending: VecDeque::new(),
            planned: (offset, 0),
            ahead: 0,
            is_for_direct_writes,
            spare_buffers: Vec::new(),
        })
    }

    fn plan_next(&mut self) {
        let (view, (start, count)) = (&self.volume.0.view, self.planned);
        let zeros_end = self.volume.zeros_until(start);
        if zeros_end > start {
            self.planned.0 = zeros_end;
            return self.pending.push_back(Pending::Hole(zeros_end));
        }
        let window = match self.is_for_direct_writes && count >= SHORT_WINDOWS {
            true => DIRECT_WINDOW,
            false => WINDOW,
        };
        // A copy can be resumed at any sector, and direct writes take only whole pages.
        let end = (start + window).next_multiple_of(AlignedBuf::ALIGN as u64);
        let end = view.source.boundary(view.size.min(end));
        let end = end.min(start + MAX_WINDOW).min(view.size);
        let thread = count % self.threads.len();
        self.ahead += end - start;
        // If the thread has panicked, its scope says so.
        let _ = self.threads[thread].0.send(Window {
            range: start..end,
            buffer: self.spare_buffers.pop().unwrap_or_default(),
            wrong_members: BTreeMap::new(),
        });
        self.pending.push_back(Pending::Data(thread));
        self.planned = (end, count + 1);
    }

    pub fn next(&mut self) -> Option<Piece> {
        while self.pending.len() < self.threads.len() + 2
            && self.ahead < MAX_AHEAD
            && self.planned.0 < self.volume.0.view.size
        {
            self.plan_next();
        }
        Some(match self.pending.pop_front()? {
            Pending::Hole(end) => Piece::Hole(end),
            Pending::Data(thread) => {
                let window = self.threads[thread].1.recv().ok()?;
                self.ahead -= window.range.end - window.range.start;
                Piece::Data(window)
            }
        })
    }

    pub fn reuse(&mut self, buffer: Buffer) {
        self.spare_buffers.push(buffer);
    }
}
