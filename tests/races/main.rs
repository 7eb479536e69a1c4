//! Real threads, with the power cut while they run: see docs/crash-safety.md.

#![cfg(feature = "array")]

mod actor;
#[allow(dead_code)]
#[path = "../crash/disk.rs"]
mod disk;
mod ledger;
mod machine;
#[path = "../crash/pages.rs"]
mod pages;
mod pairs;
mod rig;
mod storm;
