//! How often `Infer` is right, and what it costs.
//!
//! ```sh
//! cargo bench --bench infer -- rates [SEED [ARRAY...]]
//! cargo bench --bench infer -- traps [SEED [PILE...]]
//! cargo bench --bench infer -- cost
//! ```
//!
//! It needs e2fsprogs, xfsprogs, btrfs-progs, ntfs-3g, cryptsetup-bin and fdisk. The file systems
//! of a seed are made once, and kept under `target/tmp`.

mod cost;
#[path = "../../tests/infer/kit/mod.rs"]
mod kit;
mod pool;
mod rates;
mod small;
mod traps;

const REPORTED_SEED: u64 = 17_000;

fn main() {
    let words: Vec<_> = std::env::args()
        .skip(1)
        .filter(|it| it != "--bench")
        .collect();
    let numbers: Vec<u64> = words.iter().filter_map(|it| it.parse().ok()).collect();
    let is_wanted = |part: &str| words.is_empty() || words[0] == part;
    let seed = numbers.first().copied().unwrap_or(REPORTED_SEED);
    if is_wanted("rates") {
        rates::run(seed, numbers.get(1..).unwrap_or_default());
    }
    if is_wanted("cost") {
        cost::run(seed);
    }
    if is_wanted("traps") {
        traps::run(seed, numbers.get(1..).unwrap_or_default());
    }
}
