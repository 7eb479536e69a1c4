//! The engines of the levels that have no parity.

mod concat;
mod faulty;
mod mirror;
mod multipath;

pub(crate) use concat::ConcatEngine;
pub(crate) use faulty::FaultyEngine;
pub(crate) use mirror::{Copies, MirrorEngine};
pub(crate) use multipath::MultipathEngine;
