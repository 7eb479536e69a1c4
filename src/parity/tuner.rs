//! Keeps a [`Contest`] for each class of call on each thread, and times the calls that it asks for.
//!
//! The contests are in a fixed table, so nothing is allocated, as thread-local storage would be
//! in a library that is loaded late. Nothing is locked: the address of the stack is part of the
//! hash, so that threads seldom share a slot, and when they do, only the choice suffers.

use std::mem::transmute;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{self, AtomicU32, AtomicUsize};
use std::time::Instant;

use super::Parity;
use super::contest::{Contest, Next, REST};
use super::strategy::{self, Strategy};

/// A call of this many bytes is taken to come from memory until there are timings.
pub(super) const LARGER_THAN_CACHES: usize = 16 << 20;
/// Only the pages of the slots in use take memory.
const SLOT_BITS: u32 = 12;
/// Stack addresses that differ only in these bits are taken to be of one thread.
const STACK_BITS: u32 = 16;
/// `Instant::now` panics where the standard library has no clock.
const HAS_CLOCK: bool = cfg!(any(unix, windows));

/// What makes calls alike enough to share a strategy.
#[derive(Clone, Copy)]
pub(super) struct Call {
    /// Tells kernels apart. The xor and P+Q kernels have the numbers below 16.
    pub kernel: u16,
    /// How many blocks are read or written: at least 1.
    pub blocks: usize,
    /// The length of each. Lengths between two powers of two are alike.
    pub len: usize,
    /// What [`collide`] says of two of the blocks.
    pub colliding: bool,
    /// Whether the outputs could be stored past the cache. If not, no strategy given says so.
    pub can_stream: bool,
}

/// Whether two blocks start at the same line of their pages, and so compete for cache sets.
#[inline(always)]
pub(super) fn collide(a: *const u8, b: *const u8) -> bool {
    (a.addr() ^ b.addr()) & 0xfc0 == 0
}

/// Whether a call over so many data blocks should skip [`run`], which would cost it more than a
/// choice can gain, and take its quickest way in.
#[inline(always)]
pub(crate) fn is_short(parity: Parity, blocks: usize, len: usize) -> bool {
    (len < 2048 || (len < 4096 && blocks < 8)) && parity.strategy.is_none()
}

/// Does `work` with the strategy that has lately been fastest for such calls, or with one that is
/// being tried. Whatever the strategy costs, a fence included, belongs inside `work`.
#[inline(always)]
pub(super) fn run<T>(parity: Parity, call: Call, work: impl FnOnce(&Strategy) -> T) -> T {
    let can_stream = call.can_stream && !parity.reused_outputs;
    let bytes = call.len.wrapping_mul(call.blocks);
    let hash = hash(parity, call, can_stream);
    let slot = &SLOTS[(hash >> (u64::BITS - SLOT_BITS)) as usize];
    let untimed = slot.untimed.load(Relaxed);
    if untimed == 0 || parity.strategy.is_some() {
        return run_timed(parity, slot, hash, bytes, can_stream, work);
    }
    slot.untimed.store(untimed.saturating_sub(bytes), Relaxed);
    work(strategy::get(
        slot.strategy.load(Relaxed) as usize,
        can_stream,
    ))
}

#[cold]
#[inline(never)]
fn run_timed<T>(
    parity: Parity,
    slot: &Slot,
    hash: u64,
    bytes: usize,
    can_stream: bool,
    work: impl FnOnce(&Strategy) -> T,
) -> T {
    let cold = parity.cold_inputs || bytes >= LARGER_THAN_CACHES;
    let (start, index) = match parity.strategy {
        Some(index) => (None, usize::from(index)),
        None => (
            slot.start_timing((hash >> 20) as u32 | 1, cold, can_stream),
            slot.strategy.load(Relaxed) as usize,
        ),
    };
    let result = work(strategy::get(index, can_stream));
    if let Some(start) = start {
        slot.end_timing(start, bytes, strategy::choices(can_stream));
    }
    result
}

/// Mixes the class of a call with the thread. The high bits are the good ones.
#[inline(always)]
fn hash(parity: Parity, call: Call, can_stream: bool) -> u64 {
    let on_stack = std::mem::MaybeUninit::<u8>::uninit();
    let thread = (on_stack.as_ptr().addr() >> STACK_BITS) ^ parity.backend.address();
    let class = u64::from(call.kernel) << 19
        | (call.blocks as u64) << 9
        | u64::from((call.len | 1).ilog2()) << 3
        | u64::from(call.colliding) << 2
        | u64::from(parity.cold_inputs) << 1
        | u64::from(can_stream);
    (class << 29 ^ thread as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

type Words = [u32; size_of::<Contest>() / 4];

#[repr(align(64))]
struct Slot {
    /// The bytes that are left before calls are timed.
    untimed: AtomicUsize,
    strategy: AtomicU32,
    /// Part of the hash of the class whose contest this is, or 0.
    owner: AtomicU32,
    contest: [AtomicU32; size_of::<Words>() / 4],
}

static SLOTS: [Slot; 1 << SLOT_BITS] = [const {
    Slot {
        untimed: AtomicUsize::new(0),
        strategy: AtomicU32::new(0),
        owner: AtomicU32::new(0),
        contest: [const { AtomicU32::new(0) }; _],
    }
}; _];

impl Slot {
    /// A class that is new to the slot begins with a rest, as its first calls are not typical.
    fn start_timing(&self, owner: u32, cold: bool, can_stream: bool) -> Option<Instant> {
        if HAS_CLOCK && self.owner.load(Relaxed) == owner {
            return Some(Instant::now());
        }
        let (strategy, untimed) = (strategy::first_guess(cold, can_stream), REST);
        self.owner.store(owner, Relaxed);
        self.save(Contest::new(strategy), Next { strategy, untimed });
        None
    }

    fn end_timing(&self, start: Instant, bytes: usize, choices: usize) {
        let words = self.contest.each_ref().map(|word| word.load(Relaxed));
        // SAFETY: a contest is all `u32` and `f32`, so any bits are one.
        let mut contest = unsafe { transmute::<Words, Contest>(words) };
        if contest.is_quick(bytes) {
            // Stores would otherwise drain for free while the clock is read.
            atomic::fence(SeqCst);
        }
        let next = contest.record(start.elapsed().as_secs_f32() * 1e9, bytes, choices);
        self.save(contest, next);
    }

    fn save(&self, contest: Contest, next: Next) {
        // SAFETY: a contest is all `u32` and `f32`, so it has no padding.
        let words = unsafe { transmute::<Contest, Words>(contest) };
        for (place, word) in self.contest.iter().zip(words) {
            place.store(word, Relaxed);
        }
        self.strategy.store(next.strategy as u32, Relaxed);
        self.untimed.store(next.untimed, Relaxed);
    }
}
