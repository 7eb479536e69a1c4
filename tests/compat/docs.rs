//! The manual's shell blocks that install the C libraries and build on them, run as written.

use std::fs;

use crate::sandbox::Sandbox;

/// The blocks that start so have tests of their own.
const TESTED_ELSEWHERE: [&str; 2] = ["# In mdadm's source folder", "scripts/swift-erasure"];

/// Gives the blocks a /usr/local, a linker's cache and an output folder of their own.
const PRIVATE_MACHINE: &str = r#"
    unset PKG_CONFIG_PATH
    for folder in /usr/local/lib /usr/local/include /var/cache/ldconfig \
        "$(cd "$ROOT" && realpath "${CARGO_TARGET_DIR:-target}")/release/c"; do
        mount -n -t tmpfs none "$folder"
    done
    sudo() { "$@"; }
    make() { command make -C "$ROOT" "$@" >&2; }
    ldconfig() { /sbin/ldconfig -X -C "$PWD/cache" && mount -n --bind cache /etc/ld.so.cache; }
    # Whatever a block builds has to run.
    cc() { command cc "$@" && ./a.out; }
"#;

/// What the pages take for granted: a user's program, as source and built for ISA-L.
const PROGRAMS: &str = r#"
    "$ROOT/.ci/install" libisal2 >&2
    sed -n '/^```c$/,/^```$/{/^```/!p}' "$ROOT/docs/c-guide.md" >example.c
    echo '#include <stdio.h>
        int main(void) { printf("%x\n", gf_mul(2, 0x80)); }' >main.c
    (echo '#include <erasure_code.h>' && cat main.c) >program.c
    ln -s "/usr/lib/$(cc -print-multiarch)/libisal.so.2" libisal.so
    export LIBRARY_PATH=$PWD
    (echo 'unsigned char gf_mul(unsigned char, unsigned char);' && cat main.c) |
        cc -o program -x c - -lisal
"#;

fn blocks_of(page: &str) -> String {
    let text = fs::read_to_string(format!("{}/docs/{page}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let blocks = text.split("```sh\n").skip(1);
    blocks
        .filter_map(|rest| rest.split("```").next())
        .filter(|block| !TESTED_ELSEWHERE.iter().any(|it| block.starts_with(it)))
        .collect()
}

#[test]
#[ignore = "needs namespaces, make, pkg-config and Debian's ISA-L"]
fn the_c_pages_run_from_top_to_bottom() {
    let blocks = ["c-guide.md", "erasure.md"].map(blocks_of).concat();
    let output = Sandbox::installed().run(&format!(
        "{PROGRAMS}\ncat >blocks <<'END'\n{PRIVATE_MACHINE}\n{blocks}END\n\
         unshare --map-root-user --mount bash -eu blocks"
    ));
    assert_eq!(output, format!("one two six\n{}", "1d\n".repeat(5)));
}
