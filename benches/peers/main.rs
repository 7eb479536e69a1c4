//! raidkit beside its peers, as Markdown: `cargo bench --bench peers [-- SECTION...]`.

mod chart;
mod contenders;
mod isal;
mod kernels;
mod library;
mod mdadm;
mod stripes;
mod timing;

use std::process::ExitCode;

const SECTIONS: &[(&str, fn())] = &[
    ("kernels", kernels::main_cells),
    ("avx2", kernels::avx2),
    ("odd", kernels::odd_cells),
    ("sweep", kernels::sweep),
    ("mdadm", mdadm::table),
];

fn main() -> ExitCode {
    let names: Vec<_> = SECTIONS.iter().map(|(name, _)| *name).collect();
    let wanted: Vec<_> = std::env::args()
        .skip(1)
        .filter(|it| it != "--bench")
        .collect();
    if let Some(unknown) = wanted.iter().find(|it| !names.contains(&it.as_str())) {
        eprintln!("no section `{unknown}`: there are {}", names.join(", "));
        return ExitCode::FAILURE;
    }
    for (name, print) in SECTIONS {
        if wanted.is_empty() || wanted.iter().any(|it| it == name) {
            print();
        }
    }
    ExitCode::SUCCESS
}
