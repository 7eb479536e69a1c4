//! Where RAID10 keeps the copies of each chunk.
//!
//! The near copies of all chunks are laid across the members, row after row. Each far copy
//! repeats that pattern, shifted by as many members as there are near copies: in its own section
//! of the members, or with the offset layout, in the next row.

use std::ops::Range;

use super::{Error, Layout, Level, Location};

/// The bits of the layout number that say within which groups of members a far copy shifts.
const GROUPING_SHIFT: u32 = 17;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Raid10 {
    members: usize,
    chunk: u64,
    near: usize,
    far: usize,
    is_offset: bool,
    /// The last group also takes the members that are left over.
    group: usize,
    /// The array's size in chunks.
    chunks: u64,
    /// The rows that one far copy fills.
    rows: u64,
}

impl Raid10 {
    pub fn new(
        layout: Layout,
        members: usize,
        chunk: u64,
        component_size: u64,
    ) -> Result<Self, Error> {
        let level = Level::Raid10;
        let (near, far) = (
            usize::from(layout.near_copies()),
            usize::from(layout.far_copies()),
        );
        let copies = near * far;
        let group = match layout.number() >> GROUPING_SHIFT {
            _ if copies < 2 => return Err(Error::InvalidLayout { level, layout }),
            0 => members,
            1 => members / far,
            2 => copies,
            _ => return Err(Error::InvalidLayout { level, layout }),
        };
        if members < copies {
            return Err(Error::MemberCount {
                level,
                members,
                min: copies,
                max: usize::MAX,
            });
        }
        let rows = component_size
            .checked_div(chunk)
            .ok_or(Error::ChunkSize(chunk))?
            / far as u64;
        let chunks = rows * members as u64 / near as u64;
        Ok(Self {
            members,
            chunk,
            near,
            far,
            is_offset: layout.is_offset(),
            group,
            chunks,
            rows,
        })
    }

    pub fn chunk(&self) -> u64 {
        self.chunk
    }

    pub fn near(&self) -> usize {
        self.near
    }

    pub fn size(&self) -> u64 {
        self.chunks.saturating_mul(self.chunk)
    }

    /// How much of each member the array uses.
    pub fn member_size(&self) -> u64 {
        self.rows * self.far as u64 * self.chunk
    }

    /// How much of each member one row takes, with its offset copies.
    pub fn row_len(&self) -> u64 {
        self.far as u64 * self.chunk
    }

    /// The rows that hold `range` of the array, as offsets of the members. Not for far layouts.
    pub fn rows_of(&self, range: &Range<u64>) -> Range<u64> {
        let (near, members) = (self.near as u64, self.members as u64);
        let first = range.start / self.chunk * near / members;
        let end = (range.end.div_ceil(self.chunk) * near).div_ceil(members);
        first * self.row_len()..end * self.row_len()
    }

    /// The member that has the next far copy of what `member` has.
    fn shifted(&self, member: usize) -> usize {
        let last = (self.members / self.group - 1) * self.group;
        let moved = member + self.near;
        if !self.members.is_multiple_of(self.group) && moved > last {
            last + (moved - last) % (self.members - last)
        } else {
            member / self.group * self.group + moved % self.group
        }
    }

    /// Every copy of a byte of the array: the near ones first, then each far copy of those.
    pub fn copies(&self, offset: u64) -> impl Iterator<Item = Location> + use<> {
        let this = *self;
        (0..self.copy_count()).map(move |number| this.copy(number, offset))
    }

    pub fn copy_count(&self) -> usize {
        self.near * self.far
    }

    /// One of those copies.
    #[inline]
    pub fn copy(&self, number: usize, offset: u64) -> Location {
        let (far, near) = match number < self.near {
            true => (0, number),
            false => (number / self.near, number % self.near),
        };
        let place = offset / self.chunk * self.near as u64 + near as u64;
        let (row, member) = (place / self.members as u64, place % self.members as u64);
        let row = match self.is_offset {
            true => row * self.far as u64 + far as u64,
            false => row + far as u64 * self.rows,
        };
        Location {
            member: (0..far).fold(member as usize, |member, _| self.shifted(member)),
            offset: row * self.chunk + offset % self.chunk,
        }
    }

    /// The byte of the array that is kept at `location`, if any is.
    pub fn array_offset(&self, location: Location) -> Option<u64> {
        let on_member = location.offset / self.chunk;
        let row = match self.is_offset {
            true => on_member / self.far as u64,
            false => on_member.checked_rem(self.rows)?,
        };
        let first = row * self.members as u64;
        let chunks =
            first / self.near as u64..=(first + self.members as u64 - 1) / self.near as u64;
        let offsets = chunks.filter(|&chunk| chunk < self.chunks);
        let mut offsets = offsets.map(|chunk| chunk * self.chunk + location.offset % self.chunk);
        offsets.find(|&offset| self.copies(offset).any(|copy| copy == location))
    }
}
