//! Every `ffi-tests/*.c` and `*.cpp` is a test: it is linked against the static and the shared
//! library, run in an empty folder, and must exit with 0. To add a test, add a file.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use crate::ROOT;
use crate::toolchain::{Linkage, build, succeed};

/// `FFI_TEST=NAME` runs only the programs whose file name contains NAME.
fn run_all(linkage: Linkage) {
    let filter = env::var("FFI_TEST").unwrap_or_default();
    let sources: Vec<String> = fs::read_dir(Path::new(ROOT).join("ffi-tests"))
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .filter(|name| (name.ends_with(".c") || name.ends_with(".cpp")) && name.contains(&filter))
        .filter(|name| cfg!(feature = "array") || !name.starts_with("array"))
        .collect();
    assert!(!sources.is_empty(), "no program to run");
    for source in sources {
        println!("{source}");
        let (binaries, scratch) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        succeed(Command::new(build(&source, linkage, binaries.path())).current_dir(&scratch));
    }
}

#[test]
fn pass_with_the_static_library() {
    run_all(Linkage::Static);
}

#[test]
fn pass_with_the_shared_library() {
    run_all(Linkage::Shared);
}
