//! Compiles C and C++ against the libraries that this `cargo test` built.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::ROOT;

#[derive(Clone, Copy)]
pub enum Language {
    C99,
    Cpp17,
}

#[derive(Clone, Copy, Debug)]
pub enum Linkage {
    Static,
    Shared,
}

/// A compiler that finds our header and takes every warning as an error.
pub fn compiler(language: Language) -> Command {
    let (cpp, standard) = match language {
        Language::C99 => (false, "c99"),
        Language::Cpp17 => (true, "c++17"),
    };
    let mut command = cc::Build::new()
        .cargo_metadata(false)
        .target(env!("RAIDKIT_TARGET"))
        .host(env!("RAIDKIT_TARGET"))
        .opt_level(1)
        .debug(false)
        .cpp(cpp)
        .std(standard)
        .include(Path::new(ROOT).join("include"))
        .get_compiler()
        .to_command();
    command.args(["-Wall", "-Wextra", "-Werror", "-pedantic"]);
    command
}

/// Builds `ffi-tests/SOURCE` in `folder`, and returns the path of the program.
pub fn build(source: &str, linkage: Linkage, folder: &Path) -> PathBuf {
    let is_cpp = source.ends_with(".cpp");
    let program = folder.join("program");
    let mut command = compiler(if is_cpp {
        Language::Cpp17
    } else {
        Language::C99
    });
    command.arg(Path::new(ROOT).join("ffi-tests").join(source));
    command.arg("-o").arg(&program);
    // Cargo leaves the libraries beside the test executable.
    let libraries = env::current_exe().unwrap().with_file_name("");
    match linkage {
        Linkage::Static => {
            command.arg(libraries.join("libraidkit.a"));
            command.args(["-Wl,--gc-sections", "-Wl,--strip-debug"]);
        }
        Linkage::Shared => {
            let library = libraries.join("libraidkit.so");
            std::os::unix::fs::symlink(&library, folder.join("libraidkit.so.0")).unwrap();
            // An RPATH, unlike a RUNPATH, wins over the LD_LIBRARY_PATH that Cargo sets.
            command
                .arg(library)
                .arg("-Wl,--disable-new-dtags,-rpath,$ORIGIN");
        }
    }
    succeed(command.args(["-lpthread", "-ldl", "-lm"]));
    program
}

/// Runs a command that must succeed, and returns its standard output.
pub fn succeed(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|e| panic!("{command:?}: {e}"));
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success(),
        "{command:?}: {}\n{stdout}{stderr}",
        output.status
    );
    stdout
}
