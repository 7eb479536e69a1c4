//! `include/raidkit.h` is current, and strict compilers accept it.

use std::path::Path;
use std::{env, fs};

use crate::ROOT;
use crate::toolchain::{Language, compiler, succeed};

fn generate() -> String {
    let root = Path::new(ROOT);
    let config = cbindgen::Config::from_file(root.join("cbindgen.toml")).unwrap();
    let mut header = Vec::new();
    cbindgen::Builder::new()
        .with_config(config)
        .with_src(root.join("src/ffi/mod.rs"))
        .generate()
        .unwrap()
        .write(&mut header);
    String::from_utf8(header).unwrap()
}

#[test]
fn is_current_and_compiles_as_c99_and_cpp17() {
    let (path, generated) = (Path::new(ROOT).join("include/raidkit.h"), generate());
    if env::var_os("UPDATE_HEADER").is_some() {
        fs::write(&path, &generated).unwrap();
    }
    assert!(
        fs::read_to_string(&path).unwrap() == generated,
        "include/raidkit.h is stale: run `UPDATE_HEADER=1 cargo test --test ffi header`"
    );
    for (language, name) in [(Language::C99, "c"), (Language::Cpp17, "c++")] {
        succeed(
            compiler(language)
                .args(["-fsyntax-only", "-x", name])
                .arg(&path),
        );
    }
}
