//! A shell in an empty folder outside the checkout.

use std::process::{Command, Output};
use std::sync::Once;

use tempfile::TempDir;

/// Scripts see `$ROOT`, the checkout; `$CACHE`, a folder that outlives the test; `$STRICT`, the
/// compiler flags for our own C; and `memcheck`, which runs a program under valgrind.
pub struct Sandbox(TempDir);

const PRELUDE: &str = r#"
    export PKG_CONFIG_PATH=$PWD/prefix/lib/pkgconfig
    STRICT="-std=c99 -O1 -g -Wall -Wextra -Werror"
    memcheck() {
        valgrind -q --error-exitcode=99 --leak-check=full --child-silent-after-fork=yes \
            --suppressions="$ROOT/ffi-tests/valgrind.supp" "$@"
    }
"#;

impl Sandbox {
    pub fn empty() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// With raidkit installed in `prefix`, where pkg-config finds it.
    pub fn installed() -> Self {
        static BUILD: Once = Once::new();
        let sandbox = Self::empty();
        BUILD.call_once(|| drop(sandbox.run(r#"make -C "$ROOT""#)));
        sandbox.run(r#"make -C "$ROOT" install PREFIX="$PWD/prefix""#);
        sandbox
    }

    /// Runs a bash script that stops at its first failure.
    pub fn attempt(&self, script: &str) -> Output {
        Command::new("bash")
            .args(["-euo", "pipefail", "-c", &format!("{PRELUDE}{script}")])
            .current_dir(&self.0)
            .env("ROOT", env!("CARGO_MANIFEST_DIR"))
            .env("CACHE", env!("CARGO_TARGET_TMPDIR"))
            // Cargo points this at its own build of the library.
            .env_remove("LD_LIBRARY_PATH")
            .output()
            .unwrap()
    }

    /// Runs a script that must succeed, and returns what it printed.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        let output = self.attempt(script);
        let stdout = String::from_utf8_lossy(&output.stdout);
        assert!(
            output.status.success(),
            "{script}\n{}\n{}\n{}",
            output.status,
            last_lines(&stdout),
            last_lines(&String::from_utf8_lossy(&output.stderr)),
        );
        stdout.into_owned()
    }
}

fn last_lines(text: &str) -> String {
    let lines: Vec<_> = text.lines().collect();
    lines[lines.len().saturating_sub(40)..].join("\n")
}
