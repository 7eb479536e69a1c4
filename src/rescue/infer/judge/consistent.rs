//! Asks the file system which of several choices of disks is the current one.

use crate::rescue::infer::inventory;
use crate::rescue::infer::search::Search;
use crate::rescue::infer::shape::Hypothesis;

/// The pages that must be wrong with each other choice, beyond those that are wrong with the best.
const FAULTS_TO_TELL: usize = 4;
/// Damage that was written to the array does not keep to one member through so many stripes.
const STRIPES: usize = 4;

struct Account {
    index: usize,
    /// The structures that are missing, which hide whatever else is wrong below them.
    lost: usize,
    faults: usize,
    blank: usize,
    unchecked: usize,
}

/// The index of the one trial under which the file system is as it says itself to be, in the
/// `disputed` rows, which are in order. It is read anew under each, since an older state of it
/// may be just as consistent, and must then tie.
pub fn only_consistent(search: &Search, trials: &[Hypothesis], disputed: &[u64]) -> Option<usize> {
    let (pile, sample) = (search.pile, search.sample);
    let account = |(index, trial): (usize, &Hypothesis)| {
        let row = |page| trial.start + trial.shape.locate(page, 0).1;
        let is_disputed = |page| disputed.binary_search(&row(page)).is_ok();
        let inventory = inventory::take(pile, sample, std::slice::from_ref(trial), is_disputed);
        let tally = inventory.tally(sample, Some(pile), trial);
        Account {
            index,
            lost: inventory.lost,
            faults: tally.failing + FAULTS_TO_TELL * inventory.lost,
            blank: tally.blank,
            unchecked: inventory.marks.len() - tally.marks,
        }
    };
    let all: Vec<_> = trials.iter().enumerate().map(account).collect();
    let best = all.iter().min_by_key(|it| it.faults)?;
    let at_most = best.faults + best.unchecked;
    let is_beaten =
        |it: &Account| it.index == best.index || it.faults >= at_most + at_most.max(FAULTS_TO_TELL);
    // A walk that was cut short finds fewer faults.
    let is_whole = best.lost == 0 && pile.has_room();
    if all.len() < 2 || !is_whole || !all.iter().all(is_beaten) {
        return None;
    }
    // The newer state may be the damaged one. But if a page is blank, it was never written.
    let lack_writes = all
        .iter()
        .all(|it| it.index == best.index || it.blank > best.blank);
    let is_sound_otherwise = || {
        let trial = &trials[best.index];
        let stripe = |row: &u64| (row - trial.start) / trial.shape.chunk;
        let own = || inventory::take(pile, sample, std::slice::from_ref(trial), |_| true);
        disputed.chunk_by(|a, b| stripe(a) == stripe(b)).count() >= STRIPES
            && !own().tally(sample, Some(pile), trial).is_contradicted
    };
    (lack_writes || is_sound_otherwise()).then_some(best.index)
}
