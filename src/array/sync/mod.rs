//! Syncs: choosing the one that an array needs, stepping it, and the thread that does so.

pub(super) mod background;
pub(super) mod choose;
pub(super) mod job;
mod step;
