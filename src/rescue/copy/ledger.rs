//! Keeping the report, the map and the record of a copy in step.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use super::map::Map;
use super::record::{Entry, Record};
use super::report::{CopyReport, Flaw};
use crate::members::Result;
use crate::rescue::files::cannot;
use crate::rescue::read::{Grade, Sectors};

pub(super) struct Ledger {
    pub report: CopyReport,
    /// How much of the volume is in the target.
    pub copied: u64,
    /// With its path.
    pub map: Option<(Map, PathBuf)>,
    pub record: Option<Record>,
}

impl Ledger {
    /// Takes in what the record says of earlier runs, and begins one on a volume with this `stamp`.
    pub fn begin(&mut self, stamp: Option<u32>) -> Result<()> {
        let Some(record) = self.record.take() else {
            return Ok(());
        };
        for entry in record.entries().map_err(cannot("use it", &record.path))? {
            self.enter(entry)?;
        }
        (self.report.resumed_at, self.record) = (self.copied, Some(record));
        self.enter(Entry::Stamp(stamp))
    }

    fn enter(&mut self, entry: Entry) -> Result<()> {
        if let Some(record) = &mut self.record {
            let appended = record.append(&entry);
            appended.map_err(cannot("write to it", &record.path))?;
        }
        match entry {
            Entry::Stamp(_) => {}
            Entry::Flaw(range, flaw) => {
                self.report.note(range.clone(), flaw);
                if let Some((map, path)) = &mut self.map {
                    map.note(range, flaw).map_err(cannot("write to it", path))?;
                }
            }
            Entry::Wrong { bytes, member } => {
                let total = self.report.wrong_members.entry(member).or_default();
                *total = total.saturating_add(bytes);
            }
            Entry::Copied { bytes, verified } => {
                (self.copied, self.report.verified_bytes) = (bytes, verified.min(bytes));
            }
        }
        Ok(())
    }

    /// Notes that `sectors` have been written next.
    pub fn add(&mut self, sectors: &Sectors<'_>, wrong: BTreeMap<String, u64>) -> Result<()> {
        let start = self.copied;
        for (run, grade) in sectors.runs() {
            let range = start + run.start as u64..start + run.end as u64;
            self.copied = range.end;
            if grade <= Grade::CORRECTED {
                self.report.verified_bytes += run.len() as u64;
            }
            if let Some(flaw) = Flaw::of(grade) {
                self.enter(Entry::Flaw(range, flaw))?;
            }
        }
        let mut wrong = wrong.into_iter();
        wrong.try_for_each(|(member, bytes)| self.enter(Entry::Wrong { bytes, member }))
    }

    /// Records that all that has been copied is durable.
    pub fn checkpoint(&mut self) -> Result<()> {
        let (bytes, verified) = (self.copied, self.report.verified_bytes);
        self.enter(Entry::Copied { bytes, verified })
    }

    pub fn end_map(&mut self) -> Result<()> {
        self.map.take().map_or(Ok(()), |(map, path)| {
            let ended = map.end(self.copied, self.report.size);
            ended.map_err(cannot("write to it", &path))
        })
    }

    /// Lets the copy pass for a whole one.
    pub fn close(mut self) -> Result<CopyReport> {
        self.end_map()?;
        if let Some(Record { path, .. }) = &self.record {
            fs::remove_file(path).map_err(cannot("remove it", path))?;
        }
        Ok(self.report)
    }
}
