//! ISA-L's clients, unchanged, on our `libisal.so.2` and our `erasure_code.h`.

use std::sync::Once;

use raidkit::parity::Backend;

use crate::sandbox::Sandbox;

/// Scripts see `$isal`, ISA-L's source; `theirs/libisal.so.2`, built from it; and `$debian`, the
/// folder of Debian's own.
fn run(script: &str) -> String {
    static INSTALL: Once = Once::new();
    let sandbox = Sandbox::installed();
    INSTALL.call_once(|| {
        drop(sandbox.run(r#""$ROOT/.ci/install" libisal2 python3-pyeclib python3-swift"#))
    });
    let prelude = r#"
        isal=$("$ROOT/scripts/peer" isal)
        debian=/usr/lib/$(cc -print-multiarch)
        ours=$PWD/prefix/lib/raidkit
        mkdir theirs
        cc -shared -o theirs/libisal.so.2 -Wl,-soname,libisal.so.2,-Bsymbolic,-z,noexecstack \
            -Wl,--whole-archive "$isal/bin/isa-l.a" -Wl,--no-whole-archive
    "#;
    sandbox.run(&[prelude, script].concat())
}

#[test]
#[ignore = "needs ISA-L's source"]
fn isals_tests_built_for_isal_pass_on_the_drop_in() {
    let output = run(r#"
        for source in "$isal"/{erasure_code,raid}/*_test.c; do
            cc -O2 -o program "$source" -I"$isal/include" theirs/libisal.so.2
            LD_LIBRARY_PATH=$ours ldd program | grep -F "$ours/libisal.so.2" >&2
            LD_LIBRARY_PATH=$ours ./program >&2
            echo passed
        done
        "#);
    assert_eq!(output, "passed\n".repeat(13));
}

#[test]
#[ignore = "needs ISA-L's source"]
fn isals_tests_pass_with_our_headers() {
    run(r#"
        for name in gf_vect_mul gf_vect_dot_prod_base; do
            # ISA-L's folder comes second, for its test.h.
            cc -O2 -c -o test.o "$isal/erasure_code/${name}_test.c" \
                $(pkg-config --cflags raidkit-isal) -I"$isal/include"
            nm --undefined-only test.o | grep raidkit_isal_
            cc -o program test.o $(pkg-config --libs raidkit-isal)
            LD_LIBRARY_PATH=prefix/lib ./program
            cc -o program test.o -L"$ours" -lisal
        done
        echo '#include <isa-l/erasure_code.h>' >strict.c
        cc $STRICT -pedantic -Wconversion -fsyntax-only strict.c $(pkg-config --cflags raidkit-isal)
        c++ -Wall -Wextra -Werror -pedantic -fsyntax-only -x c++ strict.c \
            $(pkg-config --cflags raidkit-isal)
        "#);
}

#[test]
#[ignore = "needs ISA-L's source"]
fn every_back_end_gives_isals_bytes() {
    let backends: Vec<_> = Backend::available().map(Backend::name).collect();
    run(&format!(
        r#"
        cc $STRICT -o program "$ROOT/tests/compat/c/drop_in.c" -ldl
        for backend in {}; do
            RAIDKIT_BACKEND=$backend ./program theirs/libisal.so.2 "$ours/libisal.so.2"
        done
        "#,
        backends.join(" ")
    ));
}

#[test]
#[ignore = "needs ISA-L's source"]
fn it_exports_isals_erasure_and_raid_functions_and_needs_no_other_file() {
    let output = run(r#"
        nm -D --defined-only "$ours/libisal.so.2" | cut -d' ' -f3 | sort >exports
        grep -oE '^(ec|gf|xor|pq|isal_get)_\w+' "$isal/isa-l.def" | sort | comm -23 - exports
        grep -vE '^(ec|gf|xor|pq|isal_get|raidkit)_' exports || true
        readelf -d "$ours/libisal.so.2" | grep -oE 'soname.*|libraidkit.*'
        "#);
    assert_eq!(output, "soname: [libisal.so.2]\n");
}

#[test]
#[ignore = "needs Debian's ISA-L"]
fn a_program_can_take_its_crc_from_isal() {
    let output = run(r#"
        cc $STRICT -o program "$ROOT/tests/compat/c/both.c" "$debian/libisal.so.2" -ldl
        ./program
        LD_PRELOAD="$ours/libisal.so.2 $debian/libisal.so.2" ./program
        "#);
    assert_eq!(
        output,
        "1d from ISA-L, cbf43926 from ISA-L\n1d from raidkit, cbf43926 from ISA-L\n"
    );
}

#[test]
#[ignore = "needs Debian's PyECLib"]
fn pyeclib_reads_each_librarys_fragments_with_the_other() {
    let output = run(r#"
        fragments() { LD_LIBRARY_PATH=$3 /usr/bin/python3 "$ROOT/tests/compat/pyeclib_fragments.py" "$@"; }
        fragments write by-isal "$debian"
        fragments write by-us "$ours"
        fragments read by-isal "$ours"
        fragments read by-us "$debian"
        "#);
    assert_eq!(output, "44 objects\n".repeat(2));
}

#[test]
#[ignore = "needs Debian's Swift"]
fn swift_survives_and_reconstructs() {
    let output = run(r#"timeout 600 "$ROOT/scripts/swift-erasure" "$ours""#);
    assert!(output.ends_with("passed\n"), "{output}");
}

#[test]
#[ignore = "needs make and pkg-config"]
fn the_manuals_example_works() {
    let output = Sandbox::installed().run(
        r#"
        sed -n '/^```c$/,/^```$/{/^```/!p}' "$ROOT/docs/erasure.md" >example.c
        cc $STRICT example.c $(pkg-config --cflags --libs raidkit)
        LD_LIBRARY_PATH=prefix/lib ./a.out
        "#,
    );
    assert_eq!(output, "one two six\n");
}
