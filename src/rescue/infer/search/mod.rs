//! Scores the geometries that the sample allows, and keeps the best.
//!
//! A *frame* is a geometry without its order: a start, a chunk size, a level and layout, and a set
//! of members. Each kind of evidence adds to the frame's [weights](weights), as the logarithm of
//! a likelihood ratio against unrelated disks, so that scores compare across frames.

mod finalist;
mod frames;
mod links;
mod plans;
mod seams;
mod starts;
mod stripes;
mod syndrome;
mod weights;

pub use finalist::Finalist;
pub use frames::Search;
pub use seams::{Share, Term};
pub use weights::MAX_SLOTS;
