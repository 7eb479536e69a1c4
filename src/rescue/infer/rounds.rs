//! Searches by the sample alone, and then, unless the answer is clear and the file system bears it
//! out, with what the file system says of its pages.

use super::inventory;
use super::judge::{self, Decision, Judged, MARGIN, Verification};
use super::outcome::{Inference, Verdict};
use super::relations::Mirrors;
use super::report::report;
use super::sample::{Pile, Sample};
use super::search::{Finalist, Search};
use super::shape::{Hypothesis, Known};
use crate::members::Result;

/// An answer with less of a lead is searched for again, even if nothing contradicts it.
const CLEAR_LEAD: f32 = 3.0 * MARGIN;
/// Each search finds better guides, through which more of the file system can be read.
const MAX_INVENTORIES: usize = 3;

fn best(decision: &Decision) -> Option<&Hypothesis> {
    Some(&decision.candidates.first()?.settled.hypothesis)
}

fn is_narrow(decision: &Decision) -> bool {
    decision.has_equals || decision.lead.is_some_and(|it| it < CLEAR_LEAD)
}

/// The geometry that `inference` has found, if any, and how its own file system bears it out.
fn answer_of(
    search: &Search,
    decision: &Decision,
    inference: &Inference,
) -> Option<(Hypothesis, Verification)> {
    let best = decision
        .candidates
        .first()
        .filter(|_| inference.verdict == Verdict::Found)?;
    let mut verification = Verification::of(search.pile, search.sample, best);
    // One page that is out of place weighs as much as so narrow a lead.
    verification.is_refuted |= is_narrow(decision) && verification.has_faults;
    Some((best.settled.hypothesis.clone(), verification))
}

/// Takes an answer back, or lists more of it as doubtful.
fn qualify(inference: &mut Inference, verification: Verification) {
    if verification.is_refuted {
        let reason = "even in the best geometry, many pages are not as the file system says, so a \
                      member may be stale or foreign, or the geometry one that is not searched";
        inference.verdict = Verdict::Undecided;
        inference.unknown.push(reason.to_owned());
    } else {
        inference.doubtful.extend(verification.doubtful);
        inference.doubtful.sort_by_key(|it| it.start);
    }
}

/// Among many orders that score alike, a search can miss those that the one before it found.
fn keep_candidates(search: &Search, before: &Decision, start: u64, found: &mut Vec<Finalist>) {
    for Judged { finalist, .. } in &before.candidates {
        let own = &finalist.hypothesis;
        let is_same = |it: &Finalist| {
            let other = it.hypothesis.without(search.sample.sum_column());
            (other.shape, &other.order) == (own.shape, &own.order)
        };
        if own.start == start && !found.iter().any(is_same) {
            let mut kept = finalist.clone();
            kept.tally = search.tally(own, true);
            kept.hypothesis.score += finalist.tally.cost - kept.tally.cost;
            // What that search left unseen, this one has judged anew.
            (kept.unseen_order, kept.unseen_frame) = (f32::NEG_INFINITY, f32::NEG_INFINITY);
            found.push(kept);
        }
    }
    found.sort_by(|a, b| b.hypothesis.score.total_cmp(&a.hypothesis.score));
}

/// `pulse` is called often, and ends the work by failing.
pub fn run(
    pile: &Pile,
    sample: &Sample,
    known: &Known,
    pulse: &mut dyn FnMut() -> Result<()>,
) -> Result<Inference> {
    let search = Search::new(pile, sample, known, Mirrors::find(sample), None);
    let mut finalists = search.run(&search.starts(), pulse)?;
    let mut decision = judge::decide(&search, finalists.clone());
    let mut inference = report(&search, &decision);
    let mut answer = answer_of(&search, &decision, &inference);
    let mut marks = None;
    // Where so much is blank, the first search may have missed the right geometry altogether.
    let mut may_have_missed = is_narrow(&decision);
    for _ in 0..MAX_INVENTORIES {
        let is_borne_out = answer.as_ref().is_some_and(|it| it.1.is_borne_out);
        let is_done = is_borne_out && !may_have_missed;
        may_have_missed = false;
        let Some(clue) = decision.clue.take().filter(|_| !is_done) else {
            break;
        };
        let inventory = inventory::take(pile, sample, &clue.guides, |_| true);
        let before = marks.replace(inventory.marks.clone());
        if inventory.is_bare() || before.as_ref() == Some(&inventory.marks) {
            break;
        }
        let search = Search::new(pile, sample, known, search.mirrors.clone(), Some(inventory));
        finalists.retain(|it| it.hypothesis.start != clue.start);
        let mut found = search.run(&[clue.start], pulse)?;
        keep_candidates(&search, &decision, clue.start, &mut found);
        finalists.extend(judge::weed(&search, &found));
        finalists.sort_by(|a, b| b.hypothesis.score.total_cmp(&a.hypothesis.score));
        decision = judge::decide(&search, finalists.clone());
        // Only this start has paid for its marks, so no other may win by that.
        if best(&decision).is_some_and(|it| it.start != clue.start) {
            break;
        }
        let next = report(&search, &decision);
        let replaces = match (&answer, best(&decision)) {
            _ if next.verdict == Verdict::Found => true,
            (Some(_), Some(_)) if is_borne_out => true,
            // A damaged file system contradicts every geometry, and so takes nothing from one.
            (Some((answer, _)), Some(rival)) => {
                let [own, others] = [answer, rival].map(|it| search.tally(it, true));
                own.cost >= others.cost + MARGIN
            }
            (Some(_), None) => false,
            // More geometries were tried, so some will fit unrelated disks better.
            (None, _) => next.verdict == inference.verdict,
        };
        if replaces {
            answer = answer_of(&search, &decision, &next);
            inference = next;
        }
    }
    if let Some((_, verification)) = answer {
        qualify(&mut inference, verification);
    }
    Ok(inference)
}
