//! Searches by the sample alone, and then, unless the file system bears the answer out, with what
//! the file system says of its pages.

use super::inventory;
use super::judge::{self, Decision, MARGIN};
use super::outcome::{Inference, Verdict};
use super::report::report;
use super::sample::{Pile, Sample};
use super::search::Search;
use super::shape::{Hypothesis, Known};
use crate::members::Result;

/// Each search finds better guides, through which more of the file system can be read.
const MAX_INVENTORIES: usize = 3;

fn best(decision: &Decision) -> Option<&Hypothesis> {
    Some(&decision.candidates.first()?.settled.hypothesis)
}

fn is_borne_out(pile: &Pile, sample: &Sample, answer: &Hypothesis) -> bool {
    let own = inventory::take(pile, sample, std::slice::from_ref(answer), |_| true);
    own.lost == 0 && !own.tally(sample, Some(pile), answer).is_contradicted
}

/// `pulse` is called often, and ends the work by failing.
pub fn run(
    pile: &Pile,
    sample: &Sample,
    known: &Known,
    pulse: &mut dyn FnMut() -> Result<()>,
) -> Result<Inference> {
    let search = Search::new(pile, sample, known, None);
    let mut finalists = search.run(&search.starts(), pulse)?;
    let mut decision = judge::decide(&search, finalists.clone());
    let mut inference = report(&search, &decision);
    let is_found = |it: &Inference| it.verdict == Verdict::Found;
    let mut answer = best(&decision).filter(|_| is_found(&inference)).cloned();
    let mut marks = None;
    for _ in 0..MAX_INVENTORIES {
        let is_done = answer
            .as_ref()
            .is_some_and(|it| is_borne_out(pile, sample, it));
        let Some(clue) = decision.clue.filter(|_| !is_done) else {
            break;
        };
        let inventory = inventory::take(pile, sample, &clue.guides, |_| true);
        let before = marks.replace(inventory.marks.clone());
        if inventory.is_bare() || before.as_ref() == Some(&inventory.marks) {
            break;
        }
        let search = Search::new(pile, sample, known, Some(inventory));
        finalists.retain(|it| it.hypothesis.start != clue.start);
        finalists.extend(judge::weed(&search, &search.run(&[clue.start], pulse)?));
        finalists.sort_by(|a, b| b.hypothesis.score.total_cmp(&a.hypothesis.score));
        decision = judge::decide(&search, finalists.clone());
        // Only this start has paid for its marks, so no other may win by that.
        if best(&decision).is_some_and(|it| it.start != clue.start) {
            break;
        }
        let next = report(&search, &decision);
        let replaces = match (&answer, best(&decision)) {
            _ if is_found(&next) => true,
            // A damaged file system contradicts every geometry, and so takes nothing from one.
            (Some(answer), Some(rival)) => {
                let [own, others] = [answer, rival].map(|it| search.tally(it, true));
                own.cost >= others.cost + MARGIN
            }
            (Some(_), None) => false,
            // More geometries were tried, so some will fit unrelated disks better.
            (None, _) => next.verdict == inference.verdict,
        };
        if replaces {
            answer = best(&decision).filter(|_| is_found(&next)).cloned();
            inference = next;
        }
    }
    Ok(inference)
}
