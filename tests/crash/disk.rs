//! A disk with a volatile cache, and the ways in which it can go wrong.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use rand::prelude::*;

use crate::pages::{PAGE, Page, Pages, SECTOR, ZEROS, bytes_of, patched, split};

/// What a write stores.
#[derive(Clone, Copy)]
pub enum Content<'a> {
    Bytes(&'a [u8]),
    Zeros,
    /// Zeros that take no space.
    Hole,
}

/// One page of a write that has not been flushed.
struct Cached {
    number: usize,
    sectors: Range<usize>,
    before: Page,
    after: Page,
}

#[derive(Clone, Debug)]
pub enum Fault {
    /// Every request fails once this many more have been made.
    Dies(u32),
    /// One write fails, after this many more.
    FailsAWrite(u32),
    /// One flush fails, after this many more, and loses part of the cache.
    FailsAFlush(u32),
    /// As that, because the file system finds out only then that it has no room.
    Overflows(u32),
    /// After this many more requests, it loses part of its cache, and says nothing yet.
    LosesItsCache(u32),
    /// The next flush fails. Until then these pages, which were in the cache, cannot be read.
    HasLostItsCache(Vec<usize>),
    /// These pages cannot be read until they are written.
    Unreadable(Vec<usize>),
    /// These pages cannot be written.
    Unwritable(Vec<usize>),
    /// A fault that happens once has happened.
    Spent,
}

/// Cloning one is cheap.
#[derive(Clone)]
pub struct Disk {
    pages: Pages,
    cache: Vec<Arc<[Cached]>>,
    pub fault: Option<Fault>,
    /// How many more holes can be filled, if the file system under the disk is filling up.
    pub room: Option<usize>,
    /// The requests that have failed, but for lack of room.
    pub errors: u64,
    /// A flush has failed for lack of room since the array was assembled.
    pub has_overflowed: bool,
    /// Whether the next assembly is given the disk.
    pub is_offered: bool,
    /// Which of the halves that have run apart wrote it last, unless our array did.
    pub other_half: Option<u64>,
    /// A flush that follows a write to these bytes does nothing.
    pub skips_flush_after: Range<usize>,
    /// What its cache has lost reads as the old data, and not as an error.
    pub hides_lost_cache: bool,
    /// A page that is left old or new, and never torn, when the cache is lost through a fault.
    pub keeps_whole: Option<usize>,
}

fn counts_down(left: &mut u32) -> bool {
    let is_due = *left == 0;
    *left = left.saturating_sub(1);
    is_due
}

impl Disk {
    pub fn new(size: usize) -> Self {
        Self {
            pages: Pages::new(size / PAGE),
            cache: Vec::new(),
            fault: None,
            room: None,
            errors: 0,
            has_overflowed: false,
            is_offered: true,
            other_half: None,
            skips_flush_after: 0..0,
            hides_lost_cache: false,
            keeps_whole: None,
        }
    }

    pub fn has_run_apart(&self) -> bool {
        self.other_half.is_some()
    }

    /// Leaves noise in `range`, as an earlier use of the disk would.
    pub fn soil(&mut self, range: Range<usize>, rng: &mut SmallRng) {
        let mut noise = vec![0; range.len()];
        rng.fill_bytes(&mut noise);
        self.store(range, Content::Bytes(&noise));
        self.cache.clear();
    }

    /// A sound disk that holds what this one shows now.
    pub fn image(&self) -> Self {
        Self {
            pages: self.pages.clone(),
            ..Self::new(0)
        }
    }

    pub fn pages(&self) -> &Pages {
        &self.pages
    }

    pub fn size(&self) -> usize {
        self.pages.size()
    }

    pub fn can_read(&self, page: usize) -> bool {
        match &self.fault {
            Some(Fault::Dies(0)) => false,
            Some(Fault::Unreadable(bad) | Fault::HasLostItsCache(bad)) => !bad.contains(&page),
            _ => true,
        }
    }

    /// Whether its metadata may become unreadable at any moment.
    pub fn may_fall_silent(&self) -> bool {
        use Fault::{Dies, HasLostItsCache, LosesItsCache};
        matches!(
            self.fault,
            Some(Dies(_) | LosesItsCache(_) | HasLostItsCache(_))
        )
    }

    fn fail<T>(&mut self, error: impl Into<io::Error>) -> io::Result<T> {
        self.errors += 1;
        Err(error.into())
    }

    fn admit(&mut self, range: &Range<usize>, rng: &mut SmallRng) -> io::Result<()> {
        if range.end > self.size() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if let Some(Fault::Dies(left)) = &mut self.fault
            && counts_down(left)
        {
            return self.fail(io::Error::other("the disk is dead"));
        }
        if let Some(Fault::LosesItsCache(left)) = &mut self.fault
            && counts_down(left)
            && self.has_cache()
        {
            let cached = self.cache.iter().flat_map(|write| write.iter());
            let cached = cached.filter(|_| !self.hides_lost_cache);
            let cached = cached.map(|page| page.number).collect();
            self.fail_cache(rng);
            self.fault = Some(Fault::HasLostItsCache(cached));
        }
        Ok(())
    }

    pub fn read(&mut self, into: &mut [u8], offset: usize, rng: &mut SmallRng) -> io::Result<()> {
        let range = offset..offset + into.len();
        self.admit(&range, rng).inspect_err(|_| into.fill(0xee))?;
        if let Some(Fault::Unreadable(bad) | Fault::HasLostItsCache(bad)) = &self.fault
            && split(range, PAGE).any(|(page, _)| bad.contains(&page))
        {
            into.fill(0xee);
            return self.fail(io::Error::other("the sector is unreadable"));
        }
        self.pages.read(into, offset);
        Ok(())
    }

    /// A write that fails has stored what comes before the trouble.
    pub fn write(
        &mut self,
        range: Range<usize>,
        content: Content<'_>,
        rng: &mut SmallRng,
    ) -> io::Result<()> {
        self.admit(&range, rng)?;
        let pages = range.start / PAGE..range.end.div_ceil(PAGE);
        let damaged = match &mut self.fault {
            Some(Fault::FailsAWrite(left)) => counts_down(left).then(|| {
                self.fault = Some(Fault::Spent);
                pages.start.midpoint(pages.end)
            }),
            Some(Fault::Unwritable(bad)) => pages.clone().find(|page| bad.contains(page)),
            _ => None,
        };
        let room = self.room.filter(|_| !matches!(content, Content::Hole));
        let mut holes = pages.filter(|&page| self.pages.get(page).is_none());
        let unplaced = room.and_then(|room| holes.nth(room));
        let trouble = damaged.into_iter().chain(unplaced).min();
        let end = trouble.map_or(range.end, |page| page * PAGE);
        if range.start < end {
            self.store(range.start..end, content);
        }
        if let Some(Fault::Unreadable(bad) | Fault::HasLostItsCache(bad)) = &mut self.fault {
            bad.retain(|page| page * PAGE < range.start || end < (page + 1) * PAGE);
        }
        match trouble {
            None => Ok(()),
            _ if trouble == damaged => self.fail(io::Error::other("the sector is unwritable")),
            _ if rng.random_bool(0.2) => Err(io::Error::from_raw_os_error(libc::EDQUOT)),
            _ => Err(io::Error::from_raw_os_error(libc::ENOSPC)),
        }
    }

    fn store(&mut self, range: Range<usize>, content: Content<'_>) {
        let write = split(range.clone(), PAGE).map(|(number, part)| {
            let bytes = match content {
                Content::Bytes(bytes) => {
                    Some(&bytes[number * PAGE + part.start - range.start..][..part.len()])
                }
                Content::Zeros => Some(&ZEROS[part.clone()]),
                Content::Hole => None,
            };
            let after = patched(self.pages.get(number), part.clone(), bytes);
            let before = self.pages.set(number, after.clone());
            if let Some(room) = &mut self.room {
                *room = *room + usize::from(before.is_some()) - usize::from(after.is_some());
            }
            Cached {
                number,
                sectors: part.start / SECTOR..part.end.div_ceil(SECTOR),
                before,
                after,
            }
        });
        self.cache.push(write.collect());
    }

    pub fn flush(&mut self, rng: &mut SmallRng) -> io::Result<()> {
        self.admit(&(0..0), rng)?;
        let fails = match &mut self.fault {
            Some(Fault::FailsAFlush(left) | Fault::Overflows(left)) => counts_down(left),
            fault => matches!(fault, Some(Fault::HasLostItsCache(_))),
        };
        if fails {
            self.has_overflowed = matches!(self.fault, Some(Fault::Overflows(_)));
            self.fault = Some(Fault::Spent);
            self.fail_cache(rng);
            let code = if self.has_overflowed {
                libc::ENOSPC
            } else {
                libc::EIO
            };
            return self.fail(io::Error::from_raw_os_error(code));
        }
        let latest = self.cache.last().map(|write| &write[0]);
        let latest = latest.map(|page| page.number * PAGE + page.sectors.start * SECTOR);
        if !latest.is_some_and(|at| self.skips_flush_after.contains(&at)) {
            self.cache.clear();
        }
        Ok(())
    }

    fn fail_cache(&mut self, rng: &mut SmallRng) {
        match self.keeps_whole {
            Some(page) => drop(self.lose_power_around(page, false, rng)),
            None => self.drop_cache(rng),
        }
    }

    /// Cuts the power. Returns whether `page` is left as a mixture that was never written,
    /// which it is not unless it `may_tear`.
    pub fn lose_power_around(&mut self, page: usize, may_tear: bool, rng: &mut SmallRng) -> bool {
        let mut cached = self.cache.iter().flat_map(|write| write.iter());
        let first = cached.find(|cached| cached.number == page);
        let versions = first.map(|first| [first.before.clone(), self.pages.get(page).clone()]);
        self.lose_power(rng);
        let Some([old, new]) = versions else {
            return false;
        };
        let is_torn = ![&old, &new]
            .map(bytes_of)
            .contains(&bytes_of(self.pages.get(page)));
        if is_torn && !may_tear {
            self.pages.set(page, new);
        }
        is_torn && may_tear
    }

    pub fn lose_power(&mut self, rng: &mut SmallRng) {
        self.drop_cache(rng);
        if matches!(self.fault, Some(Fault::HasLostItsCache(_))) {
            self.fault = Some(Fault::Spent);
        }
    }

    pub fn has_cache(&self) -> bool {
        !self.cache.is_empty()
    }

    /// Takes back every write since the last flush.
    pub fn lose_cache(&mut self) {
        let cache = std::mem::take(&mut self.cache);
        for cached in cache.iter().flat_map(|write| write.iter()).rev() {
            self.pages.set(cached.number, cached.before.clone());
        }
    }

    /// Keeps some subset of the cached sectors. The extremes are made likely.
    fn drop_cache(&mut self, rng: &mut SmallRng) {
        let cache = self.cache.clone();
        let (of_writes, of_sectors) = match rng.random_range(0..6) {
            0 => (0.0, 0.0),
            1 => return self.cache.clear(),
            2 => (0.5, 1.0),
            3 => (0.9, 1.0),
            4 => (1.0, 0.9),
            _ => (0.7, 0.5),
        };
        self.lose_cache();
        for write in cache {
            if rng.random_bool(of_writes) {
                write.iter().for_each(|c| self.land(c, of_sectors, rng));
            }
        }
    }

    fn land(&mut self, cached: &Cached, of_sectors: f64, rng: &mut SmallRng) {
        if of_sectors == 1.0 && cached.sectors.len() == PAGE / SECTOR {
            self.pages.set(cached.number, cached.after.clone());
            return;
        }
        let page = self.pages.get(cached.number);
        if page.is_none() && cached.after.is_none() {
            return;
        }
        let mut mixed = Arc::<[u8]>::from(bytes_of(page));
        let bytes = Arc::make_mut(&mut mixed);
        for sector in cached.sectors.clone() {
            if rng.random_bool(of_sectors) {
                let part = sector * SECTOR..(sector + 1) * SECTOR;
                bytes[part.clone()].copy_from_slice(&bytes_of(&cached.after)[part]);
            }
        }
        self.pages.set(cached.number, Some(mixed));
    }
}
