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
mod error;
mod formula;
mod gf;
mod kernel;
mod pass;
pub(crate) mod raw;
mod safe;
mod schedule;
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
        }
    }

    /// The back end in use.
    #[inline]
    pub fn backend(self) -> Backend {
        self.backend
    }

    /// Says that the inputs are in no cache, as after direct I/O. They are then prefetched, and
    /// the outputs stored past the cache. Without the hint, that is decided for each call of
    /// 128 KiB or more in all, and not done for smaller ones.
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
