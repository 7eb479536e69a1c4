//! Every operation, on every back end and with every strategy, gives what the reference gives.

use raidkit::parity::{Backend, Diagnosis, MAX_DATA_BLOCKS, Parity};
use rand::Rng;

use crate::guarded::Place;
use crate::stripe::{ALIGNED, AT_END, Case, Placement, Stripe, configurations};

#[test]
fn every_short_length() {
    for len in 0..=200 {
        for placement in [ALIGNED, AT_END] {
            Case::new(1 + len % 10, len, placement).run();
        }
    }
}

/// The widths include each side of the unrolled loops and of the tiles.
#[test]
fn lengths_around_each_strip_tile_and_strategy() {
    let offset = Placement::Same(Place::Start(16));
    let placements = [ALIGNED, AT_END, offset, Placement::Scattered];
    let mut widths = [3, 7, 8, 12, 13, 26, 1].into_iter().cycle();
    for boundary in [256, 512, 1024, 2048, 4096, 8192, 16384] {
        for len in [boundary - 1, boundary, boundary + 1, boundary + 48] {
            for placement in placements {
                Case::new(widths.next().unwrap(), len, placement).run();
            }
        }
    }
}

#[test]
fn every_strategy_on_every_back_end() {
    let offset = Placement::Same(Place::Start(40));
    for (width, len, placement, absent_share) in [
        (2, 4096, ALIGNED, 0.0),
        (5, 1800, offset, 0.0),
        (13, 10_100, offset, 0.2),
        (27, 2304, ALIGNED, 0.0),
    ] {
        let each = |backend| Parity::with_backend(backend).with_each_strategy();
        let case = Case {
            absent_share,
            ..Case::new(width, len, placement)
        };
        case.run_with(Backend::available().flat_map(each));
    }
}

/// Each thread does enough for the library to try every strategy.
#[test]
fn results_hold_while_threads_try_strategies() {
    let parity = Parity::new();
    std::thread::scope(|scope| {
        for hinted in [
            parity,
            parity.cold_inputs(true),
            parity.reused_outputs(true),
        ] {
            scope.spawn(move || {
                let mut stripe = Stripe::new(Case::new(14, 32 << 10, ALIGNED));
                (0..80).for_each(|_| stripe.generate(hinted));
            });
        }
    });
}

#[test]
fn every_misalignment() {
    for offset in 0..64 {
        let placement = Placement::Same(Place::Start(offset));
        Case::new(2 + offset % 13, 2100, placement).run();
        Case::new(14, offset / 2, placement).run();
    }
}

#[test]
fn widths_up_to_the_limit() {
    for width in (1..=34).chain([64, 127, 128, 254, MAX_DATA_BLOCKS]) {
        Case::new(width, 700, AT_END).run();
    }
    Case::new(MAX_DATA_BLOCKS, 8300, ALIGNED).run();
}

#[test]
fn absent_blocks_count_as_zeros() {
    for (seed, width) in (0..).zip((1..=20).chain([40, MAX_DATA_BLOCKS])) {
        for absent_share in [0.15, 0.6, 1.0] {
            let len = if seed % 4 == 2 { 8400 } else { 777 };
            let case = Case::new(width, len, AT_END);
            Case {
                absent_share,
                seed,
                ..case
            }
            .run();
        }
    }
}

#[test]
fn a_stripe_larger_than_the_caches() {
    let mut stripe = Stripe::new(Case::new(14, (2 << 20) + 3, ALIGNED));
    stripe.generate(Parity::new());
    stripe.recover(Parity::new(), &[3, 13], &[]);
    stripe.expect_located(Parity::new(), 5, 2 << 20);
    // It is done in slices, and here none starts at a cache line.
    let offset = Placement::Same(Place::Start(24));
    let mut stripe = Stripe::new(Case::new(4, (4 << 20) + 9, offset));
    stripe.generate(Parity::new());
    stripe.recover(Parity::new(), &[0, 4], &[]);
    stripe.expect_located(Parity::new(), 1, (1 << 20) + 1);
}

#[test]
fn every_failure_pair_of_small_widths() {
    for width in 1..=14 {
        let mut stripe = Stripe::new(Case::new(width, 581, AT_END));
        for parity in configurations(width as u64) {
            for a in 0..width + 2 {
                stripe.recover(parity, &[a], &[]);
                for b in (0..width + 2).filter(|&b| b != a) {
                    stripe.recover(parity, &[a, b], &[]);
                }
            }
            (0..=width).for_each(|lost| stripe.xor_recover(parity, lost));
        }
    }
}

/// This uses every factor of every back end's multiplication tables.
#[test]
fn every_block_of_the_widest_stripe_is_recovered_and_located() {
    let count = MAX_DATA_BLOCKS + 2;
    let mut stripe = Stripe::new(Case::new(MAX_DATA_BLOCKS, 97, AT_END));
    for parity in Backend::available().map(Parity::with_backend) {
        for block in 0..count {
            let other = (block + stripe.rng.random_range(1..count)) % count;
            stripe.recover(parity, &[block, other], &[]);
            stripe.expect_located(parity, block, block % 97);
        }
    }
}

#[test]
fn an_error_in_any_byte_is_found() {
    let mut stripe = Stripe::new(Case::new(2, 2300, Placement::Same(Place::Start(5))));
    for parity in Backend::available().map(Parity::with_backend) {
        (0..2300).for_each(|at| stripe.expect_located(parity, at % 4, at));
    }
}

#[test]
fn a_suspect_beyond_the_stripe_is_unexplained() {
    // These errors in P and Q look like one in data block 2, which would have P's index.
    let diagnosis = Parity::new().pq_locate(&[[0], [0]], &[1], &[4]);
    assert_eq!(diagnosis, Ok(Diagnosis::Unexplained));
}
