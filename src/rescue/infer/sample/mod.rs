//! What is read of the disks, and what is kept of it.
//!
//! The disks are the *columns* of a table, and a *row* is one page from each, at the same offset.
//! One more column holds the xor of all, which is the missing member of a degraded RAID4 or 5.

mod pile;
mod read;
mod table;

pub use pile::Pile;
pub use read::{BUDGET, take};
pub use table::{Border, Columns, Row, Sample, columns_of};
