//! One address arithmetic for every level that can be inferred.

use super::page::PAGE_BYTES;
use crate::layout::{Geometry, Layout, Level, Role, Stripe};

/// In rows. mdadm's largest default is 128 MiB and a bitmap's room.
pub const MAX_START: u64 = (512 << 20) / PAGE_BYTES;

/// The parity rotations that are searched.
pub const ROTATIONS: [Layout; 4] = [
    Layout::LEFT_SYMMETRIC,
    Layout::LEFT_ASYMMETRIC,
    Layout::RIGHT_SYMMETRIC,
    Layout::RIGHT_ASYMMETRIC,
];

/// How chunks are dealt to slots. Mirrors count as one slot wherever whole disks are equal, so a
/// RAID1 is a RAID0 of one slot, and only a RAID10 whose copies go round has `copies`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub level: Level,
    pub layout: Layout,
    pub slots: usize,
    /// In pages.
    pub chunk: u64,
    pub copies: usize,
    parity: Option<Geometry>,
}

impl Shape {
    pub fn new(level: Level, layout: Layout, slots: usize, chunk: u64) -> Option<Self> {
        let parity = match level.parity_count() {
            0 => None,
            _ => Some(Geometry::new(level, layout, slots, chunk * PAGE_BYTES).ok()?),
        };
        let copies = match level {
            Level::Raid10 => usize::from(layout.near_copies()),
            _ => 1,
        };
        Some(Self {
            level,
            layout,
            slots,
            chunk,
            copies,
            parity,
        })
    }

    /// After so many stripes the pattern repeats.
    pub fn period(&self) -> usize {
        match self.level {
            Level::Raid6 if self.layout.number() >= Layout::LEFT_ASYMMETRIC_6.number() => {
                self.slots - 1
            }
            Level::Raid5 | Level::Raid6 => self.slots,
            _ => self.copies,
        }
    }

    /// The places of P and Q, at the levels that have any.
    pub fn stripe(&self, number: u64) -> Option<Stripe> {
        self.parity.map(|geometry| geometry.stripe(number))
    }

    fn width(&self) -> u64 {
        (self.slots - self.level.parity_count()) as u64
    }

    /// The slot and the stripe of one copy of a chunk of the array.
    pub fn place(&self, chunk: u64, copy: usize) -> (usize, u64) {
        let index = chunk * self.copies as u64 + copy as u64;
        let (stripe, within) = (index / self.width(), (index % self.width()) as usize);
        let slot = self
            .stripe(stripe)
            .map_or(within, |it| it.data_member(within));
        (slot, stripe)
    }

    /// The chunk of the array at a place, unless parity is there.
    pub fn chunk_at(&self, slot: usize, stripe: u64) -> Option<u64> {
        let within = match self.stripe(stripe).map(|it| it.role(slot)) {
            None => slot,
            Some(Role::Data(index)) => index,
            Some(_) => return None,
        };
        Some((stripe * self.width() + within as u64) / self.copies as u64)
    }

    /// The slot, and the row from the start of the data, of one copy of a page of the array.
    pub fn locate(&self, page: u64, copy: usize) -> (usize, u64) {
        let (slot, stripe) = self.place(page / self.chunk, copy);
        (slot, stripe * self.chunk + page % self.chunk)
    }

    /// The inverse of [`locate`](Self::locate).
    pub fn page_at(&self, slot: usize, row: u64) -> Option<u64> {
        Some(self.chunk_at(slot, row / self.chunk)? * self.chunk + row % self.chunk)
    }

    /// The pages of an array that has `rows` pages of each member.
    pub fn capacity(&self, rows: u64) -> u64 {
        rows / self.chunk * self.width() / self.copies as u64 * self.chunk
    }

    /// Whether a volume of `pages` leaves no more of such an array unused than tools round off.
    pub fn is_filled_by(&self, pages: u64, rows: u64) -> bool {
        let capacity = self.capacity(rows);
        pages + capacity / 40 + (self.chunk + 64) * self.slots as u64 >= capacity
    }

    /// The rows that hold `pages` pages of the array.
    pub fn rows_for(&self, pages: u64) -> u64 {
        (pages.div_ceil(self.chunk) * self.copies as u64).div_ceil(self.width()) * self.chunk
    }
}

/// A geometry that might be the array's.
#[derive(Clone, Debug)]
pub struct Hypothesis {
    pub shape: Shape,
    /// The row at which the data starts.
    pub start: u64,
    /// For each slot, its column of the sample.
    pub order: Vec<Option<usize>>,
    /// The logarithm of its odds against unrelated disks, roughly.
    pub score: f32,
}

impl Hypothesis {
    pub fn slot_of(&self, column: usize) -> Option<usize> {
        self.order.iter().position(|&it| it == Some(column))
    }

    /// A bit for each column that it uses.
    pub fn members(&self) -> u64 {
        self.order.iter().flatten().map(|it| 1 << it).sum()
    }

    /// False for a RAID10 in which all copies of some chunk are missing.
    pub fn has_every_chunk(&self) -> bool {
        let Self { shape, order, .. } = self;
        let has = |chunk| (0..shape.copies).any(|copy| order[shape.place(chunk, copy).0].is_some());
        shape.copies == 1 || (0..shape.slots as u64).all(has)
    }

    /// With a gap in place of a column.
    pub fn without(&self, column: usize) -> Self {
        let order = self.order.iter().map(|it| it.filter(|&it| it != column));
        Self {
            order: order.collect(),
            ..*self
        }
    }

    /// The page of the array that a page of a column is.
    pub fn page_at(&self, column: usize, row: u64) -> Option<u64> {
        let row = row.checked_sub(self.start)?;
        self.shape.page_at(self.slot_of(column)?, row)
    }
}

/// Whether some mdadm has chosen this row as the data offset, unasked.
pub fn is_usual(start: u64) -> bool {
    // Before it rounded to MiB, it left 8 or 12 KiB and the room for a bitmap.
    let is_old = [0, 16, 32]
        .iter()
        .any(|bitmap| (bitmap + 1..=bitmap + 3).contains(&start));
    start.is_multiple_of((1 << 20) / PAGE_BYTES) || is_old || start == 48 || start == 128
}

/// What the user has settled.
#[derive(Clone, Copy, Debug, Default)]
pub struct Known {
    pub level: Option<Level>,
    pub layout: Option<Layout>,
    /// In bytes.
    pub chunk: Option<u64>,
    /// In bytes.
    pub data_offset: Option<u64>,
    pub raid_devices: Option<usize>,
}

impl Known {
    pub fn start(&self) -> Option<u64> {
        self.data_offset.map(|offset| offset / PAGE_BYTES)
    }

    pub fn allows(&self, level: Level) -> bool {
        let has_layout = |layout: Layout| match level {
            Level::Raid10 => layout == Layout::near(layout.near_copies()),
            Level::Raid5 | Level::Raid6 => Geometry::new(level, layout, 4, PAGE_BYTES).is_ok(),
            _ => self.level.is_some(),
        };
        self.level.is_none_or(|known| known == level) && self.layout.is_none_or(has_layout)
    }
}
