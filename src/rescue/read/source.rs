//! What every reader provides.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::sectors::{Buffer, Grade, SECTOR, Sectors};

const MAX_CAUSES: usize = 8;

pub(crate) type Shared = Arc<dyn Source>;

pub(crate) trait Source: Send + Sync {
    /// Sets every byte and every grade of `into`, which is not empty. It cannot fail: what is not
    /// known is lost.
    fn read(&self, into: Sectors<'_>, offset: u64, reading: &mut Reading);

    /// What is known of `range` without reading it.
    fn blank(&self, range: Range<u64>) -> Blank;

    /// The first place from `offset` on where ending a read cuts no stripe.
    fn boundary(&self, offset: u64) -> u64 {
        offset
    }
}

/// What a range holds, if that is the same throughout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Blank {
    /// It has to be read.
    No,
    /// Sound zeros: it lies in holes of sparse files.
    Zeros,
    /// Nothing sound, so redundancy stands in for it wherever there is any.
    Unsound,
}

impl Blank {
    /// Of a range that is made of these parts.
    pub fn of_parts(parts: impl IntoIterator<Item = Self>) -> Self {
        let mut parts = parts.into_iter();
        match parts.next() {
            Some(first) if first != Self::No && parts.all(|part| part == first) => first,
            _ => Self::No,
        }
    }

    /// Of a range that any `needed` of these members determine.
    pub fn of_members(members: impl IntoIterator<Item = Self>, needed: usize) -> Self {
        let mut zeros = 0;
        for member in members {
            match member {
                Self::No => return Self::No,
                Self::Zeros => zeros += 1,
                Self::Unsound => {}
            }
        }
        match zeros {
            0 => Self::Unsound,
            _ if zeros >= needed => Self::Zeros,
            _ => Self::No,
        }
    }
}

/// How hard to try a disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Effort {
    /// Read nothing, and give only the grades that are known beforehand.
    None,
    /// One request, which is lost as a whole if it fails, or touches one that failed before.
    #[default]
    Gentle,
    /// One request, whatever became of earlier ones.
    Once,
    /// Narrow a failure down to its sectors.
    BySector,
}

/// How to read, and what was noticed on the way. Each thread has its own.
#[derive(Default)]
pub(crate) struct Reading {
    pub effort: Effort,
    /// Check parity and copies.
    pub verify: bool,
    /// A disk failed a request, so more effort may give more.
    pub met_errors: bool,
    /// The bytes that parity showed each member to have wrong.
    pub wrong_members: BTreeMap<String, u64>,
    /// Why sectors were not sound, if that is wanted.
    causes: Option<Vec<String>>,
    pub(super) spare_buffers: Vec<Buffer>,
}

impl Reading {
    pub fn new(effort: Effort, verify: bool) -> Self {
        Self {
            effort,
            verify,
            ..Self::default()
        }
    }

    /// Reads from `source`. A failing disk is tried sector by sector only where nothing else
    /// could supply the data.
    pub fn salvage(&mut self, source: &dyn Source, mut into: Sectors<'_>, offset: u64) {
        self.met_errors = false;
        source.read(into.all(), offset, self);
        if !self.met_errors {
            return;
        }
        let doubtful = into.runs().filter(|(_, grade)| *grade >= Grade::AT_RISK);
        let doubtful: Vec<_> = doubtful.map(|(run, _)| run).collect();
        let effort = std::mem::replace(&mut self.effort, Effort::BySector);
        for run in doubtful {
            source.read(into.part(run.clone()), offset + run.start as u64, self);
        }
        self.effort = effort;
    }

    /// Why the sector at `offset` of `source` is not sound: a line for each member at fault.
    pub fn explain(source: &dyn Source, offset: u64, effort: Effort) -> Vec<String> {
        let mut reading = Self::new(effort, false);
        reading.causes = Some(Vec::new());
        let mut buffer = Buffer::default();
        source.read(buffer.sectors(SECTOR), offset, &mut reading);
        reading.causes.unwrap_or_default()
    }

    pub(super) fn blame(&mut self, cause: impl FnOnce() -> String) {
        if let Some(causes) = self.causes.as_mut().filter(|it| it.len() < MAX_CAUSES) {
            causes.push(cause());
        }
    }

    /// Lends `work` room for `len` bytes.
    pub(super) fn with_scratch(&mut self, len: usize, work: impl FnOnce(Sectors<'_>, &mut Self)) {
        let mut buffer = self.spare_buffers.pop().unwrap_or_default();
        work(buffer.sectors(len), self);
        self.spare_buffers.push(buffer);
    }
}
