use super::{Error, Layout, Level, Role, Stripe};

/// A superblock's role numbers end here.
const MAX_RAID0_MEMBERS: usize = 0xff00;
const MAX_PARITY_MEMBERS: usize = 256;
/// The generator has only this many powers, and DDF spends one on every member.
const MAX_DDF_MEMBERS: usize = 255;

/// A byte on a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Location {
    /// The member's slot in the array, from 0.
    pub member: usize,
    /// Bytes from the start of the member's data area.
    pub offset: u64,
}

/// The shape of a RAID4, 5 or 6 array, or of a RAID0 whose members are equal in size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    level: Level,
    layout: Layout,
    members: usize,
    chunk: u64,
    pattern: Pattern,
}

/// A layout, taken apart into its independent choices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Pattern {
    p: PlaceP,
    q: PlaceQ,
    /// Data starts after P and goes round, rather than starting at the first member.
    symmetric: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum PlaceP {
    First,
    Last,
    /// Starts on the first member, and moves up one with each stripe.
    Right,
    /// Starts on the last member, and moves down one with each stripe.
    Left,
    /// Like `Left`, but starts on the last member but one.
    LeftEarly,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum PlaceQ {
    AfterP,
    BeforeP,
    /// On the last member, with P and the data arranged over the others.
    Last,
}

impl Pattern {
    fn of(level: Level, layout: Layout) -> Result<Self, Error> {
        use {PlaceP::*, PlaceQ::AfterP, PlaceQ::BeforeP};

        let invalid = Err(Error::InvalidLayout { level, layout });
        let effective = match level {
            Level::Raid0 | Level::Raid4 => Layout::PARITY_LAST,
            Level::Raid5 if layout.number() > Layout::PARITY_LAST.number() => return invalid,
            Level::Raid5 | Level::Raid6 => layout,
            _ => return Err(Error::NotStriped(level)),
        };
        let (p, q, symmetric) = match effective {
            Layout::LEFT_ASYMMETRIC => (Left, AfterP, false),
            Layout::RIGHT_ASYMMETRIC | Layout::DDF_ZERO_RESTART => (Right, AfterP, false),
            Layout::LEFT_SYMMETRIC => (Left, AfterP, true),
            Layout::RIGHT_SYMMETRIC => (Right, AfterP, true),
            Layout::PARITY_FIRST => (First, AfterP, false),
            Layout::PARITY_LAST => (Last, PlaceQ::Last, false),
            Layout::DDF_N_RESTART => (LeftEarly, AfterP, false),
            Layout::DDF_N_CONTINUE => (Left, BeforeP, true),
            Layout::LEFT_ASYMMETRIC_6 => (Left, PlaceQ::Last, false),
            Layout::RIGHT_ASYMMETRIC_6 => (Right, PlaceQ::Last, false),
            Layout::LEFT_SYMMETRIC_6 => (Left, PlaceQ::Last, true),
            Layout::RIGHT_SYMMETRIC_6 => (Right, PlaceQ::Last, true),
            Layout::PARITY_FIRST_6 => (First, PlaceQ::Last, false),
            _ => return invalid,
        };
        Ok(Self { p, q, symmetric })
    }
}

impl Geometry {
    /// Describes an array of `members` members, parity included, and chunks of `chunk` bytes.
    ///
    /// | level | members | layouts |
    /// |---|---|---|
    /// | RAID0 | 1 to 65,280 | any: it matters only with unequal members |
    /// | RAID4 | 2 to 256 | any: Linux ignores it |
    /// | RAID5 | 2 to 256 | 0 to 5 |
    /// | RAID6 | 4 to 256; 255 for DDF | 0 to 5, 8 to 10, 16 to 20 |
    ///
    /// The arithmetic holds for any chunk size, though Linux runs RAID4, 5 and 6 only with a
    /// power of two from 4 KiB.
    ///
    /// # Errors
    ///
    /// Anything outside the table, an empty chunk, or a stripe of 2<sup>64</sup> bytes or more.
    pub fn new(level: Level, layout: Layout, members: usize, chunk: u64) -> Result<Self, Error> {
        let pattern = Pattern::of(level, layout)?;
        let (min, max) = match level {
            Level::Raid0 => (1, MAX_RAID0_MEMBERS),
            Level::Raid6 if layout.is_ddf() => (4, MAX_DDF_MEMBERS),
            Level::Raid6 => (4, MAX_PARITY_MEMBERS),
            _ => (2, MAX_PARITY_MEMBERS),
        };
        if !(min..=max).contains(&members) {
            return Err(Error::MemberCount {
                level,
                members,
                min,
                max,
            });
        }
        if chunk == 0 || chunk.checked_mul(members as u64).is_none() {
            return Err(Error::ChunkSize(chunk));
        }
        Ok(Self {
            level,
            layout,
            members,
            chunk,
            pattern,
        })
    }

    /// The array's level.
    pub const fn level(&self) -> Level {
        self.level
    }

    /// The array's layout, as it was given.
    pub const fn layout(&self) -> Layout {
        self.layout
    }

    /// The number of members, parity included.
    pub const fn members(&self) -> usize {
        self.members
    }

    /// The size of a chunk in bytes.
    pub const fn chunk(&self) -> u64 {
        self.chunk
    }

    /// The data chunks in each stripe.
    pub const fn data_members(&self) -> usize {
        self.members - self.parity_count()
    }

    /// The parity chunks in each stripe.
    pub const fn parity_count(&self) -> usize {
        self.level.parity_count()
    }

    /// The bytes of the array that each stripe holds.
    pub const fn stripe_data_len(&self) -> u64 {
        self.chunk * self.data_members() as u64
    }

    /// Where the byte at `array_offset` is stored.
    #[inline]
    pub fn locate(&self, array_offset: u64) -> Location {
        let (chunk_number, within) = (array_offset / self.chunk, array_offset % self.chunk);
        let width = self.data_members() as u64;
        let (stripe, data_index) = (chunk_number / width, chunk_number % width);
        Location {
            member: self.stripe(stripe).data_member(data_index as usize),
            offset: stripe * self.chunk + within,
        }
    }

    /// The inverse of [`locate`](Self::locate). `None` if `location` holds parity, is on no
    /// member, or would lie 2<sup>64</sup> bytes or more into the array.
    pub fn array_offset(&self, location: Location) -> Option<u64> {
        let (stripe, within) = (location.offset / self.chunk, location.offset % self.chunk);
        match self.stripe(stripe).role(location.member) {
            Role::Data(index) if index < self.data_members() => stripe
                .checked_mul(self.stripe_data_len())?
                .checked_add(index as u64 * self.chunk + within),
            _ => None,
        }
    }

    /// The arrangement of the stripe that starts `number` chunks into each member.
    #[inline]
    pub fn stripe(&self, number: u64) -> Stripe {
        let has_q = self.parity_count() == 2;
        let ring = self.members - usize::from(has_q && self.pattern.q == PlaceQ::Last);
        let last = ring - 1;
        let turn = || (number % ring as u64) as usize;
        let before = |member: usize| member.checked_sub(1).unwrap_or(last);
        let p = match self.pattern.p {
            PlaceP::First => 0,
            PlaceP::Last => last,
            PlaceP::Right => turn(),
            PlaceP::Left => last - turn(),
            PlaceP::LeftEarly => before(last - turn()),
        };
        let q = match self.pattern.q {
            PlaceQ::AfterP if p == last => 0,
            PlaceQ::AfterP => p + 1,
            PlaceQ::BeforeP => before(p),
            PlaceQ::Last => ring,
        };
        Stripe::new(
            self.data_members(),
            ((self.parity_count() > 0).then_some(p), has_q.then_some(q)),
            self.pattern.symmetric,
            has_q && self.layout.is_ddf(),
        )
    }
}
