//! What `cargo bench` runs: the kernels beside their peers, and every operation on every back end.
//!
//! Every `unsafe` block here relies on [`Stripes`]: its blocks have `len` bytes and do not overlap.

#[allow(dead_code)] // Only one of its operations is compared here.
#[path = "peers/contenders.rs"]
mod contenders;
#[path = "harness/mod.rs"]
mod harness;

use std::hint::black_box;
use std::slice;

use contenders::Operation;
use harness::isal;
use harness::stripes::{Block, Placement, Shape, Stripes};
use harness::table::{geometric_mean, print_head, print_row};
use harness::timing::{Contender, Race, Turn};
use raidkit::parity::{Backend, Change, Diagnosis, Parity};
use reed_solomon_simd::ReedSolomonEncoder;

const WIDTH: usize = 8;

fn bytes<'a>(block: Block, len: usize) -> &'a mut [u8] {
    // SAFETY: see the top of the file; no caller holds two slices of one block.
    unsafe { slice::from_raw_parts_mut(block.cast(), len) }
}

/// A different code with the same redundancy. Its interface copies the blocks in.
fn reed_solomon(stripes: &Stripes) -> Contender<'static> {
    let (Shape { width, len, .. }, walk) = (stripes.shape, stripes.walk());
    let mut encoder = ReedSolomonEncoder::new(width, 2, len).unwrap();
    Contender::new(move || {
        for &block in &walk.next()[..width] {
            encoder.add_original_shard(bytes(block, len)).unwrap();
        }
        black_box(encoder.encode().unwrap().recovery(0));
    })
}

fn beside_peers() {
    let (operation, with_isal) = (Operation::PqGen, isal::is_at_hand());
    println!(
        "#### P+Q generate beside its peers, on `{}`\n",
        contenders::backend()
    );
    let head = [
        "GB/s",
        "of the limit",
        "over reed-solomon-simd",
        "over ISA-L",
    ];
    print_head("data blocks", &head[..3 + usize::from(with_isal)]);
    let hot = [512, 4 << 10, 64 << 10].map(|len| Shape::hot(WIDTH, len));
    let cold = [4 << 10, 1 << 20].map(|len| Shape::cold(WIDTH, len));
    for shape in hot.into_iter().chain(cold) {
        let races = Placement::ALL.map(|placement| {
            let stripes = Stripes::new(shape, placement);
            let mut all = vec![
                contenders::raidkit(operation, &stripes),
                contenders::limit(operation, &stripes),
                reed_solomon(&stripes),
            ];
            all.extend(with_isal.then(|| contenders::isal(operation, &stripes)));
            Race::run(&mut all, stripes.turn())
        });
        let over = |peer| geometric_mean(races.iter().map(|race| race.ratio(0, peer)));
        let speed = geometric_mean(races.iter().map(|race| race.speed(0, shape.data_bytes())));
        let mut row = vec![
            shape.to_string(),
            format!("{speed:.0}"),
            format!("{:.0}%", 100.0 * over(1)),
            format!("{:.1}x", over(2)),
        ];
        row.extend(with_isal.then(|| format!("{:.2}x", over(3))));
        print_row(&row);
    }
    println!(
        "\nEach is the mean of three placements. The limit moves the same bytes, and computes nothing."
    );
    if !with_isal {
        println!("To add ISA-L on Debian, first run `scripts/peer isal`, which installs nasm.");
    }
    println!();
}

/// A stripe with right parity, and two more blocks for outputs.
struct Stripe<'a> {
    data: [&'a [u8]; WIDTH],
    p: &'a [u8],
    q: &'a [u8],
    a: &'a mut [u8],
    b: &'a mut [u8],
}

/// A name, how many blocks count as data, and the call.
type Row = (&'static str, usize, fn(Parity, Stripe));

const ROWS: [Row; 11] = [
    ("xor_gen", WIDTH, |it, s| it.xor_gen(&s.data, s.a).unwrap()),
    ("xor_check", WIDTH, |it, s| {
        assert!(it.xor_check(&s.data, s.p).unwrap())
    }),
    ("xor_recover", WIDTH, |it, s| {
        it.xor_recover(&s.data, Some(s.p), 3, s.a).unwrap()
    }),
    ("xor_update", 2, |it, s| {
        let change = Change::new(3, s.data[0], s.data[1]);
        it.xor_update(&[change], s.a).unwrap()
    }),
    ("pq_gen", WIDTH, |it, s| {
        it.pq_gen(&s.data, s.a, s.b).unwrap()
    }),
    ("pq_check", WIDTH, |it, s| {
        assert!(it.pq_check(&s.data, s.p, s.q).unwrap())
    }),
    ("pq_recover, two data", WIDTH, |it, s| recover(it, s, 5)),
    ("pq_recover, data and P", WIDTH, |it, s| {
        recover(it, s, WIDTH)
    }),
    ("pq_recover, data and Q", WIDTH, |it, s| {
        recover(it, s, WIDTH + 1)
    }),
    ("pq_update", 2, |it, s| {
        let change = Change::new(3, s.data[0], s.data[1]);
        it.pq_update(&[change], s.a, s.b).unwrap()
    }),
    ("pq_locate", WIDTH, |it, mut s| {
        s.data[3] = s.a;
        assert_eq!(it.pq_locate(&s.data, s.p, s.q), Ok(Diagnosis::Corrupt(3)));
    }),
];

fn recover(parity: Parity, s: Stripe, other: usize) {
    let lost = &mut [(2, s.a), (other, s.b)];
    parity
        .pq_recover(&s.data, Some(s.p), Some(s.q), lost)
        .unwrap();
}

fn every_back_end() {
    let shape = Shape {
        parity: 4,
        ..Shape::hot(WIDTH, 64 << 10)
    };
    let stripes = Stripes::new(shape, Placement::OwnPages);
    contenders::raidkit(Operation::PqGen, &stripes).call(1);
    let walk = stripes.walk();
    let block = |index: usize| bytes(walk.next()[index], shape.len);
    println!("#### GB/s of each back end, on {shape}\n");
    print_head("operation", Backend::available());
    for (name, blocks, call) in ROWS {
        let contender = |backend| {
            Contender::new(move || {
                let data = std::array::from_fn(|index| &*block(index));
                let [p, q, a, b] = std::array::from_fn(|index| block(WIDTH + index));
                call(Parity::with_backend(backend), Stripe { data, p, q, a, b })
            })
        };
        let mut all: Vec<_> = Backend::available().map(contender).collect();
        let race = Race::run(&mut all, Turn::Millisecond);
        let mut row = vec![name.to_owned()];
        row.extend((0..all.len()).map(|i| format!("{:.0}", race.speed(i, blocks * shape.len))));
        print_row(&row);
    }
}

fn main() {
    beside_peers();
    every_back_end();
}
