//! SIMD xor and RAID6 P/Q kernels, and a RAID engine that is byte-compatible with Linux md.
//!
//! | module | what it offers | feature |
//! |---|---|---|
//! | [`parity`] | generate, check, recover, update and locate, on any buffers | |
//! | [`erasure`] | the same for any number of parity blocks | |
//! | [`layout`] | where each byte, P and Q of an array lie | |
//! | `array` | md arrays in user space: every level, logs, rebuilds and reshapes | `array` |
//! | `device` | their members: files, block devices, memory, or your own | `array` |
//! | `rescue` | stopped arrays: copy one out, fill one, scrub one | `array` |
//! | `nbd` | a server that makes an array a network block device | `nbd` |
//! | `config` | mdadm.conf, and finding an array's members among devices | `config` |
//!
//! The feature `capi` adds the C interface of `raidkit.h`, `cli` the `raidkit` command, and `serde`
//! serialises an array's status. All are on by default.
//! With none, the only dependency is `cpufeatures`.
//!
//! ```
//! use raidkit::parity::Parity;
//!
//! let data = [b"one ", b"two ", b"six "];
//! let (mut p, mut q) = ([0; 4], [0; 4]);
//! Parity::new().pq_gen(&data, &mut p, &mut q)?;
//! assert!(Parity::new().pq_check(&data, &p, &q)?);
//! # Ok::<(), raidkit::parity::Error>(())
//! ```

#![deny(unsafe_code)]

#[cfg(feature = "array")]
pub mod array;
#[cfg(feature = "config")]
pub mod config;
#[cfg(feature = "array")]
pub mod device;
#[cfg(feature = "array")]
mod engine;
pub mod erasure;
#[cfg(feature = "capi")]
#[allow(unsafe_code)]
mod ffi;
#[cfg(feature = "array")]
mod format;
pub mod layout;
#[cfg(feature = "array")]
mod members;
#[cfg(feature = "nbd")]
pub mod nbd;
#[allow(unsafe_code)]
pub mod parity;
#[cfg(feature = "array")]
pub mod rescue;

/// Runs the manual's examples.
#[cfg(all(doctest, feature = "array"))]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/arrays.md")]
#[doc = include_str!("../docs/erasure.md")]
#[doc = include_str!("../docs/parity.md")]
struct Manual;
