//! NTFS: from the table of files to the runs of each.

use std::ops::Range;

use super::marks::Expected;
use super::walk::Walk;
use crate::rescue::infer::page::{PAGE, PAGE_BYTES, Page};
use crate::rescue::infer::structures::bytes::{has, le};
use crate::rescue::infer::structures::ntfs_cluster;

const DATA: u64 = 0x80;
const INDEX: u64 = 0xa0;
/// The records of the table's mirror, of the log, and of the table of capital letters.
const NEVER_BLANK: [u64; 3] = [1, 2, 10];
/// These are not in use, and may be blank or state the number 0.
const RESERVED: Range<u64> = 16..24;

/// Part of an attribute, in bytes.
struct Run {
    offset: u64,
    address: u64,
    len: u64,
}

/// A record with the last two bytes of each sector put back, if it has this number and is whole.
fn mended(record: &[u8], number: u64) -> Option<Vec<u8>> {
    let (mut record, at) = (record.to_vec(), le(record, 4, 2) as usize);
    let is_numbered = at < 48 || le(&record, 44, 4) == number;
    let saved = record.get(at..at + 2 + record.len() / 256)?.to_vec();
    for (sector, saved_end) in record.chunks_mut(512).zip(saved[2..].chunks(2)) {
        (sector[510..] == saved[..2]).then(|| sector[510..].copy_from_slice(saved_end))?;
    }
    (has(&record, 0, b"FILE") && is_numbered).then_some(record)
}

/// Those whose content lies outside the record, and is neither compressed nor encrypted.
fn attributes(record: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = record.get(le(record, 20, 2) as usize..);
    let all = std::iter::from_fn(move || {
        let head = rest?.get(..8).filter(|it| le(it, 0, 4) != 0xffff_ffff)?;
        let (attribute, after) = rest?.split_at_checked(le(head, 4, 4).max(16) as usize)?;
        rest = Some(after);
        Some(attribute)
    });
    all.filter(|it| it.len() > 64 && it[8] == 1 && le(it, 12, 2) & 0x40ff == 0)
}

fn runs(attribute: &[u8], cluster: u64) -> impl Iterator<Item = Run> {
    let mut rest = attribute.get(le(attribute, 32, 2) as usize..);
    let (mut next, mut first) = (le(attribute, 16, 8).saturating_mul(cluster), 0u64);
    let all = std::iter::from_fn(move || {
        let sizes = usize::from(*rest?.first()?);
        let (count_size @ 1..=8, step_size @ ..=8) = (sizes & 15, sizes >> 4) else {
            return None;
        };
        let (run, after) = rest?.split_at_checked(1 + count_size + step_size)?;
        let (offset, len) = (next, le(run, 1, count_size).checked_mul(cluster)?);
        (rest, next) = (Some(after), next.checked_add(len)?);
        if step_size == 0 {
            return Some(None);
        }
        let unused = 64 - 8 * step_size;
        let step = (le(run, 1 + count_size, step_size) << unused) as i64 >> unused;
        first = first.checked_add_signed(step)?;
        let address = first.checked_mul(cluster)?;
        Some(Some(Run {
            offset,
            address,
            len,
        }))
    });
    all.flatten()
}

pub fn follow(walk: &mut Walk, boot: &Page) -> Option<()> {
    let cluster = ntfs_cluster(boot)?;
    let size = match boot[64] {
        count @ ..128 => cluster.checked_mul(count.into())?,
        power => 1u64.checked_shl(256 - u32::from(power))?,
    };
    if ![1024, 2048, PAGE_BYTES].contains(&size) {
        return None;
    }
    let sector = boot.get(..le(boot, 11, 2) as usize)?;
    walk.copy(le(boot, 40, 8).checked_mul(sector.len() as u64)?, sector);
    let table = le(boot, 48, 8).checked_mul(cluster)?;
    // A reserved record would pass, but for having no content.
    let is_own = |record: Vec<u8>| attributes(&record).any(|it| le(it, 0, 4) == DATA);
    let own = walk.read(table, size as usize, |it| mended(it, 0).is_some_and(is_own))?;
    let own = mended(&own, 0)?;
    let data = attributes(&own).find(|it| le(it, 0, 4) == DATA)?;
    for run in runs(data, cluster) {
        let len = run.len.min(le(data, 56, 8).saturating_sub(run.offset)) / size * size;
        for within in (0..len).step_by(PAGE) {
            let (first, size) = ((run.offset + within) / size, size as usize);
            if RESERVED.contains(&first) {
                continue;
            }
            let is_it = |it: &[u8]| mended(&it[..size], first).is_some();
            let len = (len - within).min(PAGE_BYTES) as usize;
            let page = walk.find(run.address.checked_add(within)?, len, is_it);
            if walk.is_spent() {
                return None;
            }
            if page.is_none() {
                walk.not_there_unless_blank(run.address + within);
            }
            for (number, record) in (first..).zip(page.iter().flat_map(|it| it.chunks(size))) {
                if let Some(record) = mended(record, number).filter(|it| it[22] & 1 == 1) {
                    walk.structure(run.address + within);
                    file(walk, number, &record, cluster);
                }
            }
        }
    }
    Some(())
}

fn file(walk: &mut Walk, number: u64, record: &[u8], cluster: u64) {
    for attribute in attributes(record) {
        // Only an attribute's first part has its sizes, and the others have zeros there.
        let (kind, written) = (le(attribute, 0, 4), le(attribute, 56, 8));
        for run in runs(attribute, cluster) {
            let left = written.saturating_sub(run.offset);
            match kind {
                DATA if NEVER_BLANK.contains(&number) => {
                    walk.extent(run.address, run.len.min(left), Expected::Structure);
                }
                DATA if number >= RESERVED.end => walk.file_extent(run.address, run.len, left),
                INDEX if run.offset == 0 && left > 0 => walk.structure(run.address),
                _ => walk.extent(run.address, left.min(1), Expected::Data),
            }
        }
    }
}
