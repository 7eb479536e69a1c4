//! One device of an array, and the slot that it fills.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use parking_lot::{Mutex, RwLock};

use super::{COMPLETE, DeviceLock, PAGE, Result};
use crate::device::{Access, Device, Port};
use crate::format::{BadBlockLog, BadBlocks, Superblock};

/// Names a member for as long as it is attached: md's device number, which is not its slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct MemberId(pub(crate) usize);

impl MemberId {
    /// The member with this device number.
    pub fn from_number(number: usize) -> Self {
        Self(number)
    }

    /// The device number.
    pub fn number(self) -> usize {
        self.0
    }
}

impl fmt::Display for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Which of an array's shapes is meant. There are two only during a reshape.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Only,
    Old,
    New,
}

pub(crate) struct Member {
    pub id: MemberId,
    pub name: String,
    pub port: Port,
    /// Absent for a second path to a device that is locked already.
    pub device_lock: Mutex<Option<DeviceLock>>,
    /// As last written. An array without superblocks keeps one in memory only.
    pub superblock: Mutex<Superblock>,
    pub write_mostly: AtomicBool,
    pub wants_replacement: AtomicBool,
    /// Rebuild may skip what the bitmap shows unchanged.
    pub rejoining: AtomicBool,
    pub corrected_reads: AtomicU32,
    pub(super) faulty: AtomicBool,
    pub(super) unflushed: AtomicBool,
    data_offset: AtomicU64,
    new_data_offset: AtomicU64,
    /// The data area is valid below this.
    recovered: AtomicU64,
    bad_block_log: Option<BadBlockLog>,
    bad_blocks: RwLock<BadBlocks>,
    has_bad_blocks: AtomicBool,
    bad_blocks_unsaved: AtomicBool,
}

impl Member {
    pub fn new(device: Arc<dyn Device>, name: String, sb: Superblock, bad: BadBlocks) -> Self {
        Self {
            id: MemberId(sb.number),
            name,
            port: Port::new(device),
            device_lock: Mutex::new(None),
            write_mostly: AtomicBool::new(sb.write_mostly),
            wants_replacement: AtomicBool::new(false),
            rejoining: AtomicBool::new(sb.recovery_by_bitmap && sb.recovery_offset.is_some()),
            corrected_reads: AtomicU32::new(sb.corrected_reads),
            faulty: AtomicBool::new(false),
            unflushed: AtomicBool::new(false),
            data_offset: AtomicU64::new(sb.data_offset),
            new_data_offset: AtomicU64::new(sb.new_data_offset.unwrap_or(sb.data_offset)),
            recovered: AtomicU64::new(sb.recovery_offset.unwrap_or(COMPLETE)),
            bad_block_log: sb.bad_block_log,
            has_bad_blocks: AtomicBool::new(!bad.is_empty()),
            bad_blocks: RwLock::new(bad),
            // Written once at the start, so that a full file system cannot refuse it later.
            bad_blocks_unsaved: AtomicBool::new(true),
            superblock: Mutex::new(sb),
        }
    }

    pub fn device(&self) -> &Arc<dyn Device> {
        self.port.device()
    }

    pub fn lock_for_reading(&self) -> Result<()> {
        *self.device_lock.lock() =
            Some(DeviceLock::take(self.device(), &self.name, Access::Shared)?);
        Ok(())
    }

    /// Makes the lock that the member holds an exclusive one.
    pub fn lock_for_writing(&self) -> Result<()> {
        let device_lock = self.device_lock.lock();
        device_lock
            .iter()
            .try_for_each(|device_lock| device_lock.lock(&self.name, Access::Exclusive))
    }

    pub fn is_faulty(&self) -> bool {
        self.faulty.load(SeqCst)
    }

    pub fn is_write_mostly(&self) -> bool {
        self.write_mostly.load(Relaxed)
    }

    /// Call after a write has completed.
    pub fn mark_unflushed(&self) {
        if !self.unflushed.load(SeqCst) {
            self.unflushed.store(true, SeqCst);
        }
    }

    /// Where the data area begins on the device.
    pub fn data_offset(&self, side: Side) -> u64 {
        match side {
            Side::Only | Side::Old => self.data_offset.load(Relaxed),
            Side::New => self.new_data_offset.load(Relaxed),
        }
    }

    /// `range` of the data area, as offsets on the device.
    pub fn on_device(&self, side: Side, range: &Range<u64>) -> Range<u64> {
        let start = self.data_offset(side);
        start + range.start..start + range.end
    }

    /// Changes the superblock's per-device fields. No I/O may be under way if offsets move.
    pub fn edit_superblock<T>(&self, edit: impl FnOnce(&mut Superblock) -> T) -> T {
        let mut sb = self.superblock.lock();
        let outcome = edit(&mut sb);
        self.data_offset.store(sb.data_offset, Relaxed);
        self.new_data_offset
            .store(sb.new_data_offset.unwrap_or(sb.data_offset), Relaxed);
        outcome
    }

    /// How far a rebuild has come; `None` for a complete member.
    pub fn recovered(&self) -> Option<u64> {
        Some(self.recovered.load(Acquire)).filter(|&offset| offset != COMPLETE)
    }

    pub fn set_recovered(&self, offset: Option<u64>) {
        self.recovered.store(offset.unwrap_or(COMPLETE), Release);
    }

    /// Notes that `range` is now valid, if everything before it is.
    pub fn extend_recovered(&self, range: &Range<u64>) {
        if self.recovered.load(Acquire) >= range.start {
            self.recovered.fetch_max(range.end, Release);
        }
    }

    pub fn is_complete(&self) -> bool {
        !self.is_faulty() && self.recovered().is_none()
    }

    /// During a reshape, rebuild progress counts in the new shape alone.
    fn valid_below(&self, side: Side) -> u64 {
        match self.recovered.load(Acquire) {
            _ if self.is_faulty() => 0,
            partial if partial != COMPLETE && side == Side::Old => 0,
            offset => offset,
        }
    }

    #[inline]
    pub fn can_read(&self, side: Side, range: &Range<u64>) -> bool {
        range.end <= self.valid_below(side) && !self.has_bad_blocks_in(self.on_device(side, range))
    }

    pub(super) fn can_read_some(&self, side: Side, range: &Range<u64>) -> bool {
        let valid = range.start..range.end.min(self.valid_below(side));
        let on_device = self.on_device(side, &valid);
        let covers = |bad: Range<u64>| bad.start <= on_device.start && on_device.end <= bad.end;
        !valid.is_empty() && !self.bad_blocks.read().iter().any(covers)
    }

    /// Whether the device has `bytes`, which are a page at most, at `offset`.
    pub fn holds(&self, offset: u64, bytes: &[u8]) -> bool {
        let found = &mut [0; PAGE][..bytes.len()];
        self.device().read_at(found, offset).is_ok() && found == bytes
    }

    pub fn must_write(&self, side: Side, range: &Range<u64>) -> bool {
        range.start < self.valid_below(side)
    }

    pub fn has_bad_blocks(&self) -> bool {
        self.has_bad_blocks.load(Acquire)
    }

    #[inline]
    pub fn has_bad_blocks_in(&self, on_device: Range<u64>) -> bool {
        self.has_bad_blocks() && self.lists_as_bad(on_device)
    }

    #[cold]
    fn lists_as_bad(&self, on_device: Range<u64>) -> bool {
        self.bad_blocks.read().overlaps(on_device)
    }

    pub fn bad_blocks(&self) -> Vec<Range<u64>> {
        self.bad_blocks.read().iter().collect()
    }

    /// Whether `edit` took effect, which it never does without a log.
    pub(super) fn edit_bad_blocks(
        &self,
        edit: impl FnOnce(&mut BadBlocks, &BadBlockLog) -> bool,
    ) -> bool {
        let mut list = self.bad_blocks.write();
        let edited = self.bad_block_log.is_some_and(|log| edit(&mut list, &log));
        if edited {
            self.has_bad_blocks.store(!list.is_empty(), Release);
            self.bad_blocks_unsaved.store(true, Release);
        }
        edited
    }

    /// Has the bad-block log written anew, as after its superblock moved.
    pub fn rewrite_bad_blocks(&self) {
        self.bad_blocks_unsaved.store(true, Release);
    }

    /// Whether there are bad blocks, and the encoded log if the disk lacks its latest state.
    pub(super) fn snapshot_bad_blocks(&self) -> (bool, Option<(i64, Vec<u8>)>) {
        let list = self.bad_blocks.read();
        let unsaved = self
            .bad_block_log
            .filter(|_| self.bad_blocks_unsaved.swap(false, SeqCst));
        (
            !list.is_empty(),
            unsaved.map(|log| (log.offset, list.encode(&log))),
        )
    }
}

/// One position in the layout.
#[derive(Clone, Default)]
pub(crate) struct Slot {
    pub member: Option<Arc<Member>>,
    /// Being filled to take over from `member`.
    pub replacement: Option<Arc<Member>>,
}

impl Slot {
    pub fn occupants(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.member.iter().chain(&self.replacement)
    }

    pub fn is_complete(&self) -> bool {
        self.occupants().any(|member| member.is_complete())
    }

    /// Where `range` of the data area can be read.
    #[inline]
    pub fn reader(&self, side: Side, range: &Range<u64>) -> Option<&Member> {
        let can_read = |member: &&Member| member.can_read(side, range);
        let first = self.member.as_deref().filter(can_read);
        first.or_else(|| self.replacement.as_deref().filter(can_read))
    }

    /// Where a change to `range` of the data area has to go.
    pub fn writers(&self, side: Side, range: Range<u64>) -> impl Iterator<Item = &Member> {
        self.occupants()
            .map(Arc::as_ref)
            .filter(move |member| member.must_write(side, &range))
    }

    /// The members whose rebuild has reached `range`, and not passed it.
    pub fn rebuilding(&self, range: Range<u64>) -> impl Iterator<Item = &Member> {
        self.occupants().map(Arc::as_ref).filter(move |member| {
            !member.is_faulty() && member.recovered().is_some_and(|at| range.contains(&at))
        })
    }
}
