//! What arrays promise, through the public interface.

#![cfg(feature = "array")]

mod absurd;
mod assemble;
mod attributes;
mod counted;
mod errors;
mod grow;
mod levels;
mod memory;
mod model;
mod policies;
mod rig;
mod stalls;
mod sync;
mod threads;
