//! What the library's own choice of strategy is worth, beside keeping to each one.

use std::slice;

use raidkit::parity::Parity;

use crate::harness::stripes::{Placement, Shape, Stripes};
use crate::harness::table::{geometric_mean, lowest, print_head, print_row};
use crate::harness::timing::{Contender, Race};

/// In the order of `src/parity/strategy.rs`.
const NAMES: [&str; 7] = [
    "plain",
    "wide",
    "near",
    "far",
    "plain, streamed",
    "near, streamed",
    "far, streamed",
];

fn pq_gen(parity: Parity, stripes: &Stripes) -> Contender<'static> {
    let (Shape { width, len, .. }, walk) = (stripes.shape, stripes.walk());
    let mut data: Vec<&[u8]> = vec![&[]; width];
    Contender::new(move || {
        let blocks = walk.next();
        // SAFETY: the blocks of `Stripes` have `len` bytes and do not overlap.
        let block = |index: usize| unsafe { slice::from_raw_parts_mut(blocks[index].cast(), len) };
        (data.iter_mut().enumerate()).for_each(|(index, slice)| *slice = block(index));
        parity
            .pq_gen(&data, block(width), block(width + 1))
            .unwrap();
    })
}

pub fn table(shapes: &[Shape]) {
    let tuned = Parity::new();
    assert_eq!(tuned.with_each_strategy().count(), NAMES.len());
    println!("#### Fixed strategies, on `{}`\n", tuned.backend());
    print_head("P+Q generate", NAMES);
    let mut columns = NAMES.map(|_| Vec::new());
    for &shape in shapes.iter().filter(|shape| shape.len >= 4096) {
        for placement in Placement::ALL {
            let stripes = Stripes::new(shape, placement);
            let all = tuned.with_each_strategy().chain([tuned]);
            let mut all: Vec<_> = all.map(|parity| pq_gen(parity, &stripes)).collect();
            let race = Race::run(&mut all, stripes.turn());
            let mut row = vec![format!("{shape}, {placement}")];
            for (index, column) in columns.iter_mut().enumerate() {
                let ratio = race.ratio(index, NAMES.len());
                column.push(ratio);
                row.push(format!("{ratio:.2}"));
            }
            print_row(&row);
        }
    }
    for (title, summary) in [("mean", geometric_mean as fn(_) -> _), ("lowest", lowest)] {
        let mut row = vec![format!("**{title}**")];
        row.extend(columns.clone().map(|it| format!("{:.2}", summary(it))));
        print_row(&row);
    }
    println!();
}
