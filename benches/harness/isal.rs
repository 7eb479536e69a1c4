//! ISA-L from `scripts/peer`.

use std::env;
use std::ffi::{CStr, c_int, c_void};
use std::path::PathBuf;
use std::process::Command;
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

/// Whether `scripts/peer` has ISA-L, or can build it without installing anything.
pub fn is_at_hand() -> bool {
    let home = env::home_dir().map(|home| home.join(".cache"));
    let cache = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).or(home);
    let tools = Command::new("dpkg")
        .args(["-s", "nasm", "make", "gcc", "jq"])
        .output();
    cache.is_some_and(|cache| cache.join("raidkit-peers/isal").is_dir())
        || tools.is_ok_and(|output| output.status.success())
}

/// # Safety
///
/// `F` is the type of a pointer to ISA-L's function `name`.
pub unsafe fn function<F: Copy>(name: &CStr) -> F {
    // SAFETY: the caller's.
    unsafe { LIBRARY.function(name) }
}
