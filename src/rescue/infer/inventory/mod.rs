//! What a file system says of its own pages: where its structures are, where its files end, and
//! what their checksums are.
//!
//! A geometry that is only partly right is enough to read some of that, and what is read holds
//! for every geometry. So it tells apart those that the sample alone cannot.

mod btrfs;
mod ext4;
mod marks;
mod ntfs;
mod take;
mod walk;
mod xfs;

pub use marks::{Expected, Inventory, Mark, Tally};
pub use take::take;
