//! Tests the search's best hypotheses, and decides whether one of them is the answer.

mod alibis;
mod audit;
mod clue;
mod consistent;
mod decide;
mod joins;
mod objections;
mod opening;
mod stale;
mod standing;
mod verify;
mod weed;
mod wider;

pub use audit::Audit;
pub use decide::{Decision, decide};
pub use opening::Proof;
pub use standing::{Judged, MARGIN};
pub use verify::Verification;
pub use weed::weed;
