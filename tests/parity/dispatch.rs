//! The back end that is chosen is the one that the CPU and `RAIDKIT_BACKEND` call for.

use std::env;

use raidkit::parity::{Backend, Parity};

/// The back ends that this CPU should have, by the standard library's own detection.
fn supported() -> Vec<&'static str> {
    #[cfg(target_arch = "x86_64")]
    let candidates = {
        use std::arch::is_x86_feature_detected as has;
        let avx512 = has!("avx512f") && has!("avx512bw");
        [
            ("ssse3", has!("ssse3")),
            ("avx2", has!("avx2")),
            ("avx512", avx512),
            ("avx2-gfni", has!("avx2") && has!("gfni")),
            ("avx512-gfni", avx512 && has!("gfni")),
        ]
    };
    #[cfg(target_arch = "aarch64")]
    let candidates = [
        ("neon", true),
        ("neon-sha3", std::arch::is_aarch64_feature_detected!("sha3")),
    ];
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let candidates: [(&str, bool); 0] = [];
    let present = candidates
        .into_iter()
        .filter_map(|(name, has)| has.then_some(name));
    ["portable"].into_iter().chain(present).collect()
}

#[test]
fn lists_what_the_cpu_has() {
    let names: Vec<_> = Backend::available().map(Backend::name).collect();
    assert_eq!(names, supported());
    for name in ["portable", "avx2", "avx512-gfni", "neon-sha3", "AVX2", ""] {
        let found = Backend::from_name(name).map(Backend::name);
        assert_eq!(found, names.contains(&name).then_some(name));
    }
}

/// `.ci/kernels` runs this on emulated CPUs, and says in `EXPECTED_BACKEND` what each must choose.
#[test]
fn chooses_the_requested_or_else_the_best() {
    let (supported, requested) = (supported(), env::var("RAIDKIT_BACKEND").unwrap_or_default());
    let expected = supported
        .iter()
        .find(|&&name| name == requested)
        .or(supported.last());
    let chosen = Parity::new().backend().name();
    assert_eq!(Some(&chosen), expected);
    if let Ok(expected) = env::var("EXPECTED_BACKEND") {
        assert_eq!(chosen, expected);
    }
}
