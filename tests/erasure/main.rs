//! Erasure codes, against a plain reference and against the owners of the named matrices.

#[path = "../parity/allocations.rs"]
mod allocations;
mod arguments;
#[allow(dead_code)]
#[path = "../parity/guarded.rs"]
mod guarded;
mod locate;
mod losses;
mod operations;
mod owners;
mod reference;
