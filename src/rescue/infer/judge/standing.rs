//! What a finalist has to show, alone and beside another.

use super::opening::Proof;
use super::stale::Settled;
use crate::layout::Level;
use crate::rescue::infer::sample::columns_of;
use crate::rescue::infer::search::{Finalist, Search, Term};
use crate::rescue::infer::shape::Hypothesis;

/// The lead that is needed, as a logarithm of odds: 160,000 to one.
pub const MARGIN: f32 = 12.0;
/// And as many standard deviations of the seams on which two hypotheses differ, since the odds of
/// a seam are only a model.
const DEVIATIONS: f32 = 1.5;

#[derive(Clone)]
pub struct Judged {
    pub finalist: Finalist,
    pub proof: Proof,
    pub settled: Settled,
}

/// The lead that `best` needs over `other`.
pub fn margin(best: &Finalist, other: &Finalist) -> f32 {
    let grid = |it: &Hypothesis| (it.start, it.shape.chunk, it.shape.period());
    let is_comparable = grid(&best.hypothesis) == grid(&other.hypothesis);
    let own = |own: &[Term], others: &[Term]| -> f32 {
        let is_shared = |term: &Term| is_comparable && others.iter().any(|it| it.key == term.key);
        own.iter()
            .filter(|it| !is_shared(it))
            .map(|it| it.square)
            .sum()
    };
    // What could not be checked must not be what gives the lead.
    let least = MARGIN + best.tally.unchecked;
    if other.tally.cost - best.tally.cost >= least {
        return least;
    }
    least + DEVIATIONS * (own(&best.terms, &other.terms) + own(&other.terms, &best.terms)).sqrt()
}

/// Whether `part` makes the same array as `whole`, perhaps from fewer disks.
pub fn is_part_of(part: &Hypothesis, whole: &Hypothesis) -> bool {
    let sources = |it: &Hypothesis, chunk| -> Vec<_> {
        let places = (0..it.shape.copies).map(|copy| it.shape.place(chunk, copy));
        places
            .filter_map(|(slot, stripe)| Some((it.order[slot]?, stripe)))
            .collect()
    };
    let is_subset = part.shape == whole.shape
        && part
            .order
            .iter()
            .zip(&whole.order)
            .all(|(a, b)| a.is_none() || a == b);
    let is_same = |chunk| {
        let (own, others) = (sources(part, chunk), sources(whole, chunk));
        own.iter().any(|it| others.contains(it))
    };
    let chunks = (part.shape.slots * part.shape.period() * whole.shape.period()) as u64;
    (part.start, part.shape.chunk) == (whole.start, whole.shape.chunk)
        && (is_subset || (0..2 * chunks).all(is_same))
}

/// Whether a mirror has no second disk to show for itself.
pub fn is_lone(search: &Search, hypothesis: &Hypothesis) -> bool {
    matches!(hypothesis.order[..], [Some(disk)] if search.mirrors.related_to(disk) == 0)
}

/// Whether a file system's structures join one chunk to another.
pub fn has_structures(finalist: &Finalist) -> bool {
    finalist.links > 0 || finalist.tally.is_sound() && finalist.tally.disks.count_ones() > 1
}

/// Whether a finalist has more to show than a header, which any disk may have.
pub fn has_evidence(search: &Search, (finalist, proof): &(Finalist, Proof)) -> bool {
    let hypothesis = &finalist.hypothesis;
    let members = || hypothesis.order.iter().flatten();
    match hypothesis.shape.level {
        Level::Raid1 if is_lone(search, hypothesis) => proof.header().is_some(),
        _ if members().any(|&it| columns_of(search.mirrors.group_of(it)).count() > 1) => true,
        Level::Raid1 => true,
        _ => hypothesis.score - finalist.prior > 2.0 * MARGIN || finalist.prior > 2.0 * MARGIN,
    }
}
