//! Buffers between pages that fault on any access.

use std::ops::{Deref, DerefMut};
use std::{ptr, slice};

const CANARY: u8 = 0xc5;

/// Where a buffer lies between its guard pages.
#[derive(Clone, Copy, Debug)]
pub enum Place {
    /// This many bytes after the first.
    Start(usize),
    /// Touching the second.
    End,
}

/// The bytes between the buffer and the guards are checked when it is dropped.
pub struct Guarded {
    usable: *mut u8,
    usable_len: usize,
    start: usize,
    len: usize,
}

fn page_size() -> usize {
    // SAFETY: `sysconf` has no preconditions.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

impl Guarded {
    pub fn new(content: &[u8], place: Place) -> Self {
        let (page, len) = (page_size(), content.len());
        let usable_len = (len + 64).next_multiple_of(page);
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: a new mapping, of which all but the first and last page is opened and filled.
        let usable = unsafe {
            let size = usable_len + 2 * page;
            let map = libc::mmap(ptr::null_mut(), size, libc::PROT_NONE, flags, -1, 0);
            assert_ne!(map, libc::MAP_FAILED);
            let (usable, access) = (map.byte_add(page), libc::PROT_READ | libc::PROT_WRITE);
            assert_eq!(libc::mprotect(usable, usable_len, access), 0);
            usable.cast::<u8>().write_bytes(CANARY, usable_len);
            usable.cast()
        };
        let start = match place {
            Place::Start(offset) => offset % 64,
            Place::End => usable_len - len,
        };
        let mut buffer = Self {
            usable,
            usable_len,
            start,
            len,
        };
        buffer.copy_from_slice(content);
        buffer
    }
}

impl Deref for Guarded {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the range is inside the usable pages, which `self` owns.
        unsafe { slice::from_raw_parts(self.usable.add(self.start), self.len) }
    }
}

impl DerefMut for Guarded {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: the range is inside the usable pages, which `self` owns.
        unsafe { slice::from_raw_parts_mut(self.usable.add(self.start), self.len) }
    }
}

impl Drop for Guarded {
    fn drop(&mut self) {
        // SAFETY: `self` owns the usable pages.
        let all = unsafe { slice::from_raw_parts(self.usable, self.usable_len) };
        let mut margins = all[..self.start]
            .iter()
            .chain(&all[self.start + self.len..]);
        let intact = margins.all(|&byte| byte == CANARY);
        let page = page_size();
        // SAFETY: this is the mapping that `new` made, and nothing borrows it any more.
        unsafe { libc::munmap(self.usable.sub(page).cast(), self.usable_len + 2 * page) };
        assert!(
            intact || std::thread::panicking(),
            "a write outside a buffer"
        );
    }
}
