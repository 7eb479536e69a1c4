//! Erasure codes for C.

mod code;
mod isal;
mod recovery;
mod stripe;
