//! ISA-L's own tests, unchanged, against our `raid.h`.

use crate::sandbox::Sandbox;

#[test]
#[ignore = "needs ISA-L's source"]
fn its_four_raid_tests_pass() {
    let output = Sandbox::installed().run(
        r#"
        isal=$("$ROOT/scripts/peer" isal)
        for source in "$isal"/raid/*_test.c; do
            # ISA-L's folder comes second, for its test.h. Nothing of ISA-L is linked.
            cc -O2 -o program "$source" $(pkg-config --cflags --libs raidkit-isal) -I"$isal/include"
            nm --undefined-only program | grep raidkit_ >/dev/null
            LD_LIBRARY_PATH=prefix/lib ./program
        done
        "#,
    );
    assert_eq!(output.matches("Pass").count(), 4, "{output}");
}
