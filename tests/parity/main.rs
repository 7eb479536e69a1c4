//! The parity operations on every back end, against a plain reference and against ISA-L.

mod allocations;
mod arguments;
mod dispatch;
mod guarded;
#[cfg(target_arch = "x86_64")]
mod isal;
mod operations;
mod reference;
mod stripe;
