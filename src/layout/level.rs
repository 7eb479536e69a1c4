use std::fmt;

/// A RAID level, or personality, of Linux md.
///
/// It prints as md's name in sysfs, and parses from any of mdadm's spellings: `raid5` or `5`,
/// `stripe`, `mirror`, `mp` and so on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Level {
    /// Members joined end to end.
    Linear,
    /// Striping, with no redundancy.
    Raid0,
    /// Mirroring.
    Raid1,
    /// Striping, with parity on the last member.
    Raid4,
    /// Striping, with parity placed by the layout.
    Raid5,
    /// Striping, with P and Q placed by the layout.
    Raid6,
    /// Striping, with several copies of each chunk.
    Raid10,
    /// Several paths to one device.
    Multipath,
    /// One device, with injected faults.
    Faulty,
}

impl Level {
    pub(super) const ALL: [Self; 9] = [
        Self::Linear,
        Self::Raid0,
        Self::Raid1,
        Self::Raid4,
        Self::Raid5,
        Self::Raid6,
        Self::Raid10,
        Self::Multipath,
        Self::Faulty,
    ];

    /// The level that md's superblocks record as `number`.
    pub fn from_number(number: i32) -> Option<Self> {
        Self::ALL.into_iter().find(|level| level.number() == number)
    }

    /// The number that md's superblocks record for this level.
    pub const fn number(self) -> i32 {
        match self {
            Self::Linear => -1,
            Self::Raid0 => 0,
            Self::Raid1 => 1,
            Self::Raid4 => 4,
            Self::Raid5 => 5,
            Self::Raid6 => 6,
            Self::Raid10 => 10,
            Self::Multipath => -4,
            Self::Faulty => -5,
        }
    }

    /// The parity chunks in each stripe: 1 for RAID4 and 5, 2 for RAID6, otherwise 0.
    pub const fn parity_count(self) -> usize {
        match self {
            Self::Raid4 | Self::Raid5 => 1,
            Self::Raid6 => 2,
            _ => 0,
        }
    }

    /// Every accepted spelling, md's own first.
    pub(super) const fn names(self) -> &'static [&'static str] {
        match self {
            Self::Linear => &["linear"],
            Self::Raid0 => &["raid0", "0", "stripe"],
            Self::Raid1 => &["raid1", "1", "mirror"],
            Self::Raid4 => &["raid4", "4"],
            Self::Raid5 => &["raid5", "5"],
            Self::Raid6 => &["raid6", "6"],
            Self::Raid10 => &["raid10", "10"],
            Self::Multipath => &["multipath", "mp"],
            Self::Faulty => &["faulty"],
        }
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.names()[0])
    }
}
