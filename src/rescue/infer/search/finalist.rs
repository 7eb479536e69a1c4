//! What the search hands on to be judged.

use super::seams::Term;
use crate::rescue::infer::inventory::Tally;
use crate::rescue::infer::shape::Hypothesis;

#[derive(Clone)]
pub struct Finalist {
    pub hypothesis: Hypothesis,
    /// The seams that count in its score.
    pub terms: Vec<Term>,
    /// How many pairs of addresses lie as it has them.
    pub links: usize,
    /// How it fares with the inventory, if there is one.
    pub tally: Tally,
    /// What its score has from the header at its start, and from its plan.
    pub prior: f32,
    /// The best score among the orders of its frame that were not kept.
    pub unseen_order: f32,
    /// The same among the frames of its start.
    pub unseen_frame: f32,
}

impl Finalist {
    /// The points that its seams give.
    pub fn seams(&self) -> f32 {
        self.terms.iter().map(|it| it.sum).sum()
    }
}
