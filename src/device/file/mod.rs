//! Image files and block devices.

mod bounds;
mod cache;
mod direct;
mod flush;
mod lock;
mod open;
#[allow(unsafe_code)]
#[cfg_attr(target_os = "linux", path = "sys_linux.rs")]
#[cfg_attr(not(target_os = "linux"), path = "sys_portable.rs")]
mod sys;
#[allow(unsafe_code)]
mod transfer;
mod writeback;

use std::fmt;
use std::fs::File;
use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::Device;
use super::contract::{Access, Identity, failed, fill_with_zeros, within, write_each};
use bounds::Bounds;
pub(crate) use cache::start_writeback;
use direct::Direct;
use flush::Flusher;
use lock::Lock;
pub use open::FileOptions;
use transfer::{read_exact, write_all};
use writeback::Writeback;

/// A regular file or a block device.
///
/// - Every error names the path.
/// - After one failed flush all later ones fail, for the kernel may have dropped the data.
///   Once it has failed to write back the page cache, reads fail too.
/// - The lock is `flock`. On Linux a block device is claimed with `O_EXCL` too, so that one that
///   is mounted, or a member of a kernel array, counts as busy. A writer waits up to a second for
///   readers to go, as udev is one after every close.
/// - If a file is truncated while open, requests beyond its new end fail. A small write can take
///   a few milliseconds to notice; if it may have grown the file again, every request fails from
///   then on.
///
/// ```
/// use raidkit::device::{Device, FileDevice};
///
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("d0");
/// let disk = FileDevice::create(&path, 1 << 30)?;
/// disk.write_at(b"hello", 12345)?;
/// disk.flush()?;
/// assert_eq!(FileDevice::open_read_only(&path)?.size()?, 1 << 30);
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct FileDevice {
    file: File,
    path: Option<PathBuf>,
    kind: Kind,
    identity: Identity,
    block_size: u32,
    read_only: bool,
    direct: Option<Direct>,
    bounds: Bounds,
    flusher: Flusher,
    /// Absent where no write waits in the page cache for a disk.
    writeback: Option<Writeback>,
    lock: Lock,
    zeroes_cheaply: OnceLock<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Regular,
    Block,
}

impl FileDevice {
    /// The path as it was given; `None` after [`from_file`](Self::from_file).
    pub fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    /// The descriptor to read `buf` from, if direct I/O can take the request just as it is.
    #[cfg(target_os = "linux")]
    pub(super) fn direct_source(&self, buf: &[u8], offset: u64) -> Option<&File> {
        let fits = self.direct.as_ref()?.fits(buf, offset, self.bounds.size());
        (fits && self.bounds.admit_read(&self.file).is_ok()).then_some(&self.file)
    }

    /// The descriptor to write `buf` to, if direct I/O can take the request just as it is.
    #[cfg(target_os = "linux")]
    pub(super) fn direct_target(&self, buf: &[u8], offset: u64) -> Option<&File> {
        let fits = self.direct.as_ref()?.fits(buf, offset, self.bounds.size());
        (fits && self.admit_write(offset, buf.len() as u64).is_ok()).then_some(&self.file)
    }

    #[inline]
    fn read(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.bounds.admit_read(&self.file)?;
        let len = buf.len() as u64;
        if within(self.bounds.size(), offset, len).is_err() {
            within(self.bounds.refresh(&self.file)?, offset, len)?;
        }
        match &self.direct {
            None => {
                read_exact(&self.file, buf, offset)?;
                self.writeback.as_ref().map_or(Ok(()), Writeback::check)
            }
            Some(direct) => direct.read(self, buf, offset),
        }
    }

    #[inline]
    fn write(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.admit_write(offset, buf.len() as u64)?;
        match &self.direct {
            None => self.watched(|| write_all(&self.file, buf, offset)),
            Some(direct) => direct.write(self, buf, offset),
        }
    }

    #[inline(always)]
    fn watched<T>(&self, write: impl FnOnce() -> T) -> T {
        match &self.writeback {
            Some(writeback) => writeback.around_write(write),
            None => write(),
        }
    }

    #[inline]
    fn admit_write(&self, offset: u64, len: u64) -> io::Result<Range<u64>> {
        if self.read_only {
            return Err(io::Error::new(ErrorKind::ReadOnlyFilesystem, "read-only"));
        }
        self.bounds.admit_write(&self.file, offset, len)
    }

    /// Has the kernel `clear` the whole blocks among `len` bytes at `offset`, if it can. Returns
    /// what is left on either side.
    fn clear_blocks(
        &self,
        offset: u64,
        len: u64,
        clear: impl FnOnce(&File, &Range<u64>) -> io::Result<bool>,
    ) -> io::Result<[Range<u64>; 2]> {
        let range = self.admit_write(offset, len)?;
        let unit = match (&self.direct, self.kind) {
            (Some(direct), _) => direct.block(),
            (None, Kind::Block) => self.block_size.into(),
            (None, Kind::Regular) => 1,
        };
        let blocks = range.start.next_multiple_of(unit)..range.end / unit * unit;
        // The kernel drops a claimed block device's cached pages only for its claimant.
        let claim = self.lock.claim();
        if !blocks.is_empty() && clear(claim.as_deref().unwrap_or(&self.file), &blocks)? {
            return Ok([range.start..blocks.start, blocks.end..range.end]);
        }
        Ok([range, 0..0])
    }

    /// Opens the same storage again, with `flags` in place of the first descriptor's.
    fn reopen(&self, flags: i32) -> io::Result<File> {
        let alias = sys::path_of_descriptor(&self.file).filter(|alias| alias.exists());
        let path = alias.as_deref().or(self.path());
        let path = path.ok_or_else(|| io::Error::other("no path to open it by"))?;
        let file = open::open_path(path, self.read_only, flags)?;
        if open::identify(&file.metadata()?)?.1 != self.identity {
            return Err(io::Error::other("its path now leads to another file"));
        }
        Ok(file)
    }

    #[cold]
    fn failed(&self, action: &str, cause: io::Error) -> io::Error {
        failed(self.name(), action, cause)
    }

    #[cold]
    fn failed_at(&self, verb: &str, offset: u64, len: u64, cause: io::Error) -> io::Error {
        self.failed(&format!("{verb} {len} bytes at offset {offset}"), cause)
    }
}

impl Device for FileDevice {
    fn size(&self) -> io::Result<u64> {
        let size = self.bounds.refresh(&self.file);
        size.map_err(|cause| self.failed("find the size", cause))
    }

    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
        self.read(buf, offset).map_err(|cause| {
            // An array answers a failed read by rewriting, which must not grow a truncated file.
            let _ = self.bounds.refresh(&self.file);
            self.failed_at("read", offset, buf.len() as u64, cause)
        })
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
        self.write(buf, offset)
            .map_err(|cause| self.failed_at("write", offset, buf.len() as u64, cause))
    }

    fn write_vectored_at(&self, bufs: &[IoSlice<'_>], offset: u64) -> io::Result<()> {
        let len = bufs.iter().map(|buf| buf.len() as u64).sum();
        let size = self.bounds.size();
        let is_aligned = |direct: &Direct| {
            offset.saturating_add(len) <= direct.tail_start(size)
                && bufs.iter().all(|buf| direct.fits(buf, offset, size))
        };
        let mut done = 0;
        if self.direct.as_ref().is_none_or(is_aligned) && self.admit_write(offset, len).is_ok() {
            done = self.watched(|| sys::write_vectored(&self.file, bufs, offset));
        }
        // Finishes a short write, and finds out what was wrong with a failed one.
        write_each(self, bufs, offset, done)
    }

    fn flush(&self) -> io::Result<()> {
        if self.read_only {
            return Ok(());
        }
        let sync = || {
            match &self.writeback {
                Some(writeback) => writeback.around_sync(|| self.file.sync_data())?,
                None => self.file.sync_data()?,
            }
            self.bounds.refresh(&self.file).map(drop)
        };
        let flushed = self.flusher.flush(sync);
        flushed.map_err(|cause| self.failed("flush", cause))
    }

    fn write_zeroes(&self, offset: u64, len: u64, deallocate: bool) -> io::Result<()> {
        self.clear_blocks(offset, len, |file, blocks| {
            sys::zero(file, self.kind, blocks, deallocate)
        })
        .map_err(|cause| self.failed_at("zero", offset, len, cause))?
        .into_iter()
        .try_for_each(|rest| fill_with_zeros(self, rest))
    }

    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        self.clear_blocks(offset, len, |file, blocks| {
            sys::discard(file, self.kind, blocks)
        })
        .map(drop)
        .map_err(|cause| self.failed_at("discard", offset, len, cause))
    }

    fn reserve(&self, offset: u64, len: u64) -> bool {
        // A thin volume cannot be asked, so a block device is taken at its word.
        self.admit_write(offset, len)
            .is_ok_and(|range| self.kind == Kind::Block || sys::allocate(&self.file, &range))
    }

    fn drop_cache(&self, offset: u64, len: u64) {
        if self.direct.is_none() {
            // Only clean pages can go. A flush that fails here fails the next time too.
            if self.writeback.as_ref().is_some_and(|w| !w.is_idle()) {
                let _ = self.flush();
            }
            sys::drop_cache(&self.file, offset, len);
        }
    }

    fn zeroes_cheaply(&self) -> bool {
        let probe = || !self.read_only && sys::zeroes_cheaply(&self.file, self.kind);
        *self.zeroes_cheaply.get_or_init(probe)
    }

    fn name(&self) -> String {
        match &self.path {
            Some(path) => path.display().to_string(),
            None => open::name_of_descriptor(&self.file),
        }
    }

    fn block_size(&self) -> u32 {
        self.block_size
    }

    fn is_read_only(&self) -> bool {
        self.read_only
    }

    fn identity(&self) -> Option<Identity> {
        Some(self.identity)
    }

    fn lock(&self, access: Access) -> io::Result<()> {
        let claim = || match (self.kind, sys::CLAIM) {
            (Kind::Block, Some(flag)) => self.reopen(flag).map(Some),
            _ => Ok(None),
        };
        let locked = self.lock.acquire(&self.file, access, claim);
        locked.map_err(|cause| self.failed("lock", cause))
    }

    fn unlock(&self) {
        self.lock.release(&self.file);
    }

    fn as_file(&self) -> Option<&FileDevice> {
        Some(self)
    }
}

impl Drop for FileDevice {
    /// Closing is not enough: a duplicate of the descriptor, in a child say, would keep the lock.
    fn drop(&mut self) {
        self.unlock();
    }
}

impl fmt::Debug for FileDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileDevice")
            .field("name", &self.name())
            .field("kind", &self.kind)
            .field("read_only", &self.read_only)
            .field("direct", &self.direct.is_some())
            .finish_non_exhaustive()
    }
}
