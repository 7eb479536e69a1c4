//! A device in memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{fmt, io};

use parking_lot::Mutex;

use super::Device;
use super::contract::{Access, Identity, busy, within};
use super::sparse::SparseBytes;

/// A device in memory that takes room only for what is written to it, whatever its size.
///
/// A clone is another handle to the same bytes, as if a file had been opened twice: each handle
/// holds its own lock, and releases it when dropped.
pub struct MemoryDevice {
    shared: Arc<Shared>,
    name: String,
    /// Tells this handle's lock from those of its clones.
    handle: Identity,
}

struct Shared {
    bytes: SparseBytes,
    size: AtomicU64,
    identity: Identity,
    locks: Mutex<Vec<(Identity, Access)>>,
}

impl MemoryDevice {
    /// A device of `size` bytes, all zero.
    pub fn new(size: u64) -> Self {
        Self::holding(SparseBytes::new(), size)
    }

    /// Sets what messages call this handle and the clones made from it.
    #[must_use]
    pub fn named(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    /// An independent, unlocked device with the same name and content.
    #[must_use]
    pub fn snapshot(&self) -> Self {
        Self::holding(self.shared.bytes.snapshot(), self.current_size()).named(&self.name)
    }

    /// Changes the size for every handle. Bytes that are cut off are lost; new ones are zero.
    pub fn resize(&self, size: u64) {
        let old = self.shared.size.swap(size, Ordering::Relaxed);
        self.shared.bytes.zero(&(size.min(old)..old));
    }

    fn holding(bytes: SparseBytes, size: u64) -> Self {
        let shared = Shared {
            bytes,
            size: AtomicU64::new(size),
            identity: Identity::unique(),
            locks: Mutex::default(),
        };
        Self::handle_to(Arc::new(shared), String::new())
    }

    fn handle_to(shared: Arc<Shared>, name: String) -> Self {
        Self {
            shared,
            name,
            handle: Identity::unique(),
        }
    }

    fn current_size(&self) -> u64 {
        self.shared.size.load(Ordering::Relaxed)
    }
}

impl Device for MemoryDevice {
    fn size(&self) -> io::Result<u64> {
        Ok(self.current_size())
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        within(self.current_size(), offset, buf.len() as u64)?;
        self.shared.bytes.read(buf, offset);
        Ok(())
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        within(self.current_size(), offset, buf.len() as u64)?;
        self.shared.bytes.write(buf, offset);
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn write_zeroes(&self, offset: u64, len: u64, _deallocate: bool) -> io::Result<()> {
        let range = within(self.current_size(), offset, len)?;
        self.shared.bytes.zero(&range);
        Ok(())
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        self.write_zeroes(offset, len, true)
    }

    fn reserve(&self, _offset: u64, _len: u64) -> bool {
        true
    }

    fn zeroes_cheaply(&self) -> bool {
        true
    }

    fn name(&self) -> String {
        self.name.clone()
    }

    fn identity(&self) -> Option<Identity> {
        Some(self.shared.identity)
    }

    fn lock(&self, access: Access) -> io::Result<()> {
        let mut locks = self.shared.locks.lock();
        let mut others = locks.iter().filter(|(holder, _)| *holder != self.handle);
        if others.any(|&(_, held)| held == Access::Exclusive || access == Access::Exclusive) {
            return Err(busy());
        }
        locks.retain(|(holder, _)| *holder != self.handle);
        locks.push((self.handle, access));
        Ok(())
    }

    fn unlock(&self) {
        let mut locks = self.shared.locks.lock();
        locks.retain(|(holder, _)| *holder != self.handle);
    }
}

impl Clone for MemoryDevice {
    fn clone(&self) -> Self {
        Self::handle_to(Arc::clone(&self.shared), self.name.clone())
    }
}

impl Drop for MemoryDevice {
    fn drop(&mut self) {
        self.unlock();
    }
}

impl fmt::Debug for MemoryDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryDevice")
            .field("name", &self.name)
            .field("size", &self.current_size())
            .finish_non_exhaustive()
    }
}
