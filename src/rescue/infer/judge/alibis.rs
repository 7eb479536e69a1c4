//! Tells by their content which members cannot be the stale one.
//!
//! One parity cannot say which member is wrong, but each can be left out and computed from the
//! others. Leaving out the stale one gives the data that it missed. Leaving out any other adds the
//! difference to data that was right, and makes a jumble. So a member has an alibi in each row
//! where leaving it out gives more disorder than leaving out another.

use super::audit::Audit;
use crate::parity::Parity;
use crate::rescue::infer::page::{PAGE, PLAIN_VARIETY, Summary};
use crate::rescue::infer::sample::{Columns, Row, columns_of};
use crate::rescue::infer::search::Search;
use crate::rescue::infer::shape::Hypothesis;
use crate::rescue::infer::view;

const ROWS: usize = 160;
/// A member that is blank in so many stripes, just where the others disagree, is not so by chance.
const STRIPES: usize = 4;

/// What comes of leaving out the member in a slot.
struct Trial {
    slot: usize,
    is_blank: bool,
    /// Its own data, unless it has parity in this row.
    own: Option<Summary>,
    /// That of a member that is missing anyway.
    missing: Option<Summary>,
}

/// `None` for a row that says nothing.
fn trials(search: &Search, hypothesis: &Hypothesis, row: &Row) -> Option<Vec<Trial>> {
    let Hypothesis {
        shape,
        start,
        order,
        ..
    } = hypothesis;
    let gap = order.iter().position(Option::is_none);
    let mut trials = Vec::new();
    for (slot, disk) in (0..)
        .zip(order)
        .filter_map(|(slot, it)| Some((slot, (*it)?)))
    {
        let trial = hypothesis.without(disk);
        let computed =
            |slot: Option<usize>| match slot.and_then(|it| shape.page_at(it, row.number - start)) {
                Some(page) => view::read(search.pile, &trial, page).map(Some),
                None => Some(None),
            };
        let (own, missing) = (computed(Some(slot))?, computed(gap)?);
        if let Some(own) = &own {
            // A small change, as to an inode, is plainer than either state of its page.
            let stored = search.pile.page(disk, row.number)?;
            let same = own.iter().zip(stored.iter()).filter(|(a, b)| a == b);
            (same.count() < PAGE / 4 * 3).then_some(())?;
        }
        let [own, missing] = [own, missing].map(|it| Some(Summary::of(Parity::new(), &*it?)));
        let is_blank = !row.pages[disk].is_filled();
        trials.push(Trial {
            slot,
            is_blank,
            own,
            missing,
        });
    }
    Some(trials)
}

/// The slots that have an alibi in one row. `is_spread` if the mismatches lie in many stripes.
fn alibis(trials: &[Trial], is_spread: bool) -> Columns {
    let is_plainer = |a: Option<Summary>, b: Option<Summary>| {
        a.zip(b).is_some_and(|(a, b)| a.is_plainer_than(b))
    };
    let is_jumble = |trial: &Trial| {
        trials.iter().any(|other| {
            // Of two parities, the stale one gives the missing member's old data, which is no jumble.
            let has_data = trial.own.or(other.own).is_some();
            is_plainer(other.own, trial.own) || has_data && is_plainer(other.missing, trial.missing)
        })
    };
    // New data mostly goes to space that was blank, and then the stale member still is.
    let was_blank = |it: &Trial| {
        it.is_blank
            && !is_jumble(it)
            && (is_spread || it.own.is_some_and(|it| it.variety < PLAIN_VARIETY))
    };
    let is_new_data = trials.iter().any(was_blank);
    let cleared = trials
        .iter()
        .filter(|it| is_jumble(it) || is_new_data && !it.is_blank);
    cleared.map(|it| 1 << it.slot).sum()
}

/// The slots whose member may be what makes `audit` fail.
pub fn suspects(search: &Search, hypothesis: &Hypothesis, audit: &Audit) -> Vec<usize> {
    let Hypothesis {
        shape,
        start,
        order,
        ..
    } = hypothesis;
    let mut suspects: Vec<_> = (0..order.len()).filter(|&it| order[it].is_some()).collect();
    let has_one_check = shape.level.parity_count() == 1 + order.len() - suspects.len();
    suspects.retain(|&it| audit.may_blame(it));
    if !has_one_check {
        return suspects;
    }
    let numbers = audit.mismatches.iter().map(|it| it.0);
    let mut stripes: Vec<_> = numbers
        .clone()
        .map(|it| (it - start) / shape.chunk)
        .collect();
    stripes.dedup();
    let (mut counts, mut telling) = (vec![0; shape.slots], 0);
    for number in numbers.step_by(audit.mismatches.len().div_ceil(ROWS) | 1) {
        let trials = search
            .sample
            .row(number)
            .and_then(|it| trials(search, hypothesis, it));
        let cleared = alibis(&trials.unwrap_or_default(), stripes.len() >= STRIPES);
        columns_of(cleared).for_each(|it| counts[it] += 1);
        telling += usize::from(cleared != 0);
    }
    let fewest = suspects.iter().map(|&it| counts[it]).min().unwrap_or(0);
    suspects.retain(|&it| counts[it] < (4 * fewest + 8).max(telling / 8));
    suspects
}
