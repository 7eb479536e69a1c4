//! Whether each member follows the one before it. The best geometry may still be a wrong one.

use std::collections::BTreeMap;

use crate::rescue::infer::sample::Columns;
use crate::rescue::infer::search::Term;

/// Seams that are this unlikely in all show that one member does not follow the other.
const BROKEN: f32 = -25.0;

#[derive(Clone, Copy, Default)]
struct Join {
    sum: f32,
    square: f32,
    count: f32,
}

/// The seams of a hypothesis, summed for each two members.
pub struct Joins(Vec<Join>);

impl Joins {
    pub fn of<'a>(terms: impl Iterator<Item = &'a Term>, ignored: Columns) -> Self {
        let mut joins = BTreeMap::<_, Join>::new();
        for term in terms.filter(|it| ignored & (1 << it.from | 1 << it.to) == 0) {
            let join = joins.entry((term.from, term.to)).or_default();
            join.sum += term.sum;
            join.square += term.square;
            join.count += term.count;
        }
        Self(joins.into_values().collect())
    }

    pub fn is_any_broken(&self) -> bool {
        self.0.iter().any(|join| join.sum < BROKEN)
    }

    /// Whether one is clearly worse than the rest. Where a member is missing between two, their
    /// chunks are still alike, being of the same files, but less so than neighbours are.
    pub fn is_any_weak(&self) -> bool {
        let (sum, count) = self.0.iter().fold((0.0, 0.0), |(sum, count), it| {
            (sum + it.sum, count + it.count)
        });
        self.0.iter().filter(|join| join.count >= 8.0).any(|join| {
            let expected = (sum - join.sum) / (count - join.count).max(1.0) * join.count;
            let spread = (join.square - join.sum * join.sum / join.count)
                .max(0.0)
                .sqrt();
            join.sum < 0.7 * expected && expected - join.sum > 8.0 + 3.0 * spread
        })
    }
}
