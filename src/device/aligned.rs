//! Buffers that direct I/O accepts as they are.

use std::alloc::{self, Layout};
use std::ops::{Deref, DerefMut};
use std::ptr::{self, NonNull};
use std::{fmt, slice};

/// From this size on a buffer is mapped, because the allocator would touch every page to zero it.
const MAPPED_FROM: usize = 64 << 10;

/// Zeroed bytes on a 4096-byte boundary. From 64 KiB up, a page costs nothing until it is written.
pub(crate) struct AlignedBuf {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: it owns its bytes alone, like a `Box<[u8]>`.
unsafe impl Send for AlignedBuf {}
// SAFETY: a shared reference can only read them.
unsafe impl Sync for AlignedBuf {}

impl AlignedBuf {
    pub(crate) const ALIGN: usize = 4096;

    /// Like `vec![0; len]`, this ends the process if memory has run out.
    pub(crate) fn new(len: usize) -> Self {
        let layout = Self::layout(len);
        let start = match len {
            0 => ptr::without_provenance_mut(Self::ALIGN),
            // SAFETY: the size is not zero.
            1..MAPPED_FROM => unsafe { alloc::alloc_zeroed(layout) },
            _ => map_zeroed(len),
        };
        let start = NonNull::new(start).unwrap_or_else(|| alloc::handle_alloc_error(layout));
        Self { start, len }
    }

    fn layout(len: usize) -> Layout {
        Layout::from_size_align(len, Self::ALIGN).expect("a buffer fits in the address space")
    }
}

fn map_zeroed(len: usize) -> *mut u8 {
    let protection = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANON;
    // SAFETY: a new anonymous mapping, at an address that the kernel picks, aliases nothing.
    match unsafe { libc::mmap(ptr::null_mut(), len, protection, flags, -1, 0) } {
        libc::MAP_FAILED => ptr::null_mut(),
        start => start.cast(),
    }
}

impl Drop for AlignedBuf {
    fn drop(&mut self) {
        match self.len {
            0 => {}
            // SAFETY: `new` allocated it with this layout.
            1..MAPPED_FROM => unsafe {
                alloc::dealloc(self.start.as_ptr(), Self::layout(self.len));
            },
            // SAFETY: `new` mapped exactly this range, and no borrow of it is left.
            _ => unsafe {
                libc::munmap(self.start.as_ptr().cast(), self.len);
            },
        }
    }
}

impl Default for AlignedBuf {
    fn default() -> Self {
        Self::new(0)
    }
}

impl Deref for AlignedBuf {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: `start` is not null and points to `len` initialised bytes that `self` owns.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl DerefMut for AlignedBuf {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl fmt::Debug for AlignedBuf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AlignedBuf({} bytes)", self.len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_is_aligned_zeroed_and_writable() {
        for len in [0, 1, 4096, MAPPED_FROM - 1, MAPPED_FROM, MAPPED_FROM + 1] {
            // Twice, so that the second gets the memory that the first has dirtied.
            for _ in 0..2 {
                let mut buf = AlignedBuf::new(len);
                assert!(buf.as_ptr().addr().is_multiple_of(AlignedBuf::ALIGN));
                assert_eq!(*buf, vec![0; len]);
                buf.fill(0xff);
            }
        }
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn untouched_pages_are_not_resident() {
        let buf = AlignedBuf::new(MAPPED_FROM);
        let mut pages = [0u8; MAPPED_FROM / 4096];
        let start = buf.start.as_ptr().cast();
        // SAFETY: the range is mapped, and `pages` has a byte for each of its pages.
        let status = unsafe { libc::mincore(start, buf.len(), pages.as_mut_ptr()) };
        assert_eq!((status, pages), (0, [0; MAPPED_FROM / 4096]));
    }
}
