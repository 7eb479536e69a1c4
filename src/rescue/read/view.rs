//! A source as a [`Device`], for the code that reads metadata.

use std::io;
use std::ops::Range;

use super::sectors::{Buffer, Grade, SECTOR};
use super::source::{Effort, Reading, Shared};
use super::spans::Slice;
use crate::device::{Device, Identity, pieces};

/// A longer request is read in parts, as each goes through a buffer.
const MAX_PART: u64 = 4 << 20;

/// Fails where the source is lost, and is never written.
#[derive(Clone)]
pub(crate) struct View {
    pub source: Shared,
    pub name: String,
    pub size: u64,
    /// Whether what is at risk is returned.
    pub is_forced: bool,
    /// Whether trying a failing disk sector by sector can complete a request.
    pub has_redundancy: bool,
    /// Where what is lost reads as zeros, because a checksum will judge it.
    pub checksummed: Range<u64>,
    pub identity: Identity,
}

impl View {
    pub fn new(source: Shared, name: String, size: u64) -> Self {
        Self {
            source,
            name,
            size,
            is_forced: true,
            has_redundancy: true,
            checksummed: 0..0,
            identity: Identity::unique(),
        }
    }

    /// Its bytes from `start` on. What lies past its end is lost.
    pub fn slice(&self, start: u64) -> Shared {
        Slice::of(self.source.clone(), self.size, &self.name, start)
    }

    /// As the parsers of `format` want it.
    pub fn fill(&self, offset: u64, into: &mut [u8]) -> bool {
        self.read_at(into, offset).is_ok()
    }

    fn read_part(&self, into: &mut [u8], range: Range<u64>) -> io::Result<()> {
        let skipped = range.start as usize % SECTOR;
        let (start, mut buffer) = (range.start - skipped as u64, Buffer::default());
        let mut sectors = buffer.sectors((skipped + into.len()).next_multiple_of(SECTOR));
        let is_checksummed =
            self.checksummed.start <= range.start && range.end <= self.checksummed.end;
        let mut reading = Reading::new(Effort::Once, false);
        if self.has_redundancy || is_checksummed {
            reading.salvage(&*self.source, sectors.all(), start);
        } else {
            self.source.read(sectors.all(), start, &mut reading);
        }
        let refused = if self.is_forced {
            Grade::LOST
        } else {
            Grade::AT_RISK
        };
        let fault = sectors.runs().find(|(_, grade)| *grade >= refused);
        if let Some((run, grade)) = fault.filter(|_| !is_checksummed) {
            let at = start + run.start as u64;
            let what = if grade == Grade::LOST {
                "cannot be read"
            } else {
                "may be wrong"
            };
            let causes = Reading::explain(&*self.source, at, Effort::None);
            let causes: String = causes.iter().map(|cause| format!(" ({cause})")).collect();
            let message = format!("{}: byte {at} {what}{causes}", self.name);
            return Err(io::Error::other(message));
        }
        into.copy_from_slice(&sectors.bytes[skipped..][..into.len()]);
        Ok(())
    }
}

impl Device for View {
    fn size(&self) -> io::Result<u64> {
        Ok(self.size)
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let end = offset.checked_add(buf.len() as u64);
        let Some(end) = end.filter(|&end| end <= self.size) else {
            let message = format!("{}: ends at byte {}", self.name, self.size);
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, message));
        };
        pieces(offset..end, MAX_PART).try_for_each(|part| {
            let into = &mut buf[(part.start - offset) as usize..(part.end - offset) as usize];
            self.read_part(into, part)
        })
    }

    fn write_at(&self, _buf: &[u8], _offset: u64) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn name(&self) -> String {
        self.name.clone()
    }

    fn is_read_only(&self) -> bool {
        true
    }

    fn identity(&self) -> Option<Identity> {
        Some(self.identity)
    }
}
