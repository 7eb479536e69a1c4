//! The tables that set the kernels beside ISA-L's, and beside the limit.

use std::env;
use std::process::Command;

use crate::chart::{self, Panel};
use crate::contenders::{self, Operation};
use crate::harness::stripes::{Placement, Shape, Stripes};
use crate::harness::table::{geometric_mean, lowest, print_head, print_row};
use crate::harness::timing::Race;

const KIB: usize = 1024;
pub const SHAPES: [Shape; 10] = [
    Shape::hot(5, 512),
    Shape::hot(10, 4 * KIB),
    Shape::hot(22, 4 * KIB),
    Shape::hot(14, 32 * KIB),
    Shape::hot(6, 64 * KIB),
    Shape::hot(12, 256 * KIB),
    Shape::cold(6, 4 * KIB),
    Shape::cold(14, 4 * KIB),
    Shape::cold(8, 64 * KIB),
    Shape::cold(20, 1024 * KIB),
];

/// Whether the limit takes the shape, and ISA-L does all of it in vector code.
pub fn can_compare(shape: &Shape) -> bool {
    (2..=255).contains(&shape.width) && shape.len > 0 && shape.len.is_multiple_of(512)
}

struct Cell {
    /// In GB/s of data blocks.
    speed: f64,
    over_isal: f64,
    of_limit: f64,
}

/// A row for each shape, with a cell for each placement.
struct Table {
    operation: Operation,
    rows: Vec<(Shape, [Cell; 3])>,
}

fn measure(operation: Operation, shape: Shape, placement: Placement) -> Cell {
    let stripes = Stripes::new(shape, placement);
    let mut all = [contenders::raidkit, contenders::isal, contenders::limit]
        .map(|contender| contender(operation, &stripes));
    let race = Race::run(&mut all, stripes.turn());
    Cell {
        speed: race.speed(0, shape.data_bytes()),
        over_isal: race.ratio(0, 1),
        of_limit: race.ratio(0, 2),
    }
}

fn print_table(operation: Operation, shapes: &[Shape]) -> Table {
    println!(
        "#### {}, on `{}`\n",
        operation.title(),
        contenders::backend()
    );
    print_head("data blocks", Placement::ALL);
    let rows = shapes.iter().map(|&shape| {
        let cells = Placement::ALL.map(|placement| measure(operation, shape, placement));
        let mut row = vec![shape.to_string()];
        row.extend(cells.iter().map(|it| {
            let percent = 100.0 * it.of_limit;
            format!("{:.2}x, {percent:.0}%, {:.0} GB/s", it.over_isal, it.speed)
        }));
        print_row(&row);
        (shape, cells)
    });
    let rows = rows.collect();
    println!();
    Table { operation, rows }
}

fn print_summary(tables: &[Table]) {
    println!("#### Summary, on `{}`\n", contenders::backend());
    let mut head = Placement::ALL.map(|it| it.to_string()).to_vec();
    head.extend(["mean", "lowest cell", "of the limit", "lowest from 4 KiB"].map(String::from));
    print_head("operation", head);
    for Table { operation, rows } in tables {
        let from = |len| {
            let rows = rows.iter().filter(move |(shape, _)| shape.len >= len);
            rows.flat_map(|(_, cells)| cells)
        };
        let column = |i: usize| geometric_mean(rows.iter().map(|row| row.1[i].over_isal));
        let over_isal = || from(0).map(|cell| cell.over_isal);
        let of_limit = |len| from(len).map(|cell| 100.0 * cell.of_limit);
        let mut row = vec![operation.title().to_owned()];
        row.extend((0..3).map(|i| format!("{:.2}x", column(i))));
        row.extend([
            format!("**{:.2}x**", geometric_mean(over_isal())),
            format!("{:.2}x", lowest(over_isal())),
            format!("{:.0}%", geometric_mean(of_limit(0))),
            format!("{:.0}%", lowest(of_limit(4 * KIB))),
        ]);
        print_row(&row);
    }
    println!();
}

fn compare(shapes: &[Shape]) -> [Table; 4] {
    let tables = Operation::ALL.map(|operation| print_table(operation, shapes));
    print_summary(&tables);
    tables
}

pub fn best(shapes: &[Shape]) {
    let panels = compare(shapes).map(|table| Panel {
        title: table.operation.title(),
        rows: (table.rows.into_iter())
            .map(|(shape, cells)| (shape.to_string(), cells.map(|cell| cell.over_isal)))
            .collect(),
    });
    let path = concat!(env!("CARGO_TARGET_TMPDIR"), "/kernels.svg");
    std::fs::write(path, chart::draw(&panels).unwrap()).unwrap();
    eprintln!("the chart is in {path}");
}

/// The C interface chooses its back end once in a process, so this may need another.
pub fn avx2(shapes: &[Shape]) {
    const VARIABLE: &str = "RAIDKIT_BACKEND";
    if contenders::backend() == "avx2" {
        compare(shapes);
    } else if env::var(VARIABLE).is_ok_and(|name| name == "avx2") {
        println!("This CPU has no AVX2.\n");
    } else {
        let mut child = Command::new(env::current_exe().unwrap());
        let shapes = env::args().filter(|it| Shape::parse(it).is_some());
        child.arg("avx2").args(shapes).env(VARIABLE, "avx2");
        assert!(child.status().unwrap().success());
    }
}

/// Our speed over ISA-L's on the nearest shape that ISA-L does in vector code.
fn over_aligned_isal(operation: Operation, shape: Shape, placement: Placement) -> f64 {
    let ours = Stripes::new(shape, placement);
    let theirs = ours.aligned();
    let isal = contenders::isal(operation, &theirs);
    let mut both = [contenders::raidkit(operation, &ours), isal];
    Race::run(&mut both, ours.turn()).ratio(0, 1) * shape.len as f64 / theirs.shape.len as f64
}

pub fn odd_shapes() {
    println!(
        "#### Other widths, lengths and addresses, on `{}`\n",
        contenders::backend()
    );
    let operations = [Operation::XorGen, Operation::PqGen, Operation::RecoverTwo];
    print_head("data blocks", operations.map(Operation::title));
    let at = |offset, shape| Shape { offset, ..shape };
    for shape in [
        Shape::hot(2, 512),
        Shape::hot(16, 512),
        Shape::hot(8, 520),
        Shape::hot(8, KIB),
        Shape::hot(4, 2 * KIB),
        Shape::hot(3, 16 * KIB),
        Shape::hot(48, 16 * KIB),
        Shape::hot(8, 1024 * KIB),
        Shape::hot(8, 4099),
        at(1, Shape::hot(8, 4 * KIB)),
        at(16, Shape::hot(8, 64 * KIB)),
        at(33, Shape::hot(11, 100_003)),
        Shape::cold(8, 512),
        Shape::cold(40, 16 * KIB),
        at(1, Shape::cold(7, 500_009)),
    ] {
        let mut row = vec![shape.to_string()];
        row.extend(operations.map(|operation| {
            let ratios = Placement::ALL.map(|it| over_aligned_isal(operation, shape, it));
            format!("{:.2}x ({:.2}x)", geometric_mean(ratios), lowest(ratios))
        }));
        print_row(&row);
    }
    println!();
}
