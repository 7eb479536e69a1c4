//! Members that are computed from a volume as they are read. The layouts are written out here
//! anew, and a test compares them with what Linux writes.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use raidkit::device::Device;
use raidkit::layout::{Layout, Level};
use raidkit::parity::Parity;

use super::image::{Image, PAGE};

const PAGE_BYTES: u64 = PAGE as u64;

#[derive(Clone, Copy, Debug)]
pub struct Geometry {
    pub level: Level,
    pub layout: Layout,
    pub members: usize,
    pub chunk: u64,
    pub data_offset: u64,
}

impl Geometry {
    pub fn new(level: Level, members: usize, chunk: u64, data_offset: u64) -> Self {
        let layout = Layout::default_for(level);
        Self {
            level,
            layout,
            members,
            chunk,
            data_offset,
        }
    }

    pub fn with(self, layout: Layout) -> Self {
        Self { layout, ..self }
    }

    pub fn copies(&self) -> usize {
        match self.level {
            Level::Raid1 => self.members,
            Level::Raid10 => self.layout.near_copies().into(),
            _ => 1,
        }
    }

    fn width(&self) -> u64 {
        (self.members - self.level.parity_count()) as u64
    }

    /// The bytes of each member that a volume takes.
    pub fn component_size(&self, volume: u64) -> u64 {
        (volume.div_ceil(self.chunk) * self.copies() as u64).div_ceil(self.width()) * self.chunk
    }

    /// The slots of a stripe: P, then Q, then the data in the array's order.
    fn slots(&self, stripe: u64) -> Vec<usize> {
        let (all, turn) = (self.members, (stripe % self.members as u64) as usize);
        let is_left = matches!(
            self.layout,
            Layout::LEFT_SYMMETRIC | Layout::LEFT_ASYMMETRIC
        );
        let p = match self.level {
            Level::Raid4 => all - 1,
            _ if is_left => all - 1 - turn,
            _ => turn,
        };
        let mut slots: Vec<_> = (0..all).map(|step| (p + step) % all).collect();
        if matches!(
            self.layout,
            Layout::LEFT_ASYMMETRIC | Layout::RIGHT_ASYMMETRIC
        ) {
            slots[self.level.parity_count()..].sort_unstable();
        }
        slots
    }

    /// One page of a slot, by its row from the data offset.
    fn fill(&self, volume: &Image, slot: usize, row: u64, out: &mut [u8]) {
        let (chunk, parities) = (self.chunk / PAGE_BYTES, self.level.parity_count());
        let first = row / chunk * self.width();
        let page =
            |index: usize| (first + index as u64) / self.copies() as u64 * chunk + row % chunk;
        if parities == 0 {
            return out.copy_from_slice(volume.page(page(slot)));
        }
        let slots = self.slots(row / chunk);
        let place = slots.iter().position(|&it| it == slot).unwrap();
        if place >= parities {
            return out.copy_from_slice(volume.page(page(place - parities)));
        }
        let mut data: Vec<_> = (0..self.width() as usize).collect();
        if data.iter().all(|&it| volume.filled(page(it)).is_none()) {
            return out.fill(0);
        }
        // Q takes the data as it lies on the members, going round from P.
        data.sort_by_key(|index| {
            (slots[parities + index] + self.members - slots[0]) % self.members
        });
        let data: Vec<_> = data.into_iter().map(|it| volume.page(page(it))).collect();
        match place {
            0 => Parity::new().xor_gen(&data, out),
            _ => Parity::new().pq_gen(&data, &mut [0; PAGE], out),
        }
        .unwrap();
    }
}

#[derive(Clone)]
pub struct Member {
    pub name: String,
    pub size: u64,
    pub geometry: Geometry,
    pub slot: usize,
    pub volume: Arc<Image>,
    /// What the disk held before, and still does ahead of the data offset.
    pub leftovers: Option<Arc<Image>>,
    /// Pages that were written over it, by their numbers.
    pub overwritten: Vec<(u64, [u8; PAGE])>,
    pub bytes_read: Arc<AtomicU64>,
}

impl Member {
    pub fn all(geometry: Geometry, volume: &Arc<Image>) -> Vec<Self> {
        let member = |slot| Self {
            name: format!("slot{slot}"),
            size: geometry.data_offset + geometry.component_size(volume.size()),
            geometry,
            slot,
            volume: Arc::clone(volume),
            leftovers: None,
            overwritten: Vec::new(),
            bytes_read: Arc::default(),
        };
        (0..geometry.members).map(member).collect()
    }

    /// A disk that simply holds `volume`.
    pub fn plain(name: &str, volume: &Arc<Image>) -> Self {
        let only = Self::all(Geometry::new(Level::Raid0, 1, PAGE_BYTES, 0), volume).remove(0);
        Self {
            name: name.to_owned(),
            ..only
        }
    }

    fn fill(&self, number: u64, out: &mut [u8]) {
        let row = number.checked_sub(self.geometry.data_offset / PAGE_BYTES);
        match (
            self.overwritten.iter().find(|it| it.0 == number),
            row,
            &self.leftovers,
        ) {
            (Some((_, page)), ..) => out.copy_from_slice(page),
            (_, Some(row), _) => self.geometry.fill(&self.volume, self.slot, row, out),
            (_, _, Some(leftovers)) => out.copy_from_slice(leftovers.page(number)),
            _ => out.fill(0),
        }
    }

    pub fn image(&self) -> Image {
        let page = |number| {
            let mut page = [0; PAGE];
            self.fill(number, &mut page);
            (page != [0; PAGE]).then(|| Arc::new(page))
        };
        Image((0..self.size / PAGE_BYTES).map(page).collect())
    }
}

impl Device for Member {
    fn size(&self) -> io::Result<u64> {
        Ok(self.size)
    }

    fn read_at(&self, mut buf: &mut [u8], mut offset: u64) -> io::Result<()> {
        if offset + buf.len() as u64 > self.size {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.bytes_read
            .fetch_add(buf.len() as u64, Ordering::Relaxed);
        while !buf.is_empty() {
            let within = offset as usize % PAGE;
            let (part, rest) = buf.split_at_mut(buf.len().min(PAGE - within));
            if part.len() == PAGE {
                self.fill(offset / PAGE_BYTES, part);
            } else {
                let mut page = [0; PAGE];
                self.fill(offset / PAGE_BYTES, &mut page);
                part.copy_from_slice(&page[within..][..part.len()]);
            }
            (offset, buf) = (offset + part.len() as u64, rest);
        }
        Ok(())
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        panic!("{} is written to", self.name);
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn name(&self) -> String {
        self.name.clone()
    }
}
