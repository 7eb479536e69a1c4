//! Gives the shared library its versioned soname.

use std::env;

/// The number changes only when the C interface breaks.
const SONAME: &str = "libraidkit.so.0";

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // The tests tell `cc` what to compile for.
    let target = env::var("TARGET").unwrap_or_default();
    println!("cargo::rustc-env=RAIDKIT_TARGET={target}");

    let os = env::var("CARGO_CFG_TARGET_OS").unwrap_or_default();
    if env::var_os("CARGO_FEATURE_CAPI").is_none() || !(os == "linux" || os.ends_with("bsd")) {
        return;
    }
    // Cargo would pass `rustc-link-arg-cdylib` on to the shared libraries of our dependents.
    println!("cargo::rustc-link-arg=-Wl,-soname,{SONAME}");
    #[cfg(unix)]
    if option_env!("CARGO_PRIMARY_PACKAGE").is_some() {
        link_soname();
    }
}

/// Lets a program that was linked against `target/PROFILE/libraidkit.so` run from there too.
#[cfg(unix)]
fn link_soname() {
    let out = std::path::PathBuf::from(env::var_os("OUT_DIR").unwrap_or_default());
    let build = out.ancestors().find(|folder| folder.ends_with("build"));
    if let Some(build) = build {
        // The link may be there already, and the build is good without it.
        let _ = std::os::unix::fs::symlink("libraidkit.so", build.with_file_name(SONAME));
    }
}
