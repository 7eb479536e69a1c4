//! The bytes of a disk. A copy shares all that neither side has written since.

use std::ops::Range;
use std::sync::Arc;

pub const SECTOR: usize = 512;
pub const PAGE: usize = 4096;
/// The pages that are shared as one, so that the first write to a copy copies little.
const GROUP: usize = 16;

/// `None` is a hole, which reads as zeros.
pub type Page = Option<Arc<[u8]>>;

pub static ZEROS: [u8; PAGE] = [0; PAGE];

/// Splits `range` at multiples of `unit`: the number of each unit, and the part of it.
pub fn split(range: Range<usize>, unit: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
    (range.start / unit..range.end.div_ceil(unit)).map(move |number| {
        let base = number * unit;
        let part = range.start.max(base) - base..range.end.min(base + unit) - base;
        (number, part)
    })
}

pub fn bytes_of(page: &Page) -> &[u8] {
    page.as_deref().unwrap_or(&ZEROS)
}

/// `page` with `part` set to `bytes`, or punched out.
pub fn patched(page: &Page, part: Range<usize>, bytes: Option<&[u8]>) -> Page {
    if part.len() == PAGE || (bytes.is_none() && page.is_none()) {
        return bytes.map(Arc::from);
    }
    let mut copy = Arc::<[u8]>::from(bytes_of(page));
    Arc::make_mut(&mut copy)[part.clone()].copy_from_slice(bytes.unwrap_or(&ZEROS[part]));
    Some(copy)
}

#[derive(Clone)]
pub struct Pages {
    groups: Arc<[Option<Arc<[Page; GROUP]>>]>,
    count: usize,
}

impl Pages {
    pub fn new(count: usize) -> Self {
        Self {
            groups: vec![None; count.div_ceil(GROUP)].into(),
            count,
        }
    }

    pub fn size(&self) -> usize {
        self.count * PAGE
    }

    pub fn get(&self, number: usize) -> &Page {
        match &self.groups[number / GROUP] {
            Some(group) => &group[number % GROUP],
            None => &None,
        }
    }

    /// Returns what was there.
    pub fn set(&mut self, number: usize, page: Page) -> Page {
        if page.is_none() && self.get(number).is_none() {
            return None;
        }
        let group = Arc::make_mut(&mut self.groups)[number / GROUP].get_or_insert_default();
        std::mem::replace(&mut Arc::make_mut(group)[number % GROUP], page)
    }

    pub fn read(&self, mut into: &mut [u8], mut offset: usize) {
        while !into.is_empty() {
            let page = &bytes_of(self.get(offset / PAGE))[offset % PAGE..];
            let (these, rest) = into.split_at_mut(page.len().min(into.len()));
            these.copy_from_slice(&page[..these.len()]);
            (into, offset) = (rest, offset + page.len());
        }
    }
}
