//! A copy from its first byte to its last, or to the one that stops it.

use std::time::{Duration, Instant};
use std::{io, thread};

use super::ledger::Ledger;
use super::readers::{Piece, Readers, Window};
use super::report::CopyReport;
use super::sample;
use super::writer::Writer;
use crate::array::{Error, ErrorKind, Remedy};
use crate::members::Result;
use crate::rescue::progress::Observer;
use crate::rescue::read::{Effort, Grade};
use crate::rescue::volume::{Volume, unsound};

/// How much work a crash can cost. The first checkpoints come sooner.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(8);
const FIRST_CHECKPOINT: Duration = Duration::from_millis(500);
/// How many zeros are written between two reports of progress.
const ZEROS_AT_A_TIME: u64 = 16 << 20;
/// A long copy takes its samples first, to warn in good time. A short one takes them last: most
/// are in the page cache by then, and before they would break up the kernel's readahead.
const LONG_COPY_BYTES: u64 = 16 << 30;

/// A copy that is under way.
pub(super) struct Transfer<'a> {
    pub volume: &'a Volume,
    pub force: bool,
    pub verify: bool,
    pub observer: Observer<'a>,
    pub target: Writer,
    pub ledger: Ledger,
    /// Once a flush or the ledger has failed, a later checkpoint would claim too much.
    pub can_checkpoint: bool,
}

impl Transfer<'_> {
    pub fn run(mut self) -> Result<CopyReport> {
        let (is_long, unchecked) = (self.ledger.report.size >= LONG_COPY_BYTES, self.unchecked());
        if is_long {
            self.sample(unchecked);
        }
        let outcome = self.pump().and_then(|()| self.flush());
        let outcome = outcome.map_err(|error| self.give_up(error));
        // What a failed copy leaves may be used too. Whoever cancels one wants no more reading.
        let is_cancelled = matches!(&outcome, Err(it) if it.kind() == ErrorKind::Interrupted);
        if !is_long && !is_cancelled {
            self.sample(unchecked);
        }
        outcome.and_then(|()| self.ledger.close())
    }

    /// The end of what no run verifies: an earlier one may not have, even if this one does.
    fn unchecked(&self) -> u64 {
        let report = &self.ledger.report;
        let flawed = report.lost.bytes + report.at_risk.bytes + report.mismatched.bytes;
        match self.verify {
            false => report.size,
            true if report.verified_bytes + flawed < report.resumed_at => report.resumed_at,
            true => 0,
        }
    }

    fn sample(&mut self, end: u64) {
        self.ledger.report.disagreeing_samples = sample::disagreements(self.volume, end);
    }

    fn unwritten(&self, cause: io::Error) -> Error {
        Error::io(&self.target.name, "write to it", cause)
    }

    fn flush(&mut self) -> Result<()> {
        let flushed = self.target.flush(self.ledger.copied);
        self.can_checkpoint &= flushed.is_ok();
        flushed.map_err(|cause| self.unwritten(cause))
    }

    fn checkpoint(&mut self) -> Result<()> {
        if self.ledger.record.is_none() || !self.can_checkpoint {
            return Ok(());
        }
        self.flush().and_then(|()| self.ledger.checkpoint())
    }

    fn tell(&mut self) -> Result<()> {
        let (done, total) = (self.ledger.copied, self.ledger.report.size);
        self.observer.tell(done, total, None)
    }

    fn pump(&mut self) -> Result<()> {
        let (volume, mut interval, mut saved) = (self.volume, FIRST_CHECKPOINT, Instant::now());
        thread::scope(|scope| {
            let (offset, is_direct) = (self.ledger.copied, self.target.is_direct());
            let readers = Readers::start(scope, volume, offset, self.verify, is_direct);
            let mut readers =
                readers.map_err(|cause| Error::io("the copy", "start a thread", cause))?;
            while let Some(piece) = readers.next() {
                self.tell()?;
                if saved.elapsed() >= interval {
                    self.checkpoint()?;
                    (interval, saved) = (CHECKPOINT_INTERVAL.min(2 * interval), Instant::now());
                }
                match piece {
                    Piece::Hole(end) => self.write_hole(end)?,
                    Piece::Data(mut window) => {
                        self.write(&mut window)?;
                        readers.reuse(window.buffer);
                    }
                }
            }
            Ok(())
        })
    }

    fn write_hole(&mut self, end: u64) -> Result<()> {
        loop {
            let left = end - self.ledger.copied;
            let len = if self.target.is_sparse {
                left
            } else {
                left.min(ZEROS_AT_A_TIME)
            };
            self.target
                .write_zeros(len)
                .map_err(|cause| self.unwritten(cause))?;
            self.ledger.copied += len;
            self.ledger.report.verified_bytes += len * u64::from(self.verify);
            if len == left {
                return Ok(());
            }
            self.tell()?;
        }
    }

    /// Without force, it writes only as far as the data can be believed.
    fn write(&mut self, window: &mut Window) -> Result<()> {
        let start = window.range.start;
        let sectors = window.buffer.sectors((window.range.end - start) as usize);
        let fault = sectors.runs().find(|(_, grade)| *grade >= Grade::AT_RISK);
        let fault = fault.filter(|_| !self.force);
        let len = fault.as_ref().map_or(sectors.len(), |(run, _)| run.start);
        let sectors = sectors.narrow(0..len);
        self.target
            .write(sectors.bytes)
            .map_err(|cause| self.unwritten(cause))?;
        let noted = self
            .ledger
            .add(&sectors, std::mem::take(&mut window.wrong_members));
        self.can_checkpoint &= noted.is_ok();
        noted?;
        fault.map_or(Ok(()), |(run, grade)| {
            let range = start + run.start as u64..start + run.end as u64;
            Err(unsound(&self.volume.0.view, range, grade, Effort::Once))
        })
    }

    /// Leaves what can be resumed, and says how far it came.
    fn give_up(&mut self, error: Error) -> Error {
        // The error that stopped the copy matters more than any that these meet.
        let _ = self.checkpoint();
        let _ = self.ledger.end_map();
        let (copied, size) = (self.ledger.copied, self.ledger.report.size);
        let error = error.and(format_args!(
            "The copy is incomplete: only the first {copied} of {size} bytes were copied."
        ));
        match error.remedy() {
            Some(Remedy::Force) => error,
            _ if self.ledger.record.is_some() => error.at(copied..size).unless(Remedy::Resume),
            _ => error.at(copied..size),
        }
    }
}
