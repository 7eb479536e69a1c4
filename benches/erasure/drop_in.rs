//! The drop-in against ISA-L, through the same functions and on the same blocks.

use std::ffi::c_int;
use std::slice;

use crate::harness::stripes::{Placement, Shape, Stripes};
use crate::harness::table::{geometric_mean, lowest, print_head, print_row, size};
use crate::harness::timing::{Contender, Race};
use crate::interface::Interface;

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    EncodeRs,
    EncodeCauchy,
    /// The first `m` data blocks of a Cauchy code from the rest. The matrix has no pattern.
    Decode,
    /// Each data block in turn is added to the parity, as in ISA-L's own benchmark.
    Update,
}

impl Operation {
    pub const ALL: [Self; 4] = [
        Self::EncodeRs,
        Self::EncodeCauchy,
        Self::Decode,
        Self::Update,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::EncodeRs => "`rs` encode",
            Self::EncodeCauchy => "Cauchy encode",
            Self::Decode => "decode",
            Self::Update => "update",
        }
    }

    /// It reads the first `k` blocks of each stripe, and writes the others.
    pub fn contender(self, library: Interface, stripes: &Stripes) -> Contender<'static> {
        let (k, m) = (stripes.shape.width, stripes.shape.parity);
        let matrix = library.matrix(self != Self::EncodeRs, k, m);
        let tables = match self {
            Self::Decode => {
                library.tables(&library.inverse(&matrix[m * k..], k).unwrap()[..m * k], k)
            }
            _ => library.tables(&matrix[k * k..], k),
        };
        let ([len, columns, rows], walk) = (
            [stripes.shape.len, k, m].map(|it| it as c_int),
            stripes.walk(),
        );
        Contender::new(move || {
            let (inputs, outputs) = walk.next().split_at(k);
            // SAFETY: the blocks and the tables have those sizes.
            unsafe {
                if self != Self::Update {
                    return (library.encode)(
                        len,
                        columns,
                        rows,
                        tables.as_ptr(),
                        inputs.as_ptr(),
                        outputs.as_ptr(),
                    );
                }
                for (index, &input) in (0..).zip(inputs) {
                    (library.update)(
                        len,
                        columns,
                        rows,
                        index,
                        tables.as_ptr(),
                        input,
                        outputs.as_ptr(),
                    );
                }
            }
        })
    }

    /// Our speed over ISA-L's, and ours in GB/s of data.
    fn race(self, libraries: [Interface; 2], shape: Shape, placement: Placement) -> (f64, f64) {
        let stripes = Stripes::new(shape, placement);
        let [ours, theirs] = libraries.map(|library| self.outputs(library, shape, placement));
        assert!(ours == theirs, "{} differs from ISA-L's", self.name());
        let race = Race::run(
            &mut libraries.map(|it| self.contender(it, &stripes)),
            stripes.turn(),
        );
        (race.ratio(0, 1), race.speed(0, shape.data_bytes()))
    }

    /// What one call makes of outputs that start as zeros.
    fn outputs(self, library: Interface, shape: Shape, placement: Placement) -> Vec<u8> {
        let stripe = Stripes::new(
            Shape {
                cold: false,
                ..shape
            },
            placement,
        );
        let outputs = stripe.walk().next()[shape.width..].to_vec();
        // SAFETY: the blocks have that length, and nothing else borrows them.
        unsafe {
            outputs
                .iter()
                .for_each(|block| block.cast::<u8>().write_bytes(0, shape.len));
            self.contender(library, &stripe).call(1);
            outputs
                .iter()
                .flat_map(|block| slice::from_raw_parts(block.cast::<u8>(), shape.len))
                .copied()
                .collect()
        }
    }
}

pub fn label(shape: Shape) -> String {
    let cold = if shape.cold { " cold" } else { "" };
    format!(
        "{}+{} x {}{cold}",
        shape.width,
        shape.parity,
        size(shape.len)
    )
}

/// A row for each shape, with a ratio for each placement in each cell, and then the summary.
pub fn print(libraries: [Interface; 2], operations: &[Operation], shapes: &[Shape]) {
    let heads = operations.iter().flat_map(|it| [it.name(), "GB/s"]);
    print_head("blocks", heads);
    let mut ratios = vec![Vec::new(); operations.len()];
    for &shape in shapes {
        let mut cells = vec![label(shape)];
        for (operation, ratios) in operations.iter().zip(&mut ratios) {
            let results =
                Placement::ALL.map(|placement| operation.race(libraries, shape, placement));
            cells.push(results.map(|(ratio, _)| format!("{ratio:.2}")).join(" "));
            cells.push(format!(
                "{:.0}",
                geometric_mean(results.map(|(_, speed)| speed))
            ));
            ratios.extend(results.map(|(ratio, _)| (shape.cold, ratio)));
        }
        print_row(&cells);
    }
    println!();
    print_head(
        "operation",
        ["geometric mean", "hot", "cold", "lowest cell"],
    );
    for (operation, ratios) in operations.iter().zip(&ratios) {
        let all = || ratios.iter().map(|it| it.1);
        let part = |cold| geometric_mean(ratios.iter().filter(|it| it.0 == cold).map(|it| it.1));
        let figures = [
            geometric_mean(all()),
            part(false),
            part(true),
            lowest(all()),
        ];
        let figures = figures.map(|it| {
            if it.is_nan() {
                String::new()
            } else {
                format!("{it:.2}")
            }
        });
        print_row(&[&[operation.name().to_owned()], &figures[..]].concat());
    }
}
