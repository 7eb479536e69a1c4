//! ISA-L from `scripts/peer`, loaded at run time so that building needs nothing of it.

use std::ffi::{CStr, CString, c_int, c_void};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

/// `xor_gen`, `pq_gen` and their kin: all blocks, length, pointers. They return 0 for success.
pub type Raid = unsafe extern "C" fn(c_int, c_int, *const *mut c_void) -> c_int;

/// The handle from `dlopen`, as an address that threads can share.
static LIBRARY: LazyLock<usize> = LazyLock::new(|| {
    let folder =
        run(Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/peer")).arg("isal"));
    let scratch = tempfile::tempdir().unwrap();
    let library = scratch.path().join("libisal.so");
    run(Command::new("cc")
        .args(["-shared", "-Wl,-Bsymbolic,-z,noexecstack,--whole-archive"])
        .arg(format!("{}/bin/isa-l.a", folder.trim_end()))
        .args(["-Wl,--no-whole-archive", "-o"])
        .arg(&library));
    let path = CString::new(library.into_os_string().into_encoded_bytes()).unwrap();
    // SAFETY: the path is a C string, and ISA-L runs nothing when it is loaded.
    let handle = unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_NOW) };
    assert!(!handle.is_null(), "cannot load {path:?}");
    handle.expose_provenance()
});

fn run(command: &mut Command) -> String {
    let output = command.stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "{command:?} failed");
    String::from_utf8(output.stdout).unwrap()
}

/// # Safety
///
/// `F` is the type of a pointer to ISA-L's function `name`.
pub unsafe fn function<F: Copy>(name: &CStr) -> F {
    let library = std::ptr::with_exposed_provenance_mut(*LIBRARY);
    // SAFETY: the handle is open, and the caller vouches for the type.
    unsafe {
        let address = libc::dlsym(library, name.as_ptr());
        assert!(!address.is_null(), "ISA-L has no {name:?}");
        std::mem::transmute_copy(&address)
    }
}
