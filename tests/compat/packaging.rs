//! What `make install` and `cargo package` deliver, as a user elsewhere would use it.

use crate::sandbox::Sandbox;

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// What `consumer/main.c` prints, `runs` times over.
fn greetings(runs: usize) -> String {
    format!("{VERSION} {VERSION}\n").repeat(runs)
}

#[test]
#[ignore = "needs make and pkg-config"]
fn a_staged_install_has_every_file_and_uninstalls() {
    let sandbox = Sandbox::installed();
    let listing = sandbox.run(
        r#"
        umask 077
        make -s -C "$ROOT" install PREFIX=/opt/kit DESTDIR="$PWD/the stage" CARGO=false
        cd "the stage/opt/kit"
        find . -type f -printf '%P %m\n' -o -type l -printf '%P -> %l\n' | LC_ALL=C sort
        readelf -d lib/libraidkit.so | grep -o 'soname.*'
        PKG_CONFIG_PATH=lib/pkgconfig pkg-config --cflags --libs raidkit | xargs
        ! grep -rl "the stage" .
        "#,
    );
    let expected = format!(
        "include/raidkit.h 644
include/raidkit/isal/erasure_code.h 644
include/raidkit/isal/gf_vect_mul.h 644
include/raidkit/isal/isa-l/erasure_code.h 644
include/raidkit/isal/isa-l/gf_vect_mul.h 644
include/raidkit/isal/isa-l/raid.h 644
include/raidkit/isal/raid.h 644
lib/cmake/raidkit/raidkit-config-version.cmake 644
lib/cmake/raidkit/raidkit-config.cmake 644
lib/libraidkit-mdadm.a 644
lib/libraidkit.a 644
lib/libraidkit.so -> libraidkit.so.0
lib/libraidkit.so.0 -> libraidkit.so.{VERSION}
lib/libraidkit.so.{VERSION} 755
lib/pkgconfig/raidkit-isal.pc 644
lib/pkgconfig/raidkit-mdadm.pc 644
lib/pkgconfig/raidkit.pc 644
lib/raidkit/libisal.so -> libisal.so.2
lib/raidkit/libisal.so.2 755
soname: [libraidkit.so.0]
-I/opt/kit/include -L/opt/kit/lib -lraidkit
"
    );
    assert_eq!(listing, expected);

    let left = sandbox.run(
        r#"
        make -s -C "$ROOT" uninstall PREFIX=/opt/kit DESTDIR="$PWD/the stage"
        find "the stage" ! -type d -o -name 'raidkit*'
        "#,
    );
    assert_eq!(left, "");
}

#[test]
#[ignore = "needs make and pkg-config"]
fn pkg_config_links_shared_and_static() {
    let output = Sandbox::installed().run(
        r#"
        cp "$ROOT/tests/compat/consumer/main.c" .
        cc $STRICT -o shared main.c $(pkg-config --cflags --libs raidkit-isal)
        cc $STRICT -o static main.c -static $(pkg-config --static --cflags --libs raidkit-isal)
        c++ -Wall -Wextra -Werror -pedantic -fsyntax-only -x c++ main.c \
            $(pkg-config --cflags raidkit-isal)
        readelf -d shared | grep -F '[libraidkit.so.0]' >&2
        LD_LIBRARY_PATH=prefix/lib ./shared
        ./static
        "#,
    );
    assert_eq!(output, greetings(2));
}

#[test]
#[ignore = "needs make and pkg-config"]
fn the_static_library_defines_only_its_own_names() {
    let foreign = Sandbox::installed().run(
        r#"
        echo '#include <raidkit.h>
            const char *plugin(void) { return raidkit_backend(); }' >plugin.c
        cc -shared -fPIC -Iprefix/include -o plugin.so plugin.c prefix/lib/libraidkit.a
        nm -gj --defined-only prefix/lib/libraidkit.a | sort >archive
        nm -Dj --defined-only prefix/lib/libraidkit.so | sort | diff - archive
        nm -Dj --defined-only plugin.so | grep -v '^raidkit_'
        "#,
    );
    assert_eq!(foreign, "plugin\n");
}

#[test]
#[ignore = "needs make and pkg-config"]
fn the_static_library_links_beside_another_in_rust() {
    let output = Sandbox::installed().run(
        r#"
        echo '#[unsafe(no_mangle)]
            extern "C" fn unwinds() -> bool { std::panic::catch_unwind(|| panic!()).is_err() }' |
            rustc --crate-type staticlib -o other.a -
        echo '#include <stdbool.h>
            #include <stdlib.h>
            bool unwinds(void);
            __attribute__((constructor)) static void first(void) { if (!unwinds()) abort(); }' >other.c
        ours=prefix/lib/libraidkit.a
        for archives in "$ours other.a" "other.a $ours"; do
            cc -o program "$ROOT/tests/compat/consumer/main.c" other.c \
                $(pkg-config --cflags raidkit-isal) $archives -lpthread -ldl -lm
            ./program
        done
        "#,
    );
    assert_eq!(output, greetings(2));
}

#[test]
#[ignore = "needs make and pkg-config"]
fn the_guides_examples_work() {
    let output = Sandbox::installed().run(
        r#"
        sed -n '/^```c$/,/^```$/{/^```/!p}' "$ROOT/docs/c-guide.md" >example.c
        cc $STRICT example.c \
            $(pkg-config --cflags --libs raidkit | sed 's/-lraidkit/-l:libraidkit.a/')
        ./a.out
        "#,
    );
    assert_eq!(output, "one two six\n");
}

#[test]
#[ignore = "needs CMake"]
fn cmake_finds_every_target_even_in_a_moved_tree() {
    let output = Sandbox::installed().run(
        r#"
        make -C "$ROOT" install PREFIX=/usr LIBDIR="/usr/lib/$(cc -print-multiarch)" \
            DESTDIR="$PWD/moved" >&2
        cp -r "$ROOT/tests/compat/consumer" .
        for prefix in prefix moved/usr; do
            cmake -S consumer -B build -DCMAKE_PREFIX_PATH="$PWD/$prefix" >&2
            cmake --build build >&2
            build/shared
            rm -r $prefix
            build/static
            build/adapter
            rm -r build
        done
        "#,
    );
    assert_eq!(output, greetings(4));
}

#[test]
#[ignore = "needs valgrind"]
fn the_c_tests_are_clean_under_valgrind() {
    Sandbox::installed().run(
        r#"
        export LD_LIBRARY_PATH=$PWD/prefix/lib
        shopt -s nullglob
        for source in "$ROOT"/ffi-tests/*.{c,cpp}; do
            echo "$source"
            [[ $source == *.c ]] && compile="cc $STRICT" || compile="c++ -std=c++17 -O1 -g"
            $compile -o program "$source" -pthread $(pkg-config --cflags --libs raidkit)
            (cd "$(mktemp -d -p .)" && memcheck ../program)
        done
        "#,
    );
}

#[test]
#[ignore = "needs git and a registry"]
fn a_rust_program_builds_from_a_git_url() {
    let output = Sandbox::empty().run(
        r#"
        # A repository of the files as they are now, committed or not.
        repository=$CACHE/repository
        rm -rf "$repository" && git init -q "$repository"
        git -C "$ROOT" ls-files -z --cached --others --exclude-standard |
            tar -c -C "$ROOT" --null --ignore-failed-read -T - | tar -x -C "$repository"
        git -C "$repository" add -A
        git -C "$repository" -c user.name=test -c user.email=test@localhost commit -qm Snapshot

        # This fails in another way if the repository has a second package with a command.
        (cargo install --git "file://$repository" --root . --bin absent 2>&1 || true) |
            grep 'no bin target named' >/dev/null

        cargo init -q --vcs none --name consumer
        cp "$ROOT/tests/compat/consumer/main.rs" src
        echo "raidkit = { git = 'file://$repository', default-features = false }" >>Cargo.toml
        CC=false CARGO_PROFILE_DEV_DEBUG=false CARGO_INCREMENTAL=0 cargo run -q --target-dir target
        cargo tree --prefix none --edges normal,build --depth 2 | cut -d' ' -f1
        "#,
    );
    assert_eq!(output, "[81] [1c] 1\nconsumer\nraidkit\ncpufeatures\n");
}

#[test]
#[ignore = "needs git and a registry"]
fn cargo_package_verifies() {
    let files = Sandbox::empty().run(
        r#"
        CARGO_PROFILE_DEV_OPT_LEVEL=0 CARGO_INCREMENTAL=0 cargo package --allow-dirty \
            --manifest-path "$ROOT/Cargo.toml" --target-dir target \
            --no-default-features --features capi
        tar -tf target/package/*.crate | cut -d/ -f2-
        "#,
    );
    for needed in ["Makefile", "include/raidkit.h", "compat/mdadm/stripes.c"] {
        assert!(files.lines().any(|file| file == needed), "no {needed}");
    }
}
