//! The `raidkit` command.

mod config;
mod examine;
mod nbd;

fn main() {}
