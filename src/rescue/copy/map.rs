//! Writing a ddrescue mapfile as the copy goes, so that it takes no memory.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::report::Flaw;
use crate::format::mapfile::{Status, block_line};

/// It ends with the status line, up to the letter of the phase.
const HEAD: &str = "\
# Mapfile of a copy by raidkit
# + is right, - is lost, / is at risk, * failed verification, ? was not copied
# current_pos  current_status  current_pass
0x00000000     ";

pub(super) struct Map {
    file: BufWriter<File>,
    /// The last block, which may still grow.
    last: (Range<u64>, Status),
}

impl Map {
    pub fn begin(file: File) -> io::Result<Self> {
        let mut file = BufWriter::new(file);
        write!(
            file,
            "{HEAD}?               1\n#      pos        size  status\n"
        )?;
        let last = (0..0, Status::Finished);
        Ok(Self { file, last })
    }

    fn extend(&mut self, end: u64, status: Status) -> io::Result<()> {
        let (range, last_status) = &self.last;
        if end > range.end && status != *last_status {
            self.write_last()?;
            self.last = (self.last.0.end..end, status);
        }
        self.last.0.end = self.last.0.end.max(end);
        Ok(())
    }

    fn write_last(&mut self) -> io::Result<()> {
        match &self.last {
            (range, _) if range.is_empty() => Ok(()),
            (range, status) => self.file.write_all(block_line(range, *status).as_bytes()),
        }
    }

    /// What lies between two flaws is right.
    pub fn note(&mut self, range: Range<u64>, flaw: Flaw) -> io::Result<()> {
        let status = match flaw {
            Flaw::Corrected => Status::Finished,
            Flaw::Mismatched => Status::NotTrimmed,
            Flaw::AtRisk => Status::NotScraped,
            Flaw::Lost => Status::Bad,
        };
        self.extend(range.start, Status::Finished)?;
        self.extend(range.end, status)
    }

    pub fn end(mut self, copied: u64, size: u64) -> io::Result<()> {
        self.extend(copied, Status::Finished)?;
        self.extend(size, Status::NotTried)?;
        self.write_last()?;
        let file = self.file.into_inner()?;
        if !file.metadata()?.is_file() {
            return Ok(());
        }
        if copied == size {
            file.write_all_at(b"+", HEAD.len() as u64)?;
        }
        file.sync_all()
    }
}
