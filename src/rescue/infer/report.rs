//! Puts a decision in an administrator's terms.

use super::inventory::Tally;
use super::judge::{Audit, Decision, Judged, Proof};
use super::outcome::{Candidate, Inference, Verdict};
use super::page::PAGE_BYTES;
use super::sample::{Columns, columns_of};
use super::search::Search;
use super::shape::Hypothesis;
use crate::device::Device;
use crate::layout::{Layout, Level};
use crate::rescue::volume::Volume;

/// What the metadata at the end of a member takes at most, in pages.
const TRAILER: u64 = 64;

/// The level that mirrors or stripes are reported as, and the slots that each column stands for.
fn level_of(search: &Search, judged: &Judged) -> (Level, usize) {
    let (known, shape) = (search.known, judged.settled.hypothesis.shape);
    let most = judged
        .settled
        .mirrors
        .iter()
        .map(|it| it.count_ones() as usize)
        .max()
        .unwrap_or(1);
    let given = known.raid_devices.map(|all| all / shape.slots);
    let copies = given.or(known.layout.map(|it| usize::from(it.near_copies())));
    let is_mirrored = most > 1 || judged.settled.stale != 0 || copies.is_some_and(|it| it > 1);
    match (shape.level, known.level) {
        (Level::Raid1, Some(level @ (Level::Raid4 | Level::Raid5))) => (level, 2),
        (Level::Raid0 | Level::Raid1, Some(Level::Raid10)) => {
            (Level::Raid10, copies.unwrap_or(most).max(2))
        }
        (Level::Raid1, _) if known.allows(Level::Raid1) => {
            (Level::Raid1, given.unwrap_or(most.max(2)))
        }
        (Level::Raid0 | Level::Raid1, None) if is_mirrored => {
            (Level::Raid10, copies.unwrap_or(most).max(2))
        }
        (level, _) => (level, 1),
    }
}

/// The rows of each member that are used, where that is not what `--level` would take them to be.
fn rows_used(search: &Search, judged: &Judged, members: Columns) -> Option<u64> {
    let Hypothesis { shape, start, .. } = &judged.settled.hypothesis;
    let size = judged.proof.header()?.size?.div_ceil(PAGE_BYTES);
    let least = columns_of(members)
        .map(|it| search.pile.heights[it])
        .min()?;
    let (needed, room) = (
        shape.rows_for(size),
        least.saturating_sub(*start) / shape.chunk * shape.chunk,
    );
    // With no data offset there was metadata at the end, and only the content shows how much.
    let fills = *start == 0 && shape.capacity(needed) == size;
    (fills && needed < room && room - needed <= TRAILER.max(shape.chunk)).then_some(needed)
}

fn candidate(search: &Search, judged: &Judged) -> Candidate {
    let Hypothesis {
        shape,
        start,
        order,
        ..
    } = &judged.settled.hypothesis;
    let (mut level, copies) = level_of(search, judged);
    let mut members = Vec::new();
    for (&leader, &mirrors) in order.iter().zip(&judged.settled.mirrors) {
        let mut disks: Vec<_> = leader
            .into_iter()
            .chain(columns_of(mirrors).filter(|&it| Some(it) != leader))
            .take(copies)
            .collect();
        disks.sort_unstable();
        let disks = disks
            .into_iter()
            .map(|it| Some(search.pile.disks[it].clone()));
        members.extend(disks.chain(std::iter::repeat(None)).take(copies));
    }
    if level == Level::Raid4
        && search.known.allows(Level::Raid0)
        && search.known.raid_devices.is_none()
        && members.pop_if(|it| it.is_none()).is_some()
    {
        level = Level::Raid0;
    }
    let layout = match level {
        Level::Raid10 if shape.copies == 1 => Some(Layout::near(copies as u8)),
        Level::Raid5 if copies == 2 => search.known.layout.or(Some(Layout::default_for(level))),
        Level::Raid5 | Level::Raid6 | Level::Raid10 => Some(shape.layout),
        Level::Raid0 => search.known.layout,
        _ => None,
    };
    let rows = rows_used(search, judged, judged.settled.mirrors.iter().sum());
    Candidate {
        level,
        layout,
        chunk: (level != Level::Raid1)
            .then(|| search.known.chunk.unwrap_or(shape.chunk * PAGE_BYTES)),
        data_offset: search.pile.offset(*start),
        component_size: rows.map(|it| it * PAGE_BYTES),
        members,
    }
}

/// Where members of a RAID0 differ in size, Linux has two ways to use what the larger have more.
fn has_open_zones(search: &Search, best: &Judged, candidate: &Candidate) -> bool {
    let Hypothesis {
        shape,
        start,
        order,
        ..
    } = &best.settled.hypothesis;
    let chunks = order
        .iter()
        .flatten()
        .map(|&it| search.pile.heights[it].saturating_sub(*start) / shape.chunk);
    let least = chunks.clone().min();
    candidate.level == Level::Raid0
        && candidate.layout.is_none()
        && chunks.filter(|&it| Some(it) > least).count() > 1
}

fn evidence_for(search: &Search, decision: &Decision, best: &Judged) -> Vec<String> {
    let mut lines = Vec::new();
    let Audit {
        checked,
        mismatches,
    } = &best.settled.audit;
    let shape = best.settled.hypothesis.shape;
    if *checked > 0 {
        let what = if shape.copies > 1 {
            "the copies agree"
        } else {
            "parity holds"
        };
        lines.push(format!(
            "{what} in {} of {checked} sampled rows with content",
            checked - mismatches.len()
        ));
    }
    if best.settled.mirrors.iter().any(|it| it.count_ones() > 1) {
        lines.push("some disks are copies of each other".to_owned());
    } else if *checked == 0 {
        lines.push("no redundancy is left to check the members against each other".to_owned());
    }
    if shape.level == Level::Raid6 && search.syndromes.rows > 0 {
        lines.push(format!(
            "Q gives the members' positions in {} rows",
            search.syndromes.rows
        ));
    }
    lines.extend(match &best.proof {
        Proof::Header(header, 0) => Some(format!("the array starts with {}", header.name)),
        Proof::Header(header, count) => Some(format!(
            "the array starts with {}, and what that points to is in place ({count} checked)",
            header.name
        )),
        Proof::Backup(header) => Some(format!(
            "the array's first page is gone, but it held {}, whose backup is in place",
            header.name
        )),
        Proof::Edge => Some(
            "no header is recognised; the content starts at a data offset that mdadm uses"
                .to_owned(),
        ),
        _ => None,
    });
    if decision.candidates.len() > 1 {
        return lines;
    }
    if let links @ 1.. = best.finalist.links {
        lines.push(format!("structures in different chunks lie as far apart as their own addresses say ({links} pairs)"));
    }
    if let Tally {
        marks: marks @ 1..,
        failing,
        ..
    } = best.finalist.tally
    {
        lines.push(format!(
            "{} of {marks} pages are as the file system says they are",
            marks - failing
        ));
    }
    let seams = best.finalist.seams();
    if seams >= 1.0 {
        lines.push(format!(
            "the chunks continue each other, for {seams:.0} points"
        ));
    }
    if decision.has_equals {
        lines.push(
            "other geometries fit too, but so much is blank that they make the same bytes"
                .to_owned(),
        );
    }
    lines.push(match decision.lead {
        Some(lead) => format!("the next best geometry is {lead:.0} points behind"),
        None => "no other geometry comes close".to_owned(),
    });
    if let (borders @ 1.., points) = decision.confirmation {
        lines.push(format!(
            "{borders} chunk borders that the search did not use give {points:.0} points"
        ));
    }
    lines
}

/// Sorts the parts of the geometry into those on which all close hypotheses agree, and the rest.
fn compare(search: &Search, decision: &Decision, inference: &mut Inference) {
    let (close, best, known) = (&decision.close, &inference.candidates[0], search.known);
    let agree =
        |same: fn(&Hypothesis, &Hypothesis) -> bool| close.iter().all(|it| same(it, &close[0]));
    let is_all = !decision.has_more_frames;
    let has_start = decision.candidates[0].proof.rank() >= 2;
    let parts = [
        (
            "level",
            Some(best.level.to_string()),
            agree(|a, b| a.shape.level == b.shape.level),
        ),
        (
            "number of members",
            Some(best.members.len().to_string()),
            agree(|a, b| a.shape.slots == b.shape.slots),
        ),
        (
            "chunk size",
            best.chunk.map(|it| format!("{} KiB", it / 1024)),
            known.chunk.is_some() || is_all && agree(|a, b| a.shape.chunk == b.shape.chunk),
        ),
        (
            "layout",
            best.layout.and_then(|it| it.name(best.level)),
            known.layout.is_some() || is_all && agree(|a, b| a.shape.layout == b.shape.layout),
        ),
        (
            "data offset",
            Some(format!("{} bytes", best.data_offset)),
            has_start && agree(|a, b| a.start == b.start),
        ),
        (
            "order of the members",
            Some("as listed".to_owned()),
            has_start && is_all && !decision.has_more_orders && agree(|a, b| a.order == b.order),
        ),
    ];
    for (name, value, is_settled) in parts {
        match (value, is_settled) {
            (Some(value), true) => inference
                .evidence
                .push(format!("all candidates agree on the {name}: {value}")),
            (Some(_), false) => inference.unknown.push(format!("the {name} is not settled")),
            (None, _) => {}
        }
    }
    if decision.has_more_orders
        || decision.has_more_frames
        || close.len() > inference.candidates.len()
    {
        inference
            .unknown
            .push("more geometries fit than are listed".to_owned());
    }
}

pub fn report(search: &Search, decision: &Decision) -> Inference {
    let (sample, disks) = (search.sample, &search.pile.disks);
    let rows: u64 = sample.windows.iter().map(|it| it.end - it.start).sum();
    let mut inference = Inference {
        verdict: if decision.is_array {
            Verdict::Undecided
        } else {
            Verdict::NoArray
        },
        candidates: Vec::new(),
        evidence: vec![match sample.is_complete {
            true => "the disks were read whole".to_owned(),
            false => format!(
                "{} MiB of each disk were sampled",
                (rows * PAGE_BYTES) >> 20
            ),
        }],
        unknown: Vec::new(),
        left_out: Vec::new(),
        doubtful: Vec::new(),
    };
    for (disk, pages) in disks.iter().zip(&sample.unread).filter(|it| *it.1 > 0) {
        let name = disk.name();
        inference.evidence.push(format!(
            "{} sampled bytes of {name} could not be read",
            pages * PAGE_BYTES
        ));
    }
    let Some(best) = decision.candidates.first().filter(|_| decision.is_array) else {
        inference.unknown.extend(
            decision
                .objections
                .iter()
                .filter(|_| decision.candidates.is_empty())
                .cloned(),
        );
        inference.unknown.push(match (sample.filled(), decision.is_array) {
            (0, _) => "the disks are blank wherever they were read",
            (_, true) => "the disks belong together, but no geometry that can be inferred fits them",
            _ => "no parity, copy or content joins the disks; encrypted members with no redundancy left look the same",
        }.to_owned());
        return inference;
    };
    inference.candidates = decision
        .candidates
        .iter()
        .map(|it| candidate(search, it))
        .collect();
    inference
        .evidence
        .extend(evidence_for(search, decision, best));
    inference.unknown.clone_from(&decision.objections);
    inference.doubtful.clone_from(&best.settled.doubtful);
    if decision.close.len() > 1 || decision.has_more_orders || decision.has_more_frames {
        compare(search, decision, &mut inference);
    } else if has_open_zones(search, best, &inference.candidates[0]) {
        inference.unknown.push(
            "the members of this RAID0 differ in size, so its layout has to be given".to_owned(),
        );
        let with = |layout| Candidate {
            layout: Some(layout),
            ..inference.candidates[0].clone()
        };
        inference.candidates = [Layout::RAID0_ORIGINAL, Layout::RAID0_ALTERNATE]
            .map(with)
            .into();
    }
    let size = best.proof.header().and_then(|it| it.size);
    let is_short = |array: Volume| array.size().is_ok_and(|it| Some(it) < size);
    if inference.candidates[0].volume().is_ok_and(is_short) {
        let reason =
            "a member is too short for the volume; if its image is cut short, leave it out";
        inference.unknown.push(reason.to_owned());
    }
    if inference.unknown.is_empty() {
        inference.verdict = Verdict::Found;
    }
    for (column, disk) in disks.iter().enumerate() {
        let has = |set: Columns| set >> column & 1 == 1;
        let reason = match () {
            () if inference.candidates[0]
                .members
                .iter()
                .flatten()
                .any(|it| it == disk) =>
            {
                continue;
            }
            () if !has(sample.filled()) => "is blank wherever it was read",
            () if has(best.settled.disputed) => "differs from a member, and either may be stale",
            () if has(best.settled.mirrors.iter().sum()) => "is a copy of a member",
            () if has(best.settled.stale) => "is stale: it disagrees with the other members",
            () => "is foreign: nothing joins it to the other disks",
        };
        inference.left_out.push((disk.clone(), reason.to_owned()));
    }
    inference
}
