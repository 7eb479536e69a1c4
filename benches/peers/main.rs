//! raidkit beside its peers, as Markdown: `cargo bench --bench peers [-- SECTION... SHAPE...]`.
//!
//! A shape, such as `8x4096` or `8x4096cold`, takes the place of the usual ones.

mod chart;
mod contenders;
#[path = "../harness/mod.rs"]
mod harness;
mod kernels;
mod mdadm;
mod strategies;

use std::process::ExitCode;

use harness::stripes::Shape;

type Section = fn(&[Shape]);

const SECTIONS: &[(&str, Section)] = &[
    ("kernels", kernels::best),
    ("avx2", kernels::avx2),
    ("strategies", strategies::table),
    ("odd", |_| kernels::odd_shapes()),
    ("mdadm", |_| mdadm::table()),
];

fn main() -> ExitCode {
    let (mut wanted, mut shapes) = (Vec::new(), Vec::new());
    let names: Vec<_> = SECTIONS.iter().map(|(name, _)| *name).collect();
    for argument in std::env::args().skip(1).filter(|it| it != "--bench") {
        match Shape::parse(&argument).filter(kernels::can_compare) {
            Some(shape) => shapes.push(shape),
            None if names.contains(&argument.as_str()) => wanted.push(argument),
            None => {
                eprintln!(
                    "`{argument}` is neither a section ({}) nor a shape such as 8x4096 or \
                     8x4096cold, of 2 to 255 blocks of a multiple of 512 bytes",
                    names.join(", ")
                );
                return ExitCode::FAILURE;
            }
        }
    }
    if wanted.is_empty() && !shapes.is_empty() {
        wanted.push("kernels".to_owned());
    }
    if shapes.is_empty() {
        shapes.extend(kernels::SHAPES);
    }
    for (name, print) in SECTIONS {
        if wanted.is_empty() || wanted.iter().any(|it| it == name) {
            print(&shapes);
        }
    }
    ExitCode::SUCCESS
}
