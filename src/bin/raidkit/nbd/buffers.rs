//! The memory for one connection's data: reused, and bounded.

use std::ops::{Deref, DerefMut};

use parking_lot::{Condvar, Mutex};

use super::wire::MAX_PAYLOAD;

const BUDGET: usize = MAX_PAYLOAD as usize;
/// Members that are opened for direct I/O would copy data that is aligned less.
const PAGE: usize = 4096;

#[derive(Default)]
pub struct Pool {
    stock: Mutex<Stock>,
    returned: Condvar,
}

#[derive(Default)]
struct Stock {
    /// The last is the likeliest to be in a CPU's cache.
    free: Vec<Vec<u8>>,
    /// The room in every buffer, free or lent.
    total: usize,
}

/// Aligned bytes, which hold what an earlier request of the same connection left there.
pub struct Buffer<'a> {
    pool: &'a Pool,
    storage: Vec<u8>,
    len: usize,
}

fn room(storage: &[u8]) -> usize {
    storage.len() - PAGE
}

impl Pool {
    /// Lends `len` bytes, at most [`MAX_PAYLOAD`]; waits while too much is lent.
    pub fn take(&self, len: usize) -> Buffer<'_> {
        let wanted = len.max(PAGE).next_power_of_two();
        let mut stock = self.stock.lock();
        let storage = loop {
            if let Some(index) = stock.free.iter().rposition(|free| room(free) == wanted) {
                break stock.free.remove(index);
            } else if stock.total + wanted <= BUDGET {
                stock.total += wanted;
                break vec![0; wanted + PAGE];
            } else if let Some(other_size) = stock.free.pop() {
                stock.total -= room(&other_size);
            } else {
                self.returned.wait(&mut stock);
            }
        };
        Buffer {
            pool: self,
            storage,
            len,
        }
    }
}

impl Buffer<'_> {
    fn start(&self) -> usize {
        self.storage.as_ptr().addr().wrapping_neg() % PAGE
    }
}

impl Deref for Buffer<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.storage[self.start()..][..self.len]
    }
}

impl DerefMut for Buffer<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        let start = self.start();
        &mut self.storage[start..][..self.len]
    }
}

impl Drop for Buffer<'_> {
    fn drop(&mut self) {
        self.pool
            .stock
            .lock()
            .free
            .push(std::mem::take(&mut self.storage));
        self.pool.returned.notify_one();
    }
}
