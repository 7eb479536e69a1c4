//! Xor (RAID4/5) and P+Q (RAID6) parity, bit-identical to Linux's.
//!
//! All operations are methods of [`Parity`]. They take blocks of any one length and any
//! alignment, allocate nothing, and leave their outputs untouched when they return an [`Error`].
//! The blocks of a stripe are numbered: first the data blocks, then P, then Q.
//!
//! ```
//! use raidkit::parity::Parity;
//!
//! let parity = Parity::new();
//! let data = [b"one ", b"two ", b"six "];
//! let (mut p, mut q) = ([0; 4], [0; 4]);
//! parity.pq_gen(&data, &mut p, &mut q)?;
//!
//! let (mut first, mut last) = ([0; 4], [0; 4]);
//! let survivors = [None, Some(data[1]), None];
//! parity.pq_recover(&survivors, Some(&p), Some(&q), &mut [(0, &mut first), (2, &mut last)])?;
//! assert_eq!((&first, &last), (b"one ", b"six "));
//! # Ok::<(), raidkit::parity::Error>(())
//! ```

mod backend;
mod block;
mod cache;
mod contest;
pub(crate) mod dense;
mod error;
mod formula;
pub(crate) mod gf;
mod kernel;
pub(crate) mod overlap;
mod pass;
pub(crate) mod product;
pub(crate) mod raw;
mod safe;
mod schedule;
mod strategy;
pub(crate) mod tuner;
mod vector;
mod window;

pub use backend::Backend;
pub use block::{Block, Change};
pub use error::Error;

/// The most data blocks that a stripe can have, and the most changes in one update.
pub const MAX_DATA_BLOCKS: usize = 255;

/// The parity operations, with a back end and hints on how to use the cache.
///
/// It holds no buffers and no state: make or copy one wherever it is needed. Neither the back end
/// nor the hints change any result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Parity {
    backend: Backend,
    cold_inputs: bool,
    reused_outputs: bool,
    /// An index in [`strategy::STRATEGIES`], to use in place of the tuner's choice.
    strategy: Option<u8>,
}

impl Parity {
    /// Uses the [default](Backend::default) back end, normally the fastest that the CPU has.
    #[inline]
    pub fn new() -> Self {
        Self::default()
    }

    /// Uses the given back end.
    #[inline]
    pub fn with_backend(backend: Backend) -> Self {
        Self {
            backend,
            cold_inputs: false,
            reused_outputs: false,
            strategy: None,
        }
    }

    /// The back end in use.
    #[inline]
    pub fn backend(self) -> Backend {
        self.backend
    }

    /// Says that the inputs are in no cache, as after direct I/O. Such calls start with a
    /// strategy for blocks in memory, and their timings are kept apart from those of other calls.
    #[inline]
    #[must_use]
    pub fn cold_inputs(mut self, cold: bool) -> Self {
        self.cold_inputs = cold;
        self
    }

    /// Says that the CPU will read the outputs again at once, so that they must not be stored
    /// past the cache.
    #[inline]
    #[must_use]
    pub fn reused_outputs(mut self, reused: bool) -> Self {
        self.reused_outputs = reused;
        self
    }

    /// A copy for each strategy, which it keeps to wherever the call allows. This is for the
    /// crate's own tests and benchmarks, and is not a stable interface.
    #[doc(hidden)]
    pub fn with_each_strategy(self) -> impl Iterator<Item = Self> {
        (0..strategy::STRATEGIES.len() as u8).map(move |index| Self {
            strategy: Some(index),
            ..self
        })
    }
}

/// What [`Parity::pq_locate`] makes of a stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Diagnosis {
    /// P and Q match the data.
    Consistent,
    /// The block of this index (data, then P, then Q) explains every mismatch.
    Corrupt(usize),
    /// No single block explains the mismatches.
    Unexplained,
}
