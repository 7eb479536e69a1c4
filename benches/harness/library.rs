//! Peers in C, built and loaded at run time so that building the benchmark needs none of them.

use std::ffi::{CStr, CString};
use std::path::PathBuf;
use std::process::{Command, Stdio};

/// The handle from `dlopen`, as an address that threads can share. It is never closed.
pub struct Library(usize);

impl Library {
    /// Links a shared library from what `inputs` gives to `cc`, and loads it.
    pub fn build(inputs: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        let scratch = tempfile::tempdir().unwrap();
        let library = scratch.path().join("libpeer.so");
        run(inputs(&mut Command::new("cc"))
            .args(["-shared", "-Wl,-Bsymbolic,-z,noexecstack", "-o"])
            .arg(&library));
        let path = CString::new(library.into_os_string().into_encoded_bytes()).unwrap();
        // SAFETY: the path is a C string, and loading a peer runs none of its functions.
        let handle = unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_NOW) };
        assert!(!handle.is_null(), "cannot load {path:?}");
        Self(handle.expose_provenance())
    }

    /// # Safety
    ///
    /// `F` is the type of a pointer to the function `name`.
    pub unsafe fn function<F: Copy>(&self, name: &CStr) -> F {
        let handle = std::ptr::with_exposed_provenance_mut(self.0);
        // SAFETY: the handle is open, and the caller vouches for the type.
        unsafe {
            let address = libc::dlsym(handle, name.as_ptr());
            assert!(!address.is_null(), "there is no {name:?}");
            std::mem::transmute_copy(&address)
        }
    }
}

/// The folder in which `scripts/peer` keeps `name`.
pub fn peer_folder(name: &str) -> PathBuf {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/peer");
    run(Command::new(script).arg(name)).trim_end().into()
}

fn run(command: &mut Command) -> String {
    let output = command.stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "{command:?} failed");
    String::from_utf8(output.stdout).unwrap()
}
