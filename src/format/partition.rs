//! GPT and MBR partition tables, as damaged disks have them.
//!
//! The crates for these formats edit sound tables. A rescue needs bounds on every count and
//! chain, and the entries that are left when one is nonsense.

use std::ops::Range;

use super::error::require;
use super::{MAX_BYTES, MIB, Metadata, PAGE, SECTOR, le_u32, le_u64};

/// Linux has the same limit. It also bounds the chain of an MBR's logical partitions.
const MAX_PARTITIONS: usize = 256;
const MAX_GPT_TABLE_BYTES: u64 = MIB;
const GPT_PROTECTIVE: u8 = 0xee;
const EXTENDED: [u8; 3] = [0x05, 0x0f, 0x85];

/// Fills a buffer from an offset, and returns whether it could.
pub(crate) type Read<'a> = &'a dyn Fn(u64, &mut [u8]) -> bool;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Partition {
    /// As Linux numbers it.
    pub number: usize,
    /// It may overlap another partition, or reach past the end of a disk that was cut short.
    pub range: Range<u64>,
}

/// Whether the 0.90 superblock at `offset` of a disk is that of the partition at `range`: it is at
/// that one's end too, and the `component_size` that it states fits there. Version 1 states its own
/// offset, and cannot mislead.
pub(crate) fn owns_superblock(range: &Range<u64>, offset: u64, component_size: u64) -> bool {
    let own = Metadata::V0_90.superblock_offset(range.end - range.start);
    own.is_some_and(|own| range.start + own == offset && component_size <= own)
}

#[derive(Debug, Default)]
pub(crate) struct Table {
    pub partitions: Vec<Partition>,
    /// What was damaged, and what was done about it.
    pub notes: Vec<String>,
}

impl Table {
    /// The table of a disk of `size` bytes. It is empty if there is none.
    ///
    /// An MBR does not record its sector size. It is 4096 if `is_known` recognises the content
    /// of a partition only then.
    pub fn read(read: Read<'_>, size: u64, is_known: &dyn Fn(&Range<u64>) -> bool) -> Self {
        let mbr = mbr_entries(read, 0).unwrap_or_default();
        let protective = mbr.iter().find(|entry| entry.kind == GPT_PROTECTIVE);
        // A disk that was given an MBR later keeps the remains of its GPT.
        if protective.is_some() || mbr.is_empty() {
            let last = protective.map(|entry| entry.start + entry.sectors - 1);
            return Self::gpt(read, size, last);
        }
        let holds_something = |table: &Self| table.partitions.iter().any(|it| is_known(&it.range));
        let usual = Self::mbr(read, &mbr, SECTOR);
        if holds_something(&usual) {
            return usual;
        }
        Some(Self::mbr(read, &mbr, PAGE))
            .filter(holds_something)
            .unwrap_or(usual)
    }

    /// `false` once the table is full.
    fn add(&mut self, number: usize, first: u64, sectors: u64, sector: u64) -> bool {
        if self.partitions.len() + self.notes.len() >= MAX_PARTITIONS {
            let note = format!("only its first {MAX_PARTITIONS} partitions are looked at");
            self.notes.push(note);
            return false;
        }
        match first.checked_add(sectors) {
            Some(end) if first > 0 && sectors > 0 && end <= MAX_BYTES / sector => {
                let range = first * sector..end * sector;
                self.partitions.push(Partition { number, range });
            }
            _ => self.notes.push(format!(
                "partition {number} has an impossible start or size, and is left out"
            )),
        }
        true
    }

    fn mbr(read: Read<'_>, entries: &[MbrEntry], sector: u64) -> Self {
        let mut table = Self::default();
        for entry in entries.iter().filter(|entry| !entry.is_extended()) {
            table.add(entry.number, entry.start, entry.sectors, sector);
        }
        if let Some(extended) = entries.iter().find(|entry| entry.is_extended())
            && let Err(reason) = table.add_logical(read, extended.start, sector)
        {
            let note = format!("its chain of logical partitions {reason}; any after are missed");
            table.notes.push(note);
        }
        table
    }

    /// Each link lists a partition from its own sector, and the next link from `first`.
    fn add_logical(&mut self, read: Read<'_>, first: u64, sector: u64) -> Result<(), String> {
        let (mut link, mut visited, mut number) = (first, vec![0], 5);
        loop {
            require!(!visited.contains(&link), "loops at sector {link}");
            require!(
                visited.len() <= MAX_PARTITIONS,
                "has over {MAX_PARTITIONS} links"
            );
            visited.push(link);
            let entries = mbr_entries(read, link * sector)
                .ok_or_else(|| format!("is damaged at sector {link}"))?;
            if let Some(entry) = entries.iter().find(|entry| !entry.is_extended()) {
                if !self.add(number, link + entry.start, entry.sectors, sector) {
                    return Ok(());
                }
                number += 1;
            }
            match entries.iter().find(|entry| entry.is_extended()) {
                Some(next) => link = first + next.start,
                None => return Ok(()),
            }
        }
    }

    /// `last` is the disk's last sector by its protective MBR, if it has one.
    fn gpt(read: Read<'_>, size: u64, last: Option<u64>) -> Self {
        let mut damage = None;
        let mut backups = Vec::new();
        for sector in [SECTOR, PAGE] {
            if let Some(header) = gpt_header(read, 1, sector) {
                backups.extend(header.iter().map(|header| (header.other, sector)));
                match header.and_then(|header| Self::gpt_entries(read, &header, sector)) {
                    Ok(table) => return table,
                    Err(reason) => damage = Some(reason),
                }
            }
            // The image may be longer than the disk was.
            let ends = (size / sector).checked_sub(1).into_iter().chain(last);
            backups.extend(ends.map(|end| (end, sector)));
        }
        let backup = backups.into_iter().find_map(|(at, sector)| {
            Self::gpt_entries(read, &gpt_header(read, at, sector)?.ok()?, sector).ok()
        });
        let was_there = backup.is_some() || damage.is_some() || last.is_some();
        let reason = damage.unwrap_or_else(|| "its header is gone".to_owned());
        let outcome = match backup {
            Some(_) => "so the backup is used",
            None => "and there is no sound backup",
        };
        let mut table = backup.unwrap_or_default();
        let note = format!("its GPT is damaged ({reason}), {outcome}");
        table.notes.extend(was_there.then_some(note));
        table
    }

    fn gpt_entries(read: Read<'_>, header: &GptHeader, sector: u64) -> Result<Self, String> {
        let (count, entry_bytes) = (header.count, header.entry_bytes);
        require!(
            entry_bytes >= 128 && count * entry_bytes <= MAX_GPT_TABLE_BYTES,
            "it has {count} entries of {entry_bytes} bytes, and the limit is 1 MiB in all"
        );
        let mut bytes = vec![0; (count * entry_bytes) as usize];
        let start = header.table.checked_mul(sector);
        require!(
            start.is_some_and(|start| read(start, &mut bytes)),
            "its entries cannot be read"
        );
        require!(
            crc32fast::hash(&bytes) == header.table_checksum,
            "its entries have a wrong checksum"
        );
        let mut table = Self::default();
        let entries = (1..).zip(bytes.chunks_exact(entry_bytes as usize));
        for (number, entry) in entries.filter(|(_, entry)| entry[..16] != [0; 16]) {
            let (first, last) = (le_u64(entry, 32), le_u64(entry, 40));
            let sectors = last.saturating_add(1).saturating_sub(first);
            if !table.add(number, first, sectors, sector) {
                break;
            }
        }
        Ok(table)
    }
}

struct MbrEntry {
    number: usize,
    kind: u8,
    start: u64,
    sectors: u64,
}

impl MbrEntry {
    fn is_extended(&self) -> bool {
        EXTENDED.contains(&self.kind)
    }
}

/// The entries in use, if there is a table at `offset`.
fn mbr_entries(read: Read<'_>, offset: u64) -> Option<Vec<MbrEntry>> {
    let mut sector = [0; SECTOR as usize];
    if !read(offset, &mut sector) || sector[510..] != [0x55, 0xaa] {
        return None;
    }
    let (entries, _) = sector[446..510].as_chunks::<16>();
    // A boot sector has the same signature, and code or text in this place.
    if entries.iter().any(|entry| !matches!(entry[0], 0 | 0x80)) {
        return None;
    }
    let entries = (1..).zip(entries).map(|(number, entry)| MbrEntry {
        number,
        kind: entry[4],
        start: le_u32(entry, 8).into(),
        sectors: le_u32(entry, 12).into(),
    });
    Some(entries.filter(|entry| entry.sectors > 0).collect())
}

struct GptHeader {
    /// The sector of the other header.
    other: u64,
    table: u64,
    count: u64,
    entry_bytes: u64,
    table_checksum: u32,
}

/// `None` if sector `at` does not begin as a header does.
fn gpt_header(read: Read<'_>, at: u64, sector: u64) -> Option<Result<GptHeader, String>> {
    let mut bytes = [0; SECTOR as usize];
    if !read(at.checked_mul(sector)?, &mut bytes) || !bytes.starts_with(b"EFI PART") {
        return None;
    }
    let (length, checksum) = (le_u32(&bytes, 12) as usize, le_u32(&bytes, 16));
    bytes[16..20].fill(0);
    let covered = bytes.get(..length).filter(|covered| covered.len() >= 92);
    if covered.map(crc32fast::hash) != Some(checksum) || le_u64(&bytes, 24) != at {
        return Some(Err("its header has a wrong checksum or place".to_owned()));
    }
    Some(Ok(GptHeader {
        other: le_u64(&bytes, 32),
        table: le_u64(&bytes, 72),
        count: le_u32(&bytes, 80).into(),
        entry_bytes: le_u32(&bytes, 84).into(),
        table_checksum: le_u32(&bytes, 88),
    }))
}
