//! What the benchmarks of kernels share: buffers, timing, the limit, tables, and ISA-L.

// No one benchmark uses all of it.
#![allow(dead_code)]

pub mod isal;
pub mod library;
pub mod limit;
pub mod stripes;
pub mod table;
pub mod timing;
