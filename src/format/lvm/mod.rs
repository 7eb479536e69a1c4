//! LVM2: the label of a physical volume, and the text that describes its volume group.

mod group;
mod label;
mod text;

pub(crate) use group::{Group, LogicalVolume, Segment};
pub(crate) use label::Label;
