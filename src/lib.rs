//! SIMD xor and RAID6 P/Q kernels, and a RAID engine that is byte-compatible with Linux md.

#![deny(unsafe_code)]

#[cfg(feature = "array")]
pub mod array;
#[cfg(feature = "array")]
pub mod device;
#[cfg(feature = "capi")]
#[allow(unsafe_code)]
mod ffi;
#[cfg(feature = "array")]
mod format;
pub mod layout;
#[cfg(feature = "array")]
mod levels;
#[allow(unsafe_code)]
pub mod parity;
#[cfg(feature = "array")]
mod reshape;
#[cfg(feature = "array")]
mod roster;
#[cfg(feature = "array")]
mod stripe;
