//! Stopped disks as they really arrive: whole, damaged, cut short, and under LVM.
//!
//! A [`Scan`] finds the partitions, arrays and logical volumes on some disks, and gives each as a
//! [`Volume`]. [`CopyOut`] copies one, every sector from its best source, and reports what was
//! lost or is at risk. Neither writes to a disk.
//!
//! ```
//! use raidkit::array::Array;
//! use raidkit::device::MemoryDevice;
//! use raidkit::layout::Level;
//! use raidkit::rescue::{CopyOut, Scan};
//!
//! # let folder = tempfile::tempdir()?;
//! # let target = folder.path().join("volume.img");
//! let [a, b, c] = [(); 3].map(|()| MemoryDevice::new(8 << 20));
//! let plan = Array::create(Level::Raid5).assume_clean(true);
//! plan.members([a.clone(), b, c.clone()]).start()?.write(b"the only copy", 0)?;
//!
//! let volume = Scan::new().device(c).device(a).run()?.choose()?;
//! let report = CopyOut::new(&volume).to_path(&target)?;
//! assert!(report.lost.ranges.is_empty());
//! assert!(std::fs::read(&target)?.starts_with(b"the only copy"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`Scrub`] and [`CopyIn`] work on an [`Array`](crate::array::Array) that has been started.

mod copy;
mod copy_in;
mod files;
mod infer;
mod members;
mod progress;
mod read;
mod scrub;
mod survey;
mod volume;

pub use copy::{CopyOut, CopyReport, RangeList};
pub use copy_in::CopyIn;
pub use infer::{Candidate, Infer, Inference, Verdict};
pub use progress::Progress;
pub use scrub::{Finding, Scrub, ScrubReport};
pub use survey::{Scan, Survey};
pub use volume::{Condition, Volume, VolumeKind};
