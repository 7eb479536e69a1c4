//! A stripe between guard pages, on which each operation is held against the reference.

use raidkit::parity::{Backend, Change, Diagnosis, Parity};
use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;
use rand::{Rng, RngCore, SeedableRng};

use crate::guarded::{Guarded, Place};
use crate::reference;

/// Each back end as it comes, and held to two of the strategies, which `seed` picks.
pub fn configurations(seed: u64) -> impl Iterator<Item = Parity> {
    let mut rng = SmallRng::seed_from_u64(seed);
    Backend::available().flat_map(move |backend| {
        let parity = Parity::with_backend(backend);
        let held = parity.with_each_strategy().choose_multiple(&mut rng, 2);
        held.into_iter().chain([parity])
    })
}

#[derive(Clone, Copy, Debug)]
pub enum Placement {
    Same(Place),
    Scattered,
}

pub const ALIGNED: Placement = Placement::Same(Place::Start(0));
pub const AT_END: Placement = Placement::Same(Place::End);

/// All that is needed to replay a failure.
#[derive(Clone, Copy, Debug)]
pub struct Case {
    pub width: usize,
    pub len: usize,
    pub placement: Placement,
    pub absent_share: f64,
    pub seed: u64,
}

impl Case {
    pub fn new(width: usize, len: usize, placement: Placement) -> Self {
        Self {
            width,
            len,
            placement,
            absent_share: 0.0,
            seed: (width << 32 | len) as u64,
        }
    }

    pub fn run(self) {
        self.run_with(configurations(self.seed));
    }

    pub fn run_with(self, configurations: impl Iterator<Item = Parity>) {
        let mut stripe = Stripe::new(self);
        for parity in configurations {
            stripe.generate(parity);
            stripe.check_and_locate(parity);
            stripe.recover_some(parity);
            stripe.update(parity);
        }
    }
}

/// A stripe with right parity, and buffers for outputs.
pub struct Stripe {
    case: Case,
    pub rng: SmallRng,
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
    pub fn new(case: Case) -> Self {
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

    pub fn generate(&mut self, parity: Parity) {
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

    pub fn expect_located(&mut self, parity: Parity, block: usize, at: usize) {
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
    pub fn recover(&mut self, parity: Parity, lost: &[usize], withheld: &[usize]) {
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

    pub fn xor_recover(&mut self, parity: Parity, lost: usize) {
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
