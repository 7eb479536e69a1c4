//! The C interface: checks arguments, calls the Rust API, and holds no logic.
//!
//! `include/raidkit.h` is generated from this module, doc comments included. To regenerate it:
//! `UPDATE_HEADER=1 cargo test --test ffi header`.

mod erasure;
mod layout;
mod parity;
mod pointers;
mod status;
mod version;

#[cfg(feature = "array")]
mod array;
