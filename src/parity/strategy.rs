//! The ways in which kernels can go through their blocks. None changes a result.
//!
//! Which is fastest depends on the CPU, on where the blocks lie, and on whether they are in a
//! cache, so [`tuner`](super::tuner) finds out by trying them.

/// How to go through the blocks of one call. A family of kernels may ignore any part of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Strategy {
    /// Take as many bytes of a block at a time as the registers hold. This suits cached blocks
    /// that collide; others are best taken in turns of a few cache lines.
    pub wide: bool,
    /// How many bytes ahead to prefetch each block, or 0 to leave it to the CPU.
    pub lookahead: usize,
    /// Store past the cache.
    pub stream: bool,
    /// If there are many sources, take a few at a time, over tiles that stay in the cache.
    pub tiled: bool,
}

const PLAIN: Strategy = Strategy {
    wide: false,
    lookahead: 0,
    stream: false,
    tiled: false,
};
const WIDE: Strategy = Strategy {
    wide: true,
    ..PLAIN
};
const NEAR: Strategy = Strategy {
    lookahead: 512,
    ..PLAIN
};
const FAR: Strategy = Strategy {
    lookahead: 1536,
    tiled: true,
    ..PLAIN
};

const fn streamed(strategy: Strategy) -> Strategy {
    Strategy {
        stream: true,
        ..strategy
    }
}

/// Those that stream come last.
pub(super) static STRATEGIES: [Strategy; 7] = [
    PLAIN,
    WIDE,
    NEAR,
    FAR,
    streamed(PLAIN),
    streamed(NEAR),
    streamed(FAR),
];

/// How many of [`STRATEGIES`], from the first, a call can choose from.
#[inline]
pub(super) fn choices(can_stream: bool) -> usize {
    if can_stream { STRATEGIES.len() } else { 4 }
}

/// The strategy of this index, if the call can use it. The index may be another call's choice.
#[inline(always)]
pub(super) fn get(index: usize, can_stream: bool) -> &'static Strategy {
    &STRATEGIES[if index < choices(can_stream) {
        index
    } else {
        0
    }]
}

/// The index of the strategy to use until there are timings.
pub(super) fn first_guess(cold: bool, can_stream: bool) -> usize {
    match (cold, can_stream) {
        (true, true) => 5,
        (true, false) => 2,
        (false, _) => 0,
    }
}
