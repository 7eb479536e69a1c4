//! Drops the geometries that explain their disks worse than another does.
//!
//! That disks disagree says little by itself, since one may be stale. But a stale member does not
//! come to agree with the rest by being put in the wrong slot. And a geometry with no redundancy
//! left can never disagree: where it is wrong, it computes content for its missing members, out of
//! pages that the right one shows to be mere parity.

use super::audit::{Audit, content};
use crate::rescue::infer::sample::{Columns, Row, columns_of};
use crate::rescue::infer::search::{Finalist, Search};

const ROWS: usize = 2048;
const MAX_ACCOUNTS: usize = 800;
/// How far behind the better explanation may be in its score.
const BEHIND: f32 = 12.0;
/// So many pages are no accident.
const MORE_CONTENT: usize = 2;

/// What a finalist makes of its disks.
struct Account<'a> {
    finalist: &'a Finalist,
    /// Those with content, and the same with all that are copies or other states of them.
    disks: Columns,
    relatives: Columns,
    checked: usize,
    agrees: bool,
    content: Option<usize>,
}

impl<'a> Account<'a> {
    fn of(search: &Search, finalist: &'a Finalist, rows: &[&Row]) -> Self {
        let hypothesis = finalist.hypothesis.without(search.sample.sum_column());
        let rows = rows.iter().copied();
        let audit = Audit::of(&hypothesis, rows.clone());
        let disks = hypothesis.members() & search.sample.filled();
        Self {
            finalist,
            disks,
            relatives: columns_of(disks).fold(disks, |all, it| all | search.mirrors.related_to(it)),
            checked: audit.checked,
            agrees: audit.mismatches.is_empty(),
            content: content(&hypothesis, rows).filter(|_| hypothesis.has_every_chunk()),
        }
    }

    fn outdoes(&self, other: &Self) -> bool {
        let (own, others) = (self.finalist, other.finalist);
        let has_less_content = other.disks & !self.disks == 0
            && own.tally.cost + own.tally.unchecked <= others.tally.cost
            && self
                .content
                .zip(other.content)
                .is_some_and(|(own, others)| own + MORE_CONTENT <= others);
        let agrees_better =
            !other.agrees && self.checked >= other.checked && other.disks & !self.relatives == 0;
        // It calls a disk foreign that is a copy of its members, and so has lost chunks.
        let drops_a_copy = !others.hypothesis.has_every_chunk()
            && own.hypothesis.has_every_chunk()
            && own.tally.cost <= others.tally.cost
            && other.disks & !self.disks == 0
            && self.disks & !other.disks & other.relatives != 0;
        self.agrees
            && own.hypothesis.score > others.hypothesis.score - BEHIND
            && (has_less_content || agrees_better || drops_a_copy)
    }
}

/// Most are of the best one's own content, which that of a full foreign disk would crowd out.
fn rows_for<'a>(search: &Search<'a>, best: &Finalist) -> Vec<&'a Row> {
    let (start, members) = (
        best.hypothesis.start,
        best.hypothesis.members() & search.sample.filled(),
    );
    let all = search.sample.rows_from(start).iter();
    let (own, others): (Vec<_>, Vec<_>) = all.partition(|it| it.filled & members != 0);
    let some = |rows: Vec<&'a Row>, count| {
        let step = rows.len().div_ceil(count) | 1;
        rows.into_iter().step_by(step)
    };
    some(own, ROWS).chain(some(others, ROWS / 4)).collect()
}

/// `finalists` share a start, and have the best first.
pub fn weed(search: &Search, finalists: &[Finalist]) -> Vec<Finalist> {
    let rows = finalists
        .first()
        .map(|it| rows_for(search, it))
        .unwrap_or_default();
    let (first, rest) = finalists.split_at(finalists.len().min(MAX_ACCOUNTS));
    let accounts: Vec<_> = first
        .iter()
        .map(|it| Account::of(search, it, &rows))
        .collect();
    let kept = accounts
        .iter()
        .filter(|own| !accounts.iter().any(|it| it.outdoes(own)));
    kept.map(|it| it.finalist).chain(rest).cloned().collect()
}
