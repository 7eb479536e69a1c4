//! The adapter: against mdadm's own `restripe.c`, against Linux, and inside the real mdadm.

use crate::sandbox::Sandbox;

/// Builds `c/NAME.c` against both the adapter and mdadm's own functions, renamed `mdadm_*`.
fn with_both_restripes(name: &str) -> Sandbox {
    let sandbox = Sandbox::installed();
    sandbox.run(&format!(
        r#"
        mdadm=$("$ROOT/scripts/peer" mdadm)
        cc -O2 -w -DNO_COROSYNC -DNO_DLM -c "$mdadm"/{{restripe,maps,xmalloc}}.c
        nm --extern-only --defined-only restripe.o | awk '{{ print $3, "mdadm_" $3 }}' >renames
        objcopy --redefine-syms=renames restripe.o
        echo 'const char Name[] = "mdadm";' >name.c
        cc $STRICT -o {name} "$ROOT/tests/compat/c/{name}.c" name.c *.o \
            -I"$ROOT/compat/mdadm" -I"$ROOT/ffi-tests" \
            $(pkg-config --cflags --libs raidkit-mdadm)
        "#
    ));
    sandbox
}

/// Runs `guest/SCRIPT` under Linux md, with five blank disks and `programs` in `/in`.
#[track_caller]
fn boot(sandbox: &Sandbox, script: &str, programs: &[&str]) -> String {
    let puts = programs.join(" --put ");
    let programs = programs.join(" ");
    sandbox.run(&format!(
        r#"
        strip {programs}
        truncate -s 4M disk{{0..4}}
        "$ROOT/scripts/linux-md" --put {puts} "$ROOT/tests/compat/guest/{script}" disk?
        "#
    ))
}

#[test]
#[ignore = "needs mdadm's source and valgrind"]
fn layout_and_parity_functions_agree_with_mdadms() {
    with_both_restripes("functions").run("./functions; memcheck ./functions");
}

#[test]
#[ignore = "needs mdadm's source and valgrind"]
fn stripes_are_saved_and_restored_as_by_mdadm() {
    with_both_restripes("stripes").run("./stripes 1 2 3 4 5 6 7 8 11 256; memcheck ./stripes 4");
}

#[test]
#[ignore = "needs mdadm's source and Linux md"]
fn stripes_are_saved_and_restored_as_linux_has_them() {
    let output = boot(&with_both_restripes("linux"), "layouts.sh", &["linux"]);
    assert_eq!(output.lines().count(), 1 + 1 + 6 + 14, "{output}");
    // The comparison with mdadm leaves out exactly the layouts in which Linux overrules it.
    for line in output.lines() {
        assert_eq!(line.ends_with("differs"), line.contains("-6:"), "{output}");
    }
}

#[test]
#[ignore = "needs mdadm's source"]
fn the_adapter_defines_only_what_mdadm_uses() {
    let symbols = Sandbox::installed().run(
        "nm --extern-only --defined-only prefix/lib/libraidkit-mdadm.a |
            awk 'NF == 3 { print $3 }' | LC_ALL=C sort | xargs",
    );
    assert_eq!(
        symbols,
        "ensure_zero_has_size geo_map is_ddf make_tables qsyndrome raid6_2data_recov \
         raid6_datap_recov raid6_gflog restore_stripes save_stripes tables_ready xor_blocks\n"
    );
}

#[test]
#[ignore = "needs mdadm's source and Linux md"]
fn the_real_programs_repair_and_reshape_kernel_arrays() {
    let sandbox = Sandbox::installed();
    sandbox.run(
        r#"
        cp -r "$("$ROOT/scripts/peer" mdadm)"/. .
        rm restripe.c
        # The guide's own commands, so that they stay true. Optimising mdadm would only take time.
        export MAKEFLAGS=-j2 CXFLAGS=-O0
        eval "$(sed -n '/^# In mdadm.s source folder/,/^```/{/^```/!p}' "$ROOT/docs/c-guide.md")"
        for program in mdadm raid6check; do nm $program | grep -w raidkit_pq_recover; done
        cc $STRICT -shared -fPIC -o pace.so "$ROOT/tests/compat/c/pace.c"
        "#,
    );
    let output = boot(&sandbox, "programs.sh", &["mdadm", "raid6check", "pace.so"]);
    assert_eq!(output.matches("passed: ").count(), 5, "{output}");
}
