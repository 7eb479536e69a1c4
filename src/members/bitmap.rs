//! The write-intent bitmap at run time.
//!
//! A bit is durable before the first write to its chunk. It is cleared in two sweeps: one made
//! while no write is under way forgets that the chunk was touched, and the next, after a flush,
//! clears the bit if it has not been touched again. So writers keep no counts.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use parking_lot::Mutex;

use super::{Batch, Counter, Error, ErrorKind, Member, Members, Record, Result};
use crate::device::Device;
use crate::format::SECTOR;
use crate::format::bitmap::{Header, locate};

/// The bit is set on disk.
const SET: u8 = 1;
/// A write has begun since the last sweep.
const TOUCHED: u8 = 2;
/// The pending resync must visit the chunk.
const NEEDED: u8 = 4;

#[derive(Clone)]
pub(crate) enum BitmapHome {
    /// A copy beside the superblock of each active member.
    Members,
    File(Arc<dyn Device>),
}

pub(crate) struct Bitmap {
    pub home: BitmapHome,
    chunk: u64,
    states: Box<[AtomicU8]>,
    image: Mutex<Image>,
}

/// The bitmap as it is, or is about to be, on disk.
struct Image {
    header: Header,
    bytes: Vec<u8>,
}

impl Bitmap {
    /// Each bit takes a byte of memory.
    pub const MAX_BITS: u64 = 1 << 26;

    /// `bytes` is what was read from disk, if anything was.
    pub fn new(home: BitmapHome, header: Header, mut bytes: Vec<u8>) -> Self {
        let unit = if matches!(home, BitmapHome::Members) {
            SECTOR
        } else {
            1
        };
        bytes.resize(header.image_bytes().next_multiple_of(unit) as usize, 0);
        let state_of = |bit| {
            let (byte, mask) = locate(bit);
            AtomicU8::new(if bytes[byte] & mask != 0 { SET } else { 0 })
        };
        let states = (0..header.bits() as usize).map(state_of).collect();
        Self {
            home,
            chunk: header.chunk,
            states,
            image: Mutex::new(Image { header, bytes }),
        }
    }

    pub fn header(&self) -> Header {
        self.image.lock().header.clone()
    }

    fn bits(&self, range: &Range<u64>) -> Range<usize> {
        let (shift, count) = (self.chunk.trailing_zeros(), self.states.len() as u64);
        let end = if range.is_empty() {
            0
        } else {
            ((range.end - 1) >> shift) + 1
        };
        (range.start >> shift).min(end).min(count) as usize..end.min(count) as usize
    }

    pub(super) fn mark(&self, members: &Members, range: Range<u64>) -> Result<()> {
        let bits = self.bits(&range);
        let mut all_set = true;
        for state in &self.states[bits.clone()] {
            if state.load(Acquire) & (SET | TOUCHED) != SET | TOUCHED {
                all_set &= state.fetch_or(TOUCHED, AcqRel) & SET != 0;
            }
        }
        if all_set {
            return Ok(());
        }
        let mut image = self.image.lock();
        let clear = || {
            bits.clone()
                .filter(|&bit| self.states[bit].load(Acquire) & SET == 0)
        };
        let (Some(first), Some(last)) = (clear().next(), clear().next_back()) else {
            return Ok(());
        };
        bits.clone()
            .map(locate)
            .for_each(|(byte, mask)| image.bytes[byte] |= mask);
        self.store(members, &image, locate(first).0..locate(last).0 + 1)?;
        for state in &self.states[bits] {
            state.fetch_or(SET, AcqRel);
        }
        Ok(())
    }

    /// Sets bits in memory only: [`store_all`](Self::store_all) must follow before any write.
    pub fn set(&self, range: Range<u64>) {
        self.raise(range, SET);
    }

    /// As [`set`](Self::set), and the next resync visits them.
    pub fn require_resync(&self, range: Range<u64>) {
        self.raise(range, SET | NEEDED);
    }

    fn raise(&self, range: Range<u64>, flags: u8) {
        let mut image = self.image.lock();
        for bit in self.bits(&range) {
            let (byte, mask) = locate(bit);
            image.bytes[byte] |= mask;
            self.states[bit].fetch_or(flags, AcqRel);
        }
    }

    pub(super) fn needs_resync(&self, range: Range<u64>) -> bool {
        self.states[self.bits(&range)]
            .iter()
            .any(|state| state.load(Acquire) & NEEDED != 0)
    }

    pub fn resync_finished(&self) {
        for state in &self.states {
            state.fetch_and(!NEEDED, AcqRel);
        }
    }

    pub fn next_needing_resync(&self, from: u64) -> Option<u64> {
        self.next_with(NEEDED, from)
    }

    /// Where the run of chunks that need a resync ends, looking only so far.
    pub fn end_of_needed(&self, from: u64) -> u64 {
        const FARTHEST: usize = 4096;
        let bits = self.bits(&(from..u64::MAX)).take(FARTHEST);
        let needed = bits.take_while(|&bit| self.states[bit].load(Acquire) & NEEDED != 0);
        self.end_of_chunk(needed.last().map_or(from, |bit| bit as u64 * self.chunk))
    }

    pub fn end_of_chunk(&self, offset: u64) -> u64 {
        (offset + 1).next_multiple_of(self.chunk)
    }

    pub fn next_changed(&self, from: u64) -> Option<u64> {
        self.next_with(SET, from)
    }

    pub fn has_changed(&self, range: Range<u64>) -> bool {
        self.states[self.bits(&range)]
            .iter()
            .any(|state| state.load(Acquire) & SET != 0)
    }

    fn next_with(&self, flag: u8, from: u64) -> Option<u64> {
        let mut bits = self.bits(&(from..u64::MAX));
        let bit = bits.find(|&bit| self.states[bit].load(Acquire) & flag != 0)?;
        Some(from.max(bit as u64 * self.chunk))
    }

    /// The runs of set bits, in bytes.
    pub fn changed(&self) -> Vec<Range<u64>> {
        self.runs_with(SET, 0)
    }

    pub(super) fn needing_resync(&self, from: u64) -> Vec<Range<u64>> {
        self.runs_with(NEEDED, from)
    }

    pub fn has_touches(&self) -> bool {
        self.next_with(TOUCHED, 0).is_some()
    }

    fn runs_with(&self, flag: u8, mut from: u64) -> Vec<Range<u64>> {
        let extent = self.header().extent;
        let mut runs: Vec<Range<u64>> = Vec::new();
        while let Some(start) = self.next_with(flag, from) {
            from = (start + 1).next_multiple_of(self.chunk);
            match runs.last_mut() {
                Some(run) if run.end == start => run.end = from.min(extent),
                _ => runs.push(start..from.min(extent)),
            }
        }
        runs
    }

    pub fn set_count(&self) -> u64 {
        self.states
            .iter()
            .filter(|state| state.load(Acquire) & SET != 0)
            .count() as u64
    }

    /// The first sweep. No write may be under way or held back.
    pub fn forget_touches(&self) {
        for state in self
            .states
            .iter()
            .filter(|state| state.load(Acquire) & TOUCHED != 0)
        {
            state.fetch_and(!TOUCHED, AcqRel);
        }
    }

    /// The second sweep.
    pub fn clear_idle(&self, members: &Members) -> Result<()> {
        // A member that is absent, or lags, will need the bits to catch up.
        let may_clear = || members.degraded() == 0 && members.resync_offset().is_none();
        if !may_clear() || !self.states.iter().any(|state| state.load(Acquire) == SET) {
            return Ok(());
        }
        members.flush()?;
        let record = members.record.lock();
        if !may_clear() {
            return Ok(());
        }
        let mut image = self.image.lock();
        if image.header.events_cleared < record.events {
            image.header.forget_before(record.events);
            self.store_header(members, &mut image)?;
        }
        if !may_clear() {
            return Ok(());
        }
        let mut changed: Option<Range<usize>> = None;
        for (bit, state) in self.states.iter().enumerate() {
            if state.load(Acquire) == SET && state.compare_exchange(SET, 0, AcqRel, Acquire).is_ok()
            {
                let (byte, mask) = locate(bit);
                image.bytes[byte] &= !mask;
                changed = Some(changed.map_or(byte, |bytes| bytes.start)..byte + 1);
            }
        }
        changed.map_or(Ok(()), |bytes| self.store(members, &image, bytes))
    }

    /// Writes all of it, for a new bitmap or a new member. Until the end the header says that
    /// the bits are stale, so a crash on the way costs a full resync and no more.
    pub fn store_all(&self, members: &Members) -> Result<()> {
        // After an error, no write may count on the bits before a save has tried again.
        self.store_whole(members, &mut self.image.lock())
            .inspect_err(|_| members.require_save())
    }

    fn store_whole(&self, members: &Members, image: &mut Image) -> Result<()> {
        image.header.stale = true;
        self.store_header(members, image)?;
        self.store(members, image, 0..image.bytes.len())?;
        image.header.stale = false;
        self.store_header(members, image)
    }

    /// Declares the bitmap current as of the superblocks that are about to be written.
    pub(super) fn stamp(&self, members: &Members, record: &Record) -> Result<()> {
        let mut image = self.image.lock();
        image.header.events = record.events;
        if let Some(member) = members.active().next() {
            image.header.uuid = member.superblock.lock().bitmap_uuid();
        }
        let stored = match image.header.stale {
            true => self.store_whole(members, &mut image),
            false => self.store_header(members, &mut image),
        };
        match stored {
            // The file is left behind the superblocks, which is what marks it stale.
            Err(error) if matches!(self.home, BitmapHome::File(_)) => log::warn!("{error}"),
            outcome => outcome?,
        }
        Ok(())
    }

    fn store_header(&self, members: &Members, image: &mut Image) -> Result<()> {
        image.header.encode(&mut image.bytes);
        self.store(members, image, 0..1)
    }

    fn store(&self, members: &Members, image: &Image, bytes: Range<usize>) -> Result<()> {
        let sector = SECTOR as usize;
        let start = bytes.start - bytes.start % sector;
        let bytes = &image.bytes[start..bytes.end.next_multiple_of(sector).min(image.bytes.len())];
        members.count(Counter::BitmapUpdates, 1);
        if let BitmapHome::File(file) = &self.home {
            let stored = file
                .write_at(bytes, start as u64)
                .and_then(|()| file.flush());
            return stored.map_err(|cause| Error::io(&file.name(), "write the bitmap", cause));
        }
        let mut batch = Batch::default();
        for member in members.active() {
            match self.place_on(member, &image.header) {
                Ok(at) => batch.write(member, at + start as u64, bytes),
                Err(error) => members.fail_on(member, error)?,
            }
        }
        members.write_durably(&mut batch, "write the bitmap")
    }

    /// Where the bitmap starts on `member`, if all of it fits there.
    fn place_on(&self, member: &Member, header: &Header) -> Result<u64> {
        let area = Self::area_on(member)?;
        if area.end - area.start < header.image_bytes() {
            let reason = "has too little room for the array's bitmap";
            return Err(ErrorKind::TooSmall.because(reason).on(&member.name));
        }
        Ok(area.start)
    }

    /// Whether `member` could hold its copy, if the bitmap needs one there.
    pub fn check_room_on(&self, member: &Member) -> Result<()> {
        match self.home {
            BitmapHome::Members => self.place_on(member, &self.header()).map(drop),
            BitmapHome::File(_) => Ok(()),
        }
    }

    /// The room on `member` for an internal bitmap.
    pub fn area_on(member: &Member) -> Result<Range<u64>> {
        let sb = member.superblock.lock();
        let area = sb.bitmap_area().and_then(|(offset, room)| {
            let start = sb.super_offset.checked_add_signed(offset)?;
            Some(start..start + room)
        });
        area.ok_or_else(|| {
            ErrorKind::TooSmall
                .because("has no room for a bitmap")
                .on(&member.name)
        })
    }
}
