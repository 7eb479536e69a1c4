//! The rule by which a hypothesis becomes the answer. It must have a proven start, beat every
//! rival by a margin, leave no disagreement among its members, and hold on unseen samples.

use std::cell::OnceCell;

use super::audit::fingerprint;
use super::clue::Clue;
use super::joins::Joins;
use super::objections;
use super::opening::{self, Proof};
use super::stale::Settled;
use super::standing::{Judged, MARGIN, has_evidence, has_structures, is_lone, is_part_of, margin};
use super::wider::may_be_raid6;
use crate::layout::Level;
use crate::rescue::infer::page::PAGE_BYTES;
use crate::rescue::infer::search::{Finalist, Search, Share};
use crate::rescue::infer::shape::Hypothesis;

const MAX_CANDIDATES: usize = 12;
/// With more content, rivals differ in their bytes anyway.
const MAX_ROWS_TO_COMPARE: usize = 40_000;

#[derive(Default)]
pub struct Decision {
    /// The best first. Empty if nothing fits.
    pub candidates: Vec<Judged>,
    /// Every hypothesis that comes close, of which the candidates are the first few.
    pub close: Vec<Hypothesis>,
    /// Whether some come close that were not looked at: other orders, and other frames.
    pub has_more_orders: bool,
    pub has_more_frames: bool,
    /// Whether others fit as well, and make the very same bytes.
    pub has_equals: bool,
    /// By how much the best beats the next, if any came near enough to be scored.
    pub lead: Option<f32>,
    /// The number of unseen borders, and what they say of the best.
    pub confirmation: (usize, f32),
    /// Why the best is not the answer, beside its rivals.
    pub objections: Vec<String>,
    /// Whether the disks have anything to do with each other.
    pub is_array: bool,
    /// Where to look for more evidence.
    pub clue: Option<Clue>,
}

fn settle(search: &Search, (finalist, proof): &(Finalist, Proof), is_best: bool) -> Judged {
    let Hypothesis {
        shape,
        start,
        order,
        ..
    } = &finalist.hypothesis;
    let height = order
        .iter()
        .flatten()
        .map(|&it| search.pile.heights[it])
        .min()
        .unwrap_or(0);
    let end = match proof.header().and_then(|it| it.size) {
        Some(size) => start + shape.rows_for(size.div_ceil(PAGE_BYTES)),
        // The array's own metadata may follow its data.
        None if *start == 0 => height.saturating_sub(64) / shape.chunk * shape.chunk,
        None => start + height.saturating_sub(*start) / shape.chunk * shape.chunk,
    };
    let settled = Settled::of(search, &finalist.hypothesis, end, is_best);
    Judged {
        finalist: finalist.clone(),
        proof: proof.clone(),
        settled,
    }
}

/// The finalists with their proofs, but for those that start inside another's volume.
fn prove(search: &Search, finalists: Vec<Finalist>) -> Vec<(Finalist, Proof)> {
    let mut all = Vec::new();
    for mut finalist in finalists {
        let hypothesis = &mut finalist.hypothesis;
        for column in &mut hypothesis.order {
            column.take_if(|it| *it == search.sample.sum_column());
        }
        // That is a plain disk with a partition table.
        let mut headers = search.sample.structures.headers.iter();
        let is_partition = is_lone(search, hypothesis)
            && search.known.data_offset.is_none()
            && headers.any(|(at, it)| {
                Some(at.column) == hypothesis.order[0]
                    && at.row < hypothesis.start
                    && !it.payloads.is_empty()
            });
        if !is_partition {
            let proof = Proof::of(search, hypothesis);
            all.push((finalist, proof));
        }
    }
    let is_inside = |(inner, proof): &(Finalist, Proof)| {
        let least = inner.hypothesis.score.min(inner.hypothesis.score / 2.0) - 4.0 * MARGIN;
        let mut outers = all.iter().filter(|it| it.0.hypothesis.score > least);
        outers.any(|it| {
            opening::contains(
                search,
                (&it.0.hypothesis, &it.1),
                (&inner.hypothesis, proof),
            )
        })
    };
    all.iter().filter(|it| !is_inside(it)).cloned().collect()
}

/// The starts at which a volume of its own stands. There are several if the disks have held one
/// array after another, and then scores do not say which is the later. But what is left of an
/// earlier array seldom fills it, so the starts of such volumes come second, as those to drop.
fn rival_starts(search: &Search, all: &[(Finalist, Proof)]) -> (Vec<u64>, Vec<u64>) {
    let mut best = Vec::<&(Finalist, Proof)>::new();
    for entry in all.iter().filter(|it| it.1.rank() == 3) {
        if best
            .iter()
            .all(|it| it.0.hypothesis.start != entry.0.hypothesis.start)
        {
            best.push(entry);
        }
    }
    best.retain(|it| has_evidence(search, it) && !Joins::of(it.0.terms.iter(), 0).is_any_broken());
    let fills = |it: &&(Finalist, Proof)| opening::fills(search, &it.0.hypothesis, &it.1);
    let is_any_full = best.iter().any(|it| fills(it) == Some(true));
    let (small, rest) = best
        .into_iter()
        .partition(|it| is_any_full && fills(it) == Some(false));
    let starts =
        |all: Vec<&(Finalist, Proof)>| all.iter().map(|it| it.0.hypothesis.start).collect();
    (starts(rest), starts(small))
}

impl Decision {
    /// The best at each of `starts` is a candidate, whatever its score.
    fn compare(&mut self, search: &Search, ranked: &[&(Finalist, Proof)], starts: &[u64]) {
        // On a nearly empty volume, geometries may differ only in where they put zeros.
        let bytes = |it: &Hypothesis| {
            let rows = search.sample.rows_from(it.start);
            let is_all =
                search.sample.is_complete && search.sample.unread.iter().all(|&it| it == 0);
            (is_all && rows.len() <= MAX_ROWS_TO_COMPARE).then(|| fingerprint(it, rows))?
        };
        let (own_bytes, mut equal_shapes) = (OnceCell::new(), Vec::new());
        for &entry in ranked {
            let hypothesis = &entry.0.hypothesis;
            let is_known = |it: &Judged| {
                [&it.finalist.hypothesis, &it.settled.hypothesis]
                    .into_iter()
                    .any(|known| is_part_of(hypothesis, known) || is_part_of(known, hypothesis))
            };
            if self.candidates.iter().any(is_known) {
                continue;
            }
            let best = self.candidates.first().map(|it| &it.finalist);
            let lead = best.map(|best| best.hypothesis.score - hypothesis.score);
            let is_first = starts.contains(&hypothesis.start)
                && self.close.iter().all(|it| it.start != hypothesis.start);
            if !is_first
                && best
                    .zip(lead)
                    .is_some_and(|(best, lead)| lead >= margin(best, &entry.0))
            {
                self.lead = self.lead.or(lead);
                continue;
            }
            if let [best] = &self.candidates[..]
                && let Some(own) = own_bytes.get_or_init(|| bytes(&best.settled.hypothesis))
                && hypothesis.start == best.settled.hypothesis.start
                && bytes(&best.settled.refresh(search, hypothesis)) == Some(*own)
            {
                equal_shapes.extend(
                    Some(hypothesis.shape).filter(|it| *it != best.settled.hypothesis.shape),
                );
                self.has_equals = true;
                continue;
            }
            if self.candidates.len() < MAX_CANDIDATES {
                let judged = settle(search, entry, self.candidates.is_empty());
                let is_same = |Judged { settled: other, .. }: &Judged| {
                    let (own, others) = (&judged.settled.hypothesis, &other.hypothesis);
                    let is_alike = (own.shape, own.start) == (others.shape, others.start);
                    is_alike && judged.settled.mirrors == other.mirrors || is_part_of(own, others)
                };
                if judged.settled.is_refuted() || self.candidates.iter().any(is_same) {
                    continue;
                }
                self.candidates.push(judged);
            }
            self.close.push(hypothesis.clone());
        }
        if let Some(best) = self.candidates.first() {
            let least = best.finalist.hypothesis.score - best.finalist.tally.unchecked - MARGIN;
            self.has_more_orders = ranked.iter().any(|(it, _)| {
                it.unseen_order > least && !equal_shapes.contains(&it.hypothesis.shape)
            });
            self.has_more_frames = best.finalist.unseen_frame > least;
        }
    }

    fn confirm(&mut self, search: &Search, best: &Judged) {
        let hypothesis = &best.finalist.hypothesis;
        if hypothesis.shape.level == Level::Raid1 {
            return;
        }
        let (unseen, borders) = search.seams_of(hypothesis, Share::Confirmation);
        self.confirmation = (borders, unseen.iter().map(|it| it.sum).sum());
        // With a page to a chunk, a file system's own pages lie on every slot and say more.
        let tally = &best.finalist.tally;
        let is_proven = hypothesis.shape.chunk == 1
            && best.settled.audit.checked > 0
            && tally.marks >= 16 * hypothesis.shape.slots
            && tally.failing == 0;
        if self.confirmation.1 < -MARGIN && !is_proven {
            self.objections
                .push("the best geometry fails on samples that the search did not use".to_owned());
        }
        let joins = Joins::of(
            best.finalist.terms.iter().chain(&unseen),
            best.settled.stale,
        );
        // A volume that fills its array shows by itself that no member is missing.
        let is_full = opening::fills(search, hypothesis, &best.proof) == Some(true);
        if joins.is_any_broken() || !is_full && joins.is_any_weak() {
            let reason = "even in the best geometry some chunks do not continue each other, so a \
                          member may be missing, or the layout another";
            self.objections.push(reason.to_owned());
        }
    }
}

pub fn decide(search: &Search, finalists: Vec<Finalist>) -> Decision {
    let mut all = prove(search, finalists);
    let (starts, remains) = rival_starts(search, &all);
    all.retain(|it| !remains.contains(&it.0.hypothesis.start));
    let mut decision = Decision {
        clue: Clue::find(&all),
        ..Decision::default()
    };
    for rank in (1..=3).rev() {
        let ranked: Vec<_> = all.iter().filter(|it| it.1.rank() == rank).collect();
        if decision.candidates.is_empty() {
            decision.compare(search, &ranked, &starts);
        }
    }
    let Some(best) = decision.candidates.first().cloned() else {
        decision.is_array = all.first().is_some_and(|it| has_evidence(search, it));
        decision
            .objections
            .extend(all.first().and_then(|it| match &it.1 {
            Proof::TooSmall(header) => Some(format!(
                "the disks hold part of {} that is larger than they are, so members may be missing",
                header.name
            )),
            Proof::Broken(header) => Some(format!(
                "the disks hold {}, but no geometry puts its structures in their places",
                header.name
            )),
            _ => None,
        }));
        return decision;
    };
    decision.objections = objections::against(search, &best, &all);
    decision.confirm(search, &best);
    if decision.objections.is_empty()
        && decision.candidates.len() == 1
        && may_be_raid6(search, &best)
    {
        let reason = "a RAID6 that lacks two members fits as well, so the level has to be given";
        decision.objections.push(reason.to_owned());
    }
    let lone = decision
        .candidates
        .iter()
        .filter(|it| is_lone(search, &it.finalist.hypothesis));
    let are_unrelated = lone.clone().count() == decision.candidates.len()
        && lone
            .clone()
            .any(|it| it.finalist.hypothesis.order != best.finalist.hypothesis.order);
    let is_placed = has_structures(&best.finalist) && matches!(best.proof, Proof::Header(_, 1..));
    decision.is_array = !are_unrelated
        && (is_placed
            || has_evidence(search, &(best.finalist, best.proof))
            || all.first().is_some_and(|it| has_evidence(search, it)));
    decision
}
