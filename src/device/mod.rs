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

pub use contract::{Access, Device, Identity};
pub use faulty::{Fault, FaultyDevice, IoCounts};
pub use file::{FileDevice, FileOptions};
pub use memory::MemoryDevice;

#[cfg(feature = "nbd")]
pub use nbd::NbdDevice;

pub(crate) use aligned::AlignedBuf;
pub(crate) use batch::{Dispatcher, Op, Port, Request};
#[cfg(feature = "capi")]
pub(crate) use contract::fill_with_zeros;
pub(crate) use contract::pieces;
pub(crate) use file::start_writeback;
pub(crate) use overlay::Overlay;
pub(crate) use range_set::RangeSet;
pub(crate) use sparse::SparseBytes;
