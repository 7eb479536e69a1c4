//! SIMD xor and RAID6 P/Q kernels, and a RAID engine that is byte-compatible with Linux md.

#![deny(unsafe_code)]

#[cfg(feature = "array")]
pub mod device;
#[cfg(feature = "capi")]
#[allow(unsafe_code)]
mod ffi;
#[cfg(feature = "array")]
mod format;
pub mod layout;
#[allow(unsafe_code)]
pub mod parity;
