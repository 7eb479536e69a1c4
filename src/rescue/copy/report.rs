//! What became of each byte of a copy.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::rescue::read::Grade;

/// Some bytes of a volume.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct RangeList {
    /// How many there are.
    pub bytes: u64,
    /// Where they are, in order. At most 10,000 ranges are listed: the last then reaches over all
    /// the rest, good bytes included. A [map](super::CopyOut::map_out) is always exact.
    pub ranges: Vec<Range<u64>>,
}

impl RangeList {
    const MAX_RANGES: usize = 10_000;

    pub(super) fn push(&mut self, range: Range<u64>) {
        self.bytes += range.end - range.start;
        let is_full = self.ranges.len() == Self::MAX_RANGES;
        match self.ranges.last_mut() {
            Some(last) if is_full || last.end == range.start => last.end = range.end,
            _ => self.ranges.push(range),
        }
    }
}

/// What became of a copy that reached its end, resumed parts included.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct CopyReport {
    /// The size of the copy in bytes.
    pub size: u64,
    /// Where a resumed copy went on from.
    pub resumed_at: u64,
    /// What could not be read, and is zeros in the copy.
    pub lost: RangeList,
    /// What may be wrong: it comes from a stale member, or from parity that is in doubt.
    pub at_risk: RangeList,
    /// What failed verification, with no telling which member is right. The copy has what the
    /// data blocks or the first mirror hold.
    pub mismatched: RangeList,
    /// What one member of a RAID6 had wrong, and is right in the copy.
    pub corrected: RangeList,
    /// The bytes that verification showed each member to have wrong, parity included.
    pub wrong_members: BTreeMap<String, u64>,
    /// How many bytes were compared with parity or another copy, and agree. Holes count too.
    pub verified_bytes: u64,
    /// Where nothing was verified: the samples whose redundancy disagrees with them. If there are
    /// any, more is likely to be wrong between them.
    pub disagreeing_samples: RangeList,
}

/// What is to be said of some bytes. Its value stands for it in the record of a copy.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Flaw {
    Corrected = b'c',
    Mismatched = b'm',
    AtRisk = b'r',
    Lost = b'l',
}

impl Flaw {
    pub const ALL: [Self; 4] = [Self::Corrected, Self::Mismatched, Self::AtRisk, Self::Lost];

    pub fn of(grade: Grade) -> Option<Self> {
        match grade {
            Grade::VERIFIED | Grade::GOOD | Grade::SECOND_CHOICE => None,
            Grade::CORRECTED => Some(Self::Corrected),
            Grade::MISMATCH => Some(Self::Mismatched),
            Grade::LOST => Some(Self::Lost),
            _ => Some(Self::AtRisk),
        }
    }
}

impl CopyReport {
    /// Whether nothing is lost or mismatched. Some may still be [at risk](Self::at_risk).
    pub fn is_complete(&self) -> bool {
        self.lost.bytes == 0 && self.mismatched.bytes == 0
    }

    pub(super) fn note(&mut self, range: Range<u64>, flaw: Flaw) {
        match flaw {
            Flaw::Corrected => self.corrected.push(range),
            Flaw::Mismatched => self.mismatched.push(range),
            Flaw::AtRisk => self.at_risk.push(range),
            Flaw::Lost => self.lost.push(range),
        }
    }
}
