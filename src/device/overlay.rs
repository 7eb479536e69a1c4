//! Writes kept in memory, over a device that must not change.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;

use super::Device;
use super::contract::{Access, Identity, relative, within};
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

    /// The first stretch of `range` that has been written.
    pub(crate) fn first_written(&self, range: &Range<u64>) -> Option<Range<u64>> {
        self.covered.read().first_in(range)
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

    fn drop_cache(&self, offset: u64, len: u64) {
        self.base.drop_cache(offset, len);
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

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::device::{FaultyDevice, IoCounts, MemoryDevice};

    #[test]
    fn shows_its_writes_and_only_reads_the_base() {
        const SIZE: usize = 200_000;
        for seed in 0..10 {
            let mut rng = StdRng::seed_from_u64(seed);
            let mut model = vec![0; SIZE];
            rng.fill_bytes(&mut model);
            let memory = MemoryDevice::new(SIZE as u64);
            memory.write_at(&model, 0).unwrap();
            let base = FaultyDevice::new(memory);
            let overlay = Overlay::new(Arc::new(base.clone()));
            let mut seen = vec![0; SIZE];
            for step in 0..60 {
                let (offset, len) = (rng.random_range(0..SIZE - 9000), rng.random_range(0..9000));
                let bytes = &mut model[offset..][..len];
                if step % 3 == 0 {
                    bytes.fill(0);
                    overlay
                        .write_zeroes(offset as u64, len as u64, true)
                        .unwrap();
                } else {
                    bytes.fill_with(|| if step % 5 == 0 { 0 } else { rng.random() });
                    overlay.write_at(bytes, offset as u64).unwrap();
                }
                let from = rng.random_range(0..SIZE);
                overlay.read_at(&mut seen[from..], from as u64).unwrap();
                assert!(seen[from..] == model[from..], "seed {seed}, step {step}");
            }
            overlay.discard(0, 4096).unwrap();
            overlay.flush().unwrap();
            let IoCounts {
                writes,
                zeroings,
                discards,
                flushes,
                ..
            } = base.counts();
            assert_eq!([writes, zeroings, discards, flushes], [0; 4]);
        }
    }

    #[test]
    fn hides_a_huge_unreadable_base_within_its_size() {
        const SIZE: u64 = 10 << 40;
        let base = FaultyDevice::new(MemoryDevice::new(SIZE));
        base.kill();
        let overlay = Overlay::new(Arc::new(base));
        overlay.write_zeroes(1, SIZE - 1, false).unwrap();
        overlay.write_at(&[7], SIZE - 1).unwrap();
        let mut bytes = [9; 2];
        overlay.read_at(&mut bytes, SIZE - 2).unwrap();
        assert_eq!(bytes, [0, 7]);
        assert!(overlay.read_at(&mut bytes, 0).is_err());
        assert!(overlay.read_at(&mut bytes, SIZE - 1).is_err());
        assert!(overlay.write_at(&bytes, SIZE - 1).is_err());
    }
}
