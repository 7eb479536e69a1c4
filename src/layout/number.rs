use super::Level;

/// md's layout number. What it means depends on the [`Level`].
///
/// The RAID5 and RAID6 constants show the first two stripes of five members, with data chunks
/// numbered within their stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Layout(u32);

const FAR_SHIFT: u32 = 8;
const OFFSET_FLAG: u32 = 1 << 16;
const FAULT_MODE_BITS: u32 = 5;

impl Layout {
    /// RAID5: `0123P 012P3`. RAID6: `Q012P 012PQ`.
    pub const LEFT_ASYMMETRIC: Self = Self(0);
    /// RAID5: `P0123 0P123`. RAID6: `PQ012 0PQ12`.
    pub const RIGHT_ASYMMETRIC: Self = Self(1);
    /// The default. RAID5: `0123P 123P0`. RAID6: `Q012P 012PQ`.
    pub const LEFT_SYMMETRIC: Self = Self(2);
    /// RAID5: `P0123 3P012`. RAID6: `PQ012 2PQ01`.
    pub const RIGHT_SYMMETRIC: Self = Self(3);
    /// RAID5: always `P0123`. RAID6: always `PQ012`.
    pub const PARITY_FIRST: Self = Self(4);
    /// RAID5: always `0123P`, like RAID4. RAID6: always `012PQ`.
    pub const PARITY_LAST: Self = Self(5);
    /// RAID6: `PQ012 0PQ12`, with Q taken in member order.
    pub const DDF_ZERO_RESTART: Self = Self(8);
    /// RAID6: `012PQ 01PQ2`, with Q taken in member order.
    pub const DDF_N_RESTART: Self = Self(9);
    /// RAID6: `012QP 12QP0`, with Q taken in member order.
    pub const DDF_N_CONTINUE: Self = Self(10);
    /// RAID6: `012PQ 01P2Q`, a left-asymmetric RAID5 and a member for Q.
    pub const LEFT_ASYMMETRIC_6: Self = Self(16);
    /// RAID6: `P012Q 0P12Q`, a right-asymmetric RAID5 and a member for Q.
    pub const RIGHT_ASYMMETRIC_6: Self = Self(17);
    /// RAID6: `012PQ 12P0Q`, a left-symmetric RAID5 and a member for Q.
    pub const LEFT_SYMMETRIC_6: Self = Self(18);
    /// RAID6: `P012Q 2P01Q`, a right-symmetric RAID5 and a member for Q.
    pub const RIGHT_SYMMETRIC_6: Self = Self(19);
    /// RAID6: always `P012Q`.
    pub const PARITY_FIRST_6: Self = Self(20);

    /// RAID0 over members of unequal size, as Linux laid it out before 3.14.
    pub const RAID0_ORIGINAL: Self = Self(1);
    /// RAID0 over members of unequal size, as Linux laid it out from 3.14.
    pub const RAID0_ALTERNATE: Self = Self(2);

    /// Faulty: a write fails, and works when tried again.
    pub const WRITE_TRANSIENT: Self = Self(0);
    /// Faulty: a read fails, and works when tried again.
    pub const READ_TRANSIENT: Self = Self(1);
    /// Faulty: a write fails, and so does every later write there.
    pub const WRITE_PERSISTENT: Self = Self(2);
    /// Faulty: a read fails, and so does every later read there.
    pub const READ_PERSISTENT: Self = Self(3);
    /// Faulty: every write fails.
    pub const WRITE_ALL: Self = Self(4);
    /// Faulty: a read fails, and goes on failing until that place is written.
    pub const READ_FIXABLE: Self = Self(5);
    /// Faulty: forget the places that fail persistently.
    pub const FLUSH_FAULTS: Self = Self(30);
    /// Faulty, the default: inject no new faults.
    pub const CLEAR_FAULTS: Self = Self(31);

    /// The layout that md records as `number`. Nothing is checked until it meets a level.
    pub const fn from_number(number: u32) -> Self {
        Self(number)
    }

    /// The number that md records for this layout.
    pub const fn number(self) -> u32 {
        self.0
    }

    /// The layout that mdadm gives a new array of `level`.
    pub const fn default_for(level: Level) -> Self {
        match level {
            Level::Raid0 => Self::RAID0_ORIGINAL,
            Level::Raid5 | Level::Raid6 => Self::LEFT_SYMMETRIC,
            Level::Raid10 => Self::near(2),
            Level::Faulty => Self::CLEAR_FAULTS,
            Level::Linear | Level::Raid1 | Level::Raid4 | Level::Multipath => Self(0),
        }
    }

    /// Whether a RAID6 of this layout takes Q in member order, as the DDF standard does.
    pub const fn is_ddf(self) -> bool {
        matches!(
            self,
            Self::DDF_ZERO_RESTART | Self::DDF_N_RESTART | Self::DDF_N_CONTINUE
        )
    }

    /// RAID10, with a chunk's copies side by side.
    pub const fn near(copies: u8) -> Self {
        Self(1 << FAR_SHIFT | copies as u32)
    }

    /// RAID10, with each copy in its own section of the members.
    pub const fn far(copies: u8) -> Self {
        Self((copies as u32) << FAR_SHIFT | 1)
    }

    /// RAID10, with a stripe's copies in the stripes that follow it.
    pub const fn offset(copies: u8) -> Self {
        Self(Self::far(copies).0 | OFFSET_FLAG)
    }

    /// RAID10: the copies that lie side by side.
    pub const fn near_copies(self) -> u8 {
        self.0 as u8
    }

    /// RAID10: the far or offset copies. A chunk has this many times
    /// [`near_copies`](Self::near_copies) in all.
    pub const fn far_copies(self) -> u8 {
        (self.0 >> FAR_SHIFT) as u8
    }

    /// RAID10: whether the [`far_copies`](Self::far_copies) lie in consecutive stripes.
    pub const fn is_offset(self) -> bool {
        self.0 & OFFSET_FLAG != 0
    }

    /// Faulty: the same mode, striking once in every `period` requests; 0 means just once.
    /// `None` if the period is 2<sup>26</sup> or more, which md cannot record.
    pub const fn with_fault_period(self, period: u32) -> Option<Self> {
        if period > i32::MAX as u32 >> FAULT_MODE_BITS {
            return None;
        }
        Some(Self(self.fault_mode().0 | period << FAULT_MODE_BITS))
    }

    /// Faulty: the mode without its period, to compare with the constants.
    pub const fn fault_mode(self) -> Self {
        Self(self.0 & ((1 << FAULT_MODE_BITS) - 1))
    }

    /// Faulty: the number of requests from one fault to the next; 0 means just once.
    pub const fn fault_period(self) -> u32 {
        self.0 >> FAULT_MODE_BITS
    }
}
