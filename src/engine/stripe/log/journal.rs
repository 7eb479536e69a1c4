//! Appending to the journal device.
//!
//! Records are gathered in memory. Whoever needs one durable and finds no write in progress
//! writes and flushes all that have gathered, so one flush serves every waiting thread.
//!
//! Positions count blocks from the ring's start, and never wrap.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
use smallvec::SmallVec;

use super::{Log, Pin, Update};
use crate::engine::stripe::blocks::{Blocks, Columns, Pages};
use crate::engine::stripe::changes::Changes;
use crate::engine::stripe::shape::{Row, Shape};
use crate::format::journal::{self, BLOCK, Codec};
use crate::layout::Geometry;
use crate::members::{Batch, Counter, ErrorKind, Member, Members, Result, Side};

/// The journal holds at least this many of the largest claim.
const MIN_CLAIMS: u64 = 8;
/// Blocks kept free for the empty records that the tail can point at.
const SLACK: u64 = 2;
/// Data that nobody waits for is written once this much has gathered.
const GATHER_LIMIT: usize = 1 << 20;
/// Bounds the time that a replay takes, in blocks.
const RECLAIM_LIMIT: u64 = (1 << 30) / BLOCK as u64;
/// Puts a new run of records out of reach of any left over from before.
const SEQUENCE_JUMP: u64 = 1 << 20;

pub(super) struct Journal {
    pub member: Arc<Member>,
    pub codec: Codec,
    /// In blocks, as is `claim_size`.
    pub capacity: u64,
    claim_size: u64,
    row_width: usize,
    state: Mutex<State>,
    changed: Condvar,
    reclaiming: Mutex<()>,
}

#[derive(Default)]
struct State {
    /// Replay starts here.
    tail: u64,
    /// Everything before this is durable.
    durable: u64,
    head: u64,
    sequence: u64,
    /// The blocks just before `head` that have not been sent to the device.
    gathered: Vec<u8>,
    /// Where in `gathered` the header that is still taking payloads is.
    open_header: Option<usize>,
    /// The other buffer. Absent while someone is writing from it.
    idle_buffer: Option<Vec<u8>>,
    /// Where the latest empty record for the tail ends.
    after_empty: Option<u64>,
    /// How many pins each position has.
    pins: BTreeMap<u64, usize>,
    claims: u64,
}

/// One column's share of a record: pages, each with its checksum.
#[derive(Default)]
struct Column<'a> {
    data: SmallVec<[(u64, &'a [u8], u32); 8]>,
    offset: u64,
    parity: SmallVec<[&'a [u8]; 2]>,
    parity_checksums: SmallVec<[u32; 2]>,
}

/// The most that one column takes: held data and its parity may each have a header of their own.
fn blocks_per_page(geometry: Geometry) -> u64 {
    geometry.members() as u64 + 2
}

/// How many pages wide a row can be with a journal of `size` bytes.
fn row_pages(geometry: Geometry, size: u64) -> Result<u64> {
    let (count, most) = (geometry.members(), journal::MAX_MEMBERS);
    if count > most || geometry.parity_count() == 0 {
        let limit = format!("a journal serves a raid4, 5 or 6 of at most {most} members");
        return Err(ErrorKind::InvalidArgument.because(limit));
    }
    let least = MIN_CLAIMS * blocks_per_page(geometry);
    let pages = (size / BLOCK as u64).saturating_sub(SLACK) / least;
    if pages == 0 {
        let bytes = (least + SLACK) * BLOCK as u64;
        let need = format!("a journal for {count} members needs {bytes} bytes of data area");
        return Err(ErrorKind::TooSmall.because(need));
    }
    let widest = (Pages::MAX_BYTES as u64).min(geometry.chunk()) / BLOCK as u64;
    Ok(1 << pages.min(widest).ilog2())
}

/// Whether a data area of `size` bytes can be the journal of such an array.
pub(crate) fn check(geometry: Geometry, size: u64) -> Result<()> {
    row_pages(geometry, size).map(drop)
}

/// Makes `member` an empty journal.
pub(crate) fn format(members: &Members, member: &Member) -> Result<()> {
    let record = members.record.lock().clone();
    let mut block = [0; BLOCK];
    // Above every number that an earlier journal of this array can have left on the device.
    journal::begin_header(&mut block, record.events.wrapping_add(1) << 40, 0);
    Codec::new(record.uuid).seal(&mut block);
    member.edit_superblock(|sb| sb.journal_tail = 0);
    let mut batch = Batch::default();
    batch.write(member, member.data_offset(Side::Only), &block);
    members.write_durably(&mut batch, "write the journal")
}

impl Journal {
    /// Unusable until it is [`resume`](Self::resume)d.
    pub fn new(members: &Members, geometry: Geometry) -> Result<Self> {
        let Some(member) = members.journal.clone() else {
            return Err(ErrorKind::NotEnoughMembers.because("the array's journal is missing"));
        };
        let size = member.superblock.lock().data_size;
        let pages = row_pages(geometry, size).map_err(|error| error.on(&member.name))?;
        Ok(Self {
            member,
            codec: Codec::new(members.record.lock().uuid),
            capacity: size / BLOCK as u64,
            claim_size: pages * blocks_per_page(geometry),
            row_width: pages as usize * BLOCK,
            state: Mutex::new(State {
                idle_buffer: Some(Vec::new()),
                ..State::default()
            }),
            changed: Condvar::new(),
            reclaiming: Mutex::new(()),
        })
    }

    pub fn row_width(&self) -> usize {
        self.row_width
    }

    /// `position` as a byte of the ring.
    pub fn ring_offset(&self, position: u64) -> u64 {
        position % self.capacity * BLOCK as u64
    }

    /// The one or two ranges of the device that hold these positions.
    pub fn extents(&self, positions: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let (start, ring) = (
            self.ring_offset(positions.start),
            self.capacity * BLOCK as u64,
        );
        let end = start + (positions.end - positions.start) * BLOCK as u64;
        let extents = [start..end.min(ring), 0..end.saturating_sub(ring)].into_iter();
        extents
            .filter(|extent| !extent.is_empty())
            .map(|e| self.member.on_device(Side::Only, &e))
    }

    /// Carries on from records that fill `used`, the next of which would bear `sequence`.
    pub fn resume(&self, used: Range<u64>, sequence: u64) {
        let mut state = self.state.lock();
        (state.tail, state.durable, state.head) = (used.start, used.end, used.end);
        state.sequence = sequence;
    }

    /// The positions that hold no record.
    pub fn free(&self) -> Range<u64> {
        let state = self.state.lock();
        state.head..state.tail + self.capacity
    }

    /// Drops all records, which must have been applied, and starts a new run.
    pub fn restart(&self, members: &Members) -> Result<()> {
        members.flush()?;
        let mut state = self.state.lock();
        state.sequence = state.sequence.wrapping_add(SEQUENCE_JUMP);
        let tail = self.open_header(&mut state);
        self.move_tail(members, state, tail)
    }

    fn move_tail(
        &self,
        members: &Members,
        mut state: MutexGuard<'_, State>,
        tail: u64,
    ) -> Result<()> {
        // The tail must name a durable header: an older one in its place would be replayed.
        self.await_durable(members, &mut state, tail + 1);
        drop(state);
        if self.member.is_faulty() {
            return members.settle();
        }
        // The records are the only durable copy of what waits for space.
        members.write_backlog()?;
        self.member
            .edit_superblock(|sb| sb.journal_tail = self.ring_offset(tail));
        // A save flushes the members first, so the dropped records are no longer needed.
        members.save()?;
        self.state.lock().tail = tail;
        Ok(())
    }

    fn seal_header(&self, state: &mut State) {
        if let Some(at) = state.open_header.take() {
            self.codec.seal(&mut state.gathered[at..at + BLOCK]);
        }
    }

    /// Returns the new header's position.
    fn open_header(&self, state: &mut State) -> u64 {
        self.seal_header(state);
        let (at, position) = (state.gathered.len(), state.head);
        state.gathered.resize(at + BLOCK, 0);
        journal::begin_header(
            &mut state.gathered[at..],
            state.sequence,
            self.ring_offset(position),
        );
        state.open_header = Some(at);
        state.sequence = state.sequence.wrapping_add(1);
        state.head += 1;
        position
    }

    /// Returns the position of the header that lists the column; `None` if the ring is full.
    fn append(&self, state: &mut State, column: &Column<'_>) -> Option<u64> {
        let pages = column.data.len() + column.parity.len();
        let mut listing = column.data.len() * journal::payload_bytes(1);
        if !column.parity.is_empty() {
            listing += journal::payload_bytes(column.parity.len());
        }
        let open = state
            .open_header
            .filter(|&at| journal::room(&state.gathered[at..]) >= listing);
        let blocks = pages as u64 + u64::from(open.is_none());
        if state.head + blocks > state.tail + self.capacity {
            return None;
        }
        let at = open.unwrap_or_else(|| {
            self.open_header(state);
            state.gathered.len() - BLOCK
        });
        let position = state.head - ((state.gathered.len() - at) / BLOCK) as u64;
        for &(offset, page, checksum) in &column.data {
            journal::push_data(&mut state.gathered[at..], offset, checksum);
            state.gathered.extend_from_slice(page);
        }
        if !column.parity.is_empty() {
            journal::push_parity(
                &mut state.gathered[at..],
                column.offset,
                &column.parity_checksums,
            );
            column
                .parity
                .iter()
                .for_each(|page| state.gathered.extend_from_slice(page));
        }
        state.head += pages as u64;
        Some(position)
    }

    /// Appends the columns, and returns `pin`, or a new one on the first of them.
    fn append_all<'a>(
        &self,
        members: &Members,
        columns: impl Iterator<Item = Column<'a>>,
        mut pin: Option<Pin>,
    ) -> Option<Pin> {
        members.count(Counter::LogRecords, 1);
        // Checksums are made as the iterator advances, outside the lock.
        for column in columns {
            let mut state = self.state.lock();
            let Some(position) = self.append(&mut state, &column) else {
                drop(state);
                let full =
                    ErrorKind::Io.because("the journal is full of data that cannot be written");
                let _ = members.fail_on(&self.member, full);
                break;
            };
            pin.get_or_insert_with(|| {
                *state.pins.entry(position).or_default() += 1;
                Pin(position)
            });
        }
        pin
    }

    fn data_column<'a, 'data: 'a>(
        &self,
        shape: &Shape,
        row: &Row,
        new: &Changes<'data>,
        page: &Columns,
        dirty: Blocks,
    ) -> Column<'a> {
        let data = dirty.iter().map(|block| {
            let bytes = new.get(block, page);
            (
                shape.array_offset(row, block, page.start),
                bytes,
                self.codec.checksum(bytes),
            )
        });
        Column {
            data: data.collect(),
            offset: row.range(page).start,
            ..Column::default()
        }
    }

    /// Returns once everything before `end` is durable, or the journal has failed.
    fn await_durable(&self, members: &Members, state: &mut MutexGuard<'_, State>, end: u64) {
        while state.durable < end {
            let Some(idle) = state.idle_buffer.take() else {
                self.changed.wait(state);
                continue;
            };
            self.seal_header(state);
            let mut blocks = std::mem::replace(&mut state.gathered, idle);
            let positions = state.durable..state.head;
            MutexGuard::unlocked(state, || self.write(members, positions.clone(), &blocks));
            blocks.clear();
            state.idle_buffer = Some(blocks);
            state.durable = positions.end;
            self.changed.notify_all();
        }
    }

    fn write(&self, members: &Members, positions: Range<u64>, mut blocks: &[u8]) {
        if self.member.is_faulty() {
            return;
        }
        members.count(Counter::LogFlushes, 1);
        members.count(Counter::LogWrittenBytes, blocks.len() as u64);
        let extents = self.extents(positions).map(|extent| {
            let (these, rest) = blocks.split_at((extent.end - extent.start) as usize);
            blocks = rest;
            (extent.start, these)
        });
        let extents: SmallVec<[_; 2]> = extents.collect();
        let mut batch = Batch::default();
        for &(offset, bytes) in &extents {
            batch.write(&self.member, offset, bytes);
        }
        // Any other error has failed the journal, which is what callers look at.
        let written = members.write_durably(&mut batch, "write the journal");
        if written.is_err_and(|error| error.is_lack_of_space()) {
            for &(offset, bytes) in &extents {
                members.add_to_backlog(&self.member, offset, bytes);
            }
        }
    }

    fn oldest_needed(state: &State) -> Option<u64> {
        state.pins.keys().next().copied()
    }
}

impl Log for Journal {
    fn protect(
        &self,
        members: &Members,
        update: &Update<'_, '_>,
        apply: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        // What has been accepted still goes to the members, once they know of the failure.
        if self.member.is_faulty() {
            return members.settle().and_then(|()| apply());
        }
        let Update {
            shape,
            row,
            segments,
            new,
            parity,
        } = *update;
        let columns = segments.iter().flat_map(|segment| {
            let dirty = if new.logged {
                Blocks::default()
            } else {
                segment.dirty
            };
            Pages::touching(&segment.columns).each().map(move |page| {
                let mut column = self.data_column(shape, row, new, &page, dirty);
                column
                    .parity
                    .extend(parity.iter().map(|window| window.get(&page)));
                column.parity_checksums = column
                    .parity
                    .iter()
                    .map(|p| self.codec.checksum(p))
                    .collect();
                column
            })
        });
        let pin = self.append_all(members, columns, None);
        let outcome = match self.commit(members) {
            // The record will be replayed, so later ones must build on it. While it waits for
            // space, so does the update.
            Err(error) if error.is_lack_of_space() && !self.member.is_faulty() => {
                apply().and(Err(error))
            }
            committed => committed.and_then(|_| apply()),
        };
        pin.into_iter().for_each(|pin| self.unpin(pin));
        outcome
    }

    fn needs_all_parity(&self) -> bool {
        !self.member.is_faulty()
    }

    fn claim(&self) -> bool {
        let mut state = self.state.lock();
        let needed = state.head - state.tail + (state.claims + 1) * self.claim_size + SLACK;
        let granted = needed <= self.capacity || self.member.is_faulty();
        state.claims += u64::from(granted);
        granted
    }

    fn release(&self) {
        self.state.lock().claims -= 1;
        self.changed.notify_all();
    }

    fn is_only_crowded(&self) -> bool {
        let state = self.state.lock();
        state.claims > self.max_held_rows() as u64 && state.head - state.tail <= self.capacity / 4
    }

    fn await_release(&self) {
        let mut state = self.state.lock();
        if state.claims != 0 {
            self.changed.wait_for(&mut state, Duration::from_millis(1));
        }
    }

    fn max_held_rows(&self) -> usize {
        (self.capacity / self.claim_size / 2) as usize
    }

    fn is_worth_reclaiming(&self) -> bool {
        let state = self.state.lock();
        let applied = Self::oldest_needed(&state).unwrap_or(state.head) - state.tail;
        applied > (self.capacity / 4).min(RECLAIM_LIMIT) && !self.member.is_faulty()
    }

    fn reclaim(&self, members: &Members) -> Result<()> {
        members.check_not_broken()?;
        let _alone = self.reclaiming.lock();
        let mut state = self.state.lock();
        let tail = match Self::oldest_needed(&state) {
            _ if self.member.is_faulty() => return Ok(()),
            Some(pinned) if pinned > state.tail => pinned,
            Some(_) => return Ok(()),
            None if state.head <= state.tail + 1 => return Ok(()),
            // A new one for each try that fails would in the end overwrite the tail's record.
            None if state.after_empty == Some(state.head) => state.head - 1,
            None => {
                state.after_empty = Some(state.head + 1);
                self.open_header(&mut state)
            }
        };
        self.move_tail(members, state, tail)
    }

    fn can_hold(&self) -> bool {
        true
    }

    fn hold(
        &self,
        members: &Members,
        shape: &Shape,
        row: &Row,
        new: &Changes<'_>,
        pin: Option<Pin>,
    ) -> Option<Pin> {
        let pages = new.pages().each();
        let columns =
            pages.map(|page| self.data_column(shape, row, new, &page, new.dirty_at(page.start)));
        let pin = self.append_all(members, columns, pin);
        let mut state = self.state.lock();
        if state.gathered.len() >= GATHER_LIMIT {
            let head = state.head;
            self.await_durable(members, &mut state, head);
        }
        pin
    }

    fn unpin(&self, Pin(position): Pin) {
        let mut state = self.state.lock();
        if let Some(count) = state.pins.get_mut(&position) {
            *count -= 1;
            if *count == 0 {
                state.pins.remove(&position);
            }
        }
    }

    fn commit(&self, members: &Members) -> Result<bool> {
        let mut state = self.state.lock();
        let head = state.head;
        self.await_durable(members, &mut state, head);
        drop(state);
        if members.journal_has_backlog() {
            members.write_backlog()?;
        }
        // Looked at before settling, so that a failure seen here is on the members too.
        let is_working = !self.member.is_faulty();
        members.settle().map(|()| is_working)
    }
}
