//! The binary part of LVM2: a label, which points to areas that each hold the text in a ring.

use std::ops::Range;

use crate::format::error::require;
use crate::format::partition::Read;
use crate::format::{MAX_BYTES, MIB, SECTOR, le_u32, le_u64};

const MAX_TEXT_BYTES: u64 = 16 * MIB;
const AREA_MAGIC: &[u8] = b" LVM2 x[5A%r0N*>";
/// The area is not kept up to date.
const IGNORED: u32 = 1;

type Sector = [u8; SECTOR as usize];

/// The usual CRC-32, from LVM's own start value and with no inversion at the end.
fn checksum(bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(!0xf597_a6cf);
    hasher.update(bytes);
    !hasher.finalize()
}

pub(crate) struct Label {
    /// The physical volume's UUID, without dashes.
    pub id: String,
    /// The size of the device that it was written for.
    pub device_size: u64,
    areas: Vec<Range<u64>>,
}

impl Label {
    /// `None` if the device is no physical volume.
    pub fn read(read: Read<'_>) -> Option<Result<Self, String>> {
        (0..4).find_map(|number| {
            let mut sector: Sector = [0; _];
            let is_label = read(number * SECTOR, &mut sector)
                && sector.starts_with(b"LABELONE")
                && le_u64(&sector, 8) == number
                && sector[24..32] == *b"LVM2 001";
            is_label.then(|| Self::parse(&sector))
        })
    }

    fn parse(sector: &Sector) -> Result<Self, String> {
        require!(
            checksum(&sector[20..]) == le_u32(sector, 16),
            "its label has a wrong checksum"
        );
        let header = sector.get(le_u32(sector, 20) as usize..);
        let Some((id, lists)) = header.and_then(|header| header.split_at_checked(40)) else {
            return Err("its label points outside itself".to_owned());
        };
        // The data areas, and then the metadata areas. Each list ends with zeros.
        let places = lists
            .chunks_exact(16)
            .map(|it| (le_u64(it, 0), le_u64(it, 8)));
        let areas = places
            .skip_while(|&(start, _)| start != 0)
            .skip(1)
            .take_while(|&(start, _)| start != 0)
            .filter(|&(start, size)| start <= MAX_BYTES && size <= MAX_BYTES);
        Ok(Self {
            id: String::from_utf8_lossy(&id[..32]).into_owned(),
            device_size: le_u64(id, 32),
            // LVM makes two at most.
            areas: areas.take(2).map(|(at, size)| at..at + size).collect(),
        })
    }

    /// The current text of each metadata area that has one.
    pub fn texts(&self, read: Read<'_>) -> Vec<Result<Vec<u8>, String>> {
        let texts = self.areas.iter().map(|area| text_of(read, area));
        texts.filter_map(Result::transpose).collect()
    }
}

fn text_of(read: Read<'_>, area: &Range<u64>) -> Result<Option<Vec<u8>>, String> {
    let (mut header, start, room): (Sector, _, _) = ([0; _], area.start, area.end - area.start);
    require!(
        read(start, &mut header),
        "the metadata area at byte {start} cannot be read"
    );
    require!(
        header[4..20] == *AREA_MAGIC && checksum(&header[4..]) == le_u32(&header, 0),
        "the metadata area at byte {start} has a damaged header"
    );
    let version = le_u32(&header, 20);
    require!(version == 1, "metadata version {version} is not supported");
    let (offset, size) = (le_u64(&header, 40), le_u64(&header, 48));
    if offset == 0 || le_u32(&header, 60) & IGNORED != 0 {
        return Ok(None);
    }
    require!(
        offset < room && size < room && size <= MAX_TEXT_BYTES,
        "the metadata's {size} bytes do not fit its area, or the limit of 16 MiB"
    );
    let mut text = vec![0; size as usize];
    let (first, wrapped) = text.split_at_mut(size.min(room - offset) as usize);
    require!(
        read(start + offset, first) && (wrapped.is_empty() || read(start + SECTOR, wrapped)),
        "the metadata at byte {} cannot be read",
        start + offset
    );
    require!(
        checksum(&text) == le_u32(&header, 56),
        "the metadata at byte {} has a wrong checksum",
        start + offset
    );
    Ok(Some(text))
}
