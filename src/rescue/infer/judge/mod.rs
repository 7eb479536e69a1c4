//! Tests the search's best hypotheses, and decides whether one of them is the answer.

mod audit;
mod decide;
mod joins;
mod opening;
mod stale;
mod view;

pub use audit::Audit;
pub use decide::{Decision, Judged, decide};
pub use opening::Proof;
