//! Storage under an array.
//!
//! A member is anything that implements [`Device`]: a [`FileDevice`] for image files and block
//! devices, a [`MemoryDevice`], or a type of your own. [`FaultyDevice`] makes any of them fail.
//!
//! ```
//! use raidkit::device::{Device, FaultyDevice, MemoryDevice};
//!
//! let disk = FaultyDevice::new(MemoryDevice::new(1 << 40));
//! disk.fail_reads_until_written(4096..8192);
//!
//! let mut block = [0; 4096];
//! assert!(disk.read_at(&mut block, 4096).is_err());
//! disk.write_at(&[7; 4096], 4096)?;
//! disk.read_at(&mut block, 4096)?;
//! assert_eq!(block, [7; 4096]);
//! # Ok::<(), std::io::Error>(())
//! ```

#[allow(unsafe_code)]
mod aligned;
mod batch;
#[allow(unsafe_code)]
mod clock;
mod contract;
mod faulty;
mod file;
mod memory;
#[cfg(feature = "nbd")]
mod nbd;
mod overlay;
mod range_set;
mod sparse;

use std::fmt;
use std::io::{self, IoSlice};
use std::sync::Arc;

pub use contract::{Access, Identity};
use contract::{SECTOR, within, write_each};
pub use faulty::{Fault, FaultyDevice, IoCounts};
pub use file::{FileDevice, FileOptions};
pub use memory::MemoryDevice;

#[cfg(feature = "nbd")]
pub use nbd::NbdDevice;

pub(crate) use aligned::AlignedBuf;
pub(crate) use batch::{Dispatcher, Op, Port, Request};
pub(crate) use contract::pieces;
pub(crate) use contract::{Failed, fill_with_zeros};
pub(crate) use file::start_writeback;
pub(crate) use overlay::Overlay;
pub(crate) use range_set::RangeSet;
pub(crate) use sparse::SparseBytes;

/// Bytes that can be read and written at any offset, from many threads at once.
///
/// Offsets, lengths and buffers have no alignment. Writes in flight together must all land if
/// they touch different bytes, however close. If they overlap, what they touch is unspecified.
///
/// A write that fails with [`io::ErrorKind::StorageFull`] or [`io::ErrorKind::QuotaExceeded`] must leave
/// each sector with its old or its new content. The array then waits for space, and does not
/// count it against the member.
///
/// ```
/// use std::io;
/// use raidkit::device::Device;
///
/// struct Zeros;
///
/// impl Device for Zeros {
///     fn size(&self) -> io::Result<u64> {
///         Ok(1 << 30)
///     }
///     fn read_at(&self, buf: &mut [u8], _offset: u64) -> io::Result<()> {
///         buf.fill(0);
///         Ok(())
///     }
///     fn write_at(&self, _buf: &[u8], _offset: u64) -> io::Result<()> {
///         Err(io::ErrorKind::ReadOnlyFilesystem.into())
///     }
///     fn flush(&self) -> io::Result<()> {
///         Ok(())
///     }
///     fn is_read_only(&self) -> bool {
///         true
///     }
/// }
///
/// assert_eq!(raidkit::array::contents_of(&Zeros)?, None);
/// # Ok::<(), raidkit::array::Error>(())
/// ```
pub trait Device: Send + Sync {
    /// The size in bytes, now: a device may grow.
    fn size(&self) -> io::Result<u64>;

    /// Fills all of `buf` from `offset`, or fails.
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()>;

    /// Stores all of `buf` at `offset`, or fails. Never grows the device.
    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()>;

    /// Makes durable every write and zeroing that returned before this call.
    fn flush(&self) -> io::Result<()>;

    /// Writes `bufs` one after the other, from `offset` on. Worth providing where that can be one
    /// request.
    fn write_vectored_at(&self, bufs: &[IoSlice<'_>], offset: u64) -> io::Result<()> {
        write_each(self, bufs, offset, 0)
    }

    /// Makes `len` bytes at `offset` read as zeros; with `deallocate`, their space may be freed.
    ///
    /// The default writes zeros.
    fn write_zeroes(&self, offset: u64, len: u64, deallocate: bool) -> io::Result<()> {
        let _ = deallocate;
        fill_with_zeros(self, within(self.size()?, offset, len)?)
    }

    /// Hints that `len` bytes at `offset` are no longer needed, leaving their content unspecified.
    ///
    /// The default does nothing.
    fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
        let _ = (offset, len);
        Ok(())
    }

    /// Makes sure that writing `len` bytes at `offset` will not fail for lack of space, and returns
    /// whether it could. Their content stays as it is.
    ///
    /// The default is `false`, and a degraded array then writes its stripes one by one.
    fn reserve(&self, offset: u64, len: u64) -> bool {
        let _ = (offset, len);
        false
    }

    /// Has the next reads of `len` bytes at `offset` come from the medium, and not from a cache
    /// in front of it. The range may pass the end. No write is lost by it.
    ///
    /// The default does nothing.
    fn drop_cache(&self, offset: u64, len: u64) {
        let _ = (offset, len);
    }

    /// Whether [`write_zeroes`](Self::write_zeroes) works without transferring data.
    fn zeroes_cheaply(&self) -> bool {
        false
    }

    /// What messages call this device. If it is empty, the default, the array numbers it.
    fn name(&self) -> String {
        String::new()
    }

    /// The logical sector size in bytes; 512 by default.
    fn block_size(&self) -> u32 {
        SECTOR
    }

    /// Whether every write would be refused.
    fn is_read_only(&self) -> bool {
        false
    }

    /// A value that is equal for all handles to the same storage, if that can be known.
    fn identity(&self) -> Option<Identity> {
        None
    }

    /// Keeps other users out until [`unlock`](Self::unlock). The default keeps no one out.
    ///
    /// Waits a moment at most, and fails with [`io::ErrorKind::ResourceBusy`] if another holder is in
    /// the way.
    /// Calling it again converts the lock, and keeps the old one if that fails.
    fn lock(&self, access: Access) -> io::Result<()> {
        let _ = access;
        Ok(())
    }

    /// Releases the lock, if one is held.
    fn unlock(&self) {}

    /// The file that this device is, so that batches can go straight to the kernel.
    ///
    /// Such reads and writes bypass this trait: a wrapper that must see them keeps the default.
    fn as_file(&self) -> Option<&FileDevice> {
        None
    }
}

impl fmt::Debug for dyn Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Device").field(&self.name()).finish()
    }
}

macro_rules! forward_device {
    ($($pointer:ident),*) => {$(
        impl<D: Device + ?Sized> Device for $pointer<D> {
            fn size(&self) -> io::Result<u64> {
                (**self).size()
            }
            fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<()> {
                (**self).read_at(buf, offset)
            }
            fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<()> {
                (**self).write_at(buf, offset)
            }
            fn write_vectored_at(&self, bufs: &[IoSlice<'_>], offset: u64) -> io::Result<()> {
                (**self).write_vectored_at(bufs, offset)
            }
            fn flush(&self) -> io::Result<()> {
                (**self).flush()
            }
            fn write_zeroes(&self, offset: u64, len: u64, deallocate: bool) -> io::Result<()> {
                (**self).write_zeroes(offset, len, deallocate)
            }
            fn discard(&self, offset: u64, len: u64) -> io::Result<()> {
                (**self).discard(offset, len)
            }
            fn reserve(&self, offset: u64, len: u64) -> bool {
                (**self).reserve(offset, len)
            }
            fn drop_cache(&self, offset: u64, len: u64) {
                (**self).drop_cache(offset, len)
            }
            fn zeroes_cheaply(&self) -> bool {
                (**self).zeroes_cheaply()
            }
            fn name(&self) -> String {
                (**self).name()
            }
            fn block_size(&self) -> u32 {
                (**self).block_size()
            }
            fn is_read_only(&self) -> bool {
                (**self).is_read_only()
            }
            fn identity(&self) -> Option<Identity> {
                (**self).identity()
            }
            fn lock(&self, access: Access) -> io::Result<()> {
                (**self).lock(access)
            }
            fn unlock(&self) {
                (**self).unlock()
            }
            fn as_file(&self) -> Option<&FileDevice> {
                (**self).as_file()
            }
        }
    )*};
}

forward_device!(Arc, Box);
