//! What each sector of the array may hold. It knows nothing of RAID.

use std::ops::Range;
use std::rc::Rc;

use crate::pages::{PAGE, SECTOR, split};

const SECTORS: usize = PAGE / SECTOR;

/// `None` stands for any content at all.
type Value = Option<Rc<[u8; SECTOR]>>;

#[derive(Clone)]
struct Sector {
    /// What a read may return.
    now: Vec<Value>,
    /// What a crash may bring back.
    unflushed: Vec<Value>,
}

impl Sector {
    fn holding(value: Value) -> Self {
        Self {
            now: vec![value],
            unflushed: Vec::new(),
        }
    }

    fn certain_content(&self) -> Option<&[u8; SECTOR]> {
        match &self.now[..] {
            [Some(content)] if self.unflushed.is_empty() => Some(content),
            _ => None,
        }
    }
}

/// The first two are only there to make the common cases quick.
#[derive(Clone)]
enum Page {
    Unknown,
    Certain(Rc<[u8]>),
    InFlux(Rc<[Sector; SECTORS]>),
}

impl Page {
    fn sectors(&mut self) -> &mut [Sector; SECTORS] {
        let value = |index: usize| match &*self {
            Self::Certain(bytes) => Some(Rc::new(bytes.as_chunks().0[index])),
            _ => None,
        };
        if !matches!(self, Self::InFlux(_)) {
            *self = Self::InFlux(Rc::new(std::array::from_fn(|at| {
                Sector::holding(value(at))
            })));
        }
        let Self::InFlux(sectors) = self else {
            unreachable!()
        };
        Rc::make_mut(sectors)
    }
}

fn add(values: &mut Vec<Value>, more: impl IntoIterator<Item = Value>) {
    for value in more {
        if !values.contains(&value) {
            values.push(value);
        }
    }
}

#[derive(Clone, Default)]
pub struct Model {
    pages: Vec<Page>,
    /// Reads may return the `unflushed` values too. Most lives end before those need merging.
    has_crashed: bool,
    /// A disk may drop a write unseen, and then take another to a part of the same sector.
    pub may_lose_caches: bool,
}

impl Model {
    pub fn size(&self) -> usize {
        self.pages.len() * PAGE
    }

    /// New space may hold anything.
    pub fn resize(&mut self, size: usize) {
        self.pages.resize(size / PAGE, Page::Unknown);
    }

    pub fn crash(&mut self) {
        self.has_crashed = true;
    }

    fn merge_crash(&mut self) {
        if std::mem::take(&mut self.has_crashed) {
            let in_flux = self
                .pages
                .iter_mut()
                .filter(|page| matches!(page, Page::InFlux(_)));
            for sector in in_flux.flat_map(Page::sectors) {
                add(&mut sector.now, sector.unflushed.iter().cloned());
            }
        }
    }

    /// Notes a write that is about to begin. Unless it `is_sure`, it may change nothing.
    pub fn write(&mut self, bytes: &[u8], offset: usize, is_sure: bool) {
        self.merge_crash();
        for (number, part) in split(offset..offset + bytes.len(), SECTOR) {
            let bytes = &bytes[number * SECTOR + part.start - offset..][..part.len()];
            let sector = &mut self.pages[number / SECTORS].sectors()[number % SECTORS];
            let old = std::mem::take(&mut sector.now);
            let patch = |value: &Value| {
                let mut content = match value {
                    Some(content) => **content,
                    None if part.len() == SECTOR => [0; SECTOR],
                    None => return None,
                };
                content[part.clone()].copy_from_slice(bytes);
                Some(Rc::new(content))
            };
            add(&mut sector.now, old.iter().map(patch));
            if self.may_lose_caches && part.len() < SECTOR {
                let mixed: Vec<_> = sector.unflushed.iter().map(patch).collect();
                add(&mut sector.unflushed, mixed);
            }
            if !is_sure {
                add(&mut sector.now, old.iter().cloned());
            }
            add(&mut sector.unflushed, old);
        }
    }

    pub fn make_durable(&mut self, range: Range<usize>) {
        self.merge_crash();
        for (number, part) in split(range, PAGE) {
            let page = &mut self.pages[number];
            if matches!(page, Page::InFlux(_)) {
                let sectors = page.sectors();
                split(part, SECTOR).for_each(|(at, _)| sectors[at].unflushed.clear());
                let contents: Option<Vec<_>> = sectors
                    .iter()
                    .map(|sector| sector.certain_content().map(|c| &c[..]))
                    .collect();
                if let Some(contents) = contents {
                    *page = Page::Certain(contents.concat().into());
                }
            }
        }
    }

    /// Whether the page is being written, or was at a crash that has not been cleared up.
    pub fn is_in_flux(&self, page: usize) -> bool {
        matches!(self.pages.get(page), Some(Page::Unknown | Page::InFlux(_)))
    }

    /// Lets the pages hold anything.
    pub fn forget(&mut self, pages: impl IntoIterator<Item = usize>) {
        pages
            .into_iter()
            .for_each(|page| self.pages[page] = Page::Unknown);
    }

    /// Takes on the size of `other`, and lets go of the pages that it has let go of.
    pub fn forget_as(&mut self, other: &Self) {
        self.resize(other.size());
        let pages = 0..other.pages.len();
        self.forget(pages.filter(|&page| matches!(other.pages[page], Page::Unknown)));
    }

    /// From now on the array must hold `content`, which it has just been seen to.
    pub fn pin(&mut self, content: &[u8]) {
        for (page, bytes) in self.pages.iter_mut().zip(content.chunks(PAGE)) {
            if !matches!(page, Page::Certain(_)) {
                *page = Page::Certain(bytes.into());
            }
        }
    }

    /// Returns how many of the sectors could have been wrong, or the offset of one that is.
    pub fn check(&self, bytes: &[u8], offset: usize) -> Result<u64, usize> {
        let mut compared = 0;
        for (number, part) in split(offset..offset + bytes.len(), PAGE) {
            let seen =
                |part: Range<usize>| &bytes[number * PAGE + part.start - offset..][..part.len()];
            let page = &self.pages[number];
            if matches!(page, Page::Certain(content) if content[part.clone()] == *seen(part.clone()))
            {
                compared += part.len().div_ceil(SECTOR) as u64;
                continue;
            }
            for (at, within) in split(part, SECTOR) {
                let part = at * SECTOR + within.start..at * SECTOR + within.end;
                let is_allowed = match page {
                    Page::Unknown => continue,
                    Page::Certain(content) => content[part.clone()] == *seen(part),
                    Page::InFlux(sectors) => {
                        let revived = sectors[at].unflushed.iter().filter(|_| self.has_crashed);
                        let values = sectors[at].now.iter().chain(revived);
                        if values.clone().any(Option::is_none) {
                            continue;
                        }
                        values
                            .flatten()
                            .any(|value| value[within.clone()] == *seen(part.clone()))
                    }
                };
                if !is_allowed {
                    return Err(number * PAGE + at * SECTOR);
                }
                compared += 1;
            }
        }
        Ok(compared)
    }
}
