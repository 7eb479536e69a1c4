//! The public devices.

#![cfg(feature = "array")]

#[cfg(target_os = "linux")]
mod block;
mod contract;
mod faulty;
mod file;
mod memory;
