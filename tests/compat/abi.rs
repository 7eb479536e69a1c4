//! The released interface is intact, and `scripts/abi` would notice if it were not.

use crate::sandbox::Sandbox;

#[test]
#[ignore = "needs Python and a C++ compiler"]
fn nothing_released_is_gone_or_changed() {
    let check = r#""$ROOT/scripts/abi" check --library prefix/lib/libraidkit.so"#;
    print!("{}", Sandbox::installed().run(check));
}

const RELEASED: &str = "
#include <stddef.h>
#define RAIDKIT_LIMIT 255
typedef enum raidkit_status { RAIDKIT_OK = 0, RAIDKIT_BAD = -1, } raidkit_status;
typedef struct raidkit_handle raidkit_handle;
typedef int (*raidkit_callback)(void *context, size_t len);
typedef struct raidkit_fixed { long a; char name[3]; } raidkit_fixed;
typedef struct raidkit_options {
    size_t size;
    int (*read)(void *context, long offset);
    int last;
} raidkit_options;
raidkit_status raidkit_open(const raidkit_options *options,
                            void (*done)(int), raidkit_handle **out);
void raidkit_close(raidkit_handle *handle);
";

#[test]
#[ignore = "needs Python and a C++ compiler"]
fn the_check_allows_additions_and_nothing_else() {
    let sandbox = Sandbox::empty();
    let abi = |action: &str, header: &str| {
        let output = sandbox.attempt(&format!(
            r#"echo '{header}' >header.h; touch list
            "$ROOT/scripts/abi" {action} --header header.h --list list"#
        ));
        let errors = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.success(), errors.is_empty(), "{errors}");
        errors
    };
    assert_eq!(abi("record", RELEASED), "");

    let grown = RELEASED
        .replace("context", "renamed")
        .replace("= -1,", "= -1, RAIDKIT_WORSE = -2,")
        .replace("int last;", "int last; long more;")
        + "int raidkit_more(void);";
    assert_eq!(abi("check", &grown), "");

    let breaks = [
        ("255", "256", "constant RAIDKIT_LIMIT changed"),
        ("= -1", "= -2", "constant RAIDKIT_BAD changed"),
        ("raidkit_close", "raidkit_shut", "raidkit_close was removed"),
        ("(*done)(int)", "(*done)(long)", "raidkit_open changed"),
        ("size_t len", "int len", "typedef raidkit_callback changed"),
        ("long offset", "int offset", "raidkit_options.read changed"),
        ("[3];", "[3]; long b;", "struct raidkit_fixed changed"),
        (
            "int last;",
            "int last; int hidden;",
            "hidden was added inside",
        ),
    ];
    let broken = breaks
        .iter()
        .fold(RELEASED.to_owned(), |text, (from, to, _)| {
            text.replace(from, to)
        });
    for action in ["record", "check"] {
        let errors = abi(action, &broken);
        assert_eq!(errors.lines().count(), breaks.len(), "{errors}");
        for (_, _, complaint) in breaks {
            assert!(errors.contains(complaint), "{complaint}: {errors}");
        }
    }

    let foreign = sandbox.attempt(
        r#"echo 'int geo_map;' | cc -shared -o library -x c -
        "$ROOT/scripts/abi" check --library library"#,
    );
    let errors = String::from_utf8(foreign.stderr).unwrap();
    assert!(errors.contains("geo_map is exported but not declared"));
    assert!(errors.contains("raidkit_pq_gen is declared but not exported"));
}
