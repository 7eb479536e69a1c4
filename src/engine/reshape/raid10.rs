//! A RAID10 on its way from one geometry to another.
//!
//! It has no backup. Instead the data offset moves out of the way, by enough that no step writes
//! where the old shape still has data.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Acquire;

use super::plan::lead_of;
use super::{LOCK_GRANULE, save_position};
use crate::device::pieces;
use crate::engine::mirror::{Copies, MirrorEngine};
use crate::layout::raid10::Raid10;
use crate::layout::{Layout, Level};
use crate::members::{
    Engine, ErrorKind, Members, RangeLocks, Record, Result, Side, SyncAction, Urgency,
};

/// About the most of the array that one step copies, and how much of that at a time.
const STEP: u64 = 32 << 20;
const PIECE: u64 = 1 << 20;
/// How many chunks are looked at for the lead. Where rows start repeats long before.
const MAX_PERIOD: usize = 1 << 20;

#[derive(Clone, Copy)]
pub(crate) struct Raid10Plan {
    pub old: Raid10,
    pub new: Raid10,
    backwards: bool,
}

impl Raid10Plan {
    /// The plan of the reshape that `record` describes, if that is one of a RAID10.
    pub fn of(record: &Record) -> Result<Option<Self>> {
        let Some(reshape) = record.reshape.filter(|_| record.level == Level::Raid10) else {
            return Ok(None);
        };
        let layouts = [record.layout, reshape.new_layout];
        let copies = layouts.map(|l| u32::from(l.near_copies()) * u32::from(l.far_copies()));
        let is_far = |layout: &Layout| layout.far_copies() > 1 && !layout.is_offset();
        if reshape.new_level != Level::Raid10
            || copies[0] != copies[1]
            || layouts.iter().any(is_far)
        {
            return Err(ErrorKind::Unsupported.because(
                "a raid10 can be reshaped only between near and offset layouts with the same \
                 number of copies",
            ));
        }
        let size = record.component_size;
        Ok(Some(Self {
            old: Raid10::new(layouts[0], record.old_raid_disks(), record.chunk, size)?,
            new: Raid10::new(layouts[1], record.raid_disks, reshape.new_chunk, size)?,
            backwards: reshape.backwards,
        }))
    }

    /// The bytes that move: those that both shapes have.
    pub fn size(&self) -> u64 {
        self.old.size().min(self.new.size())
    }

    pub fn start(&self) -> u64 {
        if self.backwards { self.size() } else { 0 }
    }

    fn unit(&self) -> u64 {
        self.old.chunk().min(self.new.chunk())
    }

    /// How far the data offset must move for `range` to be copied in one step.
    fn lead_for(&self, range: &Range<u64>) -> u64 {
        let (behind, ahead) = match self.backwards {
            true => (&self.old, &self.new),
            false => (&self.new, &self.old),
        };
        behind
            .rows_of(range)
            .end
            .saturating_sub(ahead.rows_of(range).start)
    }

    /// The least that the data offset must move, in whole rows of either shape, as Linux wants.
    pub fn least_lead(&self) -> u64 {
        let row = self.old.row_len().max(self.new.row_len());
        // The shapes only draw apart further on.
        let units = pieces(0..self.size(), self.unit()).take(MAX_PERIOD);
        let most = units.map(|unit| self.lead_for(&unit)).max();
        most.unwrap_or(0).max(1).next_multiple_of(row)
    }

    /// The next step, of about `budget` bytes; `None` if `lead` leaves no room for one.
    fn step(&self, position: u64, budget: u64, lead: u64) -> Option<Range<u64>> {
        let unit = self.unit();
        let mut len = budget.min(STEP).next_multiple_of(unit).max(unit);
        loop {
            let range = match self.backwards {
                true => position.next_multiple_of(unit).saturating_sub(len)..position,
                false => position..(position - position % unit + len).min(self.size()),
            };
            if self.lead_for(&range) <= lead {
                return Some(range);
            }
            len = Some(len / 2 / unit * unit).filter(|&len| len != 0)?;
        }
    }
}

pub(crate) struct Raid10Reshape {
    plan: Raid10Plan,
    lead: u64,
    old: MirrorEngine,
    new: MirrorEngine,
    position: AtomicU64,
    /// Over offsets of the array: shared for I/O, exclusive for a step.
    locks: RangeLocks,
}

impl Raid10Reshape {
    /// `None` unless `record` describes a reshape of a RAID10.
    pub fn new(members: &Members, record: &Record) -> Result<Option<Self>> {
        let (Some(plan), Some(reshape)) = (Raid10Plan::of(record)?, record.reshape) else {
            return Ok(None);
        };
        let side = |map, side| MirrorEngine::new(members, Copies::Chunked(map), side);
        Ok(Some(Self {
            lead: lead_of(members, record)?,
            old: side(plan.old, Side::Old),
            new: side(plan.new, Side::New),
            position: AtomicU64::new(reshape.position.min(plan.size())),
            locks: RangeLocks::new(LOCK_GRANULE),
            plan,
        }))
    }

    /// Does `work` on the part of `range` that each engine has.
    fn on_each_side(
        &self,
        range: Range<u64>,
        mut work: impl FnMut(&MirrorEngine, Range<u64>) -> Result<()>,
    ) -> Result<()> {
        let _lock = self.locks.shared(range.clone());
        let split = self.position.load(Acquire).clamp(range.start, range.end);
        let (low, high) = match self.plan.backwards {
            true => (&self.old, &self.new),
            false => (&self.new, &self.old),
        };
        [(low, range.start..split), (high, split..range.end)]
            .into_iter()
            .filter(|(_, part)| !part.is_empty())
            .try_for_each(|(engine, part)| work(engine, part))
    }

    fn progress(&self) -> u64 {
        self.position.load(Acquire).abs_diff(self.plan.start())
    }
}

impl Engine for Raid10Reshape {
    fn size(&self) -> u64 {
        self.plan.size()
    }

    fn read(&self, members: &Members, into: &mut [u8], offset: u64) -> Result<()> {
        self.on_each_side(offset..offset + into.len() as u64, |engine, part| {
            let into = &mut into[(part.start - offset) as usize..(part.end - offset) as usize];
            engine.read(members, into, part.start)
        })
    }

    fn write(&self, members: &Members, bytes: &[u8], offset: u64, urgency: Urgency) -> Result<()> {
        self.on_each_side(offset..offset + bytes.len() as u64, |engine, part| {
            let bytes = &bytes[(part.start - offset) as usize..(part.end - offset) as usize];
            engine.write(members, bytes, part.start, urgency)
        })
    }

    fn write_zeroes(&self, members: &Members, range: Range<u64>, deallocate: bool) -> Result<()> {
        self.on_each_side(range, |engine, part| {
            engine.write_zeroes(members, part, deallocate)
        })
    }

    fn discard(&self, members: &Members, range: Range<u64>) -> Result<()> {
        self.on_each_side(range, |engine, part| engine.discard(members, part))
    }

    fn sync_extent(&self, _action: SyncAction) -> u64 {
        self.plan.size()
    }

    fn reshape_progress(&self) -> Option<u64> {
        Some(self.progress())
    }

    fn sync_step(&self, members: &Members, _action: SyncAction, rest: Range<u64>) -> Result<u64> {
        members.write_backlog()?;
        let position = self.position.load(Acquire);
        let Some(range) = self.plan.step(position, rest.end - rest.start, self.lead) else {
            return Err(ErrorKind::Unsupported.because(
                "the data offset moves too little for the next step to survive a crash; let Linux \
                 finish this reshape",
            ));
        };
        let _lock = self.locks.exclusive(range.clone());
        let mut buffer = vec![0; PIECE.min(range.end - range.start) as usize];
        for piece in pieces(range.clone(), PIECE) {
            let bytes = &mut buffer[..(piece.end - piece.start) as usize];
            self.old.read(members, bytes, piece.start)?;
            self.new.write(members, bytes, piece.start, Urgency::Now)?;
        }
        save_position(members, &self.position, &range).map(|()| self.progress())
    }
}
