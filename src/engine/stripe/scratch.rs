//! Buffers for the blocks of a row while a plan runs.

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::blocks::{Columns, Pages};
use super::shape::Shape;
use crate::device::AlignedBuf;
use crate::members::{PAGE, THREAD_SHARDS, thread_shard};

/// One item for each block of a row. The usual widths allocate nothing.
pub(super) type PerBlock<T> = SmallVec<[T; 24]>;

/// Some columns of one block.
#[derive(Default)]
pub(super) struct Window<'a> {
    pub start: usize,
    pub bytes: &'a mut [u8],
}

impl<'a> Window<'a> {
    pub fn columns(&self) -> Columns {
        self.start..self.start + self.bytes.len()
    }

    pub fn get(&self, columns: &Columns) -> &[u8] {
        &self.bytes[columns.start - self.start..columns.end - self.start]
    }

    pub fn get_mut(&mut self, columns: &Columns) -> &mut [u8] {
        &mut self.bytes[columns.start - self.start..columns.end - self.start]
    }

    pub fn reborrow(&mut self) -> Window<'_> {
        Window {
            start: self.start,
            bytes: self.bytes,
        }
    }

    /// Takes `columns` out, and keeps what follows them.
    pub fn cut(&mut self, columns: &Columns) -> Window<'a> {
        let (taken, rest) = std::mem::take(&mut self.bytes).split_at_mut(columns.end - self.start);
        let bytes = &mut taken[columns.start - self.start..];
        *self = Window {
            start: columns.end,
            bytes: rest,
        };
        Window {
            start: columns.start,
            bytes,
        }
    }
}

/// Holds as many buffers as there have been callers at once. A thread tends to get back the one
/// that is still in its CPU's cache.
pub(super) struct ScratchPool {
    free: [CachePadded<Mutex<Vec<AlignedBuf>>>; THREAD_SHARDS],
    blocks: usize,
    len: usize,
}

pub(super) struct Scratch<'a> {
    pool: &'a ScratchPool,
    bytes: AlignedBuf,
}

impl ScratchPool {
    pub fn new(shape: &Shape) -> Self {
        Self {
            free: Default::default(),
            blocks: shape.blocks,
            // Enough for a row, or for the parity of the stripes that are written together.
            len: (shape.blocks * (shape.width + PAGE)).max(shape.parities() * Pages::MAX_BYTES),
        }
    }

    pub fn take(&self) -> Scratch<'_> {
        let own = thread_shard();
        let mut shards = (0..THREAD_SHARDS).map(|step| &self.free[(own + step) % THREAD_SHARDS]);
        let reused = shards.find_map(|shard| shard.lock().pop());
        let bytes = reused.unwrap_or_else(|| AlignedBuf::new(self.len));
        Scratch { pool: self, bytes }
    }
}

impl Scratch<'_> {
    pub fn contiguous(&mut self, len: usize) -> &mut [u8] {
        &mut self.bytes[..len]
    }

    /// A window on `columns`, which are whole pages, for each block.
    pub fn windows(&mut self, columns: &Columns) -> PerBlock<Window<'_>> {
        // An odd number of pages apart, the blocks do not compete for the same cache sets.
        let stride = columns.len() | PAGE;
        let blocks = self.bytes.chunks_exact_mut(stride).take(self.pool.blocks);
        blocks
            .map(|bytes| Window {
                start: columns.start,
                bytes: &mut bytes[..columns.len()],
            })
            .collect()
    }
}

impl Drop for Scratch<'_> {
    fn drop(&mut self) {
        self.pool.free[thread_shard()]
            .lock()
            .push(std::mem::take(&mut self.bytes));
    }
}
