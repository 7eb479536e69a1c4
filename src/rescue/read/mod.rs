//! Reading stopped disks: every sector from its best source, with a grade that says how good.
//!
//! A running array gives right bytes or an error, and gives up on a member that fails. A rescue
//! wants whatever is left of each, so it has readers of its own. An image, a partition, a member,
//! an array and a logical volume are each a [`Source`], and they stack in any order.

mod bands;
mod copies;
mod image;
mod marked;
mod parity;
mod sectors;
mod source;
mod spans;
mod view;

pub(super) use copies::{Copies, Raid10Array};
pub(super) use image::Image;
pub(super) use marked::{Marked, Patched, missing};
pub(super) use parity::ParityArray;
pub(super) use sectors::{Buffer, Grade, SECTOR, Sectors};
pub(super) use source::{Blank, Effort, Reading, Shared};
pub(super) use spans::{Joined, Slice, Zoned};
pub(super) use view::View;
