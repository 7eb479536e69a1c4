//! Rescuing disks as they arrive: through the library, and through the command on sets that real
//! Linux has made.
#![cfg(feature = "cli")]

mod command;
mod copy;
mod linux;
mod lvm;
mod model;
mod resume;
mod rig;
#[allow(dead_code)]
#[path = "../cli/sandbox.rs"]
mod sandbox;
mod survey;
