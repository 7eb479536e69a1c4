//! `raidkit::erasure`, ISA-L and two Rust crates, from the usual codes to the widest.
//!
//! In every `unsafe` block here, the pointers are blocks of [`Stripes`], which do not overlap.

use std::hint::black_box;
use std::slice;

use raidkit::erasure::{Code, Matrix};
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use crate::drop_in::Operation;
use crate::harness::stripes::{Placement, Shape, Stripes};
use crate::harness::table::{print_head, print_row};
use crate::harness::timing::{Contender, Race};
use crate::interface::Interface;

const CODES: [(usize, usize); 9] = [
    (4, 2),
    (10, 4),
    (20, 4),
    (16, 8),
    (16, 16),
    (32, 32),
    (200, 32),
    (64, 64),
    (128, 128),
];
const LEN: usize = 16 << 10;

/// GB/s of data. A decode recovers the first `m` data blocks, from a plan where there are plans.
pub fn print(isal: Interface) {
    print_head(
        "code",
        [
            "raidkit",
            "ISA-L",
            "`reed-solomon-erasure`",
            "`reed-solomon-simd`",
        ],
    );
    for (k, m) in CODES {
        let stripes = Stripes::new(
            Shape {
                parity: m,
                ..Shape::hot(k, LEN)
            },
            Placement::OwnPages,
        );
        for (name, decode) in [("encode", false), ("decode", true)] {
            let operation = if decode {
                Operation::Decode
            } else {
                Operation::EncodeCauchy
            };
            let mut contenders = vec![ours(&stripes, decode), operation.contender(isal, &stripes)];
            contenders.extend(tables_crate(&stripes, decode));
            contenders.push(fft_crate(&stripes, decode));
            let race = Race::run(&mut contenders, stripes.turn());
            let mut cells = vec![format!("{k}+{m} {name}")];
            cells.extend((0..contenders.len()).map(|i| format!("{:.1}", race.speed(i, k * LEN))));
            if cells.len() < 5 {
                cells.insert(3, String::new());
            }
            print_row(&cells);
        }
    }
}

/// The blocks of the one stripe. Only one contender at a time may use them.
fn blocks(stripes: &Stripes) -> Vec<&'static mut [u8]> {
    // SAFETY: see the top of the file. The pool is never freed.
    let block = |block: &*mut _| unsafe { slice::from_raw_parts_mut(*block as *mut u8, LEN) };
    stripes.walk().next().iter().map(block).collect()
}

fn ours(stripes: &Stripes, decode: bool) -> Contender<'_> {
    let (k, m) = (stripes.shape.width, stripes.shape.parity);
    let code = Code::builder(k, m)
        .matrix(Matrix::IsalCauchy1)
        .build()
        .unwrap();
    let recovery = code.plan(&Vec::from_iter(0..m)).unwrap();
    Contender::new(move || {
        let mut blocks = blocks(stripes);
        if decode {
            return recovery.run_in_place(&mut blocks).unwrap();
        }
        let (data, parity) = blocks.split_at_mut(k);
        code.encode(data, parity).unwrap();
    })
}

#[cfg(target_arch = "x86_64")]
fn tables_crate(stripes: &Stripes, decode: bool) -> Option<Contender<'_>> {
    let (k, m) = (stripes.shape.width, stripes.shape.parity);
    let code = reed_solomon_erasure::galois_8::ReedSolomon::new(k, m).unwrap();
    Some(Contender::new(move || {
        if !decode {
            return code.encode(blocks(stripes)).unwrap();
        }
        let marked = blocks(stripes)
            .into_iter()
            .enumerate()
            .map(|(i, block)| (block, i >= m));
        code.reconstruct_data(&mut marked.collect::<Vec<_>>())
            .unwrap();
    }))
}

#[cfg(not(target_arch = "x86_64"))]
fn tables_crate(_: &Stripes, _: bool) -> Option<Contender<'_>> {
    None
}

/// It copies its inputs, and leaves its results in buffers of its own, which are not copied out.
fn fft_crate(stripes: &Stripes, decode: bool) -> Contender<'_> {
    let (k, m) = (stripes.shape.width, stripes.shape.parity);
    let mut encoder = ReedSolomonEncoder::new(k, m, LEN).unwrap();
    let mut decoder = ReedSolomonDecoder::new(k, m, LEN).unwrap();
    Contender::new(move || {
        let blocks = blocks(stripes);
        if !decode {
            blocks[..k]
                .iter()
                .for_each(|block| encoder.add_original_shard(block).unwrap());
            black_box(encoder.encode().unwrap().recovery(0));
            return;
        }
        (m..k).for_each(|i| decoder.add_original_shard(i, &blocks[i]).unwrap());
        (0..m).for_each(|i| decoder.add_recovery_shard(i, &blocks[k + i]).unwrap());
        black_box(decoder.decode().unwrap().restored_original(0));
    })
}
