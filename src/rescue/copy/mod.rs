//! Copying a volume to a file, with the truth about every byte.

mod ledger;
mod map;
mod plan;
mod readers;
mod recheck;
mod record;
mod report;
mod sample;
mod stamp;
mod target;
mod transfer;
mod writer;

pub use plan::CopyOut;
pub use report::{CopyReport, RangeList};
