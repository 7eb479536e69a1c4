//! The `raidkit` command, from the outside, on image files.
#![cfg(feature = "cli")]

mod assemble;
mod create;
mod docs;
mod grow;
mod incremental;
mod linux;
mod manage;
mod manual;
mod monitor;
mod offline;
mod reports;
mod sandbox;
mod service;
mod stacked;
mod update;
