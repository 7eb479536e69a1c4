//! What the kernel can tell or do for a long copy. Where it cannot, the copy is only slower.

use std::fs::File;
use std::ops::Range;

use super::{FileDevice, Kind};

impl FileDevice {
    /// Whether the file system knows, without a read, that all of `range` is zeros.
    pub(crate) fn is_hole(&self, range: &Range<u64>) -> bool {
        let is_whole = || self.file.metadata().is_ok_and(|it| it.len() >= range.end);
        self.kind == Kind::Regular && has_no_data(&self.file, range) && is_whole()
    }
}

#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn has_no_data(file: &File, range: &Range<u64>) -> bool {
    use std::os::fd::AsRawFd;

    let Ok(start) = range.start.try_into() else {
        return false;
    };
    // SAFETY: it takes no pointers. All I/O here gives its own offset, so the position is free.
    match unsafe { libc::lseek(file.as_raw_fd(), start, libc::SEEK_DATA) } {
        -1 => std::io::Error::last_os_error().raw_os_error() == Some(libc::ENXIO),
        data => data as u64 >= range.end,
    }
}

#[cfg(not(target_os = "linux"))]
fn has_no_data(_: &File, _: &Range<u64>) -> bool {
    false
}

/// Has the disk begin on what `file` has in the cache, so that the next flush finds little left.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
pub(crate) fn start_writeback(file: &File) {
    use std::os::fd::AsRawFd;

    // SAFETY: it takes no pointers. It does not wait, so any error is left for the flush to report.
    unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn start_writeback(_: &File) {}
