//! Erasure coding against ISA-L and two Rust crates, as the tables of `docs/performance.md`.
//!
//! ```text
//! cargo bench --bench erasure [-- [isal|crates] [rs|cauchy|decode|update]... [10+4x65536[cold]]...]
//! ```
//!
//! With `RAIDKIT_BACKEND=avx2`, ISA-L is held to its AVX2 code too.

mod crates;
mod drop_in;
#[path = "../harness/mod.rs"]
mod harness;
mod interface;

use drop_in::Operation;
use harness::stripes::Shape;
use interface::Interface;
use raidkit::parity::Backend;

const CODES: [(usize, usize); 5] = [(4, 2), (6, 3), (10, 4), (17, 3), (20, 4)];
const LENGTHS: [usize; 3] = [4 << 10, 64 << 10, 1 << 20];
const OPERATIONS: [&str; 4] = ["rs", "cauchy", "decode", "update"];

fn main() {
    let (mut tables, mut operations, mut shapes) = (Vec::new(), Vec::new(), Vec::new());
    for word in std::env::args().skip(1).filter(|word| word != "--bench") {
        if let Some(index) = OPERATIONS.iter().position(|&name| name == word) {
            operations.push(Operation::ALL[index]);
        } else if word == "isal" || word == "crates" {
            tables.push(word);
        } else {
            shapes.push(
                parse(&word).unwrap_or_else(|| panic!("{word} is no table, operation or shape")),
            );
        }
    }
    if tables.is_empty() && !(operations.is_empty() && shapes.is_empty()) {
        tables.push("isal".to_owned());
    }
    let is_wanted = |name| tables.is_empty() || tables.iter().any(|table| table == name);
    if operations.is_empty() {
        operations = Operation::ALL.into();
    }
    if shapes.is_empty() {
        shapes = usual_shapes();
    }
    let backend = Backend::default().name();
    let libraries = [Interface::ours(), Interface::isal(backend)];
    if is_wanted("isal") {
        println!("\n#### The drop-in over ISA-L, on `{backend}`\n");
        drop_in::print(libraries, &operations, &shapes);
    }
    if is_wanted("crates") {
        println!("\n#### Beside other libraries, in GB/s, on `{backend}`\n");
        crates::print(libraries[1]);
    }
}

fn usual_shapes() -> Vec<Shape> {
    let mut shapes = Vec::new();
    for cold in [false, true] {
        for (k, parity) in CODES {
            shapes.extend(LENGTHS.map(|len| Shape {
                parity,
                cold,
                ..Shape::hot(k, len)
            }));
        }
    }
    shapes
}

/// Reads `10+4x4096` or `10+4x4096cold`.
fn parse(word: &str) -> Option<Shape> {
    let (k, rest) = word.split_once('+')?;
    let shape = Shape::parse(rest)?;
    let (width, parity) = (k.parse().ok()?, shape.width);
    (1..=width).contains(&parity).then_some(Shape {
        width,
        parity,
        ..shape
    })
}
