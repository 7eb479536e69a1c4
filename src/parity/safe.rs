//! The operations over slices: each checks lengths and indices, and calls [`raw`].
//!
//! Every `unsafe` block here is sound for one reason: each pointer comes from a slice whose length
//! [`address`] or [`address_mut`] has checked, and outputs are `&mut`, so they overlap nothing.

use std::ptr;

use super::raw::{self, Blocks, Changes, List};
use super::{Block, Change, Diagnosis, Error, Parity};

impl Parity {
    /// Sets `p` to the xor of the data blocks.
    pub fn xor_gen(self, data: &[impl Block], p: &mut [u8]) -> Result<(), Error> {
        self.xor_recover(data, None, data.len(), p)
    }

    /// Whether `p` is the xor of the data blocks.
    pub fn xor_check(self, data: &[impl Block], p: &[u8]) -> Result<bool, Error> {
        let mut blocks = Blocks::new();
        gather(&mut blocks, data, &[], p.len())?;
        // SAFETY: see the top of the file.
        Ok(unsafe { raw::xor_check(self, blocks.as_slice(), p.as_ptr(), p.len()) })
    }

    /// Writes the block of index `lost` to `out`, from the other data blocks and `p`.
    ///
    /// What `data` or `p` holds in the place of the lost block is ignored, and can be `None`.
    pub fn xor_recover(
        self,
        data: &[impl Block],
        p: Option<&[u8]>,
        lost: usize,
        out: &mut [u8],
    ) -> Result<(), Error> {
        let (mut blocks, len) = (Blocks::new(), out.len());
        gather(&mut blocks, data, &[lost], len)?;
        raw::check_index(lost, data.len() + 1)?;
        if lost < data.len() {
            let p = p.ok_or(Error::MissingParity { index: data.len() })?;
            blocks.replace(lost, address(Some(p), len)?);
        }
        // SAFETY: see the top of the file.
        unsafe { raw::xor(self, blocks.as_slice(), out.as_mut_ptr(), len) };
        Ok(())
    }

    /// Brings `p` up to date with changes to data blocks, in one pass.
    pub fn xor_update(self, changes: &[Change], p: &mut [u8]) -> Result<(), Error> {
        let (mut list, len, p) = (Changes::new(), p.len(), p.as_mut_ptr());
        gather_changes(&mut list, changes, len)?;
        // SAFETY: see the top of the file.
        unsafe { raw::xor_update(self, &mut list, p, len) };
        Ok(())
    }

    /// Sets `p` and `q` to the RAID6 parity of the data blocks.
    pub fn pq_gen(self, data: &[impl Block], p: &mut [u8], q: &mut [u8]) -> Result<(), Error> {
        let (mut blocks, len) = (Blocks::new(), p.len());
        gather(&mut blocks, data, &[], len)?;
        let outputs = [p.as_mut_ptr(), address_mut(q, len)?];
        // SAFETY: see the top of the file.
        unsafe { raw::pq_gen(self, blocks.as_slice(), outputs, len) };
        Ok(())
    }

    /// Whether `p` and `q` are the RAID6 parity of the data blocks.
    pub fn pq_check(self, data: &[impl Block], p: &[u8], q: &[u8]) -> Result<bool, Error> {
        let mut blocks = Blocks::new();
        gather(&mut blocks, data, &[], p.len())?;
        let stored = [p.as_ptr(), address(Some(q), p.len())?];
        // SAFETY: see the top of the file.
        Ok(unsafe { raw::pq_check(self, blocks.as_slice(), stored, p.len()) })
    }

    /// Recovers up to two blocks. `lost` gives the index of each (data, then P, then Q), in any
    /// order, and the buffer to write it to.
    ///
    /// What `data`, `p` or `q` holds in the place of a lost block is ignored, and can be `None`.
    /// Any other `None` in `data` is a block of zeros. Each lost data block needs one of `p` and
    /// `q`; one that is not needed can be `None`.
    pub fn pq_recover(
        self,
        data: &[impl Block],
        p: Option<&[u8]>,
        q: Option<&[u8]>,
        lost: &mut [(usize, &mut [u8])],
    ) -> Result<(), Error> {
        raw::check_data_count(data.len())?;
        raw::check_lost(lost.iter().map(|block| block.0), data.len() + 2)?;
        let (Some(first), Some(last)) = (lost.first(), lost.last()) else {
            return Ok(());
        };
        let (indices, len) = ([first.0, last.0], first.1.len());
        let mut blocks = Blocks::new();
        gather(&mut blocks, data, &indices, len)?;
        let stored = [
            address(p.filter(|_| !indices.contains(&data.len())), len)?,
            address(q.filter(|_| !indices.contains(&(data.len() + 1))), len)?,
        ];
        let mut outputs = List::<_, 2>::new();
        for (index, block) in lost {
            outputs.push((*index, address_mut(block, len)?));
        }
        // SAFETY: see the top of the file.
        unsafe { raw::pq_recover(self, blocks.as_mut_slice(), stored, outputs.as_slice(), len) }
    }

    /// Brings `p` and `q` up to date with changes to data blocks, in one pass.
    ///
    /// ```
    /// use raidkit::parity::{Change, Parity};
    ///
    /// let parity = Parity::new();
    /// let (mut p, mut q) = ([0; 3], [0; 3]);
    /// parity.pq_gen(&[b"abc", b"def"], &mut p, &mut q)?;
    /// parity.pq_update(&[Change::new(1, b"def", b"xyz")], &mut p, &mut q)?;
    /// assert!(parity.pq_check(&[b"abc", b"xyz"], &p, &q)?);
    /// # Ok::<(), raidkit::parity::Error>(())
    /// ```
    pub fn pq_update(self, changes: &[Change], p: &mut [u8], q: &mut [u8]) -> Result<(), Error> {
        let (mut list, len) = (Changes::new(), p.len());
        gather_changes(&mut list, changes, len)?;
        let outputs = [p.as_mut_ptr(), address_mut(q, len)?];
        // SAFETY: see the top of the file.
        unsafe { raw::pq_update(self, &list, outputs, len) };
        Ok(())
    }

    /// Finds the one block whose corruption explains every mismatch of `p` and `q`.
    ///
    /// Two corrupt blocks can look like a third by chance, the likelier the fewer bytes are wrong.
    pub fn pq_locate(self, data: &[impl Block], p: &[u8], q: &[u8]) -> Result<Diagnosis, Error> {
        let mut blocks = Blocks::new();
        gather(&mut blocks, data, &[], p.len())?;
        let stored = [p.as_ptr(), address(Some(q), p.len())?];
        // SAFETY: see the top of the file.
        Ok(unsafe { raw::pq_locate(self, blocks.as_slice(), stored, p.len()) })
    }
}

/// Lists the address of each data block, with null for those that are absent or `lost`.
#[inline]
fn gather(into: &mut Blocks, data: &[impl Block], lost: &[usize], len: usize) -> Result<(), Error> {
    raw::check_data_count(data.len())?;
    for (index, block) in data.iter().enumerate() {
        let content = block.content().filter(|_| !lost.contains(&index));
        into.push(address(content, len)?);
    }
    Ok(())
}

fn gather_changes(into: &mut Changes, changes: &[Change], len: usize) -> Result<(), Error> {
    raw::check_change_count(changes.len())?;
    for change in changes {
        let (old, new) = (address(change.old, len)?, address(change.new, len)?);
        into.push(change.index, old, new)?;
    }
    Ok(())
}

#[inline]
fn address(block: Option<&[u8]>, len: usize) -> Result<*const u8, Error> {
    block.map_or(Ok(ptr::null()), |block| {
        check_len(block, len).map(|()| block.as_ptr())
    })
}

#[inline]
fn address_mut(block: &mut [u8], len: usize) -> Result<*mut u8, Error> {
    check_len(block, len).map(|()| block.as_mut_ptr())
}

#[inline]
fn check_len(block: &[u8], expected: usize) -> Result<(), Error> {
    match block.len() {
        found if found == expected => Ok(()),
        found => Err(Error::LengthMismatch { expected, found }),
    }
}
