//! Writes kept in memory, over a device that must not change.

use std::io;
use std::sync::Arc;

use parking_lot::RwLock;

use super::contract::{Access, Device, Identity, relative, within};
use super::range_set::RangeSet;
use super::sparse::SparseBytes;

/// A writable view of a device that is only ever read. Memory follows what was written.
pub(crate) struct Overlay {
    base: Arc<dyn Device>,
    /// Where `bytes` hides the base. It is exact to the byte, so a write never reads the base.
    covered: RwLock<RangeSet>,
    bytes: SparseBytes,
}

impl Overlay {
    pub(crate) fn new(base: Arc<dyn Device>) -> Self {
        Self {
            base,
            covered: RwLock::default(),
            bytes: SparseBytes::new(),
        }
    }
}

impl Device for Overlay {
    fn size(&self) -> io::Result<u64> {
        self.base.size()
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        let mut rest = within(u64::MAX, offset, buf.len() as u64)?;
        while !rest.is_empty() {
            let covered = self.covered.read().first_in(&rest);
            let covered = covered.unwrap_or(rest.end..rest.end);
            let bare = rest.start..covered.start;
            if !bare.is_empty() {
                let out = &mut buf[relative(&bare, offset)];
                self.base.read_at(out, bare.start)?;
            }
            let out = &mut buf[relative(&covered, offset)];
            self.bytes.read(out, covered.start);
            rest.start = covered.end;
        }
        Ok(())
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        let range = within(self.size()?, offset, buf.len() as u64)?;
        self.bytes.write(buf, offset);
        self.covered.write().insert(range);
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn write_zeroes(&self, offset: u64, len: u64, _deallocate: bool) -> io::Result<()> {
        let range = within(self.size()?, offset, len)?;
        self.bytes.zero(&range);
        self.covered.write().insert(range);
        Ok(())
    }

    fn zeroes_cheaply(&self) -> bool {
        true
    }

    fn name(&self) -> String {
        self.base.name()
    }

    fn block_size(&self) -> u32 {
        self.base.block_size()
    }

    fn identity(&self) -> Option<Identity> {
        self.base.identity()
    }

    /// The base is only read, so other readers are welcome whatever happens up here.
    fn lock(&self, _access: Access) -> io::Result<()> {
        self.base.lock(Access::Shared)
    }

    fn unlock(&self) {
        self.base.unlock();
    }
}
