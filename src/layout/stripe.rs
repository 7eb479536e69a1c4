//! What each member holds in one stripe.
//!
//! Leave out P and Q, and number the other members in order: that is a member's *rank*. In
//! every layout, data order is rank order turned by some amount, and so is md's syndrome
//! order. A stripe is therefore just the places of P and Q and those two amounts.

/// What a member holds in a stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    /// The data chunk with this index in the stripe, counted in array order.
    Data(usize),
    /// The xor of the data.
    P,
    /// The Reed-Solomon syndrome of the data.
    Q,
}

/// The arrangement of one stripe, from [`Geometry::stripe`](super::Geometry::stripe).
///
/// Every method takes constant time and none panics: an index that is out of range gives
/// `usize::MAX`, which is out of range too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stripe {
    data_members: usize,
    p: usize,
    q: usize,
    first_data_rank: usize,
    /// `None` when the syndrome runs over all members in order.
    first_syndrome_rank: Option<usize>,
}

/// Stands for a missing P or Q too: it lies beyond every member, so it shifts no rank.
const NOWHERE: usize = usize::MAX;

impl Stripe {
    pub(super) fn new(
        data_members: usize,
        (p, q): (Option<usize>, Option<usize>),
        data_follows_p: bool,
        ddf: bool,
    ) -> Self {
        let mut stripe = Self {
            data_members,
            p: p.unwrap_or(NOWHERE),
            q: q.unwrap_or(NOWHERE),
            first_data_rank: 0,
            first_syndrome_rank: None,
        };
        if data_follows_p {
            stripe.first_data_rank = stripe.rank(stripe.p);
        }
        if !ddf {
            let first = q.map_or(stripe.first_data_rank, |q| stripe.rank(q));
            stripe.first_syndrome_rank = Some(first);
        }
        stripe
    }

    /// The member that holds data chunk `data_index` of this stripe.
    #[inline]
    pub fn data_member(&self, data_index: usize) -> usize {
        if data_index >= self.data_members {
            return NOWHERE;
        }
        let mut member = self.wrap(data_index + self.first_data_rank);
        member += usize::from(member >= self.p.min(self.q));
        member + usize::from(member >= self.p.max(self.q))
    }

    /// The member that holds P; `None` for RAID0.
    #[inline]
    pub fn p_member(&self) -> Option<usize> {
        (self.p != NOWHERE).then_some(self.p)
    }

    /// The member that holds Q; `None` except for RAID6.
    #[inline]
    pub fn q_member(&self) -> Option<usize> {
        (self.q != NOWHERE).then_some(self.q)
    }

    /// What `member` holds in this stripe.
    #[inline]
    pub fn role(&self, member: usize) -> Role {
        if Some(member) == self.p_member() {
            Role::P
        } else if Some(member) == self.q_member() {
            Role::Q
        } else if self.rank(member) < self.data_members {
            Role::Data(self.ranks_from(self.first_data_rank, member))
        } else {
            Role::Data(NOWHERE)
        }
    }

    /// The power of the generator that multiplies data chunk `data_index` in Q, which is its
    /// place among the blocks given to the P+Q kernels. Without a Q it is `data_index`.
    #[inline]
    pub fn syndrome_index(&self, data_index: usize) -> usize {
        match (self.data_member(data_index), self.first_syndrome_rank) {
            (NOWHERE, _) => NOWHERE,
            (member, None) => member,
            (member, Some(first)) => self.ranks_from(first, member),
        }
    }

    /// The number of data blocks given to the P+Q kernels: the data members, or for a DDF
    /// layout all members, with the places of P and Q counting as zeros.
    #[inline]
    pub fn syndrome_width(&self) -> usize {
        match self.first_syndrome_rank {
            Some(_) => self.data_members,
            None => self.data_members + 2,
        }
    }

    /// The number of data members before `member`.
    fn rank(&self, member: usize) -> usize {
        member - usize::from(member > self.p) - usize::from(member > self.q)
    }

    /// How many ranks forward, going round, a data member lies from rank `first`.
    fn ranks_from(&self, first: usize, member: usize) -> usize {
        self.wrap(self.rank(member) + self.data_members - first)
    }

    /// Reduces a rank that has gone round at most once.
    fn wrap(&self, rank: usize) -> usize {
        rank.checked_sub(self.data_members).unwrap_or(rank)
    }
}
