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

#[allow(dead_code)]
#[path = "../cli/sandbox.rs"]
mod sandbox;
