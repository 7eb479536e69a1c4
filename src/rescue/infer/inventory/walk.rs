//! Reads a file system's structures, and notes what they say.

use super::marks::{Expected, Mark};
use crate::rescue::infer::page::{PAGE, PAGE_BYTES};
use crate::rescue::infer::sample::{Pile, Sample};
use crate::rescue::infer::shape::Hypothesis;
use crate::rescue::infer::view;

const MAX_READS: usize = 2048;
const MAX_MARKS: usize = 1 << 16;
const MARKS_IN_AN_EXTENT: u64 = 8;
/// No address is believed beyond this, so that sums of them cannot overflow.
const MAX_ADDRESS: u64 = 1 << 58;

pub struct Walk<'a> {
    pub pile: &'a Pile,
    pub sample: &'a Sample,
    guides: &'a [Hypothesis],
    /// Where the file system starts in the array, in bytes. All addresses count from here.
    pub base: u64,
    reads: usize,
    pub marks: Vec<Mark>,
    /// The structures that no guide has.
    pub lost: usize,
    /// The first pages of those that are [`not_there`](Self::not_there).
    pub garbled: Vec<u64>,
}

impl<'a> Walk<'a> {
    pub fn new(pile: &'a Pile, sample: &'a Sample, guides: &'a [Hypothesis]) -> Self {
        Self {
            pile,
            sample,
            guides,
            base: 0,
            reads: 0,
            marks: Vec::new(),
            lost: 0,
            garbled: Vec::new(),
        }
    }

    /// Whether one geometry is being checked, and not several searched.
    pub fn is_checking(&self) -> bool {
        self.guides.len() == 1
    }

    pub fn is_spent(&self) -> bool {
        self.reads >= MAX_READS || !self.pile.has_room() || self.marks.len() >= MAX_MARKS
    }

    /// Whether so many more pages may be read.
    pub fn spend(&mut self, pages: usize) -> bool {
        self.reads += pages;
        !self.is_spent()
    }

    fn in_array(&self, address: u64) -> Option<u64> {
        self.base
            .checked_add(address)
            .filter(|&it| it < MAX_ADDRESS)
    }

    pub fn bytes(&self, guide: &Hypothesis, address: u64, len: usize) -> Option<Vec<u8>> {
        let (first, mut bytes) = (self.in_array(address)?, Vec::new());
        for page in first / PAGE_BYTES..(first + len as u64).div_ceil(PAGE_BYTES) {
            bytes.extend_from_slice(&view::read(self.pile, guide, page)?[..]);
        }
        Some(bytes[(first % PAGE_BYTES) as usize..][..len].to_vec())
    }

    /// The bytes at `address`, by the first guide under which they pass `is_it`.
    pub fn find(
        &mut self,
        address: u64,
        len: usize,
        is_it: impl Fn(&[u8]) -> bool,
    ) -> Option<Vec<u8>> {
        if !self.spend(len.div_ceil(PAGE).max(1)) {
            return None;
        }
        let read = |guide| self.bytes(guide, address, len).filter(|it| is_it(it));
        let found = self.guides.iter().find_map(read);
        self.lost += usize::from(found.is_none() && !self.is_spent());
        found
    }

    /// As [`find`](Self::find), and its page must not be blank in any geometry.
    pub fn read(
        &mut self,
        address: u64,
        len: usize,
        is_it: impl Fn(&[u8]) -> bool,
    ) -> Option<Vec<u8>> {
        self.structure(address);
        let found = self.find(address, len, is_it);
        if found.is_none() {
            self.not_there(address);
        }
        found
    }

    /// Something else lies where a structure should.
    pub fn not_there(&mut self, address: u64) {
        let address = self.in_array(address).filter(|_| !self.is_spent());
        self.garbled.extend(address.map(|it| it / PAGE_BYTES));
    }

    /// As [`not_there`](Self::not_there), for a structure that need never have been written.
    pub fn not_there_unless_blank(&mut self, address: u64) {
        if let [guide] = self.guides
            && self.bytes(guide, address, 4).is_some_and(|it| it != [0; 4])
        {
            self.structure(address);
            self.not_there(address);
        }
    }

    fn mark(&mut self, address: u64, expected: Expected) {
        if let Some(address) = self.in_array(address)
            && self.marks.len() < MAX_MARKS
        {
            let page = address / PAGE_BYTES;
            self.marks.push(Mark { page, expected });
        }
    }

    pub fn structure(&mut self, address: u64) {
        self.mark(address, Expected::Structure);
    }

    /// A structure that may be a `copy` of these bytes, alone in its page. If some guide has it so,
    /// no other page will do.
    pub fn copy(&mut self, address: u64, copy: &[u8]) -> Option<()> {
        self.structure(address);
        let (at, mut page) = (self.in_array(address)?, [0; PAGE]);
        page[at as usize % PAGE..]
            .get_mut(..copy.len())?
            .copy_from_slice(copy);
        let has_it =
            |guide| view::read(self.pile, guide, at / PAGE_BYTES).is_some_and(|it| *it == page);
        if self.guides.iter().any(has_it) {
            self.mark(address, Expected::Checksum(crc32c::crc32c(&page)));
        }
        Some(())
    }

    /// Some pages of `len` bytes that were written.
    pub fn extent(&mut self, address: u64, len: u64, expected: Expected) {
        let step = len.div_ceil(MARKS_IN_AN_EXTENT).max(16 * PAGE_BYTES);
        for offset in (0..MARKS_IN_AN_EXTENT).map(|it| it * step) {
            if offset < len {
                self.mark(address.saturating_add(offset), expected);
            }
        }
    }

    /// An extent of `len` bytes of a file, which has `left` bytes from the extent's start on.
    pub fn file_extent(&mut self, address: u64, len: u64, left: u64) {
        self.extent(address, len.min(left), Expected::Data);
        let Some(end) = self.in_array(address.saturating_add(left)) else {
            return;
        };
        // The rest of the last page must be the file's too, or another file may follow in it.
        let used = end % PAGE_BYTES;
        if left > 0 && used > 0 && left + (PAGE_BYTES - used) <= len {
            self.mark(address + left, Expected::End(used as u16));
        }
    }

    /// The page at `address` has this CRC-32C.
    pub fn checksum(&mut self, address: u64, crc: u32) {
        if self
            .in_array(address)
            .is_some_and(|it| it % PAGE_BYTES == 0)
        {
            self.mark(address, Expected::Checksum(crc));
        }
    }
}
