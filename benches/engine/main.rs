//! The engine against plain `pread` and `pwrite` of the same member bytes, as Markdown tables.
//!
//! `cargo bench --bench engine [-- SECTION...]`
//!
//! Members are files in `RAIDKIT_BENCH_DIR` (default `/dev/shm`), and for the `direct` section,
//! in `RAIDKIT_BENCH_DISK_DIR` (default cargo's folder for temporary files).

mod counted;
mod levels;
mod policies;
mod rig;
mod stripes;
mod timing;

const SECTIONS: &[(&str, fn())] = &[
    ("stripes", stripes::on_tmpfs),
    ("direct", stripes::with_direct_io),
    ("levels", levels::run),
    ("policies", policies::run),
    ("counted", counted::run),
];

fn main() {
    let wanted: Vec<String> = std::env::args()
        .skip(1)
        .filter(|arg| !arg.starts_with('-'))
        .collect();
    if let Some(unknown) = wanted
        .iter()
        .find(|name| SECTIONS.iter().all(|(known, _)| known != name))
    {
        let known: Vec<_> = SECTIONS.iter().map(|(name, _)| *name).collect();
        eprintln!(
            "there is no section '{unknown}'; choose from {}",
            known.join(", ")
        );
        std::process::exit(2);
    }
    for (name, run) in SECTIONS {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            run();
        }
    }
}
