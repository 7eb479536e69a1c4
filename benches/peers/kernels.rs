//! The tables that set the kernels beside ISA-L's.

use std::env;
use std::process::Command;

use crate::chart::{self, Cell, Panel};
use crate::contenders::{self, Operation};
use crate::stripes::{Shape, Stripes, size};
use crate::timing::Race;

const KIB: usize = 1024;
const OPERATIONS: [(Operation, &str); 4] = [
    (Operation::XorGen, "xor generate"),
    (Operation::PqGen, "P+Q generate"),
    (Operation::PqCheck, "P+Q check"),
    (Operation::RecoverTwo, "recover two"),
];

pub fn print_row(cells: &[String]) {
    println!("| {} |", cells.join(" | "));
}

pub fn print_head(first: &str, others: impl IntoIterator<Item = impl ToString>) {
    let mut cells = vec![first.to_owned()];
    cells.extend(others.into_iter().map(|cell| cell.to_string()));
    print_row(&cells);
    println!("|---|{}", "--:|".repeat(cells.len() - 1));
}

fn main_shapes() -> impl Iterator<Item = Shape> {
    let hot = [4, 64, 512].map(|kib| [4, 8, 16].map(|width| Shape::hot(width, kib * KIB)));
    let cold = [4, 8, 16].map(|width| Shape::cold(width, 512 * KIB));
    hot.into_iter().flatten().chain(cold)
}

fn compare(operation: Operation, title: &str) -> Panel {
    println!("#### {title}, on `{}`\n", contenders::backend());
    let mut cells: Vec<Cell> = Vec::new();
    for shape in main_shapes() {
        let stripes = Stripes::new(shape);
        let others = [
            ("over bytewise", contenders::bytewise(operation, &stripes)),
            (
                "over reed-solomon-simd",
                contenders::reed_solomon(operation, &stripes),
            ),
        ];
        let (titles, others): (Vec<_>, Vec<_>) = others
            .into_iter()
            .filter_map(|(title, it)| Some((title, it?)))
            .unzip();
        if cells.is_empty() {
            let common = ["GB/s", "ISA-L GB/s", "over ISA-L", "share of read-only"];
            print_head("data blocks", common.iter().chain(&titles));
        }
        let mut all = vec![
            contenders::raidkit(operation, &stripes),
            contenders::isal(operation, &stripes),
            contenders::read_only(&stripes),
        ];
        all.extend(others);
        let race = Race::run(&mut all, shape.turn());
        let [ours, theirs] = [0, 1].map(|i| race.speed(i, shape.data_bytes()));
        let (label, ratio) = (shape.to_string(), race.ratio(0, 1));
        let mut row = vec![
            label.clone(),
            format!("{ours:.1}"),
            format!("{theirs:.1}"),
            format!("{ratio:.2}x"),
            format!("{:.0}%", 100.0 * race.ratio(0, 2)),
        ];
        row.extend((3..all.len()).map(|i| format!("{:.1}x", race.ratio(0, i))));
        print_row(&row);
        cells.push(Cell {
            label,
            ours,
            theirs,
            ratio,
        });
    }
    let ratios = || cells.iter().map(|cell| cell.ratio);
    let mean = ratios().product::<f64>().powf(1.0 / cells.len() as f64);
    let lowest = ratios().fold(f64::INFINITY, f64::min);
    println!("\nOver ISA-L: geometric mean **{mean:.2}x**, lowest cell {lowest:.2}x.\n");
    let title = format!("{title}: {mean:.2}x");
    Panel { title, cells }
}

pub fn main_cells() {
    let panels = OPERATIONS.map(|(operation, title)| compare(operation, title));
    let path = concat!(env!("CARGO_TARGET_TMPDIR"), "/kernels.svg");
    std::fs::write(path, chart::draw(&panels).unwrap()).unwrap();
    eprintln!("the chart is in {path}");
}

/// The C interface chooses its back end once in a process, so this may need another.
pub fn avx2() {
    const VARIABLE: &str = "RAIDKIT_BACKEND";
    if contenders::backend() == "avx2" {
        compare(Operation::PqGenAvx2, "P+Q generate against `pq_gen_avx2`");
    } else if env::var(VARIABLE).is_ok_and(|name| name == "avx2") {
        println!("This CPU has no AVX2.\n");
    } else {
        let mut child = Command::new(env::current_exe().unwrap());
        assert!(
            child
                .arg("avx2")
                .env(VARIABLE, "avx2")
                .status()
                .unwrap()
                .success()
        );
    }
}

/// Our speed, and in brackets its ratio to ISA-L's on the nearest shape that ISA-L accepts.
fn cell(operation: Operation, shape: Shape) -> String {
    let ours = Stripes::new(shape);
    let theirs = ours.aligned();
    let mut both = [
        contenders::raidkit(operation, &ours),
        contenders::isal(operation, &theirs),
    ];
    let race = Race::run(&mut both, shape.turn());
    let ratio = race.ratio(0, 1) * shape.len as f64 / theirs.shape.len as f64;
    format!("{:.0} ({ratio:.2}x)", race.speed(0, shape.data_bytes()))
}

pub fn odd_cells() {
    println!("#### Odd widths, lengths and addresses\n");
    println!("GB/s, and the ratio to ISA-L on aligned blocks of a multiple of 64 bytes.\n");
    let operations = OPERATIONS
        .into_iter()
        .filter(|it| it.0 != Operation::PqCheck);
    print_head("data blocks", operations.clone().map(|(_, title)| title));
    let at = |offset, shape| Shape { offset, ..shape };
    for shape in [
        Shape::hot(5, 4 * KIB),
        Shape::hot(7, 64 * KIB),
        Shape::hot(13, 64 * KIB),
        Shape::hot(8, 4099),
        Shape::hot(8, 65_521),
        at(1, Shape::hot(8, 4 * KIB)),
        at(16, Shape::hot(8, 64 * KIB)),
        at(33, Shape::hot(11, 100_003)),
        at(1, Shape::cold(7, 500_009)),
        Shape::cold(8, 4 * KIB),
        Shape::cold(6, 64 * KIB),
    ] {
        let mut row = vec![shape.to_string()];
        row.extend(
            operations
                .clone()
                .map(|(operation, _)| cell(operation, shape)),
        );
        print_row(&row);
    }
    println!();
}

pub fn sweep() {
    const SIZES: [usize; 8] = [
        512,
        2 * KIB,
        8 * KIB,
        32 * KIB,
        128 * KIB,
        512 * KIB,
        1 << 20,
        4 << 20,
    ];
    println!("#### P+Q generate by width and block size\n");
    println!("GB/s, and the ratio to ISA-L, on one stripe again and again.\n");
    print_head("data blocks", SIZES.map(size));
    for width in [3, 4, 6, 8, 9, 12, 13, 16, 24, 32] {
        let mut row = vec![width.to_string()];
        row.extend(SIZES.map(|len| cell(Operation::PqGen, Shape::hot(width, len))));
        print_row(&row);
    }
    println!();
}
