//! Every parity operation on every back end, under criterion. Throughput counts the data read.

use std::time::Duration;

use criterion::{BenchmarkId, Criterion, Throughput};
use raidkit::parity::{Backend, Change, Diagnosis, Parity};
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};

const WIDTH: usize = 8;

/// A stripe with right parity, and two more blocks for outputs.
struct Stripe<'a> {
    data: Vec<&'a [u8]>,
    p: &'a mut [u8],
    q: &'a mut [u8],
    a: &'a mut [u8],
    b: &'a mut [u8],
}

fn bench(
    criterion: &mut Criterion,
    name: &str,
    blocks_read: usize,
    operation: impl Fn(Parity, &mut Stripe),
) {
    let mut group = criterion.benchmark_group(name);
    for len in [4 << 10, 64 << 10] {
        let mut memory = vec![0; (WIDTH + 4) * len + 64];
        SmallRng::seed_from_u64(0).fill_bytes(&mut memory);
        let start = memory.as_ptr().align_offset(64);
        let mut blocks = memory[start..].chunks_exact_mut(len);
        let [p, q, a, b] = [(); 4].map(|()| blocks.next().unwrap());
        let data = blocks.map(|block| &*block).collect();
        let mut stripe = Stripe { data, p, q, a, b };
        Parity::new()
            .pq_gen(&stripe.data, stripe.p, stripe.q)
            .unwrap();

        group.throughput(Throughput::Bytes((blocks_read * len) as u64));
        for backend in Backend::available() {
            let id = BenchmarkId::new(backend.name(), format!("{WIDTH}x{len}"));
            let parity = Parity::with_backend(backend);
            group.bench_function(id, |timer| timer.iter(|| operation(parity, &mut stripe)));
        }
    }
}

fn xor(c: &mut Criterion) {
    bench(c, "xor_gen", WIDTH, |it, s| {
        it.xor_gen(&s.data, s.a).unwrap()
    });
    bench(c, "xor_check", WIDTH, |it, s| {
        assert!(it.xor_check(&s.data, s.p).unwrap())
    });
    bench(c, "xor_recover", WIDTH, |it, s| {
        it.xor_recover(&s.data, Some(s.p), 3, s.a).unwrap()
    });
    bench(c, "xor_update", 2, |it, s| {
        it.xor_update(&[Change::new(3, s.data[0], s.data[1])], s.a)
            .unwrap();
    });
}

fn pq(c: &mut Criterion) {
    bench(c, "pq_gen", WIDTH, |it, s| {
        it.pq_gen(&s.data, s.a, s.b).unwrap()
    });
    bench(c, "pq_check", WIDTH, |it, s| {
        assert!(it.pq_check(&s.data, s.p, s.q).unwrap())
    });
    for (name, other) in [("data", 5), ("p", WIDTH), ("q", WIDTH + 1)] {
        bench(c, &format!("pq_recover_data_and_{name}"), WIDTH, |it, s| {
            let lost = &mut [(2, &mut *s.a), (other, &mut *s.b)];
            it.pq_recover(&s.data, Some(s.p), Some(s.q), lost).unwrap();
        });
    }
    for count in [1, 3] {
        bench(c, &format!("pq_update_{count}"), 2 * count, |it, s| {
            let changes = [0, 2, 4].map(|i| Change::new(i + 1, s.data[i], s.data[i + 1]));
            it.pq_update(&changes[..count], s.a, s.b).unwrap();
        });
    }
    bench(c, "pq_locate", WIDTH, |it, s| {
        let mut data: [&[u8]; WIDTH] = s.data[..].try_into().unwrap();
        data[3] = s.a;
        assert_eq!(it.pq_locate(&data, s.p, s.q), Ok(Diagnosis::Corrupt(3)));
    });
}

fn main() {
    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(100))
        .measurement_time(Duration::from_millis(400))
        .sample_size(20)
        .nresamples(10_000)
        .configure_from_args();
    xor(&mut criterion);
    pq(&mut criterion);
    criterion.final_summary();
}
