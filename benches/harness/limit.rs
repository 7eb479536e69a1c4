//! The limit: loops that read and write the bytes of an operation, and compute nothing.
//!
//! They share no code with the library. In every `unsafe` block here, the CPU has the registers
//! in use, and the pointers are blocks of [`Stripes`], which start a cache line.

use std::ops::Range;

use super::stripes::{Block, Stripes};
use super::timing::{Contender, Race};

const LINE: usize = 64;
const LONGEST_STEP: usize = 512;

/// One way to go through the blocks.
#[derive(Clone, Copy)]
struct Way {
    /// The bytes that are taken from a block before the next has its turn.
    step: usize,
    lookahead: usize,
    stream: bool,
    /// How many inputs take turns, and over how many bytes.
    tile: (usize, usize),
}

const fn way(step: usize, lookahead: usize, stream: bool, tile: (usize, usize)) -> Way {
    Way {
        step,
        lookahead,
        stream,
        tile,
    }
}

const UNTILED: (usize, usize) = (usize::MAX, usize::MAX);
const WAYS: [Way; 9] = [
    way(128, 0, false, UNTILED),
    way(256, 0, false, UNTILED),
    way(512, 0, false, UNTILED),
    way(512, 0, false, (1, usize::MAX)),
    way(128, 512, false, UNTILED),
    way(128, 0, true, UNTILED),
    way(256, 0, true, UNTILED),
    way(128, 512, true, UNTILED),
    way(128, 1536, true, (8, 8192)),
];

/// The fastest loop that reads the blocks numbered in `inputs` and writes those in `outputs`,
/// with registers no wider than those of the back end named `backend`.
pub fn limit(
    stripes: &Stripes,
    inputs: &[usize],
    outputs: &[usize],
    backend: &str,
) -> Contender<'static> {
    let len = stripes.shape.len;
    assert!(stripes.shape.offset == 0 && len.is_multiple_of(LONGEST_STEP));
    let selected = stripes.select(&[inputs, outputs].concat());
    let (run, inputs) = (registers::for_backend(backend), inputs.len());
    let contender = |way: Way| {
        let walk = selected.walk();
        Contender::new(move || {
            let (inputs, outputs) = walk.next().split_at(inputs);
            // SAFETY: see the top of the file.
            unsafe { run(&way, inputs, outputs, len) }
        })
    };
    let ways = WAYS.map(|way| Way {
        stream: way.stream && !outputs.is_empty(),
        ..way
    });
    Race::fastest(ways.map(contender).into(), stripes.turn())
}

type Run = unsafe fn(&Way, &[Block], &[Block], usize);

trait Register: Copy {
    unsafe fn stream(self, to: *mut Self);
}

#[inline(always)]
unsafe fn run<R: Register>(way: &Way, inputs: &[Block], outputs: &[Block], len: usize) {
    let stored = if way.stream { &[] } else { outputs };
    for at in (0..way.lookahead.min(len)).step_by(LINE) {
        for block in inputs.iter().chain(stored) {
            registers::prefetch(block.wrapping_byte_add(at));
        }
    }
    let mut start = 0;
    while start < len {
        let (end, mut rest) = (start + way.tile.1.min(len - start), inputs);
        while !rest.is_empty() {
            let group;
            (group, rest) = rest.split_at(way.tile.0.min(rest.len()));
            let outputs = if rest.is_empty() { outputs } else { &[] };
            let (blocks, bytes) = ((group, outputs), start..end);
            // SAFETY: see the top of the file.
            unsafe {
                match (way.step, way.lookahead) {
                    (128, 0) => sweep::<R, 128, false>(way, blocks, bytes, len),
                    (128, _) => sweep::<R, 128, true>(way, blocks, bytes, len),
                    (256, _) => sweep::<R, 256, false>(way, blocks, bytes, len),
                    _ => sweep::<R, LONGEST_STEP, false>(way, blocks, bytes, len),
                }
            }
        }
        start = end;
    }
    if way.stream {
        registers::fence();
    }
}

#[inline(always)]
unsafe fn sweep<R: Register, const STEP: usize, const PREFETCH: bool>(
    way: &Way,
    (inputs, outputs): (&[Block], &[Block]),
    bytes: Range<usize>,
    len: usize,
) {
    // SAFETY: see the top of the file.
    unsafe {
        let (filling, mut at) = (inputs[0].cast::<R>().read(), bytes.start);
        while at < bytes.end {
            let ahead = at + way.lookahead * usize::from(at + way.lookahead < len);
            let prefetch = |block: Block| {
                for line in 0..usize::from(PREFETCH) * STEP / LINE {
                    registers::prefetch(block.byte_add(ahead + line * LINE));
                }
            };
            // The CPU's prefetcher follows instructions, so each input gets its own.
            macro_rules! read {
                ($group:ident: $($index:literal)*) => {$(
                    let Some(&block) = $group.get($index) else { break };
                    prefetch(block);
                    for i in 0..STEP / size_of::<R>() {
                        // Volatile loads are all made, though nothing uses them.
                        block.byte_add(at).cast::<R>().add(i).read_volatile();
                    }
                )*};
            }
            let mut rest = inputs;
            #[allow(clippy::while_let_loop)]
            loop {
                read!(rest: 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23);
                rest = &rest[24..];
            }
            for &block in outputs {
                let (to, count) = (block.byte_add(at).cast::<R>(), STEP / size_of::<R>());
                if way.stream {
                    for i in 0..count {
                        filling.stream(to.add(i));
                    }
                } else {
                    prefetch(block);
                    for i in 0..count {
                        to.add(i).write_volatile(filling);
                    }
                }
            }
            at += STEP;
        }
    }
}

#[cfg(target_arch = "x86_64")]
mod registers {
    use std::arch::x86_64::*;

    use super::{Block, Register, Run, Way, run};

    macro_rules! register {
        ($name:ident, $feature:literal, $register:ty, $stream:ident) => {
            impl Register for $register {
                #[inline(always)]
                unsafe fn stream(self, to: *mut Self) {
                    // SAFETY: see the top of the file.
                    unsafe { $stream(to, self) }
                }
            }

            #[target_feature(enable = $feature)]
            unsafe fn $name(way: &Way, inputs: &[Block], outputs: &[Block], len: usize) {
                // SAFETY: see the top of the file.
                unsafe { run::<$register>(way, inputs, outputs, len) }
            }
        };
    }

    register!(avx512, "avx512f", __m512i, _mm512_stream_si512);
    register!(avx2, "avx2", __m256i, _mm256_stream_si256);
    register!(sse2, "sse2", __m128i, _mm_stream_si128);

    pub fn for_backend(name: &str) -> Run {
        match name.split('-').next() {
            Some("avx512") if is_x86_feature_detected!("avx512f") => avx512,
            Some("avx2") if is_x86_feature_detected!("avx2") => avx2,
            _ => sse2,
        }
    }

    #[inline(always)]
    pub fn prefetch(address: Block) {
        // SAFETY: SSE is part of x86-64, and a prefetch never faults.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(address.cast()) }
    }

    pub fn fence() {
        // SAFETY: SSE is part of x86-64.
        unsafe { _mm_sfence() }
    }
}

/// Plain loads and stores only.
#[cfg(not(target_arch = "x86_64"))]
mod registers {
    use super::{Block, Register, Run, run};

    #[cfg(target_arch = "aarch64")]
    type Widest = std::arch::aarch64::uint8x16_t;
    #[cfg(not(target_arch = "aarch64"))]
    type Widest = u64;

    impl Register for Widest {
        unsafe fn stream(self, to: *mut Self) {
            // SAFETY: see the top of the file.
            unsafe { to.write_volatile(self) }
        }
    }

    pub fn for_backend(_: &str) -> Run {
        run::<Widest>
    }

    pub fn prefetch(_: Block) {}

    pub fn fence() {}
}
