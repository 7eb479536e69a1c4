//! The library's version, at compile time and at run time.

use std::ffi::c_char;

/// The major version of this header.
pub const RAIDKIT_VERSION_MAJOR: u32 = 0;
/// The minor version of this header.
pub const RAIDKIT_VERSION_MINOR: u32 = 2;
/// The patch version of this header.
pub const RAIDKIT_VERSION_PATCH: u32 = 0;

// cbindgen needs literals, so the compiler checks them against Cargo.toml.
const _: () = {
    const fn is(number: u32, text: &str) -> bool {
        matches!(u32::from_str_radix(text, 10), Ok(parsed) if parsed == number)
    }
    assert!(is(RAIDKIT_VERSION_MAJOR, env!("CARGO_PKG_VERSION_MAJOR")));
    assert!(is(RAIDKIT_VERSION_MINOR, env!("CARGO_PKG_VERSION_MINOR")));
    assert!(is(RAIDKIT_VERSION_PATCH, env!("CARGO_PKG_VERSION_PATCH")));
};

/// The version of the library that is running, as a static string "MAJOR.MINOR.PATCH".
#[unsafe(no_mangle)]
pub extern "C" fn raidkit_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
