//! Finding what a pile of disks holds: partitions, arrays, arrays on arrays, and LVM.

mod arrays;
mod contents;
mod disks;
mod found;
mod lvm;
mod options;
mod scan;

pub(super) use contents::has_members;
pub use found::Survey;
pub use options::Scan;
