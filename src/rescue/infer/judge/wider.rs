//! Whether a RAID5 that lacks a member may be a RAID6 that lacks two.
//!
//! Where little is stored, Q is mostly a copy of the one chunk with content, and so passes for
//! that chunk. The search scores such a RAID6 too low, as it sees no structure on missing members.

use super::audit::fingerprint;
use super::opening::Proof;
use super::standing::Judged;
use crate::layout::Level;
use crate::rescue::infer::inventory;
use crate::rescue::infer::search::Search;
use crate::rescue::infer::shape::{Hypothesis, ROTATIONS, Shape};

/// The same disks in the same order, with one more gap anywhere among them.
fn wider(own: &Hypothesis) -> impl Iterator<Item = Hypothesis> {
    let Shape { slots, chunk, .. } = own.shape;
    let shape = move |layout| Shape::new(Level::Raid6, layout, slots + 1, chunk);
    ROTATIONS
        .into_iter()
        .filter_map(shape)
        .flat_map(move |shape| {
            (0..=slots).map(move |gap| {
                let mut other = own.clone();
                other.shape = shape;
                other.order.insert(gap, None);
                other
            })
        })
}

/// Whether one of those makes other bytes, and its file system bears it out as well.
pub fn may_be_raid6(search: &Search, best: &Judged) -> bool {
    let (pile, sample, own) = (search.pile, search.sample, &best.settled.hypothesis);
    let is_open = own.shape.level.parity_count() == 1
        && own.order.contains(&None)
        && search.known.allows(Level::Raid6)
        && search.known.raid_devices.is_none()
        && sample.is_complete;
    if !is_open {
        return false;
    }
    let take = |it| inventory::take(pile, sample, std::slice::from_ref(it), |_| true);
    let marks = take(own);
    if marks.is_bare() {
        return false;
    }
    let tally = marks.tally(sample, Some(pile), own);
    let bytes = |it: &Hypothesis| fingerprint(it, sample.rows_from(own.start));
    let others: Vec<_> = wider(own).collect();
    others.iter().any(|other| {
        // The cheapest test comes first.
        marks.tally(sample, None, other).cost <= tally.cost
            && Proof::of(search, other).rank() >= best.proof.rank()
            && marks.tally(sample, Some(pile), other).cost <= tally.cost
            && take(other).lost <= marks.lost
            && bytes(other).is_none_or(|it| Some(it) != bytes(own))
    })
}
