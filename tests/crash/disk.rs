//! A disk with a volatile cache, and the ways in which it can go wrong.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use rand::prelude::*;

pub const SECTOR: usize = 512;
pub const PAGE: usize = 4096;

/// `None` is a hole, which reads as zeros.
type Page = Option<Arc<[u8; PAGE]>>;

/// Splits `range` at multiples of `unit`: the number of each unit, and the part of it.
pub fn split(range: Range<usize>, unit: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
    (range.start / unit..range.end.div_ceil(unit)).map(move |number| {
        let base = number * unit;
        let part = range.start.max(base) - base..range.end.min(base + unit) - base;
        (number, part)
    })
}

/// Sets `part` of `page` to `bytes`, or to zeros.
fn overwrite(page: &mut Page, part: Range<usize>, bytes: Option<&[u8]>) {
    if bytes.is_none() && (part.len() == PAGE || page.is_none()) {
        *page = None;
        return;
    }
    let part = &mut Arc::make_mut(page.get_or_insert_with(|| Arc::new([0; PAGE])))[part];
    match bytes {
        Some(bytes) => part.copy_from_slice(bytes),
        None => part.fill(0),
    }
}

/// A write that has not been flushed, with the pages as it left them.
struct Cached {
    sectors: Range<usize>,
    pages: Vec<Page>,
}

#[derive(Clone, Debug)]
pub enum Fault {
    /// Every request fails once this many more have been made.
    Dies(u32),
    /// One write fails, after this many more.
    FailsAWrite(u32),
    /// One flush fails, after this many more, and loses part of the cache.
    FailsAFlush(u32),
    /// These pages cannot be read until they are written.
    Unreadable(Vec<usize>),
    /// These pages cannot be written.
    Unwritable(Vec<usize>),
    /// Holes cannot be filled, as on a full file system.
    Full,
    /// A fault that happens once has happened.
    Spent,
}

/// Cloning one is cheap: pages are copied when they are written.
#[derive(Clone)]
pub struct Disk {
    durable: Arc<Vec<Page>>,
    visible: Arc<Vec<Page>>,
    cache: Vec<Arc<Cached>>,
    pub fault: Option<Fault>,
    /// Whether the next assembly is given the disk.
    pub is_offered: bool,
    /// A flush that follows a write to these bytes does nothing.
    pub skips_flush_after: Range<usize>,
}

fn counts_down(left: &mut u32) -> bool {
    let is_due = *left == 0;
    *left = left.saturating_sub(1);
    is_due
}

impl Disk {
    pub fn new(size: usize) -> Self {
        let pages = Arc::new(vec![None; size / PAGE]);
        Self {
            durable: Arc::clone(&pages),
            visible: pages,
            cache: Vec::new(),
            fault: None,
            is_offered: true,
            skips_flush_after: 0..0,
        }
    }

    /// Leaves noise in `range`, as an earlier use of the disk would.
    pub fn soil(&mut self, range: Range<usize>, rng: &mut SmallRng) {
        let mut noise = vec![0; range.len()];
        rng.fill_bytes(&mut noise);
        self.store(range, Some(&noise));
        self.commit();
    }

    pub fn size(&self) -> usize {
        self.visible.len() * PAGE
    }

    fn admit(&mut self, range: &Range<usize>) -> io::Result<()> {
        if range.end > self.size() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if let Some(Fault::Dies(left)) = &mut self.fault
            && counts_down(left)
        {
            return Err(io::Error::other("the disk is dead"));
        }
        Ok(())
    }

    pub fn read(&mut self, mut into: &mut [u8], offset: usize) -> io::Result<()> {
        let range = offset..offset + into.len();
        self.admit(&range).inspect_err(|_| into.fill(0xee))?;
        for (number, part) in split(range, PAGE) {
            if matches!(&self.fault, Some(Fault::Unreadable(pages)) if pages.contains(&number)) {
                into.fill(0xee);
                return Err(io::Error::other("the sector is unreadable"));
            }
            let (these, rest) = into.split_at_mut(part.len());
            match &self.visible[number] {
                Some(page) => these.copy_from_slice(&page[part]),
                None => these.fill(0),
            }
            into = rest;
        }
        Ok(())
    }

    /// Writes `bytes`, or zeros. A write that fails has stored what comes before the trouble.
    pub fn write(&mut self, range: Range<usize>, bytes: Option<&[u8]>) -> io::Result<()> {
        self.admit(&range)?;
        let mut pages = range.start / PAGE..range.end.div_ceil(PAGE);
        let trouble = match &mut self.fault {
            Some(Fault::FailsAWrite(left)) => counts_down(left).then(|| {
                self.fault = Some(Fault::Spent);
                pages.start.midpoint(pages.end)
            }),
            Some(Fault::Unwritable(bad)) => pages.find(|page| bad.contains(page)),
            Some(Fault::Full) => {
                pages.find(|&page| bytes.is_some() && self.visible[page].is_none())
            }
            Some(Fault::Unreadable(bad)) => {
                bad.retain(|page| page * PAGE < range.start || range.end < (page + 1) * PAGE);
                None
            }
            _ => None,
        };
        let end = trouble.map_or(range.end, |page| page * PAGE);
        if range.start < end {
            self.store(range.start..end, bytes);
        }
        match (trouble, &self.fault) {
            (None, _) => Ok(()),
            (_, Some(Fault::Full)) => Err(io::ErrorKind::StorageFull.into()),
            _ => Err(io::Error::other("the sector is unwritable")),
        }
    }

    fn store(&mut self, range: Range<usize>, bytes: Option<&[u8]>) {
        let visible = Arc::make_mut(&mut self.visible);
        let pages = split(range.clone(), PAGE).map(|(number, part)| {
            let from = number * PAGE + part.start - range.start;
            let bytes = bytes.map(|bytes| &bytes[from..from + part.len()]);
            overwrite(&mut visible[number], part, bytes);
            visible[number].clone()
        });
        self.cache.push(Arc::new(Cached {
            pages: pages.collect(),
            sectors: range.start / SECTOR..range.end.div_ceil(SECTOR),
        }));
    }

    pub fn flush(&mut self, rng: &mut SmallRng) -> io::Result<()> {
        self.admit(&(0..0))?;
        if let Some(Fault::FailsAFlush(left)) = &mut self.fault
            && counts_down(left)
        {
            self.fault = Some(Fault::Spent);
            self.lose_power(rng);
            return Err(io::Error::other("the cache could not be written"));
        }
        let latest = self.cache.last().map(|write| write.sectors.start * SECTOR);
        if !latest.is_some_and(|at| self.skips_flush_after.contains(&at)) {
            self.commit();
        }
        Ok(())
    }

    fn commit(&mut self) {
        self.cache.clear();
        self.durable = Arc::clone(&self.visible);
    }

    /// Cuts the power. Returns whether `page` is left as a mixture that was never written,
    /// which it is not unless it `may_tear`.
    pub fn lose_power_around(&mut self, page: usize, may_tear: bool, rng: &mut SmallRng) -> bool {
        let Some((old, new)) = self
            .durable
            .get(page)
            .cloned()
            .zip(self.visible.get(page).cloned())
        else {
            self.lose_power(rng);
            return false;
        };
        self.lose_power(rng);
        let is_torn = self.durable[page] != old && self.durable[page] != new;
        if is_torn && !may_tear {
            Arc::make_mut(&mut self.visible)[page] = new;
            self.commit();
        }
        is_torn && may_tear
    }

    /// Keeps some subset of the cached sectors. The extremes are made likely.
    pub fn lose_power(&mut self, rng: &mut SmallRng) {
        let (of_writes, of_sectors) = match rng.random_range(0..6) {
            0 => (0.0, 0.0),
            1 => return self.commit(),
            2 => (0.5, 1.0),
            3 => (0.9, 1.0),
            4 => (1.0, 0.9),
            _ => (0.7, 0.5),
        };
        for write in self.cache.drain(..) {
            if !rng.random_bool(of_writes) {
                continue;
            }
            let durable = Arc::make_mut(&mut self.durable);
            let places = split(write.sectors.clone(), PAGE / SECTOR);
            for ((number, sectors), page) in places.zip(&write.pages) {
                for sector in sectors.filter(|_| rng.random_bool(of_sectors)) {
                    let part = sector * SECTOR..(sector + 1) * SECTOR;
                    let bytes = page.as_ref().map(|page| &page[part.clone()]);
                    overwrite(&mut durable[number], part, bytes);
                }
            }
        }
        self.visible = Arc::clone(&self.durable);
    }
}
