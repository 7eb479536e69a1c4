//! The engines: one for each way to place data on the members.

mod concat;
mod faulty;
mod mirror;
mod multipath;
pub(crate) mod reshape;
pub(crate) mod stripe;

pub(crate) use concat::ConcatEngine;
pub(crate) use faulty::FaultyEngine;
pub(crate) use mirror::{Copies, MirrorEngine};
pub(crate) use multipath::MultipathEngine;
