//! The C interface, as C and C++ compilers see it.

mod header;
mod programs;
mod toolchain;

/// The root of the repository.
const ROOT: &str = env!("CARGO_MANIFEST_DIR");
