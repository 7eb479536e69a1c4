//! What arrays promise, through the public interface.

#![cfg(feature = "array")]

mod absurd;
mod assemble;
mod attributes;
mod backups;
mod counted;
mod errors;
mod foreign;
mod grow;
mod histories;
mod levels;
mod memory;
mod model;
mod policies;
mod proofs;
mod redundancy;
mod reshapes;
mod rig;
mod space;
mod stalls;
mod sync;
mod threads;
