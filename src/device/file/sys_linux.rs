//! What Linux offers beyond POSIX. `sys_portable.rs` has the same items for other systems.

use std::fs::{self, File};
use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use super::Kind;

/// The open flag that bypasses the page cache.
pub(super) const DIRECT: Option<i32> = Some(libc::O_DIRECT);
/// The open flag that claims a block device against mounts, md and other claims.
pub(super) const CLAIM: Option<i32> = Some(libc::O_EXCL);

const BLKROGET: libc::Ioctl = libc::_IO(0x12, 94);
const BLKDISCARD: libc::Ioctl = libc::_IO(0x12, 119);

const PUNCH_HOLE: i32 = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
/// On a block device, this is `BLKZEROOUT`.
const ZERO_RANGE: i32 = libc::FALLOC_FL_ZERO_RANGE | libc::FALLOC_FL_KEEP_SIZE;
const ALLOCATE: i32 = libc::FALLOC_FL_KEEP_SIZE;

/// A path that leads to `file` whatever has become of its name.
pub(super) fn path_of_descriptor(file: &File) -> Option<PathBuf> {
    Some(format!("/proc/self/fd/{}", file.as_raw_fd()).into())
}

pub(super) fn sector_size(device: &File) -> io::Result<u32> {
    query(device, libc::BLKSSZGET)
}

pub(super) fn is_write_protected(device: &File) -> io::Result<bool> {
    Ok(query(device, BLKROGET)? != 0)
}

/// The alignment that direct I/O needs of addresses and of offsets, if the kernel tells. Both are
/// zero for a file that cannot do it.
#[cfg(target_env = "gnu")]
pub(super) fn direct_alignment(file: &File) -> Option<(u32, u32)> {
    let (flags, mask) = (libc::AT_EMPTY_PATH, libc::STATX_DIOALIGN);
    // SAFETY: `statx` is plain integers, the path is a C string, and the call writes only `status`.
    let status = unsafe {
        let mut status: libc::statx = std::mem::zeroed();
        libc::statx(file.as_raw_fd(), c"".as_ptr(), flags, mask, &mut status);
        status
    };
    (status.stx_mask & mask != 0).then_some((status.stx_dio_mem_align, status.stx_dio_offset_align))
}

#[cfg(not(target_env = "gnu"))]
pub(super) fn direct_alignment(_: &File) -> Option<(u32, u32)> {
    None
}

/// Zeroes `range` without sending data; `false` if that is not supported.
pub(super) fn zero(
    file: &File,
    kind: Kind,
    range: &Range<u64>,
    deallocate: bool,
) -> io::Result<bool> {
    let apply = |mode| fallocate(file, mode, range);
    if deallocate {
        return Ok(apply(PUNCH_HOLE)? || apply(ZERO_RANGE)?);
    }
    // tmpfs can only punch a hole and fill it again.
    Ok(apply(ZERO_RANGE)? || (kind == Kind::Regular && apply(PUNCH_HOLE)? && apply(ALLOCATE)?))
}

/// Gives the holes in `range` of a regular file their blocks; `false` if that failed.
pub(super) fn allocate(file: &File, range: &Range<u64>) -> bool {
    fallocate(file, ALLOCATE, range).unwrap_or(false)
}

/// Frees `range`; `false` if that is not supported.
pub(super) fn discard(file: &File, kind: Kind, range: &Range<u64>) -> io::Result<bool> {
    if kind == Kind::Regular {
        return fallocate(file, PUNCH_HOLE, range);
    }
    let span = [range.start, range.end - range.start];
    // SAFETY: the request reads two `u64`s, and `span` outlives the call.
    if_supported(|| unsafe { libc::ioctl(file.as_raw_fd(), BLKDISCARD, span.as_ptr()) })
}

pub(super) fn zeroes_cheaply(file: &File, kind: Kind) -> bool {
    let Ok(metadata) = file.metadata() else {
        return false;
    };
    if kind == Kind::Regular {
        // A hole past the end changes no byte, and shows whether there can be holes.
        let beyond = metadata.len()..metadata.len() + 1;
        return fallocate(file, PUNCH_HOLE, &beyond).unwrap_or(false);
    }
    let (major, minor) = (libc::major(metadata.rdev()), libc::minor(metadata.rdev()));
    // A partition has no queue of its own.
    ["queue", "../queue"].iter().any(|queue| {
        let limit = format!("/sys/dev/block/{major}:{minor}/{queue}/write_zeroes_max_bytes");
        fs::read_to_string(limit).is_ok_and(|bytes| bytes.trim() != "0")
    })
}

fn fallocate(file: &File, mode: i32, range: &Range<u64>) -> io::Result<bool> {
    let (Ok(offset), Ok(len)) = (range.start.try_into(), (range.end - range.start).try_into())
    else {
        return Ok(false);
    };
    // SAFETY: the call takes only integers.
    if_supported(|| unsafe { libc::fallocate(file.as_raw_fd(), mode, offset, len) })
}

/// Makes a system call through signals, and tells "cannot be done this way" from a failure.
fn if_supported(call: impl Fn() -> i32) -> io::Result<bool> {
    use libc::{EBUSY, EINVAL, ENODEV, ENOSYS, ENOTTY, EOPNOTSUPP};
    while call() != 0 {
        let error = io::Error::last_os_error();
        match error.raw_os_error() {
            Some(EOPNOTSUPP | ENOSYS | ENOTTY | ENODEV | EINVAL | EBUSY) => return Ok(false),
            _ if error.kind() == ErrorKind::Interrupted => {}
            _ => return Err(error),
        }
    }
    Ok(true)
}

fn query(device: &File, request: libc::Ioctl) -> io::Result<u32> {
    let mut value = 0u32;
    // SAFETY: both requests used here write one `int`, and `value` is that size.
    match unsafe { libc::ioctl(device.as_raw_fd(), request, &raw mut value) } {
        0 => Ok(value),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Returns how many bytes were written, which after an error is none.
pub(super) fn write_vectored(file: &File, bufs: &[IoSlice<'_>], offset: u64) -> usize {
    let (Ok(count), Ok(offset)) = (bufs.len().try_into(), offset.try_into()) else {
        return 0;
    };
    // SAFETY: `IoSlice` has the layout of `iovec`, and the call only reads the slices.
    let written = unsafe { libc::pwritev(file.as_raw_fd(), bufs.as_ptr().cast(), count, offset) };
    written.try_into().unwrap_or(0)
}

/// Whether a regular file's cached pages have a medium behind them.
pub(super) fn writes_back(file: &File) -> bool {
    // SAFETY: `statfs` is plain integers, and the call writes only `status`.
    let status = unsafe {
        let mut status: libc::statfs = std::mem::zeroed();
        libc::fstatfs(file.as_raw_fd(), &mut status);
        status
    };
    status.f_type as u64 != libc::TMPFS_MAGIC as u64
}

/// The error of any writeback of `file` that has failed since this opening last asked.
pub(super) fn take_writeback_error(file: &File) -> io::Result<()> {
    // The error is the whole file's, so it is enough to wait for a byte that no file has.
    let (beyond, wait) = (i64::MAX / 2, libc::SYNC_FILE_RANGE_WAIT_BEFORE);
    // SAFETY: the call takes only integers.
    if_supported(|| unsafe { libc::sync_file_range(file.as_raw_fd(), beyond, 1, wait) }).map(drop)
}

/// Evicts the clean pages that `len` bytes at `offset` touch.
pub(super) fn drop_cache(file: &File, offset: u64, len: u64) {
    /// The largest run of pages that the kernel caches as one, and evicts only as a whole.
    const FOLIO: u64 = 2 << 20;
    let start = offset - offset % FOLIO;
    let end = offset.saturating_add(len).checked_next_multiple_of(FOLIO);
    // A length of 0 reaches to the end.
    let len = end
        .and_then(|end| (end - start).try_into().ok())
        .unwrap_or(0);
    if let Ok(start) = start.try_into() {
        // SAFETY: the call takes only integers.
        unsafe { libc::posix_fadvise(file.as_raw_fd(), start, len, libc::POSIX_FADV_DONTNEED) };
    }
}
