//! Whether the array of a hypothesis starts where a volume does.
//!
//! Nothing else can tell: a start that is late by whole stripes fits every seam and all parity.

use super::audit::Audit;
use crate::rescue::infer::page::{PAGE_BYTES, PLAIN_VARIETY, is_blank};
use crate::rescue::infer::sample::{Row, columns_of};
use crate::rescue::infer::search::Search;
use crate::rescue::infer::shape::{Hypothesis, MAX_START, is_usual};
use crate::rescue::infer::structures::{HEADER_PAGES, Header, is_md_metadata};
use crate::rescue::infer::view;

const MAX_PAYLOADS: usize = 8;
/// More rows than this show that an array has been there.
const LEAST_ROWS: usize = 8;

#[derive(Clone, Debug)]
pub enum Proof {
    /// The header is there, and so are this many of the things that it points to.
    Header(Header, usize),
    /// The first page is gone, but a backup of it lies where it should.
    Backup(Header),
    /// The user gave the data offset, and no header gainsays it.
    Given,
    /// The content starts here, at an offset that mdadm uses.
    Edge,
    None,
    /// A header is there, and the array is too small for it.
    TooSmall(Header),
    /// A header is there, but not what it points to.
    Broken(Header),
}

impl Proof {
    pub fn of(search: &Search, hypothesis: &Hypothesis) -> Self {
        let read = |page| view::read(search.pile, hypothesis, page);
        let header_at =
            |page| Header::of(&*read(page)?).filter(|it| !it.is_backup && it.page == page);
        let proofs = HEADER_PAGES.into_iter().filter_map(header_at);
        let proofs = proofs.map(|header| Self::follow(search, hypothesis, header));
        if let Some(proof) = proofs.max_by_key(Self::rank) {
            return proof;
        }
        let headers = &search.sample.structures.headers;
        let backup = headers.iter().find(|(place, header)| {
            header.is_backup && hypothesis.page_at(place.column, place.row) == Some(header.page)
        });
        if let Some((_, header)) = backup {
            return match Self::follow(search, hypothesis, header.clone()) {
                Self::Header(header, _) => Self::Backup(header),
                refusal => refusal,
            };
        }
        let mut members = hypothesis.order.iter().flatten();
        let is_blank_before =
            |&disk: &usize| search.sample.first_rows[disk].is_none_or(|it| it >= hypothesis.start);
        // At 0 there is no edge to be seen, and it may be what the disks held before.
        let can_tell = hypothesis.start > 0
            || hypothesis.order.iter().all(Option::is_some)
                && hypothesis.shape.level.parity_count() > 0;
        // A file system has a header, so zeros were written over that, and over who knows what more.
        let has_lost_header = search.sample.structures.are_any_on(hypothesis.members());
        let is_edge = can_tell
            && !has_lost_header
            && is_usual(hypothesis.start)
            && members.all(is_blank_before);
        match search.known.data_offset {
            Some(_) => Self::Given,
            None if is_edge && read(0).is_some_and(|it| !is_blank(&it[..])) => Self::Edge,
            None => Self::None,
        }
    }

    fn follow(search: &Search, hypothesis: &Hypothesis, mut header: Header) -> Self {
        let read =
            |page| view::read(search.pile, hypothesis, page).filter(|it| !is_md_metadata(it));
        let heights = hypothesis
            .order
            .iter()
            .flatten()
            .map(|&it| search.pile.heights[it]);
        let rows = heights
            .clone()
            .max()
            .unwrap_or(0)
            .saturating_sub(hypothesis.start);
        if header
            .size
            .is_some_and(|size| size / PAGE_BYTES > hypothesis.shape.capacity(rows))
        {
            return Self::TooSmall(header);
        }
        // Beyond its shortest member, a RAID0 is laid out anew.
        let rows = heights.min().unwrap_or(0).saturating_sub(hypothesis.start);
        let end = hypothesis.shape.capacity(rows) * PAGE_BYTES;
        let count = |base: u64, header: &Header| {
            let landmarks = header
                .landmarks
                .iter()
                .map(|it| (base + it.address, it.magic));
            let are_there = landmarks
                .filter(|it| it.0 < end)
                .filter_map(|(address, magic)| {
                    let page = read(address / PAGE_BYTES)?;
                    Some(page[(address % PAGE_BYTES) as usize..].starts_with(magic))
                });
            let (there, absent): (Vec<_>, Vec<_>) = are_there.partition(|&it| it);
            (there.len(), absent.len())
        };
        let (there, absent) = count(0, &header);
        // What a payload holds in turn is a payload too.
        let (mut inner, mut is_any_whole) = (0, false);
        for index in 0..MAX_PAYLOADS {
            let Some(&payload) = header.payloads.get(index) else {
                break;
            };
            let at = |page| Header::of(&*read(payload / PAGE_BYTES + page)?);
            if let Some(found) = HEADER_PAGES.into_iter().find_map(at) {
                header
                    .payloads
                    .extend(found.payloads.iter().map(|it| payload + it));
                header
                    .contents
                    .extend(Some(found.id).filter(|&it| it != header.id));
                inner += 1;
                is_any_whole =
                    is_any_whole || absent > 0 && matches!(count(payload, &found), (1.., 0));
            }
        }
        // A table's backup may be gone while its partitions are whole.
        if absent * 4 > there && !is_any_whole {
            return Self::Broken(header);
        }
        Self::Header(header, there + inner)
    }

    /// Only hypotheses of the highest rank compete.
    pub fn rank(&self) -> u8 {
        match self {
            // An MBR is four numbers, and survives from a disk's earlier use.
            Self::Header(header, 0) if header.size.is_none() && !header.payloads.is_empty() => 2,
            Self::Header(..) | Self::Backup(_) => 3,
            Self::Given | Self::Edge => 2,
            Self::None => 1,
            Self::TooSmall(_) | Self::Broken(_) => 0,
        }
    }

    pub fn header(&self) -> Option<&Header> {
        match self {
            Self::Header(header, _) | Self::Backup(header) => Some(header),
            _ => None,
        }
    }
}

/// Whether the start of `inner` is only something inside the volume that `outer` starts with: a
/// partition, a logical volume or a copy of the header.
pub fn contains(
    search: &Search,
    outer: (&Hypothesis, &Proof),
    inner: (&Hypothesis, &Proof),
) -> bool {
    let has_own_table = |disk: usize| {
        let mut headers = search.sample.structures.headers.iter();
        headers.any(|(at, it)| (at.column, at.row) == (disk, 0) && !it.payloads.is_empty())
    };
    let container = match outer.1 {
        // A geometry that misplaces a table's backup may still have the right start.
        Proof::Broken(it)
            if !it.payloads.is_empty() && !columns_of(inner.0.members()).all(has_own_table) =>
        {
            Some(it)
        }
        proof => proof.header(),
    };
    let (Some(container), Some(header)) = (container, inner.1.header()) else {
        return false;
    };
    let Some(rows @ 1..) = inner.0.start.checked_sub(outer.0.start) else {
        return false;
    };
    let is_payload = |page: u64| container.payloads.contains(&(page * PAGE_BYTES));
    let copies = search
        .sample
        .structures
        .headers
        .iter()
        .filter(|it| it.1.id == header.id);
    let mut starts =
        copies.filter_map(|(at, it)| outer.0.page_at(at.column, at.row)?.checked_sub(it.page));
    let is_shifted = outer.0.shape == inner.0.shape && is_payload(outer.0.shape.capacity(rows));
    container.id == header.id || is_shifted || starts.any(is_payload)
}

/// Whether the volume fills its array, if it states its size.
pub fn fills(search: &Search, hypothesis: &Hypothesis, proof: &Proof) -> Option<bool> {
    let height = hypothesis
        .order
        .iter()
        .flatten()
        .map(|&it| search.pile.heights[it])
        .min()?;
    let pages = proof.header()?.size?.div_ceil(PAGE_BYTES);
    Some(
        hypothesis
            .shape
            .is_filled_by(pages, height.saturating_sub(hypothesis.start)),
    )
}

/// Whether a volume starts past the end of this one, where mdadm might have put an array's data.
/// That array need show nothing more, as when it is encrypted, and may have no header.
pub fn is_followed_by_another(search: &Search, hypothesis: &Hypothesis, proof: &Proof) -> bool {
    let size = proof.header().and_then(|it| it.size);
    let Some(size) = size.filter(|_| search.known.data_offset.is_none()) else {
        return false;
    };
    let end = hypothesis.start + hypothesis.shape.rows_for(size.div_ceil(PAGE_BYTES));
    let has_header = search.sample.structures.headers.iter().any(|(at, header)| {
        let start = at.row.checked_sub(header.page);
        !header.is_backup
            && hypothesis.order.contains(&Some(at.column))
            && start.is_some_and(|start| start >= end && is_usual(start))
    });
    // What the disks held before would follow at once, unless there are zeros between.
    let members = hypothesis.members();
    let later = search.sample.rows_from(end).iter();
    let mut later = later.filter(|it| it.filled & members != 0);
    let starts_anew = |it: &Row| (end + 1..=MAX_START).contains(&it.number) && is_usual(it.number);
    has_header
        || fills(search, hypothesis, proof) == Some(false)
            && later.next().is_some_and(starts_anew)
            && later.nth(LEAST_ROWS).is_some()
}

/// Whether a volume is small and the array has content ahead of it, as when it is the image of a
/// file system that is stored in some volume with no known header.
pub fn may_be_a_file(search: &Search, hypothesis: &Hypothesis, proof: &Proof) -> bool {
    if search.known.data_offset.is_some() || fills(search, hypothesis, proof) != Some(false) {
        return false;
    }
    let members = hypothesis.members();
    let twins = columns_of(members).fold(0, |all, it| all | search.mirrors.group_of(it)) & !members;
    let is_redundant = twins != 0
        || Audit::of(hypothesis, search.sample.spread(hypothesis.start, 256)).checked > 0;
    // With members missing, few rows add up, and only an odd start may show that some are.
    let is_suspect = hypothesis.order.contains(&None) || !is_usual(hypothesis.start);
    let is_of_array = |row: &&Row| {
        let pages = || columns_of((members | twins) & row.filled).map(|it| row.pages[it]);
        // Disks are wiped with noise, or with one value.
        let is_plain = pages().any(|it| (9..PLAIN_VARIETY).contains(&it.variety));
        if !is_redundant || is_plain && is_suspect {
            return is_plain;
        }
        // What the disks held before they were joined is neither equal nor adds up.
        let sum = pages().fold(0, |sum, it| sum ^ it.digest);
        let has_copy = (1..)
            .zip(pages())
            .any(|(next, own)| pages().skip(next).any(|it| it.digest == own.digest));
        has_copy || pages().count() > 2 && (sum == 0 || pages().any(|it| it.digest == sum))
    };
    let before = search.sample.rows_in(0..hypothesis.start);
    before.iter().filter(is_of_array).nth(LEAST_ROWS).is_some()
}
