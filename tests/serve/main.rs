//! The NBD server against raw and real clients, and `--examine` against mdadm.
#![cfg(feature = "cli")]

mod client;
mod clients;
mod examine;
mod handshake;
mod linux;
mod rig;
mod stalls;
mod transmission;

/// Compiled in, so that it can serve members which the tests hold up.
#[path = "../../src/bin/raidkit/nbd/mod.rs"]
mod nbd;
#[allow(dead_code)]
#[path = "../cli/sandbox.rs"]
mod sandbox;
