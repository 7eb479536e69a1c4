//! P and Q are those of ISA-L.

#[allow(dead_code)]
#[path = "../../benches/harness/isal.rs"]
mod functions;
#[path = "../../benches/harness/library.rs"]
mod library;

use raidkit::parity::{Backend, Parity};
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};

use crate::guarded::{Guarded, Place};

#[test]
#[ignore = "needs ISA-L"]
fn p_and_q_agree_with_isal() {
    // SAFETY: this is `pq_gen`'s type.
    let pq_gen: functions::Raid = unsafe { functions::function(c"pq_gen") };
    let mut rng = SmallRng::seed_from_u64(0);
    for width in (2..=32).chain([100, 255]) {
        for len in [64, 4096, 20_032] {
            let empty = || Guarded::new(&vec![0; len], Place::Start(0));
            let mut blocks: Vec<_> = (0..width + 2).map(|_| empty()).collect();
            blocks.iter_mut().for_each(|block| rng.fill_bytes(block));
            let pointers: Vec<_> = blocks.iter_mut().map(|it| it.as_mut_ptr().cast()).collect();
            // SAFETY: the blocks have `len` bytes, and are aligned as ISA-L needs.
            let status = unsafe { pq_gen(width as i32 + 2, len as i32, pointers.as_ptr()) };
            assert_eq!(status, 0);

            let blocks: Vec<_> = blocks.iter().map(|block| &block[..]).collect();
            let (data, theirs) = blocks.split_at(width);
            for backend in Backend::available() {
                let (mut p, mut q) = (empty(), empty());
                Parity::with_backend(backend)
                    .pq_gen(data, &mut p, &mut q)
                    .unwrap();
                assert!([&p[..], &q[..]] == theirs, "{backend}, {width} x {len}");
            }
        }
    }
}
