//! Keeping the partial parity log of a RAID5.
//!
//! Before a write, the xor of the data that it leaves alone goes to the member that holds the
//! stripe's parity. Only a member's newest header is ever replayed, so the writes of one must be
//! durable before the next takes its place.

use std::ops::Range;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{Log, Update};
use crate::engine::stripe::changes::Segment;
use crate::engine::stripe::compute::xor;
use crate::engine::stripe::scratch::PerBlock;
use crate::format::Uuid;
use crate::format::ppl::{self, ATOMIC_ENTRIES, Entry, HEADER_BYTES, Header};
use crate::members::{Batch, Counter, Error, ErrorKind, Member, Members, Result};

pub(super) struct PartialParityLog {
    uuid: Uuid,
    /// The room for partial parity on the member with the least.
    room: usize,
    slots: Box<[SlotLog]>,
}

struct SlotLog {
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    /// The header that is taking entries, and its image with their partial parity.
    open: Header,
    image: Vec<u8>,
    updates: usize,
    /// The other image. Absent while someone is writing it.
    idle_image: Option<Vec<u8>>,
    durable_generation: u64,
    /// The updates of the durable header that have not reached the members.
    unapplied: usize,
    /// The flush mark at which the last of them did.
    applied_at: Option<u64>,
    /// Why that header is not durable after all, so that its updates must not be made.
    refusal: Option<Error>,
}

/// Where `member` keeps its log.
pub(super) fn area(member: &Member) -> Result<Range<u64>> {
    let sb = member.superblock.lock();
    let area = sb.ppl.and_then(|ppl| {
        let start = sb.super_offset.checked_add_signed(ppl.offset)?;
        Some(start..start + ppl.size)
    });
    area.ok_or_else(|| {
        ErrorKind::Corrupt
            .because("has no partial parity log")
            .on(&member.name)
    })
}

impl PartialParityLog {
    /// Empties the log of every active member. All writes so far must be durable. If Linux left
    /// a run of headers, the array must be marked clean first: cut off halfway, this could make
    /// an outdated one the newest.
    pub fn start(members: &Members) -> Result<Self> {
        let uuid = members.record.lock().uuid;
        // Linux's empty headers have generation 0, which says nothing of what the log covers.
        let generation = 1;
        let mut header = [0; HEADER_BYTES];
        // Until the resync is done, a blank header keeps any other log from passing for complete.
        if members.resync_offset().is_none() {
            let entries = Vec::new();
            Header {
                generation,
                entries,
            }
            .encode(&mut header, uuid);
        }
        let (mut headers, mut rests) = (Batch::default(), Batch::default());
        let mut room = usize::MAX;
        for member in members.active() {
            let area = area(member)?;
            room = room.min((area.end - area.start) as usize - HEADER_BYTES);
            headers.write(member, area.start, &header);
            rests.zero(member, area.start + HEADER_BYTES as u64..area.end, false);
        }
        for batch in [&mut headers, &mut rests] {
            members.write_durably(batch, "write the partial parity log")?;
        }
        members.settle()?;
        let slot = |_| SlotLog {
            state: Mutex::new(State {
                open: Header {
                    generation: generation + 1,
                    entries: Vec::new(),
                },
                image: vec![0; HEADER_BYTES],
                updates: 0,
                idle_image: Some(Vec::new()),
                durable_generation: generation,
                unapplied: 0,
                applied_at: None,
                refusal: None,
            }),
            changed: Condvar::new(),
        };
        Ok(Self {
            uuid,
            room,
            slots: (0..members.slots.len()).map(slot).collect(),
        })
    }

    pub fn row_width(&self) -> usize {
        self.room
    }

    fn append(state: &mut State, update: &Update<'_, '_>, segment: &Segment, slot: usize) {
        let Segment { columns, dirty, .. } = segment;
        let start = state.image.len();
        if dirty.len() < update.shape.data {
            // The new parity, less the new data, is the data that stays.
            let mut blocks: PerBlock<&[u8]> =
                dirty.iter().map(|b| update.new.get(b, columns)).collect();
            blocks.push(update.parity[0].get(columns));
            state.image.resize(start + columns.len(), 0);
            xor(&blocks, &mut state.image[start..]);
        }
        let first = dirty.iter().next().unwrap_or(0);
        state.open.entries.push(Entry {
            offset: update.shape.array_offset(update.row, first, columns.start),
            partial_bytes: (state.image.len() - start) as u32,
            data_bytes: (dirty.len() * columns.len()) as u32,
            parity_slot: slot as u32,
            checksum: ppl::checksum(&state.image[start..]),
        });
    }

    /// Makes the open header the durable one.
    fn publish(
        &self,
        members: &Members,
        slot: usize,
        state: &mut MutexGuard<'_, State>,
        mut idle: Vec<u8>,
    ) {
        idle.clear();
        idle.resize(HEADER_BYTES, 0);
        let mut image = std::mem::replace(&mut state.image, idle);
        state.open.encode(&mut image[..HEADER_BYTES], self.uuid);
        state.open.entries.clear();
        let (generation, updates) = (state.open.generation, std::mem::take(&mut state.updates));
        state.open.generation += 1;
        let applied_at = state.applied_at;
        let written = MutexGuard::unlocked(state, || {
            applied_at.map_or(Ok(()), |mark| members.flush_since(mark))?;
            let mut batch = Batch::default();
            for member in members.slots[slot]
                .occupants()
                .filter(|member| !member.is_faulty())
            {
                batch.write(member, area(member)?.start, &image);
            }
            members.count(Counter::LogFlushes, 1);
            members.count(Counter::LogWrittenBytes, batch.bytes());
            members.write_durably(&mut batch, "write the partial parity log")
        });
        state.refusal = written.err();
        state.idle_image = Some(image);
        (state.durable_generation, state.unapplied) = (generation, updates);
    }
}

impl Log for PartialParityLog {
    fn protect(
        &self,
        members: &Members,
        update: &Update<'_, '_>,
        apply: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        let (shape, segments) = (update.shape, update.segments);
        let slot = shape.slot(update.row, shape.data);
        if members.slots[slot]
            .occupants()
            .all(|member| member.is_faulty())
        {
            return members.settle().and_then(|()| apply());
        }
        // A write that skips the parity, ahead of a rebuild, cannot leave it wrong. It still needs
        // a header, which displaces any entry for this stripe that it makes untrue.
        let has_parity = |segment: &Segment| {
            let range = update.row.range(&segment.columns);
            members.slots[slot]
                .writers(shape.side, range)
                .next()
                .is_some()
        };
        let segments = if segments.iter().any(has_parity) {
            segments
        } else {
            &[]
        };
        members.count(Counter::LogRecords, 1);
        let bytes: usize = segments.iter().map(|segment| segment.columns.len()).sum();
        let log = &self.slots[slot];
        let mut state = log.state.lock();
        while state.updates != 0
            && (state.open.entries.len() + segments.len() > ATOMIC_ENTRIES
                || state.image.len() + bytes > HEADER_BYTES + self.room)
        {
            log.changed.wait(&mut state);
        }
        segments
            .iter()
            .for_each(|segment| Self::append(&mut state, update, segment, slot));
        state.updates += 1;
        let generation = state.open.generation;
        while state.durable_generation < generation {
            let is_free = state.unapplied == 0;
            match state.idle_image.take_if(|_| is_free) {
                Some(idle) => {
                    self.publish(members, slot, &mut state, idle);
                    log.changed.notify_all();
                }
                None => log.changed.wait(&mut state),
            }
        }
        let outcome = match &state.refusal {
            Some(error) => Err(error.duplicate()),
            None => MutexGuard::unlocked(&mut state, || members.settle().and_then(|()| apply())),
        };
        state.applied_at = Some(members.flush_mark());
        state.unapplied -= 1;
        log.changed.notify_all();
        outcome
    }

    fn needs_adjacent_blocks(&self) -> bool {
        true
    }
}
