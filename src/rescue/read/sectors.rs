//! Bytes with a grade for each sector.

use std::ops::Range;

use crate::device::AlignedBuf;

/// Every offset and length that a reader sees is a multiple of this.
pub(crate) const SECTOR: usize = 512;

/// How far a sector can be believed. Lower is better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Grade(u8);

impl Grade {
    /// Parity or another copy agrees with it.
    pub const VERIFIED: Self = Self(0);
    /// A RAID6 had it wrong on one member, and both parities agree on what is right.
    pub const CORRECTED: Self = Self(1);
    /// Nothing speaks against it.
    pub const GOOD: Self = Self(2);
    /// A member has left the array, and by the bitmap missed no write here. It left for a reason,
    /// so it is used only where the others cannot serve.
    pub const SECOND_CHOICE: Self = Self(3);
    /// Parity or another copy disagrees, and there is no telling which is right.
    pub const MISMATCH: Self = Self(4);
    /// It may be old, or computed from what is old. Every grade from here to `LOST` says that.
    pub const AT_RISK: Self = Self(5);
    /// It is not known, and reads as zeros.
    pub const LOST: Self = Self(u8::MAX);

    /// For a stale member, when `fresher` others left the array after it.
    pub fn stale(fresher: usize) -> Self {
        Self(Self::AT_RISK.0 + fresher.min(200) as u8)
    }

    pub fn is_sound(self) -> bool {
        self <= Self::GOOD
    }

    /// For choosing a source, where one sound grade is as good as another.
    pub fn rank(self) -> Self {
        self.max(Self::GOOD)
    }
}

/// A stretch of a [`Buffer`]. Ranges count its bytes.
pub(crate) struct Sectors<'a> {
    pub bytes: &'a mut [u8],
    pub grades: &'a mut [Grade],
}

impl<'a> Sectors<'a> {
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// The bytes of a source that this holds if it is read from `offset`.
    pub fn range_at(&self, offset: u64) -> Range<u64> {
        offset..offset + self.len() as u64
    }

    pub fn narrow(self, range: Range<usize>) -> Self {
        Self {
            grades: &mut self.grades[range.start / SECTOR..range.end / SECTOR],
            bytes: &mut self.bytes[range],
        }
    }

    pub fn all(&mut self) -> Sectors<'_> {
        Sectors {
            bytes: self.bytes,
            grades: self.grades,
        }
    }

    pub fn part(&mut self, range: Range<usize>) -> Sectors<'_> {
        self.all().narrow(range)
    }

    /// The part that holds `range` of a source, if all of this is read from `offset`.
    pub fn part_at(&mut self, range: &Range<u64>, offset: u64) -> Sectors<'_> {
        self.part((range.start - offset) as usize..(range.end - offset) as usize)
    }

    pub fn chunks(self, len: usize) -> impl Iterator<Item = Self> {
        let pairs = self.bytes.chunks_mut(len);
        let pairs = pairs.zip(self.grades.chunks_mut(len / SECTOR));
        pairs.map(|(bytes, grades)| Self { bytes, grades })
    }

    pub fn lose(&mut self) {
        self.bytes.fill(0);
        self.grades.fill(Grade::LOST);
    }

    pub fn worsen(&mut self, grade: Grade) {
        for own in self.grades.iter_mut() {
            *own = grade.max(*own);
        }
    }

    pub fn worst(&self) -> Grade {
        Grade(self.grades.iter().fold(0, |worst, it| worst.max(it.0)))
    }

    /// From the first sector that is not sound to the last.
    pub fn unsound(&self) -> Option<Range<usize>> {
        if self.worst().is_sound() {
            return None;
        }
        let is_unsound = |grade: &Grade| !grade.is_sound();
        let first = self.grades.iter().position(is_unsound)?;
        let last = self.grades.iter().rposition(is_unsound)?;
        Some(first * SECTOR..(last + 1) * SECTOR)
    }

    /// Each stretch of one grade.
    pub fn runs(&self) -> impl Iterator<Item = (Range<usize>, Grade)> {
        let mut end = 0;
        self.grades.chunk_by(PartialEq::eq).map(move |run| {
            let start = end;
            end += run.len() * SECTOR;
            (start..end, run[0])
        })
    }
}

/// Room for sectors, which grows as it is asked for more.
#[derive(Default)]
pub(crate) struct Buffer {
    bytes: AlignedBuf,
    grades: Vec<Grade>,
}

impl Buffer {
    /// The first `len` bytes. They keep their content unless the buffer has to grow.
    pub fn sectors(&mut self, len: usize) -> Sectors<'_> {
        if self.bytes.len() < len {
            self.bytes = AlignedBuf::new(len);
            self.grades.resize(len / SECTOR, Grade::LOST);
        }
        Sectors {
            bytes: &mut self.bytes[..len],
            grades: &mut self.grades[..len / SECTOR],
        }
    }
}
