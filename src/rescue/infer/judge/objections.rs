//! Why a geometry is not the answer, although it is the best.

use super::audit::Audit;
use super::opening::{self, Proof};
use super::stale::Settled;
use super::standing::{Judged, MARGIN, has_structures, is_lone, is_part_of, margin};
use crate::layout::Level;
use crate::rescue::infer::sample::columns_of;
use crate::rescue::infer::search::{Finalist, Search};
use crate::rescue::infer::shape::Hypothesis;

/// With so many points, the chunks show their order without Q.
const SEAMS_FOR_ORDER: f32 = 5.0 * MARGIN;

/// Whether a geometry with less proof of its start fits the content better.
fn is_outdone(search: &Search, best: &Judged, all: &[(Finalist, Proof)]) -> bool {
    let (own, hypothesis) = (&best.finalist, &best.finalist.hypothesis);
    // Such a volume stands whatever else is on the disks.
    let is_firm =
        opening::fills(search, hypothesis, &best.proof) == Some(true) && has_structures(own);
    all.iter().any(|(other, proof)| {
        // Some of the members, with some of the structures. Gaps cost the whole its seams.
        let is_fragment = (1..own.links).contains(&other.links)
            && other.hypothesis.members() & !hypothesis.members() == 0
            && other.hypothesis.members() != hypothesis.members();
        other.hypothesis.score > hypothesis.score + margin(other, own) / 2.0
            && !is_part_of(hypothesis, &other.hypothesis)
            && other.tally.cost < own.tally.cost + own.tally.unchecked + MARGIN
            && proof.rank() < best.proof.rank()
            && (other.hypothesis.start == hypothesis.start || !is_firm)
            && !is_fragment
            && (other.links > 0 || other.seams() > 0.0)
    })
}

/// Whether a blank disk that is left out may be a member of a RAID6 that lacks two without it.
/// Those two are made from P and Q, and then Q checks no order.
fn may_lack_blank_member(search: &Search, hypothesis: &Hypothesis) -> bool {
    let (
        sample,
        Hypothesis {
            shape,
            start,
            order,
            ..
        },
    ) = (search.sample, hypothesis);
    let gaps: Vec<_> = (0..order.len()).filter(|&it| order[it].is_none()).collect();
    let is_spare =
        |&disk: &usize| sample.first_rows[disk].is_none() && !order.contains(&Some(disk));
    let blank = (0..sample.disks).find(is_spare);
    let Some(blank) = blank.filter(|_| shape.level == Level::Raid6 && gaps.len() > 1) else {
        return false;
    };
    let rows = sample.rows_from(*start);
    let is_checked = gaps.iter().any(|&slot| {
        let mut trial = hypothesis.clone();
        trial.order[slot] = Some(blank);
        let audit = Audit::of(&trial, rows);
        audit.checked > 0 && audit.mismatches.is_empty()
    });
    // Parity goes round, so no member stays blank through a whole turn of stripes with content.
    let filled = rows
        .iter()
        .filter(|it| it.filled & hypothesis.members() != 0);
    let mut stripes: Vec<_> = filled.map(|it| (it.number - start) / shape.chunk).collect();
    stripes.dedup();
    let has_turn = stripes
        .chunk_by(|a, b| a + 1 == *b)
        .any(|it| it.len() >= shape.slots);
    !is_checked && !has_turn
}

/// Whether the disks that are left out would fill the gaps, and make parity hold in every row. Then
/// they are neither stale nor foreign, and the layout is one that is not searched.
fn leaves_out_members(search: &Search, settled: &Settled) -> bool {
    const LEAST_ROWS: usize = 16;
    let (sample, hypothesis) = (search.sample, &settled.hypothesis);
    let used = settled.mirrors.iter().fold(0, |all, it| all | it);
    let others = sample.filled() & !used;
    let gaps = hypothesis.order.iter().filter(|it| it.is_none()).count();
    let parities = hypothesis.shape.level.parity_count();
    if parities == 0 || !(1..=gaps).contains(&(others.count_ones() as usize)) {
        return false;
    }
    let (all, mut telling) = (hypothesis.members() | others, 0);
    let rows = sample.rows_from(hypothesis.start).iter();
    for row in rows.filter(|it| it.known & all == all) {
        let digests = || columns_of(all & row.filled).map(|it| row.pages[it].digest);
        let sum = digests().fold(0, |sum, it| sum ^ it);
        // Q, wherever it lies, is the one page that the sum has too many.
        if sum != 0 && !(parities > 1 && digests().any(|it| it == sum)) {
            return false;
        }
        telling += usize::from(row.filled & others != 0 && digests().count() > 1);
    }
    telling >= LEAST_ROWS
}

/// Whether a disk that is left out has so little that it may be the member of a nearly empty array
/// which a gap or a blank disk stands in for, with no redundancy left to tell.
fn may_leave_out_sparse_member(search: &Search, settled: &Settled) -> bool {
    const FEW_ROWS: usize = 16;
    let (sample, hypothesis) = (search.sample, &settled.hypothesis);
    let is_open = |it: &Option<usize>| it.is_none_or(|it| sample.first_rows[it].is_none());
    let is_sparse = |disk: usize| {
        let mut rows = sample
            .rows_from(0)
            .iter()
            .filter(|it| it.filled >> disk & 1 == 1);
        // A partition table or a label at its start is no part of the array.
        rows.next().is_some_and(|it| it.number > hypothesis.start) && rows.nth(FEW_ROWS).is_none()
    };
    sample.is_complete
        && settled.audit.checked == 0
        && hypothesis.order.iter().any(is_open)
        && columns_of(sample.filled() & !settled.used()).any(is_sparse)
}

/// Whether two slots of a RAID0 have disks that are copies of each other. Btrfs's two copies of its
/// trees can make them so, but then the file system vouches for both.
fn parts_mirrors(search: &Search, best: &Judged) -> bool {
    let hypothesis = &best.settled.hypothesis;
    let members = hypothesis.members() & search.sample.filled();
    let rows = search.sample.rows_from(hypothesis.start);
    let are_equal = |a: usize, b: usize| {
        let pair = 1 << a | 1 << b;
        let mut shared = rows
            .iter()
            .filter(|it| it.known & pair == pair && it.filled & pair != 0);
        shared.clone().next().is_some() && shared.all(|it| it.pages[a].digest == it.pages[b].digest)
    };
    let mut unproven = columns_of(members & !best.finalist.tally.disks);
    unproven.any(|a| columns_of(members).any(|b| a != b && are_equal(a, b)))
}

pub fn against(search: &Search, best: &Judged, all: &[(Finalist, Proof)]) -> Vec<String> {
    let (hypothesis, sample) = (&best.finalist.hypothesis, search.sample);
    let mut objections = Vec::new();
    let mut object = |reason: &str| objections.push(reason.to_owned());
    if best.proof.rank() < 2 {
        object("nothing marks the start of the volume, so the data offset has to be given");
    } else if is_outdone(search, best, all) {
        object("another geometry fits the content better, but not the header at its start");
    } else if opening::may_be_a_file(search, hypothesis, &best.proof) {
        object(
            "the volume that was found may be only a file in a larger one, so the data offset has to be given",
        );
    }
    if best.settled.disputed != 0 {
        object("some disks disagree in many places, and nothing shows which of them is stale");
    }
    if leaves_out_members(search, &best.settled) {
        object(
            "disks that do not fit the best geometry agree with its members by parity, so the layout may be one that is not searched",
        );
    }
    if best.settled.hypothesis.shape.level == Level::Raid0 && parts_mirrors(search, best) {
        object(
            "the best geometry takes two disks that are copies of each other for different members",
        );
    }
    if may_leave_out_sparse_member(search, &best.settled) {
        object("a disk that is nearly blank may be a member; if it is not, leave it out");
    }
    let used = best.settled.used();
    if matches!(best.proof, Proof::Edge)
        && (sample.filled() & !used).count_ones() >= used.count_ones()
    {
        object(
            "no header shows that so few of the disks are a whole array; if they are, leave the others out",
        );
    }
    let blank = hypothesis.order.iter().flatten().filter(|&&it| {
        sample
            .rows_from(hypothesis.start)
            .iter()
            .all(|row| row.filled >> it & 1 == 0)
    });
    if blank.count() > 1 && !sample.is_complete {
        object("several members are blank in every sample, so their order is unknown");
    }
    if best.finalist.seams() < SEAMS_FOR_ORDER && may_lack_blank_member(search, hypothesis) {
        object("a blank disk may be a member that holds only zeros; if it is not, leave it out");
    }
    if opening::is_followed_by_another(search, hypothesis, &best.proof) {
        object(
            "another volume starts further on the disks, and may be the later one, so the data \
                 offset has to be given",
        );
    }
    let is_sized = best.proof.header().is_some_and(|it| it.size.is_some());
    if is_lone(search, hypothesis) && !is_sized && search.known.level.is_none() {
        object("one disk cannot show that it is a whole mirror, and not one of several stripes");
    }
    if !best.finalist.tally.is_sound() {
        object("even in the best geometry, many pages are not as the file system says");
    }
    if search.pile.is_spent() {
        object("the limit on reading was reached before every geometry had been tested");
    }
    if !best.settled.hypothesis.has_every_chunk() {
        object("in the best geometry, some chunks have no copy left");
    }
    // Where copies go round, any members that have every chunk have some of them twice.
    let gaps = hypothesis.order.iter().filter(|it| it.is_none()).count();
    if (2..=gaps).contains(&hypothesis.shape.copies) && best.settled.audit.checked == 0 {
        object("the best geometry is a RAID10, but no two disks show a copy of the same chunk");
    }
    objections
}
