//! The memory for the data of requests: reused, and bounded.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::wire::MAX_PAYLOAD;
use crate::device::AlignedBuf;

/// What each connection has to itself.
const OWN_BYTES: usize = 2 << 20;
/// What all connections share, and how much of it one may have.
const SHARED_BYTES: usize = 128 << 20;
const MAX_BORROWED: usize = MAX_PAYLOAD as usize;
const PATIENCE: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Pool {
    stock: Mutex<Stock>,
    returned: Condvar,
}

#[derive(Default)]
struct Stock {
    /// The last is the likeliest to be in a CPU's cache.
    free: Vec<AlignedBuf>,
    /// The room in every buffer, free or lent.
    total: usize,
}

impl Stock {
    fn take(&mut self, room: usize, budget: usize) -> Option<AlignedBuf> {
        if let Some(index) = self.free.iter().rposition(|free| free.len() == room) {
            return Some(self.free.remove(index));
        }
        while self.total + room > budget {
            self.total -= self.free.pop()?.len();
        }
        self.total += room;
        Some(AlignedBuf::new(room))
    }
}

/// Where one connection gets its buffers.
pub struct Buffers<'a> {
    own: Pool,
    shared: &'a Pool,
    /// It changes only while `shared` is locked.
    borrowed: AtomicUsize,
}

/// Aligned bytes, which hold what an earlier request to the same array left there.
pub struct Buffer<'a> {
    owner: &'a Buffers<'a>,
    is_borrowed: bool,
    storage: AlignedBuf,
    len: usize,
}

impl<'a> Buffers<'a> {
    pub fn new(shared: &'a Pool) -> Self {
        let (own, borrowed) = Default::default();
        Self {
            own,
            shared,
            borrowed,
        }
    }

    /// Lends `len` bytes, at most [`MAX_PAYLOAD`], if there is room now.
    pub fn try_take(&self, len: usize) -> Option<Buffer<'_>> {
        let own = (len <= OWN_BYTES).then(|| self.take_from(false, len, false));
        own.flatten().or_else(|| self.take_from(true, len, false))
    }

    /// Waits a little for room. What fits the connection's own memory waits for no other client.
    pub fn take_soon(&self, len: usize) -> Option<Buffer<'_>> {
        self.take_from(len > OWN_BYTES, len, true)
    }

    fn pool(&self, is_borrowed: bool) -> &Pool {
        if is_borrowed { self.shared } else { &self.own }
    }

    fn take_from(&self, is_borrowed: bool, len: usize, waits: bool) -> Option<Buffer<'_>> {
        let pool = self.pool(is_borrowed);
        let room = len.max(AlignedBuf::ALIGN).next_power_of_two();
        let take = |stock: &mut Stock| match is_borrowed {
            false => stock.take(room, OWN_BYTES),
            true if self.borrowed.load(Relaxed) + room > MAX_BORROWED => None,
            true => stock
                .take(room, SHARED_BYTES)
                .inspect(|_| _ = self.borrowed.fetch_add(room, Relaxed)),
        };
        let mut stock = pool.stock.lock();
        let mut storage = take(&mut stock);
        if storage.is_none() && waits {
            pool.returned.wait_for(&mut stock, PATIENCE);
            storage = take(&mut stock);
        }
        Some(Buffer {
            owner: self,
            is_borrowed,
            storage: storage?,
            len,
        })
    }
}

impl Deref for Buffer<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.storage[..self.len]
    }
}

impl DerefMut for Buffer<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.storage[..self.len]
    }
}

impl Drop for Buffer<'_> {
    fn drop(&mut self) {
        let pool = self.owner.pool(self.is_borrowed);
        let mut stock = pool.stock.lock();
        if self.is_borrowed {
            self.owner.borrowed.fetch_sub(self.storage.len(), Relaxed);
        }
        stock.free.push(std::mem::take(&mut self.storage));
        pool.returned.notify_all();
    }
}
