//! Every operation, on every back end and with every hint, gives what the reference gives.

use raidkit::parity::{Backend, Change, Diagnosis, MAX_DATA_BLOCKS, Parity};
use rand::rngs::SmallRng;
use rand::{Rng, RngCore, SeedableRng};

use crate::guarded::{Guarded, Place};
use crate::reference;

/// Each back end with each strategy that a hint selects.
fn configurations() -> impl Iterator<Item = Parity> {
    Backend::available().flat_map(|backend| {
        let parity = Parity::with_backend(backend);
        let cold = parity.cold_inputs(true);
        [parity, cold, cold.reused_outputs(true)]
    })
}

#[derive(Clone, Copy, Debug)]
enum Placement {
    Same(Place),
    Scattered,
}

const ALIGNED: Placement = Placement::Same(Place::Start(0));
const AT_END: Placement = Placement::Same(Place::End);

/// All that is needed to replay a failure.
#[derive(Clone, Copy, Debug)]
struct Case {
    width: usize,
    len: usize,
    placement: Placement,
    absent_share: f64,
    seed: u64,
}

impl Case {
    fn new(width: usize, len: usize, placement: Placement) -> Self {
        Self {
            width,
            len,
            placement,
            absent_share: 0.0,
            seed: (width << 32 | len) as u64,
        }
    }

    fn run(self) {
        let mut stripe = Stripe::new(self);
        for parity in configurations() {
            stripe.generate(parity);
            stripe.check_and_locate(parity);
            stripe.recover_some(parity);
            stripe.update(parity);
        }
    }
}

/// A stripe with right parity, and buffers for outputs.
struct Stripe {
    case: Case,
    rng: SmallRng,
    blocks: Vec<Option<Guarded>>,
    outputs: [Guarded; 2],
    /// New content for some data blocks, and the parity with it.
    changes: Vec<(usize, Option<Guarded>)>,
    changed_parity: [Vec<u8>; 2],
}

fn views(blocks: &[Option<Guarded>]) -> Vec<Option<&[u8]>> {
    blocks.iter().map(Option::as_deref).collect()
}

fn place(case: Case, rng: &mut SmallRng, content: &[u8]) -> Guarded {
    match case.placement {
        Placement::Same(place) => Guarded::new(content, place),
        Placement::Scattered => Guarded::new(content, Place::Start(rng.random_range(0..64))),
    }
}

fn random_block(case: Case, rng: &mut SmallRng) -> Option<Guarded> {
    let mut content = vec![0; case.len];
    rng.fill_bytes(&mut content);
    (!rng.random_bool(case.absent_share)).then(|| place(case, rng, &content))
}

impl Stripe {
    fn new(case: Case) -> Self {
        let mut rng = SmallRng::seed_from_u64(case.seed);
        let mut blocks: Vec<_> = (0..case.width)
            .map(|_| random_block(case, &mut rng))
            .collect();

        let count = rng.random_range(1..=case.width);
        let indices = rand::seq::index::sample(&mut rng, case.width, count);
        let changes: Vec<_> = indices
            .iter()
            .map(|i| (i, random_block(case, &mut rng)))
            .collect();
        let mut changed = views(&blocks);
        for (index, new) in &changes {
            changed[*index] = new.as_deref();
        }
        let changed_parity = reference::parity(&changed, case.len);

        let parity = reference::parity(&views(&blocks), case.len);
        blocks.extend(
            parity
                .iter()
                .map(|block| Some(place(case, &mut rng, block))),
        );
        Self {
            case,
            outputs: parity.map(|block| place(case, &mut rng, &block)),
            rng,
            blocks,
            changes,
            changed_parity,
        }
    }

    fn expect_output(&mut self, output: usize, block: usize, parity: Parity, what: &str) {
        let found = &mut self.outputs[output];
        let right = match &self.blocks[block] {
            Some(expected) => found[..] == expected[..],
            None => found.iter().all(|&byte| byte == 0),
        };
        assert!(right, "{what}: block {block}, {:?}, {parity:?}", self.case);
        found.fill(0xee);
    }

    fn generate(&mut self, parity: Parity) {
        let width = self.case.width;
        let [p, q] = &mut self.outputs;
        p.fill(0xee);
        q.fill(0xee);
        parity.pq_gen(&views(&self.blocks[..width]), p, q).unwrap();
        self.expect_output(0, width, parity, "pq_gen");
        self.expect_output(1, width + 1, parity, "pq_gen");
        parity
            .xor_gen(&views(&self.blocks[..width]), &mut self.outputs[0])
            .unwrap();
        self.expect_output(0, width, parity, "xor_gen");
    }

    /// What `xor_check`, `pq_check` and `pq_locate` say.
    fn findings(&self, parity: Parity) -> (bool, bool, Diagnosis) {
        let blocks = views(&self.blocks);
        let [data @ .., Some(p), Some(q)] = &blocks[..] else {
            unreachable!("P and Q are there");
        };
        (
            parity.xor_check(data, p).unwrap(),
            parity.pq_check(data, p, q).unwrap(),
            parity.pq_locate(data, p, q).unwrap(),
        )
    }

    fn flip(&mut self, block: usize, at: usize, bits: u8) {
        self.blocks[block].as_mut().unwrap()[at] ^= bits;
    }

    fn present_block(&mut self) -> usize {
        loop {
            let index = self.rng.random_range(0..self.blocks.len());
            if self.blocks[index].is_some() {
                return index;
            }
        }
    }

    fn expect_located(&mut self, parity: Parity, block: usize, at: usize) {
        let (bits, q) = (self.rng.random_range(1..=255), self.case.width + 1);
        self.flip(block, at, bits);
        let expected = (block == q, false, Diagnosis::Corrupt(block));
        assert_eq!(
            self.findings(parity),
            expected,
            "byte {at}, {:?}, {parity:?}",
            self.case
        );
        self.flip(block, at, bits);
    }

    fn check_and_locate(&mut self, parity: Parity) {
        let case = self.case;
        let clean = (true, true, Diagnosis::Consistent);
        assert_eq!(self.findings(parity), clean, "{case:?}, {parity:?}");
        let Some(last) = case.len.checked_sub(1) else {
            return;
        };
        let anywhere = self.rng.random_range(0..=last);
        for at in [0, anywhere, last] {
            let block = self.present_block();
            self.expect_located(parity, block, at);
        }
        // Two bytes: one block explains them only if they are both in it.
        let (a, b) = (self.present_block(), self.present_block());
        for b in [a, b].into_iter().filter(|_| anywhere != last) {
            let damage = |stripe: &mut Self| {
                stripe.flip(a, anywhere, 0x81);
                stripe.flip(b, last, 0x17);
            };
            let expected = if a == b {
                Diagnosis::Corrupt(a)
            } else {
                Diagnosis::Unexplained
            };
            damage(self);
            assert_eq!(
                self.findings(parity).2,
                expected,
                "{a}, {b}, {case:?}, {parity:?}"
            );
            damage(self);
        }
    }

    /// Recovers `lost`, without using the `withheld` blocks. The lost blocks are passed with
    /// wrong content, which must be ignored.
    fn recover(&mut self, parity: Parity, lost: &[usize], withheld: &[usize]) {
        let mut blocks = views(&self.blocks);
        lost.iter()
            .for_each(|&index| blocks[index] = Some(b"stale"));
        withheld.iter().for_each(|&index| blocks[index] = None);
        let (data, stored) = blocks.split_at(self.case.width);
        let outputs = self.outputs.iter_mut().map(|output| &mut output[..]);
        let mut targets: Vec<_> = lost.iter().copied().zip(outputs).collect();
        parity
            .pq_recover(data, stored[0], stored[1], &mut targets)
            .unwrap();
        for (output, &block) in lost.iter().enumerate() {
            self.expect_output(output, block, parity, &format!("pq_recover of {lost:?}"));
        }
    }

    fn xor_recover(&mut self, parity: Parity, lost: usize) {
        let mut blocks = views(&self.blocks);
        blocks[lost] = Some(b"stale");
        let (data, stored) = blocks.split_at(self.case.width);
        parity
            .xor_recover(data, stored[0], lost, &mut self.outputs[0])
            .unwrap();
        self.expect_output(0, lost, parity, "xor_recover");
    }

    /// One failure of each kind.
    fn recover_some(&mut self, parity: Parity) {
        let (p, q) = (self.case.width, self.case.width + 1);
        let (x, y) = (self.rng.random_range(0..p), self.rng.random_range(0..p));
        for lost in [[x, y], [x, p], [q, y], [p, q]] {
            self.recover(parity, &lost[usize::from(lost[0] == lost[1])..], &[]);
        }
        for (lost, withheld) in [(x, p), (y, q), (p, q), (q, p)] {
            self.recover(parity, &[lost], &[withheld]);
        }
        self.xor_recover(parity, x);
    }

    fn update(&mut self, parity: Parity) {
        let (case, blocks) = (self.case, views(&self.blocks));
        let new: Vec<_> = self
            .changes
            .iter()
            .map(|(i, new)| (*i, new.as_deref()))
            .collect();
        let changes: Vec<_> = new
            .iter()
            .map(|(i, new)| Change::new(*i, &blocks[*i], new))
            .collect();
        let [p, q] = &mut self.outputs;
        p.copy_from_slice(blocks[case.width].unwrap());
        q.copy_from_slice(blocks[case.width + 1].unwrap());
        parity.pq_update(&changes, p, q).unwrap();
        assert!(
            [&p[..], &q[..]] == self.changed_parity,
            "pq_update: {case:?}, {parity:?}"
        );
        // Xor undoes itself.
        parity.xor_update(&changes, p).unwrap();
        self.expect_output(0, case.width, parity, "xor_update");
    }
}

#[test]
fn every_short_length() {
    for len in 0..=200 {
        for placement in [ALIGNED, AT_END] {
            Case::new(1 + len % 10, len, placement).run();
        }
    }
}

/// The widths include each side of the unrolled loops and of the tiles; 5461 and 43691 bytes are
/// where streaming and probing start for one data block.
#[test]
fn lengths_around_each_strip_tile_and_strategy() {
    let offset = Placement::Same(Place::Start(16));
    let placements = [ALIGNED, AT_END, offset, Placement::Scattered];
    let mut widths = [3, 8, 9, 12, 13].into_iter().cycle();
    for boundary in [256, 512, 1024, 2048, 4096, 8192, 16384] {
        for len in [boundary - 1, boundary, boundary + 1, boundary + 48] {
            for placement in placements {
                Case::new(widths.next().unwrap(), len, placement).run();
            }
        }
    }
    for len in [5461, 5462, 43690, 43691] {
        Case::new(1, len, AT_END).run();
    }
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
}

#[test]
fn every_failure_pair_of_small_widths() {
    for width in 1..=14 {
        let mut stripe = Stripe::new(Case::new(width, 581, AT_END));
        for parity in configurations() {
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
