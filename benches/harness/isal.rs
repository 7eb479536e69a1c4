//! ISA-L from `scripts/peer`.

use std::ffi::{CStr, c_int, c_void};
use std::sync::LazyLock;

use super::library::{Library, peer_folder};

/// `xor_gen`, `pq_gen` and their kin: all blocks, length, pointers. They return 0 for success.
pub type Raid = unsafe extern "C" fn(c_int, c_int, *const *mut c_void) -> c_int;

static LIBRARY: LazyLock<Library> = LazyLock::new(|| {
    Library::build(|cc| {
        cc.arg("-Wl,--whole-archive")
            .arg(peer_folder("isal").join("bin/isa-l.a"))
            .arg("-Wl,--no-whole-archive")
    })
});

/// # Safety
///
/// `F` is the type of a pointer to ISA-L's function `name`.
pub unsafe fn function<F: Copy>(name: &CStr) -> F {
    // SAFETY: the caller's.
    unsafe { LIBRARY.function(name) }
}
