//! Tests the search's best hypotheses, and decides whether one of them is the answer.

mod audit;
mod clue;
mod consistent;
mod decide;
mod joins;
mod opening;
mod stale;
mod weed;

pub use audit::Audit;
pub use decide::{Decision, Judged, MARGIN, decide};
pub use opening::Proof;
pub use weed::weed;
